"""Downloads one URL into the spool, byte for byte as it comes, and carries on where a large file broke off."""

import re
from dataclasses import dataclass, replace
from http import HTTPStatus
from typing import Any

from aiohttp import ClientError, ClientResponse

from mirror.archive.spool.spool import Spool, Spooled
from mirror.clients.fetcher import Fetcher
from mirror.clients.refusals import REFUSALS, raise_if_page_shows_a_bot_wall
from mirror.clients.requests import FetchError, Request
from mirror.common.tasks import in_thread
from mirror.common.wording import one_line
from mirror.formats import error_messages
from mirror.formats.compression import content_encodings
from mirror.formats.digests import digests_in_headers
from mirror.model.errors import Code, PackageRejected, Refused, Unreachable
from mirror.model.package import Datastream, Digest, Receipt

RESUME_FROM = 1 << 18

_RANGE = re.compile(r"bytes[ =](\d{1,18})-\d+/(\d{1,18})")
_BUSY = (429, 502, 503, 504)
_BATCH_SIZE = 2 << 20
_SLACK = 1 << 20  # past the declared size: enough to tell a login page from a file that has grown


@dataclass(slots=True, kw_only=True)
class Downloaded:
    content: Spooled
    encodings: tuple[str, ...] = ()  # from Content-Encoding
    media_type: str = ""
    etag: str = ""
    last_modified: str = ""
    disposition: str = ""
    digests: tuple[Digest, ...] = ()  # from the headers, if the package declares none
    was_sent_to_a_login: bool = False
    was_resumed: bool = False
    is_fetched: bool = True  # and not carried by value


@dataclass(frozen=True)
class FetchedAhead:
    """A plain answer that a worker process got. Nothing in it has been checked."""

    data: bytes
    details: dict[str, Any]

    def spooled(self, spool: Spool, stream: Datastream) -> Downloaded:
        got = _empty_download(spool, stream, self.details, len(self.data))
        try:
            got.content.write(self.data)
        except BaseException:
            got.content.discard()
            raise
        got.content.finish()
        return got


@dataclass(frozen=True, slots=True)
class _ContentRange:
    start: int
    total: int

    @classmethod
    def of(cls, response: ClientResponse) -> "_ContentRange | None":
        found = _RANGE.fullmatch(response.headers.get("Content-Range", "").strip())
        return cls(int(found[1]), int(found[2])) if found else None

    def follows(self, received: int, known_total: int | None) -> bool:
        return self.start == received and known_total in (None, self.total)


class NoSuchFile(PackageRejected):
    """The server answered 404."""


class ServerBusy(PackageRejected):
    """The server said that it cannot answer just now."""


async def download(
    fetcher: Fetcher,
    spool: Spool,
    request: Request,
    stream: Datastream,
    *,
    unless: Receipt | None = None,
    resume: bool = True,
) -> Downloaded | None:
    """Return None if the server says that nothing has changed since the receipt `unless`. Raise PackageRejected."""
    transfer = _Transfer(fetcher, spool, replace(request, is_for_a_file=True), stream, unless, resume)
    try:
        return await fetcher.fetch(transfer.request, transfer.read)
    except BaseException as error:
        transfer.start_over()
        if not isinstance(error, FetchError):
            raise
        if error.home_is_down:  # no package is to blame for that
            raise Unreachable(str(error)) from None
        if error.status == HTTPStatus.NOT_FOUND:
            raise NoSuchFile(Code.FETCH_FAILED, str(error)) from None
        if error.status in _BUSY:
            raise ServerBusy(Code.FETCH_FAILED, str(error)) from None
        kind = Refused if error.status in REFUSALS else PackageRejected
        raise kind(Code.FETCH_FAILED, str(error)) from None


async def is_refused(fetcher: Fetcher, request: Request, stream: Datastream) -> bool:
    """Ask for a file, and read no more of the answer than it takes to tell whether we may have it."""

    async def read(response: ClientResponse) -> bool:
        if response.status not in (200, 206) or "html" not in response.content_type:
            return response.status in REFUSALS
        if error_messages.was_sent_to_a_login(str(request.url), str(response.url)):
            return True
        start = await response.content.read(error_messages.LONGEST_MESSAGE)
        is_a_page = error_messages.is_web_page(start, response.content_type)
        return is_a_page and "html" not in stream.media_type and error_messages.asks_for_access(start)

    try:
        return await fetcher.fetch(request, read)
    except (FetchError, PackageRejected):
        return False


def too_large(limit: int) -> PackageRejected:
    return PackageRejected(Code.TOO_LARGE, f"the file is larger than max_datastream_size ({limit:,} bytes)")


class _Transfer:
    def __init__(
        self, fetcher: Fetcher, spool: Spool, request: Request, stream: Datastream, unless: Receipt | None, resume: bool
    ) -> None:
        self.request = request
        self._fetcher = fetcher
        self._spool = spool
        self._stream = stream
        self._may_resume = resume
        validators = {"If-None-Match": unless.etag, "If-Modified-Since": unless.last_modified} if unless else {}
        self._conditions = {name: value for name, value in validators.items() if value}
        self._partial: Downloaded | None = None
        self._total: int | None = None
        self._first_headers: dict[str, str] = {}
        self.start_over()

    def start_over(self) -> None:
        if self._partial:
            self._partial.content.discard()
        self._partial = None
        self.request.headers = self._conditions

    async def read(self, response: ClientResponse) -> Downloaded | None:
        if response.status == 304 and self._conditions and not self._partial:
            return None
        await raise_if_page_shows_a_bot_wall(response, self._fetcher.start_of)
        got, total = self._begin(response)
        limit = self._fetcher.settings.max_datastream_size
        if (total or 0) > limit:
            raise too_large(limit)
        declared = self._stream.size
        size = got.content.size
        batch: list[bytes] = []
        try:
            async for chunk in self._fetcher.chunks(response):
                batch.append(chunk)
                if (size := size + len(chunk)) > limit:
                    raise too_large(limit)
                if declared is not None and size > declared + declared // 100 + _SLACK:
                    raise PackageRejected(
                        Code.SIZE_MISMATCH, f"the package declares {declared:,} bytes, and far more came"
                    )
                if size - got.content.size >= _BATCH_SIZE:
                    await _write(got.content, batch)
            await _write(got.content, batch)
            if total is not None and size != total:
                raise FetchError(f"{size:,} bytes came of {total:,}")
        except (FetchError, ClientError, TimeoutError):
            await _write(got.content, batch)
            self._prepare_next_attempt(got)
            raise
        if got.content.may_become_a_container:
            await in_thread(got.content.sync)
        got.content.finish()
        if not self._stream.digests:
            self._refuse_excess(response)
        return got

    def _refuse_excess(self, response: ClientResponse) -> None:
        try:
            self._fetcher.refuse_excess(response)
        except FetchError:
            self.start_over()
            raise

    def _begin(self, response: ClientResponse) -> tuple[Downloaded, int | None]:
        """Return where the body goes, and how large the whole will be."""
        headers = response.headers
        part = _ContentRange.of(response)
        is_from_the_start = part is not None and part.start == 0
        if self._partial and response.status in (206, 416) and not is_from_the_start:
            return self._resume(self._partial, response, part)
        # Some servers answer every request as a range, and some an empty file with 204.
        is_whole_range = response.status == 206 and is_from_the_start
        is_empty_file = response.status == 204 and (self._stream.size == 0 or bool(self._stream.digests))
        if not (response.status in (200, 201, 203) or is_whole_range or is_empty_file):
            raise FetchError.of(response)
        self.start_over()
        self._total = part.total if part else response.content_length
        self._partial = _empty_download(self._spool, self._stream, details_of(response, self._stream), self._total)
        if response.url != self.request.url:
            was_sent = error_messages.was_sent_to_a_login(str(self.request.url), str(response.url))
            self._partial.was_sent_to_a_login = was_sent
        self._first_headers = {name: headers.get(name, "") for name in ("ETag", "Last-Modified", "Content-Encoding")}
        return self._partial, self._total

    def _resume(self, got: Downloaded, response: ClientResponse, part: _ContentRange | None) -> tuple[Downloaded, int]:
        is_same_file = all(response.headers.get(name, first) == first for name, first in self._first_headers.items())
        if response.status == 206 and part and is_same_file and part.follows(got.content.size, self._total):
            got.was_resumed = True
            return got, part.total
        self.start_over()
        raise FetchError("the server resumed the download at the wrong place")

    def _prepare_next_attempt(self, got: Downloaded) -> None:
        validator = got.etag if got.etag.startswith('"') else got.last_modified
        # With neither a validator nor a digest, halves of two different files could be joined unnoticed.
        is_safe = (validator or self._stream.digests) and self._may_resume
        if is_safe and got.content.size >= RESUME_FROM:
            got.content.finish()
            headers = {"Range": f"bytes={got.content.size}-"}
            if validator:
                headers["If-Range"] = validator
            self.request.headers = headers
        else:
            self.start_over()


def details_of(response: ClientResponse, stream: Datastream) -> dict[str, Any]:
    """Return what the headers say, as fields of `Downloaded`."""
    headers = response.headers
    return {
        "digests": () if stream.digests else _digests_of(response),
        "encodings": content_encodings(", ".join(headers.getall("Content-Encoding", ()))),
        "media_type": one_line(headers.get("Content-Type", "")),
        "etag": one_line(headers.get("ETag", "")),
        "last_modified": one_line(headers.get("Last-Modified", "")),
        "disposition": headers.get("Content-Disposition", ""),
    }


def _empty_download(spool: Spool, stream: Datastream, details: dict[str, Any], size: int | None) -> Downloaded:
    algorithms = (digest.algorithm for digest in stream.digests or details["digests"])
    content = spool.new(algorithms, size or stream.size or 0, stream.media_type or details["media_type"])
    return Downloaded(content=content, **details)


def _digests_of(response: ClientResponse) -> tuple[Digest, ...]:
    headers = response.headers
    labelled = [value for name in ("Repr-Digest", "Content-Digest", "Digest") for value in headers.getall(name, ())]
    content_md5 = headers.get("Content-MD5", "")
    return digests_in_headers(content_md5, ", ".join(labelled)) if content_md5 or labelled else ()


async def _write(content: Spooled, batch: list[bytes]) -> None:
    """Hash and spool the batch, and empty it. Less than a full one takes less time than waking a thread."""
    chunks = batch.copy()
    batch.clear()

    def write() -> None:
        for chunk in chunks:
            content.write(chunk)

    if sum(map(len, chunks)) < _BATCH_SIZE:
        write()
    else:
        await in_thread(write)
