"""Judges a package that was made again from another copy. Its datestamp does not prove that it has the same rights."""

from sqlalchemy import Connection, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.tables.inventory import fingerprints
from mirror.formats.containers.tape_payloads import read_summary
from mirror.formats.metadata.rights import is_plainly_restricted, restricted_datastreams
from mirror.model.versions import Version

_uses = schema.datastream_uses
_versions = schema.versions


def lifts_a_restriction(catalog: Catalog, summary: Version, remade: Version) -> bool:
    restricted = restricted_datastreams(remade.package, read_file=None)
    streams = remade.package.managed()
    closed = {stream.sha256 for stream in streams if stream.id in restricted or remade.is_unearned(stream)}
    opened = {stream.sha256 for stream in streams} - closed
    if any(stream.sha256 in opened and is_plainly_restricted(stream) for stream in summary.package.managed()):
        return True
    # The summaries of release 0.1 name no restricted files.
    with catalog.reading() as connection:
        marked = connection.scalars(select(_uses.c.sha256).filter_by(sequence=summary.sequence, restricted=True))
        if opened.isdisjoint(marked.all()):
            return False
        # A rebuild that had only the summary has marked every file, which says nothing of the rights.
        metadata = connection.scalar(select(_versions.c.metadata).filter_by(sequence=summary.sequence))
        return metadata != fingerprints(summary.package)[1] or _shares_its_datestamp(connection, summary)


def _shares_its_datestamp(connection: Connection, version: Version) -> bool:
    lineage = version.lineage
    earlier = select(_versions.c.summary).filter_by(asset=lineage.asset).where(_versions.c.sequence < version.sequence)
    origins = (read_summary(text).lineage.origin for text in connection.scalars(earlier).all())
    return any(origin.datestamp == lineage.origin.datestamp for origin in origins)
