"""Judges a package that was made again from another copy. Its datestamp does not prove that it has the same rights."""

from dataclasses import replace

from sqlalchemy import Connection, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks
from mirror.archive.tables.inventory import fingerprints
from mirror.formats.containers.summary_marks import Mark, mark_of, marks_in
from mirror.formats.containers.tape_payloads import read_summary
from mirror.formats.metadata.rights import may_restrict
from mirror.model.package import Datastream, Holding, Package, Verified, weakest
from mirror.model.versions import Version

_uses = schema.datastream_uses
_versions = schema.versions
_SURELY_CLOSED = (Mark.CLOSED, Mark.UNEARNED)


def with_only_what_was_earned(catalog: Catalog, summary: Version, package: Package) -> Package:
    """No copy earns the bytes that a writer only named. Where the summary does not say which, any of another's."""
    if not summary.custody.agent:
        return package
    streams = summary.package.managed()
    unknown = {stream.sha256 for stream in streams if mark_of(stream) is Mark.UNKNOWN}
    of_others = _held_earlier_by_others(catalog, summary, unknown)
    unearned = {stream.id for stream in streams if mark_of(stream) is Mark.UNEARNED or stream.sha256 in of_others}

    def as_earned(stream: Datastream) -> Datastream:
        if stream.holding is Holding.MANAGED and stream.id in unearned:
            return replace(stream, receipt=None, verified=Verified.NONE)
        if stream.sha256 in unknown:  # Its writer may have declared the label.
            return replace(stream, verified=weakest(stream.verified, Verified.CHECKSUM))
        return stream

    return package.with_datastreams(as_earned)


def lifts_a_restriction(catalog: Catalog, summary: Version, remade: Version) -> bool:
    marks = marks_in(remade)
    for stream in summary.package.datastreams():
        mark = marks.get(stream.id, Mark.OPEN)
        if mark_of(stream) in _SURELY_CLOSED and mark not in _SURELY_CLOSED:
            return True
        if mark_of(stream) is Mark.BY_A_FILE and mark is Mark.OPEN:
            return True
    if may_restrict(summary.package) and not may_restrict(remade.package):
        return True
    is_early = any(mark_of(stream) is Mark.UNKNOWN for stream in summary.package.managed())
    return is_early and _opens_what_the_catalog_marks(catalog, summary, remade.package, marks)


def _opens_what_the_catalog_marks(catalog: Catalog, summary: Version, remade: Package, marks: dict[str, Mark]) -> bool:
    with catalog.reading() as connection:
        marked = connection.scalars(select(_uses.c.sha256).filter_by(sequence=summary.sequence, restricted=True)).all()
        metadata = connection.scalar(select(_versions.c.metadata).filter_by(sequence=summary.sequence))
        # The catalog also marks what a metadata file may close. With other records, that file is no proof.
        closing = (*_SURELY_CLOSED, Mark.BY_A_FILE) if metadata == fingerprints(remade)[1] else _SURELY_CLOSED
        if {stream.sha256 for stream in remade.managed() if marks[stream.id] in closing}.issuperset(marked):
            return False
        # A rebuild that had only the summary has marked every file, which says nothing of the rights.
        return metadata != fingerprints(summary.package)[1] or _shares_its_datestamp(connection, summary)


def _shares_its_datestamp(connection: Connection, version: Version) -> bool:
    lineage = version.lineage
    earlier = select(_versions.c.summary).filter_by(asset=lineage.asset).where(_versions.c.sequence < version.sequence)
    origins = (read_summary(text).lineage.origin for text in connection.scalars(earlier).all())
    return any(origin.datestamp == lineage.origin.datestamp for origin in origins)


def _held_earlier_by_others(catalog: Catalog, version: Version, digests: set[str]) -> set[str]:
    uses = select(_uses.c.sha256).join(_versions, _versions.c.sequence == _uses.c.sequence).distinct()
    earlier = uses.where(_uses.c.sequence < version.sequence, _versions.c.asset != version.lineage.asset)
    found: set[str] = set()
    with catalog.reading() as connection:
        for chunk in in_chunks(digests):
            found.update(connection.scalars(earlier.where(_uses.c.sha256.in_(chunk))))
    return found
