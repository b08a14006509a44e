"""Mends what an audit has found. Good copies are appended to new containers, and no sealed file is edited."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from mirror.archive.entries import Change, GoodCopy, Refetched, Remade, Rewritten
from mirror.archive.preserving.audit import Audit
from mirror.archive.preserving.restore import find_backups, restore
from mirror.archive.storage.layout import LOST_ARC, STAND_INS, ContainerKind, kind_of
from mirror.archive.store import Archive
from mirror.archive.views.damage import UNKNOWN_LOSS, Damage, audit_event
from mirror.archive.views.holdings import Listing
from mirror.archive.views.verdicts import MISSING, NOT_CATALOGUED
from mirror.formats.reading import Location
from mirror.model.errors import Damaged, Unreachable
from mirror.model.history import Event, EventKind, Version
from mirror.model.package import Datastream, Digest, Item, Package, Verified
from mirror.transfer.collect import Collector, Previous
from mirror.transfer.fetcher import Fetcher
from mirror.transfer.remake import Suppliers, as_version
from mirror.transfer.session import Workplace
from mirror.transfer.tasks import for_each
from mirror.transfer.wants import Wants, Way

REPAIRS_AT_ONCE = 8

_MADE_GOOD = "every package, datastream and event in it has a good copy"
_log = logging.getLogger(__name__)


async def repair(
    place: Workplace,
    found: Audit,
    backup: Path | None,
    tell: Callable[[str], None],
    accept_loss: dict[str, str] | None = None,
) -> None:
    """`accept_loss` has the reason for which, and by whom, what cannot be repaired is given up."""
    archive = place.archive
    async with AsyncExitStack() as stack:
        mender = _Mender(place, Suppliers(archive, stack), tell)
        hurt = {damage.container for damage in found.damage(archive) if damage not in found.strays}
        if backup:
            given_up = {c.name for c in archive.damage.containers() if c.accepted and c.accepted == c.found}
            await mender.restore(hurt | set(filter(found.covers, given_up)), backup)
        # A package can be made again only over good bytes, and good bytes are found by their packages.
        for what in ("datastream", "package", "datastream", "harvested record", "event"):
            waiting = await asyncio.to_thread(lambda: {d.name: d for d in found.damage(archive) if d.what == what})  # noqa: B023
            await for_each([d for d in waiting.values() if d.name not in mender.given_up], mender.mend, REPAIRS_AT_ONCE)
    remaining = {damage.container for damage in found.damage(archive) if damage.what != "container"}
    for container in filter(None, map(archive.damage.container, sorted(hurt))):
        is_data = kind_of(container.name) is ContainerKind.DATA
        is_lost = container.name in remaining or (not container.accepted and _has_unknown_loss(archive, container.name))
        is_lost |= is_data and bool(container.fault) and LOST_ARC in remaining  # those bytes may have been in it
        is_intact = container.found == container.sha256
        if not container.sealed and not is_lost and not is_data:
            tell(f"{container.name} is still being written; repair it once more when it is sealed")
        if container.found and not is_intact and (accept_loss or not is_lost) and NOT_CATALOGUED not in container.fault:
            details = {"found": container.found, "fault": container.fault} | ((accept_loss or {}) if is_lost else {})
            await place.committer.commit(Event.new(EventKind.ACCEPTANCE, container.name, **details))
            if container.name not in STAND_INS:
                tell(f"{container.name}: " + ("its loss is accepted" if is_lost else _MADE_GOOD))
            if container.found != MISSING and not archive.storage.stated_checksum(container.name):
                archive.storage.write_checksum(container.name, container.found)


def _has_unknown_loss(archive: Archive, name: str) -> bool:
    since_its_restore = takewhile(lambda event: event.detail("what") != "container", archive.events.about(name))
    return any(event.detail(UNKNOWN_LOSS) for event in since_its_restore)


class _Mender:
    def __init__(self, place: Workplace, suppliers: Suppliers, tell: Callable[[str], None]) -> None:
        self.given_up: set[str] = set()
        self._archive, self._committer, self._suppliers, self._tell = place.archive, place.committer, suppliers, tell

    async def restore(self, names: set[str], folder: Path) -> None:
        for name, paths in sorted((await asyncio.to_thread(find_backups, folder, names)).items()):
            container = self._archive.damage.container(name)
            for path in paths if container and container.sealed else ():
                assert container is not None
                verdict = await asyncio.to_thread(restore, self._archive, self._committer.spool, container, path)
                if verdict:
                    await self._committer.commit(
                        audit_event(name, verdict),
                        Event.new(EventKind.REPAIR, name, what="container", origin="a back-up"),
                    )
                    rest = "" if verdict.is_sound else "; the catalog differs from it, so run `mirror reindex`"
                    self._tell(f"{name}: restored from {path}{rest}")
                    break
                _log.warning("the back-up %s is damaged too, and was not used", path)

    async def mend(self, damage: Damage) -> None:
        if damage.what == "datastream":
            await self._datastream(damage)
        elif damage.what == "event":
            await self._done(damage, "the catalog", Rewritten(self._archive.events.whole(damage.name)))
        elif listing := self._archive.holdings.package(damage.name):
            await self._record(damage, listing, self._archive.holdings.summary(listing))

    async def _done(self, damage: Damage, origin: str, change: Change) -> None:
        event = Event.new(
            EventKind.REPAIR,
            damage.asset or damage.container,
            what=damage.what,
            name=damage.name,
            container=damage.container,
            origin=origin,
        )
        await self._committer.commit(change, event)
        self._tell(f"{damage.asset or damage.container}: repaired the {damage.what} {damage.name} from {origin}")

    async def _record(self, damage: Damage, listing: Listing, summary: Version) -> None:
        if listing.deleted:  # its summary says all that there is to say
            await self._done(
                damage, "its summary", Remade(summary) if damage.what == "package" else Refetched(summary, None)
            )
            return None
        async for origin, offer in self._suppliers.offers(listing, summary):
            version = await asyncio.to_thread(
                as_version, self._archive, summary, offer, is_original=origin == "the harvest tape"
            )
            if version and damage.what == "package":
                return await self._done(damage, origin, Remade(replace(version, harvested=listing.harvested)))
            if version and origin == "the producer":  # only its own record has its signatures
                return await self._done(damage, origin, Refetched(summary, offer.received))
        return None

    async def _datastream(self, damage: Damage) -> None:
        listing = self._archive.holdings.numbered(damage.asset, damage.version)
        assert listing is not None
        try:
            version, is_whole = self._archive.holdings.load(listing), True
        except Damaged:
            version, is_whole = self._archive.holdings.summary(listing), False
        known = next(stream for stream in version.package.managed() if stream.sha256 == damage.name)
        wanted = Datastream(known.id, size=known.size, digests=(Digest("sha256", known.sha256),))
        async for origin, fetcher, ways in self._places(listing, version, known):
            wants = Wants(Package(Item(children=(wanted,))), {known.id: ways})
            try:
                collected = await Collector(fetcher, self._committer.spool).collect(wants, Previous())
            except Unreachable:
                self._suppliers.down.add(getattr(fetcher.settings, "url", ""))
                continue
            try:
                if not collected.problems:
                    return await self._done(damage, origin, GoodCopy(collected.content[known.sha256], known.media_type))
            finally:
                collected.discard()
        if is_whole:
            self.given_up.add(damage.name)
        return None

    async def _places(
        self, listing: Listing, version: Version, stream: Datastream
    ) -> AsyncIterator[tuple[str, Fetcher, list[Way]]]:
        """Where the bytes were collected, where the version's record says they are, and each peer."""

        def at(url: str) -> list[Way]:
            return [Way(Location("", url, encodings=("gzip",)), Verified.NONE)]

        down = self._suppliers.down
        if producer := await self._suppliers.producer(version):
            source, fetcher = producer
            if stream.receipt and stream.receipt.url and source.settings.url not in down:
                yield "the producer", fetcher, at(stream.receipt.url)
            async for origin, offer in self._suppliers.offers(listing, version):
                if origin.startswith("the peer"):
                    break
                offered = offer.wants.ways.get(stream.id, []) if offer.wants else []
                if ways := [way for way in offered if not way.location.url or source.settings.url not in down]:
                    yield "the producer" if ways[0].location.url else origin, fetcher, ways
        for peer, fetcher in await self._suppliers.peers():
            if peer.settings.url not in down:
                yield (
                    f"the peer {peer.name}",
                    fetcher,
                    at(f"{peer.settings.url.removesuffix('/oai')}/datastreams/{stream.sha256}"),
                )
