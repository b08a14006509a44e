"""Assets whose files need a login, because a record that restricts them has failed.

An embargo often makes its own record fail: the producer adds the rights, and refuses us the file.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace

from sqlalchemy import ColumnElement, Connection, bindparam, delete, exists, func, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, note_fact
from mirror.archive.changes import RecordChange, Result
from mirror.archive.tables.renames import former_names
from mirror.archive.tables.versions import Versions
from mirror.config.settings import IMPORT
from mirror.model.claims import Claim, Outcome
from mirror.model.events import EarlierFilesClosed, Event, EventKind, PendingRights
from mirror.model.repositories import same_repository
from mirror.model.times import is_older

_IsFailing = Callable[[str, str], bool]
_facts = schema.facts

# These are asked for each version that leaves, and building one takes longer than running it.
_FACTS_NAMED = select(_facts).where(_facts.c.name.in_(bindparam("names", expanding=True)))
_LAST_VERSION = select(func.max(schema.versions.c.sequence)).filter_by(asset=bindparam("asset"))
_LAST_DELETION = _LAST_VERSION.filter_by(deleted=True)
_EVENTS = select(schema.events.c.details, schema.events.c.sequence).filter_by(subject=bindparam("asset"))
_CLOSINGS = _EVENTS.filter_by(kind=EventKind.EARLIER_FILES_CLOSED.value)
_WAITS = _EVENTS.filter_by(kind=EventKind.RIGHTS_PENDING.value).order_by(schema.events.c.sequence)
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
    is_failing: _IsFailing,
) -> list[Event]:
    """Return an event for each asset that these records close, and for each whose stored rights count again.

    An asset may wait for several records. `is_failing` takes a source and an identifier, and knows of this commit.
    """
    pending = pending_among(catalog, {name for change in changes for name in (change.asset, *change.restricts)})
    waits = {asset: _waits_of(catalog, asset, source) for asset, source in pending.items()}
    events = []
    for change, result in zip(changes, results, strict=True):
        for asset in change.restricts:
            wait = _wait_for(change)
            known = waits.setdefault(asset, [])
            if not known or (wait.source != IMPORT and wait not in known):
                known.append(wait)
                events.append(wait.about(asset))
        if change.asset in waits and _ends_all(waits[change.asset], change, result, is_failing):
            del waits[change.asset]
            events += _settlement(versions, change, result)
    return events


def _wait_for(change: RecordChange) -> PendingRights:
    wait = PendingRights(source=change.source, record=change.identifier)
    if not (change.claim and (origin := change.claim.origin)):
        return wait
    return replace(wait, origin=origin.url, datestamp=origin.datestamp, number=str(change.claim.upstream_number or ""))


def _waits_of(catalog: Catalog, asset: str, source: str) -> list[PendingRights]:
    """Return those since it was last open. An older catalog may know only the `source` of the last."""
    of_asset = {"asset": asset}
    with catalog.reading() as connection:
        settled = max((row.sequence for row in connection.execute(_SETTLEMENTS, of_asset)), default=0)
        found = [dict(row.details) for row in connection.execute(_WAITS, of_asset) if row.sequence > settled]
    names = [field.name for field in fields(PendingRights)]
    waits = [PendingRights(**{name: details.get(name, "") for name in names}) for details in found]
    former = former_names(catalog)
    return [replace(wait, source=former.current(wait.source)) for wait in waits] or [PendingRights(source=source)]


def _settlement(versions: Versions, change: RecordChange, result: Result) -> list[Event]:
    """The record that was taken says nothing of the files that it lacks, so those stay closed."""
    settled = PendingRights(source=change.source, record=change.identifier)
    events = [settled.about(change.asset, kind=EventKind.RIGHTS_SETTLED)]
    current = result.version.lineage if result.version else versions.newest(change.asset)
    if current and (current.number > 1 or current.deleted):
        events.append(EarlierFilesClosed(package=current.package_id).about(change.asset))
    return events


def _ends_all(waits: list[PendingRights], change: RecordChange, result: Result, is_failing: _IsFailing) -> bool:
    is_awaited = any((wait.source, wait.record) == (change.source, change.identifier) for wait in waits)
    return all(_ends(wait, change, result, is_failing, is_awaited=is_awaited) for wait in waits)


def _ends(
    wait: PendingRights, change: RecordChange, result: Result, is_failing: _IsFailing, *, is_awaited: bool
) -> bool:
    """An edit made here knows nothing of the producer's new rights, and nor does another source's old copy.

    Tapes and exports may be old, so their import decides by their dates.
    """
    submission = change.submission
    is_taken = submission is not None and (result.version is not None or result.outcome is Outcome.UNCHANGED)
    if submission and submission.claim.is_imported:
        return wait.source == IMPORT and is_taken and submission.claim.is_current and not submission.package_id
    if result.is_outdated or not (change.is_a_record or change.ends_an_orphan):
        return False
    if change.ends_an_orphan and result.version is None:  # The deletion of one of two records confirms nothing.
        return False
    if wait.source == IMPORT or not wait.origin:  # No record of a source has failed.
        return is_taken and (result.version is not None or wait.source in (change.source, IMPORT))
    if not is_failing(wait.source, wait.record):
        # What has failed may have come from another source since, and now be stale. It may also have been deleted.
        origin = submission.claim.origin if submission else None
        is_an_old_copy = change.source != wait.source and (origin is None or is_older(origin.datestamp, wait.datestamp))
        return is_awaited or (is_taken and not is_an_old_copy)
    return is_taken and submission is not None and _is_surely_later(submission.claim, wait)


def _is_surely_later(claim: Claim, wait: PendingRights) -> bool:
    """A relay may lag or have edited its old copy, and two records may name one asset."""
    if wait.number and claim.sender.source == wait.source:
        return claim.upstream_number > int(wait.number)
    origin = claim.origin
    if origin is None or (claim.upstream_number and not same_repository(origin.url, wait.origin)):
        return False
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
