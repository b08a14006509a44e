"""Fills a rebuild's ledger: what each source sent, and what failed, in the order in which it happened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, Row, select, update

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.changes import RecordChange, Result
from mirror.archive.maintenance.confirmed_dates import replay_confirmed_dates
from mirror.archive.maintenance.old_rows import take_rows
from mirror.archive.spool.disk_collections import Sorted
from mirror.archive.tables.events import failure_events
from mirror.archive.tables.renames import FormerNames
from mirror.archive.tables.source_record_updates import SourceRecordUpdates
from mirror.archive.tables.source_records import Failure
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.tape_payloads import Taped
from mirror.model import times
from mirror.model.claims import Outcome
from mirror.model.errors import Code, Problem
from mirror.model.events import Event, EventKind, RecordFailure, RecordGone
from mirror.model.versions import Extent

Step = Extent | Event | Failure
"""A record on a harvest tape, what an event tape says of one, or a failure that only the old catalog knows."""

_AFTER_EVERY_COMMIT = 10**15


@dataclass(frozen=True, slots=True)
class _Posting:
    entry: RecordChange
    result: Result
    stamp: str

    def under(self, source: str) -> "_Posting":
        return self if source == self.entry.source else replace(self, entry=replace(self.entry, source=source))


class Replay:
    def __init__(self, archive: Archive, steps: Sorted) -> None:
        self.steps = steps
        self.last_commit = 0
        self.intact: Sorted | None = None  # If it is set, it gets each record's digest, and whether it failed.
        self._archive = archive

    def note_record(self, extent: Extent, taped: Taped) -> None:
        self.steps.put((self._order(taped.stamp, taped.commit), extent.container, extent.offset), extent)

    def note_event(self, event: Event) -> None:
        if event.kind in (EventKind.UNFETCHED, EventKind.RECORD_GONE):
            self.steps.put((self._order(event.at, int(dict(event.details)["commit"])), event.id), event)

    def salvage(self, old: Catalog) -> None:
        """Keep the failures that have no record on a harvest tape."""
        take_rows(old, "failures", select(schema.failures).filter_by(sha256=""), self._salvage_failure)

    def _salvage_failure(self, row: Row[Any]) -> None:
        self.steps.put((f"{row.last_at} {_AFTER_EVERY_COMMIT}", row.source, row.identifier), Failure.of(row))

    def replay(self, batch: Sequence[Step], note_event: Callable[[Event], None], former: FormerNames) -> None:
        """`note_event` gets the events that follow from failed records."""
        storage = self._archive.storage
        records = {
            step: tape_payloads.read_harvested(storage.tape_record(step)) for step in batch if isinstance(step, Extent)
        }
        for taped in records.values():
            if self.intact is not None and taped.outcome != tape_payloads.REFETCHED:
                self.intact.put((taped.received.record.sha256, int(bool(taped.problems))), None)
        steps = [_posting(records[step] if isinstance(step, Extent) else step) for step in batch]
        steps = [posting and posting.under(former.current(posting.entry.source)) for posting in steps]
        postings = SourceRecordUpdates(self._archive.source_records, [posting.entry for posting in steps if posting])
        now = times.now()
        for step, posting in zip(batch, steps, strict=True):
            if isinstance(step, Failure):
                postings.restore(replace(step, source=former.current(step.source)))
            elif posting:
                postings.post(posting.entry, posting.result, min(posting.stamp, now))
            if isinstance(step, Extent) and posting and posting.result.problems:
                entry = posting.entry
                for event in failure_events(
                    entry.source, entry.identifier, posting.result.problems[0], posting.stamp, step
                ):
                    note_event(event)
        with self._archive.catalog.writing() as connection:
            postings.save(connection)
            for extent, taped in records.items():
                if taped.summary:
                    _place_harvested(connection, extent, taped)
        replay_confirmed_dates(self._archive, list(records.values()), former)

    def finish(self) -> None:
        """An earlier release left no event of a record that a reconcile found gone."""
        records = schema.records
        ended = select(schema.assets.c.identifier).where(schema.assets.c.deleted)
        gone = update(records).where(~records.c.deleted, records.c.asset.in_(ended))
        with self._archive.catalog.writing() as connection:
            connection.execute(gone.values(deleted=True, sha256="", gist=""))

    def _order(self, stamp: str, commit: int) -> str:
        """After a clock was ahead, many commits have one stamp."""
        self.last_commit = max(self.last_commit, commit)
        return f"{stamp} {commit:016}"


def _posting(step: Taped | Event | Failure) -> _Posting | None:
    if isinstance(step, Failure):
        return _Posting(
            RecordChange(source=step.source, identifier=step.identifier), Result(Outcome.FAILED), step.last_at
        )
    if isinstance(step, Event) and step.kind == EventKind.RECORD_GONE:
        gone = RecordGone.of(step)
        entry = RecordChange(source=gone.source, identifier=step.subject, asset=gone.asset)
        return _Posting(entry, Result(Outcome(gone.outcome)), step.at)
    if isinstance(step, Event):
        failure = RecordFailure.of(step)
        problem = Problem(Code(failure.error), failure.detail)
        return _Posting(
            RecordChange(source=failure.source, identifier=step.subject), Result(Outcome.FAILED, (problem,)), step.at
        )
    if step.outcome == tape_payloads.REFETCHED:
        return None
    received = step.received
    entry = RecordChange(
        source=received.source, identifier=received.hop.identifier, received=received, asset=step.asset
    )
    return _Posting(entry, Result(Outcome(step.outcome), step.problems, is_outdated=step.is_outdated), step.stamp)


def _place_harvested(connection: Connection, extent: Extent, taped: Taped) -> None:
    package_id = tape_payloads.read_summary(taped.summary).lineage.package_id
    place = {"harvest_container": extent.container, "harvest_start": extent.offset, "harvest_length": extent.length}
    connection.execute(update(schema.versions).filter_by(package_id=package_id).values(place))
