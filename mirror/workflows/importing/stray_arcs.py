"""ARC and WARC files that have come apart from their tapes. Taken as plain files, they would open what those close."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mirror.model.errors import PackageRejected
from mirror.workflows.importing.manifests.packed_containers import has_an_arc, may_have_a_tape
from mirror.workflows.importing.members import Member, file_of_any_name, files_under
from mirror.workflows.importing.side_by_side import finished


def closed_by_tapes(paths: Iterable[Path], others: Iterable[Path]) -> dict[Path, Path]:
    """Return the paths with such files and no tape, each with one of the `others` that may have their tapes."""
    strays = list(filter(_has_arcs_and_no_tape, paths))
    closing = next((path for path in others if path not in strays and _may_have_a_tape(path)), None) if strays else None
    return dict.fromkeys(strays, closing) if closing else {}


def _has_arcs_and_no_tape(path: Path) -> bool:
    with suppress(OSError, PackageRejected):  # The import reports it.
        return any(map(has_an_arc, _members_at(path))) and not _may_have_a_tape(path)
    return False


def _may_have_a_tape(path: Path) -> bool:
    """So may what is damaged, or has not all arrived."""
    with suppress(OSError, PackageRejected):
        return any(map(may_have_a_tape, _members_at(path)))
    return True


def _members_at(path: Path) -> Iterator[Member]:
    for file in files_under(path) if path.is_dir() else [path]:
        if file.is_file():
            member = file_of_any_name(file)
            yield replace(member, path=finished(member.path))
