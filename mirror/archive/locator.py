"""Finds the packages that an identifier names, and the tapes that hold them."""

from sqlalchemy import func, select

from mirror.archive.catalog import schema
from mirror.archive.storage.layout import LOST_TAPE, ContainerKind
from mirror.archive.store import Archive
from mirror.archive.views.holdings import Listing
from mirror.formats.text import as_key
from mirror.model.package import Datastream, Item

_versions, _containers, _names = schema.versions, schema.containers, schema.content_identifiers


def locate(archive: Archive, identifier: str) -> list[tuple[Listing, str]]:
    """Newest first, each with the id of the part that is meant, if it is not the whole."""
    if found := _named(archive, identifier):
        return found
    whole, _, fragment = identifier.rpartition("#")
    return [(listing, fragment) for listing, _ in _named(archive, whole) if part_of(archive, listing, fragment)]


def part_of(archive: Archive, listing: Listing, fragment: str) -> Item | Datastream | None:
    package = archive.holdings.load(listing).package
    nodes = (node for top in (package.root, *package.maps) for node in top.walk())
    return next((node for node in nodes if fragment and fragment in (node.id, *node.identifiers)), None)


def archive_tapes(archive: Archive, after: str, limit: int) -> list[str]:
    """Oldest first, which is the order of their names."""
    name = _containers.c.name
    query = select(name).where(name > after, name < ContainerKind.DATA.value, name != LOST_TAPE)
    # With EXISTS, PostgreSQL may walk every version.
    first = select(func.min(_versions.c.start)).where(_versions.c.container == name).scalar_subquery()
    with archive.catalog.reading() as connection:
        return list(connection.scalars(query.where(first.is_not(None)).order_by(name).limit(limit)))


def _named(archive: Archive, identifier: str) -> list[tuple[Listing, str]]:
    package = archive.holdings.package(identifier)
    found = [(listing, "") for listing in ([package] if package else archive.holdings.history(identifier))]
    if not found:
        query = select(_versions, _names.c.fragment).join(_names, _names.c.sequence == _versions.c.sequence)
        with archive.catalog.reading() as connection:
            rows = connection.execute(
                query.where(_names.c.identifier == as_key(identifier)).order_by(_names.c.sequence)
            )
            found = [(Listing.of(row), row.fragment) for row in rows]
    return [pair for pair in reversed(found) if not pair[0].deleted]
