"""Passes a producer's records to the pipeline, and asks GetRecord about those that a list leaves in doubt."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, closing, suppress
from datetime import timedelta
from functools import partial

from mirror.archive.changes import RecordChange
from mirror.archive.spool.disk_collections import Backlog, Listed
from mirror.archive.tables.source_records import Failure, RecordStates
from mirror.clients.fetcher import Fetcher
from mirror.clients.oai import Identity, OaiClient, OaiErrorResponse, OaiRequestFailed
from mirror.common.tasks import for_each, in_thread
from mirror.formats.oai.records import Header, RawRecord
from mirror.model import times
from mirror.model.claims import Outcome
from mirror.model.errors import Problem
from mirror.model.versions import deleted_asset
from mirror.workflows.harvest.already_seen import HarvestOptions, has_same_header, last_settled
from mirror.workflows.harvest.lending import Lender
from mirror.workflows.harvest.pipeline import HarvestPipeline
from mirror.workflows.harvest.take_record import RecordTaker
from mirror.workflows.harvest_counts import HarvestCounts
from mirror.workflows.runtime import Runtime
from mirror.workflows.sources import Source
from mirror.workflows.verify.collect import Collector


class HarvestSession:
    def __init__(
        self, runtime: Runtime, source: Source, fetcher: Fetcher, counts: HarvestCounts, options: HarvestOptions
    ) -> None:
        self.archive = runtime.archive
        self.committer = runtime.committer
        self.spool = runtime.committer.spool
        self.source = source
        self.counts = counts
        self.options = options
        self.client = OaiClient(source.settings, fetcher, counts.warn)
        collector = Collector(fetcher, self.spool, counts.count_download)
        self.taker = RecordTaker(self.archive, source, collector, counts, options)
        lender = Lender(source, fetcher, counts, self.archive.settings.contact)
        self.pipeline = HarvestPipeline(runtime, source, self.taker, lender, counts)
        self.identity = Identity()
        self.is_listing_everything = True
        self._live_in_the_list: Listed | None = None
        self._offered = 0
        self._listed_as_dismissed: set[str] = set()  # with the datestamp that was dismissed
        self._tombstones: Backlog[list[RawRecord]] = Backlog(self.spool)

    def close(self) -> None:
        self._tombstones.close()

    async def identify(self) -> None:
        self.identity = await self.client.identify_or_assume_days()
        with suppress(ValueError, OverflowError):
            # A day covers a producer that writes local time as UTC.
            self.taker.horizon = times.stamp(times.moment(self.identity.now) + timedelta(days=1))

    async def is_answering(self) -> bool:
        """Tell a fault in one answer from a producer that is out of order."""
        try:
            await self.client.ask("ListMetadataFormats" if self.identity == Identity() else "Identify", {})
        except OaiRequestFailed:
            return False
        return True

    @asynccontextmanager
    async def counting_the_list(self) -> AsyncIterator[None]:
        """If the lists inside end well and are whole, note how many live records the producer has."""
        with closing(Listed(self.spool)) as live:
            self._live_in_the_list = live
            yield
            self._live_in_the_list = None
            if self.is_listing_everything:
                await in_thread(self.archive.run_history.note_list_size, self.source.name, len(live))

    def note_listed(self, records: list[RawRecord]) -> None:
        if self.is_listing_everything and self._live_in_the_list is not None:
            self._live_in_the_list.update(record.header.identifier for record in records if not record.header.deleted)

    def offer(self, records: list[RawRecord], list_size: int | None = None) -> None:
        self._offered += len(records)
        self.counts.expected = max(self.counts.expected, self._offered, list_size or 0)
        if tombstones := [record for record in records if _needs_confirming(record)]:
            self._tombstones.put(tombstones, sum(len(record.data) for record in tombstones))
        self.pipeline.offer([record for record in records if not _needs_confirming(record)])

    async def want(self, headers: list[RawRecord], wanted: Listed, *, trust_days: bool = True) -> None:
        """Add to `wanted` those that announce what we do not hold. A deletion is all in its header, and is offered."""
        identifiers = [record.header.identifier for record in headers]
        known = await in_thread(self.archive.source_records.known, self.source.name, identifiers)

        def is_held(header: Header) -> bool:
            if times.is_older(self.taker.horizon, header.datestamp):
                return False  # After a wrong clock, a producer's datestamps may stand still in the future.
            is_telling = trust_days or not times.is_day(header.datestamp)
            return is_telling and has_same_header(last_settled(known, header.identifier, self.options), header)

        differing = [record for record in headers if not is_held(record.header)]
        for header in (record.header for record in differing):
            failure = known.failures.get(header.identifier)
            if failure and failure.dismissed and failure.datestamp == header.datestamp:
                self._listed_as_dismissed.add(header.identifier)
        wanted.update(record.header.identifier for record in differing if not record.header.deleted)
        self.offer([record for record in differing if record.header.deleted])

    async def drained(self) -> None:
        """A listed record that is older than our copy may come from a cache, or the producer may really have gone
        back. GetRecord tells which."""
        await self.pipeline.drained()
        await self._confirm_deletions()
        doubted = self.pipeline.take_listed_as_stale()
        self._offered -= len(doubted)

        def stays_stale(identifier: str) -> bool:
            self.counts.outcomes[Outcome.STALE] += 1
            return True

        await self.fetch_records(dict.fromkeys(doubted), on_absent=stays_stale)
        await self.pipeline.drained()

    async def _confirm_deletions(self) -> None:
        """OJS lists some records both as live and as deleted, so only GetRecord can end one that we hold."""
        while self._tombstones:
            tombstones = self._tombstones.take()
            identifiers = [record.header.identifier for record in tombstones]
            known = await in_thread(self.archive.source_records.known, self.source.name, identifiers)
            live = {name for name, seen in known.seen.items() if not seen.deleted} | known.failures.keys()
            self.pipeline.offer([record for record in tombstones if record.header.identifier not in live])
            doubtful = [record for record in tombstones if record.header.identifier in live]
            await for_each(doubtful, partial(self._confirm_deletion, known), self.source.settings.connections)
        await self.pipeline.drained()

    async def _confirm_deletion(self, known: RecordStates, tombstone: RawRecord) -> None:
        identifier = tombstone.header.identifier
        try:
            current = await self.client.get_record(identifier)
        except OaiErrorResponse:
            current = tombstone
        except OaiRequestFailed as error:
            if error.is_down:
                raise
            await self._take_unconfirmed_deletion(known, tombstone, error)
            return
        if not current.header.deleted:
            self.counts.warn(
                f"{identifier} is listed as deleted, but GetRecord still has it, so it is kept; "
                "`mirror reconcile` asks again"
            )
        self.pipeline.offer([tombstone if current.header.deleted else current])

    async def _take_unconfirmed_deletion(
        self, known: RecordStates, tombstone: RawRecord, error: OaiRequestFailed
    ) -> None:
        """Some producers fail on GetRecord for every deleted record. There the datestamps must decide."""
        identifier = tombstone.header.identifier
        seen = known.seen.get(identifier)
        if seen and not times.is_older(seen.datestamp, tombstone.header.datestamp):
            problem = Problem(error.code, f"it is listed as deleted, but that could not be confirmed: {error}")
            await self._record_failure(identifier, problem)
            return
        self.counts.warn(f"{identifier} is deleted on the list's word alone: {error}")
        self.pipeline.offer([tombstone])

    async def fetch_records(
        self,
        identifiers: Iterable[str],
        listed: Listed | None = None,
        on_absent: Callable[[str], bool] = lambda _id: False,
    ) -> int:
        """Ask GetRecord for each identifier.

        Return how many could not be had. `on_absent` returns whether it dealt with one.
        """
        missed = 0

        async def fetch(identifier: str) -> None:
            nonlocal missed
            try:
                record = await self.client.get_record(identifier)
            except OaiRequestFailed as error:
                if isinstance(error, OaiErrorResponse):
                    if "idDoesNotExist" in error.errors and on_absent(identifier):
                        return
                elif error.is_down or error.status == 401 or not await self.is_answering():
                    raise
                missed += 1
                await self._record_failure(identifier, Problem(error.code, str(error)))
            else:
                if listed is None or listed.add(identifier, record.header.listing):
                    self.offer([record])

        await for_each(identifiers, fetch, self.source.settings.connections)
        return missed

    async def fetch_unless_quoted(self, identifiers: Iterable[str], listed: Listed, spec: str) -> None:
        """A record was only quoted if the producer denies it, or has it in another set than the one that we list."""

        async def fetch(identifier: str) -> None:
            try:
                record = await self.client.get_record(identifier)
            except OaiRequestFailed as error:
                codes = error.errors if isinstance(error, OaiErrorResponse) else {}
                if "idDoesNotExist" not in codes and "badArgument" not in codes:
                    await self.fetch_records([identifier], listed)
                return
            header = record.header
            is_in_another_set = bool(spec and header.sets) and not header.is_in(spec)
            if not is_in_another_set and listed.add(identifier, header.listing):
                self.offer([record])

        await for_each(identifiers, fetch, self.source.settings.connections)

    async def _record_failure(self, identifier: str, problem: Problem) -> None:
        known = await in_thread(self.archive.source_records.known, self.source.name, [identifier])
        earlier = last_settled(known, identifier, self.options)
        if isinstance(earlier, Failure) and self._stands_for(earlier, problem):
            self.counts.outcomes[Outcome.UNCHANGED] += 1
        else:
            await self.pipeline.commit(
                RecordChange(source=self.source.name, identifier=identifier, problems=(problem,))
            )

    def _stands_for(self, failure: Failure, problem: Problem) -> bool:
        """A dismissal is of one record, and the record that we could not get may be a later one."""
        is_that_record = failure.identifier in self._listed_as_dismissed
        return not failure.dismissed or is_that_record or failure.covers_unfetched((problem,))


def _needs_confirming(record: RawRecord) -> bool:
    """A mirror's list of every version gives each deletion an identifier of its own, and its order counts."""
    return record.header.deleted and not record.is_asked_for and not deleted_asset(record.header.identifier)
