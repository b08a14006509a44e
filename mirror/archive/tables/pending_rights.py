"""Assets whose files need a login, because a record that restricts them has failed.

An embargo often makes its own record fail: the producer adds the rights, and refuses us the file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace

from sqlalchemy import ColumnElement, Connection, bindparam, delete, exists, func, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, note_fact
from mirror.archive.changes import RecordChange, Result
from mirror.archive.tables.versions import Versions
from mirror.config.settings import IMPORT
from mirror.model.claims import Claim, Outcome
from mirror.model.events import EarlierFilesClosed, Event, EventKind, PendingRights
from mirror.model.repositories import same_repository
from mirror.model.times import is_older
from mirror.model.versions import Version

_facts = schema.facts

# These are asked for each version that leaves, and building one takes longer than running it.
_FACTS_NAMED = select(_facts).where(_facts.c.name.in_(bindparam("names", expanding=True)))
_LAST_VERSION = select(func.max(schema.versions.c.sequence)).filter_by(asset=bindparam("asset"))
_LAST_DELETION = _LAST_VERSION.filter_by(deleted=True)
_EVENTS = select(schema.events.c.details, schema.events.c.sequence).filter_by(subject=bindparam("asset"))
_CLOSINGS = _EVENTS.filter_by(kind=EventKind.EARLIER_FILES_CLOSED.value)
_LAST_WAIT = _EVENTS.filter_by(kind=EventKind.RIGHTS_PENDING.value).order_by(schema.events.c.sequence.desc()).limit(1)
_SETTLEMENTS = _EVENTS.filter_by(kind=EventKind.RIGHTS_SETTLED.value)


def has_pending_rights(asset: ColumnElement[str]) -> ColumnElement[bool]:
    return exists().where(_facts.c.name == schema.PENDING_RIGHTS_FACT + asset)


def note_pending_rights(connection: Connection, event: Event) -> None:
    name = schema.PENDING_RIGHTS_FACT + event.subject
    if event.kind == EventKind.RIGHTS_PENDING:
        note_fact(connection, name, PendingRights.of(event).source)
    else:
        connection.execute(delete(_facts).filter_by(name=name))


def changes_of_pending_rights(
    catalog: Catalog,
    versions: Versions,
    changes: Sequence[RecordChange],
    results: Sequence[Result],
    mended: Sequence[RecordChange],
) -> list[Event]:
    """Return an event for each asset that these records close, and for each whose stored rights count again.

    Those that are `mended` have ended a failure.
    """
    pending = pending_among(catalog, {name for change in changes for name in (change.asset, *change.restricts)})
    waits = {asset: _last_wait(catalog, asset, source) for asset, source in pending.items()}
    events = []
    for change, result in zip(changes, results, strict=True):
        if change.restricts:
            wait = _wait_for(change)
            for asset in change.restricts:
                if asset not in waits or _is_later(wait, waits[asset]):
                    waits[asset] = wait
                    events.append(wait.about(asset))
        elif change.asset in waits and _settles(change, result, waits[change.asset]):
            del waits[change.asset]
            events += _settlement(versions, change.asset, change, result.version)
    settled = {event.subject for event in events}
    for asset, change in _named_in_vain(catalog, [each for each in mended if each.asset != each.identifier]):
        if asset not in settled:
            events += _settlement(versions, asset, change, None)
    return events


def _wait_for(change: RecordChange) -> PendingRights:
    wait = PendingRights(source=change.source, record=change.identifier)
    if not (change.claim and (origin := change.claim.origin)):
        return wait
    return replace(wait, origin=origin.url, datestamp=origin.datestamp, number=str(change.claim.upstream_number or ""))


def _named_in_vain(catalog: Catalog, mended: list[RecordChange]) -> Iterator[tuple[str, RecordChange]]:
    """Give the assets that wait for one of these records, though it now names another."""
    by_record = {(change.source, change.identifier): change for change in mended}
    for source in {change.source for change in mended}:
        for asset in assets_pending_for(catalog, source):
            change = by_record.get((source, _last_wait(catalog, asset, source).record))
            if change and change.asset != asset:
                yield asset, change


def _last_wait(catalog: Catalog, asset: str, source: str) -> PendingRights:
    """The event may have the source under a former name."""
    with catalog.reading() as connection:
        said = dict(connection.scalar(_LAST_WAIT, {"asset": asset}) or ())
    return PendingRights(
        **{field.name: said.get(field.name, "") for field in fields(PendingRights)} | {"source": source}
    )


def _is_later(wait: PendingRights, earlier: PendingRights) -> bool:
    """A source's wait also takes the place of an import's, which another import could end."""
    is_from_a_source = wait.source != IMPORT
    is_next = wait.source == earlier.source and int(wait.number or 0) > int(earlier.number or 0)
    return is_from_a_source and (earlier.source == IMPORT or is_next or is_older(earlier.datestamp, wait.datestamp))


def _settlement(versions: Versions, asset: str, change: RecordChange, made: Version | None) -> list[Event]:
    """The record that was taken says nothing of the files that it lacks, so those stay closed."""
    settled = PendingRights(source=change.source, record=change.identifier)
    events = [settled.about(asset, kind=EventKind.RIGHTS_SETTLED)]
    current = made.lineage if made else versions.newest(asset)
    if current and (current.number > 1 or current.deleted):
        events.append(EarlierFilesClosed(package=current.package_id).about(asset))
    return events


def _settles(change: RecordChange, result: Result, wait: PendingRights) -> bool:
    """An edit made here knows nothing of the producer's new rights, and nor does another source's old copy.

    Tapes and exports may be old, so their import decides by their dates.
    The deletion of one of two records for an asset confirms nothing.
    """
    submission = change.submission
    if submission is None or result.is_outdated or (change.ends_an_orphan and result.version is None):
        return False
    if submission.claim.is_imported:
        is_taken = result.outcome in (Outcome.STORED, Outcome.UNCHANGED)
        return wait.source == IMPORT and is_taken and submission.claim.is_current and not submission.package_id
    is_taken = result.version is not None or result.outcome is Outcome.UNCHANGED
    if not (is_taken and (change.is_a_record or change.ends_an_orphan)):
        return False
    if not wait.origin or submission.package is None:
        return result.version is not None or wait.source in (change.source, IMPORT)
    return (wait.source, wait.record) == (change.source, change.identifier) or _is_surely_later(submission.claim, wait)


def _is_surely_later(claim: Claim, wait: PendingRights) -> bool:
    """A relay may lag or have edited its old copy, and two records may name one asset."""
    origin = claim.origin
    if origin is None or (claim.upstream_number and not same_repository(origin.url, wait.origin)):
        return False
    if wait.number and claim.sender.source == wait.source:
        return claim.upstream_number > int(wait.number)
    return is_older(wait.datestamp, origin.datestamp)


def pending_among(catalog: Catalog, assets: set[str]) -> dict[str, str]:
    """Return, for each of these assets that has pending rights, the source that they came from."""
    found = {}
    with catalog.reading() as connection:
        for names in in_chunks(schema.PENDING_RIGHTS_FACT + asset for asset in assets):
            for row in connection.execute(_FACTS_NAMED, {"names": names}):
                found[row.name.removeprefix(schema.PENDING_RIGHTS_FACT)] = row.value
    return found


def count_held_and_pending(catalog: Catalog) -> int:
    """Count the live assets whose files all need a login for now."""
    is_pending = _facts.c.name.between(schema.PENDING_RIGHTS_FACT, schema.PENDING_RIGHTS_FACT + "\U0010ffff")
    asset = func.substr(_facts.c.name, len(schema.PENDING_RIGHTS_FACT) + 1)
    is_live = exists().where(schema.assets.c.identifier == asset, ~schema.assets.c.deleted)
    with catalog.reading() as connection:
        return connection.scalar(select(func.count()).select_from(_facts).where(is_pending, is_live)) or 0


def assets_pending_for(catalog: Catalog, source: str) -> list[str]:
    query = select(_facts.c.name).where(_facts.c.name.startswith(schema.PENDING_RIGHTS_FACT), _facts.c.value == source)
    with catalog.reading() as connection:
        return [name.removeprefix(schema.PENDING_RIGHTS_FACT) for name in connection.scalars(query)]


def first_open_sequence(catalog: Catalog, asset: str) -> int:
    """Return the sequence number before which the asset's versions offer nothing to strangers.

    A deletion closes what came before it, and so does the restriction of a failed record. Both outlast later versions.
    """
    with catalog.reading() as connection:
        deleted_at = connection.scalar(_LAST_DELETION, {"asset": asset}) or 0
        return max(deleted_at, _first_unrestricted_sequence(connection, asset))


def _first_unrestricted_sequence(connection: Connection, asset: str) -> int:
    """Return the sequence number before which the restriction of a failed record covers the asset's versions."""
    of_asset = {"asset": asset}
    sequences = []
    for details, number in connection.execute(_CLOSINGS, of_asset).all():
        named = connection.scalar(_LAST_VERSION.filter_by(package_id=dict(details)["package"]), of_asset)
        # An import may bring the event without its version. Any of ours may be earlier, until the source sends one.
        if named is None and not _has_a_source_settled(connection, asset, since=number):
            named = connection.scalar(_LAST_VERSION, of_asset)
        sequences.append(named or 0)
    return max(sequences, default=0)


def _has_a_source_settled(connection: Connection, asset: str, *, since: int) -> bool:
    settlements = connection.execute(_SETTLEMENTS, {"asset": asset})
    return any(number > since and dict(details)["source"] != IMPORT for details, number in settlements)
