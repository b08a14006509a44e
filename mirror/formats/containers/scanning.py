"""Strict readers of our own containers. They take bytes by position, so no container has to fit in memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mirror.formats.containers import tape
from mirror.formats.containers.arc_warc import Framing

Read = Callable[[int, int], bytes]
"""From an offset and a length; fewer bytes at the end."""

_RECORD_START = b"<ta:tapeRecord><ta:tapeRecordAdmin>"
_RECORD_TAG = re.compile(rb"<(/?)ta:tapeRecord>")
_AN_END_OR_DAMAGE = re.compile(rb"</ta:record>|</ta:tapeRecord>|[\x00-\x08\x0b\x0c\x0e-\x1f\xf8-\xff]")
_HEAD = re.compile(rb'(?s)<\?xml .*?<m:tape [^<>]*? format="(\d+)"[^<>]*/></ta:tapeAdmin>\n')
_WINDOW = 1 << 20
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
                is_cut_off = frame.startswith(_RECORD_START) and length > stop - start
                length = _end_of_damage(read, peek or read, start, stop, is_cut_off=is_cut_off) - start
            yield Stretch(start, length)
        start += length


def _end_of_damage(read: Read, peek: Read, start: int, stop: int, *, is_cut_off: bool) -> int:
    """Content may quote whole records. The damaged record's own end tag is the one that no later start tag matches."""
    first = _next_record(read, start + 1, stop)
    if first == stop or not start or first - start < len(tape.RECORD_END):
        return first
    before = peek(first - len(tape.RECORD_END), len(tape.RECORD_END))
    if len(before) < len(tape.RECORD_END) or _AN_END_OR_DAMAGE.search(before):
        return first  # The damaged record ends here, or its end is lost too.
    depth = 1
    for at in range(first, stop, _WINDOW):
        for found in _RECORD_TAG.finditer(peek(at, _WINDOW + len(_RECORD_START))):
            if found.start() >= _WINDOW:
                break
            depth += -1 if found[1] else 1
            if not depth:
                return min(at + found.end() + len(b"\n"), stop)
    return stop if is_cut_off else first


def _next_record(read: Read, at: int, stop: int) -> int:
    while at < stop and (window := read(at, _WINDOW + len(_RECORD_START))):
        if (found := window.find(_RECORD_START)) >= 0:
            return min(at + found, stop)
        at += _WINDOW
    return stop
