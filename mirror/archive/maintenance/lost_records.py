"""Finds the tapes that have lost records for which neither the old catalog nor a summary accounts."""

from collections.abc import Iterator

from mirror.archive.archive import Archive
from mirror.archive.maintenance.container_survey import Gap, Stock
from mirror.archive.maintenance.progress import LongWork
from mirror.archive.maintenance.salvage import Salvage
from mirror.archive.storage.base import Storage
from mirror.archive.storage.layout import DECIDING_TAPES, STAND_INS, ContainerKind, kind_of


def tapes_with_unknown_losses(
    archive: Archive, stock: Stock, salvage: Salvage, progress: LongWork, *, has_every_number: bool
) -> Iterator[str]:
    """All versions must be in the new catalog."""
    known = {each.name: each for each in salvage.containers if each.name not in salvage.partly_known}
    wholly_known = {name for name, each in known.items() if each.sealed}
    gaps = stock.gaps | dict.fromkeys(stock.missing - STAND_INS, Gap())
    gaps |= dict.fromkeys(_changed_with_no_damage(archive.storage, stock, wholly_known, progress), Gap())
    for name, gap in gaps.items():
        before = known.get(name)
        was_catalogued = before and (before.sealed or (gap.end and gap.end <= before.length))
        if was_catalogued or kind_of(name) not in DECIDING_TAPES:
            continue
        # A version that left no summary shows as a missing number, but only if a later version is known.
        has_known_end = gap.is_followed or (gap.identifier and archive.versions.package(gap.identifier))
        if not (kind_of(name) is ContainerKind.ARCHIVE and has_every_number and has_known_end):
            yield name


def _changed_with_no_damage(storage: Storage, stock: Stock, known: set[str], progress: LongWork) -> Iterator[str]:
    """If whole records are cut out of a tape, only its checksum file shows it."""
    explained = progress.concerned() | stock.missing
    for name, found in stock.containers.items():
        progress.check()
        if not found.sealed or kind_of(name) not in DECIDING_TAPES or name in known or name in explained:
            continue
        if stated := storage.stated_checksum(name):
            with storage.opened(name) as contents:
                if contents.sha256(0, contents.size) != stated:
                    yield name
