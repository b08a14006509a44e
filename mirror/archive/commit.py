"""One commit. The order is the promise: datastreams, fsync; tapes, fsync; one catalog transaction; then the logs.

Until the transaction, recovery cuts everything back. After it, recovery completes the logs.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace

from mirror.archive import schema
from mirror.archive.admission import Outcome
from mirror.archive.catalog import upsert
from mirror.archive.deliveries import queue_versions
from mirror.archive.durable import Step, reached
from mirror.archive.entries import Change, Entry, Position, Result, Submission
from mirror.archive.events import failure_events, index_events
from mirror.archive.indexing import index_versions
from mirror.archive.ingest import Ingest
from mirror.archive.layout import ContainerKind
from mirror.archive.ledger import Postings
from mirror.archive.logbook import LogRows
from mirror.archive.shelf import Shelf
from mirror.archive.store import Archive
from mirror.formats import tape_entries
from mirror.formats.arc import record_url
from mirror.model.errors import StorageError
from mirror.model.history import ACCESS_KINDS, Event, Extent, Version

_TAPES = (ContainerKind.HARVEST, ContainerKind.ARCHIVE, ContainerKind.EVENTS)


class Commit:
    """Needs the write lock held from start to end."""

    def __init__(self, archive: Archive, shelf: Shelf, changes: Sequence[Change], stamp: str, sequence: int) -> None:
        self._archive, self._shelf, self._changes, self._stamp = archive, shelf, changes, stamp
        self._entries = [change for change in changes if isinstance(change, Entry)]
        assets = {entry.submission.claim.asset for entry in self._entries if entry.submission}
        self._ingest = Ingest(archive.holdings, assets, stamp, sequence, archive.settings.oai_url)
        self._postings, self._log = Postings(archive.ledger, self._entries), LogRows(archive.layout)
        self._placed: dict[str, Extent] = {}
        self._new_copies: dict[str, Extent] = {}
        self._failures: list[Event] = []
        self._stored: list[tuple[Version, Extent]] = []

    def run(self) -> list[Result]:
        """Returns a result for each Entry, in order."""
        results = [
            self._ingest.decide(entry.submission) if entry.submission else Result(entry.outcome, entry.problems)
            for entry in self._entries
        ]
        pairs = list(zip(self._entries, results, strict=True))
        self._write_datastreams([(e.submission, r.version) for e, r in pairs if e.submission and r.version])
        self._sync((ContainerKind.DATA,), Step.DATASTREAMS_WRITTEN, Step.DATASTREAMS_SYNCED)
        for entry, result in pairs:
            self._write_entry(entry, result)
        events = [change for change in self._changes if isinstance(change, Event)]
        events += [event for e, r in pairs if e.submission and r.version for event in e.submission.events]
        events = [replace(event, at=self._stamp) for event in events]
        for event in (event for event in events if event.kind not in ACCESS_KINDS):
            self._append(ContainerKind.EVENTS, tape_entries.write_event(event))
        self._sync(_TAPES, Step.TAPES_WRITTEN, Step.TAPES_SYNCED)
        self._write_catalog(events)
        return results

    def _write_datastreams(self, accepted: list[tuple[Submission, Version]]) -> None:
        streams = [(submission, stream) for submission, version in accepted for stream in version.package.managed()]
        self._placed, framing = self._archive.holdings.places({s.sha256 for _, s in streams}), self._shelf.framing
        for submission, stream in streams:
            if stream.sha256 in self._placed:
                continue
            if (content := submission.content.get(stream.sha256)) is None:
                raise StorageError(f"the datastream {stream.sha256} of {submission.claim.asset} is no longer held")
            container = self._shelf.current(ContainerKind.DATA)
            container.append([framing.record_start(stream.sha256, content.size, stream.media_type, self._stamp)])
            self._placed[stream.sha256] = self._new_copies[stream.sha256] = container.append(content.chunks())
            container.append([framing.record_end])

    def _write_entry(self, entry: Entry, result: Result) -> None:
        harvested, version = None, result.version
        is_news = version or not (result.outcome is Outcome.ECHO or self._postings.is_repeat(entry, result.outcome))
        if entry.received and is_news:
            record = tape_entries.write_harvested(
                entry.received, result.outcome, entry.asset, result.problems, self._stamp
            )
            harvested = self._append(ContainerKind.HARVEST, record)
            if result.problems:
                self._failures.extend(
                    failure_events(entry.source, entry.identifier, result.problems[0], self._stamp, harvested)
                )
        if entry.is_a_record:
            self._postings.post(entry, result, self._stamp)
        for problem in result.problems:
            cells = (problem.xpath, problem.uri, self._stamp, problem.code, problem.detail)
            self._log.add(entry.source, "notOK", entry.identifier, *cells)
        if version:
            version = replace(version, harvested=harvested)
            record = tape_entries.write_version(version, self._placed)
            self._stored.append((version, self._append(ContainerKind.ARCHIVE, record)))
            for stream in version.package.managed():
                origin = (
                    (stream.receipt.xpath, stream.receipt.url, stream.receipt.at)
                    if stream.receipt
                    else ("", "", self._stamp)
                )
                place = (self._placed[stream.sha256].container, record_url(stream.sha256), f"sha256:{stream.sha256}")
                self._log.add(entry.source, "OK", entry.identifier, *origin, *place)

    def _append(self, kind: ContainerKind, record: bytes) -> Extent:
        return self._shelf.current(kind).append([record])

    def _sync(self, kinds: tuple[ContainerKind, ...], written: Step, synced: Step) -> None:
        if containers := self._shelf.unsynced(*kinds):
            for container in containers:
                container.flush()
            reached(written)
            for container in containers:
                container.sync()
            reached(synced)

    def _write_catalog(self, events: list[Event]) -> None:
        copies = [
            {"sha256": sha256, "container": extent.container, "start": extent.offset, "length": extent.length}
            for sha256, extent in self._new_copies.items()
        ]
        with self._archive.catalog.writing() as connection:
            self._shelf.record_lengths(connection)
            upsert(connection, schema.copies, copies)
            index_versions(connection, self._stored)
            upsert(connection, schema.assets, [asdict(head) for head in self._ingest.moved_heads.values()])
            self._postings.save(connection)
            for name, target in self._archive.settings.targets.items():
                queue_versions(connection, name, target.sources)
            index_events(connection, [*self._failures, *events])
            upsert(connection, schema.positions, [asdict(c) for c in self._changes if isinstance(c, Position)])
            self._log.save(connection)
        self._shelf.mark_committed()
        reached(Step.CATALOG_COMMITTED)
