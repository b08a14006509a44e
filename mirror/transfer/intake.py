"""Takes records from listed to committed: many at once, but those of one asset in their order.

Listing never waits for this, so slow downloads cannot let a resumption token expire.
"""

import asyncio
from collections.abc import Iterator

from mirror.archive.admission import Head, Outcome
from mirror.archive.entries import Entry
from mirror.archive.ledger import Known, Seen
from mirror.archive.scratch import Backlog
from mirror.archive.store import Archive
from mirror.archive.writer import Committer
from mirror.formats.oai_records import RawRecord
from mirror.model import times
from mirror.transfer.acceptance import Acceptance, Mode
from mirror.transfer.collect import Collector
from mirror.transfer.examine import Offer, examine
from mirror.transfer.fetcher import Fetcher
from mirror.transfer.policy import Source
from mirror.transfer.tally import Tally
from mirror.transfer.tasks import stop

_BATCH_RECORDS, _BATCH_BYTES = 50, 4 << 20
_MAX_UNCOMMITTED, _MAX_UNCOMMITTED_BYTES = 500, 48 << 20


class Intake:
    def __init__(
        self, archive: Archive, committer: Committer, source: Source, fetcher: Fetcher, tally: Tally, mode: Mode
    ) -> None:
        self._archive, self._committer, self._source, self._tally, self._mode = archive, committer, source, tally, mode
        self.acceptance = Acceptance(archive, Collector(fetcher, committer.spool, tally.count_download), mode)
        self._backlog: Backlog[list[RawRecord]] = Backlog(committer.spool)
        self._tasks: set[asyncio.Task[None]] = set()
        self._last_for_asset: dict[str, asyncio.Task[None]] = {}
        self._collecting = self._bytes = 0
        self._is_dispatching = False
        self._error: BaseException | None = None
        self._changed = asyncio.Event()

    def offer(self, records: list[RawRecord]) -> None:
        for batch in _batches(records):
            self._backlog.put(batch, sum(len(record.data) for record in batch))
        self._changed.set()

    async def settle(self, entry: Entry) -> None:
        """Commits an entry, and counts it."""
        [result] = await self._committer.commit(entry)
        self._tally.outcomes[result.outcome] += 1
        for problem in result.problems[:1]:
            self._tally.warn(f"{entry.identifier} failed: {problem.code}: {problem.detail}")
        if result.outcome is Outcome.STALE:
            self._tally.warn(f"{entry.identifier} is older than our copy; `mirror retry --id` takes it all the same")

    async def drained(self) -> None:
        """Returns once every record offered so far is stored, or recorded as a failure."""
        while self._backlog or self._is_dispatching or self._tasks or self._error:
            await self._change()

    async def run(self) -> None:
        """Works until it is cancelled, or meets an error that ends the run."""
        try:
            while True:
                while not self._backlog:
                    await self._change()
                self._is_dispatching = True
                await self._dispatch(self._backlog.take())
                self._is_dispatching = False
                self._changed.set()
        finally:
            await stop(self._tasks)
            self._backlog.close()

    async def _change(self) -> None:
        if self._error is None:
            self._changed.clear()
            await self._changed.wait()
        if self._error:
            raise self._error

    async def _dispatch(self, records: list[RawRecord]) -> None:
        known, offers, heads = await asyncio.to_thread(self._examine, records)
        self._tally.outcomes[Outcome.UNCHANGED] += len(records) - len(offers)
        for offer in offers:
            # Which asset such a deletion ends is known only once all that came before it is committed.
            needs_order = offer.claim and not offer.wants and self._source.settings.identify_by == "content"
            while self._tasks and (needs_order or self._is_full()):
                await self._change()
            identifier = offer.received.record.header.identifier
            seen = (self._archive.ledger.known(self._source.name, [identifier]) if needs_order else known).seen.get(
                identifier
            )
            self._start(offer, seen, heads.get(offer.claim.asset) if offer.claim else None)

    def _is_full(self) -> bool:
        is_busy = self._collecting >= 2 * self._source.settings.connections
        return is_busy or len(self._tasks) >= _MAX_UNCOMMITTED or self._bytes >= _MAX_UNCOMMITTED_BYTES

    def _examine(self, records: list[RawRecord]) -> tuple[Known, list[Offer], dict[str, Head]]:
        known, now = self._archive.ledger.known(self._source.name, (r.header.identifier for r in records)), times.now()
        fresh = (r for r in records if not self._is_known(known, r.header.identifier, "sha256", r.sha256))
        offers = [examine(record, self._source, now) for record in fresh]
        offers = [o for o in offers if not self._is_known(known, o.received.hop.identifier, "gist", o.received.gist)]
        return known, offers, self._archive.holdings.heads(offer.claim.asset for offer in offers if offer.claim)

    def _is_known(self, known: Known, identifier: str, digest: str, value: str) -> bool:
        """Whether this very record has been dealt with."""
        failure = known.failures.get(identifier)
        if self._mode.full or not value or (failure and self._mode.repeat_failed and not failure.dismissed):
            return False
        return bool(getattr(failure or known.seen.get(identifier), digest, None) == value)

    def _start(self, offer: Offer, seen: Seen | None, head: Head | None) -> None:
        key = offer.claim.asset if offer.claim else offer.received.hop.identifier
        size = len(offer.received.record.data)
        self._collecting, self._bytes = self._collecting + 1, self._bytes + size
        task = asyncio.create_task(self._take(offer, key, seen, head, self._last_for_asset.get(key)))
        self._tasks.add(task)
        self._last_for_asset[key] = task

        def finished(_task: object) -> None:
            self._tasks.discard(task)
            self._bytes -= size
            if self._last_for_asset.get(key) is task:
                del self._last_for_asset[key]
            self._error = self._error or (None if task.cancelled() else task.exception())
            self._changed.set()

        task.add_done_callback(finished)

    async def _take(
        self, offer: Offer, key: str, seen: Seen | None, head: Head | None, before: asyncio.Task[None] | None
    ) -> None:
        for warning in offer.warnings[:3]:
            self._tally.warn(f"{offer.received.hop.identifier}: {warning}")
        try:
            if before:
                await asyncio.shield(before)
                head = self._archive.holdings.heads([key]).get(key)
            entry = await self.acceptance.entry_for(offer, seen, head)
        finally:
            self._collecting -= 1
            self._changed.set()
        contents = list(entry.submission.content.values()) if entry.submission else []
        size = sum(content.size for content in contents)
        self._bytes += size
        try:
            await self.settle(entry)
        finally:
            self._bytes -= size
            for content in contents:
                content.discard()


def _batches(records: list[RawRecord]) -> Iterator[list[RawRecord]]:
    batch: list[RawRecord] = []
    size = 0
    for record in records:
        batch.append(record)
        size += len(record.data)
        if len(batch) == _BATCH_RECORDS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
