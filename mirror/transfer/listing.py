"""Gets a whole list out of a producer, however it has to be asked.

An expired token starts the list again. A page that always fails is gone around, record by record. A list that fails
deep down, or is refused as too large, is asked for in halves by date.
"""

from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import timedelta

from mirror.archive.scratch import Listed
from mirror.formats.oai_pages import Page
from mirror.formats.oai_records import Header
from mirror.model import times
from mirror.model.errors import Unreachable
from mirror.transfer.oai_client import NoAnswer, Refused
from mirror.transfer.session import Session

_FIRST_DAY = "1990-01-01"


@dataclass(frozen=True, slots=True)
class Window:
    """A set and a span of datestamps. An empty end is open."""

    spec: str = ""
    start: str = ""
    end: str = ""

    def arguments(self, prefix: str, has_seconds: bool) -> dict[str, str]:
        start, end = self.start[:10], self.end[:10]
        if has_seconds and max(len(self.start), len(self.end)) > 10:
            start, end = self.start and (self.start + "T00:00:00Z")[:20], self.end and (self.end + "T23:59:59Z")[:20]
        values = {"metadataPrefix": prefix, "set": self.spec, "from": start, "until": end}
        return {name: value for name, value in values.items() if value}

    def halves(self, earliest: str, now: str, has_seconds: bool) -> "tuple[Window, Window] | None":
        """The outer ends stay open: a producer's earliestDatestamp and clock are only hints."""
        unit, size = (timedelta(seconds=1), 20) if has_seconds else (timedelta(days=1), 10)
        first = times.moment((self.start or earliest or _FIRST_DAY)[:size])
        last = times.moment(((self.end or now) + "T23:59:59Z")[:size])
        if last - first < unit:
            return None
        middle = first + (last - first) // unit // 2 * unit
        return replace(self, end=times.stamp(middle)[:size]), replace(self, start=times.stamp(middle + unit)[:size])


class Lister:
    """Serves one list."""

    def __init__(self, session: Session) -> None:
        self.response_date = ""  # the first, which is the earliest
        self._session, self._has_seconds = session, session.identity.has_seconds

    async def records(self, window: Window, listed: Listed) -> None:
        """Offers the intake each record that is not in `listed` yet, and adds it there."""

        def take(page: Page) -> None:
            fresh = [r for r in page.records if listed.add(r.header.identifier, r.header.datestamp)]
            self._session.offer(fresh, page.complete_list_size)

        async def whole(part: Window) -> None:
            try:
                await self._walk("ListRecords", part, take)
            except NoAnswer as error:
                if (
                    error.is_down
                    or error.status in (401, 403, 413)
                    or (isinstance(error, Refused) and not error.pages_before)
                ):
                    raise
                await self._go_around(part, listed, error)

        await self._in_halves(window, whole)

    async def headers(self, window: Window, take: Callable[[list[Header]], None]) -> None:
        """A header may come more than once."""
        await self._in_halves(
            window,
            lambda part: self._walk("ListIdentifiers", part, lambda page: take([r.header for r in page.records])),
        )

    async def _in_halves(self, window: Window, work: Callable[[Window], Awaitable[None]]) -> None:
        try:
            await work(window)
        except NoAnswer as error:
            identity = self._session.identity
            halves = window.halves(identity.earliest, identity.now or times.now(), self._has_seconds)
            if not (halves and (error.status == 413 or error.pages_before) and await self._session.is_answering()):
                raise
            self._session.tally.warn(f"asking for the list in parts by date, as {error}")
            self.response_date = self.response_date or identity.now
            for half in halves:
                await self._in_halves(half, work)

    async def _go_around(self, window: Window, listed: Listed, cause: NoAnswer) -> None:
        session = self._session
        with closing(Listed(session.spool)) as wanted:

            def take(page: Page) -> None:
                headers = [r.header for r in page.records if not listed.has(r.header.identifier, r.header.datestamp)]
                # Within one day a datestamp cannot show a change.
                wanted.update(session.differing(headers, trust_days=not window.start))

            try:
                await self._walk("ListIdentifiers", window, take)
            except NoAnswer as error:
                cause.pages_before = max(cause.pages_before, error.pages_before)
                raise (error if error.status == 413 else cause) from None
            session.tally.warn(f"going on record by record, as {cause}")
            culprits = await session.fetch_records(wanted, listed)
        if cause.status == 200 and not culprits:
            # No record explains the broken page, so it may have hidden anything. The position stays.
            raise Unreachable(f"{cause}; what ListIdentifiers names was fetched record by record")

    async def _walk(self, verb: str, window: Window, take: Callable[[Page], None]) -> None:
        session, settings = self._session, self._session.source.settings
        restarts = 0
        while True:
            count, size = 0, None
            try:
                async with session.client.connection():
                    async for page in session.client.pages(
                        verb, window.arguments(settings.metadata_prefix, self._has_seconds)
                    ):
                        self.response_date = self.response_date or page.response_date
                        count, size = count + len(page.records), page.complete_list_size or size
                        take(page)
            except Refused as error:
                if "badResumptionToken" in error.errors and (restarts := restarts + 1) <= max(settings.retries, 1):
                    session.tally.warn("a resumption token has expired; starting the list again")
                    continue
                if (
                    "badArgument" in error.errors
                    and not error.pages_before
                    and self._has_seconds
                    and (window.start or window.end)
                ):
                    self._has_seconds = False
                    continue
                # DSpace ends a list so when its last page would be empty. ListRecords is then checked by its headers.
                is_whole = count >= size if size else verb == "ListIdentifiers"
                if "noRecordsMatch" not in error.errors or not is_whole:
                    raise
            if size and count < size:
                session.tally.warn(
                    f"the list promised {size:,} records and held {count:,}; `mirror reconcile` looks for the rest"
                )
            return
