"""Reads the entries of other people's ARC, WARC and ZIP files, plain or gzipped."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO

from mirror.formats.compression import expansion_limit, is_gzip
from mirror.model.errors import Code, Rejected

_CHUNK_SIZE, _MAX_LINE, _MAX_HEADERS = 1 << 20, 1 << 16, 1000
UNREADABLE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


@dataclass(frozen=True, slots=True)
class WebRecord:
    url: str
    kind: str  # WARC's type; "response" for every ARC record
    media_type: str
    offset: int  # of its block, after any decompression
    length: int
    record_id: str = ""


def web_stream(file: IO[bytes]) -> IO[bytes]:
    """The file, decompressed if need be."""
    head = file.read(2)
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if is_gzip(head) else file  # type: ignore[return-value]


def web_records(stream: IO[bytes], limit: int) -> Iterator[WebRecord]:
    """Takes exactly each record's length and then skips blank lines, which suits every known writer."""
    while line := stream.readline(_MAX_LINE):
        if not line.strip():
            continue
        if line.startswith(b"WARC/"):
            fields = _headers(stream)
            url, kind = fields.get("warc-target-uri", "").strip("<>"), fields.get("warc-type", "")
            media_type, length, record_id = (
                fields.get(name, "") for name in ("content-type", "content-length", "warc-record-id")
            )
        elif found := re.fullmatch(r"(.+?) \S+ \d{12,16} (.*) (\d+)", line.decode(errors="replace").strip()):
            url, kind, media_type, length, record_id = found[1], "response", found[2], found[3], ""
        else:
            raise Rejected(Code.MALFORMED, f"no ARC or WARC record starts at byte {stream.tell() - len(line):,}")
        if not length.isdecimal() or len(length) > 18:
            raise Rejected(Code.MALFORMED, f"the record of {url} has no length")
        record = WebRecord(url, kind, media_type, stream.tell(), int(length), record_id.strip("<>"))
        if record.offset + record.length > limit:
            raise Rejected(
                Code.TOO_LARGE, f"the record of {url} ends past the file's end, or past the limit of expansion"
            )
        yield record
        stream.seek(record.offset + record.length)


def read_exactly(stream: IO[bytes], length: int) -> Iterator[bytes]:
    while length > 0:
        if not (chunk := stream.read(min(length, _CHUNK_SIZE))):
            raise Rejected(Code.MALFORMED, "the container is cut off")
        length -= len(chunk)
        yield chunk


def find_member(file: IO[bytes], size: int, names: Collection[str]) -> tuple[str, Iterator[bytes]] | None:
    """The media type and the bytes of the first entry with one of these names. None if there is no such entry."""
    try:
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        if is_zip:
            container = zipfile.ZipFile(file)
            entry = next((entry for entry in container.infolist() if entry.filename in names), None)
            if entry and entry.file_size > expansion_limit(size):
                raise Rejected(Code.TOO_LARGE, f"{entry.filename} expands past the limit")
            return ("", read_exactly(container.open(entry), entry.file_size)) if entry else None
        stream = web_stream(file)
        for record in web_records(stream, expansion_limit(size)):
            if record.record_id in names or (record.url in names and record.kind in ("response", "resource")):
                return payload(stream, record)
    except Rejected as error:
        if error.code is Code.TOO_LARGE:
            raise
    except UNREADABLE:
        pass
    return None


def _headers(stream: IO[bytes]) -> dict[str, str]:
    lines = iter(lambda: stream.readline(_MAX_LINE).strip(), b"")
    pairs = (line.decode(errors="replace").partition(":") for line in islice(lines, _MAX_HEADERS))
    return {name.strip().lower(): value.strip() for name, _, value in pairs}


def payload(stream: IO[bytes], record: WebRecord) -> tuple[str, Iterator[bytes]]:
    """What a crawler got, without the HTTP headers that it keeps before it."""
    if record.kind == "response" and record.url.startswith("http") and stream.readline(_MAX_LINE).startswith(b"HTTP/"):
        headers = _headers(stream)
        rest = record.offset + record.length - stream.tell()
        is_chunked = "chunked" in headers.get("transfer-encoding", "")
        return headers.get("content-type", ""), _unchunked(stream, rest) if is_chunked else read_exactly(stream, rest)
    stream.seek(record.offset)
    return record.media_type, read_exactly(stream, record.length)


def _unchunked(stream: IO[bytes], length: int) -> Iterator[bytes]:
    start = stream.tell()
    while (at := stream.tell()) < start + length:
        size = re.fullmatch(rb"([0-9a-fA-F]{1,15})(;.*)?\r?\n", stream.readline(_MAX_LINE))
        if not size:  # the crawler has undone the chunking, and left the header
            stream.seek(at)
            yield from read_exactly(stream, start + length - at)
        elif int(size[1], 16):
            yield from read_exactly(stream, min(int(size[1], 16), start + length - stream.tell()))
            stream.readline(2)
        else:
            return
