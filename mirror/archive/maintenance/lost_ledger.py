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


def carry_over_ledger(new: Catalog, old: Catalog, former: FormerNames) -> None:
    """Take the old catalog's records and failures, unless the tapes know of a later record."""
    with new.writing() as connection:

        def take_record(row: Row[Any]) -> None:
            record = replace(LastRecord(**row._asdict()), source=former.current(row.source))
            if not _has_a_later(connection, _records, record):
                upsert(connection, _records, [as_row(record)])

        def take_failure(row: Row[Any]) -> None:
            failure = replace(Failure.of(row), source=former.current(row.source))
            if not any(_has_a_later(connection, table, failure) for table in (_records, _failures)):
                upsert(connection, _failures, [asdict(failure)])

        take_rows(old, "records", select(_records), take_record)
        # The replay has taken those that have no record.
        take_rows(old, "failures", select(_failures).where(_failures.c.sha256 != ""), take_failure)


def link_by_provenance(archive: Archive, unlinked: Sorted) -> None:
    """Give each live asset that no record names the record which its provenance names. `unlinked` is empty."""
    is_named = exists().where(_records.c.source == _assets.c.source, _records.c.asset == _assets.c.identifier)
    query = select(_assets.c.identifier).where(~_assets.c.deleted, _assets.c.source.not_in(RESERVED_SOURCES), ~is_named)
    with archive.catalog.scanning() as connection:
        for asset in connection.scalars(query):
            unlinked.put((asset,), asset)
    for assets in in_chunks(unlinked):
        links = list(filter(None, (_link_to(archive, asset) for asset in assets)))
        with archive.catalog.writing() as connection:
            for link in links:
                if _datestamp_in(connection, _records, link) is None:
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


def _has_a_later(connection: Connection, table: Table, entry: LastRecord | Failure) -> bool:
    return is_older(entry.datestamp, _datestamp_in(connection, table, entry) or "")


def _datestamp_in(connection: Connection, table: Table, entry: LastRecord | Failure) -> str | None:
    query = select(table.c.datestamp).filter_by(source=entry.source, identifier=entry.identifier)
    datestamp: str | None = connection.scalar(query)
    return datestamp
