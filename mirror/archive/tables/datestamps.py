"""A version's datestamp starts as its stamp, and moves on when partners must hear of the version again."""

from sqlalchemy import ColumnElement, Connection, bindparam, select, update

from mirror.archive.catalog import schema
from mirror.archive.tables.set_index import with_parents
from mirror.model.events import Event, Relisting

_BATCH = 500
_versions = schema.versions
_members = schema.set_members
_MOVE_MEMBER = update(_members).where(
    _members.c.spec == bindparam("its_spec"),
    _members.c.stamp == bindparam("its_stamp"),
    _members.c.sequence == bindparam("its_sequence"),
)


def move_datestamps(connection: Connection, which: ColumnElement[bool], to: str) -> None:
    """None moves back."""
    columns = select(_versions.c.sequence, _versions.c.datestamp, _versions.c.sets)
    earlier = columns.where(which, _versions.c.datestamp < to).limit(_BATCH)
    while rows := connection.execute(earlier).all():
        members = [
            {"its_spec": spec, "its_stamp": row.datestamp, "its_sequence": row.sequence}
            for row in rows
            for spec in with_parents(row.sets.split())
        ]
        connection.execute(_MOVE_MEMBER.values(stamp=to), members)
        moved = _versions.c.sequence.in_([row.sequence for row in rows])
        connection.execute(update(_versions).where(moved).values(datestamp=to))


def note_relisting(connection: Connection, event: Event) -> None:
    relisting = Relisting.of(event)
    move_datestamps(connection, _versions.c.datestamp.between(relisting.first, relisting.last), event.at)
