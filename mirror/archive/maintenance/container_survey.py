"""The first pass of a rebuild: what each container holds, judged with no catalog."""

import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from mirror.archive.audit.container_check import refuse_newer_format
from mirror.archive.storage.base import ReadWindow, Storage
from mirror.archive.storage.layout import ContainerKind, created_at, footer_of, kind_of
from mirror.archive.storage.set_aside import is_damaged_record, may_be_a_head, starts_like_a_record
from mirror.common.wording import counted
from mirror.formats.containers import scanning, tape
from mirror.formats.containers.arc_warc import FRAMINGS
from mirror.model.versions import Extent

_IDENTIFIER = re.compile(rb"<ta:identifier>([ -;=-~]+)</ta:identifier>")
_ANY_WRITER = "0" * 32


@dataclass(slots=True, kw_only=True)
class Surveyed:
    """A container. Of an open one, `length` is how far it has records, intact or damaged."""

    name: str
    sealed: bool
    length: int = 0
    head_crc: int = 0
    sha256: str = ""
    listed: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Gap:
    """The last place at which a tape has lost records."""

    end: int | None = None  # None if the tape is cut off or missing
    is_followed: bool = False  # by an intact record
    identifier: str = ""  # if the gap is one record, which still says what it was


@dataclass(frozen=True, slots=True, kw_only=True)
class FoundVersion:
    """A version that a tape holds, or of which only the summary is known."""

    stamp: str
    sequence: int
    place: Extent
    summary: str = ""
    is_on_tape: bool = False
    was_catalogued: bool = False


def survey_datastreams(
    storage: Storage, found: Surveyed, complain: Callable[[str, str], None]
) -> Iterator[scanning.Frame]:
    """A sealed file's datastreams are not hashed here: that is the audit's work."""
    framing = FRAMINGS[found.name.rpartition(".")[2]]
    head = framing.head(found.name, created_at(found.name))
    with storage.opened(found.name) as contents:
        size = contents.size
        end = len(head)
        for frame in scanning.frames(framing, ReadWindow(contents).read, len(head), size):
            if not (found.sealed or contents.sha256(frame.offset, frame.length) == frame.sha256):
                break
            end = frame.offset + frame.length + len(framing.record_end)
            found.length = end
            yield frame
    found.head_crc = zlib.crc32(head)
    if found.sealed:
        found.length = max(size, 1)  # the audit passes over what holds nothing
        if end != size:
            complain(found.name, f"{found.name} is damaged from byte {end:,}")


def survey_tape(
    storage: Storage, found: Surveyed, complain: Callable[[str, str], None], gaps: dict[str, Gap]
) -> Iterator[tuple[Extent, tape.TapeRecord]]:
    """Add it to `gaps` if more than its head or its footer may be damaged."""
    with storage.opened(found.name) as contents:
        read = ReadWindow(contents).read
        size = contents.size
        head, version = scanning.read_tape_head(read)
        refuse_newer_format(found.name, version)
        has_footer = read(max(size - len(tape.FOOTER), 0), len(tape.FOOTER)) == tape.FOOTER
        ends_with_a_record = size == len(head)
        damaged: list[int] = [] if head else [0]
        if not head and _has_lost_its_start(found.name, read):
            gaps[found.name] = Gap()
        for stretch in scanning.stretches(read, len(head), size - len(tape.FOOTER) * has_footer):
            ends_with_a_record = stretch.data is not None
            if stretch.data is None:
                damaged.append(stretch.offset)
                is_head = may_be_a_head(stretch) and stretch.length < size and b"Record" not in read(0, stretch.length)
                if found.sealed:
                    is_gap = has_footer or not _may_be_a_footer(read, stretch)
                else:
                    is_gap = is_damaged_record(read, stretch)
                if is_gap and not is_head:
                    found.length = stretch.offset + stretch.length
                    is_cut_off = found.sealed and not has_footer and found.length == size
                    gaps[found.name] = Gap() if is_cut_off else Gap(end=found.length, identifier=_named(read, stretch))
            else:
                found.length = stretch.offset + stretch.length
                if (gap := gaps.get(found.name)) and not gap.is_followed:
                    gaps[found.name] = replace(gap, is_followed=True)
                yield Extent(found.name, stretch.offset, stretch.length), tape.read_record(stretch.data)
    found.head_crc = zlib.crc32(head)
    if found.sealed:
        found.length = max(size, 1)
        damaged += [] if has_footer else [size]
        if not size or (not has_footer and ends_with_a_record):
            gaps[found.name] = Gap()
    # The end of an open tape may be a write that was never committed.
    if lasting := [offset for offset in damaged if found.sealed or offset < found.length]:
        more = f", and in {counted(len(lasting) - 1, 'more place')}" if lasting[1:] else ""
        complain(found.name, f"{found.name} is damaged at byte {lasting[0]:,}{more}")


def _has_lost_its_start(name: str, read: scanning.Read) -> bool:
    """If a record or the footer stands where the head belongs, bytes were cut out, and they may have been records."""
    length = len(tape.write_head(name, kind_of(name), _ANY_WRITER, created_at(name)))
    return any(mark in read(0, length + len(mark) - 1) for mark in (b"<ta:tapeRecord>", tape.FOOTER))


def _may_be_a_footer(read: scanning.Read, stretch: scanning.Stretch) -> bool:
    return stretch.length == len(tape.FOOTER) and not starts_like_a_record(read(stretch.offset, stretch.length))


def _named(read: scanning.Read, stretch: scanning.Stretch) -> str:
    """Return the identifier that a damaged stretch states, if it is just one record."""
    start = read(stretch.offset, min(stretch.length, 4096))
    named = _IDENTIFIER.search(start)
    return named[1].decode() if named and tape.stated_length(start) == stretch.length else ""


class Stock:
    """The containers that are there, and those that should be."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        order = list(ContainerKind)
        names = sorted(set(storage.names()), key=lambda name: (order.index(kind_of(name)), name))
        self.containers = {name: Surveyed(name=name, sealed=not storage.is_open(name)) for name in names}
        self.missing: set[str] = set()
        self.gaps: dict[str, Gap] = {}
        self.cut_at: dict[str, int] = {}

    def recall(self, known: Surveyed, *, is_whole: bool) -> None:
        """Take in what an old catalog says. That may be wrong too, so a file that disproves it wins."""
        name = known.name
        is_there = known.name in self.containers and known.name not in self.missing
        found = self.cite(name, 1 if is_there and is_whole else known.length)
        if is_there and known.sha256 and (stated := self._storage.stated_checksum(name)) not in ("", known.sha256):
            with self._storage.opened(name) as contents:
                if contents.sha256(0, contents.size) == stated:
                    return
        found.sha256 = known.sha256
        found.listed = known.listed

    def cite(self, name: str, length: int) -> Surveyed:
        """The catalog must have what something points into, as long as it was, or the audit would not miss it."""
        if not (found := self.containers.get(name)):
            found = self.containers[name] = Surveyed(name=name, sealed=True)
            self.missing.add(name)
        elif found.sealed and found.length < length and name not in self.missing:
            self.cut_at.setdefault(name, found.length)
        found.length = max(found.length, length)
        return found

    def cite_record(self, extent: Extent) -> None:
        name = extent.container
        if kind_of(name) is ContainerKind.DATA:
            after = FRAMINGS[name.rpartition(".")[2]].record_end
        else:
            after = footer_of(name) if name not in self.containers or self.containers[name].sealed else b""
        self.cite(name, extent.offset + extent.length + len(after))
