"""Mends what an audit has found. Good copies are appended to new containers, and no sealed file is edited."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace
from itertools import count, takewhile
from pathlib import Path

from mirror.archive.archive import Archive
from mirror.archive.audit.audit import Audit
from mirror.archive.audit.restore import find_backups, restore
from mirror.archive.audit.unknown_losses import partly_known_tapes
from mirror.archive.changes import Change, EventRepair, GoodCopy, RecordRepair, VersionRepair
from mirror.archive.storage.base import Unreadable
from mirror.archive.storage.layout import LOST_ARC, STAND_INS, ContainerKind, kind_of
from mirror.archive.tables.containers import MISSING, Container
from mirror.archive.tables.damage import Damage, DamagedPart, audit_event
from mirror.archive.tables.versions import VersionRow
from mirror.clients.fetcher import Fetcher
from mirror.common.tasks import for_each, in_thread
from mirror.formats.packages.base_reader import Location
from mirror.formats.platforms.registry import format_in
from mirror.model.errors import Damaged, Unreachable
from mirror.model.events import AuditResult, DamageAccepted, Repair
from mirror.model.package import Datastream, Digest, Item, Package, Verified
from mirror.model.redaction import MASK
from mirror.model.versions import Version
from mirror.workflows.repair.suppliers import Supplier, SupplierKind, Suppliers, as_version
from mirror.workflows.runtime import Runtime
from mirror.workflows.verify.collect import Collector
from mirror.workflows.verify.fetch_plan import Candidate, FetchPlan
from mirror.workflows.verify.previous_version import PreviousVersion
from mirror.workflows.verify.record import CheckedRecord

REPAIRS_AT_ONCE = 8

_MADE_GOOD = "every package, datastream and event in it has a good copy"
_log = logging.getLogger(__name__)


# A package can be made again only over good bytes, and good bytes are found by their packages.
_ORDER = (
    DamagedPart.DATASTREAM,
    DamagedPart.PACKAGE,
    DamagedPart.DATASTREAM,
    DamagedPart.HARVESTED_RECORD,
    DamagedPart.EVENT,
)


@dataclass(frozen=True, slots=True)
class AcceptedLoss:
    """An operator gives up what cannot be repaired."""

    reason: str
    by: str


async def repair(
    runtime: Runtime, found: Audit, backup: Path | None, tell: Callable[[str], None], loss: AcceptedLoss | None = None
) -> None:
    archive = runtime.archive

    async def known_damage() -> list[Damage]:
        return await in_thread(lambda: list(found.damage(archive)))

    async with AsyncExitStack() as stack:
        suppliers = Suppliers(archive, stack)
        repairs = _Repairs(runtime, suppliers, tell)
        hurt = {damage.container for damage in await known_damage() if damage not in found.strays}
        if backup:
            given_up = await in_thread(_given_up, archive)
            await repairs.restore(hurt | set(filter(found.covers, given_up)), backup)
        for part in _ORDER:
            by_name: dict[str, list[Damage]] = {}
            for damage in reversed(await known_damage()):
                if damage.what is part and damage.name not in repairs.given_up:
                    by_name.setdefault(damage.name, []).append(damage)
            waiting = sorted(by_name.values(), key=lambda uses: (uses[0].asset, uses[0].version))
            await for_each(waiting, repairs.mend, REPAIRS_AT_ONCE)
    remaining = {damage.container for damage in await known_damage() if damage.what is not DamagedPart.CONTAINER}
    partly_known = await in_thread(_partly_known, archive)
    if loss and suppliers.has_met_unreadable:
        _log.warning("no loss is accepted, as not everything that may have a good copy could be read")
        loss = None
    for name in sorted(hurt):
        if container := await in_thread(archive.containers.named, name):
            is_lost = await in_thread(_has_lost_something, archive, container, remaining, partly_known)
            await _accept(runtime, container, tell, loss, is_lost=is_lost)


def _has_lost_something(archive: Archive, container: Container, with_damage: set[str], partly_known: set[str]) -> bool:
    name = container.name
    if name in with_damage:
        return True
    if not container.accepted and (name in partly_known or _has_unknown_loss(archive, name)):
        return True
    # The bytes that are in no known container may have been in this one.
    return kind_of(name) is ContainerKind.DATA and bool(container.fault) and LOST_ARC in with_damage


async def _accept(
    runtime: Runtime, container: Container, tell: Callable[[str], None], loss: AcceptedLoss | None, *, is_lost: bool
) -> None:
    """Take a damaged container as it is, if all in it has a good copy or the operator gives it up."""
    name = container.name
    if not (container.sealed or is_lost or kind_of(name) is ContainerKind.DATA):
        tell(f"{name} is still being written; repair it once more when it is sealed")
    is_damaged = container.found not in ("", container.sha256)
    if not is_damaged or container.has_uncatalogued_records or (is_lost and not loss):
        return
    accepted = DamageAccepted(found=container.found, fault=container.fault)
    if is_lost and loss:
        accepted = replace(accepted, reason=loss.reason, by=loss.by)
    await runtime.committer.commit(accepted.about(name))
    if name not in STAND_INS:
        tell(f"{name}: " + ("its loss is accepted" if is_lost else _MADE_GOOD))
    storage = runtime.archive.storage
    with suppress(Unreadable):
        if container.found != MISSING and not storage.stated_checksum(name):
            storage.write_checksum(name, container.found)


def _given_up(archive: Archive) -> set[str]:
    return {each.name for each in archive.containers.holding() if each.accepted and each.accepted == each.found}


def _partly_known(archive: Archive) -> set[str]:
    with archive.catalog.reading() as connection:
        return partly_known_tapes(connection)


def _has_unknown_loss(archive: Archive, name: str) -> bool:
    """A catalog that an earlier release rebuilt says so only in its events."""
    newest_first = archive.events.about(name)
    since_its_restore = takewhile(lambda event: Repair.of(event).what != DamagedPart.CONTAINER, newest_first)
    return any(AuditResult.of(event).unknown_loss for event in since_its_restore)


class _DamagedVersion:
    """A version with damaged datastreams. It is loaded, and its record is asked for, once for all of them."""

    def __init__(self, archive: Archive, suppliers: Suppliers, damage: Damage) -> None:
        listing = archive.versions.numbered(damage.asset, damage.version)
        assert listing is not None
        self.is_whole = True
        try:
            self.version = archive.versions.load(listing)
        except Damaged:
            self.version = archive.versions.summary(listing)
            self.is_whole = False
        self.streams = {stream.sha256: stream for stream in reversed(self.version.package.managed())}
        self._unasked = suppliers.offers(listing, self.version, from_peers=False)
        self._offers: list[tuple[Supplier, CheckedRecord]] = []
        self._asking = asyncio.Lock()

    async def offers(self) -> AsyncIterator[tuple[Supplier, CheckedRecord]]:
        """Give the version's record from the harvest tape, and then from the producer."""
        for number in count():
            async with self._asking:
                if number == len(self._offers) and (checked := await anext(self._unasked, None)):
                    self._offers.append(checked)
            if number == len(self._offers):
                return
            yield self._offers[number]


class _Repairs:
    def __init__(self, runtime: Runtime, suppliers: Suppliers, tell: Callable[[str], None]) -> None:
        self.given_up: set[str] = set()
        self._damaged_versions: dict[tuple[str, int], asyncio.Future[_DamagedVersion]] = {}
        self._archive = runtime.archive
        self._committer = runtime.committer
        self._suppliers = suppliers
        self._tell = tell

    async def restore(self, names: set[str], folder: Path) -> None:
        found = await asyncio.to_thread(find_backups, folder, names, self._suppliers.note_unreadable)
        for name, paths in sorted(found.items()):
            container = await in_thread(self._archive.containers.named, name)
            for path in paths if container and container.sealed else ():
                assert container is not None
                try:
                    verdict = await asyncio.to_thread(restore, self._archive, self._committer.spool, container, path)
                except Unreadable as error:
                    self._suppliers.note_unreadable(error)
                    continue
                if verdict:
                    restored = Repair(what=DamagedPart.CONTAINER.value, origin=str(Supplier(SupplierKind.BACKUP)))
                    await self._committer.commit(audit_event(name, verdict), restored.about(name))
                    rest = "" if verdict.is_sound else "; the catalog differs from it, so run `mirror reindex`"
                    self._tell(f"{name}: restored from {path}{rest}")
                    break
                _log.warning("the back-up %s is damaged too, and was not used", path)

    async def mend(self, uses: list[Damage]) -> None:
        """Damage to a datastream is listed for each version that has it."""
        try:
            await self._mend(uses)
        except Unreadable as error:
            self._suppliers.note_unreadable(error)

    async def _mend(self, uses: list[Damage]) -> None:
        damage = uses[0]
        if damage.what is DamagedPart.DATASTREAM:
            await self._datastream(uses)
        elif damage.what is DamagedPart.EVENT:
            event = await in_thread(self._archive.events.whole, damage.name)
            await self._done(damage, Supplier(SupplierKind.CATALOG), EventRepair(event))
        elif listing := await in_thread(self._archive.versions.package, damage.name):
            self._damaged_versions.clear()
            await self._record(damage, listing, self._archive.versions.summary(listing))

    async def _done(self, damage: Damage, origin: Supplier, change: Change) -> None:
        subject = damage.asset or damage.container
        repaired = Repair(what=damage.what.value, name=damage.name, container=damage.container, origin=str(origin))
        await self._committer.commit(change, repaired.about(subject))
        self._tell(f"{subject}: repaired the {damage.what} {damage.name} from {origin}")

    async def _record(self, damage: Damage, listing: VersionRow, summary: Version) -> None:
        is_package = damage.what is DamagedPart.PACKAGE
        if listing.deleted:  # Its summary says all that there is to say.
            change = VersionRepair(summary) if is_package else RecordRepair(summary, None)
            await self._done(damage, Supplier(SupplierKind.SUMMARY), change)
            return
        async for origin, checked in self._suppliers.offers(listing, summary):
            is_original = origin.kind is SupplierKind.HARVEST_TAPE
            version = await asyncio.to_thread(as_version, self._archive, summary, checked, is_original=is_original)
            if version and is_package:
                await self._done(damage, origin, VersionRepair(replace(version, harvested=listing.harvested)))
                return
            if version and origin.kind is SupplierKind.PRODUCER:  # Only its own record has its signatures.
                await self._done(damage, origin, RecordRepair(summary, checked.received))
                return

    async def _datastream(self, uses: list[Damage]) -> None:
        """Any of the versions may be the one whose producer still has the bytes."""
        are_all_whole = True
        for damage in uses:
            damaged = await self._version_with(damage)
            if await self._fetch_again(damage, damaged, from_peers=damage is uses[0]):
                return
            are_all_whole = are_all_whole and damaged.is_whole
        if are_all_whole:
            self.given_up.add(uses[0].name)

    async def _fetch_again(self, damage: Damage, damaged: _DamagedVersion, *, from_peers: bool) -> bool:
        known = damaged.streams[damage.name]
        wanted = Datastream(id=known.id, size=known.size, digests=(Digest("sha256", known.sha256),))
        async for origin, fetcher, candidates in self._places(damaged, known, from_peers=from_peers):
            plan = FetchPlan(Package(Item(children=(wanted,))), {known.id: candidates})
            plan.obeys_robots = origin.kind is SupplierKind.PRODUCER and self._obeys_robots(damaged.version)
            try:
                collected = await Collector(fetcher, self._committer.spool).collect(plan, PreviousVersion())
            except Unreachable:
                self._suppliers.down.add(getattr(fetcher.settings, "url", ""))
                continue
            try:
                if not collected.problems:
                    await self._done(damage, origin, GoodCopy(collected.content[known.sha256], known.media_type))
                    return True
            finally:
                collected.discard()
        return False

    def _obeys_robots(self, version: Version) -> bool:
        is_package = not any(format_in(hop.namespace) for hop in version.provenance[:1])
        source = self._archive.settings.sources.get(version.custody.source)
        return source.obeys_robots(is_package=is_package) if source else not is_package

    async def _version_with(self, damage: Damage) -> _DamagedVersion:
        """The damage comes in the order of its versions, so only the last few are kept."""
        key = damage.asset, damage.version
        if key not in self._damaged_versions:
            if len(self._damaged_versions) >= REPAIRS_AT_ONCE:
                del self._damaged_versions[next(iter(self._damaged_versions))]
            self._damaged_versions[key] = asyncio.ensure_future(
                in_thread(_DamagedVersion, self._archive, self._suppliers, damage)
            )
        return await asyncio.shield(self._damaged_versions[key])

    async def _places(
        self, damaged: _DamagedVersion, stream: Datastream, *, from_peers: bool
    ) -> AsyncIterator[tuple[Supplier, Fetcher, list[Candidate]]]:
        """Give where the bytes were collected, where the version's record says they are, and each peer."""

        def at(url: str) -> list[Candidate]:
            return [Candidate(Location("", url, encodings=("gzip",)), Verified.NONE)]

        down = self._suppliers.down
        if producer := await self._suppliers.producer(damaged.version):
            source, fetcher = producer
            is_up = source.settings.url not in down
            collected_from = stream.receipt.url if stream.receipt else ""
            if collected_from and MASK not in collected_from and is_up:
                yield Supplier(SupplierKind.PRODUCER), fetcher, at(collected_from)
            async for origin, checked in damaged.offers():
                candidates = checked.plan.candidates.get(stream.id, []) if checked.plan else []
                if source.settings.url in down:
                    candidates = [by_value for by_value in candidates if not by_value.location.url]
                if candidates:
                    yield Supplier(SupplierKind.PRODUCER) if candidates[0].location.url else origin, fetcher, candidates
        for peer, fetcher in await self._suppliers.peers() if from_peers else []:
            if peer.settings.url not in down:
                url = f"{peer.settings.url.removesuffix('/oai')}/datastreams/{stream.sha256}"
                yield Supplier(SupplierKind.PEER, peer.name), fetcher, at(url)
