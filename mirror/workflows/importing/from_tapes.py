"""A batch of XMLtapes with their ARC files: anyone's, or another mirror's state folder."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import pairwise, takewhile
from pathlib import Path

from mirror.archive.changes import RecordChange
from mirror.archive.maintenance.event_order import EventOrder
from mirror.archive.spool.disk_collections import Listed, Sorted
from mirror.archive.spool.spool import Spool
from mirror.archive.storage.layout import ContainerKind, container_names
from mirror.archive.tables.event_origins import without_origin
from mirror.common.wording import counted
from mirror.formats.containers import foreign_tapes, tape, tape_payloads
from mirror.formats.containers.tape import TapeRecord
from mirror.model.errors import Code, Damaged, PackageRejected, Problem
from mirror.model.events import WITHDRAWAL_KINDS, Event, EventKind
from mirror.model.versions import Extent, deleted_asset
from mirror.workflows.importing.container_files import Arcs, records_of
from mirror.workflows.importing.from_foreign_tape import ForeignRecords
from mirror.workflows.importing.from_mirror_tape import version_entry
from mirror.workflows.importing.histories.taped_rights import TapedRights
from mirror.workflows.importing.histories.two_histories import Doubt, versions_in_doubt, without_doubtful_reinstatements
from mirror.workflows.importing.importer import ALL_EVENTS, MOST_ASSETS_REMEMBERED, Importer, failed
from mirror.workflows.importing.members import name_of

_FAULTS_OF_A_RECORD = (PackageRejected, Damaged, MemoryError, RecursionError)
_RIGHTS_KINDS = (EventKind.RIGHTS_PENDING, EventKind.RIGHTS_SETTLED, EventKind.EARLIER_FILES_CLOSED)
_log = logging.getLogger(__name__)


def changes_from_tapes(
    importer: Importer, tapes: list[Path], arc_files: list[Path], *, has_other_tapes: bool = False
) -> Iterator[RecordChange | Event | None]:
    """After a None, all that came before must be committed first. Other tapes may cite what these do not."""
    set_aside = importer.archive.layout.set_aside.resolve()
    is_our_own = not importer.is_unattended and all(path.resolve().is_relative_to(set_aside) for path in tapes)
    # What was set aside may cite bytes that stayed in our own containers.
    held = importer.archive.versions if is_our_own else None
    with closing(Arcs(importer.spool, held)) as arcs, closing(_SortedRecords(importer.spool)) as records:
        yield from _index_arc_files(arcs, arc_files)
        yield from records.read(tapes)
        if records.has_damaged_events:
            return
        events = records.events_in_order()
        withdrawals = [event for event in events if event.kind in WITHDRAWAL_KINDS]
        if not importer.is_unattended:
            yield from _withdrawals(importer, withdrawals)
        elif withdrawn := _last_withdrawn(withdrawals):
            said = f"these tapes withdraw {withdrawn}, which the inbox may not; use `mirror import`"
            yield failed(withdrawn, Problem(Code.IDENTIFIER_CONFLICT, said))
            return
        rights = TapedRights(importer, [event for event in events if event.kind in _RIGHTS_KINDS])
        yield from rights.before_the_versions(records.accounts_for)
        yield None
        yield from _changes_from_a_mirror(importer, records, arcs, rights)
        yield None
        yield from rights.after_the_versions()
        yield from _foreign_changes(ForeignRecords(importer, arcs, _closed_by(events)), records.foreign)
        yield from _left_out(importer, arcs, is_expected=has_other_tapes)


class _SortedRecords:
    """The records of all the tapes, by kind and in order, on disk."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self.versions = Sorted(spool)  # from a mirror's archive tapes
        self.originals = Sorted(spool)  # from its harvest tapes, by package
        self.foreign = Sorted(spool)  # from anyone else's tapes
        self._closing = ExitStack()
        self._package_ids = self._closing.enter_context(closing(Listed(spool)))  # of the versions
        self.deleted_assets = self._closing.enter_context(closing(Listed(spool)))
        self._sequences = self._closing.enter_context(closing(Sorted(spool)))  # of the versions, in their order
        self._event_order = EventOrder(lambda: self._closing.enter_context(closing(Sorted(spool))))
        self._events: dict[str, Event] = {}  # by id, those that an import takes over
        self.has_damaged_events = False

    def read(self, tapes: list[Path]) -> Iterator[RecordChange]:
        """Take the records in, and give a failure for each damaged one. Damage to an event tape ends the reading."""
        for number, path in enumerate(tapes):
            for place, record in enumerate(records_of(path, self._spool)):
                fault = record if isinstance(record, PackageRejected) else self._take(record, path, (number, place))
                if fault is None:
                    continue
                if path.suffix == ".open" and isinstance(fault, foreign_tapes.Unfinished):
                    continue  # The end of an open tape may be a write that was never committed.
                if path.name.startswith(f"{ContainerKind.EVENTS}-"):
                    lost = "a withdrawal may be lost, so nothing was imported. Repair it there, or move it away"
                    self.has_damaged_events = True
                    yield failed(path.name, Problem(fault.code, f"{fault}; {lost}"))
                    return
                yield failed(path.name, fault.problem())

    def events_in_order(self) -> list[Event]:
        """The other mirror may have given numbers out twice, so the order is that of a rebuild."""
        with closing(Listed(self._spool)) as met:
            numbered = ((each.sequence, self._events.get(each.id)) for each in self._event_order if met.add(each.id))
            return list(without_doubtful_reinstatements(numbered))

    def doubts(self) -> dict[str, Doubt]:
        """Tapes of one history need no further reading."""
        if all(earlier < later for earlier, later in pairwise(self._sequences)):
            return {}
        return versions_in_doubt(map(tape.thaw, self.versions))

    def accounts_for(self, package_id: str) -> bool:
        """Tell whether the version will be met, or be reported as lost from among the others."""
        if self._package_ids.has(package_id):
            return True
        return bool(self._package_ids) and next(iter(self.originals.under(package_id)), None) is not None

    def close(self) -> None:
        self._closing.close()
        for records in (self.versions, self.originals, self.foreign):
            records.close()

    def _take(self, record: TapeRecord, path: Path, position: tuple[int, int]) -> PackageRejected | None:
        """Return its fault. A record that matches its digest may still make no sense."""
        try:
            self._add(record, path, position)
        except (PackageRejected, Damaged, ValueError, IndexError) as error:
            return PackageRejected(Code.MALFORMED, f"the record {record.identifier} cannot be read: {error}")
        return None

    def _add(self, record: TapeRecord, path: Path, position: tuple[int, int]) -> None:
        if record.extra("fixity") is None:
            self.foreign.put((record.date, *position), tape.freeze(record))
        elif record.extra("custody") is not None:
            self._package_ids.add(record.identifier)
            self.deleted_assets.update(filter(None, [deleted_asset(record.identifier)]))
            sequence = tape_payloads.sequence_of(record)
            self.versions.put((record.date, sequence, record.identifier), tape.freeze(record))
            self._sequences.put((record.date, sequence, record.identifier), sequence)
        elif record.extra("harvest") is None:
            event = tape_payloads.read_event(record)
            container = path.name.removesuffix(".gz").removesuffix(".open")
            self._event_order.add(event, Extent(container, 0, 0), is_on_tape=True)
            if event.kind in (*WITHDRAWAL_KINDS, *_RIGHTS_KINDS):
                self._events[event.id] = without_origin(event)
        elif summary := tape_payloads.read_harvested(record).summary:
            self.originals.put((tape_payloads.read_summary(summary).lineage.package_id,), tape.freeze(record))


def _index_arc_files(arcs: Arcs, paths: list[Path]) -> Iterator[RecordChange]:
    for path in paths:
        try:
            arcs.add(path)
        except PackageRejected as error:
            if path.suffix != ".open":
                yield failed(path.name, error.problem())


def _left_out(importer: Importer, arcs: Arcs, *, is_expected: bool) -> Iterator[RecordChange]:
    """A crawl holds more than the files of its records, so only a file of which nothing is taken is a failure."""
    for path, uncited, size in arcs.left_out(importer.archive.versions):
        is_being_written = path.suffix == ".open" and any(container_names([path.stem]))
        if uncited < size or is_expected or is_being_written:
            said = "%s: no record on the tapes cites %d of its %s, so that much was left out"
            _log.warning(said, path.name, uncited, counted(size, "record"))
        else:
            said = "no record on the tapes cites it, so it was left out. To keep it, import it by itself"
            yield failed(name_of(path), Problem(Code.MALFORMED, said))


def _changes_from_a_mirror(
    importer: Importer, records: _SortedRecords, arcs: Arcs, rights: TapedRights
) -> Iterator[RecordChange | Event | None]:
    uncommitted: set[str] = set()  # the assets and records that may have a version in the present batch
    doubts = records.doubts()
    with closing(Listed(importer.spool)) as met:
        for record in map(tape.thaw, records.versions):
            met.add(record.identifier)
            original = next(map(tape.thaw, records.originals.under(record.identifier)), None)
            make = partial(version_entry, importer, record, original, arcs, met)
            change = _entry(record, make)
            is_under_way = change.asset in uncommitted or change.identifier in uncommitted
            if is_under_way or len(uncommitted) >= MOST_ASSETS_REMEMBERED:
                # A version is judged against the one before it.
                change.discard_content()
                uncommitted.clear()
                yield None
                change = _entry(record, make)
            if change.submission:
                uncommitted.update((change.asset, change.identifier))
            yield from rights.with_a_version(record, change, records.deleted_assets.has)
            if doubt := doubts.get(record.identifier):
                yield from rights.for_a_doubt(doubt)
        if met:
            yield None
            yield from _not_on_archive_tapes(importer, records.originals, met, rights)
            return
    # A harvest tape that comes without its archive tape still says what was stored.
    for record in map(tape.thaw, records.originals):
        version = tape_payloads.read_summary(tape_payloads.read_harvested(record).summary)
        records.foreign.put((record.date, version.sequence, version.lineage.package_id), tape.freeze(record))


def _not_on_archive_tapes(
    importer: Importer, originals: Sorted, met: Listed, rights: TapedRights
) -> Iterator[RecordChange | Event | None]:
    for record in map(tape.thaw, originals):
        summary = tape_payloads.read_summary(tape_payloads.read_harvested(record).summary)
        lineage = summary.lineage
        if not (met.has(lineage.package_id) or importer.archive.versions.package(lineage.package_id)):
            lost = f"a harvest tape names version {lineage.number}, which is whole on none of these archive tapes"
            yield from rights.for_a_lost_version(summary)
            yield failed(lineage.asset, Problem(Code.MALFORMED, lost))


def _foreign_changes(foreign: ForeignRecords, records: Sorted) -> Iterator[RecordChange | Event | None]:
    yield None
    for record in map(tape.thaw, records):
        try:
            yield from foreign.changes(record)
        except _FAULTS_OF_A_RECORD as error:
            yield _failure(record, error)


def _last_withdrawn(events: list[Event]) -> str:
    last = {event.subject: event.kind for event in events}
    return next((asset for asset, kind in last.items() if kind == EventKind.WITHDRAWAL), "")


def _closed_by(events: list[Event]) -> set[str]:
    """Return the assets that stay withdrawn, or have files that stay closed."""
    closings = {event.subject for event in events if event.kind == EventKind.EARLIER_FILES_CLOSED}
    others = (event for event in events if event.kind != EventKind.EARLIER_FILES_CLOSED)
    last = {(event.subject, event.kind in WITHDRAWAL_KINDS): event for event in others}
    closing_kinds = (EventKind.WITHDRAWAL, EventKind.RIGHTS_PENDING)
    return closings | {event.subject for event in last.values() if event.kind in closing_kinds}


def _withdrawals(importer: Importer, events: list[Event]) -> Iterator[Event]:
    """They come before their assets, which are then never available here for a moment. Each counts once."""
    archive = importer.archive
    last = {event.subject: event for event in events}
    theirs = {event.id for event in events}
    for asset, event in last.items():
        standing = _standing_withdrawals(importer, asset)
        if standing <= theirs:
            importer.withdrawn_there.add(asset)
        # Their reinstatement undoes only the withdrawals that these tapes know of, so we must note each.
        is_due = event.kind == EventKind.WITHDRAWAL or bool(standing and standing <= theirs)
        if is_due and not archive.events.find(event.id):
            _log.warning("%s: its %s at the other mirror now holds here too", asset, event.kind)
            yield event


def _standing_withdrawals(importer: Importer, asset: str) -> set[str]:
    """Return the ids of the asset's withdrawals since its last reinstatement here."""
    newest_first = importer.archive.events.about(asset, ALL_EVENTS)
    since = takewhile(lambda event: event.kind != EventKind.REINSTATEMENT, newest_first)
    return {event.id for event in since if event.kind == EventKind.WITHDRAWAL}


def _entry(record: TapeRecord, make: Callable[[], RecordChange]) -> RecordChange:
    try:
        return make()
    except _FAULTS_OF_A_RECORD as error:
        return _failure(record, error)


def _failure(record: TapeRecord, error: Exception) -> RecordChange:
    if isinstance(error, PackageRejected):
        return failed(record.identifier, error.problem())
    if isinstance(error, Damaged):
        return failed(record.identifier, Problem(Code.MALFORMED, str(error)))
    return failed(record.identifier, Problem.of_our_own(error))
