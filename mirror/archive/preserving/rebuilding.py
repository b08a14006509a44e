"""Fills an empty catalog from the containers, working around whatever is damaged."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TypeVar

from sqlalchemy import select, update

from mirror.archive.admission import Outcome
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, upsert
from mirror.archive.entries import Entry, Result
from mirror.archive.preserving.long_work import LongWork
from mirror.archive.preserving.survey import Stock, Surveyed, survey_datastreams, survey_tape
from mirror.archive.storage.layout import LOST_ARC, LOST_TAPE, STAND_INS, ContainerKind, kind_of
from mirror.archive.storage.scratch import Listed, Sorted
from mirror.archive.store import Archive
from mirror.archive.views.damage import audit_event, note_audit
from mirror.archive.views.deliveries import queue_versions
from mirror.archive.views.events import failure_events, index_events, lasting_events
from mirror.archive.views.indexing import index_versions
from mirror.archive.views.ledger import Postings
from mirror.archive.views.verdicts import MISSING, Verdict
from mirror.formats import tape_entries
from mirror.formats.tape import TapeRecord
from mirror.formats.tape_entries import Taped
from mirror.formats.text import counted
from mirror.model.errors import StorageError
from mirror.model.history import Event, Extent, Version

_T = TypeVar("_T")
_BATCH = 200
_log = logging.getLogger(__name__)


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

    def concerned(self) -> set[str]:
        """The containers and assets that there are complaints about."""
        return {said.partition(" ")[0] for said in self.complaints}

    def summary(self) -> str:
        return f"reindex: {self.done:,} containers, {self.versions:,} versions and deletions, {self.events:,} events"


class Builder:
    """Records are put in order on disk, and read a second time when their turn comes."""

    def __init__(self, archive: Archive, progress: Rebuild, found: dict[ContainerKind, Sorted]) -> None:
        self._archive, self._storage, self._progress, self._found = archive, archive.storage, progress, found
        self._stock = Stock(archive.storage)
        self._before: list[Surveyed] | None = None  # the sealed containers, if the old catalog could be read
        self._last_event = 0

    def salvage(self, old: Catalog) -> None:
        """What no container holds, and what the old catalog knows of containers that may be lost or cut."""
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
                for event, place in lasting_events(before):
                    self._note_event(event, (event, place))
                sealed = before.execute(select(schema.containers).filter_by(sealed=True))
                self._before = [Surveyed(c.name, True, c.length, 0, c.sha256, c.listed) for c in sealed]
        except StorageError as error:
            _log.warning("the old catalog gives nothing more: %s", error)

    def survey(self) -> None:
        complain, catalog = self._progress.complaints.append, self._archive.catalog
        self._progress.expected = len(self._stock.containers)
        for found in list(self._stock.containers.values()):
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
                for [(extent, record)] in self._progress.batches(
                    survey_tape(self._storage, found, complain, self._stock.with_gaps), 1
                ):
                    self._note_record(extent, record)
            self._progress.done += 1
        for name in self._storage.checksummed_names():
            self._stock.cite(name, 1)
        concerned = self._progress.concerned()
        for known in self._before or ():
            self._stock.recall(known, is_whole=known.name not in concerned)

    def _note_record(self, extent: Extent, record: TapeRecord) -> None:
        kind, versions = kind_of(extent.container), self._found[ContainerKind.ARCHIVE]
        if kind is ContainerKind.ARCHIVE:
            versions.put((tape_entries.sequence_of(record),), extent)
        elif kind is ContainerKind.EVENTS:
            self._note_event(tape_entries.read_event(record), extent)
        else:
            taped = tape_entries.read_harvested(record)
            self._found[kind].put((taped.stamp, extent.container, extent.offset), extent)
            if taped.summary:
                sequence = tape_entries.read_summary(taped.summary).sequence
                versions.put((sequence,), (taped.summary, Extent(LOST_TAPE, sequence, 1)), unless_taken=True)

    def _note_event(self, event: Event, kept: tuple[Event, Extent | None] | Extent) -> None:
        self._found[ContainerKind.EVENTS].put((event.sequence, event.at, event.id), kept)
        self._last_event = max(self._last_event, event.sequence)

    def add_versions(self) -> None:
        expected, has_gap, has_summaries = 1, False, False
        for batch in self._progress.batches(self._found[ContainerKind.ARCHIVE]):
            stored, copies, lost = [], [], []
            for place in batch:
                if isinstance(place, Extent):
                    record = self._storage.tape_record(place)
                    version, placed = tape_entries.read_version(record), tape_entries.read_places(record)
                else:
                    version, placed, place = tape_entries.read_summary(place[0]), {}, place[1]
                    lost.append(version.sequence)
                    has_summaries = True
                    self._progress.complaints.append(
                        f"{version.lineage.asset} version {version.lineage.number}: its tape record is damaged or lost"
                    )
                if version.sequence != expected:
                    has_gap = True
                    gap, after = version.sequence - expected, version.lineage.package_id
                    self._progress.complaints.append(f"{counted(gap, 'version')} before {after} left no trace")
                expected = version.sequence + 1
                for extent in (place, *filter(None, [version.harvested])):
                    self._stock.cite_record(extent)
                for sha256, extent in (placed | self._nowhere(version, placed)).items():
                    self._stock.cite_record(extent)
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
            upsert(connection, schema.containers, [asdict(found) for found in self._stock.containers.values()])
        if self._before is None:
            kinds = [ContainerKind.EVENTS, *([ContainerKind.ARCHIVE] if has_gap or not has_summaries else [])]
            self._progress.unknown_losses = {
                n for n in self._stock.with_gaps | self._stock.missing if kind_of(n) in kinds
            }

    def _nowhere(self, version: Version, placed: dict[str, Extent]) -> dict[str, Extent]:
        """A summary does not say where the bytes are. If no container has them, the audit must miss them."""
        sizes = {stream.sha256: stream.size or 0 for stream in version.package.managed() if stream.sha256 not in placed}
        found = self._archive.holdings.places(sizes, even_damaged=True) if sizes else {}
        return {sha256: Extent(LOST_ARC, 0, size) for sha256, size in sizes.items() if sha256 not in found}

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
                    numbered = replace(event, sequence=self._last_event + 1)
                    self._note_event(numbered, (numbered, None))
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

    def add_events(self, seen: Listed) -> None:
        versions = schema.versions
        with self._archive.catalog.reading() as connection:
            lost = list(connection.scalars(select(versions.c.sequence).where(versions.c.damaged)))
        for batch in self._progress.batches(self._events(seen)):
            with self._archive.catalog.writing() as connection:
                index_events(connection, batch)
            self._progress.events += len(batch)
        with self._archive.catalog.writing() as connection:
            for name in sorted(self._stock.missing):
                note_audit(connection, audit_event(name, Verdict(MISSING)))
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
        self._settle_complaints()

    def _settle_complaints(self) -> None:
        progress, damage = self._progress, self._archive.damage
        cut = self._stock.cut_at.keys() - progress.concerned()
        progress.complaints += [f"{name} is cut off at byte {self._stock.cut_at[name]:,}" for name in sorted(cut)]
        still = {found.container for found in damage.outstanding()}
        accepted = {c.name for c in damage.containers() if c.accepted and c.name not in still}
        progress.complaints += [f"{name} is missing" for name in sorted(self._stock.missing & still - STAND_INS)]
        progress.complaints += [
            f"{name} has lost records that nothing else knows of"
            + (", and withdrawals may be among them" if kind_of(name) is ContainerKind.EVENTS else "")
            for name in sorted(progress.unknown_losses - STAND_INS)
        ]
        progress.complaints = [said for said in progress.complaints if said.partition(" ")[0] not in accepted]

    def _events(self, seen: Listed) -> Iterator[tuple[Event, Extent | None]]:
        """The numbers of a lost tape's events are given out again, so two may share one when it turns up."""
        last = 0
        for kept in self._found[ContainerKind.EVENTS]:
            is_taped = isinstance(kept, Extent)
            event, place = (tape_entries.read_event(self._storage.tape_record(kept)), kept) if is_taped else kept
            if seen.add(event.id):
                yield replace(event, sequence=(last := max(event.sequence, last + 1))), place


def _entry(taped: Taped) -> Entry:
    return Entry(taped.received.source, taped.received.hop.identifier, taped.received, asset=taped.asset)
