"""OAI-PMH over HTTP."""

import asyncio
import gzip
import re

from aiohttp import web

from mirror.archive.storage.layout import ContainerKind
from mirror.model.users import UserRole
from mirror.web.auth import require, require_for_metadata
from mirror.web.oai.engine import Provider, RecordSource
from mirror.web.oai.locations import IndexRecords, LocatorRecords
from mirror.web.oai.packages import PackageRecords
from mirror.web.oai.report import ReportRecords
from mirror.web.responses import UNTRUSTED_CONTENT, form_of
from mirror.web.site import SITE


async def newest_versions(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    site = request.app[SITE]
    return await answer(request, "/oai", PackageRecords(site.archive, site.disseminator, newest_only=True))


async def all_versions(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    site = request.app[SITE]
    return await answer(request, "/oai/packages", PackageRecords(site.archive, site.disseminator, newest_only=False))


async def one_tape(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    site, name = request.app[SITE], request.match_info["name"]
    if not (name.startswith(ContainerKind.ARCHIVE) and site.archive.damage.container(name)):
        raise web.HTTPNotFound(text="There is no such tape; /oai/index lists them.\n")
    records = PackageRecords(site.archive, site.disseminator, newest_only=False, tape=name)
    return await answer(request, f"/oai/tapes/{name}", records)


async def index(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    return await answer(request, "/oai/index", IndexRecords(request.app[SITE].archive))


async def locator(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    return await answer(request, "/oai/locator", LocatorRecords(request.app[SITE].archive))


async def report(request: web.Request) -> web.Response:
    await require(request, UserRole.OPERATOR)
    return await answer(request, "/report", ReportRecords(request.app[SITE].archive))


async def answer(request: web.Request, path: str, records: RecordSource) -> web.Response:
    site, pairs = request.app[SITE], await form_of(request)
    archive, server = site.settings.archive, site.settings.server
    provider = Provider(records, server.url + path, archive.name, archive.admin_email, server.page_size)
    compress = re.search(r"(?i)\bgzip\s*(?!\s*;\s*q=0(\.0*)?\s*(,|$))", request.headers.get("Accept-Encoding", ""))

    def respond() -> bytes:
        body = provider.respond(pairs, site.archive.catalog.settled_time())
        return gzip.compress(body, 1) if compress else body

    headers = UNTRUSTED_CONTENT | {"Vary": "Accept-Encoding"} | ({"Content-Encoding": "gzip"} if compress else {})
    return web.Response(
        body=await asyncio.to_thread(respond), content_type="text/xml", charset="utf-8", headers=headers
    )
