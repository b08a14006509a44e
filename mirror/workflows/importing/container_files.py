"""Other people's tapes, and the ARC and WARC files that hold their datastreams."""

import logging
import mmap
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from mirror.archive.spool.disk_collections import Listed, Sorted
from mirror.archive.spool.spool import Spool
from mirror.archive.storage.durable import storage_errors
from mirror.archive.storage.layout import container_names
from mirror.archive.tables.versions import Versions
from mirror.formats import compression
from mirror.formats.containers import foreign_tapes, tape
from mirror.formats.containers.arc_warc import record_url
from mirror.formats.containers.foreign_arc_warc import (
    OutOfStep,
    WebRecord,
    payload,
    start_of_gzip_damage,
    web_records,
    web_stream,
)
from mirror.formats.encodings import xml_as_utf8
from mirror.model.errors import Code, PackageRejected
from mirror.workflows.importing.members import Member, lone_file, reading

_TAPE_NAME = re.compile(r"(?i)\.(?:xml|tape|gz|open|tail)$")
_log = logging.getLogger(__name__)


def is_tape(path: Path) -> bool:
    """A mirror's own is known by its name, as its head may be damaged."""
    if path.suffix == ".xml" and any(container_names([path.name])):
        return True
    return is_named_as_tape(path.name) and _starts_a_tape(_head(path))


def is_named_as_tape(name: str) -> bool:
    return _TAPE_NAME.search(name) is not None


def is_packed_tape(member: Member) -> bool:
    return is_named_as_tape(member.path) and _starts_a_tape(_inflated(member.head()))


def _starts_a_tape(head: bytes) -> bool:
    return foreign_tapes.is_tape(xml_as_utf8(head))


def is_named_as_arc(name: str) -> bool:
    """With a tape the name decides, so that a file whose head is damaged is reported and not taken for another."""
    return re.search(r"(?i)\.w?arc(?:\.gz|\.open|\.[\w.]+\.tail)?$", name) is not None


def is_arc(path: Path) -> bool:
    """A head that is still gzip could not be expanded, and must not pass unchecked as some other file."""
    if not is_named_as_arc(path.name):
        return False
    head = _head(path)
    return head.startswith((b"filedesc:", b"WARC/")) or compression.is_gzip(head)


def records_of(path: Path, spool: Spool) -> Iterator[tape.TapeRecord | PackageRejected]:
    with ExitStack() as stack:
        try:
            member = lone_file(path)
            if not member.size:
                raise PackageRejected(Code.MALFORMED, "the tape is empty")
            if compression.is_gzip(member.head()):
                path = spool.new_path()
                stack.callback(path.unlink, missing_ok=True)
                with storage_errors("write to the spool"), path.open("wb") as plain:
                    plain.writelines(compression.inflate(member.chunks(), compression.expansion_limit(member.size)))
            with reading(member.path):
                file = stack.enter_context(path.open("rb"))
                data = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
            sample = data[:1000] + b"\xe9"  # any transcoding would change this last byte
            is_utf8 = xml_as_utf8(sample) == sample
            yield from foreign_tapes.read_any_tape(data if is_utf8 else xml_as_utf8(data[:]))
        except PackageRejected as error:
            yield error


class _OpenArc(NamedTuple):
    path: Path
    file: IO[bytes]
    stream: IO[bytes]  # the file, decompressed if need be


class Arcs:
    """The records of many files, by URL."""

    def __init__(self, spool: Spool, versions: Versions | None = None) -> None:
        """With `versions`, what we hold counts as being among the files."""
        self._versions = versions
        self._index = Sorted(spool)
        self._cited = Listed(spool)  # names
        self._sizes = Counter[Path]()  # in records with content, of the files that are whole
        self._damaged_from: dict[Path, int] = {}
        self._out_of_step: dict[Path, int] = {}  # the offset of the record after which no other starts
        self._last_offset = 0
        self._count = 0
        self._open: _OpenArc | None = None

    def add(self, path: Path) -> None:
        """Raise PackageRejected where the file breaks off. What came before stays usable."""
        try:
            self._add_records(path)
        except PackageRejected as error:
            if isinstance(error, OutOfStep):
                self._out_of_step[path] = self._last_offset
            # gzip's checksum comes after the records that it covers, and those are in the index by then.
            if (start := _start_of_damage(path)) is not None:
                self._damaged_from[path] = start
            raise

    def _add_records(self, path: Path) -> None:
        size = 0
        for record in read_arc(path):
            self._last_offset = record.offset
            if record.kind in ("warcinfo", "request") or record.url.startswith("filedesc:"):
                continue
            size += 1
            if record.kind not in ("response", "resource"):
                continue
            for name in _names_of(record):
                self._count += 1
                self._index.put((name, self._count), (path, record, self._count))
        self._sizes[path] += size

    def cite(self, names: Iterable[str]) -> None:
        """Note that a tape record means these, whether or not it is stored."""
        self._cited.update(names)

    def left_out(self, held: Versions) -> Iterator[tuple[Path, int, int]]:
        """Give each file with records that are neither cited nor held, their number, and that of all its records."""
        uncited = self._sizes.copy()
        for name, copies in self._index.grouped():
            for path, record, _ in copies:
                names = _names_of(record)
                if name == min(names) and (any(map(self._cited.has, names)) or _is_held(record, held)):
                    uncited[path] -= 1
        return ((path, count, self._sizes[path]) for path, count in uncited.items() if count > 0)

    def copies(self, url: str) -> list[Member]:
        """Return them in the order of the files. Those that are not whole count only if none is."""
        found = [(path, self._as_judged(path, record), position) for path, record, position in self._index.under(url)]
        whole = [each for each in found if not each[1].fault]
        if 0 < len(whole) < len(found):
            _log.warning("%s was captured more than once, and those captures that are not whole were passed over", url)
        members = [self._member(*each) for each in whole or found]
        if versions := self._versions:
            places = versions.places([url.removeprefix(record_url(""))]).values()
            members += [Member(path=url, size=place.length, chunks=partial(versions.read, place)) for place in places]
        return members

    def close(self) -> None:
        self._index.close()
        self._cited.close()
        if self._open:
            self._open.file.close()

    def _as_judged(self, path: Path, record: WebRecord) -> WebRecord:
        """A record with a digest of its own is judged by that."""
        end = record.offset + record.length
        has_a_digest = record.block_digest or record.payload_digest or record.url.startswith(record_url(""))
        if not has_a_digest and end > self._damaged_from.get(path, end):
            return replace(record, fault="it lies in a damaged part of the gzip file")
        if not has_a_digest and record.offset == self._out_of_step.get(path):
            return replace(record, fault="no record starts where it should end")
        return record

    def _stream_of(self, path: Path) -> IO[bytes]:
        """The last file stays open, as a gzip stream can seek only forwards."""
        if not self._open or self._open.path != path:
            if self._open:
                self._open.file.close()
            file = path.open("rb")
            self._open = _OpenArc(path, file, web_stream(file))
        return self._open.stream

    def _member(self, path: Path, record: WebRecord, position: int) -> Member:
        def chunks() -> Iterator[bytes]:
            if record.fault:
                raise PackageRejected(
                    Code.UNEXPECTED_CONTENT, f"{path.name} lacks the whole of {record.url}: {record.fault}"
                )
            with reading(path.name):
                yield from payload(self._stream_of(path), record)

        served_as = record.media_type if record.http_head_size else None
        return Member(
            path=record.url,
            size=record.length,
            chunks=chunks,
            position=position,
            served_as=served_as,
            encodings=record.encodings,
            captured=record.date,
        )


def _start_of_damage(path: Path) -> int | None:
    with reading(path.name), path.open("rb") as file:
        if web_stream(file) is file:
            return None
        return start_of_gzip_damage(file, compression.expansion_limit(path.stat().st_size))


def _names_of(record: WebRecord) -> set[str]:
    return {record.record_id, record.url, record.url.replace("%20", " ")} - {""}


def _is_held(record: WebRecord, held: Versions) -> bool:
    """A mirror names each record by its digest, and its tape may have come in an earlier batch."""
    return record.url.startswith(record_url("")) and bool(held.places([record.url.removeprefix(record_url(""))]))


def check_whole(path: Path) -> None:
    """Raise PackageRejected if a record of the ARC or WARC file is cut off, or does not match its own digests."""
    with reading(path.name), path.open("rb") as file, path.open("rb") as spare_file:
        stream = web_stream(file)
        spare = web_stream(spare_file)  # A gzip stream cannot go back cheaply.
        for record in read_arc(path):
            # The payload digest of a revisit or a segment is that of bytes which are elsewhere.
            has_its_payload = record.kind in ("response", "resource") and not record.fault
            checked = record if has_its_payload else replace(record, payload_digest=None)
            if checked.is_chunked and checked.payload_digest:
                with suppress(PackageRejected):  # A server may have broken off, and the record still be as it was made.
                    _read_through(spare, checked)
                    continue
            _read_through(stream, replace(checked, is_chunked=False) if checked.is_chunked else checked)


def _read_through(stream: IO[bytes], record: WebRecord) -> None:
    for _ in payload(stream, record):
        pass


def read_arc(path: Path) -> Iterator[WebRecord]:
    with reading(path.name), path.open("rb") as file:
        stream = web_stream(file)
        size = path.stat().st_size
        try:
            yield from web_records(stream, size if stream is file else compression.expansion_limit(size))
        except PackageRejected as error:
            raise type(error)(Code.MALFORMED, f"{path.name}: {error}") from None


def _head(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return _inflated(file.read(1 << 16))
    return b""


def _inflated(head: bytes) -> bytes:
    """Return the start of a gzip file's content, or any other bytes as they are."""
    with suppress(zlib.error):
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, 1 << 16)
    return head
