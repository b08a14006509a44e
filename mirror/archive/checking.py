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
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import pairwise

from sqlalchemy import ColumnElement, Connection, Text, cast, func, select

from mirror.archive import schema
from mirror.archive.layout import ContainerKind, created_at, kind_of
from mirror.archive.storage import Contents, Window
from mirror.formats import scanning, tape
from mirror.formats.arc import FRAMINGS
from mirror.model.errors import UsageError

MISSING = "missing"

_STRETCH = 16 << 20
_LARGE_RECORD = 1 << 16
# Two threads that go through records fight over the interpreter, and take twice as long as one after the other.
_one_at_a_time = threading.Lock()


class Stopped(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Container:
    """A row of the `containers` table."""

    name: str
    length: int
    sealed: bool
    head_crc: int  # 0 if unknown
    sha256: str  # as it was when it last verified whole
    listed: str  # the digest of the catalog's rows for it, then
    found: str  # at its last audit: its SHA-256, or MISSING
    accepted: str  # what was found when its damage had been made good, or its loss accepted
    fault: str  # damage that no record in the catalog accounts for
    audited: str
    audit_sequence: int


@dataclass(slots=True)
class Verdict:
    found: str = ""
    listed: str = ""
    damaged: list[int] = field(default_factory=list)  # the offsets of catalogued records
    faults: list[str] = field(default_factory=list)

    @property
    def is_sound(self) -> bool:
        return self.found != MISSING and not (self.damaged or self.faults)


class Pace:
    """Holds reading to a rate, and lets another thread stop it."""

    def __init__(self, bytes_per_second: float | None = None) -> None:
        self.stop, self._rate, self._due = threading.Event(), bytes_per_second, time.monotonic()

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


def check(connection: Connection, container: Container, contents: Contents, pace: Pace) -> Verdict:
    """An open container is checked as far as it is committed."""
    verdict, size, contents = Verdict(), contents.size, pace.held_to(contents)
    reader = _Reader(connection, container, contents, verdict)
    if not container.sealed:
        reader.check_records(hashing=True)
        return verdict
    with ThreadPoolExecutor(1) as beside:
        whole = beside.submit(contents.sha256, 0, size)
        verdict.listed = _digest_of_rows(connection, container)
        is_unchanged = bool(container.sha256) and whole.result() == container.sha256
        if not (is_unchanged and verdict.listed == container.listed):
            reader.check_records(hashing=not is_unchanged)
        verdict.found = whole.result()
    if size > container.length or (size < container.length and not verdict.damaged):
        verdict.faults.append(f"it has {size:,} bytes, and should have {container.length:,}")
    if verdict.is_sound and container.sha256 not in ("", verdict.found):
        verdict.faults.append("it does not match its checksum")
    return verdict


def _digest_of_rows(connection: Connection, container: Container) -> str:
    """The database joins the rows into text, a stretch of the container at a time: Python would take ten times as long.

    Should it ever join them in another order, the records are gone through once more, and nothing else happens.
    """
    copies, running = schema.copies.c, hashlib.sha256(b"%d" % container.head_crc)
    of_data = copies.container, copies.start, copies.sha256, copies.length, copies.header_crc
    name, start, *others = schema.TAPE_RECORDS.get(kind_of(container.name), of_data)
    line: ColumnElement[str] = cast(start, Text)
    for column in others:
        line = line + " " + cast(column, Text)
    rows = select(line.label("line")).where(name == container.name).order_by(start)
    edges = [*range(0, max(container.length, 1), _STRETCH), 1 << 62]
    for first, stop in pairwise(edges):
        stretch = rows.where(start >= first, start < stop).subquery()
        running.update((connection.scalar(select(func.aggregate_strings(stretch.c.line, " "))) or "").encode())
    return running.hexdigest()


def refuse_newer_format(name: str, version: int | None) -> None:
    if version and version > tape.FORMAT_VERSION:
        raise UsageError(f"{name} is in format {version}, from a newer release of mirror; upgrade mirror to use it")


class _Reader:
    def __init__(self, connection: Connection, container: Container, contents: Contents, verdict: Verdict) -> None:
        self._connection, self._container, self._contents, self._verdict = connection, container, contents, verdict
        self.read = Window(contents).read

    def digest(self, offset: int, length: int) -> str:
        if length < _LARGE_RECORD:
            return hashlib.sha256(self.read(offset, length)).hexdigest()
        return self._contents.sha256(offset, length)

    def check_records(self, *, hashing: bool) -> None:
        with _one_at_a_time if self._contents.is_local else nullcontext():
            if kind_of(self._container.name) is ContainerKind.DATA:
                self._check_datastreams(hashing)
            else:
                self._check_tape()

    def _fault(self, what: str) -> None:
        if len(self._verdict.faults) < 10:
            self._verdict.faults.append(what)

    def _check_datastreams(self, hashing: bool) -> None:
        name, copies = self._container.name, schema.copies
        framing = FRAMINGS[name.rpartition(".")[2]]
        head = framing.head(name, created_at(name))
        if self.read(0, at := len(head)) != head:
            self._fault("its first record is damaged")
        listed = select(copies.c.sha256, copies.c.start, copies.c.length, copies.c.header_crc).filter_by(container=name)
        for sha256, start, length, crc in self._connection.execute(
            listed.where(copies.c.start < self._container.length).order_by(copies.c.start)
        ):
            frame, end = scanning.read_frame(framing, self.read, at), start + length
            is_framed = frame and (frame.sha256, frame.offset, frame.length) == (sha256, start, length)
            if frame and not is_framed and frame.offset + frame.length < start:
                self._fault(f"the record at byte {at:,} is not in the catalog")
                is_framed, crc = True, 0
            is_framed = is_framed and frame and crc in (0, zlib.crc32(frame.header))
            at = end + len(framing.record_end)
            if (
                not is_framed
                or self.read(end, at - end) != framing.record_end
                or (hashing and self.digest(start, length) != sha256)
            ):
                self._verdict.damaged.append(start)
        if at < self._container.length:
            self._fault(f"what follows byte {at:,} is not in the catalog")

    def _check_tape(self) -> None:
        container, (head, version) = self._container, scanning.read_tape_head(self.read)
        if not head or container.head_crc not in (0, zlib.crc32(head)):
            self._fault("its head is damaged")
        else:
            refuse_newer_format(container.name, version)
        stop = container.length - len(tape.FOOTER) * container.sealed
        if container.sealed and self.read(stop, len(tape.FOOTER)) != tape.FOOTER:
            self._fault("its end is damaged")
        expected = self._catalogued()
        wanted = next(expected, None)
        for stretch in scanning.stretches(self.read, len(head), stop):
            is_known = False
            while wanted and wanted[0] < stretch.offset + stretch.length:
                is_known = True
                if stretch.data is None or wanted[0] != stretch.offset or wanted[1].encode() not in stretch.data:
                    self._verdict.damaged.append(wanted[0])
                wanted = next(expected, None)
            if not is_known and stretch.data is None:
                self._fault(f"{stretch.length:,} bytes from byte {stretch.offset:,} are damaged")
            elif not is_known and stretch.data and not self._is_accounted_for(stretch.data):
                self._fault(f"the record at byte {stretch.offset:,} is not in the catalog")
        self._verdict.damaged += [start for start, _ in (*filter(None, [wanted]), *expected)]

    def _catalogued(self) -> Iterator[tuple[int, str]]:
        """In order: where each record should start, and the UUID or name that it should hold."""
        container, start, name = schema.TAPE_RECORDS[kind_of(self._container.name)]
        query = (
            select(start, name).where(container == self._container.name, start < self._container.length).order_by(start)
        )
        return ((row[0], row[1][:60]) for row in self._connection.execute(query))

    def _is_accounted_for(self, data: bytes) -> bool:
        """Only some harvested records are versions. Any other record may have a later twin, from a repair."""
        kind = kind_of(self._container.name)
        if kind is ContainerKind.HARVEST:
            return True
        name = schema.TAPE_RECORDS[kind][2]
        return self._connection.scalar(select(name).where(name == tape.read_record(data).identifier)) is not None
