"""Makes a lost package, or its harvested record, again. Only what agrees with the version's summary is taken."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial

from mirror.archive.archive import Archive
from mirror.archive.audit.known_rights import lifts_a_restriction, with_only_what_was_earned
from mirror.archive.storage.base import Unreadable
from mirror.archive.tables.versions import VersionRow
from mirror.clients.credentials import load_credentials
from mirror.clients.fetcher import Fetcher
from mirror.clients.oai import OaiClient
from mirror.config.settings import RESERVED_SOURCES, SourceSettings
from mirror.formats.containers import tape_payloads
from mirror.formats.digests import Hasher
from mirror.formats.metadata import referred_rights
from mirror.formats.oai.records import RawRecord
from mirror.formats.packages.registry import prefix_for
from mirror.formats.platforms.registry import format_in
from mirror.model import times
from mirror.model.errors import Damaged, PackageRejected, Unreachable
from mirror.model.package import Datastream, Holding, Package, Receipt, weakest
from mirror.model.repositories import same_repository
from mirror.model.versions import Version
from mirror.signatures.trust import Trust
from mirror.workflows.sources import Source, load_source
from mirror.workflows.verify.fetch_plan import FetchPlan, as_withheld
from mirror.workflows.verify.record import CheckedRecord, verify_record
from mirror.workflows.verify.resolving import with_what_it_leads_to

_log = logging.getLogger(__name__)


class SupplierKind(StrEnum):
    HARVEST_TAPE = "the harvest tape"
    PRODUCER = "the producer"
    PEER = "the peer"
    BACKUP = "a back-up"
    CATALOG = "the catalog"
    SUMMARY = "its summary"


@dataclass(frozen=True, slots=True)
class Supplier:
    """Where a good copy came from."""

    kind: SupplierKind
    name: str = ""

    def __str__(self) -> str:
        """Return the words for messages, and for the `origin` of a repair event."""
        return f"{self.kind} {self.name}".rstrip()


class Suppliers:
    """The producers and peers that a repair may ask. One that is down is not asked twice."""

    def __init__(self, archive: Archive, stack: AsyncExitStack) -> None:
        self.down: set[str] = set()
        self._archive = archive
        self._stack = stack
        self._open: dict[str, tuple[Source, Fetcher]] = {}
        self.has_met_unreadable = False

    def note_unreadable(self, error: Unreadable) -> None:
        """What cannot be read just now may yet give a good copy."""
        _log.warning("%s", error)
        self.has_met_unreadable = True

    async def producer(self, version: Version) -> tuple[Source, Fetcher] | None:
        """Connect to the producer by the source's settings, or if they are gone, by the stored provenance alone."""
        settings = self._archive.settings
        name = version.custody.source
        if name in settings.sources:
            return await self._connect(f"sources.{name}", lambda: load_source(settings, name))
        if not version.provenance:
            return None
        namespace = version.provenance[0].namespace
        prefix = syntax.name if (syntax := format_in(namespace)) else prefix_for(namespace)
        try:
            bare = SourceSettings(url=version.provenance[0].base_url, metadata_prefix=prefix, retries=1)
        except ValueError:  # An imported tape may name anything as its address.
            return None
        # Its versions may have come from several addresses, or in several formats.
        key = f"sources.{name} {bare.url} {prefix}"
        # Whoever wrote an imported tape chose its provenance, so that opens no private address.
        is_named_by_the_operator = name not in RESERVED_SOURCES or any(
            same_repository(bare.url, source.url) for source in settings.sources.values()
        )
        source = Source(name, bare, Trust([], datetime.now(UTC)))
        return await self._connect(key, lambda: source, may_be_private=is_named_by_the_operator)

    async def peers(self) -> list[tuple[Source, Fetcher]]:
        found = []
        for name, peer in self._archive.settings.peers.items():
            as_source = SourceSettings.model_construct(None, **dict(peer) | {"url": peer.url.rstrip("/") + "/oai"})
            found.append(
                await self._connect(f"peers.{name}", partial(Source, name, as_source, Trust([], datetime.now(UTC))))
            )
        return found

    async def offers(
        self, listing: VersionRow, summary: Version, *, from_peers: bool = True
    ) -> AsyncIterator[tuple[Supplier, CheckedRecord]]:
        """Give the version's record, from the harvest tape, the producer and each peer in turn, with where it came
        from.
        """
        producer = await self.producer(summary)
        if producer and listing.harvested:
            try:
                taped = await asyncio.to_thread(self._archive.storage.tape_record, listing.harvested)
            except Damaged:
                pass
            except Unreadable as error:
                self.note_unreadable(error)
            else:
                received = tape_payloads.read_harvested(taped).received
                # An embargo counts as it did on the day of the harvest.
                then = received.hop.harvested
                checked = await asyncio.to_thread(
                    verify_record, received.record, producer[0], then, received.resolution
                )
                yield Supplier(SupplierKind.HARVEST_TAPE), checked
        peers = await self.peers() if from_peers else []
        asked = [(Supplier(SupplierKind.PEER, peer.name), peer, fetcher, listing.asset) for peer, fetcher in peers]
        if producer and summary.provenance:
            asked.insert(0, (Supplier(SupplierKind.PRODUCER), *producer, summary.provenance[0].identifier))
        for where, source, fetcher, identifier in asked:
            if source.settings.url in self.down:
                continue
            try:
                record = await OaiClient(source.settings, fetcher, lambda _warning: None).get_record(identifier)
            except Unreachable as error:
                if getattr(error, "is_down", True):
                    self.down.add(source.settings.url)
            else:
                yield where, await _verified_now(record, source, fetcher)

    async def _connect(
        self, table: str, load: Callable[[], Source], *, may_be_private: bool = True
    ) -> tuple[Source, Fetcher]:
        if table not in self._open:
            source = load()
            settings = self._archive.settings
            credentials = load_credentials(source.settings, f"{settings.file}: [{table}]")
            fetcher = Fetcher(
                source.settings, source.settings.url, credentials, settings.contact, may_be_private=may_be_private
            )
            self._open[table] = source, await self._stack.enter_async_context(fetcher)
        return self._open[table]


async def _verified_now(record: RawRecord, source: Source, fetcher: Fetcher) -> CheckedRecord:
    checked = await asyncio.to_thread(verify_record, record, source, times.now())
    if not (checked.details_url or checked.landing_page):
        return checked
    try:
        return await with_what_it_leads_to(checked, source, fetcher, lambda _warning: None)
    except (PackageRejected, Unreachable):
        return replace(checked, plan=None)


def as_version(archive: Archive, summary: Version, checked: CheckedRecord, *, is_original: bool) -> Version | None:
    """Make the version again from a record, or return None if that record is of another version.

    `is_original` says that it is the very record from which the version was made. Any other must prove that by the
    origin's datestamp, by having no further file, and by lifting no restriction.
    """
    plan = checked.plan
    origin = checked.claim.origin if checked.claim else None
    if plan is None or origin is None:
        return None
    held = {stream.id: stream for stream in summary.package.datastreams() if stream.holding is not Holding.REFERENCED}
    is_its_like = origin.datestamp == summary.lineage.origin.datestamp and len(plan.package.managed()) <= len(held)
    if not (is_original or is_its_like) or not _has_these_files(archive, plan.package, held):
        return None
    stamp = summary.lineage.stamp
    package = plan.package.with_datastreams(lambda stream: _as_stored(stream, held.get(stream.id), plan, stamp))
    package = referred_rights.as_judged_in(summary.package, package)
    package = with_only_what_was_earned(archive.catalog, summary, package)
    verified = summary.lineage.verified if is_original else weakest(summary.lineage.verified, checked.verified)
    remade = replace(summary, package=package, lineage=replace(summary.lineage, verified=verified))
    return remade if is_original or not lifts_a_restriction(archive.catalog, summary, remade) else None


def _has_these_files(archive: Archive, package: Package, held: dict[str, Datastream]) -> bool:
    offered = {stream.id: stream for stream in package.datastreams()}
    return held.keys() <= offered.keys() and all(_agrees(archive, offered[name], held[name]) for name in held)


def _as_stored(stream: Datastream, known: Datastream | None, plan: FetchPlan, stamp: str) -> Datastream:
    if known is None:  # It was not chosen then.
        return replace(stream, holding=Holding.REFERENCED) if stream.holding is Holding.MANAGED else stream
    if known.holding is Holding.WITHHELD:
        return as_withheld(stream, plan.candidates.get(stream.id, []))
    receipt = Receipt(xpath="", url="", at=stamp)
    if candidates := plan.candidates.get(stream.id):
        receipt = Receipt(xpath=candidates[0].location.xpath, url=candidates[0].location.url, at=stamp)
    return replace(
        stream,
        holding=known.holding,
        name=known.name or stream.name,
        media_type=known.media_type or stream.media_type,
        sha256=known.sha256,
        size=known.size,
        verified=known.verified,
        encoding=known.encoding,
        receipt=receipt,
    )


def _agrees(archive: Archive, offered: Datastream, held: Datastream) -> bool:
    others = [digest for digest in offered.digests if digest.value != held.sha256]
    if not others or held.holding is Holding.WITHHELD:
        return True
    hasher = Hasher(digest.algorithm for digest in others)
    try:
        place = archive.versions.places([held.sha256]).get(held.sha256)
        for chunk in archive.versions.read(place, held.sha256) if place else ():
            hasher.update(chunk)
    except Damaged:
        return False
    return hasher.first_mismatch(others) is None
