"""Checksum lists that lie beside the files and folders that they name, each of which is imported by itself.

Those may be several people's, so a list reaches only what it names, in a line's path or in its own name.
"""

import logging
import posixpath
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from mirror.formats.file_paths import is_litter
from mirror.formats.packages import checksum_lists
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Digest
from mirror.workflows.importing.container_checksums import first_mismatch, is_a_list, is_named_as_a_list
from mirror.workflows.importing.manifests.inner_manifests import lines_of_a_list, listed_path
from mirror.workflows.importing.members import Member, check_inside, files_under, local_name, lone_file, name_of
from mirror.workflows.importing.side_by_side import finished

_FROM_ELSEWHERE = re.compile(r"/|[A-Za-z]:/|\.\./")
_MAX_DEPTH = 100  # of a path, so that a long line costs little
_REMEDY = "Copy it again, or leave out the list to take it as it is"
_log = logging.getLogger(__name__)


class _Lines(NamedTuple):
    read: list[tuple[str, Digest]]
    unread: int


@dataclass(slots=True)
class _List:
    stem: str = ""  # what it is named after
    files: dict[str, list[Digest]] = field(default_factory=dict)  # by path from the common folder
    folders: dict[str, Path] = field(default_factory=dict)  # that hold those, by their paths as the list has them
    absent: list[str] = field(default_factory=list)
    unread_lines: int = 0


class LooseChecksums:
    def __init__(self, paths: Collection[Path], candidates: Collection[Path]) -> None:
        """The paths lie in one folder. The lists are among the `candidates`, which are some of them."""
        lists = {path: lines for path in candidates if (lines := _lines_in(path))}
        others = sorted(set(paths).difference(lists)) if lists else []
        self._files = {member.path: (top, member) for top in others for member in _members(top)}
        # A file that is still on its way counts under the name that it will have.
        self._files = {finished(name): each for name, each in self._files.items()} | self._files
        self._loose_by_stem: dict[str, list[str]] = {}
        for name in self._files:
            if "/" not in name and name == finished(name):
                self._loose_by_stem.setdefault(posixpath.splitext(name)[0], []).append(name)
        self._list_names = {finished(name_of(path)) for path in lists}
        self._lists = {path: self._resolved(path, lines) for path, lines in lists.items()}

    def named(self) -> dict[Path, set[Path]]:
        """Return each list that names any of the files, with the paths that are or hold those."""
        return {at: {self._files[name][0] for name in each.files} for at, each in self._lists.items() if each.files}

    def differing(self, lists: Collection[Path]) -> dict[Path, Problem]:
        """Return each path that is or holds a file which differs from one of these lists, or that lacks one."""
        return {top: problem for path in lists for top, problem in self._mismatches(path)}

    def warn_of_unchecked_lines(self, path: Path) -> None:
        listed = self._lists.get(path, _List())
        if count := len(listed.absent) + listed.unread_lines:
            example = f", such as {listed.absent[0]}" if listed.absent else ""
            _log.warning("%s: nothing was checked against %d of its lines%s", path.name, count, example)

    def _mismatches(self, path: Path) -> Iterator[tuple[Path, Problem]]:
        listed = self._lists[path]
        list_name = local_name(path.name)
        for name, digests in listed.files.items():
            top, member = self._files[name]
            try:
                if first_mismatch(member, digests):
                    yield top, Problem(Code.DIGEST_MISMATCH, f"{name} does not match {list_name}. {_REMEDY}")
            except PackageRejected as error:
                yield top, error.problem()
        for name in listed.absent:
            tops = (_up_to_the_top(name, end) for end in _ends_of(name, listed.stem) if "/" in end)
            if folder := next(filter(None, map(listed.folders.get, tops)), None):
                yield folder, Problem(Code.UNRESOLVABLE_LOCATION, f"{name} is in {list_name}, but absent. {_REMEDY}")

    def _resolved(self, list_path: Path, lines: _Lines) -> _List:
        own_name = finished(local_name(list_path.name))
        stem = checksum_lists.named_after(own_name)
        # `md5sum * > box.md5` lists its own half-written output.
        read = [(name, digest) for name, digest in lines.read if name != own_name]
        # `box.md5` may have been made inside `box`, or beside it.
        inside = sum(f"{stem}/{name}" in self._files for name, _ in read)
        beside = sum(name in self._files for name, _ in read)
        folder = stem if inside and inside >= beside else ""
        listed = _List(stem, unread_lines=lines.unread)
        for name, digest in read:
            path = posixpath.normpath(posixpath.join(folder, name))
            if meant := self._meant(path, stem):
                top, member = self._files[meant]
                if "/" in meant:
                    listed.folders[_up_to_the_top(path, meant)] = top
                if not (posixpath.basename(meant) == own_name and _is_a_copy(member, list_path)):
                    listed.files.setdefault(meant, []).append(digest)
            elif is_litter(name) or posixpath.basename(name) in self._list_names:
                continue
            elif checksum_lists.names_an_algorithm(posixpath.basename(name)):
                listed.unread_lines += 1  # Another list is no content, so it costs no folder.
            else:
                listed.absent.append(path)
        return listed

    def _meant(self, path: str, stem: str) -> str | None:
        if found := next((end for end in _ends_of(path, stem) if end in self._files), None):
            return found
        alike = self._loose_by_stem.get(stem, []) if path == stem else []  # `thesis.md5` may be about `thesis.pdf`.
        return alike[0] if len(alike) == 1 else None


def _ends_of(path: str, stem: str) -> Iterator[str]:
    """The start of a path is passed over only if it is from another disk, or the list is named after the rest."""
    segments = path.split("/")
    for start in range(max(0, len(segments) - _MAX_DEPTH), len(segments)):
        top = segments[start]
        if not start or _FROM_ELSEWHERE.match(path) or stem in (top, posixpath.splitext(top)[0]):
            yield "/".join(segments[start:])


def _up_to_the_top(path: str, end: str) -> str:
    """Return `/home/box` for `/home/box/a.pdf` and its end `box/a.pdf`."""
    return path.removesuffix(end) + end.partition("/")[0]


def _is_a_copy(member: Member, list_path: Path) -> bool:
    """No list can hold its own digest."""
    with suppress(PackageRejected):
        return member.document() == lone_file(list_path).document()
    return False


def differing_from_their_lists(paths: list[Path]) -> dict[Path, Problem]:
    """Return the paths that do not match a list which is another of them, in the same folder."""
    if len(paths) < 2:
        return {}
    by_folder: dict[Path, list[Path]] = {}
    for path in paths:
        by_folder.setdefault(path.absolute().parent, []).append(path)
    found: dict[Path, Problem] = {}
    for here in by_folder.values():
        lists = list(filter(is_a_list, here))
        checksums = LooseChecksums(here, lists)
        found |= checksums.differing(checksums.named())
        for path in lists:
            checksums.warn_of_unchecked_lines(path)
    return found


def _lines_in(path: Path) -> _Lines | None:
    """Return None if the file is no list."""
    if not (is_named_as_a_list(finished(path.name)) and path.is_file()):
        return None
    with suppress(PackageRejected):  # It is imported as a file, which reports the fault.
        member = lone_file(path)
        lines = lines_of_a_list(member)
        read = list(checksum_lists.read_checksum_list(finished(member.path), lines))
        if read or checksum_lists.names_an_algorithm(finished(member.path)):
            return _Lines([(listed_path(name), digest) for name, digest in read], len(lines) - len(read))
    return None


def _members(top: Path) -> Iterator[Member]:
    """No link leads out of a folder. Its litter is not stored, and changes whenever someone looks at it."""
    with suppress(OSError, RecursionError):
        for file in files_under(top) if top.is_dir() else [top]:
            with suppress(PackageRejected):
                if file != top:
                    check_inside(top.resolve(), file)
                name = local_name(str(file.relative_to(top.parent)))
                if file == top or not is_litter(name):
                    yield replace(lone_file(file), path=name)
