"""Sends what is queued to a target, in order for each asset.

An attempt is noted before it is made, so that a lost answer or a crash is never taken for no attempt.
"""

import asyncio
import logging
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass

from mirror.archive.access import to_pass_on
from mirror.archive.archive import Archive
from mirror.archive.storage.locks import DAEMON_LOCK
from mirror.archive.tables.deliveries import MAX_WAIT_SECONDS, Delivery
from mirror.archive.tables.withdrawals import Withdrawn
from mirror.clients.credentials import load_credentials
from mirror.common.backoff import doubled
from mirror.common.tasks import for_each, in_thread
from mirror.config.loading import suggest
from mirror.config.settings import Settings, TargetSettings
from mirror.model import times
from mirror.model.errors import Damaged, MirrorError, StorageError, TargetRefused, Unreachable, UsageError
from mirror.model.events import Delivered, Event
from mirror.model.findings import Scan, Verdict
from mirror.model.jobs import RunKind
from mirror.workflows.deliver import to_bags, to_ocfl
from mirror.workflows.deliver.target import Parcel, Target, TargetKind
from mirror.workflows.runtime import Runtime


def _connect_to_repository(archive: Archive, name: str) -> AbstractAsyncContextManager[Target]:
    from mirror.workflows.deliver import to_connector  # aiohttp is slow to import, and folders do not need it.

    return to_connector.connect(archive, name)


# A new kind of target is one file with a Target, and one row here. The first row that serves the settings counts.
TARGET_KINDS = (
    TargetKind(serves=lambda target: bool(target.url), connect=_connect_to_repository, fetches_from_us=True),
    TargetKind(
        serves=lambda target: target.format == "bagit",
        connect=to_bags.connect,
        fetches_from_us=False,
        keeps_receipts=True,
        has_leftovers=to_bags.has_leftovers,
    ),
    TargetKind(
        serves=lambda target: target.format == "ocfl",
        connect=to_ocfl.connect,
        fetches_from_us=False,
        keeps_receipts=True,
        has_leftovers=to_ocfl.has_leftovers,
    ),
)
MAX_FAULTS_IN_A_ROW = 10

_BATCH_SIZE = 200
_MAY_LEAVE = (Verdict.CLEAN, Verdict.RELEASED, Verdict.TOO_LARGE)

_log = logging.getLogger(__name__)


class NotServing(MirrorError):
    def __init__(self) -> None:
        super().__init__("a target fetches the files from us, so delivery needs `mirror serve` running")


class _WaitsForScan(Exception):
    """A file of the version has not been checked for viruses yet."""


@dataclass(slots=True, kw_only=True)
class DeliveryCounts:
    """The counts of one run."""

    target: str
    expected: int = 0
    delivered: int = 0
    refused: int = 0
    pending: int = 0
    held_back: int = 0  # of the pending ones, those that were seen to wait for a virus scan

    @property
    def done(self) -> int:
        return self.delivered + self.refused

    def summary(self) -> str:
        counts = f"{self.delivered:,} delivered, {self.refused:,} refused, {self.pending:,} pending"
        return f"{self.target}: {counts}" + ("; files wait for `mirror scan`" * bool(self.held_back))


def chosen_targets(settings: Settings, names: list[str] | None) -> list[str]:
    for name in names or ():
        if name not in settings.targets:
            raise UsageError(f"{settings.file}: there is no [targets.{name}]; {suggest(name, settings.targets)}")
    for name in names or settings.targets:
        load_credentials(settings.targets[name], f"{settings.file}: [targets.{name}]")
    return list(dict.fromkeys(names or settings.targets))


async def deliver(runtime: Runtime, counts: DeliveryCounts, *, at_once: bool) -> None:
    """With `at_once`, refused versions are sent again whatever their backoff. Raise MirrorError on an outage."""
    archive = runtime.archive
    name = counts.target
    if not await asyncio.to_thread(_is_anything_due, archive, name, at_once):
        return
    try:
        await _deliver_in_turn(runtime, counts, at_once)
    except Unreachable as error:
        with suppress(StorageError):
            await in_thread(archive.runs.note, RunKind.DELIVER, name, error=str(error))
        raise
    finally:
        counts.pending, _ = await in_thread(archive.deliveries.counts, name)
    if counts.refused and not counts.delivered:
        await in_thread(archive.runs.note, RunKind.DELIVER, name, error="")
    else:
        await in_thread(archive.runs.note_success, RunKind.DELIVER, name)


def _kind_of(settings: TargetSettings) -> TargetKind:
    return next(kind for kind in TARGET_KINDS if kind.serves(settings))


def _is_anything_due(archive: Archive, name: str, at_once: bool) -> bool:
    settings = archive.settings.targets[name]
    archive.deliveries.catch_up(name, settings.sources)
    if _kind_of(settings).has_leftovers(settings, name):
        return True
    return bool(archive.deliveries.next(name, 0, None if at_once else times.now(), 1))


async def _deliver_in_turn(runtime: Runtime, counts: DeliveryCounts, at_once: bool) -> None:
    archive = runtime.archive
    name = counts.target
    kind = _kind_of(archive.settings.targets[name])
    if kind.fetches_from_us and not await in_thread(archive.locks.is_held, DAEMON_LOCK):
        raise NotServing

    def say_waiting() -> None:
        _log.info("%s: another run is delivering; waiting for its turn", name)

    async with archive.locks.turn(f"target-{name}", say_waiting):
        counts.pending, _ = await in_thread(archive.deliveries.counts, name)
        counts.expected = counts.pending
        await in_thread(archive.runs.note_start, RunKind.DELIVER, name)
        async with kind.connect(archive, name) as target:
            await _DeliveryRun(runtime, counts, kind, target).run(at_once)


class _DeliveryRun:
    def __init__(self, runtime: Runtime, counts: DeliveryCounts, kind: TargetKind, target: Target) -> None:
        self._kind = kind
        self._unnoted: list[Event] = []
        self._archive = runtime.archive
        self._committer = runtime.committer
        self._counts = counts
        self._target = target
        self._settings = runtime.archive.settings.targets[counts.target]
        self._refused: set[int] = set()  # sequence numbers, also of those that are held back
        self._faults_in_a_row = 0
        self._last_fault = ""

    async def run(self, at_once: bool) -> None:
        # Each pass frees the next version of the assets that it has dealt with.
        while await self._pass_through_the_queue(at_once):
            pass
        if self._last_fault and not self._counts.delivered:
            raise Unreachable(self._last_fault)

    async def _pass_through_the_queue(self, at_once: bool) -> bool:
        """Return whether anything was delivered."""
        delivered_before = self._counts.delivered
        after = 0
        while True:
            due = None if at_once else times.now()
            batch = await asyncio.to_thread(self._archive.deliveries.next, self._counts.target, after, due, _BATCH_SIZE)
            if not batch:
                return self._counts.delivered > delivered_before
            fresh = [delivery for delivery in batch if delivery.sequence not in self._refused]
            held_back_before = self._counts.held_back
            try:
                await for_each(fresh, self._attempt, self._settings.connections)
            finally:
                await self._note_deliveries()
            if not at_once and self._counts.held_back - held_back_before == _BATCH_SIZE:
                return False  # The scanner is far behind, so the rest is left to the next run.
            after = batch[-1].sequence

    async def _attempt(self, delivery: Delivery) -> None:
        try:
            parcel, is_needed = await in_thread(self._prepare, delivery)
            remote_id = await self._target.send(parcel) if is_needed else parcel.remote_id
        except _WaitsForScan:
            self._refused.add(delivery.sequence)
            self._counts.held_back += 1
            return
        except (TargetRefused, Damaged, Withdrawn) as error:
            await self._note_refusal(delivery, error)
            return
        delivered = Delivered(
            target=delivery.target,
            sequence=str(delivery.sequence),
            package=parcel.version.lineage.package_id,
            remote_id=remote_id,
        )
        self._unnoted.append(delivered.about(delivery.asset))
        if not self._kind.keeps_receipts:
            await self._note_deliveries()
        self._faults_in_a_row = 0
        self._counts.delivered += 1
        self._counts.pending -= 1

    async def _note_deliveries(self) -> None:
        events, self._unnoted = self._unnoted, []
        if events:
            await self._committer.commit(*events)

    def _prepare(self, delivery: Delivery) -> tuple[Parcel, bool]:
        """Return the parcel, and whether the target needs it. If so, the attempt is noted."""
        parcel = self._load(delivery)
        if not self._target.needs(parcel):
            return parcel, False
        self._archive.withdrawals.check(delivery.asset)  # It may have been withdrawn since its batch was read.
        if self._holds_back(parcel):
            raise _WaitsForScan
        if not self._kind.keeps_receipts:
            self._archive.deliveries.note(delivery, attempts=delivery.attempts + 1)
        return parcel, True

    def _holds_back(self, parcel: Parcel) -> bool:
        """Tell whether a file waits for its scan. A quarantine is a refusal, so that an operator can skip it."""
        digests = {stream.sha256 for stream in parcel.version.package.managed()}
        scans = self._archive.findings.scans(digests)
        verdicts = {scans.get(sha256, Scan()).verdict for sha256 in digests}
        if quarantined := [sha256 for sha256, scan in scans.items() if scan.verdict == Verdict.QUARANTINED]:
            self._archive.withdrawals.check_bytes(*quarantined)
        if not self._archive.settings.archive.clamd or verdicts.issubset(_MAY_LEAVE):
            return False
        if digests - self._archive.versions.places(digests).keys():
            raise Damaged("a file of this version is damaged, so it cannot be scanned")
        return True

    def _load(self, delivery: Delivery) -> Parcel:
        versions = self._archive.versions
        row = versions.in_sequence(delivery.sequence)
        last_package = versions.numbered(row.asset, row.number) if row and row.deleted else row
        if row is None or last_package is None:
            raise Damaged("this version is not in the catalog")
        remote_id = self._archive.deliveries.copies(delivery.asset).get(delivery.target, "")
        content = to_pass_on(self._archive, versions.load(last_package))
        return Parcel(delivery, versions.load(row) if row.deleted else content, content, remote_id)

    async def _note_refusal(self, delivery: Delivery, error: Exception) -> None:
        self._refused.add(delivery.sequence)
        wait = doubled(max(60 * self._settings.retry_wait, 1), delivery.attempts, limit=MAX_WAIT_SECONDS)
        not_before = times.shifted(times.now(), wait)
        is_fault = isinstance(error, TargetRefused) and error.is_fault
        changes = {"refusal": str(error), "not_before": not_before}
        if not is_fault:  # After a fault of the target's, the ingest may still be under way.
            changes["ticket"] = ""
        counted = {"attempts": delivery.attempts + 1} if self._kind.keeps_receipts else {}
        await in_thread(self._archive.deliveries.note, delivery, **changes, **counted)
        self._counts.refused += 1
        _log.warning("%s: %s was refused: %s", delivery.target, delivery.asset, error)
        if is_fault:
            if not delivery.refusal:  # Those that fail each time would otherwise end each run before the others.
                self._faults_in_a_row += 1
            self._last_fault = str(error)
            if self._faults_in_a_row >= MAX_FAULTS_IN_A_ROW:
                raise Unreachable(self._last_fault)
