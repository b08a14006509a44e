"""Each target's queue: the versions that it has not ingested yet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, bindparam, delete, exists, func, literal, select, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, note_fact, upsert
from mirror.model import times
from mirror.model.events import Delivered, Event
from mirror.model.redaction import redact_fields

MAX_WAIT_SECONDS = 86400
_queue = schema.deliveries
_done = schema.delivered
_versions = schema.versions
_IS_AVAILABLE = _queue.c.asset.not_in(select(schema.withdrawals.c.asset))

# These are asked for each delivery, and building one takes longer than running it.
_COPIES = select(_done.c.target, _done.c.remote_id).where(_done.c.asset == bindparam("asset"), _done.c.remote_id != "")
_SEQUENCE_OF = select(_versions.c.sequence).filter_by(package_id=bindparam("package"))
_IS_WAITING = _SEQUENCE_OF.join(_queue, _versions.c.sequence == _queue.c.sequence).filter_by(target=bindparam("target"))
_UNQUEUE = delete(_queue).where(
    _queue.c.target == bindparam("target"),
    _queue.c.asset == bindparam("asset"),
    _queue.c.sequence <= bindparam("sequence"),
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Delivery:
    target: str
    sequence: int
    asset: str
    attempts: int  # counted before each is made, so that a lost answer is never taken for no attempt
    ticket: str  # by which an ingest that is not confirmed yet is asked after
    refusal: str
    not_before: str

    def __post_init__(self) -> None:
        redact_fields(self, "refusal")

    @property
    def refusal_status(self) -> int:
        """Return the HTTP status of the last refusal, or 0. The stored form of such a refusal starts with it."""
        found = re.match(r"HTTP (\d{3}):", self.refusal)
        return int(found[1]) if found else 0


def queue_versions(connection: Connection, target: str, sources: Sequence[str]) -> None:
    """Queue whatever has come since the last call: for a new target, everything."""
    choice = " ".join(sorted(sources))
    last = connection.scalar(select(func.max(_versions.c.sequence))) or 0
    known = connection.execute(select(schema.targets).filter_by(name=target)).first()
    through = known.queued_through if known and known.sources == choice else 0
    if known and (known.sources, through) == (choice, last):
        return
    if known and not through and sources:
        unwanted = select(_versions.c.sequence).where(_versions.c.source.not_in(sources))
        connection.execute(delete(_queue).where(_queue.c.target == target, _queue.c.sequence.in_(unwanted)))
    fresh = _unqueued(target, sources).where(_versions.c.sequence > through)
    connection.execute(_queue.insert().from_select(["target", "sequence", "asset"], fresh))
    upsert(connection, schema.targets, [{"name": target, "sources": choice, "queued_through": last}])


def _unqueued(target: str, sources: Sequence[str]) -> Any:
    return select(literal(target), _versions.c.sequence, _versions.c.asset).where(
        _versions.c.number > 0,
        _versions.c.source.in_(sources) if sources else literal(True),
        ~exists().where(_queue.c.target == target, _queue.c.sequence == _versions.c.sequence),
        ~exists().where(
            _done.c.asset == _versions.c.asset, _done.c.target == target, _done.c.sequence >= _versions.c.sequence
        ),
    )


def note_delivery(connection: Connection, event: Event) -> None:
    """The target is done with a version: it has ingested it, or the operator has given up on it."""
    delivered = Delivered.of(event)
    target = delivered.target
    # A rebuild may have given the version another sequence number.
    renumbered = connection.scalar(_SEQUENCE_OF, {"package": delivered.package})
    sequence = renumbered or int(delivered.sequence)
    row = {"asset": event.subject, "target": target, "sequence": sequence, "remote_id": delivered.remote_id}
    upsert(connection, _done, [row])
    connection.execute(_UNQUEUE, {"target": target, "asset": event.subject, "sequence": sequence})


class Deliveries:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def catch_up(self, target: str, sources: Sequence[str]) -> None:
        with self._catalog.reading() as connection:
            known = connection.execute(select(schema.targets).filter_by(name=target)).first()
            last = connection.scalar(select(func.max(_versions.c.sequence))) or 0
        if known is None or (known.sources, known.queued_through) != (" ".join(sorted(sources)), last):
            with self._catalog.writing() as connection:
                queue_versions(connection, target, sources)

    def count_unqueued(self, target: str, sources: Sequence[str]) -> int:
        """Return how many versions `catch_up` would queue."""
        available = _unqueued(target, sources).where(_versions.c.asset.not_in(select(schema.withdrawals.c.asset)))
        with self._catalog.reading() as connection:
            return connection.scalar(select(func.count()).select_from(available.subquery())) or 0

    def next(self, target: str, after: int, due: str | None, limit: int) -> list[Delivery]:
        """Return, in order, the deliveries that wait for no earlier version of their asset.

        With `due`, those that may go then.
        """
        earlier = _queue.alias()
        query = select(_queue).where(
            _queue.c.target == target,
            _queue.c.sequence > after,
            _IS_AVAILABLE,
            ~exists().where(
                earlier.c.target == target, earlier.c.asset == _queue.c.asset, earlier.c.sequence < _queue.c.sequence
            ),
        )
        if due is not None:
            is_by_a_wrong_clock = _queue.c.not_before > times.shifted(due, MAX_WAIT_SECONDS + times.CLOCK_SLACK_SECONDS)
            query = query.where((_queue.c.not_before <= due) | is_by_a_wrong_clock)
        with self._catalog.reading() as connection:
            return [
                Delivery(**row._asdict()) for row in connection.execute(query.order_by(_queue.c.sequence).limit(limit))
            ]

    def refused(self, target: str) -> list[Delivery]:
        query = select(_queue).where(_queue.c.target == target, _queue.c.refusal != "").order_by(_queue.c.sequence)
        with self._catalog.reading() as connection:
            return [Delivery(**row._asdict()) for row in connection.execute(query)]

    def counts(self, target: str) -> tuple[int, int]:
        """Return how many are pending, and how many of those were refused."""
        query = select(func.count(), func.count().filter(_queue.c.refusal != "")).where(
            _queue.c.target == target, _IS_AVAILABLE
        )
        with self._catalog.reading() as connection:
            pending, refused = connection.execute(query).one()
        return pending, refused

    def waiting_since(self, target: str) -> str | None:
        """Return when the oldest version that waits was stored."""
        oldest = select(func.min(schema.deliveries.c.sequence)).filter_by(target=target).scalar_subquery()
        with self._catalog.reading() as connection:
            return connection.scalars(select(schema.versions.c.stamp).filter_by(sequence=oldest)).first()

    def copies(self, asset: str) -> dict[str, str]:
        """Return, by target, the id of its copy."""
        with self._catalog.reading() as connection:
            return {row.target: row.remote_id for row in connection.execute(_COPIES, {"asset": asset})}

    def has_any_copy(self, target: str) -> bool:
        query = select(_done.c.asset).where(_done.c.target == target, _done.c.remote_id != "").limit(1)
        with self._catalog.reading() as connection:
            return connection.scalar(query) is not None

    def first_mount_point(self, folder: str, present: str) -> str:
        """Return where the disk of a target's folder was mounted when we first wrote to it."""
        if not (known := self._catalog.fact(schema.MOUNT_POINT_FACT + folder)):
            with self._catalog.writing() as connection:
                note_fact(connection, schema.MOUNT_POINT_FACT + folder, present)
        return known or present

    def targets_waiting_for(self, asset: str) -> list[str]:
        query = select(_queue.c.target).distinct().filter_by(asset=asset).order_by(_queue.c.target)
        with self._catalog.reading() as connection:
            return list(connection.scalars(query))

    def all_copies(self, asset: str) -> list[tuple[str, str]]:
        """Return each target with each id that it has had a version under."""
        query = select(schema.events.c.details).filter_by(subject=asset, kind=Delivered.KIND.value)
        with self._catalog.reading() as connection:
            deliveries = [dict(details) for details in connection.scalars(query)]
        earlier = {(each["target"], each["remote_id"]) for each in deliveries if "remote_id" in each}
        return sorted({*earlier, *self.copies(asset).items()})

    def is_waiting(self, target: str, package_id: str) -> bool:
        with self._catalog.reading() as connection:
            return connection.scalar(_IS_WAITING, {"target": target, "package": package_id}) is not None

    def note(self, delivery: Delivery, **changes: object) -> None:
        with self._catalog.writing() as connection:
            connection.execute(
                update(_queue).filter_by(target=delivery.target, sequence=delivery.sequence).values(changes)
            )
