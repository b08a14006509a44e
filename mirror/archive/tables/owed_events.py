"""The events of a rebuild. They are in the new catalog from the start, and the next commit puts them on tape.

No later rebuild would have the same doubts, so a kill in between must not lose them. What they close is closed at
once. A relisting takes effect only with its commit, which gives it a time.
"""

import json
import uuid
from collections.abc import Sequence

from sqlalchemy import Connection, delete

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, note_fact
from mirror.archive.tables.events import note_effects
from mirror.model.events import Event


def owe_events(catalog: Catalog, new: Sequence[Event]) -> None:
    """They hold at once, together with any that an earlier rebuild still owes."""
    if events := [*owed_events(catalog), *new]:
        noted = [(event.kind, event.at, event.subject, event.details) for event in events]
        with catalog.writing() as connection:
            note_fact(connection, schema.OWED_EVENTS_FACT, json.dumps(noted))
            note_effects(connection, events)


def owed_events(catalog: Catalog) -> list[Event]:
    return read_owed_events(catalog.fact(schema.OWED_EVENTS_FACT))


def read_owed_events(fact: str) -> list[Event]:
    noted = json.loads(fact or "[]")
    return [
        Event(id=uuid.uuid4().urn, kind=kind, at=at, subject=subject, details=details)
        for kind, at, subject, details in noted
    ]


def forget_owed_events(connection: Connection) -> None:
    connection.execute(delete(schema.facts).filter_by(name=schema.OWED_EVENTS_FACT))
