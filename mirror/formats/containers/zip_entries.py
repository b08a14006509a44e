"""Reads an entry of a ZIP file in bounded memory. zipfile expands bzip2 and LZMA whole, whatever size is declared."""

import bz2
import copy
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO

from mirror.formats.containers.foreign_arc_warc import read_exactly
from mirror.model.errors import Code, PackageRejected

_CHUNK_SIZE = 1 << 20
_MAX_LZMA_MEMORY = 257 << 20  # a dictionary of 256 MiB, and the decoder itself
_UNKNOWN_LZMA_SIZE = b"\xff" * 8


def is_expanded_whole(entry: zipfile.ZipInfo) -> bool:
    """Tell whether only `entry_chunks` may read it."""
    return entry.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


def entry_chunks(container: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    if not is_expanded_whole(entry):
        return read_exactly(container.open(entry), entry.file_size)
    as_stored = copy.copy(entry)
    as_stored.compress_type = zipfile.ZIP_STORED
    as_stored.file_size = entry.compress_size
    del as_stored.CRC  # It is of the expanded bytes.
    return _expanded(container.open(as_stored), entry)


def _expanded(packed: IO[bytes], entry: zipfile.ZipInfo) -> Iterator[bytes]:
    expander: bz2.BZ2Decompressor | lzma.LZMADecompressor = bz2.BZ2Decompressor()
    left = entry.file_size
    checksum = 0
    if not left and checksum != entry.CRC:
        raise _wrong_checksum(entry)
    try:
        if entry.compress_type == zipfile.ZIP_LZMA:
            expander = lzma.LZMADecompressor(lzma.FORMAT_ALONE, _MAX_LZMA_MEMORY)
            expander.decompress(_lzma_header(packed.read(9), entry.file_size), 0)
        while left and not expander.eof:
            is_hungry = expander.needs_input
            data = packed.read(_CHUNK_SIZE) if is_hungry else b""
            chunk = expander.decompress(data, min(left, _CHUNK_SIZE))
            if is_hungry and not (chunk or data):
                break
            left -= len(chunk)
            checksum = zlib.crc32(chunk, checksum)
            if not left and checksum != entry.CRC:
                raise _wrong_checksum(entry)
            if chunk:
                yield chunk
    except lzma.LZMAError as error:
        raise PackageRejected(Code.MALFORMED, f"{entry.filename} cannot be expanded: {error}") from None
    if left:
        raise PackageRejected(Code.MALFORMED, "the container is cut off")


def _lzma_header(start: bytes, size: int) -> bytes:
    """ZIP puts four bytes before LZMA's properties, and no size after them. No dictionary need exceed the file."""
    dictionary = min(int.from_bytes(start[5:9], "little"), size)
    return start[4:5] + dictionary.to_bytes(4, "little") + _UNKNOWN_LZMA_SIZE


def _wrong_checksum(entry: zipfile.ZipInfo) -> PackageRejected:
    return PackageRejected(Code.DIGEST_MISMATCH, f"{entry.filename} does not match its CRC")
