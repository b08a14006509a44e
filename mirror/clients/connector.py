"""Talks to a Connector API, in the ways of each of the servers that exist."""

import asyncio
import re
from dataclasses import dataclass
from urllib.parse import quote, unquote, urlencode

from aiohttp import ClientResponse

from mirror.clients.fetcher import Fetcher
from mirror.clients.requests import FetchError, Request
from mirror.clients.urls import parse_url
from mirror.common.wording import excerpt
from mirror.formats import xml
from mirror.formats.error_messages import is_web_page
from mirror.formats.oai.pages import describe
from mirror.model.errors import PackageRejected, TargetRefused, Unreachable

MAX_ANSWER_SIZE = 64 << 20

_HEAD_SIZE = 4096
_XML_TYPES = ("text/xml", "application/xml")
_WORD_WITH_A_DIGIT = re.compile(r'[^\s<{"\d]*+\d[^\s<{"]*+')
_IDENTIFIER = re.compile(rb"(?s)\s*+(?:<\?.*?\?>\s*)?<(?:\w+:)?identifier\b.*?<(?:\w+:)?value>([^<]+)<")
_STATE = re.compile(r"""(?is)lifecyclestate\s*=\s*["'](\w+)["'][^>]*>([^<]*)""")


@dataclass(frozen=True, slots=True)
class TargetResponse:
    status: int
    body: bytes
    is_from_elsewhere: bool = False  # It is a web page, or the answer of another route.

    def is_receipt(self, method: str, entity_id: str) -> bool:
        """Tell whether the SIP is surely stored. A gateway in front of a target gives its errors status 200 too."""
        if self.is_from_elsewhere or self.status == 202:
            return False
        if self.identifier() == entity_id:
            return True
        said = self.body.strip()
        if method == "PUT":
            return self.status == 201 or not said or said.isdigit()
        return self.status == 201 and (not said or self.has_an_id())

    def has_an_id(self) -> bool:
        """A word with no digit is more likely a message."""
        return _WORD_WITH_A_DIGIT.fullmatch(self.identifier() or "") is not None

    def refusal(self) -> TargetRefused:
        said = (
            describe(self.body)
            if self.body.lstrip().startswith(b"<")
            else excerpt(self.body.decode(errors="replace"), 1000)
        )
        return TargetRefused(f"HTTP {self.status}: {said or 'no reason given'}", is_fault=self.status >= 500)

    def identifier(self) -> str | None:
        """Return the id, which is plain text from most servers and a scape:identifier from some.

        Return None for markup that holds no id.
        """
        text = self.body.decode(errors="replace").strip()
        if text.startswith("<"):
            found = _IDENTIFIER.match(self.body[:_HEAD_SIZE])
            if not found:
                return None
            text = found[1].decode(errors="replace").strip()
        return text if text.isprintable() and len(text) < 2000 else ""


class TargetClient:
    def __init__(self, url: str, fetcher: Fetcher) -> None:
        self._url = url.rstrip("/")
        self._fetcher = fetcher
        self._types = _XML_TYPES

    async def send(self, method: str, path: str, sip: bytes) -> TargetResponse:
        """One server takes only text/xml, and two only application/xml."""
        first, second = self._types
        answer = await self._ask(method, path, sip, first)
        if answer.status == 415 and (other := await self._ask(method, path, sip, second)).status != 415:
            self._types = (second, first)
            answer = other
        return answer

    async def entity(self, remote_id: str) -> bytes | None:
        answer = await self._ask("GET", f"/entity/{quote(remote_id, safe='')}")
        if answer.status == 500:
            raise answer.refusal()
        return answer.body if answer.status == 200 else None

    async def find(self, marker: str) -> str:
        """Return the id of the entity that holds the marker, for a server that chooses its own ids."""
        query = urlencode({"version": "1.2", "operation": "searchRetrieve", "query": f'"{marker}"'})
        try:
            answer = await self._ask("GET", f"/sru/entities?{query}")
        except Unreachable:
            return ""
        return await asyncio.to_thread(_id_of_the_marked, answer.body, marker)

    async def lifecycle(self, ticket: str) -> tuple[str, str]:
        """Return the state and its details. The state is empty if the target knows of no such ingest."""
        answer = await self._ask("GET", f"/lifecycle/{quote(ticket, safe='')}")
        found = _STATE.search(answer.body.decode(errors="replace")) if answer.status == 200 else None
        if answer.status == 500:
            raise answer.refusal()
        return (found[1].upper(), excerpt(found[2], 1000)) if found else ("", "")

    async def _ask(self, method: str, path: str, body: bytes | None = None, content_type: str = "") -> TargetResponse:
        async def read(response: ClientResponse) -> TargetResponse:
            if response.status in (401, 403, 408, 429, 502, 503, 504):
                raise FetchError.of(response)
            # What we look for in an entity is at its start, and one huge entity must not pass for an outage.
            said = await self._fetcher.start_of(response, MAX_ANSWER_SIZE)
            # A target that has only moved, as to HTTPS, keeps the method and the end of the path.
            is_same_route = response.method == method and response.url.path.rstrip("/").endswith(unquote(path))
            is_page = is_web_page(said[:_HEAD_SIZE], response.content_type)
            return TargetResponse(response.status, said, is_page or not is_same_route)

        headers = {"Content-Type": content_type} if body else {"Accept": "text/xml, application/xml, */*;q=0.5"}
        try:
            return await self._fetcher.fetch(
                Request(url=parse_url(self._url + path), method=method, body=body, headers=headers, once=bool(body)),
                read,
            )
        except (FetchError, PackageRejected) as error:
            raise Unreachable(f"{method} {path.partition('?')[0]} failed: {error}") from None


def _id_of_the_marked(entities: bytes, marker: str) -> str:
    try:
        found = xml.parse(entities)
    except PackageRejected:
        return ""
    return next((mets.get("OBJID", "") for mets in found.iter("{*}mets") if marker in xml.text(mets)), "")
