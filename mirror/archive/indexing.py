"""Turns what is on the tapes into catalog rows."""

from collections.abc import Sequence
from dataclasses import asdict

from sqlalchemy import Connection, delete, insert, update

from mirror.archive import schema
from mirror.archive.admission import Head
from mirror.archive.catalog import in_chunks, upsert
from mirror.archive.search_index import index_for_search
from mirror.formats.oai_records import legal_set_spec
from mirror.formats.premis import restricted_datastreams
from mirror.model.history import Extent, Version


def head_of(version: Version) -> Head:
    lineage, custody = version.lineage, version.custody
    return Head(
        lineage.asset,
        version.sequence,
        lineage.number,
        custody.upstream_number,
        lineage.deleted,
        custody.source,
        custody.owner,
        custody.owner_origin,
        lineage.origin.url,
        lineage.origin.datestamp,
        version.provenance[0].datestamp if version.provenance else "",
    )


def exposed_sets(version: Version) -> list[str]:
    """A set for the source, with the producer's sets below it."""
    source = version.custody.source
    return [source, *dict.fromkeys(f"{source}:{legal_set_spec(spec)}" for spec in version.custody.sets)]


def index_versions(connection: Connection, stored: Sequence[tuple[Version, Extent]]) -> None:
    """`stored` is in order, and newer than all that the catalog has of its assets."""
    if not stored:
        return
    newest = {version.lineage.asset: version for version, _ in stored}
    table = schema.versions
    for assets in in_chunks(newest):
        connection.execute(update(table).where(table.c.asset.in_(assets), table.c.newest).values(newest=False))
    rows, members, names, uses = [], [], [], []
    for version, extent in stored:
        lineage, sequence, specs = version.lineage, version.sequence, exposed_sets(version)
        rows.append(
            {
                "sequence": sequence,
                "package_id": lineage.package_id,
                "asset": lineage.asset,
                "stamp": lineage.stamp,
                "source": version.custody.source,
                "access": version.custody.access,
                "sets": " ".join(specs),
                "number": lineage.number,
                "deleted": lineage.deleted,
                "verified": lineage.verified.value,
                "newest": newest[lineage.asset] is version,
                "container": extent.container,
                "start": extent.offset,
                "length": extent.length,
            }
        )
        members += [{"spec": spec, "stamp": lineage.stamp, "sequence": sequence} for spec in _with_parents(specs)]
        names += [{"identifier": name, "sequence": sequence} for name in version.package.identifiers]
        restricted = restricted_datastreams(version.package)
        uses += [
            {
                "sha256": stream.sha256,
                "sequence": sequence,
                "media_type": "application/gzip" if "gzip" in stream.encoding else stream.media_type,
                "name": stream.name,
                "verified": stream.verified.value,
                "restricted": stream.id in restricted,
            }
            for stream in version.package.managed()
        ]
    connection.execute(insert(table), rows)
    upsert(connection, schema.assets, [asdict(head_of(version)) for version in newest.values()])
    upsert(connection, schema.set_members, members)
    upsert(connection, schema.sets, [{"spec": spec} for spec in {member["spec"] for member in members}])
    upsert(connection, schema.content_identifiers, names)
    # Of two datastreams with the same bytes, a restricted one is written last, and so decides.
    upsert(connection, schema.datastream_uses, sorted(uses, key=lambda use: bool(use["restricted"])))
    index_for_search(connection, list(newest.values()))
    if deposited := [version.lineage.asset for version, _ in stored if version.custody.agent]:
        connection.execute(delete(schema.deposits).where(schema.deposits.c.asset.in_(deposited)))


def _with_parents(specs: list[str]) -> set[str]:
    return {":".join(parts[:end]) for spec in specs for parts in [spec.split(":")] for end in range(1, len(parts) + 1)}
