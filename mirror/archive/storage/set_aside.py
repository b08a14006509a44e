"""The whole records past a container's committed length. They are copied to `set-aside/` before anything is cut."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from mirror.archive.storage.base import Contents, ReadWindow
from mirror.archive.storage.durable import make_folder, sync_folder, write_all
from mirror.archive.storage.folder import contents_of
from mirror.archive.storage.layout import TAIL, ContainerKind, Layout, created_at, footer_of, kind_of
from mirror.formats.containers import scanning, tape
from mirror.formats.containers.arc_warc import FRAMINGS

_LONGEST_HEADER = 1024
_LONGEST_TAPE_HEADER = 1 << 14
_LONGEST_TAPE_HEAD = 800  # Ours have about 580 bytes, and no record has fewer than 299.
_TAPE_RECORD_START = b"<ta:tapeRecord>"


@dataclass(frozen=True, slots=True)
class Tail:
    path: Path
    records: int
    end: int  # of the last whole record, in the container


def has_tail(name: str, contents: Contents, committed: int) -> bool:
    start = max(committed, len(_head_of(name, contents)))
    return next(_record_ends(name, contents, start), None) is not None


def set_tail_aside(layout: Layout, name: str, committed: int) -> Tail | None:
    """Copy the tail of an open container, if it has one, as a container of its own."""
    with layout.open(name).open("rb") as file:
        contents = contents_of(file.fileno())
        head = _head_of(name, contents)
        start = max(committed, len(head))
        ends = list(_record_ends(name, contents, start))
        if not ends:
            return None
        path = layout.set_aside / f"{name}.{start}{TAIL}"
        _save(path, chain([head], contents.chunks(start, ends[-1] - start), [footer_of(name)]))
    return Tail(path, len(ends), ends[-1])


def set_damaged_end_aside(layout: Layout, name: str, end: int) -> Path | None:
    """Copy what follows the last whole record of an open ARC file, unless it is only a write that was broken off.

    A tape needs none of this, as its damaged records are part of its tail.
    """
    if kind_of(name) is not ContainerKind.DATA:
        return None
    with layout.open(name).open("rb") as file:
        contents = contents_of(file.fileno())
        start = max(end, len(_head_of(name, contents)))
        first_bytes = contents.fetch(start, _LONGEST_HEADER)
        header_end = b"\r\n\r\n" if name.endswith(".warc") else b"\n"
        is_broken_off = header_end not in first_bytes
        framing = FRAMINGS[name.rpartition(".")[2]]
        if is_broken_off or scanning.read_frame(framing, ReadWindow(contents).read, start):
            return None
        path = layout.set_aside / f"{name}.{start}.damaged"
        _save(path, contents.chunks(start, contents.size - start))
    return path


def is_damaged_record(read: scanning.Read, stretch: scanning.Stretch) -> bool:
    """Tell whether a stretch of an open tape that does not verify is more than a write that was broken off."""
    end = stretch.offset + stretch.length
    if (
        stretch.length > len(tape.RECORD_END)
        and read(end - len(tape.RECORD_END), len(tape.RECORD_END)) == tape.RECORD_END
    ):
        return True
    start = read(stretch.offset, min(stretch.length, _LONGEST_TAPE_HEADER))
    if stated := tape.stated_length(start):
        return stated <= stretch.length
    return not (may_be_a_head(stretch) or tape.FOOTER.startswith(start) or starts_like_a_record(start))


def may_be_a_head(stretch: scanning.Stretch) -> bool:
    """Tell whether damage at the start of a tape is too short to cover a record too."""
    return not stretch.offset and stretch.length <= _LONGEST_TAPE_HEAD


def starts_like_a_record(data: bytes) -> bool:
    return data.startswith(_TAPE_RECORD_START[: len(data)])


def _save(path: Path, chunks: Iterable[bytes]) -> None:
    make_folder(path.parent)
    staged = path.with_name(f".{path.name}.part")
    descriptor = os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    try:
        for chunk in chunks:
            write_all(descriptor, chunk)
        os.fsync(descriptor)
        staged.replace(path)
    finally:
        os.close(descriptor)
        staged.unlink(missing_ok=True)
    sync_folder(path.parent)


def whole_records(contents: Contents, start: int = 0) -> Iterator[tape.TapeRecord]:
    """Give the intact records of a tape from this offset on."""
    for stretch in scanning.stretches(ReadWindow(contents).read, start, contents.size):
        if stretch.data:
            yield tape.read_record(stretch.data)


def _head_of(name: str, contents: Contents) -> bytes:
    if kind_of(name) is ContainerKind.DATA:
        return FRAMINGS[name.rpartition(".")[2]].head(name, created_at(name))
    return scanning.read_tape_head(contents.fetch)[0]


def _record_ends(name: str, contents: Contents, start: int) -> Iterator[int]:
    read = ReadWindow(contents).read
    if kind_of(name) is not ContainerKind.DATA:
        stretches = scanning.stretches(read, start, contents.size)
        return (each.offset + each.length for each in stretches if each.data or is_damaged_record(read, each))
    framing = FRAMINGS[name.rpartition(".")[2]]
    frames = scanning.frames(framing, read, start, contents.size)
    return (frame.offset + frame.length + len(framing.record_end) for frame in frames)
