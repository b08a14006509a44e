"""Reads other people's ARC and WARC files, plain or gzipped.

warcio parses WARC and HTTP headers. It rejects the ARC files of aDORe and Heritrix, and does not notice a record that
is cut off, so ARC lines, lengths and chunks are read here.
"""

import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

from mirror.common.wording import one_line
from mirror.formats.compression import content_encodings, is_gzip
from mirror.formats.digests import Hasher, read_digest
from mirror.model import times
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Digest

_CHUNK_SIZE = 1 << 20
_GZIP_BLOCK_SIZE = 1 << 13  # It may expand a thousandfold.
_GZIP_WINDOW = zlib.MAX_WBITS | 16
_MAX_LINE = 1 << 16
_MAX_HEADERS_SIZE = 1 << 20
_ARC_LINE = re.compile(r"(?P<url>.+?) \S+ (?P<date>\d{12,16}) (?P<type>.*) (?P<length>\d+)")
_CHUNK_LINE = re.compile(rb"([0-9a-fA-F]{1,15}) *(;[^\r\n]*)?\r?\n")
_WHOLE_RANGE = re.compile(r"bytes 0-(\d{1,18})/(\d{1,18})")


class OutOfStep(PackageRejected):
    """No record starts where the last one ended, so that one may not have the length that it states."""


@dataclass(frozen=True, slots=True, kw_only=True)
class WebRecord:
    url: str
    kind: str  # WARC's type; "response" for every ARC record
    media_type: str
    offset: int  # of its block, after any decompression
    length: int
    date: str  # of its capture; empty if it has none that we can read
    record_id: str = ""
    block_digest: Digest | None = None
    payload_digest: Digest | None = None
    http_head_size: int = 0  # of the HTTP headers that a crawler keeps before the payload
    is_chunked: bool = False
    encodings: tuple[str, ...] = ()
    fault: str = ""  # why its payload is not the whole file

    def is_at(self, urls: Collection[str]) -> bool:
        """warcio escapes the spaces in a URL."""
        return self.url in urls or self.url.replace("%20", " ") in urls


def web_stream(file: IO[bytes]) -> IO[bytes]:
    """Return the file, decompressed if need be."""
    head = file.read(2)
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if is_gzip(head) else file  # type: ignore[return-value]


def start_of_gzip_damage(file: IO[bytes], limit: int) -> int | None:
    """Return where the first gzip member that fails its check starts, after decompression. A cut is no damage."""
    start = size = 0
    member = zlib.decompressobj(_GZIP_WINDOW)
    data = b""
    while size <= limit and (data := data or file.read(_GZIP_BLOCK_SIZE)):
        try:
            size += len(member.decompress(data))
        except zlib.error:
            return start
        data = member.unused_data
        if member.eof:
            start = size
            member = zlib.decompressobj(_GZIP_WINDOW)
    return None


def web_records(stream: IO[bytes], limit: int) -> Iterator[WebRecord]:
    """Take exactly each record's length and then skip blank lines, which suits every known writer."""
    while line := stream.readline(_MAX_LINE):
        if not line.strip():
            continue
        record = _warc_record(stream, line) if line.startswith(b"WARC/") else _arc_record(stream, line)
        if record.offset + record.length > limit:
            said = f"the record of {record.url} ends past the file's end, or past the limit of expansion"
            raise PackageRejected(Code.TOO_LARGE, said)
        yield _with_http_headers(stream, record)
        stream.seek(record.offset + record.length)


def read_exactly(stream: IO[bytes], length: int) -> Iterator[bytes]:
    while length > 0:
        if not (chunk := stream.read(min(length, _CHUNK_SIZE))):
            raise PackageRejected(Code.MALFORMED, "the container is cut off")
        length -= len(chunk)
        yield chunk


def payload(stream: IO[bytes], record: WebRecord) -> Iterator[bytes]:
    """Give what a crawler got, without HTTP's headers and chunks.

    At its end, raise PackageRejected if it is damaged.
    """
    algorithms = [digest.algorithm for digest in (record.block_digest, record.payload_digest) if digest]
    block, as_sent, unchunked = (Hasher(algorithms) for _ in range(3))
    stream.seek(record.offset)
    block.update(stream.read(record.http_head_size))
    length = record.length - record.http_head_size
    pieces = _chunked_pieces(stream, length, record) if record.is_chunked else _plain_pieces(stream, length)
    for piece, is_content in pieces:
        if record.block_digest:
            block.update(piece)
        if record.payload_digest:
            as_sent.update(piece)
        if is_content:
            if record.payload_digest and record.is_chunked:
                unchunked.update(piece)
            yield piece
    if record.block_digest and block.first_mismatch([record.block_digest]):
        raise PackageRejected(Code.DIGEST_MISMATCH, f"the record of {record.url} does not match its WARC-Block-Digest")
    # Crawlers disagree on whether the payload's digest covers the chunks' frames.
    if record.payload_digest and all(each.first_mismatch([record.payload_digest]) for each in (as_sent, unchunked)):
        raise PackageRejected(
            Code.DIGEST_MISMATCH, f"the record of {record.url} does not match its WARC-Payload-Digest"
        )


def _arc_record(stream: IO[bytes], line: bytes) -> WebRecord:
    if not (found := _ARC_LINE.fullmatch(line.decode(errors="replace").strip())):
        is_cut_off = len(line) < _MAX_LINE and not line.endswith(b"\n")
        error = PackageRejected if is_cut_off else OutOfStep
        raise error(Code.MALFORMED, f"no ARC or WARC record starts at byte {stream.tell() - len(line):,}")
    length = _length(found["length"], found["url"])
    date = re.sub(r"(....)(..)(..)(..)(..)(..).*", r"\1-\2-\3T\4:\5:\6Z", found["date"] + "00")
    return WebRecord(
        url=found["url"],
        kind="response",
        media_type=found["type"],
        offset=stream.tell(),
        length=length,
        date=times.normalise(date),
    )


def _warc_record(stream: IO[bytes], line: bytes) -> WebRecord:
    from warcio.exceptions import ArchiveLoadFailed
    from warcio.limitreader import LimitReader
    from warcio.recordloader import ArcWarcRecordLoader

    try:
        parsed = ArcWarcRecordLoader().parse_record_stream(
            LimitReader(stream, _MAX_HEADERS_SIZE), line, known_format="warc", no_record_parse=True
        )
    except ArchiveLoadFailed:
        raise PackageRejected(
            Code.MALFORMED, f"{one_line(line.decode(errors='replace'), 40)} is no known WARC"
        ) from None

    def field(name: str) -> str:
        return str(parsed.rec_headers.get_header(name, "")).strip()

    url = field("WARC-Target-URI")
    fault = ""
    if field("WARC-Truncated"):
        fault = f"the crawler cut it short (WARC-Truncated: {one_line(field('WARC-Truncated'), 40)})"
    elif field("WARC-Segment-Number"):
        fault = "it is one segment of several, which we do not join"
    return WebRecord(
        url=url,
        kind=field("WARC-Type"),
        media_type=field("Content-Type"),
        offset=stream.tell(),
        length=_length(field("Content-Length"), url),
        date=times.normalise(field("WARC-Date")),
        record_id=field("WARC-Record-ID").strip("<>"),
        block_digest=_digest(field("WARC-Block-Digest")),
        payload_digest=_digest(field("WARC-Payload-Digest")),
        fault=fault,
    )


def _length(text: str, url: str) -> int:
    if not (text.isascii() and text.isdecimal()) or len(text) > 18:
        raise PackageRejected(Code.MALFORMED, f"the record of {url} has no length")
    return int(text)


def _digest(labelled: str) -> Digest | None:
    algorithm, _, value = labelled.partition(":")
    return read_digest(algorithm, value)


def _with_http_headers(stream: IO[bytes], record: WebRecord) -> WebRecord:
    from warcio.limitreader import LimitReader
    from warcio.statusandheaders import StatusAndHeadersParser

    if record.kind != "response" or not record.url.lower().startswith("http"):
        return record
    head = LimitReader(stream, min(record.length, _MAX_HEADERS_SIZE))
    if not (line := head.readline(_MAX_LINE)).startswith(b"HTTP/"):
        return record
    headers = StatusAndHeadersParser([], verify=False).parse(head, line)
    is_chunked = "chunked" in headers.get_header("Transfer-Encoding", "").lower()
    return replace(
        record,
        media_type=headers.get_header("Content-Type", ""),
        http_head_size=head.tell(),
        is_chunked=is_chunked,
        encodings=content_encodings(headers.get_header("Content-Encoding", "")),
        fault=record.fault or _http_fault(headers, None if is_chunked else record.length - head.tell()),
    )


def _http_fault(headers: Any, size: int | None) -> str:
    status = headers.get_statuscode()
    span = _WHOLE_RANGE.fullmatch(headers.get_header("Content-Range", "").strip())
    is_whole_range = status == "206" and span is not None and int(span[1]) + 1 == int(span[2])
    if status not in ("200", "203") and not is_whole_range:
        return f"the server answered {one_line(headers.statusline, 60)}"
    promised = headers.get_header("Content-Length", "").strip()
    if size is not None and re.fullmatch(r"[0-9]{1,18}", promised) and size < int(promised):
        return f"it has {size:,} bytes of the {int(promised):,} that the server promised"
    return ""


def _plain_pieces(stream: IO[bytes], length: int) -> Iterator[tuple[bytes, bool]]:
    return ((chunk, True) for chunk in read_exactly(stream, length))


def _chunked_pieces(stream: IO[bytes], length: int, record: WebRecord) -> Iterator[tuple[bytes, bool]]:
    """Give each piece of the body, and whether it is content or a chunk's frame."""
    end = stream.tell() + length
    start = stream.read(min(length, _CHUNK_SIZE))
    if not _starts_with_a_chunk(start, length):  # The crawler has undone the chunking, and left the header.
        yield start, True
        yield from _plain_pieces(stream, length - len(start))
        return
    body = _Rewound(start, stream, end)
    broken = PackageRejected(
        Code.MALFORMED, f"the record of {record.url} is cut off, or is wrongly labelled as chunked"
    )
    while True:
        if not (frame := _CHUNK_LINE.fullmatch(line := body.readline())):
            raise broken
        yield line, False
        if not (left := int(frame[1], 16)):
            break
        while left:
            if not (piece := body.read(min(left, _CHUNK_SIZE))):
                raise broken
            left -= len(piece)
            yield piece, True
        if (line := body.readline()) not in (b"\r\n", b"\n"):
            raise broken
        yield line, False
    while line := body.readline():
        if not _is_trailer(line):
            raise broken
        yield line, False


def _starts_with_a_chunk(start: bytes, length: int) -> bool:
    """A file may start with a number and a line end too, but then no frame follows where the number points."""
    if not (frame := _CHUNK_LINE.match(start)):
        return False
    size = int(frame[1], 16)
    if not size:
        return len(start) == length and all(map(_is_trailer, start[frame.end() :].splitlines()))
    after = start[frame.end() + size :]
    return len(after) < 2 or after.startswith((b"\r\n", b"\n"))


def _is_trailer(line: bytes) -> bool:
    return not line.strip() or re.match(rb"[\w-]+:", line) is not None


class _Rewound:
    """Reads again what was looked at, and then the stream up to `end`. A gzip stream cannot go back cheaply."""

    def __init__(self, start: bytes, stream: IO[bytes], end: int) -> None:
        self._start = io.BytesIO(start)
        self._stream = stream
        self._end = end

    def read(self, size: int) -> bytes:
        return self._start.read(size) or self._stream.read(min(size, self._end - self._stream.tell()))

    def readline(self) -> bytes:
        line = self._start.readline(_MAX_LINE)
        if line.endswith(b"\n") or len(line) == _MAX_LINE:
            return line
        return line + self._stream.readline(min(_MAX_LINE, self._end - self._stream.tell()))
