"""Writes that come through the Connector API. They end in the same ingest as a harvest.

A change made here is ours: its version names us as its origin, and carries no producer's provenance.
"""

import asyncio
import base64
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache
from typing import ParamSpec, Protocol, TypeVar
from urllib.parse import unquote, urlsplit
from weakref import WeakValueDictionary

from mirror.archive.access import as_editable, load_for
from mirror.archive.changes import RecordChange, Submission
from mirror.archive.older_catalog import refuse_outdated_asset
from mirror.archive.storage.locks import asset_lock
from mirror.clients.credentials import load_credentials
from mirror.clients.fetcher import Fetcher
from mirror.clients.urls import has_scheme
from mirror.common.tasks import for_each, in_thread
from mirror.config.settings import CONNECTOR
from mirror.formats import xml
from mirror.formats.file_names import name_from
from mirror.formats.packages.base_reader import Location, ParsedPackage
from mirror.formats.scape import after_edits
from mirror.formats.scape.documents import new_id
from mirror.formats.scape.entities import as_entity
from mirror.formats.scape.masked_urls import unmask
from mirror.formats.scape.sip_reader import InvalidSip, read_sip
from mirror.model import times
from mirror.model.claims import Claim, Sender
from mirror.model.errors import Code, IdTaken, MirrorError, NoSuchEntity, Problem, Unreachable
from mirror.model.events import DepositAccepted, DepositFailure, Event
from mirror.model.package import Attributes, Datastream, Digest, Holding, Package
from mirror.model.versions import Origin, Version
from mirror.signatures.trust import Trust
from mirror.signatures.verification import Findings, verify
from mirror.workflows.runtime import Runtime
from mirror.workflows.verify.collect import Collected, Collector
from mirror.workflows.verify.fetch_plan import FetchPlan, plan_fetches
from mirror.workflows.verify.previous_version import PreviousVersion

DEPOSITS_AT_ONCE = 4

_REFERENCE_SCHEMES = ("http", "https", "ftp", "hdfs", "webhdfs", "s3")
_log = logging.getLogger(__name__)
_P = ParamSpec("_P")
_T = TypeVar("_T")


class Run(Protocol):
    """Runs work that grows with a package in a thread, when it is the depositor's turn."""

    def __call__(self, work: Callable[_P, _T], /, *arguments: _P.args, **options: _P.kwargs) -> Awaitable[_T]: ...


class EntityChanged(Exception):
    """The entity is not at the version that the client named."""


@dataclass(frozen=True, slots=True)
class Draft:
    """A package to store. Managed datastreams that have no SHA-256 yet are collected from their URLs."""

    package: Package
    sip: ParsedPackage | None = None
    events: tuple[Event, ...] = ()


class Depositor:
    def __init__(self, runtime: Runtime) -> None:
        self._archive = runtime.archive
        self._committer = runtime.committer
        self._busy: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def create(self, data: bytes, agent: Attributes, run: Run) -> Version:
        sip = await run(read_sip, data)
        asset = _entity_id(sip)
        async with self._busy.setdefault(asset, asyncio.Lock()), self._archive.locks.turn(asset_lock(asset)):
            await in_thread(self._check_free, asset)
            return await self._create(asset, sip, agent, times.now(), run)

    async def accept(self, data: bytes, agent: Attributes, run: Run) -> str:
        """Return the entity's id once the SIP is on the event tape."""
        asset = _entity_id(await run(read_sip, data))
        async with self._busy.setdefault(asset, asyncio.Lock()), self._archive.locks.turn(asset_lock(asset)):
            await in_thread(self._check_free, asset)
            await self._committer.commit(DepositAccepted(sip=base64.b64encode(data).decode()).about(asset, agent=agent))
        return asset

    async def ingest_accepted(self) -> None:
        """Ingest deposits until none waits that no other node has taken.

        One that was cut short starts from the beginning.
        """
        elsewhere: set[str] = set()

        async def ingest(asset: str) -> None:
            async with self._archive.locks.if_free(asset_lock(f"deposit {asset}")) as is_ours:
                if is_ours:
                    await self._ingest_accepted(asset)
                else:
                    elsewhere.add(asset)

        def free() -> list[str]:
            return [a for a in self._archive.deposits.waiting(100 + len(elsewhere)) if a not in elsewhere]

        while waiting := await asyncio.to_thread(free):
            await for_each(waiting, ingest, DEPOSITS_AT_ONCE)

    async def change(
        self,
        asset: str,
        edit: Callable[[Version], Draft],
        agent: Attributes,
        run: Run,
        accepts: Callable[[int], bool] = lambda _number: True,
    ) -> Version:
        """Edit the newest version, as an entity. If another writer comes first, the edit is made again on theirs."""
        started = times.now()
        async with self._busy.setdefault(asset, asyncio.Lock()):
            while True:
                last = await run(self._newest, asset, accepts)
                entity = await run(as_editable, self._archive, last)
                draft = await run(edit, replace(last, package=entity))
                if version := await self._store(asset, draft, last, agent, started, run):
                    return version

    def _newest(self, asset: str, accepts: Callable[[int], bool]) -> Version:
        listing = self._archive.versions.newest(asset)
        if listing is None or listing.deleted:
            raise NoSuchEntity(f"there is no entity {asset}")
        self._archive.withdrawals.check(asset)
        refuse_outdated_asset(self._archive, asset)
        if not accepts(listing.number):
            raise EntityChanged(f"the entity is at version {listing.number}")
        return load_for(self._archive, listing, is_logged_in=True)

    def _check_free(self, asset: str) -> None:
        listing = self._archive.versions.newest(asset)
        deposit = self._archive.deposits.of(asset)
        if (listing and listing.number) or (deposit and not deposit.error):
            raise IdTaken(f"the id {asset} is taken")
        refuse_outdated_asset(self._archive, asset)

    async def _create(self, asset: str, sip: ParsedPackage, agent: Attributes, started: str, run: Run) -> Version:
        if version := await self._store(asset, Draft(sip.package, sip), None, agent, started, run):
            return version
        raise IdTaken(f"the id {asset} is taken")

    async def _ingest_accepted(self, asset: str) -> None:
        deposit = await in_thread(self._archive.deposits.of, asset)
        if deposit is None or deposit.error:
            return
        agent = tuple((name, value) for name, value in deposit.agent)
        try:
            sip = await asyncio.to_thread(read_sip, base64.b64decode(deposit.sip))
            await self._create(asset, sip, agent, deposit.at, asyncio.to_thread)
        except MirrorError:
            raise
        except Exception as error:  # noqa: BLE001 - a deposit that waited for ever would hold up all behind it
            detail = str(error) if isinstance(error, InvalidSip | IdTaken) else _reason(Problem.of_our_own(error))
            _log.warning("the ingest of %s failed: %s", asset, detail)
            failure = DepositFailure(detail=detail, started=deposit.at).about(asset, agent=agent)
            await self._committer.commit(failure)

    async def _store(
        self, asset: str, draft: Draft, last: Version | None, agent: Attributes, started: str, run: Run
    ) -> Version | None:
        """Return None if the entity has moved on meanwhile."""
        settings = self._archive.settings
        collected = await self._collect(asset, draft, last, run)
        if last:
            try:
                collected.package = await run(self._with_what_stays_closed, collected.package, last)
            except BaseException:
                collected.discard()
                raise
        root = collected.package.root
        collected.package = replace(collected.package, root=replace(root, identifiers=root.identifiers or (asset,)))
        # An asset stays with its source, so that changing it here opens nothing that the source restricts.
        source, access = (last.custody.source, last.custody.access) if last else (CONNECTOR, settings.connector.access)
        sender = Sender(source, settings.oai_url, settings.access_by_source.get(source, access))
        claim = Claim(
            asset=asset,
            sender=sender,
            origin=Origin(settings.oai_url, await in_thread(self._archive.catalog.now)),
            builds_on=last.sequence if last else 0,
        )
        sets = last.custody.sets if last else ()
        submission = collected.filled_into(
            Submission(claim=claim, sets=sets, started=started, agent=agent, events=draft.events)
        )
        try:
            [result] = await self._committer.commit(
                RecordChange(source=CONNECTOR, identifier=asset, submission=submission, asset=asset, is_a_record=False)
            )
        finally:
            collected.discard()
        if result.problems:
            raise InvalidSip(*map(_reason, result.problems))
        return result.version

    def _with_what_stays_closed(self, package: Package, last: Version) -> Package:
        return after_edits.with_closed_files_closed(package, self._archive.restrictions.as_entity(last))

    def _plan(self, asset: str, draft: Draft, last: Version | None) -> FetchPlan:
        """Work out what to fetch. Raise Invalid if anything is wrong before that."""
        reading = replace(draft.sip) if draft.sip else _reading_of(draft.package)
        findings = verify(reading.element, reading, Trust([], datetime.now(UTC))) if draft.sip else Findings()
        reading.xpaths = dict(reading.xpaths)
        held_files = cache(lambda number: self._held_files(asset, number))
        reading.package = draft.package.with_datastreams(
            lambda stream: self._if_ours(asset, stream, reading, held_files)
        )
        if last:
            unmask(reading, last.package)
        plan = plan_fetches(reading, findings, self._archive.settings.connector.collecting)
        not_held = (Holding.REFERENCED, Holding.WITHHELD)
        referenced = (s for s in plan.package.datastreams() if s.holding in not_held and s.id in reading.xpaths)
        reasons = [_reason(problem) for problem in (*findings.problems, *plan.problems)]
        reasons += [
            f"the file {stream.id} is at {(stream.urls or ['no location'])[0]}, where no client can be sent"
            for stream in referenced
            if (stream.urls or [""])[0].partition("://")[0].lower() not in _REFERENCE_SCHEMES
        ]
        if reasons:
            raise InvalidSip(*reasons)
        return plan

    async def _collect(self, asset: str, draft: Draft, last: Version | None, run: Run) -> Collected:
        settings = self._archive.settings
        plan = await run(self._plan, asset, draft, last)
        if not plan.candidates:
            return Collected(package=plan.package)
        previous = await run(PreviousVersion.of, self._archive.versions, last) if last else PreviousVersion()
        credentials = load_credentials(settings.connector, f"{settings.file}: [connector]")
        try:
            async with Fetcher(settings.connector, None, credentials, settings.contact) as fetcher:
                collected = await Collector(fetcher, self._committer.spool).collect(plan, previous)
        except Unreachable as error:
            raise InvalidSip(f"fetch-failed: {error}") from None
        if collected.problems:
            collected.discard()
            raise InvalidSip(*map(_reason, collected.problems))
        return collected

    def _held_files(self, asset: str, number: str) -> Mapping[str, Datastream]:
        """Return, by id, the managed files of the version with this number, or else of the newest."""
        versions = self._archive.versions
        listing = versions.numbered(asset, int(number[:9])) if number.isdecimal() else versions.newest(asset, live=True)
        return {file.id: file for file in as_entity(versions.load(listing).package).managed()} if listing else {}

    def _if_ours(
        self,
        asset: str,
        stream: Datastream,
        reading: ParsedPackage,
        held_files: Callable[[str], Mapping[str, Datastream]],
    ) -> Datastream:
        """A client that sends back what it got names this entity's files by our own URLs. Those need no fetching."""
        start = self._archive.settings.server.url + "/file/"
        if stream.id not in reading.xpaths or not stream.urls or not stream.urls[0].startswith(start):
            return stream
        ids = [
            unquote(segment) for segment in urlsplit("//h/" + stream.urls[0].removeprefix(start)).path.split("/")[1:]
        ]
        old = held_files("".join(ids[3:4])).get(ids[2]) if len(ids) > 2 and ids[0] == asset else None
        if old is None or stream.size not in (None, old.size):
            return stream
        if not set(stream.digests) <= {*old.digests, Digest("sha256", old.sha256)}:
            return stream
        del reading.xpaths[stream.id]
        if stream.name == name_from(stream.urls):  # The client gave no name, and our URL ends in a version number.
            stream = replace(stream, name=old.name)
        described = ("id", "media_type", "name", "attributes", "metadata", "parts")
        return replace(old, **{name: getattr(stream, name) for name in described})


def _entity_id(sip: ParsedPackage) -> str:
    return sip.element.get("OBJID", "").strip() or new_id("entity")


def _reading_of(package: Package) -> ParsedPackage:
    """Describe the files that an edit has added."""
    reading = ParsedPackage(format="scape", element=xml.parse_own("<edit/>"), package=package)
    for stream in (stream for stream in package.managed() if not stream.sha256):
        xpath = f"//scape:*[scape:identifier/scape:value='{stream.id}']/scape:uri"
        reading.xpaths[stream.id] = xpath
        reading.locations[stream.id] = [Location(xpath, url) for url in stream.urls]
    return reading


def _reason(problem: Problem) -> str:
    """Anyone may read the reason at /lifecycle, so it quotes nothing of what was fetched."""
    where = problem.uri or problem.xpath
    detail = problem.detail
    if problem.code is Code.UNRESOLVABLE_LOCATION and problem.uri and not has_scheme(problem.uri):
        detail = "the reference is relative"  # The settings that the usual words name are no help to a depositor.
    if problem.code is Code.UNEXPECTED_CONTENT:
        detail = "the answer is not a file of the declared kind; it may be a login page, or empty"
    return f"{problem.code}: {detail}" + (f" ({where})" if where else "")
