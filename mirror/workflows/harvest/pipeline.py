"""Takes records from listed to committed: many at once, but those of one asset in their order.

    backlog on disk -> verify, a few batches ahead -> a task for each record: fetch, then commit

Only the backlog has no bound. So listing never waits, and slow downloads cannot let a resumption token expire.
Work that fails never counts as done, so `drained` cannot return after an error. `run` raises that error.
"""

import asyncio
from collections.abc import Awaitable, Iterator
from dataclasses import dataclass

from mirror.archive.changes import RecordChange, Result
from mirror.archive.spool.disk_collections import Backlog
from mirror.archive.tables.source_records import LastRecord, RecordStates
from mirror.common.budget import Budget
from mirror.common.tasks import TaskSet, in_thread, to_the_end, together
from mirror.formats.oai.records import RawRecord
from mirror.model.claims import Head, Outcome
from mirror.workflows.harvest.already_seen import has_same_bytes, has_same_content, last_settled
from mirror.workflows.harvest.deletions import orphaned
from mirror.workflows.harvest.lending import Lender
from mirror.workflows.harvest.take_record import RecordTaker
from mirror.workflows.harvest_counts import HarvestCounts
from mirror.workflows.runtime import Runtime
from mirror.workflows.sources import Source
from mirror.workflows.verify.record import CheckedRecord
from mirror.workflows.verify.worker_pool import VerifyBatch

_BATCH_RECORDS = 25
_BATCH_BYTES = 4 << 20
_BATCHES_AHEAD = 2
_DOWNLOADS_FOR_A_CONNECTION = 3  # Some wait for it, so that it is never idle.
_MAX_UNCOMMITTED_RECORDS = 220
_MAX_UNCOMMITTED_BYTES = 64 << 20
_WARNINGS_FOR_A_RECORD = 3

_Heads = dict[str, Head]  # by asset


@dataclass(frozen=True, slots=True)
class _VerifiedBatch:
    records: list[CheckedRecord]
    states: RecordStates
    size: int  # of the records as listed


class HarvestPipeline:
    def __init__(
        self, runtime: Runtime, source: Source, taker: RecordTaker, lender: Lender, counts: HarvestCounts
    ) -> None:
        self._lender = lender
        self._runtime = runtime
        self._committer = runtime.committer
        self._source = source
        self._taker = taker
        self._counts = counts
        self._backlog: Backlog[list[RawRecord]] = Backlog(runtime.committer.spool)
        self._offered: asyncio.Queue[None] = asyncio.Queue()  # It has a ticket for each batch in the backlog.
        self._verified: asyncio.Queue[asyncio.Future[_VerifiedBatch]] = asyncio.Queue()  # in the order of the list
        self._batches_ahead = Budget(_BATCHES_AHEAD + runtime.workers.most)
        self._bytes_ahead = Budget(_BATCHES_AHEAD * _BATCH_BYTES)
        self._downloads = Budget(_DOWNLOADS_FOR_A_CONNECTION * source.settings.connections)
        self._uncommitted_records = Budget(_MAX_UNCOMMITTED_RECORDS)
        self._uncommitted_bytes = Budget(_MAX_UNCOMMITTED_BYTES)
        self._tasks = TaskSet()
        self._last_task_by_asset: dict[str, asyncio.Task[None]] = {}
        self._uncommitted_identifiers: set[str] = set()
        self._listed_as_stale: list[str] = []

    def offer(self, records: list[RawRecord]) -> None:
        for batch in _batches(records):
            self._backlog.put(batch, sum(len(record.data) for record in batch))
            self._offered.put_nowait(None)

    async def run(self) -> None:
        """Work until cancelled, or until an error ends the run."""
        try:
            with self._runtime.workers.for_source(self._source, self._lender) as verify:
                await self._run_stages(verify)
        finally:
            self._backlog.close()

    async def drained(self) -> None:
        """Return once every record offered so far is stored, or recorded as a failure."""
        await self._offered.join()
        await self._wait_for_commits(self._uncommitted_records.until_unused())

    def take_listed_as_stale(self) -> list[str]:
        """Return those that a list had with an older record than we know of. Only their new versions are counted."""
        identifiers = self._listed_as_stale
        self._listed_as_stale = []
        return identifiers

    async def commit(self, *changes: RecordChange, linger: bool = False) -> None:
        """Commit one record's changes and count them, even if the run is cancelled meanwhile."""
        done = self._committer.submit(*changes, linger=linger)
        try:
            await to_the_end(done)
        finally:
            if done.done() and not done.exception():
                for change, result in zip(changes, done.result(), strict=True):
                    self._count(change, result)

    async def _run_stages(self, verify: VerifyBatch) -> None:
        try:
            await together(self._verify_stage(verify), self._start_stage(), self._tasks.raise_first_error())
        finally:
            self._committer.hurry()
            await self._tasks.stop()

    async def _verify_stage(self, verify: VerifyBatch) -> None:
        while True:
            await self._offered.get()
            await self._batches_ahead.until_there_is_room()
            await self._bytes_ahead.until_there_is_room()
            records = self._backlog.take()
            size = sum(len(record.data) for record in records)
            self._batches_ahead.take(1)
            self._bytes_ahead.take(size)
            self._verified.put_nowait(self._tasks.start(self._verify(verify, records, size)))

    async def _verify(self, verify: VerifyBatch, records: list[RawRecord], size: int) -> _VerifiedBatch:
        states = await self._states_of([record.header.identifier for record in records])
        earlier = {name: last_settled(states, name, self._taker.options) for name in (*states.seen, *states.failures)}
        fresh = [record for record in records if not has_same_bytes(earlier.get(record.header.identifier), record)]
        checked = await verify(fresh, await self._new_assets(fresh, states))
        changed = [each for each in checked if not has_same_content(earlier.get(each.identifier), each)]
        self._counts.outcomes[Outcome.UNCHANGED] += len(records) - len(changed)
        return _VerifiedBatch(changed, states, size)

    async def _new_assets(self, records: list[RawRecord], states: RecordStates) -> frozenset[str]:
        """Return those that the records are likely to name, and of which we know nothing."""
        if not self._lender.is_willing:
            return frozenset()
        unknown = {record.header.identifier for record in records} - states.seen.keys() - states.failures.keys()
        assets = [self._source.settings.identifier_prefix + identifier for identifier in unknown]
        return frozenset(assets - (await self._heads_of(assets)).keys())

    async def _start_stage(self) -> None:
        while True:
            verifying = await self._verified.get()
            batch = await verifying
            self._batches_ahead.give_back(1)
            self._bytes_ahead.give_back(batch.size)
            changing = set(self._last_task_by_asset)  # Their heads may be out of date when their turn comes.
            heads = await self._heads_of([record.asset for record in batch.records if record.claim])
            may_move = self._source.settings.identify_by == "content"
            under_way = set(self._uncommitted_identifiers)
            known = await self._states_of([each.identifier for each in batch.records]) if may_move else batch.states
            for record in batch.records:
                states = known
                if may_move and (record.is_deletion or record.identifier in under_way):
                    # Which asset such a record leaves is known only once all that came before it is committed.
                    await self._wait_for_commits(self._uncommitted_records.until_unused())
                    states = await self._states_of([record.identifier])
                under_way.add(record.identifier)
                await self._wait_for_room()
                seen = states.seen.get(record.identifier)
                self._start(record, seen, None if record.asset in changing else heads)
                changing.add(record.asset)
            self._offered.task_done()

    async def _wait_for_room(self) -> None:
        await self._downloads.until_there_is_room()
        for budget in (self._uncommitted_records, self._uncommitted_bytes):
            if budget.is_full:
                await self._wait_for_commits(budget.until_there_is_room())

    async def _wait_for_commits(self, wait: Awaitable[None]) -> None:
        """While we wait, no record starts. So once the downloads have ended, a commit has no reason to linger."""

        async def hurry_once_idle() -> None:
            await self._downloads.until_unused()
            self._committer.hurry()

        hurrying = asyncio.create_task(hurry_once_idle())
        try:
            await wait
        finally:
            hurrying.cancel()

    def _start(self, record: CheckedRecord, last: LastRecord | None, heads: _Heads | None) -> None:
        """Without `heads`, that of the asset is read when the record's turn comes."""
        self._downloads.take(self._connections_for(record))
        self._uncommitted_identifiers.add(record.identifier)
        self._uncommitted_records.take(1)
        self._uncommitted_bytes.take(record.size)
        task_before = self._last_task_by_asset.get(record.asset)
        self._last_task_by_asset[record.asset] = self._tasks.start(self._take(record, last, heads, task_before))

    async def _take(
        self,
        record: CheckedRecord,
        last: LastRecord | None,
        heads: _Heads | None,
        task_before: asyncio.Task[None] | None,
    ) -> None:
        for warning in record.warnings[:_WARNINGS_FOR_A_RECORD]:
            self._counts.warn(f"{record.identifier}: {warning}")
        if task_before:
            self._committer.hurry()
            await asyncio.shield(task_before)
        if heads is None:
            heads = await self._heads_of([record.asset])
        change = await self._taker.change_for(record, last, heads.get(record.asset))
        self._downloads.give_back(self._connections_for(record))
        fetched_bytes = change.content_size
        self._uncommitted_bytes.take(fetched_bytes)
        try:
            await self._commit_record(record, change, last)
        finally:
            change.discard_content()
        if self._is_last_task_of(record.asset):
            del self._last_task_by_asset[record.asset]
        self._uncommitted_bytes.give_back(record.size + fetched_bytes)
        self._uncommitted_identifiers.discard(record.identifier)
        self._uncommitted_records.give_back(1)

    async def _commit_record(self, record: CheckedRecord, change: RecordChange, last: LastRecord | None) -> None:
        """The two share a commit, since afterwards nothing tells which asset the record named before."""
        deletion = orphaned(change, record.claim, last)
        await self.commit(*filter(None, (change, deletion)), linger=self._is_last_task_of(record.asset))

    def _is_last_task_of(self, asset: str) -> bool:
        return self._last_task_by_asset[asset] is asyncio.current_task()

    def _connections_for(self, record: CheckedRecord) -> int:
        """Return how many connections the record's downloads can keep busy."""
        files = len(record.plan.candidates) if record.plan else 0
        return max(1, min(files, self._source.settings.connections))

    async def _states_of(self, identifiers: list[str]) -> RecordStates:
        return await in_thread(self._runtime.archive.source_records.known, self._source.name, identifiers)

    async def _heads_of(self, assets: list[str]) -> _Heads:
        return await in_thread(self._runtime.archive.versions.heads, assets) if assets else {}

    def _count(self, change: RecordChange, result: Result) -> None:
        if change.ends_an_orphan and not change.is_a_record and result.outcome is Outcome.UNCHANGED:
            return
        is_listed = change.received is not None and not change.received.record.is_asked_for
        is_doubted = is_listed and (result.outcome is Outcome.STALE or result.is_outdated)
        if is_doubted:
            self._listed_as_stale.append(change.identifier)
        if result.version or not is_doubted:
            self._counts.count_result(change.identifier, result)


def _batches(records: list[RawRecord]) -> Iterator[list[RawRecord]]:
    batch: list[RawRecord] = []
    size = 0
    for record in records:
        batch.append(record)
        size += len(record.data)
        if len(batch) == _BATCH_RECORDS or size >= _BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch
