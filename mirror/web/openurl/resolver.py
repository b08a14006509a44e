"""From a ContextObject to a list of choices, a package, or a datastream."""

import re
from dataclasses import replace

from aiohttp import web

from mirror.archive.access import is_public_record, load_for, public_references
from mirror.archive.archive import Archive
from mirror.archive.locator import locate, part_in
from mirror.archive.tables.versions import VersionRow
from mirror.archive.tables.withdrawals import Withdrawn
from mirror.formats.containers import tape_payloads
from mirror.formats.metadata import dublin_core
from mirror.formats.oai.records import has_secret_in_provenance
from mirror.model.errors import NoSuchEntity
from mirror.model.package import Datastream, Holding, Item
from mirror.model.users import UserRole
from mirror.model.versions import Version
from mirror.web.auth import is_logged_in, require, require_for_metadata
from mirror.web.content import transforms
from mirror.web.content.datastreams import send_digest
from mirror.web.content.files import permitted, send_file
from mirror.web.content.transforms import BYTES, CONTENTS, ORIGINAL
from mirror.web.context import CONTEXT, WebContext
from mirror.web.html import page
from mirror.web.openurl.context_object import BOOTSTRAP, DIP, FORMAT, SERVICE, ContextObject, read_context_object
from mirror.web.request_bodies import UNTRUSTED_CONTENT
from mirror.web.threads import costly

_RECORD_ID = re.compile(r"(?i)urn:sha256:([0-9a-f]{64})")


async def resolve(request: web.Request) -> web.StreamResponse:
    await require_for_metadata(request)
    context = request.app[CONTEXT]
    asked = await read_context_object(request, context.settings.server.url + "/openurl")
    if record_id := _RECORD_ID.fullmatch(asked.identifiers[0]):
        return await send_digest(request, record_id[1].lower())
    asked, found, is_disputed = await costly(request, _versions, context, asked)
    listing, named_part = found[0]
    if _wants_a_list(asked, listing) or (is_disputed and not asked.aip):
        choices = [
            (
                f"Version {row.number} of {row.asset}, stored {row.stamp}",
                asked.link(asked.service, row.package_id, asked.arg or part),
            )
            for row, part in found
        ]
        return _choices(context, f"Versions of {asked.identifiers[0]}", choices)
    return await _serve(request, asked, listing, asked.arg or named_part)


def _wants_a_list(asked: ContextObject, first: VersionRow) -> bool:
    names_a_version = asked.aip or asked.version or asked.identifiers[0].partition("#")[0] == first.package_id
    return asked.service in (DIP, BOOTSTRAP) and not names_a_version


async def _serve(request: web.Request, asked: ContextObject, listing: VersionRow, part_id: str) -> web.StreamResponse:
    """Apply the service that is asked for to one version, or to a part of it."""
    context = request.app[CONTEXT]
    version = await costly(request, load_for, context.archive, listing, is_logged_in=await is_logged_in(request))
    part = await costly(request, part_in, version, part_id) if part_id else version.package.root
    if part is None:
        raise NoSuchEntity(f"version {listing.number} of {listing.asset} has no part {part_id}")
    service = asked.service or SERVICE + (BYTES if isinstance(part, Datastream) else CONTENTS)
    name = service.removeprefix(SERVICE) if service.startswith(SERVICE) else ""
    if name == ORIGINAL:
        return await _original(request, listing, version)
    if isinstance(part, Datastream) and name == BYTES:
        return await send_file(request, version, part)
    if isinstance(part, Datastream) and name in context.registry.services:
        return await _converted(request, version, part, name)
    return await costly(request, _describe, context, replace(asked, service=service), listing, version, part)


def _versions(context: WebContext, asked: ContextObject) -> tuple[ContextObject, list[tuple[VersionRow, str]], bool]:
    """Return those of the first identifier that we know, and whether the reader must choose among their assets."""
    for identifier in asked.identifiers:
        if not (found := locate(context.archive, identifier)):
            continue
        withdrawn = context.archive.withdrawals.among({listing.asset for listing, _ in found})
        available = [(listing, part) for listing, part in found if listing.asset not in withdrawn]
        if not available:
            raise Withdrawn(f"{identifier} has been withdrawn")
        chosen = [(listing, part) for listing, part in available if _is_asked_for(listing, asked)]
        if not chosen:
            raise NoSuchEntity(f"{identifier} has no version {asked.version or asked.aip}")
        leading = chosen[0][0].asset
        is_anothers_name = any(
            identifier in (each.asset, each.package_id) and each.asset != leading for each, _ in found
        )
        return replace(asked, identifiers=(identifier,)), chosen, is_anothers_name or leading != found[0][0].asset
    raise NoSuchEntity(f"we hold nothing named {asked.identifiers[0]}")


def _is_asked_for(listing: VersionRow, asked: ContextObject) -> bool:
    return asked.aip in ("", listing.package_id) and asked.version in ("", str(listing.number), listing.package_id)


def _describe(
    context: WebContext, asked: ContextObject, listing: VersionRow, version: Version, part: Item | Datastream
) -> web.Response:
    aip = listing.package_id
    title = f"version {listing.number} of {listing.asset}"
    formats = [(prefix, asked.link(FORMAT + prefix, aip)) for prefix in context.registry.formats]
    if asked.service == DIP:
        return _choices(context, f"Formats of {title}", formats)
    if asked.service.startswith(FORMAT) and (prefix := asked.service.removeprefix(FORMAT)) in context.registry.formats:
        return _content(context.disseminator.document(version, prefix).encode(), "application/xml")
    if asked.service not in (BOOTSTRAP, SERVICE + CONTENTS):
        raise web.HTTPBadRequest(text=f"There is no such service for this. Ask for {DIP} or {BOOTSTRAP}.\n")
    offers = _offers(context, asked, aip, part)
    original = [("the producer's own record", asked.link(SERVICE + ORIGINAL, aip))] if listing.harvested else []
    if asked.service != BOOTSTRAP:
        return _table_of_contents(context, listing, version, offers, [*formats, *original])
    choices = [(f"{stream.name or stream.id}: {name}", link) for stream, links in offers for name, link in links]
    if part is version.package.root:
        choices += [("table of contents", asked.link(SERVICE + CONTENTS, aip)), *original]
    return _choices(context, f"Services for {title}", choices)


def _offers(
    context: WebContext, asked: ContextObject, aip: str, part: Item | Datastream
) -> list[tuple[Datastream, list[tuple[str, str]]]]:
    """Return each file in the part, with the name and the link of each of its services."""
    offers = []
    for node in part.walk() if isinstance(part, Item) else [part]:
        if isinstance(node, Datastream) and node.holding is not Holding.LINK:
            services = (BYTES, *_services(context, node))
            offers.append((node, [(name, asked.link(SERVICE + name, aip, node.id)) for name in services]))
    return offers


def _table_of_contents(
    context: WebContext,
    listing: VersionRow,
    version: Version,
    offers: list[tuple[Datastream, list[tuple[str, str]]]],
    more: list[tuple[str, str]],
) -> web.Response:
    fields = dublin_core.describe(version.package)
    return page(
        "contents.html",
        archive=context.settings.archive.name,
        title=next((value for name, value in fields if name == "title"), listing.asset),
        listing=listing,
        fields=fields,
        offers=offers,
        more=more,
    )


def _services(context: WebContext, stream: Datastream) -> list[str]:
    def head() -> bytes:
        place = context.archive.versions.places([stream.sha256]).get(stream.sha256)
        return (
            b"".join(context.archive.versions.read(replace(place, length=min(place.length, 1 << 14)))) if place else b""
        )

    return context.registry.services_for(stream, head)


async def _converted(request: web.Request, version: Version, stream: Datastream, name: str) -> web.Response:
    context = request.app[CONTEXT]
    servable = await permitted(request, version, stream)
    service = context.registry.services[name]
    if servable is None or name not in await costly(request, _services, context, stream):
        raise web.HTTPBadRequest(text=f"The service {name} does not apply to this datastream.\n")
    chunks = context.archive.versions.read(servable.extent, servable.sha256)
    return _content(
        await costly(request, lambda: transforms.run(name, service.convert, b"".join(chunks))), service.produces
    )


async def _original(request: web.Request, listing: VersionRow, version: Version) -> web.Response:
    """It may carry any of the files by value, so it needs whatever each of them needs."""
    archive = request.app[CONTEXT].archive
    record, role = await costly(request, _harvested, archive, listing, version)
    if role:
        await require(request, role)
    if record is None:
        raise NoSuchEntity("this version was not harvested, so it has no producer's record")
    return _content(record, "application/xml")


def _harvested(archive: Archive, listing: VersionRow, version: Version) -> tuple[bytes | None, UserRole | None]:
    """Return the producer's record, and the role that it needs, if any."""
    for stream in version.package.managed():
        archive.withdrawals.check_bytes(stream.sha256)
    if listing.harvested is None:
        return None, None if public_references(archive, version) is None else UserRole.READER
    record = tape_payloads.harvested_bytes(archive.storage.tape_record(listing.harvested))
    if has_secret_in_provenance(record):  # It opens another repository, so it is no reader's business.
        return record, UserRole.OPERATOR
    return record, None if is_public_record(archive, listing, record) else UserRole.READER


def _choices(context: WebContext, title: str, choices: list[tuple[str, str]]) -> web.Response:
    return page("choices.html", archive=context.settings.archive.name, title=title, choices=choices)


def _content(data: bytes, media_type: str) -> web.Response:
    return web.Response(body=data, headers=UNTRUSTED_CONTENT | {"Content-Type": media_type, "Cache-Control": "private"})
