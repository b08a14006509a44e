"""Strict readers of our own containers. They take bytes by position, so no container has to fit in memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mirror.formats.containers import tape
from mirror.formats.containers.arc_warc import Framing

Read = Callable[[int, int], bytes]
"""From an offset and a length; fewer bytes at the end."""

_RECORD_START = b"<ta:tapeRecord><ta:tapeRecordAdmin>"
_NEXT_RECORD = re.compile(_RECORD_START)
_RECORD_TAG = re.compile(rb"</?ta:tapeRecord>")
# Well-formed content can hold our tags only in CDATA, a comment or an instruction, or where it binds our prefix.
_BINDING = b"xmlns:ta="
_OPENING_MARKS = {b"]]>": b"<![CDATA[", b"-->": b"<!--", b"?>": b"<?", b"</ta:tape>": _BINDING}
_QUOTATIONS = _OPENING_MARKS | {mark: mark for mark in _OPENING_MARKS.values()}  # each mark, and how its kind opens
_QUOTATION_MARK = re.compile(b"|".join(map(re.escape, _QUOTATIONS)))
_AN_END_OR_DAMAGE = re.compile(rb"</ta:record>|</ta:tapeRecord>|[\x00-\x08\x0b\x0c\x0e-\x1f\xf8-\xff]")
_HEAD = re.compile(rb'(?s)<\?xml .*?<m:tape [^<>]*? format="(\d+)"[^<>]*/></ta:tapeAdmin>\n')
_WINDOW = 1 << 20
_MOST_VAIN_SEARCHES = 8  # through a whole tape
_HEADER_SIZE = 1024
_FRAME_SIZE = 1 << 14  # holds a tape record's header up to its digest, with the longest identifier


@dataclass(frozen=True, slots=True)
class Frame:
    """One record of an ARC or WARC file."""

    header: bytes
    sha256: str
    offset: int  # of the datastream's bytes
    length: int


@dataclass(frozen=True, slots=True)
class Stretch:
    """Bytes of a tape: one whole record, or without `data`, damage."""

    offset: int
    length: int
    data: bytes | None = None


def read_frame(framing: Framing, read: Read, at: int) -> Frame | None:
    """Return the record whose header starts here, if that is just as we would write it."""
    head = read(at, _HEADER_SIZE)
    if (fields := framing.read_record_start(head)) is None:
        return None
    header = framing.record_start(*fields)
    (sha256, length, *_) = fields
    return Frame(header, sha256, at + len(header), length) if head.startswith(header) else None


def frames(framing: Framing, read: Read, start: int, size: int) -> Iterator[Frame]:
    """Give the frames up to the first that is broken or cut off."""
    while frame := read_frame(framing, read, start):
        start = frame.offset + frame.length + len(framing.record_end)
        if start > size:
            return
        yield frame


def read_tape_head(read: Read) -> tuple[bytes, int | None]:
    """Return the bytes before the first record, and the format version that they state."""
    found = _HEAD.match(read(0, 4096))
    return (found[0], int(found[1][:9])) if found else (b"", None)


def stretches(read: Read, start: int, stop: int, peek: Read | None = None) -> Iterator[Stretch]:
    """Give everything from `start` up to `stop`. After damage it finds the next record. `peek` is for looking ahead."""
    damage_ends = _DamageEnds(read, peek or read, start, stop)
    while start < stop:
        length = tape.stated_length(frame := read(start, min(_FRAME_SIZE, stop - start))) or 0
        fits = 0 < length <= stop - start
        if fits and length > _WINDOW:  # one flipped digit must not make us load half of the tape
            fits = (peek or read)(start + length - len(tape.RECORD_END), len(tape.RECORD_END)) == tape.RECORD_END
        data = (frame[:length] if length <= len(frame) else read(start, length)) if fits else b""
        if data.startswith(_RECORD_START) and tape.is_intact(data):
            yield Stretch(start, length, data)
        else:
            # Going by the stated length where it leads to a record keeps us from taking content for records.
            is_framed = fits and (start + length == stop or read(start + length, len(_RECORD_START)) == _RECORD_START)
            if not is_framed:
                length = damage_ends.after(start, length) - start
            yield Stretch(start, length)
        start += length


class _DamageEnds:
    """Finds where damage ends. Content may quote whole records, so that is not always at the next one."""

    def __init__(self, read: Read, peek: Read, start: int, stop: int) -> None:
        self._read = read
        self._peek = peek
        self._stop = stop
        self._allowance = _MOST_VAIN_SEARCHES * (stop - start)  # in bytes; it keeps the cost linear

    def after(self, start: int, stated_length: int) -> int:
        stop = self._stop
        first = next((at for at, _ in _matches(_NEXT_RECORD, self._read, start + 1, stop)), stop)
        if first == stop or not start or first - start < len(tape.RECORD_END):
            return first
        before = self._peek(first - len(tape.RECORD_END), len(tape.RECORD_END))
        if len(before) < len(tape.RECORD_END) or _AN_END_OR_DAMAGE.search(before):
            return first  # The damaged record ends here, or its end is lost too.
        # A lost end and a later lost start look like one record too, so there must be a sign of quotation.
        end = self._unmatched_end(first)
        if end and (self._opens_a_quotation(start, first) or self._closes_a_quotation(first, end)):
            return end
        is_cut_off = stated_length > stop - start and self._peek(start, len(_RECORD_START)) == _RECORD_START
        if not end and is_cut_off and self._opens_a_quotation(start, first):
            return stop
        self._allowance -= (end or stop) - first
        return first

    def _unmatched_end(self, start: int) -> int | None:
        """The damaged record's own end tag is the one that no later start tag matches."""
        depth = 1
        for at, token in _matches(_RECORD_TAG, self._peek, start, min(self._stop, start + self._allowance)):
            depth += -1 if token.startswith(b"</") else 1
            if not depth:
                return min(at + len(token + b"\n"), self._stop)
        return None

    def _opens_a_quotation(self, start: int, stop: int) -> bool:
        last_marks = {_QUOTATIONS[mark]: mark for _, mark in _matches(_QUOTATION_MARK, self._peek, start, stop)}
        return _BINDING in last_marks or any(mark == opening for opening, mark in last_marks.items())

    def _closes_a_quotation(self, start: int, stop: int) -> bool:
        first_marks: dict[bytes, bytes] = {}
        for _, mark in _matches(_QUOTATION_MARK, self._peek, start, stop):
            first_marks.setdefault(_QUOTATIONS[mark], mark)
        return any(mark != opening for opening, mark in first_marks.items())


def _matches(pattern: re.Pattern[bytes], read: Read, at: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """Give each with its offset. The windows grow, so that little is read for a match that is near."""
    size = _FRAME_SIZE
    while at < stop and (window := read(at, size + len(_RECORD_START))):
        for found in pattern.finditer(window):
            if found.start() >= min(size, stop - at):
                break
            yield at + found.start(), found[0]
        at += size
        size = min(2 * size, _WINDOW)
