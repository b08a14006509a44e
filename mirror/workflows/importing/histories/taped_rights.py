"""What imported tapes close stays closed here, also when some of their versions cannot be imported."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import takewhile

from mirror.archive.changes import RecordChange
from mirror.archive.tables.pending_rights import assets_pending_for, pending_among
from mirror.config.settings import IMPORT
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.tape import TapeRecord
from mirror.model.claims import Outcome
from mirror.model.errors import Damaged
from mirror.model.events import EarlierFilesClosed, Event, EventKind, PendingRights
from mirror.model.times import is_older
from mirror.model.versions import Version
from mirror.workflows.importing.from_mirror_tape import upstream_number
from mirror.workflows.importing.histories.dated_versions import (
    Changes,
    Closes,
    DatedVersions,
    Place,
    is_dated,
    without_its_date,
)
from mirror.workflows.importing.histories.moved_records import deletion_of_what_it_leaves
from mirror.workflows.importing.histories.two_histories import Doubt
from mirror.workflows.importing.importer import ALL_EVENTS, Importer


class TapedRights:
    """Serves one batch of a mirror's tapes. What closes comes before the versions, and what opens after them."""

    def __init__(self, importer: Importer, events: list[Event]) -> None:
        """The events are in the order in which they happened."""
        self._importer = importer
        self._archive = importer.archive
        self._dated = DatedVersions(importer)
        events = [event for event in events if importer.has_a_say(event.subject)]
        self._closings = [event for event in events if event.kind == EventKind.EARLIER_FILES_CLOSED]
        self._last = {event.subject: event for event in events if event.kind != EventKind.EARLIER_FILES_CLOSED}
        self._ids = {event.id for event in events}
        self._with_closings = {event.subject for event in self._closings}
        self._awaited = self._awaited_imports()
        self._arrived: set[str] = set()  # the ids of the waits whose version is among these
        self._closed_now: set[str] = set()

    def before_the_versions(self, is_on_the_tapes: Callable[[str], bool]) -> Iterator[Event]:
        """A pending event keeps its id, so that only its own settlement ends it."""
        waiting = pending_among(self._archive.catalog, {*self._last, *self._with_closings})
        for asset, package_id in self._absent_versions(is_on_the_tapes):
            self._closed_now.add(asset)
            yield PendingRights(source=waiting.get(asset, IMPORT), record=package_id).about(asset)
        yield from (event for event in self._closings if not self._archive.events.find(event.id))
        for asset, event in self._last.items():
            if event.kind != EventKind.RIGHTS_PENDING:
                continue
            self._closed_now.add(asset)
            if not self._archive.events.find(event.id):
                theirs = without_its_date(PendingRights.of(event))
                yield replace(replace(theirs, source=waiting.get(asset, IMPORT)).about(asset), id=event.id)

    def with_a_version(self, record: TapeRecord, change: RecordChange, is_deleted: Callable[[str], bool]) -> Changes:
        """Give the change that the record makes, with whatever must close or open because of it."""
        waits = [] if change.problems else self._awaited.get(change.asset, [])
        answered = {wait.id for wait in waits if PendingRights.of(wait).record == record.identifier}
        self._arrived |= answered
        version = None if change.outcome is Outcome.UNCHANGED else _readable_version(record)
        if version is None:
            yield change
            return
        asset = version.lineage.asset
        package_id = self._importer.package_id(record.identifier)
        place = self._place_of(version, Closes.of_version(version))
        # The other mirror's events may close files by a version that states no restriction.
        if (change.problems and asset in self._with_closings) or (answered and change.outcome is Outcome.STALE):
            yield from self._dated.missed(asset, package_id, place)
        is_filed_under_its_source = change.source != IMPORT and not version.lineage.deleted
        if place.closes and not is_filed_under_its_source and (other := self._other_asset_of_its_record(version)):
            yield from self._dated.missed(other, f"{package_id} under another name", place)
        # A deletion that is still to come on the tapes keeps its identifier.
        leaves = [
            deletion
            for deletion in deletion_of_what_it_leaves(self._importer, change)
            if not is_deleted(deletion.asset) or self._was_ever_deleted(deletion.asset)
        ]
        yield from self._dated.changes(change, asset, package_id, place, leaves)

    def for_a_lost_version(self, summary: Version) -> Changes:
        """Its rights are unknown, and may close the earlier versions' files."""
        lineage = summary.lineage
        package_id = self._importer.package_id(lineage.package_id)
        return self._dated.missed(lineage.asset, package_id, self._place_of(summary, Closes.NOTHING))

    def for_a_doubt(self, doubt: Doubt) -> Changes:
        asset = doubt.closing.lineage.asset
        place = self._place_of(doubt.closing, doubt.closes)
        if events := self._dated.doubt(asset, self._importer.package_id(doubt.package_id), place):
            self._closed_now.add(asset)
            yield from [*events, None]

    def after_the_versions(self) -> Iterator[Event]:
        """The versions must be committed. An old copy knows only some of an asset's waits, and then ends none."""
        for asset, waits in self._awaited.items():
            settled_there = self._ids if asset in self._last else set()
            is_answered = all(wait.id in settled_there or wait.id in self._arrived for wait in waits)
            if is_answered and asset not in self._closed_now:
                yield from self._dated.settlement(waits[0])

    def _absent_versions(self, is_on_the_tapes: Callable[[str], bool]) -> Iterator[tuple[str, str]]:
        """Give the asset and the package of each new closing whose version is neither here nor coming.

        Without that version, any of ours may be an earlier one. An asset's last closing covers those before it.
        """
        for asset, event in {event.subject: event for event in self._closings}.items():
            package_id = EarlierFilesClosed.of(event).package
            if self._archive.events.find(event.id) or is_on_the_tapes(package_id):
                continue
            if not self._archive.versions.package(self._importer.package_id(package_id)):
                yield asset, package_id

    def _was_ever_deleted(self, asset: str) -> bool:
        return any(listing.deleted for listing in self._archive.versions.history(asset))

    def _other_asset_of_its_record(self, version: Version) -> str:
        """Return the asset under which we hold the version's record, if that is another."""
        if (source := self._importer.source_of(version)) is None:
            return ""
        hop = version.provenance[0]
        seen = self._archive.source_records.known(source.name, [hop.identifier]).seen.get(hop.identifier)
        if seen is None or seen.asset == version.lineage.asset:
            return ""
        # A deletion with the record's own date is that of an asset which the record has left.
        has_only_moved = version.lineage.deleted and not is_older(seen.datestamp, hop.datestamp)
        return "" if has_only_moved else seen.held_asset

    def _place_of(self, version: Version, closes: Closes) -> Place:
        source = self._importer.source_of(version)
        return Place(version.lineage.origin.datestamp, upstream_number(version, source), closes)

    def _awaited_imports(self) -> dict[str, list[Event]]:
        """Return, by asset, the events by which earlier imports have left its rights pending, the newest first."""
        if self._importer.is_unattended:
            return {}
        found = {}
        for asset in assets_pending_for(self._archive.catalog, IMPORT):
            newest_first = self._archive.events.about(asset, ALL_EVENTS)
            since = takewhile(lambda event: event.kind != EventKind.RIGHTS_SETTLED, newest_first)
            if waits := [event for event in since if event.kind == EventKind.RIGHTS_PENDING]:
                # An earlier wait for a date is on no tape of theirs, and the settlement checks the dates itself.
                found[asset] = [waits[0], *(wait for wait in waits[1:] if not is_dated(PendingRights.of(wait)))]
        return found


def _readable_version(record: TapeRecord) -> Version | None:
    try:
        return tape_payloads.read_version(record)
    except Damaged:
        return None
