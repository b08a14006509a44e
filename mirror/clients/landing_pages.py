"""Asks for what a record only points at: its landing page, or Dataverse's JSON. It crawls no further."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass

from aiohttp import ClientResponse

from mirror.clients.fetcher import Fetcher
from mirror.clients.refusals import bot_wall, raise_if_page_shows_a_bot_wall
from mirror.clients.requests import FetchError, Request
from mirror.clients.urls import parse_url
from mirror.formats import compression, error_messages, xml
from mirror.formats.oai.pages import describe
from mirror.formats.platforms.landing_pages import read_html, read_link_header, read_linkset
from mirror.model.errors import Code, PackageRejected, Unreachable
from mirror.model.resolution import Link, Resolution

MAX_PAGE_SIZE = 10 << 20
MAX_DOCUMENT_SIZE = 64 << 20
MAX_LINKSETS = 3

_PAGE_TYPES = "text/html, application/xhtml+xml, */*;q=0.1"
_LINKSET_TYPES = "application/linkset+json, application/linkset;q=0.9"


@dataclass(frozen=True, slots=True, kw_only=True)
class _Answer:
    url: str  # after redirects
    media_type: str
    charset: str
    link_header: str
    body: bytes | None  # None if it is a file, which is not read here


class _Unavailable(PackageRejected):
    """Asking again would not help."""


class PageReader:
    """Each method raises PackageRejected, which costs the one record."""

    def __init__(self, fetcher: Fetcher, warn: Callable[[str], None], *, obeys_robots: bool) -> None:
        self._fetcher = fetcher
        self._warn = warn
        self._obeys_robots = obeys_robots

    async def details(self, url: str) -> Resolution:
        answer = await self._get("the record's JSON", url, "application/json", MAX_DOCUMENT_SIZE)
        body = answer.body or b""
        if not body.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            raise PackageRejected(Code.UNEXPECTED_CONTENT, f"{describe(body)} came in place of the record's JSON")
        return Resolution(url=url, document=xml.as_legal_text(body.decode("utf-8-sig", "replace")))

    async def landing_page(self, url: str) -> Resolution:
        page = await self._get("the landing page", url, _PAGE_TYPES, MAX_PAGE_SIZE, may_be_a_file=True)
        in_header = read_link_header(page.link_header, page.url, (url, page.url))
        if page.body is None:
            return Resolution(url=url, links=tuple(in_header.items or [Link(url, page.media_type)]))
        in_page = await asyncio.to_thread(read_html, page.body, page.url, page.charset)
        on_the_page = in_header.items or in_page.items or in_page.cited_files
        linksets = [*in_header.linksets, *in_page.linksets]
        links = await self._linked_items(linksets, (url, page.url), is_needed=not on_the_page) or on_the_page
        if not links:
            _refuse_unless_a_landing_page(page.body, url, page.url)
        return Resolution(url=url, links=tuple(dict.fromkeys(links)))

    async def _linked_items(self, linksets: list[Link], page_urls: tuple[str, str], *, is_needed: bool) -> list[Link]:
        """A linkset that is out of reach for good is passed over, if the page names files itself."""
        unread = None
        for linkset in list(dict.fromkeys(linksets))[:MAX_LINKSETS]:
            try:
                types = linkset.media_type or _LINKSET_TYPES
                answer = await self._get("the linkset", linkset.url, types, MAX_PAGE_SIZE)
                if items := await asyncio.to_thread(read_linkset, answer.body or b"", answer.url, page_urls):
                    return items
            except PackageRejected as error:
                if not (isinstance(error, _Unavailable) or error.code in (Code.DISALLOWED, Code.MALFORMED)):
                    raise
                unread = error
        if unread and is_needed:
            raise unread
        if unread:
            self._warn(f"a page's linkset cannot be read, so only the files that the page names are taken: {unread}")
        return []

    async def _get(self, what: str, url: str, types: str, limit: int, *, may_be_a_file: bool = False) -> _Answer:
        async def read(response: ClientResponse) -> _Answer:
            if response.status not in (200, 203):
                await raise_if_page_shows_a_bot_wall(response, self._fetcher.start_of)
                raise FetchError.of(response)
            is_a_file = may_be_a_file and _is_a_file(response)
            return _Answer(
                url=str(response.url),
                media_type=response.content_type,
                charset=response.charset or "",
                link_header=", ".join(response.headers.getall("Link", ())),
                body=None if is_a_file else await self._body(response, limit),
            )

        request = Request(url=parse_url(url), headers={"Accept": types}, obeys_robots=self._obeys_robots)
        try:
            return await self._fetcher.fetch(request, read)
        except FetchError as error:
            if error.home_is_down:
                raise Unreachable(str(error)) from None
            kind = PackageRejected if error.passing else _Unavailable
            raise kind(Code.FETCH_FAILED, f"{what} cannot be read: {error}") from None

    async def _body(self, response: ClientResponse, limit: int) -> bytes:
        body = await self._fetcher.body(response, limit)
        if "Content-Encoding" in response.headers and compression.is_compressed(body):
            body = await asyncio.to_thread(b"".join, compression.inflate([body], limit))
        if error_messages.is_bot_challenge(body):
            raise bot_wall(response.url.host)
        return body


def _is_a_file(response: ClientResponse) -> bool:
    """Some records name the file itself where the landing page belongs."""
    is_a_download = response.headers.get("Content-Disposition", "").lower().startswith("attachment")
    return is_a_download or error_messages.is_binary_format(response.content_type)


def _refuse_unless_a_landing_page(body: bytes, asked: str, answered: str) -> None:
    """Only the record's own page can say that there is no file."""
    if error_messages.was_sent_to_a_login(asked, answered) or error_messages.is_no_landing_page(body):
        raise PackageRejected(Code.UNEXPECTED_CONTENT, f"{describe(body)} came in place of the landing page")
