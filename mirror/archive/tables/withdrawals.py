"""Assets that an operator has made unavailable, and files in quarantine. Their bytes stay in the containers."""

import json
from collections.abc import Iterable

from sqlalchemy import Connection, bindparam, delete, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, note_fact, upsert
from mirror.archive.holdings.index import note_availability
from mirror.archive.tables.datestamps import move_datestamps
from mirror.model.errors import MirrorError
from mirror.model.events import Event, EventKind, Withdrawal
from mirror.model.findings import Verdict

_withdrawals = schema.withdrawals
_versions = schema.versions


class Withdrawn(MirrorError):
    exit_status = 1


class Quarantined(Withdrawn):
    """The virus scanner has withdrawn a file, until an operator releases it."""


def note_withdrawal(connection: Connection, event: Event) -> None:
    """Note a withdrawal or its undoing. Either moves the asset's datestamps, so that partners hear of it."""
    was_withdrawn = connection.scalar(select(_withdrawals.c.asset).filter_by(asset=event.subject)) is not None
    if was_withdrawn != (event.kind == EventKind.WITHDRAWAL):
        note_availability(connection, event.subject, is_available=was_withdrawn)
    if event.kind == EventKind.WITHDRAWAL:
        withdrawal = {"asset": event.subject, "at": event.at, "reason": Withdrawal.of(event).reason}
        upsert(connection, _withdrawals, [withdrawal])
    else:
        connection.execute(delete(_withdrawals).filter_by(asset=event.subject))
    move_datestamps(connection, _versions.c.asset == event.subject, event.at)


def note_lacked_uses(connection: Connection, sha256: str, assets: set[str]) -> None:
    """Versions that the catalog lacks have this file, so a withdrawal of their assets covers it."""
    known = _lacked_users(connection, [sha256])
    note_fact(connection, schema.LACKED_USES_FACT + sha256, json.dumps(sorted(known | assets)))


def _lacked_users(connection: Connection, digests: Iterable[str]) -> set[str]:
    lists = connection.scalars(_FACTS, {"names": [schema.LACKED_USES_FACT + sha256 for sha256 in digests]})
    return {asset for listed in lists for asset in json.loads(listed)}


_FACTS = select(schema.facts.c.value).where(schema.facts.c.name.in_(bindparam("names", expanding=True)))
_AMONG = select(_withdrawals).where(_withdrawals.c.asset.in_(bindparam("assets", expanding=True)))
_DIGESTS = bindparam("digests", expanding=True, type_=schema.scans.c.sha256.type)
_OF_WITHDRAWN_ASSETS = select(_versions.c.sequence).join(_withdrawals, _withdrawals.c.asset == _versions.c.asset)
_WITHDRAWN_USE = (
    select(schema.datastream_uses.c.sequence)
    .where(schema.datastream_uses.c.sha256.in_(_DIGESTS), schema.datastream_uses.c.sequence.in_(_OF_WITHDRAWN_ASSETS))
    .limit(1)
)
_VERDICTS = select(schema.scans.c.sha256, schema.scans.c.verdict).where(schema.scans.c.sha256.in_(_DIGESTS))


class Withdrawals:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def among(self, assets: Iterable[str]) -> dict[str, str]:
        """Return the reason for each of these assets that is withdrawn."""
        with self._catalog.reading() as connection:
            found = (connection.execute(_AMONG, {"assets": chunk}) for chunk in in_chunks(assets))
            return {row.asset: row.reason for rows in found for row in rows}

    def check(self, asset: str) -> None:
        if self.among([asset]):
            raise Withdrawn(f"{asset} has been withdrawn")

    def check_bytes(self, *digests: str) -> None:
        """Raise Withdrawn or Quarantined. A withdrawal overrides every other asset that has the same bytes."""
        with self._catalog.reading() as connection:
            for chunk in in_chunks(digests):
                lacked = in_chunks(_lacked_users(connection, chunk))
                has_lacked_use = any(connection.scalar(_AMONG, {"assets": assets}) for assets in lacked)
                if has_lacked_use or connection.scalar(_WITHDRAWN_USE, {"digests": chunk}):
                    raise Withdrawn("this file has been withdrawn")
                for sha256, verdict in connection.execute(_VERDICTS, {"digests": chunk}).all():
                    if verdict == Verdict.QUARANTINED:
                        raise Quarantined(f"the file {sha256} is in quarantine, as it seems to hold a virus")

    def sharing_bytes_with(self, asset: str, digests: Iterable[str]) -> list[str]:
        uses = schema.datastream_uses
        query = (
            select(_versions.c.asset)
            .distinct()
            .join(uses, uses.c.sequence == _versions.c.sequence)
            .where(_versions.c.asset != asset)
        )
        with self._catalog.reading() as connection:
            return sorted(
                {
                    name
                    for chunk in in_chunks(digests)
                    for name in connection.scalars(query.where(uses.c.sha256.in_(chunk)))
                }
            )
