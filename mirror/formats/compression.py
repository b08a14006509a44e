"""Streaming decompression that refuses bombs."""

import re
import zlib
from collections.abc import Iterable, Iterator

from mirror.model.errors import Code, PackageRejected

ENCODINGS = frozenset({"gzip", "x-gzip", "deflate"})
FREE_EXPANSION = 1 << 30  # up to here any ratio passes: blank scans and sparse tables compress very well
MAX_RATIO = 200

# The codings that we cannot undo.
_OTHER_CODINGS = frozenset(
    {"aes128gcm", "aws-chunked", "br", "bzip2", "compress", "dcb", "dcz", "exi", "lzma", "pack200-gzip", "sdch"}
    | {"x-bzip2", "x-compress", "xz", "zstd"}
)
_STEP = 1 << 20
_SLICE = 1 << 16
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


def content_encodings(header: str) -> tuple[str, ...]:
    """Return the codings in a Content-Encoding header. Servers also put character sets and the like there."""
    return tuple(name for name in re.findall(r"[\w-]+", header.lower()) if name in ENCODINGS | _OTHER_CODINGS)


def is_gzip(head: bytes) -> bool:
    return head.startswith(b"\x1f\x8b")


def is_compressed(head: bytes) -> bool:
    is_zlib = len(head) > 1 and head[0] & 0x0F == 8 and head[0] < 0x80 and int.from_bytes(head[:2]) % 31 == 0
    return is_gzip(head) or is_zlib


def expansion_limit(compressed_size: int) -> int:
    return max(FREE_EXPANSION, MAX_RATIO * compressed_size)


def inflate(chunks: Iterable[bytes], limit: int, *, bare: bool = False) -> Iterator[bytes]:
    """Expand gzip, of one member or many, or zlib. Raise PackageRejected past `limit` bytes or if it is broken."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS if bare else _GZIP_OR_ZLIB)
    size = 0
    # The end of each member copies what is pending, so that must be short.
    for pending in (chunk[at : at + _SLICE] for chunk in chunks for at in range(0, len(chunk), _SLICE)):
        while True:
            if inflater.eof:
                pending = pending.lstrip(b"\0")  # tape archivers pad the last member
                if not pending:
                    break
                inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
            try:
                expanded = inflater.decompress(pending, _STEP)
            except zlib.error as error:
                raise PackageRejected(Code.UNEXPECTED_CONTENT, f"the gzip data is broken ({error})") from None
            size += len(expanded)
            if size > limit:
                raise PackageRejected(Code.TOO_LARGE, f"the gzip data expands past the limit of {limit:,} bytes")
            if expanded:
                yield expanded
            pending = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if not pending and len(expanded) < _STEP:
                break
    if not inflater.eof:
        raise PackageRejected(Code.UNEXPECTED_CONTENT, "the gzip data is cut off")
