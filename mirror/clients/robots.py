"""Asks each host for its robots.txt, once in a run."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import ClientResponse
from yarl import URL

from mirror.clients.refusals import StartOf
from mirror.clients.requests import FetchError, Request
from mirror.formats import compression, robots
from mirror.formats.robots import RobotsRules
from mirror.model.errors import Code, PackageRejected, Unreachable

Fetch = Callable[[Request, Callable[[ClientResponse], Awaitable[bytes]]], Awaitable[bytes]]

_RULES_LAST_SECONDS = 86400  # RFC 9309 allows no longer.
_A_FAILURE_LASTS_SECONDS = 60


@dataclass(frozen=True, slots=True)
class _Known:
    rules: RobotsRules | None
    failure: str
    until: float


class RobotsFiles:
    def __init__(self, fetch: Fetch, start_of: StartOf, longest_delay: float) -> None:
        self._fetch = fetch
        self._start_of = start_of
        self._longest_delay = longest_delay
        self._known: dict[URL, _Known] = {}
        self._asking: dict[URL, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def check(self, url: URL) -> float:
        """Return the Crawl-delay. Raise PackageRejected unless we may ask for the URL."""
        file = url.origin().with_path("/robots.txt")
        rules = await self._rules_in(file)
        if not rules.allows(str(url)):
            raise PackageRejected(Code.DISALLOWED, f"{file} forbids {url.raw_path_qs}")
        if rules.crawl_delay > self._longest_delay:
            asked = f"{file} asks for {rules.crawl_delay:,.0f} s between requests"
            raise PackageRejected(Code.DISALLOWED, f"{asked}, more than max_retry_after, before {url.raw_path_qs}")
        return rules.crawl_delay

    async def _rules_in(self, file: URL) -> RobotsRules:
        known = self._known.get(file)
        if known is None or known.until < time.monotonic():
            async with self._asking[file]:
                if self._known.get(file) is known:
                    self._known[file] = await self._ask(file)
            known = self._known[file]
        if known.rules is None:
            raise PackageRejected(Code.FETCH_FAILED, f"{file} must be read first, and cannot be: {known.failure}")
        return known.rules

    async def _ask(self, file: URL) -> _Known:
        """By RFC 9309, a file that is not to be had allows all, and one that fails for now allows nothing."""
        data = b""
        try:
            data = await self._fetch(Request(url=file), self._read)
        except PackageRejected:
            pass  # It has led to a bot wall, or to an address that we may not ask.
        except FetchError as error:
            if error.home_is_down:
                raise Unreachable(str(error)) from None
            if error.passing or not error.status:
                return _Known(None, str(error), time.monotonic() + _A_FAILURE_LASTS_SECONDS)
        return _Known(await asyncio.to_thread(RobotsRules, data), "", time.monotonic() + _RULES_LAST_SECONDS)

    async def _read(self, response: ClientResponse) -> bytes:
        if response.status >= 300:
            raise FetchError.of(response)
        data = await self._start_of(response, robots.MAX_SIZE + 1)
        return b"".join(compression.inflate([data], 20 * robots.MAX_SIZE)) if compression.is_gzip(data) else data
