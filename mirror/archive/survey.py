"""The first pass of a rebuild: what each container on disk holds, judged with no catalog."""

import hashlib
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from mirror.archive.checking import refuse_newer_format
from mirror.archive.containers import opened, read_chunks
from mirror.archive.layout import ContainerKind, Layout, created_at, kind_of
from mirror.formats import scanning, tape
from mirror.formats.arc import FRAMINGS
from mirror.model.errors import Damaged
from mirror.model.history import Extent


@dataclass(slots=True)
class Surveyed:
    """A container. Of an open one, `length` is how far it is good."""

    name: str
    sealed: bool
    length: int = 0
    head_crc: int = 0


def survey_datastreams(layout: Layout, found: Surveyed, complain: Callable[[str], None]) -> Iterator[scanning.Frame]:
    """A sealed file's datastreams are not hashed here: that is the audit's work."""
    framing = FRAMINGS[found.name.rpartition(".")[2]]
    head = framing.head(found.name, created_at(found.name))
    with opened(layout, found.name) as descriptor:
        size, end = os.fstat(descriptor).st_size, len(head)
        for frame in scanning.frames(framing, _reader(descriptor), len(head), size):
            if not (found.sealed or _is_whole(layout, found.name, frame)):
                break
            found.length = end = frame.offset + frame.length + len(framing.record_end)
            yield frame
    found.head_crc = zlib.crc32(head)
    if found.sealed:
        found.length = size
        if end != size:
            complain(f"{found.name} is damaged from byte {end:,}")


def survey_tape(
    layout: Layout, found: Surveyed, complain: Callable[[str], None]
) -> Iterator[tuple[Extent, tape.TapeRecord]]:
    with opened(layout, found.name) as descriptor:
        read, size = _reader(descriptor), os.fstat(descriptor).st_size
        head, version = scanning.read_tape_head(read)
        refuse_newer_format(found.name, version)
        has_footer = read(max(size - len(tape.FOOTER), 0), len(tape.FOOTER)) == tape.FOOTER
        damaged: list[int] = [] if head else [0]
        for stretch in scanning.stretches(read, len(head), size - len(tape.FOOTER) * has_footer):
            if stretch.data is None:
                damaged.append(stretch.offset)
            else:
                found.length = stretch.offset + stretch.length
                yield Extent(found.name, stretch.offset, stretch.length), tape.read_record(stretch.data)
    found.head_crc = zlib.crc32(head)
    if found.sealed:
        found.length = size
        damaged += [] if has_footer else [size]
    # The end of an open tape may be a write that was never committed.
    if lasting := [offset for offset in damaged if found.sealed or offset < found.length]:
        complain(
            f"{found.name} is damaged at byte {lasting[0]:,}"
            + (f", and in {len(lasting) - 1:,} more places" if lasting[1:] else "")
        )


def on_disk(layout: Layout) -> list[Surveyed]:
    order = list(ContainerKind)
    names = sorted(set(layout.container_names()), key=lambda name: (order.index(kind_of(name)), name))
    return [Surveyed(name, layout.sealed(name).exists()) for name in names]


def _reader(descriptor: int) -> scanning.Read:
    def read(offset: int, length: int) -> bytes:
        with suppress(OSError):
            return os.pread(descriptor, length, offset)
        return b""

    return read


def _is_whole(layout: Layout, name: str, frame: scanning.Frame) -> bool:
    running = hashlib.sha256()
    with suppress(Damaged):
        for chunk in read_chunks(layout, Extent(name, frame.offset, frame.length)):
            running.update(chunk)
    return running.hexdigest() == frame.sha256
