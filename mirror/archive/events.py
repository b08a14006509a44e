"""Events in the catalog: what each kind changes there, and how they are read back."""

import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection, Row, Select, delete, func, select, tuple_, update

from mirror.archive import schema
from mirror.archive.catalog import Catalog, upsert
from mirror.archive.deliveries import note_delivery
from mirror.archive.holdings import Key
from mirror.model.errors import Code, Problem
from mirror.model.history import ACCESS_KINDS, Event, EventKind, Extent

SIP = "sip"  # the detail of a deposit that holds its document

_events = schema.events
_SIGNATURE_ERRORS = (
    Code.UNSIGNED,
    Code.UNTRUSTED_SIGNER,
    Code.SIGNATURE_INVALID,
    Code.WEAK_ALGORITHM,
    Code.PACKAGE_ALTERED,
)


def failure_events(source: str, identifier: str, problem: Problem, stamp: str, taped: Extent) -> list[Event]:
    """Their ids follow from the record's place on the harvest tape, so a rebuilt catalog gives them the same ones."""
    details = (("source", source), ("error", problem.code.value), ("detail", problem.detail))
    kinds = [EventKind.HARVEST_FAILURE, *[EventKind.SIGNATURE_FAILURE] * (problem.code in _SIGNATURE_ERRORS)]
    return [
        Event(
            uuid.uuid5(uuid.NAMESPACE_URL, f"{taped.container} {taped.offset} {kind}").urn,
            kind,
            stamp,
            identifier,
            details,
        )
        for kind in kinds
    ]


def index_events(connection: Connection, events: Sequence[Event]) -> None:
    if not events:
        return
    last = connection.scalar(select(func.max(_events.c.sequence))) or 0
    rows = [
        asdict(event) | {"sequence": sequence, "details": [pair for pair in event.details if pair[0] != SIP]}
        for sequence, event in enumerate(events, last + 1)
    ]
    connection.execute(_events.insert(), rows)
    for event in events:
        _apply(connection, event)


def _apply(connection: Connection, event: Event) -> None:
    failures, deposits = schema.failures, schema.deposits
    match event.kind:
        case EventKind.DISMISSAL if event.detail("target"):
            note_delivery(connection, event)
        case EventKind.DISMISSAL:
            concerned = update(failures).filter_by(source=event.detail("source"), identifier=event.subject)
            concerned = concerned.where(
                failures.c.sha256.in_(("", event.detail("record"))) | (failures.c.last_at <= event.at)
            )
            connection.execute(concerned.values(dismissed=event.detail("reason")))
        case EventKind.DELIVERY:
            note_delivery(connection, event)
        case EventKind.DEPOSIT:
            agent = [pair for pair in event.details if pair[0] != SIP]
            row = {"asset": event.subject, "at": event.at, "sip": event.detail(SIP), "error": "", "agent": agent}
            upsert(connection, deposits, [row])
        case EventKind.DEPOSIT_FAILURE:
            connection.execute(
                update(deposits).filter_by(asset=event.subject).values(sip="", error=event.detail("detail"))
            )


@dataclass(frozen=True, slots=True)
class Deposit:
    asset: str
    at: str
    sip: str
    error: str
    agent: list[list[str]]


class Events:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def page(self, kind: str, after: Key, until: str, limit: int) -> list[tuple[int, Event]]:
        """Each with its sequence number."""
        query = select(_events).where(_events.c.kind == kind, tuple_(_events.c.at, _events.c.sequence) > after)
        return self._read(query.where(_events.c.at <= until).order_by(_events.c.at, _events.c.sequence).limit(limit))

    def find(self, event_id: str) -> tuple[int, Event] | None:
        return next(iter(self._read(select(_events).filter_by(id=event_id))), None)

    def about(self, subject: str, limit: int = 100) -> list[Event]:
        """The newest first, without the mere visits."""
        query = select(_events).where(_events.c.subject == subject, _events.c.kind.not_in(ACCESS_KINDS))
        return [event for _, event in self._read(query.order_by(_events.c.sequence.desc()).limit(limit))]

    def earliest(self) -> str:
        with self._catalog.reading() as connection:
            firsts = (connection.scalar(select(func.min(_events.c.at)).filter_by(kind=kind)) for kind in EventKind)
            return min(filter(None, firsts), default="")

    def forget_visits(self, before: str) -> None:
        with self._catalog.writing() as connection:
            connection.execute(delete(_events).where(_events.c.kind.in_(ACCESS_KINDS), _events.c.at < before))

    def deposit(self, asset: str) -> Deposit | None:
        with self._catalog.reading() as connection:
            row = connection.execute(select(schema.deposits).filter_by(asset=asset)).first()
        return Deposit(**row._asdict()) if row else None

    def waiting_deposits(self, limit: int) -> list[str]:
        query = select(schema.deposits.c.asset).filter_by(error="").order_by(schema.deposits.c.at).limit(limit)
        with self._catalog.reading() as connection:
            return list(connection.scalars(query))

    def _read(self, query: Select[Any]) -> list[tuple[int, Event]]:
        with self._catalog.reading() as connection:
            return [(row.sequence, _event(row)) for row in connection.execute(query)]


def _event(row: Row[Any]) -> Event:
    return Event(row.id, row.kind, row.at, row.subject, tuple((name, value) for name, value in row.details))
