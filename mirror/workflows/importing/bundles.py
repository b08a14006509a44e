"""A folder, ZIP or tar as one list of files. Nothing in it reaches outside it, and nothing is unpacked to disk."""

import os
import posixpath
import tarfile
import zipfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from mirror.formats.file_paths import is_litter
from mirror.model.errors import Code, PackageRejected
from mirror.workflows.importing.members import (
    Member,
    check_limits,
    file_inside,
    folder_members,
    local_name,
    lone_file,
    missing,
    readable_name,
    reading,
)
from mirror.workflows.importing.packed_members import tar_members, zip_members

_TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


class Bundle:
    def __init__(self, members: Iterable[Member]) -> None:
        self.members: dict[str, Member] = {}
        for member in members:
            if self.members.setdefault(member.path, member) is not member:
                raise PackageRejected(Code.MALFORMED, f"two files are named {member.path}")
            check_limits(len(self.members))

    def get(self, path: str) -> Member | None:
        return self.members.get(path)

    def named(self, path: str) -> Member:
        if member := self.get(path):
            return member
        raise missing(path)

    def ending_in(self, end: str) -> list[str]:
        """Return the paths whose last segments are these."""
        namesakes = self._paths_by_name.get(posixpath.basename(end), ())
        return [path for path in namesakes if f"/{path}".endswith(f"/{end}")]

    @cached_property
    def _paths_by_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for path in self.paths():
            found.setdefault(posixpath.basename(path), []).append(path)
        return found

    def with_stem(self, stem: str) -> list[str]:
        """Return the paths that are this one with an extension added."""
        return [path for path in self._starting_with(f"{stem}.") if posixpath.splitext(path)[0] == stem]

    def inside(self, folder: str) -> Iterator[str]:
        """Give the paths in the folder, at any depth."""
        return self._starting_with(folder and f"{folder}/")

    def in_reading_order(self, paths: Iterable[str]) -> list[str]:
        """Return those of the paths that are here, in the order that is quickest to read."""
        members = filter(None, map(self.get, sorted(paths)))
        return [member.path for member in sorted(members, key=lambda member: member.position)]

    def below(self, folder: str) -> "Bundle":
        start = folder and f"{folder}/"
        return Bundle(replace(self.members[path], path=path.removeprefix(start)) for path in self.inside(folder))

    def _starting_with(self, start: str) -> Iterator[str]:
        from_there = (self._in_order[at] for at in range(bisect_left(self._in_order, start), len(self._in_order)))
        return takewhile(lambda path: path.startswith(start), from_there)

    @cached_property
    def _in_order(self) -> list[str]:
        return sorted(self.members)

    def paths(self) -> list[str]:
        return sorted(path for path in self.members if not is_litter(path))

    def unwrapped(self) -> "Bundle":
        """Return the bundle without the one folder that holds everything, if there is one."""
        tops = {"".join(path.partition("/")[:2]) for path in self.paths()}
        if len(tops) != 1 or not (top := tops.pop()).endswith("/"):
            return self
        return self.below(top.removesuffix("/"))


class Beside(Bundle):
    """The folder of a lone document. Only what the document names is looked for."""

    def __init__(self, document: Path) -> None:
        super().__init__([lone_file(document)])
        self._folder = document.absolute().parent.resolve()
        self._spellings: dict[Path, dict[str, str]] = {}

    def get(self, path: str) -> Member | None:
        found = self._folder
        with reading(path):
            for name in path.split("/"):
                if name and found.is_dir() and not os.path.lexists(found / name):
                    name = self._spellings_in(found).get(name, name)
                found /= name
            return super().get(path) or (file_inside(self._folder, found) if found.is_file() else None)

    def _spellings_in(self, folder: Path) -> dict[str, str]:
        if folder not in self._spellings:
            self._spellings[folder] = {readable_name(child.name): child.name for child in folder.iterdir()}
        return self._spellings[folder]


def with_neighbours(document: Member, neighbours: Iterable[Path]) -> Bundle:
    """Return the document with these files and folders, which lie beside it. No link may lead out of one."""
    members = [document]
    for path in neighbours:
        with reading(path):
            inside = folder_members(path.resolve()) if path.is_dir() else None
            top = local_name(path.name)
            members += [replace(each, path=f"{top}/{each.path}") for each in inside] if inside else [lone_file(path)]
    return Bundle(members)


def is_named_as_packed(name: str) -> bool:
    return name.lower().endswith((".zip", *_TAR_SUFFIXES))


def is_packed(path: Path) -> bool:
    """An EPUB or an office document is a ZIP too, and is one file."""
    with reading(path):
        if is_named_as_packed(path.name):
            return path.is_file()  # A pipe would never open.
        if not (path.is_file() and zipfile.is_zipfile(path)):
            return path.is_file() and not path.suffix and tarfile.is_tarfile(path)
        with zipfile.ZipFile(path) as packed:
            return not path.suffix or "mets.xml" in map(str.lower, packed.namelist())


@contextmanager
def opened(path: Path, encoding: str = "") -> Iterator[Bundle]:
    """`encoding` is that of the names which are not in UTF-8."""
    with reading(path):
        if path.is_dir():
            yield Bundle(folder_members(path.resolve(), encoding))
        elif zipfile.is_zipfile(path) and not tarfile.is_tarfile(path):
            with zipfile.ZipFile(path) as packed:
                yield Bundle(zip_members(packed, path.stat().st_size, encoding)).unwrapped()
        elif tarfile.is_tarfile(path):
            with tarfile.open(path) as tar:
                yield Bundle(tar_members(tar, path.stat().st_size, encoding)).unwrapped()
        else:
            raise PackageRejected(Code.MALFORMED, f"{path.name} is no ZIP or tar file, or is cut off")
