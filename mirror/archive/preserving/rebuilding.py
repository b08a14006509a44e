"""Fills an empty catalog from the containers, working around whatever is damaged."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import TypeVar

from sqlalchemy import select, update

from mirror.archive.admission import Outcome
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, upsert
from mirror.archive.entries import Entry, Result
from mirror.archive.preserving.long_work import LongWork
from mirror.archive.preserving.survey import Surveyed, all_containers, survey_datastreams, survey_tape
from mirror.archive.storage.layout import LOST_TAPE, ContainerKind, kind_of
from mirror.archive.storage.scratch import Sorted
from mirror.archive.store import Archive
from mirror.archive.views.damage import audit_event, note_audit
from mirror.archive.views.deliveries import queue_versions
from mirror.archive.views.events import failure_events, index_events, read_events
from mirror.archive.views.indexing import index_versions
from mirror.archive.views.ledger import Postings
from mirror.archive.views.verdicts import MISSING, Verdict
from mirror.formats import tape_entries
from mirror.formats.tape import TapeRecord
from mirror.formats.tape_entries import Taped
from mirror.model.errors import StorageError
from mirror.model.history import ACCESS_KINDS, Event, Extent

_T = TypeVar("_T")
_BATCH = 200
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Rebuild(LongWork):
    WHEN_STOPPED = "the rebuild was stopped, and the old catalog is as it was"

    versions: int = 0
    events: int = 0

    def batches(self, values: Iterable[_T], size: int = _BATCH) -> Iterator[list[_T]]:
        for batch in in_chunks(values, size):
            self.check()
            yield batch

    def summary(self) -> str:
        return f"reindex: {self.done:,} containers, {self.versions:,} versions and deletions, {self.events:,} events"


class Builder:
    """Records are put in order on disk, and read a second time when their turn comes."""

    def __init__(self, archive: Archive, progress: Rebuild, found: dict[ContainerKind, Sorted]) -> None:
        self._archive, self._storage, self._progress, self._found = archive, archive.storage, progress, found
        self._containers: dict[str, Surveyed] = {}
        self._missing: set[str] = set()
        self._last_event = 0

    def salvage(self, old: Catalog) -> None:
        """What no container holds, and the summaries of versions whose tapes may be lost."""
        try:
            with old.scanning() as before, self._archive.catalog.writing() as connection:
                upsert(
                    connection,
                    schema.runs,
                    [row._asdict() | {"bookmark": ""} for row in before.execute(select(schema.runs))],
                )
                for row in before.execute(select(schema.versions)):
                    self._found[ContainerKind.ARCHIVE].put(
                        (row.sequence,), (row.summary, Extent(row.container, row.start, row.length))
                    )
                for event in read_events(before, schema.events.c.kind.in_(ACCESS_KINDS)):
                    self._note_event(event.sequence, event)
        except StorageError as error:
            _log.warning("the old catalog gives nothing more: %s", error)

    def survey(self) -> None:
        complain, catalog = self._progress.complaints.append, self._archive.catalog
        self._containers = {found.name: found for found in all_containers(self._storage)}
        self._progress.expected = len(self._containers)
        for found in list(self._containers.values()):
            if kind_of(found.name) is ContainerKind.DATA:
                for frames in self._progress.batches(survey_datastreams(self._storage, found, complain), 5000):
                    rows = [
                        {
                            "sha256": f.sha256,
                            "container": found.name,
                            "start": f.offset,
                            "length": f.length,
                            "header_crc": zlib.crc32(f.header),
                        }
                        for f in frames
                    ]
                    with catalog.writing() as connection:
                        upsert(connection, schema.copies, rows)
            else:
                for [(extent, record)] in self._progress.batches(survey_tape(self._storage, found, complain), 1):
                    self._note_record(extent, record)
            self._progress.done += 1
        for name in self._storage.checksummed_names():
            self._cite(Extent(name, 0, 1))

    def _note_record(self, extent: Extent, record: TapeRecord) -> None:
        kind, versions = kind_of(extent.container), self._found[ContainerKind.ARCHIVE]
        if kind is ContainerKind.ARCHIVE:
            versions.put((tape_entries.sequence_of(record),), extent)
        elif kind is ContainerKind.EVENTS:
            self._note_event(tape_entries.read_event(record).sequence, extent)
        else:
            taped = tape_entries.read_harvested(record)
            self._found[kind].put((taped.stamp, extent.container, extent.offset), extent)
            if taped.summary:
                sequence = tape_entries.read_summary(taped.summary).sequence
                versions.put((sequence,), (taped.summary, Extent(LOST_TAPE, sequence, 1)), unless_taken=True)

    def _note_event(self, sequence: int, event: Event | Extent) -> None:
        self._found[ContainerKind.EVENTS].put((sequence,), event)
        self._last_event = max(self._last_event, sequence)

    def _cite(self, extent: Extent, more: int = 0) -> None:
        """A container that something points into must be in the catalog, so that the audit misses it if it is gone."""
        found = self._containers.setdefault(extent.container, Surveyed(extent.container, sealed=True))
        if (
            found.sealed
            and not found.head_crc
            and found.name not in self._missing
            and not self._storage.has(found.name)
        ):
            self._missing.add(found.name)
        if found.name in self._missing or not found.sealed:
            found.length = max(found.length, extent.offset + extent.length + more)

    def add_versions(self) -> None:
        expected = 1
        for batch in self._progress.batches(self._found[ContainerKind.ARCHIVE]):
            stored, copies, lost = [], [], []
            for place in batch:
                if isinstance(place, Extent):
                    record = self._storage.tape_record(place)
                    version, placed = tape_entries.read_version(record), tape_entries.read_places(record)
                else:
                    version, placed, place = tape_entries.read_summary(place[0]), {}, place[1]
                    lost.append(version.sequence)
                    self._progress.complaints.append(
                        f"{version.lineage.asset} version {version.lineage.number}: its tape record is damaged or lost"
                    )
                if version.sequence != expected:
                    gap, after = version.sequence - expected, version.lineage.package_id
                    self._progress.complaints.append(f"{gap:,} versions before {after} are lost without a trace")
                expected = version.sequence + 1
                for extent in (place, *filter(None, [version.harvested])):
                    self._cite(extent)
                for sha256, extent in placed.items():
                    self._cite(extent, 1 if extent.container.endswith(".arc") else 4)
                    copies.append(
                        {
                            "sha256": sha256,
                            "container": extent.container,
                            "start": extent.offset,
                            "length": extent.length,
                        }
                    )
                stored.append((version, place, tape_entries.write_summary(version)))
            with self._archive.catalog.writing() as connection:
                index_versions(connection, stored)
                upsert(connection, schema.copies, copies)
                connection.execute(
                    update(schema.versions).where(schema.versions.c.sequence.in_(lost)).values(damaged=True)
                )
                # A summary does not say what the rights are, so the bytes need a login until the version is repaired.
                uses = schema.datastream_uses
                for version in (version for version, *_ in stored if version.sequence in lost):
                    concerned = (
                        uses.c.sha256.in_([s.sha256 for s in version.package.managed()]),
                        uses.c.sequence == version.sequence,
                    )
                    connection.execute(update(uses).where(*concerned).values(restricted=True))
            self._progress.versions += len(batch)
        with self._archive.catalog.writing() as connection:
            upsert(connection, schema.containers, [asdict(found) for found in self._containers.values()])

    def add_records(self) -> None:
        versions, records = schema.versions, schema.records
        for batch in self._progress.batches(self._found[ContainerKind.HARVEST]):
            read = [(extent, tape_entries.read_harvested(self._storage.tape_record(extent))) for extent in batch]
            entries = [
                (extent, taped, _entry(taped)) for extent, taped in read if taped.outcome != tape_entries.REFETCHED
            ]
            postings = Postings(self._archive.ledger, [entry for *_, entry in entries])
            for extent, taped, entry in entries:
                postings.post(entry, Result(Outcome(taped.outcome), taped.problems), taped.stamp)
                for event in (
                    failure_events(entry.source, entry.identifier, taped.problems[0], taped.stamp, extent)
                    if taped.problems
                    else ()
                ):
                    self._note_event(self._last_event + 1, replace(event, sequence=self._last_event + 1))
            with self._archive.catalog.writing() as connection:
                postings.save(connection)
                for extent, taped in (pair for pair in read if pair[1].summary):
                    place = {
                        "harvest_container": extent.container,
                        "harvest_start": extent.offset,
                        "harvest_length": extent.length,
                    }
                    connection.execute(
                        update(versions)
                        .filter_by(sequence=tape_entries.read_summary(taped.summary).sequence)
                        .values(place)
                    )
        ended = select(schema.assets.c.identifier).where(schema.assets.c.deleted)
        with self._archive.catalog.writing() as connection:  # reconcile deletes with no record of the producer's
            connection.execute(
                update(records)
                .where(~records.c.deleted, records.c.asset.in_(ended))
                .values(deleted=True, sha256="", gist="")
            )

    def add_events(self) -> None:
        versions = schema.versions
        with self._archive.catalog.reading() as connection:
            lost = list(connection.scalars(select(versions.c.sequence).where(versions.c.damaged)))
        for batch in self._progress.batches(self._events()):
            with self._archive.catalog.writing() as connection:
                index_events(connection, batch)
            self._progress.events += len(batch)
        with self._archive.catalog.writing() as connection:
            for name in sorted(self._missing):
                note_audit(connection, audit_event(name, Verdict(MISSING)))
            for chunk in in_chunks(lost):
                connection.execute(update(versions).where(versions.c.sequence.in_(chunk)).values(damaged=True))
            for name, target in self._archive.settings.targets.items():
                queue_versions(connection, name, target.sources)
            # Any of these may have been sent already, so the target is asked first.
            connection.execute(update(schema.deliveries).values(attempts=1))
        still = {found.container for found in self._archive.damage.outstanding()}
        accepted = {c.name for c in self._archive.damage.containers() if c.accepted and c.name not in still}
        self._progress.complaints += [f"{name} is missing" for name in sorted(self._missing & still - {LOST_TAPE})]
        self._progress.complaints = [
            said for said in self._progress.complaints if said.partition(" ")[0] not in accepted
        ]

    def _events(self) -> Iterator[tuple[Event, Extent | None]]:
        for found in self._found[ContainerKind.EVENTS]:
            yield (
                (tape_entries.read_event(self._storage.tape_record(found)), found)
                if isinstance(found, Extent)
                else (found, None)
            )


def _entry(taped: Taped) -> Entry:
    return Entry(taped.received.source, taped.received.hop.identifier, taped.received, asset=taped.asset)
