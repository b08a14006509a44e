"""From a path to an entity's version and its parts, and from those back to URLs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import quote, unquote

from aiohttp import web

from mirror.archive.access import as_editable, load_for
from mirror.archive.archive import Archive
from mirror.archive.tables.versions import VersionRow
from mirror.config.settings import CONNECTOR
from mirror.formats import xml
from mirror.formats.metadata.rights import restricts_plainly
from mirror.formats.scape import documents, edits
from mirror.formats.scape.edits import Part
from mirror.formats.scape.entities import files_of
from mirror.formats.scape.entity_writer import Entity, records_by_url, write_entity
from mirror.formats.scape.metadata_records import entity_records
from mirror.model.errors import NoSuchEntity
from mirror.model.package import Datastream, Holding, Item, Metadata, Package
from mirror.model.users import UserRole
from mirror.model.versions import Version
from mirror.web.auth import is_logged_in, require, require_for_metadata
from mirror.web.context import CONTEXT
from mirror.web.request_bodies import UNTRUSTED_CONTENT
from mirror.web.threads import costly


@dataclass(frozen=True, slots=True)
class View:
    """One version of an entity."""

    version: Version
    package: Package  # in the shape of an entity
    base_url: str

    @classmethod
    def of(cls, archive: Archive, listing: VersionRow, *, is_logged_in: bool) -> "View":
        archive.withdrawals.check(listing.asset)
        version = load_for(archive, listing, is_logged_in=is_logged_in)
        package = as_editable(archive, version)
        records = entity_records(package, is_deposited=bool(version.custody.agent))
        return cls(version, replace(package, root=replace(package.root, metadata=records)), archive.settings.server.url)

    @property
    def id(self) -> str:
        return self.version.lineage.asset

    @property
    def etag(self) -> str:
        return etag_of(self.version.lineage.number)

    def url(self, route: str, *ids: str, last: str = "") -> str:
        """Return the URL of a part of this very version."""
        path = [self.id, *ids, str(self.version.lineage.number)]
        return url_of(self.base_url, route, [*path, last] if last else path)

    def file_url(self, representation: Item, file: Datastream) -> str:
        return (
            self.url("file", representation.id, file.id)
            if file.holding is Holding.MANAGED
            else next(iter(file.urls), "")
        )

    def mets(self, *, by_reference: bool = False, place: int = 1) -> str:
        """`place` counts the entities in one XML document."""
        return write_entity(self._entity(place), self.file_url, self._record_url if by_reference else None)

    def records_by_url(self) -> dict[str, Metadata]:
        """Return the records that the METS links if it is asked for by reference."""
        return records_by_url(self._entity(), self._record_url)

    def _record_url(self, path: Sequence[str], name: str) -> str:
        return self.url("metadata", *path, last=name)

    def _entity(self, place: int = 1) -> Entity:
        return Entity(
            id=self.id,
            package=self.package,
            version=self.version.lineage.number,
            place=place,
            is_deposited=self.version.custody.source == CONNECTOR,
        )

    def representation(self, representation: Item) -> str:
        files = files_of(self.package, representation)
        return documents.write_representation(representation, files, lambda file: self.file_url(representation, file))

    def restricts(self, parts: Sequence[Part]) -> bool:
        return any(restricts_plainly(node.metadata) for node in (self.package.root, *parts)) if parts else False


def etag_of(number: int) -> str:
    return f'"{number}"'


def url_of(base_url: str, route: str, path: Sequence[str]) -> str:
    return f"{base_url}/{route}/" + "/".join(quote(segment, safe="") for segment in path)


def segments(request: web.Request, least: int = 1, most: int = 99) -> list[str]:
    """What follows the route's name. An id may hold a slash, so the path is split before it is decoded."""
    assert request.match_info.route.resource is not None
    depth = request.match_info.route.resource.canonical.count("/")
    found = [unquote(segment) for segment in request.rel_url.raw_path.rstrip("/").split("/")[depth:]]
    if not least <= len(found) <= most:
        raise NoSuchEntity("there is no such route; an id that holds a slash must be percent-encoded")
    return found


def load(archive: Archive, entity_id: str, number: str | None = None, *, is_logged_in: bool) -> View:
    versions = archive.versions
    listing = (
        versions.newest(entity_id)
        if number is None
        else versions.numbered(entity_id, min(xml.whole_number(number) or 0, 2**31 - 1))
    )
    if listing and listing.deleted and listing.number:
        raise NoSuchEntity(
            f"the entity {entity_id} was deleted; its versions, up to {listing.number}, can still be had"
        )
    if listing is None or listing.deleted:
        raise NoSuchEntity(f"there is no entity {entity_id}" + (f" in version {number}" if number else ""))
    return View.of(archive, listing, is_logged_in=is_logged_in)


async def locate(
    request: web.Request, entity_id: str, ids: Sequence[str], number: str | None
) -> tuple[View, list[Part]]:
    """Check the login that the parts' own rights ask for, in this version or in the newest."""
    await require_for_metadata(request)
    has_login = await is_logged_in(request)
    archive = request.app[CONTEXT].archive

    def read() -> tuple[View, list[Part], bool]:
        view = load(archive, entity_id, number, is_logged_in=has_login)
        parts = edits.find(view.package, ids)
        if has_login or not parts:
            return view, parts, False
        newest = archive.versions.newest(entity_id, live=True)
        latest = view
        if newest and newest.sequence != view.version.sequence:
            latest = View.of(archive, newest, is_logged_in=False)
        return view, parts, view.restricts(parts) or latest.restricts(edits.descend(latest.package, ids))

    view, parts, is_restricted = await costly(request, read)
    if is_restricted:
        await require(request, UserRole.READER)
    return view, parts


def xml_response(document: str, view: View | None = None) -> web.Response:
    headers = UNTRUSTED_CONTENT | ({"ETag": view.etag} if view else {})
    return web.Response(text=document, content_type="text/xml", headers=headers)
