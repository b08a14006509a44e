"""Tapes that have lost records of which the catalog knows nothing. No repair can call such a tape made good.

A rebuild notes them in the new catalog before that replaces the old one, so that no crash can come between the two.
"""

from sqlalchemy import Connection, delete, select, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import note_fact
from mirror.archive.storage.layout import DECIDING_TAPES, kind_of

UNKNOWN_LOSS = "has lost records that nothing else knows of"

_containers = schema.containers
_facts = schema.facts


def note_unknown_loss(connection: Connection, name: str) -> None:
    note_fact(connection, schema.UNKNOWN_LOSS_FACT + name, "true")
    connection.execute(update(_containers).filter_by(name=name, fault="").values(fault=f"it {UNKNOWN_LOSS}"))


def forget_unknown_loss(connection: Connection, name: str) -> None:
    connection.execute(delete(_facts).filter_by(name=schema.UNKNOWN_LOSS_FACT + name))


def partly_known_tapes(connection: Connection) -> set[str]:
    """Return the tapes that the catalog lists, though it may lack some of their records."""
    noted = connection.scalars(select(_facts.c.name).where(_facts.c.name.startswith(schema.UNKNOWN_LOSS_FACT)))
    names = {fact.removeprefix(schema.UNKNOWN_LOSS_FACT) for fact in noted}
    if connection.scalar(select(_facts.c.value).filter_by(name=schema.LACKED_VERSION_FACT)):
        # A writer has sealed records that this catalog lacks. They are on a tape that never matched the catalog.
        unverified = connection.scalars(select(_containers.c.name).filter_by(sha256=""))
        names.update(name for name in unverified if kind_of(name) in DECIDING_TAPES)
    return names
