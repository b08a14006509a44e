"""The first pass of a rebuild: what each container holds, judged with no catalog."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mirror.archive.preserving.checking import refuse_newer_format
from mirror.archive.storage.base import Storage, Window
from mirror.archive.storage.layout import ContainerKind, created_at, kind_of
from mirror.formats import scanning, tape
from mirror.formats.arc import FRAMINGS
from mirror.model.history import Extent


@dataclass(slots=True)
class Surveyed:
    """A container. Of an open one, `length` is how far it is good."""

    name: str
    sealed: bool
    length: int = 0
    head_crc: int = 0


def survey_datastreams(storage: Storage, found: Surveyed, complain: Callable[[str], None]) -> Iterator[scanning.Frame]:
    """A sealed file's datastreams are not hashed here: that is the audit's work."""
    framing = FRAMINGS[found.name.rpartition(".")[2]]
    head = framing.head(found.name, created_at(found.name))
    with storage.opened(found.name) as contents:
        size, end = contents.size, len(head)
        for frame in scanning.frames(framing, Window(contents).read, len(head), size):
            if not (found.sealed or contents.sha256(frame.offset, frame.length) == frame.sha256):
                break
            found.length = end = frame.offset + frame.length + len(framing.record_end)
            yield frame
    found.head_crc = zlib.crc32(head)
    if found.sealed:
        found.length = size
        if end != size:
            complain(f"{found.name} is damaged from byte {end:,}")


def survey_tape(
    storage: Storage, found: Surveyed, complain: Callable[[str], None]
) -> Iterator[tuple[Extent, tape.TapeRecord]]:
    with storage.opened(found.name) as contents:
        read, size = Window(contents).read, contents.size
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


def all_containers(storage: Storage) -> list[Surveyed]:
    order = list(ContainerKind)
    names = sorted(set(storage.names()), key=lambda name: (order.index(kind_of(name)), name))
    return [Surveyed(name, not storage.is_open(name)) for name in names]
