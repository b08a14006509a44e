"""Reads one container back, and checks it against its digests and against the catalog, both ways.

A container's whole-file digest is recorded only after every record in it has verified, with a digest of the catalog's
rows for it. While both still match, its records need not be gone through a second time.
"""

import hashlib
import threading
import time
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import cache
from itertools import pairwise

from sqlalchemy import ColumnElement, Connection, Executable, Text, bindparam, cast, func, select

from mirror.archive.audit.hashing_reader import HashingReader
from mirror.archive.catalog import schema
from mirror.archive.storage.base import REQUEST_SIZE, Contents
from mirror.archive.storage.layout import ContainerKind, created_at, kind_of
from mirror.archive.tables.containers import NOT_CATALOGUED, Container, ContainerVerdict
from mirror.formats.containers import scanning, tape
from mirror.formats.containers.arc_warc import FRAMINGS
from mirror.model.errors import UsageError

_STRETCH = 16 << 20
_NO_END = 1 << 62
# Two threads that go through records fight over the interpreter, and take twice as long as one after the other.
_one_at_a_time = threading.Lock()
# Likewise over SQLite's allocator, where three queries at once take three times the processor time.
_one_query_at_a_time = threading.Lock()


_MOST_FAULTS = 10


class Stopped(Exception):
    pass


class Pace:
    """Holds reading to a rate, and lets another thread stop it."""

    def __init__(
        self, bytes_per_second: float | None = None, stop: threading.Event | None = None, block_size: int = REQUEST_SIZE
    ) -> None:
        self.block_size = block_size
        self.stop = stop or threading.Event()
        self._rate = bytes_per_second
        self._due = time.monotonic()

    def held_to(self, contents: Contents) -> Contents:
        def fetch(offset: int, length: int) -> bytes:
            self._spend(max(0, min(length, contents.size - offset)))
            return contents.fetch(offset, length)

        return replace(contents, fetch=fetch)

    def _spend(self, size: int) -> None:
        if self._rate:
            self._due = max(self._due, time.monotonic() - 1) + size / self._rate
            self.stop.wait(self._due - time.monotonic())
        if self.stop.is_set():
            raise Stopped


def check(connection: Connection, container: Container, contents: Contents, pace: Pace) -> ContainerVerdict:
    """An open container is checked as far as it is committed."""
    verdict = ContainerVerdict()
    size = contents.size
    contents = pace.held_to(contents)
    if container.sealed:
        with ThreadPoolExecutor(1) as beside:
            is_unchanged = beside.submit(_is_unchanged, container, contents)
            verdict.listed = _digest_of_rows(connection, container)
        if is_unchanged.result() and verdict.listed == container.listed:
            return replace(verdict, found=container.sha256)
    with closing(HashingReader(contents, pace.block_size)) as reading:
        with _one_at_a_time if contents.is_local else nullcontext():
            _Reader(connection, container, reading, contents.fetch, verdict).check_records()
        if not container.sealed:
            return verdict
        verdict.found = reading.sha256_of_all()
    if size > container.length or (size < container.length and not verdict.damaged):
        verdict.faults.append(f"it has {size:,} bytes, and should have {container.length:,}" if size else "it is empty")
    if verdict.is_sound and container.sha256 not in ("", verdict.found):
        verdict.faults.append("it does not match its checksum")
    return verdict


def _is_unchanged(container: Container, contents: Contents) -> bool:
    if not container.sha256 or container.found not in ("", container.sha256) or contents.size != container.length:
        return False
    with closing(HashingReader(contents)) as reading:
        return reading.sha256_of_all() == container.sha256


def _digest_of_rows(connection: Connection, container: Container) -> str:
    """The database joins the rows into text, a stretch of the container at a time: Python would take ten times as long.

    Should it ever join them in another order, the records are gone through once more, and nothing else happens.
    """
    running = hashlib.sha256(b"%d" % container.head_crc)
    query = _rows_as_text(kind_of(container.name), has_packed_digests=connection.dialect.name == "sqlite")
    edges = [*range(0, max(container.length, 1), _STRETCH), _NO_END]
    for first, stop in pairwise(edges):
        with _one_query_at_a_time if connection.dialect.name == "sqlite" else nullcontext():
            joined = connection.scalar(query, {"name": container.name, "first": first, "stop": stop})
        running.update((joined or "").encode())
    return running.hexdigest()


@cache
def _rows_as_text(kind: ContainerKind, *, has_packed_digests: bool) -> Executable:
    copies = schema.copies.c
    sha256 = func.lower(func.hex(copies.sha256)) if has_packed_digests else copies.sha256
    of_data = copies.container, copies.start, sha256, copies.length, copies.header_crc
    name, start, *others = schema.TAPE_RECORDS.get(kind, of_data)
    line: ColumnElement[str] = cast(start, Text)
    for column in others:
        line = line + " " + cast(column, Text)
    inside = name == bindparam("name"), start >= bindparam("first"), start < bindparam("stop")
    rows = select(line.label("line")).where(*inside).order_by(start).subquery()
    return select(func.aggregate_strings(rows.c.line, " "))


def refuse_newer_format(name: str, version: int | None) -> None:
    if version and version > tape.FORMAT_VERSION:
        raise UsageError(f"{name} is in format {version}, from a newer release of mirror; upgrade mirror to use it")


class _Reader:
    """Goes forward only, as long as it meets no damage."""

    def __init__(
        self,
        connection: Connection,
        container: Container,
        reading: HashingReader,
        peek: scanning.Read,
        verdict: ContainerVerdict,
    ) -> None:
        self._connection = connection
        self._container = container
        self._verdict = verdict
        self.read = reading.read
        self._sha256 = reading.sha256
        self._peek = peek
        # An open container may have grown since we looked. In a sealed one, a row past the end is a lost record.
        self._rows_before = _NO_END if container.sealed else container.length

    def check_records(self) -> None:
        if kind_of(self._container.name) is ContainerKind.DATA:
            self._check_datastreams()
        else:
            self._check_tape()

    def _fault(self, what: str) -> None:
        """Real damage is always noted once, however many lesser faults came before it."""
        if len(self._verdict.faults) < _MOST_FAULTS or self._verdict.is_whole:
            self._verdict.faults.append(what)

    def _note_uncatalogued(self, what: str) -> None:
        if len(self._verdict.faults) < _MOST_FAULTS:
            self._verdict.faults.append(f"{what} {NOT_CATALOGUED}")
            self._verdict.uncatalogued += 1

    def _check_datastreams(self) -> None:
        name = self._container.name
        copies = schema.copies
        framing = FRAMINGS[name.rpartition(".")[2]]
        head = framing.head(name, created_at(name))
        if self.read(0, at := len(head)) != head:
            self._fault("its first record is damaged")
        listed = select(copies.c.sha256, copies.c.start, copies.c.length, copies.c.header_crc).filter_by(container=name)
        for sha256, start, length, crc in self._connection.execute(
            listed.where(copies.c.start < self._rows_before).order_by(copies.c.start)
        ):
            frame = scanning.read_frame(framing, self.read, at)
            end = start + length
            is_framed = frame and (frame.sha256, frame.offset, frame.length) == (sha256, start, length)
            if frame and not is_framed and frame.offset + frame.length < start:
                self._note_uncatalogued(f"the record at byte {at:,}")
                is_framed = True
                crc = 0
            is_framed = is_framed and frame and crc in (0, zlib.crc32(frame.header))
            at = end + len(framing.record_end)
            if not is_framed or self._sha256(start, length) != sha256 or self.read(end, at - end) != framing.record_end:
                self._verdict.damaged.append(start)
        if at < self._container.length and scanning.read_frame(framing, self.read, at):
            self._note_uncatalogued(f"what follows byte {at:,}")
        elif at < self._container.length:  # No rebuild could take it in.
            self._fault(f"it is damaged from byte {at:,}")

    def _check_tape(self) -> None:
        container = self._container
        head, version = scanning.read_tape_head(self.read)
        if not head or container.head_crc not in (0, zlib.crc32(head)):
            self._fault("its head is damaged")
        else:
            refuse_newer_format(container.name, version)
        stop = container.length - len(tape.FOOTER) * container.sealed
        expected = self._catalogued()
        wanted = next(expected, None)
        for stretch in scanning.stretches(self.read, len(head), stop, self._peek):
            is_known = False
            while wanted and wanted[0] < stretch.offset + stretch.length:
                is_known = True
                if stretch.data is None or wanted[0] != stretch.offset or wanted[1].encode() not in stretch.data:
                    self._verdict.damaged.append(wanted[0])
                wanted = next(expected, None)
            if not is_known and stretch.data is None:
                self._fault(f"{stretch.length:,} bytes from byte {stretch.offset:,} are damaged")
            elif not is_known and stretch.data and not self._is_accounted_for(stretch.data):
                self._note_uncatalogued(f"the record at byte {stretch.offset:,}")
        self._verdict.damaged += [start for start, _ in (*filter(None, [wanted]), *expected)]
        if container.sealed and self.read(stop, len(tape.FOOTER)) != tape.FOOTER:
            self._fault("its end is damaged")

    def _catalogued(self) -> Iterator[tuple[int, str]]:
        """Give the catalogued records in order: where each record should start, and the UUID or name that it should
        hold.
        """
        container, start, name = schema.TAPE_RECORDS[kind_of(self._container.name)]
        query = select(start, name).where(container == self._container.name, start < self._rows_before).order_by(start)
        return ((row[0], row[1][:60]) for row in self._connection.execute(query))

    def _is_accounted_for(self, data: bytes) -> bool:
        """Only some harvested records are versions. Any other record may have a later twin, from a repair."""
        kind = kind_of(self._container.name)
        if kind is ContainerKind.HARVEST:
            return True
        name = schema.TAPE_RECORDS[kind][2]
        return self._connection.scalar(select(name).where(name == tape.read_record(data).identifier)) is not None
