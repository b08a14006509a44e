"""Another mirror may have gone on from a back-up, and later have got back the tapes that the back-up lacked.

Its numbers then stand twice. Only its clock says which history came last, and that may have erred.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from mirror.formats.containers import tape_payloads
from mirror.formats.containers.tape import TapeRecord
from mirror.model import times
from mirror.model.errors import Damaged, PackageRejected
from mirror.model.events import Event, EventKind
from mirror.model.histories import Histories
from mirror.model.package import Package
from mirror.model.times import is_older
from mirror.model.versions import Version
from mirror.workflows.importing.histories.dated_versions import Closes


class Doubt(NamedTuple):
    package_id: str  # of the asset's last version on the tapes
    closing: Version  # of another history, without its package
    closes: Closes


def versions_in_doubt(records: Iterable[TapeRecord]) -> dict[str, Doubt]:
    """Return, by package id, each last version of an asset whose files another history may have closed."""
    histories = Histories()
    closings: dict[str, tuple[int, Version, Closes]] = {}  # by asset, each with its position
    doubts: dict[str, Doubt] = {}  # by asset
    for record in records:
        histories.add(tape_payloads.sequence_of(record))
        with suppress(PackageRejected, Damaged):  # The import reports it.
            version = tape_payloads.read_version(record)
            asset = version.lineage.asset
            doubts.pop(asset, None)
            position, closing, closes = closings.get(asset, (-1, version, Closes.NOTHING))
            if position in histories.unknown and _may_have_come_first(version, closing):
                doubts[asset] = Doubt(record.identifier, closing, closes)
            elif closes := Closes.of_version(version):
                closings[asset] = histories.position, replace(version, package=Package()), closes
    return {doubt.package_id: doubt for doubt in doubts.values()}


def _may_have_come_first(version: Version, closing: Version) -> bool:
    """A harvested version is dated by its producer, whose clock is the same in both histories."""
    is_later = is_older(closing.lineage.origin.datestamp, version.lineage.origin.datestamp)
    return not (version.lineage.deleted or (version.provenance and closing.provenance and is_later))


def without_doubtful_reinstatements(events: Iterable[tuple[int, Event | None]]) -> Iterator[Event]:
    """Take every number in order, each with its event if that is wanted.

    A reinstatement that is stamped in the future undoes no withdrawal that its writer may not have known.
    """
    histories = Histories()
    withdrawals: dict[str, list[int]] = {}  # by asset, their positions
    for sequence, event in events:
        histories.add(sequence)
        if event is None:
            continue
        if event.kind == EventKind.WITHDRAWAL:
            withdrawals.setdefault(event.subject, []).append(histories.position)
        is_unaware = any(position in histories.unknown for position in withdrawals.get(event.subject, ()))
        if not (event.kind == EventKind.REINSTATEMENT and is_unaware and event.at > times.now()):
            yield event
