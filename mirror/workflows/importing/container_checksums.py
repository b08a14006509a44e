"""Checks tapes, ARC and WARC files against the checksum lists that come with them."""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mirror.archive.changes import RecordChange
from mirror.archive.storage.layout import CHECKSUM, container_names
from mirror.formats.file_paths import is_litter
from mirror.formats.packages import checksum_lists
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Digest
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.importer import failed
from mirror.workflows.importing.manifests.inner_manifests import read_checksum_list
from mirror.workflows.importing.members import Member, local_name, lone_file

_log = logging.getLogger(__name__)


class ContainerChecksums:
    def __init__(self, folder: Path, containers: list[Path], others: list[Path]) -> None:
        """The lists are among the `others`. Raise PackageRejected if one cannot be read."""
        lists = list(filter(is_a_list, others))
        self._containers = containers
        self._members = dict(_members(folder, [*containers, *others])) if lists else {}
        bundle = Bundle(self._members.values())
        readable = (path for path in lists if path in self._members)
        self._lists = {path: read_checksum_list(bundle, self._members[path].path) for path in readable}

    def mismatches(self) -> Iterator[RecordChange]:
        """A list cannot say which record is damaged, and that may be one that closes the files of another."""
        declared: dict[str, dict[Digest, str]] = {}
        for path, listed in self._lists.items():
            for name, stream in listed.files.items():
                declared.setdefault(name, {}).update(dict.fromkeys(stream.digests, path.name))
        for member in filter(None, map(self._members.get, self._containers)):
            if (digests := declared.get(member.path)) and (wrong := first_mismatch(member, list(digests))):
                remedy = "Copy it again, or remove the list to take it as it is"
                said = f"{member.path} does not match {digests[wrong]}, so nothing was imported. {remedy}"
                yield failed(member.path, Problem(Code.DIGEST_MISMATCH, said))

    def absent_files(self) -> Iterator[RecordChange]:
        """A list may name files that no import takes, such as an index or a catalog."""
        for path, listed in self._lists.items():
            for warning in listed.warnings:
                _log.warning("%s", warning)
            absent = (problem for problem in listed.problems if not os.path.lexists(path.parent / problem.uri))
            yield from (failed(self._members[path].path, problem) for problem in absent)

    def has_used(self, path: Path) -> bool:
        return path in self._lists and (bool(self._lists[path].files) or checksum_lists.names_an_algorithm(path.name))


def is_a_mirrors_checksum(path: Path) -> bool:
    """It outlasts a repair, and each record of its container is checked against a digest of its own."""
    return any(container_names([path.name], CHECKSUM))


def is_a_list(path: Path) -> bool:
    return is_named_as_a_list(path.name) and path.is_file()


def is_named_as_a_list(name: str) -> bool:
    return checksum_lists.is_checksum_list(name) and not (is_a_mirrors_checksum(Path(name)) or is_litter(name))


def _members(folder: Path, paths: list[Path]) -> Iterator[tuple[Path, Member]]:
    for path in paths:
        with suppress(PackageRejected):  # The import reports a file that it cannot read.
            yield path, replace(lone_file(path), path=local_name(str(path.relative_to(folder))))


def first_mismatch(member: Member, digests: list[Digest]) -> Digest | None:
    wrong = member.first_mismatch(digests)
    return None if wrong and checksum_lists.match_in_any_algorithm(digests, member.chunks()) else wrong
