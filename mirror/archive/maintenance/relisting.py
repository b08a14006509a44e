"""Finds the versions of a rebuild that partners may have missed, as we answered them from a catalog that differed."""

from collections.abc import Callable
from itertools import groupby
from operator import attrgetter
from typing import Any

from sqlalchemy import func, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.maintenance.progress import LongWork
from mirror.archive.maintenance.salvage import Salvage
from mirror.model.events import WITHDRAWAL_KINDS, Event, EventKind, Relisting

_versions = schema.versions
_events = schema.events


def relist_what_differs(new: Catalog, salvage: Salvage, progress: LongWork) -> list[Event]:
    """A withdrawal or an undoing that has turned up counts too, even if it is older than its asset's datestamps."""
    query = select(_events.c.id, _events.c.subject).where(_events.c.kind.in_(WITHDRAWAL_KINDS))
    with new.scanning() as connection:
        assets = {row.subject for row in connection.execute(query) if not salvage.has_event(row.id)}

    def is_missed(row: Any) -> bool:
        return row.asset in assets or not salvage.has_listed(row.package_id, row.datestamp, row.container)

    return _relist(new, is_missed, progress)


def relist_both_histories(new: Catalog, forked: range, progress: LongWork) -> list[Event]:
    """With no old catalog, nothing says which of them partners know. `forked` has their sequence numbers."""
    if not forked:
        return []
    with new.reading() as connection:
        relisted = connection.scalar(select(func.max(_events.c.at)).filter_by(kind=EventKind.RELISTING.value))
        last_stamp = connection.scalar(select(func.max(_versions.c.stamp)).where(_versions.c.sequence < forked.stop))
    if (relisted or "") >= (last_stamp or ""):  # An earlier rebuild has seen to it.
        return []
    return _relist(new, lambda row: row.sequence in forked, progress)


def _relist(new: Catalog, is_missed: Callable[[Any], bool], progress: LongWork) -> list[Event]:
    """Return an event for each run of datestamps. Unlike numbers and places, no rebuild or repair changes those."""
    query = select(*_versions.c["datestamp", "sequence", "asset", "package_id", "container"])
    runs: dict[str, str] = {}  # the last datestamp, by the first
    first = ""
    with new.scanning() as connection:
        in_order = connection.execute(query.order_by(_versions.c.datestamp))
        for datestamp, rows in groupby(in_order, attrgetter("datestamp")):
            progress.check()
            first = (first or datestamp) if any(map(is_missed, rows)) else ""
            if first:
                runs[first] = datestamp
    return [Relisting(first=first, last=last).about("") for first, last in runs.items()]
