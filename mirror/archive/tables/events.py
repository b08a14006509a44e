"""Events in the catalog: what each kind changes there, and how they are read back."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Connection, Row, Select, and_, bindparam, delete, func, select, tuple_, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, upsert
from mirror.archive.tables.damage import note_acceptance, note_audit, note_damage_met
from mirror.archive.tables.datestamps import note_relisting
from mirror.archive.tables.deliveries import note_delivery
from mirror.archive.tables.deposits import SIP, Deposits, note_deposit, note_deposit_failure
from mirror.archive.tables.event_origins import moved_from, with_its_first_number, without_origin
from mirror.archive.tables.findings import note_formats, note_scan
from mirror.archive.tables.pending_rights import note_pending_rights
from mirror.archive.tables.renames import note_rename
from mirror.archive.tables.source_access import note_access
from mirror.archive.tables.totals import count_failures
from mirror.archive.tables.versions import Key
from mirror.archive.tables.withdrawals import note_withdrawal
from mirror.model.errors import Code, Problem
from mirror.model.events import ACCESS_KINDS, Dismissal, Event, EventKind, RecordFailure, SkippedDelivery
from mirror.model.versions import Extent

_events = schema.events
# An import asks this for each record, and building it takes longer than running it.
_ABOUT = (
    select(_events)
    .where(_events.c.subject == bindparam("subject"), _events.c.kind.not_in(ACCESS_KINDS))
    .order_by(_events.c.sequence.desc())
    .limit(bindparam("limit"))
)
_SIGNATURE_ERRORS = (
    Code.UNSIGNED,
    Code.UNTRUSTED_SIGNER,
    Code.SIGNATURE_INVALID,
    Code.WEAK_ALGORITHM,
    Code.PACKAGE_ALTERED,
)


def failure_events(source: str, identifier: str, problem: Problem, stamp: str, taped: Extent) -> list[Event]:
    """Their ids follow from the record's place on the harvest tape, so a rebuilt catalog gives them the same ones."""
    failure = RecordFailure(source=source, error=problem.code.value, detail=problem.detail)
    kinds = [EventKind.HARVEST_FAILURE]
    if problem.code in _SIGNATURE_ERRORS:
        kinds.append(EventKind.SIGNATURE_FAILURE)
    events = []
    for kind in kinds:
        event_id = uuid.uuid5(uuid.NAMESPACE_URL, f"{taped.container} {taped.offset} {kind}").urn
        events.append(replace(failure.about(identifier, kind=kind), id=event_id, at=stamp))
    return events


def unfetched_event(source: str, identifier: str, problem: Problem, commit: int) -> Event:
    """Describe a failure that has no record for the harvest tape, so that it outlives the catalog."""
    failure = RecordFailure(source=source, error=problem.code.value, detail=problem.detail, commit=str(commit))
    return failure.about(identifier)


def index_events(connection: Connection, events: Sequence[tuple[Event, Extent | None]]) -> None:
    """Each has its sequence number, and its place if it is on an event tape."""
    rows = [
        asdict(event) | {"details": [pair for pair in event.details if pair[0] != SIP]} | place_columns(extent)
        for event, extent in events
    ]
    upsert(connection, _events, rows)
    failures = (event for event, _ in events if event.kind == EventKind.HARVEST_FAILURE)
    count_failures(connection, ((RecordFailure.of(event).source, event.at) for event in failures))
    note_formats(connection, [event for event, _ in events if event.kind == EventKind.FORMAT_IDENTIFICATION])
    note_effects(connection, [event for event, _ in events])


def note_effects(connection: Connection, events: Sequence[Event]) -> None:
    for event in events:
        if note := _EFFECTS.get(event.kind):
            note(connection, without_origin(event))


def place_columns(extent: Extent | None) -> dict[str, Any]:
    extent = extent or Extent("", 0, 0)
    return {"container": extent.container, "start": extent.offset, "length": extent.length, "damaged": False}


def lasting_events() -> Select[Any]:
    """Select all events but those that follow from the harvest tapes, for `placed_event`."""
    is_waiting = and_(_events.c.kind == EventKind.DEPOSIT, schema.deposits.c.asset == _events.c.subject)
    query = select(_events, schema.deposits.c.sip).outerjoin(schema.deposits, is_waiting)
    return query.where(_events.c.kind.in_(ACCESS_KINDS) | (_events.c.container != ""))


def placed_event(row: Row[Any]) -> tuple[Event, Extent | None]:
    event = with_its_first_number(_event(row))
    event = replace(event, details=(*event.details, (SIP, row.sip))) if row.sip else event
    return event, Extent(row.container, row.start, row.length) if row.container else None


def _note_dismissal(connection: Connection, event: Event) -> None:
    if SkippedDelivery.of(event).target:
        note_delivery(connection, event)
        return
    failures = schema.failures
    dismissal = Dismissal.of(event)
    concerned = update(failures).filter_by(source=dismissal.source, identifier=event.subject)
    # In a rebuild the failure may be a later one, which began after the dismissed one was mended.
    concerned = concerned.where(failures.c.first_at <= (dismissal.since or event.at))
    is_that_record = failures.c.sha256 == dismissal.record
    # A record that comes again with the same gist is not taped, so a rebuild may know it by other bytes.
    is_its_like = failures.c.gist == dismissal.gist if dismissal.gist else failures.c.last_at <= event.at
    connection.execute(concerned.where(is_that_record | is_its_like).values(dismissed=dismissal.reason))


def _note_unfetched(connection: Connection, event: Event) -> None:
    """A record that cannot be had may be a later one, so this ends the dismissal of a record that we had.

    A commit has seen to that already. A rebuild learns of dismissals only after all the failures.
    """
    failures = schema.failures
    concerned = update(failures).filter_by(source=RecordFailure.of(event).source, identifier=event.subject)
    concerned = concerned.where(failures.c.dismissed != "", failures.c.sha256 != "")
    connection.execute(concerned.values(dismissed="", sha256="", gist="", datestamp="", title=""))


# This table says what each kind of event changes in the catalog, beside its own row.
_EFFECTS: dict[str, Callable[[Connection, Event], None]] = {
    EventKind.DISMISSAL: _note_dismissal,
    EventKind.UNFETCHED: _note_unfetched,
    EventKind.SOURCE_ACCESS: note_access,
    EventKind.SOURCE_RENAMED: note_rename,
    EventKind.RIGHTS_PENDING: note_pending_rights,
    EventKind.RIGHTS_SETTLED: note_pending_rights,
    EventKind.DELIVERY: note_delivery,
    EventKind.AUDIT: note_audit,
    EventKind.DAMAGE: note_damage_met,
    EventKind.ACCEPTANCE: note_acceptance,
    EventKind.WITHDRAWAL: note_withdrawal,
    EventKind.REINSTATEMENT: note_withdrawal,
    EventKind.RELISTING: note_relisting,
    EventKind.VIRUS_CHECK: note_scan,
    EventKind.DEPOSIT: note_deposit,
    EventKind.DEPOSIT_FAILURE: note_deposit_failure,
}


class Events:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def page(self, kind: str, after: Key, until: str, limit: int) -> list[Event]:
        query = select(_events).where(_events.c.kind == kind, tuple_(_events.c.at, _events.c.sequence) > after)
        return self._read(query.where(_events.c.at <= until).order_by(_events.c.at, _events.c.sequence).limit(limit))

    def find(self, event_id: str) -> Event | None:
        return next(iter(self._read(select(_events).filter_by(id=event_id))), None)

    def whole(self, event_id: str) -> Event:
        """As a repair writes it again. A deposit has its SIP only while it waits."""
        with self._catalog.reading() as connection:
            row = connection.execute(select(_events).filter_by(id=event_id)).one()
        event = moved_from(with_its_first_number(_event(row)), row.container)
        deposit = Deposits(self._catalog).of(event.subject) if event.kind == EventKind.DEPOSIT else None
        return replace(event, details=(*event.details, (SIP, deposit.sip))) if deposit else event

    def last_sequence(self) -> int:
        with self._catalog.reading() as connection:
            return connection.scalar(select(func.max(_events.c.sequence))) or 0

    def last_time(self) -> str:
        with self._catalog.reading() as connection:
            return connection.scalar(select(_events.c.at).order_by(_events.c.sequence.desc()).limit(1)) or ""

    def about(self, subject: str, limit: int = 100) -> list[Event]:
        """Return the events of a subject, the newest first, without the mere visits."""
        return self._read(_ABOUT, subject=subject, limit=limit)

    def count_and_latest(self, kind: EventKind, limit: int) -> tuple[int, list[Event]]:
        with self._catalog.reading() as connection:
            count = connection.scalar(select(func.count()).where(_events.c.kind == kind.value)) or 0
        query = select(_events).filter_by(kind=kind.value).order_by(_events.c.at.desc(), _events.c.sequence.desc())
        return count, self._read(query.limit(limit))

    def earliest(self) -> str:
        with self._catalog.reading() as connection:
            firsts = (connection.scalar(select(func.min(_events.c.at)).filter_by(kind=kind)) for kind in EventKind)
            return min(filter(None, firsts), default="")

    def forget_visits(self, before: str) -> None:
        with self._catalog.writing() as connection:
            connection.execute(delete(_events).where(_events.c.kind.in_(ACCESS_KINDS), _events.c.at < before))

    def _read(self, query: Select[Any], **values: object) -> list[Event]:
        with self._catalog.reading() as connection:
            return [without_origin(_event(row)) for row in connection.execute(query, values)]


def _event(row: Row[Any]) -> Event:
    return Event(
        id=row.id,
        kind=row.kind,
        at=row.at,
        subject=row.subject,
        details=tuple((name, value) for name, value in row.details),
        sequence=row.sequence,
    )
