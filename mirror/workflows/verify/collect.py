"""Collects the datastreams of one package side by side. It yields all of them, verified, or none."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from mirror.archive.changes import Submission
from mirror.archive.spool.spool import Spool, Spooled
from mirror.clients.download import Downloaded, NoSuchFile, download, too_large
from mirror.clients.fetcher import Fetcher
from mirror.clients.requests import Request
from mirror.clients.urls import parse_url
from mirror.common.tasks import for_each, in_thread
from mirror.formats.file_names import name_in_disposition, with_hash_escaped
from mirror.formats.media_types import bare_media_type
from mirror.formats.metadata import referred_rights
from mirror.model import times
from mirror.model.errors import Code, PackageRejected, Problem, Refused
from mirror.model.package import Datastream, Package, Receipt, Verified, strongest, weakest
from mirror.model.values import replace
from mirror.workflows.verify import possible_rights, stamped_files
from mirror.workflows.verify.download_digests import Expected, choose_and_check_bytes, needs_decoding
from mirror.workflows.verify.fetch_plan import Candidate, FetchPlan
from mirror.workflows.verify.previous_version import PreviousVersion, Recheck, lacks_a_name

_NOT_REACHED = (Code.FETCH_FAILED, Code.FORBIDDEN_LOCATION, Code.UNRESOLVABLE_LOCATION)


@dataclass(slots=True, kw_only=True)
class Collected:
    package: Package
    content: dict[str, Spooled] = field(default_factory=dict)  # by SHA-256
    problems: list[Problem] = field(default_factory=list)
    checked: dict[str, Verified] = field(default_factory=dict)  # by SHA-256
    refusals: dict[str, Problem] = field(default_factory=dict)  # by datastream: the problems that are such
    was_refused_by_the_server: bool = False  # and not only marked as closed in the record
    stamped: list[str] = field(default_factory=list)  # the URLs of files that are different each time
    steady: list[str] = field(default_factory=list)  # the SHA-256 of replaced files that have not changed again
    unread_rights: list[possible_rights.Unread] = field(default_factory=list)

    def note_check(self, stream: Datastream) -> None:
        """Note that the bytes have matched all that the datastream declares. The ingest takes no others."""
        self.checked[stream.sha256] = strongest(stream.verified, self.checked.get(stream.sha256, Verified.NONE))

    def filled_into(self, submission: Submission) -> Submission:
        return replace(submission, package=self.package, content=self.content, checked=self.checked)

    def keep(self, content: Spooled) -> None:
        """Keep the bytes, unless equal ones are kept already."""
        if self.content.setdefault(content.hasher.hexdigest(), content) is not content:
            content.discard()

    def discard(self) -> None:
        for content in self.content.values():
            content.discard()


@dataclass(frozen=True, slots=True)
class Terms:
    """How a harvest wants one record's files."""

    asset: str = ""
    asks_for_closed_files: bool = True  # though the record marks them as restricted
    ignores_stamps: bool = True  # It keeps the file that we hold, if the site makes each download different.
    was_closed: bool = False  # The last version is closed as a whole, perhaps by rights that it only refers to.
    newly_restricts: Callable[[Spooled, Datastream], bool] = lambda _fresh, _held: False  # of a record in a file


class Collector:
    def __init__(self, fetcher: Fetcher, spool: Spool, on_download: Callable[[int], None] = lambda _size: None) -> None:
        self.fetcher = fetcher
        self.spool = spool
        self.on_download = on_download

    async def collect(self, plan: FetchPlan, previous: PreviousVersion, terms: Terms | None = None) -> Collected:
        """The caller discards the result once it is committed."""
        collection = _Collection(self, plan, previous, terms or Terms())
        try:
            return await collection.run()
        except BaseException:
            collection.collected.discard()
            raise


class _Collection:
    """The work on one package."""

    def __init__(self, collector: Collector, plan: FetchPlan, previous: PreviousVersion, terms: Terms) -> None:
        self.collected = Collected(package=plan.package)
        self._fetcher = collector.fetcher
        self._spool = collector.spool
        self._on_download = collector.on_download
        self._plan = plan
        self._previous = previous
        self._terms = terms

    @cached_property
    def _ids_of_records(self) -> set[str]:
        return self._plan.package.ids_of_record_files()

    async def run(self) -> Collected:
        collected = self.collected
        plan = self._plan
        streams = [stream for stream in plan.package.managed() if stream.id in plan.candidates]
        done: dict[str, Datastream | Problem] = {}

        async def one(stream: Datastream) -> None:
            done[stream.id] = await self._datastream(stream, plan.candidates[stream.id])

        has_to_fetch = len(plan.fetched_ahead) < len(streams)
        await for_each(streams, one, self._fetcher.settings.connections if has_to_fetch else 1)
        collected.problems = [found for stream in streams if isinstance(found := done[stream.id], Problem)]
        ready = {stream.id: stream for stream in done.values() if isinstance(stream, Datastream)}
        collected.package = plan.package.with_datastreams(lambda stream: ready.get(stream.id, stream))
        for stream in ready.values():
            collected.note_check(stream)
        for sha256 in collected.content.keys() - collected.checked.keys():  # They were only stamped copies.
            collected.content.pop(sha256).discard()
        if plan.possible_rights:
            closes, collected.unread_rights = await possible_rights.judge(
                plan, self._fetcher, self._spool, self._terms.asset, was_closed=self._terms.was_closed
            )
            collected.package = referred_rights.closed(collected.package) if closes else collected.package
        return collected

    async def _datastream(self, stream: Datastream, candidates: list[Candidate]) -> Datastream | Problem:
        if candidates[0].location.url and (held := self._previous.same_as(stream)):
            verified = weakest(*(candidate.verified for candidate in candidates))
            return _as_held(stream, held, self._previous, candidates[0], verified)
        problems = []
        refusals = []
        for candidate in candidates:
            try:
                return await self._by_way(stream, candidate)
            except PackageRejected as error:
                problems.append(error.problem(candidate.location.xpath, candidate.location.url))
                refusals += problems[-1:] if isinstance(error, Refused) else []
                self.collected.was_refused_by_the_server |= isinstance(error, Refused) and not self._spares(candidate)
            except MemoryError as error:
                return Problem.of_our_own(error)
        if refusals and all(problem in refusals or problem.code in _NOT_REACHED for problem in problems):
            self.collected.refusals[stream.id] = refusals[0]
        # Wrong bytes say more than a location that gave none.
        return min(problems, key=lambda problem: problem.code in _NOT_REACHED)

    def _spares(self, candidate: Candidate) -> bool:
        """Tell whether we take the record's word that the file is closed, and spare the server the question."""
        location = candidate.location
        may_be_spared = location.is_marked_closed and not self._terms.asks_for_closed_files
        return may_be_spared and not self._previous.has_file_from(location.url)

    async def _by_way(self, stream: Datastream, candidate: Candidate) -> Datastream:
        location = candidate.location
        if location.data is not None:
            return await self._carried(stream, candidate, location.data)
        if self._spares(candidate):
            raise Refused(Code.FETCH_FAILED, "the record marks this file as restricted")
        held = self._previous.from_url(stream, location.url)
        is_routine = self._previous.recheck is Recheck.ROUTINE
        fresh = await self._fetched(stream, candidate, held.receipt if held and is_routine else None)
        if held is None:
            assert fresh is not None
            return fresh
        replacements = stamped_files.replacements_of(held) if is_routine else 0
        if fresh is None or fresh.sha256 == held.sha256:
            self.collected.steady += [held.sha256] if replacements else []
            if fresh:
                return fresh
        elif not await self._is_stamped(stream, candidate, held, fresh, replacements):
            return stamped_files.with_replacements(fresh, replacements + 1) if is_routine else fresh
        was_checked = held.receipt is not None and held.receipt.digest != ""
        verified = strongest(candidate.verified, Verified.CHECKSUM if was_checked else Verified.NONE)
        return _as_held(stream, held, self._previous, candidate, verified)

    async def _is_stamped(
        self, stream: Datastream, candidate: Candidate, held: Datastream, fresh: Datastream, replacements: int
    ) -> bool:
        """A second download shows a stamp that changes at once. One that holds the day shows only over several runs."""
        if not (self._terms.ignores_stamps and stamped_files.differs_by_a_stamp_at_most(held, fresh)):
            return False
        is_a_record = stream.id in self._ids_of_records
        if is_a_record and await in_thread(self._terms.newly_restricts, self.collected.content[fresh.sha256], held):
            return False
        if replacements < stamped_files.MOST_REPLACEMENTS_IN_A_ROW:
            again = await self._fetched(stream, candidate, None)
            if again and again.sha256 == fresh.sha256:
                return False
        self.collected.stamped.append(candidate.location.url)
        return True

    async def _carried(self, stream: Datastream, candidate: Candidate, data: bytes) -> Datastream:
        max_size = self._fetcher.settings.max_datastream_size
        if len(data) > max_size:
            raise too_large(max_size)
        content = self._spool.holding([data], (digest.algorithm for digest in stream.digests))
        return await self._checked(stream, candidate, Downloaded(content=content, is_fetched=False))

    async def _fetched(
        self, stream: Datastream, candidate: Candidate, unless: Receipt | None, *, resume: bool = True
    ) -> Datastream | None:
        """Return None if the file has not changed since the receipt `unless`."""
        got = await self._download(candidate.location.url, stream, unless, resume)
        if got is None:
            return None
        self._on_download(got.content.size)
        try:
            return await self._checked(stream, candidate, got)
        except PackageRejected:
            if not got.was_resumed:
                raise
        # The file may have changed between the two halves.
        return await self._fetched(stream, candidate, unless, resume=False)

    async def _download(self, url: str, stream: Datastream, unless: Receipt | None, resume: bool) -> Downloaded | None:
        if ahead := self._plan.fetched_ahead.pop(stream.id, None):  # The first location is asked for first.
            return ahead.spooled(self._spool, stream)
        request = Request(url=parse_url(url), asset=self._terms.asset, obeys_robots=self._plan.obeys_robots)
        try:
            return await download(self._fetcher, self._spool, request, stream, unless=unless, resume=resume)
        except NoSuchFile:
            if with_hash_escaped(url) == url:
                raise
        return await self._download(with_hash_escaped(url), stream, unless, resume)

    async def _checked(self, stream: Datastream, candidate: Candidate, got: Downloaded) -> Datastream:
        location = candidate.location
        max_size = self._fetcher.settings.max_datastream_size
        expected = Expected(stream, location.encodings, candidate.steps, max_size, self._plan.is_package)
        content, encoding = await self._choose_bytes(got, expected)
        served_type = bare_media_type(got.media_type) if got.media_type and not self._plan.is_package else ""
        return replace(
            stream,
            name=(got.disposition and lacks_a_name(stream) and name_in_disposition(got.disposition)) or stream.name,
            media_type=stream.media_type or served_type,
            sha256=content.hasher.hexdigest(),
            size=content.size,
            verified=strongest(candidate.verified, Verified.CHECKSUM) if got.digests else candidate.verified,
            encoding=stream.encoding or encoding,
            receipt=Receipt(
                xpath=location.xpath,
                url=location.url,
                at=times.now(),
                etag=got.etag,
                last_modified=got.last_modified,
                digest=" ".join([f"{digest.algorithm}:{digest.value}" for digest in got.digests]),
            ),
        )

    async def _choose_bytes(self, got: Downloaded, expected: Expected) -> tuple[Spooled, str]:
        def keep() -> tuple[Spooled, str]:
            content, encoding = choose_and_check_bytes(got, expected, self._spool)
            self.collected.keep(content)
            return content, encoding

        if needs_decoding(got, expected):
            return await in_thread(keep)
        return keep()


def _as_held(
    wanted: Datastream, held: Datastream, previous: PreviousVersion, candidate: Candidate, verified: Verified
) -> Datastream:
    receipt = replace(
        held.receipt or Receipt(xpath="", url=candidate.location.url, at=times.now()), xpath=candidate.location.xpath
    )
    return replace(
        wanted,
        name=previous.name_for(wanted, held),
        media_type=wanted.media_type or (held.media_type if wanted.urls == held.urls else ""),
        sha256=held.sha256,
        size=held.size,
        encoding=held.encoding,
        verified=verified,
        receipt=receipt,
    )
