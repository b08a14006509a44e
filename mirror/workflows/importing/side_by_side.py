"""Which of several paths belong together, because a document or tape among them speaks of the others."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from mirror.common.wording import unescaped
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.metadata import rights
from mirror.model.errors import PackageRejected
from mirror.workflows.importing import bundles
from mirror.workflows.importing.container_files import is_named_as_arc, is_packed_tape, is_tape
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.inner_rights import is_restricting_premis
from mirror.workflows.importing.manifests.packed_rights import closes_other_files
from mirror.workflows.importing.manifests.references import is_web_address, paths_meant_by
from mirror.workflows.importing.members import (
    MAX_DOCUMENT_SIZE,
    Member,
    file_of_any_name,
    files_under,
    local_name,
    lone_file,
)

UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload")

# The text is searched, so that a broken document names its files too.
_REFERENCE = re.compile(r"""[\s:](?:href|ref|LOCREF)\s*=\s*(?:"([^"<]*)"|'([^'<]*)')""")


class Kind(Enum):
    PACKAGE = auto()  # It speaks of the files that it names.
    TAPE = auto()  # It speaks of the other tapes, and the ARC and WARC files.
    RIGHTS = auto()  # Unless a package names it, it may speak of any loose file.


@dataclass(frozen=True, slots=True)
class Speaker:
    kind: Kind
    may_restrict: bool
    paths: frozenset[str] = frozenset()  # that it may mean, from its own folder
    is_broken: bool = False


def speaker_at(path: Path) -> Speaker | None:
    """Return None for a file that speaks of no other."""
    if not path.is_file():
        return None
    try:
        member = file_of_any_name(path)
        if is_tape(path):
            # One whose name is refused will not be read, so the other tapes must not go in without it.
            return Speaker(Kind.TAPE, closes_other_files(lone_file(path)))
        if is_packed_tape(replace(member, path=finished(member.path))):
            return Speaker(Kind.TAPE, True)
        if documents.is_package(member):
            return _package(member)
        if is_restricting_premis(member) or closes_other_files(member):
            return Speaker(Kind.RIGHTS, True)
    except PackageRejected:
        if documents.may_be_named_so(path.name):
            return Speaker(Kind.RIGHTS, True)  # We cannot tell what it says.
    return None


def _package(member: Member) -> Speaker:
    if member.size > MAX_DOCUMENT_SIZE:
        return Speaker(Kind.RIGHTS, True)
    found = _REFERENCE.findall(xml_as_utf8(member.document()).decode(errors="replace"))
    references = [unescaped("".join(quoted)).strip() for quoted in found]
    described = None
    with suppress(MemoryError, RecursionError):
        described = documents.read_if_sound(bundles.Bundle([member]), member.path)
    if described:
        # Any other URL names another publication, such as the journal that this is a volume of.
        references = [reference for reference in references if not is_web_address(reference)]
        references += (reference for _, reference in documents.references_in(described))
    paths = frozenset(path for reference in references for path in paths_meant_by(reference))
    may_restrict = described is None or rights.may_restrict(described.reading.package)
    return Speaker(Kind.PACKAGE, may_restrict, paths, is_broken=described is None)


def spoken_of(speakers: dict[Path, Speaker], paths: list[Path], folder: Path) -> dict[Path, set[Path]]:
    """Return, for each speaker, the paths that it would mean from this folder. A file stands for its whole path."""
    holders: dict[str, set[Path]] = {}
    if any(speaker.paths for speaker in speakers.values()):
        for path in paths:
            for name in _names_in(path, folder):
                holders.setdefault(name, set()).add(path)
    found = {
        at: {path for name in speaker.paths for path in holders.get(name, ())} - {at}
        for at, speaker in speakers.items()
    }
    named = set().union(*found.values())
    tapes = {at for at, speaker in speakers.items() if speaker.kind is Kind.TAPE}
    files = {path for path in paths if not os.path.isdir(path)}  # noqa: PTH112 - `is_dir` raises for some links
    containers = {path for path in files if path in tapes or is_named_as_arc(finished(path.name))}
    loose = {path for path in files - named - tapes if not bundles.is_named_as_packed(path.name)}
    for at, speaker in speakers.items():
        if speaker.kind is Kind.TAPE:
            found[at] = containers - {at}
        elif speaker.kind is Kind.RIGHTS and at not in named:
            found[at] = loose - {at}
    return found


def groups_of(paths: Iterable[Path], spoken: dict[Path, set[Path]]) -> Iterator[list[Path]]:
    """Give the paths in groups, of which none speaks of another."""
    neighbours = {path: set(others) for path, others in spoken.items()}
    for path, others in spoken.items():
        for other in others:
            neighbours.setdefault(other, set()).add(path)
    met: set[Path] = set()
    for path in paths:
        if path not in met:
            met |= (group := reached_from(path, neighbours))
            yield sorted(group)


def reached_from(start: Path, links: dict[Path, set[Path]]) -> set[Path]:
    reached = {start}
    waiting = [start]
    while waiting:
        added = links.get(waiting.pop(), set()) - reached
        reached |= added
        waiting += added
    return reached


def closed_by_another(paths: list[Path]) -> dict[Path, Path]:
    """Return the paths that another of them may restrict, each with that other."""
    speakers: dict[Path, dict[Path, Speaker]] = {}  # by folder
    below: dict[Path, list[Path]] = {}  # by folder, at any depth
    for path in paths:
        whole = Path(os.path.normpath(path.absolute()))
        if speaker := speaker_at(path):
            speakers.setdefault(whole.parent, {})[path] = speaker
        for folder in (whole, *whole.parents):
            below.setdefault(folder, []).append(path)
    closed: dict[Path, Path] = {}
    for folder, here in speakers.items():
        restricting = [path for path, speaker in here.items() if speaker.may_restrict]
        spoken = spoken_of(here, below[folder], folder) if restricting else {}
        for path in restricting:
            closed |= dict.fromkeys(reached_from(path, spoken) - {path}, path)
    return closed


def _names_in(path: Path, folder: Path) -> Iterator[str]:
    with suppress(OSError):
        for file in files_under(path) if path.is_dir() and not path.is_symlink() else [path]:
            with suppress(PackageRejected):
                name = local_name(os.path.relpath(file, folder))
                yield from (name, finished(name))


def finished(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(UNFINISHED) else name
