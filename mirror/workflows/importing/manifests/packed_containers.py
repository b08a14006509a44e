"""Finds tapes, ARC and WARC files, also in a ZIP or tar file. Only the tapes say what in the others is open."""

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from mirror.formats.containers.zip_entries import entry_chunks
from mirror.model.errors import PackageRejected
from mirror.workflows.importing.bundles import is_named_as_packed
from mirror.workflows.importing.container_files import is_named_as_arc, is_packed_tape
from mirror.workflows.importing.manifests.packed_rights import is_too_large_to_search, seekable
from mirror.workflows.importing.members import Member, check_limits, member_of, reading
from mirror.workflows.importing.packed_members import check_end_of_tar, check_start_of_zip


def has_an_arc(member: Member) -> bool:
    """Tell whether it is an ARC or WARC file, or packs one."""
    with suppress(PackageRejected), reading(member.path):
        return any(is_named_as_arc(each.path) for each in _files_of(member))
    return False


def may_have_a_tape(member: Member) -> bool:
    """Tell whether it is a tape, or packs one. What cannot be read may."""
    with suppress(PackageRejected), reading(member.path):
        return is_too_large_to_search(member) or any(map(is_packed_tape, _files_of(member)))
    return True


def _files_of(member: Member) -> Iterator[Member]:
    """Nothing is unpacked from here, so links and odd names do no harm, and must hide nothing that follows them."""
    if not is_named_as_packed(member.path):
        yield member
    elif file := seekable(member):
        with file:
            if member.path.lower().endswith(".zip"):
                with zipfile.ZipFile(file) as packed:
                    yield from _in_zip(packed)
            else:
                with tarfile.open(fileobj=file) as tar:
                    yield from _in_tar(tar, member.size)


def _in_zip(packed: zipfile.ZipFile) -> Iterator[Member]:
    check_start_of_zip(packed)
    for entry in packed.infolist():
        yield Member(path=entry.filename, size=entry.file_size, chunks=partial(entry_chunks, packed, entry))


def _in_tar(tar: tarfile.TarFile, size: int) -> Iterator[Member]:
    for number, entry in enumerate(tar, 1):
        check_limits(number, entry.offset_data + entry.size, size)
        if entry.isfile():
            yield member_of(entry.name, entry.size, partial(tar.extractfile, entry))
    check_end_of_tar(tar, size)
