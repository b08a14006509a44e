"""Turns what is on the tapes into catalog rows."""

from collections.abc import Sequence

from sqlalchemy import Connection, delete, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import as_row, in_chunks, insert_new, upsert
from mirror.archive.holdings.index import index_aliases, index_holdings
from mirror.archive.tables.inventory import fingerprints
from mirror.archive.tables.search_index import index_for_search
from mirror.archive.tables.set_index import index_sets, sets_of_each
from mirror.archive.tables.totals import count_versions
from mirror.common.wording import as_key
from mirror.formats.metadata.dublin_core import describe
from mirror.formats.metadata.rights import restricted_datastreams
from mirror.model.claims import Head
from mirror.model.versions import Extent, Version


def head_of(version: Version) -> Head:
    lineage = version.lineage
    custody = version.custody
    return Head(
        identifier=lineage.asset,
        sequence=version.sequence,
        number=lineage.number,
        upstream_number=custody.upstream_number,
        deleted=lineage.deleted,
        source=custody.source,
        owner=custody.owner,
        owner_origin=custody.owner_origin,
        origin=lineage.origin.url,
        origin_datestamp=lineage.origin.datestamp,
        source_datestamp=version.provenance[0].datestamp if version.provenance else "",
    )


def index_versions(connection: Connection, stored: Sequence[tuple[Version, Extent, str]]) -> None:
    """Index versions, each with its place and its summary.

    `stored` is in order, and newer than all that the catalog has.
    """
    if not stored:
        return
    versions = [version for version, *_ in stored]
    newest = {version.lineage.asset: version for version in versions}
    table = schema.versions
    described = {version.sequence: describe(version.package) for version in versions}
    count_versions(connection, versions)
    index_holdings(connection, list(newest.values()), described)
    index_aliases(connection, versions, described)
    specs_of_each = sets_of_each(connection, versions)
    for assets in in_chunks(newest):
        connection.execute(update(table).where(table.c.asset.in_(assets), table.c.newest).values(newest=False))
    rows = [
        _version_row(version, extent, summary, specs, is_newest=newest[version.lineage.asset] is version)
        for (version, extent, summary), specs in zip(stored, specs_of_each, strict=True)
    ]
    insert_new(connection, table, rows)
    upsert(connection, schema.assets, [as_row(head_of(version)) for version in newest.values()])
    index_sets(connection, versions, specs_of_each)
    _index_content(connection, versions)
    index_for_search(connection, list(newest.values()), described)
    if deposited := [version.lineage.asset for version in versions if version.custody.agent]:
        connection.execute(delete(schema.deposits).where(schema.deposits.c.asset.in_(deposited)))


def _version_row(
    version: Version, extent: Extent, summary: str, specs: list[str], *, is_newest: bool
) -> dict[str, object]:
    harvested = version.harvested or Extent("", 0, 0)
    files, metadata = fingerprints(version.package)
    lineage = version.lineage
    return {
        "sequence": version.sequence,
        "package_id": lineage.package_id,
        "asset": lineage.asset,
        "stamp": lineage.stamp,
        "source": version.custody.source,
        "access": version.custody.access,
        "sets": " ".join(specs),
        "number": lineage.number,
        "deleted": lineage.deleted,
        "verified": lineage.verified.value,
        "newest": is_newest,
        "container": extent.container,
        "start": extent.offset,
        "length": extent.length,
        "datestamp": lineage.stamp,
        "summary": summary,
        "files": files,
        "metadata": metadata,
        "harvest_container": harvested.container,
        "harvest_start": harvested.offset,
        "harvest_length": harvested.length,
    }


def index_remade(connection: Connection, remade: Sequence[Version]) -> None:
    """A rebuild may have known these from their summaries alone."""
    table = schema.versions
    for version in remade:
        files, metadata = fingerprints(version.package)
        row = update(table).filter_by(sequence=version.sequence).values(files=files, metadata=metadata)
        is_newest = connection.scalar(row.returning(table.c.newest))
        _index_content(connection, [version])
        described = {version.sequence: describe(version.package)}
        index_aliases(connection, [version], described)
        if is_newest:
            index_holdings(connection, [version], described)
            index_for_search(connection, [version], described, in_place=True)


def _index_content(connection: Connection, versions: Sequence[Version]) -> None:
    names = []
    uses = []
    for version in versions:
        parts = (node for top in (version.package.root, *version.package.maps) for node in top.walk())
        fragments = {name: part.id or name for part in parts for name in part.identifiers}
        fragments |= dict.fromkeys(version.package.identifiers, "")
        names += [
            {"identifier": as_key(name), "sequence": version.sequence, "fragment": part}
            for name, part in fragments.items()
        ]
        restricted = restricted_datastreams(version.package, read_file=None)
        uses += [
            {
                "sha256": stream.sha256,
                "sequence": version.sequence,
                "media_type": "application/gzip" if "gzip" in stream.encoding else stream.media_type,
                "name": stream.name,
                "verified": stream.verified.value,
                "restricted": stream.id in restricted or version.is_unearned(stream),
            }
            for stream in version.package.managed()
        ]
    upsert(connection, schema.content_identifiers, names)
    # Of two datastreams with the same bytes, a restricted one is written last, and so decides.
    upsert(connection, schema.datastream_uses, sorted(uses, key=lambda use: bool(use["restricted"])))
