"""Fills an empty catalog from the containers, working around whatever is damaged."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TypeVar

from sqlalchemy import Connection, select, update

from mirror.archive.archive import Archive
from mirror.archive.audit.unknown_losses import UNKNOWN_LOSS, note_unknown_loss
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, note_fact, upsert
from mirror.archive.maintenance.confirmed_dates import carry_over_dates
from mirror.archive.maintenance.container_survey import (
    FoundVersion,
    Stock,
    Surveyed,
    survey_datastreams,
    survey_tape,
)
from mirror.archive.maintenance.doubts import UndoneClosings, close_contested
from mirror.archive.maintenance.event_order import EventOrder
from mirror.archive.maintenance.event_replay import Replay
from mirror.archive.maintenance.lost_ledger import carry_over_ledger, link_by_provenance
from mirror.archive.maintenance.lost_records import tapes_with_unknown_losses
from mirror.archive.maintenance.progress import LongWork
from mirror.archive.maintenance.relisting import relist_both_histories, relist_what_differs
from mirror.archive.maintenance.renumbering import Contest, Numbering
from mirror.archive.maintenance.salvage import Salvage
from mirror.archive.maintenance.undone_repairs import Repairs
from mirror.archive.older_catalog import acknowledged_commits
from mirror.archive.spool.disk_collections import Listed, Sorted
from mirror.archive.storage.layout import (
    LOST_ARC,
    LOST_TAPE,
    STAND_INS,
    ContainerKind,
    created_at,
    kind_of,
)
from mirror.archive.tables.containers import MISSING, ContainerVerdict
from mirror.archive.tables.damage import audit_event, note_audit
from mirror.archive.tables.deliveries import queue_versions
from mirror.archive.tables.event_origins import renumbered
from mirror.archive.tables.events import index_events
from mirror.archive.tables.owed_events import owe_events
from mirror.archive.tables.pending_rights import pending_among
from mirror.archive.tables.renames import FormerNames
from mirror.archive.tables.version_index import index_versions
from mirror.common.wording import counted
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.tape import TapeRecord
from mirror.model import times
from mirror.model.errors import Damaged, PackageRejected
from mirror.model.events import Event, EventKind
from mirror.model.versions import Extent, Version

_T = TypeVar("_T")
_BATCH = 200
_UNREADABLE = (Damaged, PackageRejected, SyntaxError, ValueError, LookupError, RecursionError)


@dataclass(slots=True)
class Rebuild(LongWork):
    WHEN_STOPPED = "the rebuild was stopped, and the old catalog is as it was"

    versions: int = 0
    events: int = 0
    unknown_losses: set[str] = field(default_factory=set)  # tapes that have lost records, and nothing says which

    def batches(self, values: Iterable[_T], size: int = _BATCH) -> Iterator[list[_T]]:
        for batch in in_chunks(values, size):
            self.check()
            yield batch

    def summary(self) -> str:
        return f"reindex: {self.done:,} containers, {self.versions:,} versions and deletions, {self.events:,} events"


class Builder:
    """Records are put in order on disk, and read a second time when their turn comes."""

    def __init__(self, archive: Archive, progress: Rebuild, new_sorted: Callable[[], Sorted]) -> None:
        self._archive = archive
        self._storage = archive.storage
        self._progress = progress
        self._versions_by_id = new_sorted()
        self._new_sorted = new_sorted
        self._events_in_order = EventOrder(new_sorted)
        self._salvage = Salvage(archive.catalog, self._versions_by_id, new_sorted)
        self._taped_events = new_sorted()  # each by its id, and by its place
        self._old: Catalog | None = None
        self._replay = Replay(archive, new_sorted())
        self._stock = Stock(archive.storage)
        self._renames: dict[str, Event] = {}  # by id
        self._doubts: list[Contest] = []
        self._closings: list[Event] = []
        self._forked = range(0)

    def salvage(self, old: Catalog) -> None:
        self._old = old
        self._salvage.take_from(old)
        self._replay.salvage(old)

    def survey(self) -> None:
        self._progress.expected = len(self._stock.containers)
        for found in list(self._stock.containers.values()):
            if kind_of(found.name) is ContainerKind.DATA:
                self._survey_datastreams(found)
            else:
                self._survey_tape(found)
            self._progress.done += 1
        for name in self._storage.checksummed_names():
            self._stock.cite(name, 1)
        concerned = self._progress.concerned()
        for known in self._salvage.containers:
            if known.sealed:
                self._stock.recall(known, is_whole=known.name not in concerned)
            elif known.length and known.name not in self._stock.containers:
                self._stock.cite(known.name, known.length)
        self._note_events_that_no_tape_gave()

    def _note_events_that_no_tape_gave(self) -> None:
        """A tape's record outranks the old catalog's row, which has no digest."""
        for event, place in self._salvage.events:
            self._progress.check()
            taped = self._taped_events
            if not (taped.has(event.id, 0) or (place and taped.has(place.container, place.offset))):
                self._note_event(event, place)

    def _survey_datastreams(self, found: Surveyed) -> None:
        last_start = 0
        for frames in self._progress.batches(survey_datastreams(self._storage, found, self._progress.complain), 5000):
            last_start = frames[-1].offset
            rows = [
                {
                    "sha256": frame.sha256,
                    "container": found.name,
                    "start": frame.offset,
                    "length": frame.length,
                    "header_crc": zlib.crc32(frame.header),
                }
                for frame in frames
            ]
            with self._archive.catalog.writing() as connection:
                upsert(connection, schema.copies, rows)
        if self._old and found.name in self._progress.concerned():
            self._salvage.take_copies(self._old, found.name, last_start)

    def _survey_tape(self, found: Surveyed) -> None:
        for extent, record in survey_tape(self._storage, found, self._progress.complain, self._stock.gaps):
            self._progress.check()
            try:
                self._note_record(extent, record)
            except _UNREADABLE as error:
                said = f"{found.name} has a record at byte {extent.offset:,} that cannot be read: {error}"
                self._progress.complain(found.name, said)

    def _note_record(self, extent: Extent, record: TapeRecord) -> None:
        kind = kind_of(extent.container)
        if kind is ContainerKind.ARCHIVE:
            found = FoundVersion(
                stamp=record.date, sequence=tape_payloads.sequence_of(record), place=extent, is_on_tape=True
            )
            self._versions_by_id.put((record.identifier, 1), found)
        elif kind is ContainerKind.EVENTS:
            event = tape_payloads.read_event(record)
            self._note_event(event, extent, is_on_tape=True)
            if self._old:
                self._taped_events.put((event.id, 0), None)
                self._taped_events.put((extent.container, extent.offset), None)
        else:
            taped = tape_payloads.read_harvested(record)
            self._replay.note_record(extent, taped)
            if taped.summary:
                version = tape_payloads.read_summary(taped.summary)
                lost = Extent(LOST_TAPE, version.sequence, 1)
                found = FoundVersion(
                    stamp=version.lineage.stamp, sequence=version.sequence, place=lost, summary=taped.summary
                )
                self._versions_by_id.put((version.lineage.package_id.strip(),), found, unless_taken=True)

    def _note_event(self, event: Event, place: Extent | None, *, is_on_tape: bool = False) -> None:
        self._events_in_order.add(event, place, is_on_tape=is_on_tape)
        self._replay.note_event(event)
        if event.kind == EventKind.SOURCE_RENAMED:
            self._renames[event.id] = event

    @cached_property
    def _former_names(self) -> FormerNames:
        """Ask for them only after the survey."""
        if len(self._renames) < 2:
            return FormerNames.after(self._renames.values())
        in_order = dict.fromkeys(noted.id for noted in self._events_in_order if noted.id in self._renames)
        return FormerNames.after(self._renames[event_id] for event_id in in_order)

    def add_versions(self) -> None:
        numbering = Numbering(self._archive.versions)
        for batch in self._progress.batches(self._versions_in_order()):
            self._add_versions(batch, numbering)
        self._doubts = list(filter(self._is_in_doubt, numbering.contests.values()))
        self._forked = numbering.forked
        for gap, after in numbering.gaps:
            self._progress.complain("", f"{counted(gap, 'version')} before {after} left no trace")
        arcs = [name for name, found in self._stock.containers.items() if found.sealed and found.length]
        if not self._progress.versions and any(kind_of(name) is ContainerKind.DATA for name in arcs):
            self._progress.complain("", "no tape names any of the datastreams; is the folder tapes/ all there?")
        with self._archive.catalog.writing() as connection:
            upsert(connection, schema.containers, [asdict(found) for found in self._stock.containers.values()])
        tapes = tapes_with_unknown_losses(
            self._archive, self._stock, self._salvage, self._progress, has_every_number=not numbering.gaps
        )
        self._progress.unknown_losses = set(tapes)

    def _is_in_doubt(self, contest: Contest) -> bool:
        """A version that turns up is most likely the older one. If its stamp says otherwise, a clock may have erred."""
        if self._salvage.has_version(contest.winner.package_id):
            return False
        losers = filter(None, map(self._archive.versions.in_sequence, contest.losers))
        return contest.winner.stamp > times.now() or any(
            self._salvage.has_version(loser.package_id) for loser in losers
        )

    def _versions_in_order(self) -> Sorted:
        """Stamps never go back. Among versions with one stamp the sequence decides, unless a number stands twice."""
        in_order = self._new_sorted()
        tangled = set()
        for package_id, forms in self._versions_by_id.grouped():
            found = replace(forms[-1], summary=forms[0].summary)  # The tape's own record comes after the summary.
            if in_order.has(found.stamp, found.sequence):
                tangled.add(found.stamp)
            in_order.put((found.stamp, found.sequence, package_id), found)
        if not tangled:
            return in_order
        untangled = self._new_sorted()
        for number, found in enumerate(in_order):
            # A tape that is younger than the stamp has the version from a repair.
            made = min(created_at(found.place.container), found.stamp) if found.stamp in tangled else ""
            untangled.put((found.stamp, made, number), found)
        return untangled

    def _add_versions(self, batch: list[FoundVersion], numbering: Numbering) -> None:
        stored = []
        copies = []
        lost = []
        read = [(found, version, placed) for found in batch for version, placed in [self._read(found)] if version]
        versions = numbering.numbered([self._former_names.in_version(version) for _, version, _ in read])
        for (found, _, placed), version in zip(read, versions, strict=True):
            if placed is None:
                lost.append(version)
                lineage = version.lineage
                said = f"{lineage.asset} version {lineage.number}: its tape record is damaged or lost"
                self._progress.complain(lineage.asset, said)
            for extent in (found.place, *filter(None, [version.harvested])):
                self._stock.cite_record(extent)
            for sha256, extent in ((placed or {}) | self._nowhere(version, placed or {})).items():
                self._stock.cite_record(extent)
                copies.append(
                    {"sha256": sha256, "container": extent.container, "start": extent.offset, "length": extent.length}
                )
            summary = tape_payloads.write_summary(replace(version, sequence=found.sequence))
            stored.append((version, found.place, summary))
        with self._archive.catalog.writing() as connection:
            index_versions(connection, stored)
            upsert(connection, schema.copies, copies)
            for version in lost:
                _mark_as_lost(connection, version)
        self._progress.versions += len(stored)

    def _read(self, found: FoundVersion) -> tuple[Version | None, dict[str, Extent] | None]:
        """Return the version, and unless only its summary can be read, where its bytes are."""
        if found.is_on_tape:
            try:
                record = self._storage.tape_record(found.place)
                return tape_payloads.read_version(record), tape_payloads.read_places(record)
            except Damaged as error:
                name = found.place.container
                self._progress.complain(name, f"{name} at byte {found.place.offset:,}: {error}")
        return (tape_payloads.read_summary(found.summary) if found.summary else None), None

    def _nowhere(self, version: Version, placed: dict[str, Extent]) -> dict[str, Extent]:
        """A summary does not say where the bytes are. If no container has them, the audit must miss them."""
        sizes = {stream.sha256: stream.size or 0 for stream in version.package.managed() if stream.sha256 not in placed}
        found = self._archive.versions.places(sizes, even_damaged=True) if sizes else {}
        return {sha256: Extent(LOST_ARC, 0, size) for sha256, size in sizes.items() if sha256 not in found}

    def add_records(self) -> None:
        def note_event(event: Event) -> None:
            self._note_event(replace(event, sequence=self._events_in_order.last_sequence + 1), None)

        hurt = {*self._stock.gaps, *self._stock.missing, *self._stock.cut_at}
        if self._old and any(kind_of(name) is ContainerKind.HARVEST for name in hurt):
            self._replay.intact = self._new_sorted()
        for batch in self._progress.batches(self._replay.steps):
            self._replay.replay(batch, note_event, self._former_names)
        catalog = self._archive.catalog
        known_commits = catalog.commits()  # as salvaged from the old catalog
        commits = max(known_commits, self._replay.last_commit, acknowledged_commits(self._storage) or 0)
        if self._old and self._replay.intact is not None:
            carry_over_dates(self._archive, self._old)
            is_behind = known_commits < commits
            carry_over_ledger(catalog, self._old, self._former_names, self._replay.intact, is_behind=is_behind)
        self._replay.finish()
        link_by_provenance(self._archive, self._new_sorted())
        with catalog.writing() as connection:
            note_fact(connection, schema.COMMITS_FACT, str(commits))

    def add_events(self, seen: Listed) -> None:
        versions = schema.versions
        with self._archive.catalog.reading() as connection:
            lost = list(connection.scalars(select(versions.c.sequence).where(versions.c.damaged)))
        repairs = Repairs()
        for batch in self._progress.batches(self._events(seen)):
            repairs.note(event for event, _ in batch)
            with self._archive.catalog.writing() as connection:
                index_events(connection, batch)
            self._progress.events += len(batch)
        with self._archive.catalog.writing() as connection:
            for name in sorted(self._stock.missing):
                note_audit(connection, audit_event(name, ContainerVerdict(found=MISSING)))
            for name in self._progress.unknown_losses:
                note_unknown_loss(connection, name)
            repairs.reopen_the_undone(connection)
            # They may stand for more than they did when their loss was accepted.
            connection.execute(
                update(schema.containers).where(schema.containers.c.name.in_(STAND_INS)).values(accepted="")
            )
            for chunk in in_chunks(lost):
                connection.execute(update(versions).where(versions.c.sequence.in_(chunk)).values(damaged=True))
            for name, target in self._archive.settings.targets.items():
                queue_versions(connection, name, target.sources)
            # Any of these may have been sent already, so the target is asked first.
            connection.execute(update(schema.deliveries).values(attempts=1))
        pending = pending_among(self._archive.catalog, {doubt.winner.asset for doubt in self._doubts})
        for doubt in self._doubts:
            self._closings += close_contested(doubt, self._progress, is_pending=doubt.winner.asset in pending)
        owe_events(self._archive.catalog, [*self._closings, *self._relistings()])
        self._complain_of_what_remains()

    def _relistings(self) -> list[Event]:
        if self._old:
            return relist_what_differs(self._archive.catalog, self._salvage, self._progress)
        return relist_both_histories(self._archive.catalog, self._forked, self._progress)

    def _complain_of_what_remains(self) -> None:
        progress = self._progress
        for name in sorted(self._stock.cut_at.keys() - progress.concerned()):
            progress.complain(name, f"{name} is cut off at byte {self._stock.cut_at[name]:,}")
        still_damaged = {found.container for found in self._archive.damage.outstanding()}
        for name in sorted(self._stock.missing & still_damaged - STAND_INS):
            progress.complain(name, f"{name} is missing")
        for name in sorted(progress.unknown_losses):
            worse = ", and withdrawals may be among them" if kind_of(name) is ContainerKind.EVENTS else ""
            progress.complain(name, f"{name} {UNKNOWN_LOSS}{worse}")
        accepted = {container.name for container in self._archive.containers.holding() if container.accepted}
        accepted -= still_damaged
        progress.complaints = [complaint for complaint in progress.complaints if complaint.subject not in accepted]

    def _events(self, seen: Listed) -> Iterator[tuple[Event, Extent | None]]:
        """The numbers of a lost tape's events are given out again, so two may share one when it turns up."""
        last = 0
        undone = UndoneClosings()
        for noted in self._events_in_order:
            if seen.add(noted.id):
                event = noted.event or self._event_at(noted.place)
                last = max(event.sequence, last + 1)
                event = self._former_names.in_event(event)
                undone.note(noted, event, last, was_catalogued=self._salvage.has_event(event.id))
                yield renumbered(event, last) if noted.place else replace(event, sequence=last), noted.place
        self._closings += undone.close_again(self._progress)

    def _event_at(self, place: Extent | None) -> Event:
        assert place is not None
        return tape_payloads.read_event(self._storage.tape_record(place))


def _mark_as_lost(connection: Connection, version: Version) -> None:
    """A summary does not say what the rights are, so the bytes need a login until the version is repaired."""
    uses = schema.datastream_uses
    connection.execute(update(schema.versions).filter_by(sequence=version.sequence).values(damaged=True))
    for digests in in_chunks(stream.sha256 for stream in version.package.managed()):
        concerned = update(uses).where(uses.c.sha256.in_(digests), uses.c.sequence == version.sequence)
        connection.execute(concerned.values(restricted=True))
