"""Finds tapes, ARC and WARC files, also in a ZIP or tar file. Only the tapes say what in the others is open."""

import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass

from mirror.model.errors import PackageRejected
from mirror.workflows.importing.bundles import is_named_as_packed
from mirror.workflows.importing.container_files import is_named_as_arc, is_packed_tape
from mirror.workflows.importing.manifests.packed_rights import is_too_large_to_search, seekable
from mirror.workflows.importing.members import Member, reading
from mirror.workflows.importing.packed_members import tar_members, zip_members


@dataclass(slots=True)
class Containers:
    has_an_arc: bool = False
    has_a_tape: bool = False
    is_unreadable: bool = False

    @property
    def may_have_a_tape(self) -> bool:
        return self.has_a_tape or self.is_unreadable


def containers_in(member: Member) -> Containers:
    """Say what the file is, or what it packs."""
    found = Containers(is_unreadable=is_too_large_to_search(member))
    try:
        with reading(member.path):
            for each in _packed_in(member) if is_named_as_packed(member.path) else [member]:
                found.has_an_arc |= is_named_as_arc(each.path)
                found.has_a_tape |= is_packed_tape(each)
    except PackageRejected:
        found.is_unreadable = True
    return found


def _packed_in(member: Member) -> Iterator[Member]:
    if (file := seekable(member)) is None:
        return
    with file:
        if member.path.lower().endswith(".zip"):
            with zipfile.ZipFile(file) as packed:
                yield from zip_members(packed, member.size, "")
        else:
            with tarfile.open(fileobj=file) as tar:
                yield from tar_members(tar, member.size, "")
