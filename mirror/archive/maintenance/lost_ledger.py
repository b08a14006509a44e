"""Makes up for the records that damaged harvest tapes no longer give.

Without its row, a source's deletion of a record would not find the asset, and a failure would be forgotten.
"""

from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Connection, Row, Table, exists, select

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, as_row, in_chunks, upsert
from mirror.archive.maintenance.old_rows import take_rows
from mirror.archive.spool.disk_collections import Sorted
from mirror.archive.tables.renames import FormerNames
from mirror.archive.tables.source_records import Failure, LastRecord
from mirror.config.settings import RESERVED_SOURCES
from mirror.model.claims import Outcome
from mirror.model.times import is_older

_records = schema.records
_failures = schema.failures
_assets = schema.assets


def carry_over_ledger(new: Catalog, old: Catalog, former: FormerNames, intact: Sorted, *, is_behind: bool) -> None:
    """Take the rows that came from lost records. `intact` has the digests of the others."""
    with new.writing() as connection:

        def is_wanted(entry: LastRecord | Failure, *tables: Table) -> bool:
            if not entry.sha256 or intact.has(entry.sha256, int(isinstance(entry, Failure))):
                return False
            # A catalog that is behind may not know of what came next.
            replayed = (row for table in tables if is_behind and (row := _row_for(connection, table, entry)))
            return all(is_older(row.datestamp, entry.datestamp) for row in replayed)

        def take_record(row: Row[Any]) -> None:
            record = replace(LastRecord(**row._asdict()), source=former.current(row.source))
            if is_wanted(record, _records):
                upsert(connection, _records, [as_row(record)])

        def take_failure(row: Row[Any]) -> None:
            failure = replace(Failure.of(row), source=former.current(row.source))
            if is_wanted(failure, _records, _failures):
                upsert(connection, _failures, [asdict(failure)])

        take_rows(old, "failures", select(_failures), take_failure)
        take_rows(old, "records", select(_records), take_record)


def link_by_provenance(archive: Archive, unlinked: Sorted) -> None:
    """Give each live asset that no record names the record which its provenance names. `unlinked` is empty."""
    is_named = exists().where(
        _records.c.source == _assets.c.source, _records.c.asset == _assets.c.identifier, ~_records.c.deleted
    )
    query = select(_assets.c.identifier).where(~_assets.c.deleted, _assets.c.source.not_in(RESERVED_SOURCES), ~is_named)
    with archive.catalog.scanning() as connection:
        for asset in connection.scalars(query):
            unlinked.put((asset,), asset)
    for assets in in_chunks(unlinked):
        links = list(filter(None, (_link_to(archive, asset) for asset in assets)))
        with archive.catalog.writing() as connection:
            for link in links:
                if (known := _row_for(connection, _records, link)) is None or known.deleted:
                    upsert(connection, _records, [as_row(link)])


def _link_to(archive: Archive, asset: str) -> LastRecord | None:
    """An edit made here has no provenance, so an earlier version may have to say."""
    newest_first = map(archive.versions.summary, reversed(archive.versions.history(asset)))
    version = next((each for each in newest_first if each.provenance or each.lineage.deleted), None)
    if version is None or version.lineage.deleted or not version.provenance[0].identifier:
        return None
    return LastRecord(
        source=version.custody.source,
        identifier=version.provenance[0].identifier,
        asset=asset,
        datestamp="",
        sha256="",
        gist="",
        outcome=Outcome.STORED.value,
        deleted=False,
    )


def _row_for(connection: Connection, table: Table, entry: LastRecord | Failure) -> Row[Any] | None:
    return connection.execute(select(table).filter_by(source=entry.source, identifier=entry.identifier)).first()
