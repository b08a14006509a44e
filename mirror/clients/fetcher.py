"""The one fetcher: the address guard, credentials, limits and retries, for every request that we make."""

import asyncio
import math
import os
import random
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from datetime import UTC, datetime, timedelta
from typing import Self, TypeVar
from urllib.parse import urljoin

import aiohttp
from aiohttp import ClientResponse
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError
from yarl import URL

from mirror import __version__
from mirror.clients.address_guard import Guard, GuardedResolver
from mirror.clients.credentials import Credentials, basic
from mirror.clients.host_pauses import OfflineFiles, retry_after
from mirror.clients.hosts import Host, Hosts
from mirror.clients.refusals import raise_if_headers_show_a_bot_wall
from mirror.clients.requests import FetchError, Request
from mirror.clients.robots import RobotsFiles
from mirror.clients.urls import parse_url
from mirror.common.backoff import doubled
from mirror.common.wording import excerpt
from mirror.config.settings import FetchSettings
from mirror.formats import robots
from mirror.model import times
from mirror.model.errors import Code, PackageRejected, Unreachable, blame_us_for_shortage
from mirror.model.jobs import LONGEST_WAIT_SECONDS

MAX_REDIRECTS = 10
MAX_PAUSES = 10
MAX_RETRY_WAIT = 300
MIN_BYTES_PER_SECOND = 50
TIMEOUTS_OF_GRACE = 20

_MAX_HEADERS = 1000
_NOT_HTTP = "the answer is not valid HTTP, or is longer than its Content-Length"

_T = TypeVar("_T")


class AskedToWait(Unreachable):
    def __init__(self, host: str, until: str) -> None:
        super().__init__(f"{host} asked us to wait until {until}")
        self.until = until


class _Paused(FetchError):
    """The server has said when to come back, so this is no failure yet."""

    def __init__(self, status: int, seconds: float = 0) -> None:
        super().__init__(f"HTTP {status}, again and again", status=status)
        self.seconds = seconds  # for this request alone; a host's pause is kept with the host


class _StillOffline(FetchError):
    pass


class _Response(ClientResponse):
    """aiohttp ends a body at its Content-Length, and tells only the connection of any bytes past that."""

    _handler: ResponseHandler | None = None

    async def start(self, connection: Connection) -> ClientResponse:
        self._handler = connection.protocol
        return await super().start(connection)

    def has_excess(self) -> bool:
        return self._handler is not None and isinstance(self._handler.exception(), HttpProcessingError)


class Fetcher:
    """`home` is the machine that the operator named. It may be private, and it alone gets the credentials."""

    def __init__(
        self,
        settings: FetchSettings,
        home: str | None,
        credentials: Credentials,
        contact: str = "",
        hosts: Hosts | None = None,
        *,
        may_be_private: bool = True,
    ) -> None:
        """Fetchers that are given the same `hosts` share each host's limits."""
        self.settings = settings
        self._credentials = credentials
        self.closed_hosts: dict[str, str] = {}  # until when
        self.offline_files = OfflineFiles()
        self.quickest_file = math.inf  # in seconds, until its answer began
        self._home = parse_url(home) if home else None
        self._guard = Guard(self._home if may_be_private else None, settings.allow_hosts)
        self._resolver = GuardedResolver(self._guard)
        self._all_hosts = hosts or Hosts()
        self._hosts: dict[tuple[str | None, int | None], Host] = {}
        self.robots = RobotsFiles(self.fetch, self.start_of, settings.max_retry_after)
        self._cookies: dict[URL, aiohttp.CookieJar] = defaultdict(
            lambda: aiohttp.CookieJar(unsafe=True, quote_cookie=False)
        )
        self._session = aiohttp.ClientSession(
            # Behind a proxy the only name that we connect to is the proxy's, which the operator chose.
            connector=aiohttp.TCPConnector(limit=0, resolver=None if settings.proxy else self._resolver),
            timeout=aiohttp.ClientTimeout(connect=settings.timeout, sock_read=settings.timeout),
            headers={"User-Agent": f"{robots.AGENT}/{__version__}", "Accept-Encoding": "identity"}
            | ({"From": contact} if contact else {}),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=1 << 18,
            max_field_size=1 << 16,
            max_headers=_MAX_HEADERS,
            response_class=_Response,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_error: object) -> None:
        for host in self._hosts.values():
            host.leave(self.settings)
        self._all_hosts.forget_unused()
        await self._session.close()

    @property
    def has_cookies(self) -> bool:
        return bool(self._cookies)

    def slot(self, url: URL) -> AbstractAsyncContextManager[None]:
        """Hold one of the host's connections."""
        return self.host(url).slot()

    async def fetch(self, request: Request, read: Callable[[ClientResponse], Awaitable[_T]]) -> _T:
        """Give each answer to `read`, which raises FetchError if it will not do.

        Raise PackageRejected for a bad URL.
        """
        failures = 0
        pauses = 0
        while True:
            try:
                return await self._follow(request, read)
            except _StillOffline:
                await self.offline_files.wait_for_others()
                raise
            except _Paused as pause:
                if (pauses := pauses + 1) > MAX_PAUSES:
                    raise
                await asyncio.sleep(pause.seconds)
            except FetchError as error:
                if request.once or not error.passing or failures >= self.settings.retries:
                    raise
                first_wait = self.settings.retry_wait
                wait = doubled(first_wait, failures, limit=max(MAX_RETRY_WAIT, first_wait))
                await asyncio.sleep(wait * random.uniform(1, 1.2))
                failures += 1

    async def chunks(self, response: ClientResponse) -> AsyncIterator[bytes]:
        """Give the body. A server that drips bytes for ever is never silent, so it is held to a least speed."""
        if response.content is aiohttp.EMPTY_PAYLOAD:  # All answers with no body share it, and its chunks never end.
            return
        start = time.monotonic()
        size = 0
        async for chunk, _ in response.content.iter_chunks():  # as they arrived: joining them would copy every byte
            size += len(chunk)
            if size < (time.monotonic() - start - TIMEOUTS_OF_GRACE * self.settings.timeout) * MIN_BYTES_PER_SECOND:
                raise FetchError(f"the answer comes at under {MIN_BYTES_PER_SECOND} bytes a second")
            yield chunk

    async def start_of(self, response: ClientResponse, size: int) -> bytes:
        """Return at least this much of the body, or all of it."""
        start = bytearray()
        async for chunk in self.chunks(response):
            start += chunk
            if len(start) >= size:
                break
        return bytes(start)

    @staticmethod
    def refuse_excess(response: ClientResponse) -> None:
        """Raise FetchError if more has come than the Content-Length said. Ask once the body is read."""
        if isinstance(response, _Response) and response.has_excess():
            raise FetchError(_NOT_HTTP)

    async def body(self, response: ClientResponse, limit: int) -> bytes:
        too_large = PackageRejected(Code.TOO_LARGE, f"the answer is larger than the limit of {limit:,} bytes")
        if (response.content_length or 0) > limit:
            raise too_large
        body = bytearray()
        async for chunk in self.chunks(response):
            body += chunk
            if len(body) > limit:
                raise too_large
        return bytes(body)

    async def _follow(self, request: Request, read: Callable[[ClientResponse], Awaitable[_T]]) -> _T:
        url = request.url
        method = request.method
        body = request.body
        for _ in range(MAX_REDIRECTS + 1):
            async with self._exchange(url, method, body, request) as (response, sent):
                self._heed(response, url, request, sent)
                if response.status not in (300, 301, 302, 303, 307, 308) or "Location" not in response.headers:
                    return await read(response)
                if response.status == 303:
                    method = "GET"
                    body = None
                try:
                    url = parse_url(urljoin(str(url), response.headers["Location"].strip()))
                except ValueError:
                    raise FetchError("a redirect names no valid URL", passing=False) from None
        raise FetchError(f"more than {MAX_REDIRECTS} redirects", passing=False, status=response.status)

    def _heed(self, response: ClientResponse, url: URL, request: Request, sent: float) -> None:
        """Raise if the answer says to come back later."""
        raise_if_headers_show_a_bot_wall(response)
        status = response.status
        self.heed_status(status, retry_after(response) if status in (202, 429, 503) else None, url, request, sent)

    def heed_status(self, status: int, asked_seconds: float | None, url: URL, request: Request, sent: float) -> None:
        host = self.host(url)
        if status in (429, 503):
            host.note_busy(sent)
        else:
            host.note_answer(sent)
        if status == 202 and request.is_for_a_file:
            self._wait_for_staging(asked_seconds)
        seconds = asked_seconds if status in (429, 503) else None
        if seconds is None and status == 429:
            seconds = host.growing_wait(self.settings.retry_wait)
        if seconds is None:
            if request.is_for_a_file and status == 200:
                self.offline_files.other_has_answered.set()
                self.quickest_file = min(self.quickest_file, time.monotonic() - sent)
            return
        if seconds <= self.settings.max_retry_after:
            host.pause(max(seconds, self.settings.retry_wait))
            raise _Paused(status)
        until = times.stamp(datetime.now(UTC) + timedelta(seconds=min(seconds, LONGEST_WAIT_SECONDS)))
        if request.is_for_a_file:
            if self.offline_files.has_asked_before(request.asset, request.url):
                said = f"HTTP {status}: we have waited for this file once, and are now told to wait until {until}"
                raise _StillOffline(said, passing=False, status=status)
            self.offline_files.note(request.asset, request.url)
        if self._home is None or url.raw_host == self._home.raw_host:
            raise AskedToWait(url.host or "", until)
        self.closed_hosts[url.raw_host or ""] = until  # another's host must not stop the whole source
        raise _Paused(status)

    def _wait_for_staging(self, seconds: float | None) -> None:
        """A file that is being fetched from tape says nothing of the others at its host."""
        said = "HTTP 202: the file is still being staged"
        if seconds is None or seconds > self.settings.max_retry_after:
            raise FetchError(said, passing=seconds is None, status=202)
        raise _Paused(202, max(seconds, self.settings.retry_wait))

    @asynccontextmanager
    async def _exchange(
        self, url: URL, method: str, body: bytes | None, request: Request
    ) -> AsyncIterator[tuple[ClientResponse, float]]:
        """Give the answer, and when its request was sent."""
        await self._refuse_if_forbidden(url)
        crawl_delay = await self.robots.check(url) if request.obeys_robots else 0
        host = self.host(url)
        async with nullcontext() if request.has_slot else host.slot():
            await host.wait_for_our_turn(crawl_delay)
            sent = time.monotonic()
            # Headers can drip too. A SIP is let off, as it may take long to send and to ingest.
            for_headers = asyncio.timeout(None if body and request.once else TIMEOUTS_OF_GRACE * self.settings.timeout)
            try:
                async with (
                    for_headers,
                    self._session.request(
                        method,
                        url.with_user(None) if "@" in url.raw_authority else url,
                        data=body,
                        headers=self._headers_for(url, request),
                        allow_redirects=False,
                        middlewares=(self._never_resend,) if request.once else (),
                        proxy=self.settings.proxy,
                        ssl=self._credentials.home_tls if self._is_home(url) else self._credentials.other_tls,
                    ) as response,
                ):
                    for_headers.reschedule(None)
                    if "Set-Cookie" in response.headers:
                        self._cookies[url.origin()].update_cookies(response.cookies, url)
                    yield response, sent
            except (aiohttp.ClientError, TimeoutError) as error:
                if for_headers.expired():
                    raise FetchError("the headers of the answer do not end") from None
                raise self._failure(error, url) from None

    async def _refuse_if_forbidden(self, url: URL) -> None:
        needs_a_look_up = self._guard.check_url(url)
        if needs_a_look_up and self.settings.proxy:
            # The proxy will connect for us, so this look-up is the guard's only chance to refuse the address.
            with suppress(OSError):  # Perhaps only the proxy can look it up.
                await self._resolver.check_all(url.raw_host or "", url.port or 0)
        closed_until = self.closed_hosts.get(url.raw_host or "")
        if closed_until and closed_until > times.now():
            raise FetchError(f"{url.host} asked us to wait until {closed_until}", passing=False)

    def _headers_for(self, url: URL, request: Request) -> dict[str, str]:
        headers = {"Authorization": basic(url.user, url.password or "")} if url.user else {}
        headers |= request.headers
        if self._is_home(url):
            headers |= self._credentials.headers
        jar = self._cookies.get(url.origin()) if self._cookies else None
        if jar is not None and (cookies := jar.filter_cookies(url)):
            pairs = (f"{name}={cookie.coded_value}" for name, cookie in cookies.items())
            headers["Cookie"] = "; ".join([*filter(None, [headers.get("Cookie")]), *pairs])
        return headers

    async def _never_resend(self, sent: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> ClientResponse:
        """aiohttp would send a PUT again by itself when its answer is lost."""
        try:
            return await send(sent)
        except aiohttp.ClientError as error:
            raise self._failure(error, sent.url) from None

    def _failure(self, error: Exception, url: URL) -> FetchError:
        blame_us_for_shortage(getattr(error, "os_error", error))
        is_down = isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            reason = f"the TLS certificate of {url.host} is not trusted ({error.certificate_error}); see ca_file"
        elif isinstance(error, aiohttp.ClientConnectorError):
            cause = error.os_error
            is_plain = isinstance(cause, ConnectionError) and cause.errno
            reason = (
                f"cannot connect to {error.host}:{error.port}: {os.strerror(cause.errno or 0) if is_plain else cause}"
            )
        elif isinstance(error, TimeoutError):
            reason = f"{url.host} was silent for {self.settings.timeout:g} s"
        elif isinstance(error, aiohttp.ClientResponseError) and isinstance(error.__cause__, HttpProcessingError):
            # After its first line the parser quotes the answer, which may be a restricted file.
            reason = (
                f"{_NOT_HTTP} ({error.message.splitlines()[0].partition(':')[0] if error.message else 'unreadable'})"
            )
        elif isinstance(error, aiohttp.ClientPayloadError):
            reason = "the connection closed before the end of the answer"
        else:
            reason = f"the exchange with {url.host} broke off: {getattr(error, 'message', None) or error}"
        is_home = self._home is not None and url.origin() == self._home.origin()
        passing = not isinstance(error, aiohttp.ClientConnectorCertificateError | aiohttp.InvalidURL)
        return FetchError(excerpt(reason), passing=passing, home_is_down=is_down and is_home)

    def _is_home(self, url: URL) -> bool:
        home = self._home
        if home is None or url.raw_host != home.raw_host:
            return False
        return (url.scheme, url.port) in ((home.scheme, home.port), ("https", 443 if home.port == 80 else home.port))

    def host(self, url: URL) -> Host:
        key = url.raw_host, url.port
        if key not in self._hosts:
            self._hosts[key] = self._all_hosts.at(url)
            self._hosts[key].join(self.settings)
        return self._hosts[key]
