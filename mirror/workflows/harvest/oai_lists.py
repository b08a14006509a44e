"""Gets a whole list out of a producer, however it has to be asked.

An expired token starts the list again. A page that always fails is gone around, record by record. A list that fails
deep down, or is refused as too large, is asked for in halves by date.
"""

from collections.abc import Awaitable, Callable
from contextlib import closing

from mirror.archive.spool.disk_collections import Listed
from mirror.clients.oai import OaiErrorResponse, OaiRequestFailed
from mirror.formats.oai.pages import Page
from mirror.formats.oai.records import Header, RawRecord
from mirror.model import times
from mirror.model.errors import Unreachable
from mirror.workflows.harvest.date_windows import DateWindow
from mirror.workflows.harvest.list_checks import SetWatch, Twins
from mirror.workflows.harvest.session import HarvestSession

_SUSPECTS = 500


class Lister:
    """Serves one list. Each way of asking returns how many entries it met."""

    def __init__(self, session: HarvestSession) -> None:
        self.response_date = ""  # the first, which is the earliest
        self._session = session
        self._has_seconds = session.identity.has_seconds

    async def records(self, window: DateWindow, listed: Listed) -> int:
        """Offer the pipeline each record that is not in `listed` yet, and add it there."""
        session = self._session
        doubtful: list[str] = []
        tangled: list[Header] = []

        twins = Twins(session, listed)
        set_watch = SetWatch(window.spec)

        async def take(page: Page) -> None:
            set_watch.look_at(page.records)
            session.offer(list(twins.fresh(filter(window.has, page.records))), page.complete_list_size)
            doubtful.extend(page.doubtful)
            tangled.extend(page.tangled)

        async def whole(part: DateWindow) -> int:
            try:
                return await self._walk("ListRecords", part, take)
            except OaiRequestFailed as error:
                is_about_request = isinstance(error, OaiErrorResponse) and not error.pages_before
                if error.is_down or error.status in (401, 403, 413) or is_about_request:
                    raise
                return await self._go_around(part, listed, error)

        with closing(twins):
            count = await self._in_halves(window, whole)
            await twins.report()
        if warning := set_watch.warning():
            session.counts.warn(warning, always=True)
        await session.fetch_records((header.identifier for header in tangled), listed)
        is_named_in_headers = all(header.is_in(window.spec) for header in tangled)  # Some sets are not.
        await session.fetch_unless_quoted(doubtful, listed, window.spec if is_named_in_headers else "")
        return count

    async def headers(self, window: DateWindow, take: Callable[[list[RawRecord]], Awaitable[None]]) -> int:
        """A header may come more than once."""
        return await self._in_halves(
            window, lambda part: self._walk("ListIdentifiers", part, lambda page: take(page.records))
        )

    async def _in_halves(self, window: DateWindow, work: Callable[[DateWindow], Awaitable[int]]) -> int:
        try:
            return await work(window)
        except OaiRequestFailed as error:
            identity = self._session.identity
            halves = window.halves(identity.earliest, identity.now or times.now(), self._has_seconds)
            if not (halves and (error.status == 413 or error.pages_before) and await self._session.is_answering()):
                raise
            self._session.counts.warn(
                f"asking for the list in parts by date, as {error}", always=not (window.start or window.end)
            )
            self.response_date = self.response_date or identity.now
            count = sum([await self._in_halves(half, work) for half in halves])
            if count < max(error.records_before, 1):  # the parts hold less than the whole did
                raise
            return count

    async def _go_around(self, window: DateWindow, listed: Listed, cause: OaiRequestFailed) -> int:
        session = self._session
        # Even a record that we hold may be what breaks the page, and it is among the first that did not come.
        suspects = _SUSPECTS if cause.status == 200 else 0
        with closing(Listed(session.spool)) as wanted:

            async def take(page: Page) -> None:
                nonlocal suspects
                missed = [r for r in page.records if not listed.has(r.header.identifier, r.header.listing)]
                wanted.update(r.header.identifier for r in missed[:suspects] if not r.header.deleted)
                suspects = max(suspects - len(missed), 0)
                # Within one day a datestamp cannot show a change.
                await session.want(missed, wanted, trust_days=not window.start)

            try:
                count = await self._walk("ListIdentifiers", window, take)
            except OaiRequestFailed as error:
                cause.pages_before = max(cause.pages_before, error.pages_before)
                raise (error if error.status == 413 else cause) from None
            # A token promised more, so a list of headers that is no longer has been cut short too.
            promised = 1 if cause.pages_before and not isinstance(cause, OaiErrorResponse) else 0
            if count < cause.records_before + promised:
                raise cause
            session.counts.warn(f"going on record by record, as {cause}", always=True)
            culprits = await session.fetch_records(wanted, listed)
        if cause.status == 200 and not culprits:
            # No record explains the broken page, so it may have hidden anything. The position stays.
            raise Unreachable(f"{cause}; what ListIdentifiers names was fetched record by record")
        return count

    async def _walk(self, verb: str, window: DateWindow, take: Callable[[Page], Awaitable[None]]) -> int:
        """Follow one list to its end, and start it again where that may help."""
        session = self._session
        restarts_left = max(session.source.settings.retries, 1)
        while True:
            try:
                return await self._walk_once(verb, window, take)
            except OaiErrorResponse as error:
                if "badResumptionToken" in error.errors and restarts_left:
                    restarts_left -= 1
                    session.counts.warn("a resumption token has expired; starting the list again")
                elif self._may_know_only_days(error, window):
                    self._has_seconds = False
                else:
                    raise

    def _may_know_only_days(self, error: OaiErrorResponse, window: DateWindow) -> bool:
        has_asked_in_seconds = self._has_seconds and bool(window.start or window.end)
        return has_asked_in_seconds and "badArgument" in error.errors and not error.pages_before

    async def _walk_once(self, verb: str, window: DateWindow, take: Callable[[Page], Awaitable[None]]) -> int:
        session = self._session
        count = 0
        promised = 0
        arguments = window.arguments(session.source.settings.metadata_prefix, self._has_seconds)
        try:
            async with session.client.connection():
                async for page in session.client.pages(verb, arguments):
                    self.response_date = self.response_date or page.response_date
                    count += len(page.records)
                    session.note_listed(page.records)
                    promised = page.complete_list_size or promised
                    await take(page)
        except OaiRequestFailed as error:
            error.records_before = count
            # Some producers answer so when the last page would be empty. Only the promised size can prove that.
            is_no_match = isinstance(error, OaiErrorResponse) and "noRecordsMatch" in error.errors
            if not (is_no_match and 0 < promised <= count):
                raise
        if count < promised:
            shortfall = f"the list promised {promised:,} records and held {count:,}"
            session.counts.warn(f"{shortfall}; `mirror reconcile` looks for the rest", always=True)
        return count
