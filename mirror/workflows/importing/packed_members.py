"""The files in a ZIP or tar. One that is cut off, or holds a link, is refused."""

import stat
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO

from mirror.formats.containers.zip_entries import entry_chunks, is_expanded_whole
from mirror.formats.file_names import decode_name, is_unreadable_name
from mirror.formats.file_paths import member_path
from mirror.model.errors import Code, PackageRejected
from mirror.workflows.importing.members import (
    CHUNK_SIZE,
    Member,
    check_limits,
    is_unreadable,
    local_name,
    member_of,
    reading,
)

_ZIP_UTF8_FLAG = 0x800
_ZIP_UNICODE_PATH = 0x7075
_ZIP_ENCRYPTED_FLAG = 0x1
_DOS_FOLDER_FLAG = 0x10
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_OTHER_ZIP_METHODS = {1: "Shrink", 6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
_ZIP_CODE_PAGE = "cp850"


def zip_members(packed: zipfile.ZipFile, size: int, encoding: str) -> Iterator[Member]:
    entries = packed.infolist()
    check_limits(len(entries), sum(entry.file_size for entry in entries), size)
    check_start_of_zip(packed)
    met = set()
    for entry in entries:
        raw = _raw_zip_name(entry)
        name = decode_name(raw, encoding or _ZIP_CODE_PAGE, is_known=bool(encoding))
        is_folder = name.endswith(("/", "\\")) or (entry.external_attr & _DOS_FOLDER_FLAG and not entry.file_size)
        # Dropbox writes an entry for "/", and some sites write one file twice.
        if is_folder or (name, entry.CRC, entry.file_size) in met:
            continue
        met.add((name, entry.CRC, entry.file_size))
        path = member_path(name)
        _check_readable(entry, path)
        member = _zip_member(packed, entry, path)
        yield replace(member, has_unreadable_name=not encoding and is_unreadable_name(raw, _ZIP_CODE_PAGE))


def _zip_member(packed: zipfile.ZipFile, entry: zipfile.ZipInfo, path: str) -> Member:
    if not is_expanded_whole(entry):
        return member_of(path, entry.file_size, partial(packed.open, entry), entry.header_offset)

    def chunks() -> Iterator[bytes]:
        with reading(path):
            yield from entry_chunks(packed, entry)

    return Member(path=path, size=entry.file_size, chunks=chunks, position=entry.header_offset)


def check_start_of_zip(packed: zipfile.ZipFile) -> None:
    """In a ZIP that is cut off, zipfile may find the directory of a ZIP inside it, such as an office document."""
    assert packed.fp is not None
    packed.fp.seek(0)
    starts_with_an_entry = packed.fp.read(4) == b"PK\x03\x04"
    if starts_with_an_entry and all(entry.header_offset for entry in packed.infolist()):
        raise PackageRejected(Code.MALFORMED, "the ZIP is cut off or broken: its directory lacks its first file")


def _check_readable(entry: zipfile.ZipInfo, path: str) -> None:
    if stat.S_ISLNK(entry.external_attr >> 16):
        raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{path} is a link, not a plain file")
    remedy = "unpack the ZIP, and import the folder"
    if entry.flag_bits & _ZIP_ENCRYPTED_FLAG:
        raise PackageRejected(Code.MALFORMED, f"{path} is protected by a password; {remedy}")
    if entry.compress_type not in _ZIP_METHODS:
        method = _OTHER_ZIP_METHODS.get(entry.compress_type, f"the method {entry.compress_type}")
        raise PackageRejected(Code.MALFORMED, f"{path} is compressed with {method}, which we cannot read; {remedy}")


def _raw_zip_name(entry: zipfile.ZipInfo) -> bytes:
    raw = entry.orig_filename.encode("utf-8" if entry.flag_bits & _ZIP_UTF8_FLAG else "cp437")
    extra = entry.extra
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        # A program that renames an entry may leave the old Unicode name, which its checksum gives away.
        if kind == _ZIP_UNICODE_PATH and length > 5 and extra[5:9] == struct.pack("<I", zlib.crc32(raw)):
            return extra[9 : 4 + length]
        extra = extra[4 + length :]
    return raw


def tar_members(tar: tarfile.TarFile, size: int, encoding: str) -> Iterator[Member]:
    expanded = 0
    files: dict[str, tarfile.TarInfo] = {}
    last_read: dict[int, bytes] = {}
    for number, entry in enumerate(tar, 1):
        path = local_name(entry.name, encoding)
        real = files.get(local_name(entry.linkname, encoding)) if entry.islnk() else entry
        expanded += real.size if real else 0
        check_limits(number, expanded, size)
        if real is None or not (real.isfile() or real.isdir()):
            raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{path} is a link or a device, not a plain file")
        if real.isfile():
            files[path] = real
            first_chunk = partial(_first_chunk_in_tar, last_read, real.offset)
            member = member_of(path, real.size, partial(tar.extractfile, real), real.offset, first_chunk)
            yield replace(member, has_unreadable_name=not encoding and is_unreadable(entry.name))
    check_end_of_tar(tar, size)


def _first_chunk_in_tar(last_read: dict[int, bytes], offset: int, file: IO[bytes]) -> bytes:
    """A file is often read after a look at its head, and each step back in a compressed tar starts it anew."""
    if offset in last_read:
        file.seek(len(last_read[offset]))
    else:
        last_read.clear()
        last_read[offset] = file.read(CHUNK_SIZE)
    return last_read[offset]


def check_end_of_tar(tar: tarfile.TarFile, size: int) -> None:
    """tarfile takes a broken, zeroed or missing header for the end, and so never comes to gzip's checksum."""
    assert tar.fileobj is not None
    tar.fileobj.seek(tar.offset)
    padding = 0
    while chunk := tar.fileobj.read(CHUNK_SIZE):
        padding += len(chunk)
        check_limits(0, padding, size)
        if chunk.strip(b"\0"):
            raise PackageRejected(
                Code.MALFORMED, f"the tar file is broken at byte {tar.offset:,}, or another is joined to it"
            )
    if padding < tarfile.BLOCKSIZE:
        raise PackageRejected(Code.MALFORMED, f"the tar file is cut off at byte {tar.offset:,}")
