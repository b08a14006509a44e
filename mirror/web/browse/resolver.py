"""From an identifier to an asset's page, and from a file's original URL to its bytes."""

from dataclasses import dataclass

from aiohttp import web

from mirror.archive.archive import Archive
from mirror.archive.holdings.index import addresses_of, alias_key
from mirror.archive.locator import locate, with_alias
from mirror.archive.tables.versions import VersionRow
from mirror.archive.tables.withdrawals import Withdrawn
from mirror.model.errors import NoSuchEntity
from mirror.web.browse.common import Reader, link, reader_of, search_engine_headers
from mirror.web.context import CONTEXT
from mirror.web.threads import costly

_PARAMETERS = ("id", "rft_id", "doi", "url")  # Link resolvers have several names for it.
_MOST_IDENTIFIERS = 10


@dataclass(frozen=True, slots=True)
class Found:
    asset: str
    version: int = 0  # 0 stands for the newest.
    file: str = ""


async def resolve(request: web.Request) -> web.Response:
    reader = await reader_of(request)
    archive = request.app[CONTEXT].archive
    names = [name.strip() for parameter in _PARAMETERS for name in request.query.getall(parameter, ())]
    for name in filter(None, names[:_MOST_IDENTIFIERS]):
        if found := await costly(request, find, archive, reader, name):
            path = "browse/file" if found.file else "browse/asset"
            location = link(request, path, id=found.asset, version=found.version, file=found.file)
            raise web.HTTPFound(location, headers=search_engine_headers(request))
    raise NoSuchEntity("We hold nothing under this identifier or address.")


def find(archive: Archive, reader: Reader, name: str) -> Found | None:
    """The asset that had the name first has it for good, so that no other source can take a link over."""
    by_name = [listing for listing, _ in locate(archive, name)]
    visible = [listing for listing in by_name or with_alias(archive, name) if _is_visible(archive, reader, listing)]
    if not visible:
        return None
    listing = visible[0]
    if archive.withdrawals.among([listing.asset]):
        raise Withdrawn("this item has been withdrawn")
    if not by_name and (file := _file_at(archive, listing, name)):
        return Found(listing.asset, listing.number, file)
    return Found(listing.asset, listing.number if name == listing.package_id else 0)


def _is_visible(archive: Archive, reader: Reader, listing: VersionRow) -> bool:
    if not reader.hidden_sources:
        return True
    return reader.may_see(listing) and reader.may_see(archive.versions.newest(listing.asset) or listing)


def _file_at(archive: Archive, listing: VersionRow, url: str) -> str:
    """Return the id of the file that we hold from this address."""
    key = alias_key(url)
    streams = archive.versions.load(listing).package.managed()
    return next((stream.id for stream in streams if key in map(alias_key, addresses_of(stream))), "")
