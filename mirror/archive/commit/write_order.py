"""One commit. The order is the promise: datastreams, fsync; tapes, fsync; one catalog transaction, with the log rows.

Until the transaction, recovery cuts everything back. After it, the writer or else recovery appends the log rows.
"""

import logging
from collections.abc import Sequence

from sqlalchemy import Update, update

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import as_row, note_fact, upsert
from mirror.archive.changes import (
    Change,
    EventRepair,
    Position,
    RecordChange,
    RecordRepair,
    Result,
    Submission,
    VersionRepair,
)
from mirror.archive.commit.container_writer import AnyContainerWriter
from mirror.archive.commit.datastreams import Copy, digests_of, place, unplaced
from mirror.archive.ingest.orphans import is_still_named
from mirror.archive.ingest.versioning import Versioner
from mirror.archive.storage.durable import Step, reached
from mirror.archive.storage.layout import ContainerKind
from mirror.archive.tables.csv_logs import LogRows
from mirror.archive.tables.deliveries import queue_versions
from mirror.archive.tables.events import failure_events, index_events, place_columns, unfetched_event
from mirror.archive.tables.owed_events import forget_owed_events, owed_events
from mirror.archive.tables.pending_rights import changes_of_pending_rights
from mirror.archive.tables.renames import rename_rows
from mirror.archive.tables.source_record_updates import SourceRecordUpdates
from mirror.archive.tables.version_index import index_remade, index_versions
from mirror.config.settings import IMPORT
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.tape_payloads import Taped
from mirror.formats.packages.partner_limits import beyond_a_partner
from mirror.model.claims import Head, Outcome
from mirror.model.events import ACCESS_KINDS, Event, EventKind, RecordGone, Withdrawal
from mirror.model.package import Receipt
from mirror.model.values import replace
from mirror.model.versions import Extent, Version

_TAPES = (ContainerKind.HARVEST, ContainerKind.ARCHIVE, ContainerKind.EVENTS)
_log = logging.getLogger(__name__)


def decide(
    archive: Archive, entries: Sequence[RecordChange], stamp: str, sequence: int
) -> tuple[list[Result], list[Submission], list[Head]]:
    """Return a result for each entry, the submissions that make versions, and the heads that move without one."""
    assets = {entry.submission.claim.asset for entry in entries if entry.submission}
    ingest = Versioner(archive.versions, assets, stamp, sequence, archive.settings.oai_url)
    results: list[Result] = []
    for entry in entries:
        if entry.ends_an_orphan and is_still_named(entry, archive.source_records, entries, results):
            results.append(Result(Outcome.UNCHANGED))
            continue
        results.append(ingest.decide(entry.submission) if entry.submission else Result(entry.outcome, entry.problems))
    accepted = [e.submission for e, result in zip(entries, results, strict=True) if e.submission and result.version]
    return results, accepted, list(ingest.moved_heads.values())


def upload_ahead(archive: Archive, containers: AnyContainerWriter, changes: Sequence[Change]) -> dict[str, Copy]:
    """Upload what the commit would need if it were made now, so that other nodes need not wait for that."""
    stamp = archive.catalog.now()
    _, accepted, _ = decide(archive, [change for change in changes if isinstance(change, RecordChange)], stamp, 0)
    copies = place(containers, unplaced(changes, accepted, archive.versions.places(digests_of(accepted))), stamp)
    containers.sync((ContainerKind.DATA,), Step.DATASTREAMS_WRITTEN, Step.DATASTREAMS_SYNCED)
    return copies


class Commit:
    """Needs the write lock held from start to end."""

    def __init__(self, archive: Archive, containers: AnyContainerWriter, changes: Sequence[Change], stamp: str) -> None:
        self._archive = archive
        self._containers = containers
        self._changes = changes
        self._stamp = stamp
        self._entries = [change for change in changes if isinstance(change, RecordChange)]
        self._record_updates = SourceRecordUpdates(archive.source_records, self._entries)
        self._log = LogRows()
        self._placed: dict[str, Extent] = {}
        self._new_copies: list[dict[str, object]] = []
        self._stored: list[tuple[Version, Extent, str]] = []
        self._events: list[tuple[Event, Extent | None]] = []
        self._moves: list[Update] = []  # of the catalog's rows, to the records that a repair has written
        self._remade: list[Version] = []
        self._last_event = max(archive.events.last_sequence(), int(archive.catalog.fact(schema.LACKED_EVENT_FACT) or 0))
        self.number = archive.catalog.commits() + 1
        self._warnings: list[str] = []
        self._followed: dict[str, str] = {}  # by asset, the reasons of the withdrawals that follow a record
        self._owed = owed_events(archive.catalog)
        # A clock that was once ahead has left the stamps in the future, and retries must not wait for that day.
        self._now = min(stamp, archive.catalog.now())

    def run(self, last_sequence: int, ahead: dict[str, Copy]) -> list[Result]:
        """Return a result for each RecordChange, in order."""
        results, accepted, moved_heads = decide(self._archive, self._entries, self._stamp, last_sequence)
        results = [
            replace(result, is_outdated=True) if self._record_updates.is_outdated(entry) else result
            for entry, result in zip(self._entries, results, strict=True)
        ]
        self._write_datastreams(accepted, ahead)
        for event in self._owed:
            self._write_event(event, is_taped=True)
            if event.kind != EventKind.RELISTING:
                said = f"{event.subject} is closed by a {event.kind} event, as a rebuild had it in doubt"
                self._warnings.append(said)
        for entry, result in zip(self._entries, results, strict=True):
            self._write_record_change(entry, result)
        is_failing = self._record_updates.has_failure
        archive = self._archive
        for event in changes_of_pending_rights(archive.catalog, archive.versions, self._entries, results, is_failing):
            self._write_event(event, is_taped=True)
        for change in (*self._changes, *(event for submission in accepted for event in submission.events)):
            if isinstance(change, Event):
                self._write_event(change, is_taped=change.kind not in ACCESS_KINDS)
            elif isinstance(change, VersionRepair | RecordRepair | EventRepair):
                self._write_again(change)
        self._containers.sync(_TAPES, Step.TAPES_WRITTEN, Step.TAPES_SYNCED)
        self._write_catalog(moved_heads, last_sequence)
        for warning in self._warnings:
            _log.warning("%s", warning)
        return results

    def _write_datastreams(self, accepted: list[Submission], copies: dict[str, Copy]) -> None:
        versions = self._archive.versions
        digests = digests_of(accepted)
        self._placed = versions.places(digests)
        wanted = unplaced(self._changes, accepted, self._placed)
        if copies.keys() != wanted.keys() or self._containers.is_empty:
            if copies:  # another node came between; no byte may be stored twice, or for a refused package
                self._containers.abandon()
                self._containers.recover()
            copies = place(self._containers, wanted, self._stamp)
            self._containers.sync((ContainerKind.DATA,), Step.DATASTREAMS_WRITTEN, Step.DATASTREAMS_SYNCED)
        for sha256, copy in copies.items():
            self._placed[sha256] = copy.extent
            self._new_copies.append(place_columns(copy.extent) | {"sha256": sha256, "header_crc": copy.header_crc})
        # What an edit keeps may be damaged by now. It is cited where it was, and a repair finds it by its digest.
        if lacking := digests - self._placed.keys():
            self._placed |= versions.places(lacking, even_damaged=True)

    def _write_record_change(self, change: RecordChange, result: Result) -> None:
        version = result.version
        summary = tape_payloads.write_summary(version) if version else ""
        harvested = self._write_received_record(change, result, summary)
        if change.is_a_record:
            self._note_record(change, result)
        for problem in result.problems:
            self._log.add_failure(change.source, change.identifier, problem, self._stamp)
        if version:
            self._write_version(change, replace(version, harvested=harvested), summary)

    def _write_received_record(self, change: RecordChange, result: Result, summary: str) -> Extent | None:
        """Put the producer's record on the harvest tape, unless it says nothing new."""
        if change.received is None:
            return None
        is_echo_or_repeat = result.outcome is Outcome.ECHO or self._record_updates.is_repeat(change, result.outcome)
        if is_echo_or_repeat and not result.version:
            return None
        taped = Taped(
            received=change.received,
            outcome=result.outcome,
            asset=change.asset,
            stamp=self._stamp,
            problems=result.problems,
            summary=summary,
            commit=self.number,
            is_outdated=result.is_outdated,
        )
        extent = self._append(ContainerKind.HARVEST, tape_payloads.write_harvested(taped))
        if result.problems:
            for event in failure_events(change.source, change.identifier, result.problems[0], self._stamp, extent):
                self._write_event(event, is_taped=False)
        return extent

    def _note_record(self, change: RecordChange, result: Result) -> None:
        has_failed_unfetched = bool(result.problems) and change.received is None
        if has_failed_unfetched and not self._record_updates.is_failing(change, result.problems):
            failure = unfetched_event(change.source, change.identifier, result.problems[0], self.number)
            self._write_event(failure, is_taped=True)
        if change.received is None and not result.problems and change.submission and not change.submission.package:
            gone = RecordGone(source=change.source, asset=change.asset, outcome=result.outcome, commit=str(self.number))
            self._write_event(gone.about(change.identifier), is_taped=True)
        if result.outcome in (Outcome.STORED, Outcome.UNCHANGED) and change.source != IMPORT:
            self._let_a_withdrawal_follow(change)
        self._record_updates.post(change, result, self._now)

    def _let_a_withdrawal_follow(self, change: RecordChange) -> None:
        """A work is withdrawn under whatever name its record gives it."""
        left = self._record_updates.asset_left_by(change)
        if not (left and change.submission) or left in change.submission.withdrawn_there:
            return
        reasons = self._archive.withdrawals.among([left, change.asset]) | self._followed
        if left not in reasons or change.asset in reasons:
            return
        self._followed[change.asset] = reasons[left]
        self._write_event(Withdrawal(reason=reasons[left]).about(change.asset), is_taped=True)
        self._warnings.append(f"{change.asset} is withdrawn, since its record named the withdrawn {left} before")

    def _write_version(self, change: RecordChange, version: Version, summary: str) -> None:
        record = tape_payloads.write_version(version, self._placed)
        self._stored.append((version, self._append(ContainerKind.ARCHIVE, record), summary))
        if reason := beyond_a_partner(version, len(record)):
            self._warnings.append(f"{change.asset} is stored, but another mirror will refuse it: {reason}")
        for stream in version.package.managed():
            receipt = stream.receipt or Receipt(xpath="", url="", at=self._stamp)
            container = self._placed[stream.sha256].container
            self._log.add_datastream(change.source, change.identifier, receipt, container, stream.sha256)

    def _write_event(self, event: Event, *, is_taped: bool) -> None:
        self._last_event += 1
        event = replace(event, at=self._stamp, sequence=self._last_event)
        self._events.append(
            (event, self._append(ContainerKind.EVENTS, tape_payloads.write_event(event)) if is_taped else None)
        )

    def _write_again(self, change: VersionRepair | RecordRepair | EventRepair) -> None:
        if isinstance(change, EventRepair):
            extent = self._append(ContainerKind.EVENTS, tape_payloads.write_event(change.event))
            self._moves.append(update(schema.events).filter_by(id=change.event.id).values(place_columns(extent)))
            return
        version = change.version
        first = self._archive.versions.with_its_first_number(version)
        values = place_columns(None)
        if isinstance(change, VersionRepair):
            placed = self._archive.versions.places((s.sha256 for s in version.package.managed()), even_damaged=True)
            values = place_columns(self._append(ContainerKind.ARCHIVE, tape_payloads.write_version(first, placed)))
            self._remade.append(version)
        else:
            if change.received:
                taped = Taped(
                    received=change.received,
                    outcome=tape_payloads.REFETCHED,
                    asset=version.lineage.asset,
                    stamp=self._stamp,
                    problems=(),
                    summary=tape_payloads.write_summary(first),
                )
                values = place_columns(self._append(ContainerKind.HARVEST, tape_payloads.write_harvested(taped)))
            values = {f"harvest_{name}": value for name, value in values.items()}
        self._moves.append(update(schema.versions).filter_by(sequence=version.sequence).values(values))

    def _append(self, kind: ContainerKind, record: bytes) -> Extent:
        return self._containers.current(kind).append([record])

    def _write_catalog(self, moved_heads: list[Head], last_sequence: int) -> None:
        with self._archive.catalog.writing() as connection:
            note_fact(connection, schema.COMMITS_FACT, str(self.number))
            if self.number == 1 and not self._archive.catalog.fact(schema.MARKED_FACT):
                note_fact(connection, schema.MARKED_FACT, str(last_sequence + 1))
            self._containers.record_lengths(connection)
            upsert(connection, schema.copies, self._new_copies)
            index_versions(connection, self._stored)
            upsert(connection, schema.assets, [as_row(head) for head in moved_heads])
            self._record_updates.save(connection)
            for name, target in self._archive.settings.targets.items():
                queue_versions(connection, name, target.sources)
            for move in self._moves:
                connection.execute(move)
            index_remade(connection, self._remade)
            index_events(connection, self._events)
            if self._owed:
                forget_owed_events(connection)
            for event in (event for event, _ in self._events if event.kind == EventKind.SOURCE_RENAMED):
                rename_rows(connection, event)
            upsert(connection, schema.positions, [as_row(c) for c in self._changes if isinstance(c, Position)])
            self._archive.csv_logs.save(connection, self._log)
        self._containers.mark_committed()
        reached(Step.CATALOG_COMMITTED)
