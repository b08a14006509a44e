"""Search, and the page of one asset."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

from aiohttp import web

from mirror.archive.archive import Archive
from mirror.archive.asset_report import VersionReport, asset_report
from mirror.archive.tables.search import search as search_index
from mirror.formats import xml
from mirror.formats.metadata import dublin_core
from mirror.model.errors import NotFound
from mirror.model.search import BooleanQuery, Phrase, Query
from mirror.model.users import UserRole
from mirror.web.auth import require
from mirror.web.console.common import link, show
from mirror.web.context import CONTEXT
from mirror.web.threads import costly, quick

PAGE_SIZE = 25

_MAX_WORDS = 20


async def search(request: web.Request) -> web.Response:
    await require(request, UserRole.OPERATOR)
    archive = request.app[CONTEXT].archive
    text = request.query.get("q", "").strip()
    start = min(xml.whole_number(request.query.get("start")) or 0, 2**31)
    if len(named := await quick(archive.versions.assets_named, text)) == 1:
        raise web.HTTPSeeOther(link(request, "asset", id=named[0]))
    count, rows = await costly(request, _found, archive, text, start)
    return show(request, "search", "Search", text=text, count=count, rows=rows, start=start, step=PAGE_SIZE)


async def asset(request: web.Request) -> web.Response:
    await require(request, UserRole.OPERATOR)
    return await costly(request, _asset_page, request)


def _asset_page(request: web.Request) -> web.Response:
    try:
        report = asset_report(request.app[CONTEXT].archive, request.query.get("id", ""))
    except NotFound as error:
        return show(request, "message", "Not found", status=404, message=str(error))
    if report.withdrawn:  # Withdrawn means absent, so the page says only why, and since when.
        report = replace(report, versions=[])
    changes = {
        after.package: list(_changes(before, after))
        for before, after in pairwise(report.versions)
        if isinstance(before, VersionReport) and isinstance(after, VersionReport)
    }
    newest = report.versions[-1] if report.versions else None
    title = newest.title if isinstance(newest, VersionReport) else None
    return show(request, "asset", title or report.identifier, asset=report, changes=changes)


def _found(archive: Archive, text: str, start: int) -> tuple[int, list[dict[str, Any]]]:
    """Return the hits for these words, or with none, what came last."""
    if words := list[Query](Phrase("", (word,)) for word in text.split()[:_MAX_WORDS] if any(map(str.isalnum, word))):
        query = reduce(lambda left, right: BooleanQuery("AND", left, right), words)
        count, hits = search_index(archive.catalog, "entities", query, start, PAGE_SIZE)
        listings = list(filter(None, (archive.versions.newest(hit.asset) for hit in hits)))
    else:
        count = 0
        listings = [] if text else archive.versions.latest(PAGE_SIZE)
    versions = (archive.versions.last_package(listing.asset) for listing in listings)
    fields = (dict(reversed(dublin_core.describe(version.package))) if version else {} for version in versions)
    return count, [{"listing": listing, "fields": each} for listing, each in zip(listings, fields, strict=True)]


def _changes(before: VersionReport, after: VersionReport) -> Iterator[str]:
    old = {(stream.name or stream.id, stream.sha256) for stream in before.datastreams}
    new = {(stream.name or stream.id, stream.sha256) for stream in after.datastreams}
    gone = {name for name, _ in old - new}
    come = {name for name, _ in new - old}
    for what, names in (("Changed", gone & come), ("Added", come - gone), ("Removed", gone - come)):
        if names:
            yield f"{what}: {', '.join(sorted(names))}"
    if before.title != after.title:
        yield f"The title was: {before.title}"
    if before.verified != after.verified:
        yield f"The verification was: {before.verified}"
    if before.sets != after.sets:
        yield f"The list of sets was: {', '.join(before.sets)}"
    if before.source != after.source:
        yield f"The source was: {before.source}"
    if before.metadata_sha256 != after.metadata_sha256:
        yield "The metadata changed"
