"""What a rebuild takes from the old catalog: what no container holds, and what it knows of those that are damaged."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqlalchemy import Row, Table, or_, select

from mirror.archive.audit.unknown_losses import partly_known_tapes
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, upsert
from mirror.archive.catalog.faults import is_damage
from mirror.archive.maintenance.container_survey import FoundVersion, Surveyed
from mirror.archive.maintenance.old_rows import take_rows
from mirror.archive.spool.disk_collections import Sorted
from mirror.archive.storage.layout import path_of
from mirror.archive.tables.events import lasting_events, placed_event
from mirror.archive.tables.owed_events import read_owed_events
from mirror.archive.tables.run_history import ListSize
from mirror.formats.containers import tape_payloads
from mirror.model import times
from mirror.model.errors import StorageError
from mirror.model.versions import Extent

# By the start of its name, what reads each fact. That raises an error if the value is damaged.
_FACTS_ON_NO_TAPE: dict[str, Callable[[str], object]] = {
    schema.COMMITS_FACT: int,
    schema.ANSWERED_FACT: lambda value: value and times.moment(value),
    schema.ACCESS_FACT: str,
    schema.LISTED_FACT: ListSize.of,
    schema.STEADY_FILE_FACT: str,
    schema.OWED_EVENTS_FACT: read_owed_events,
}


class Salvage:
    """It stays empty if there is no old catalog."""

    def __init__(self, new: Catalog, versions_by_id: Sorted, new_sorted: Callable[[], Sorted]) -> None:
        self.containers: list[Surveyed] = []
        self.partly_known: set[str] = set()  # the tapes among them of which the old catalog may lack records
        self.events = new_sorted()  # each with its place, in their order
        self._event_ids = new_sorted()
        self._datestamps = new_sorted()  # by package
        self._trusted_tapes: set[str] = set()  # those that matched the old catalog, if some of its rows are damaged
        self._new = new
        self._versions_by_id = versions_by_id

    def take_from(self, old: Catalog) -> None:
        self._take_what_no_tape_has(old)
        take_rows(old, "containers", select(schema.containers), self._take_container)
        has_every_version = take_rows(old, "versions", select(schema.versions), self._take_version)
        has_every_event = take_rows(old, "events", lasting_events(), self._take_event)
        self.partly_known = {known.name for known in self.containers}
        if not has_every_version:
            self._trusted_tapes = {known.name for known in self.containers if known.listed}
        if has_every_version and has_every_event:
            self._take_partly_known(old)

    def take_copies(self, old: Catalog, container: str, after: int) -> None:
        """The survey ends at a damaged header, and no tape cites the copies that a repair has made."""
        copies = schema.copies
        query = select(copies).where(copies.c.container == container, copies.c.start > after)
        with self._new.writing() as connection:
            take_rows(old, "copies", query, lambda row: upsert(connection, copies, [row._asdict()]))

    def has_version(self, package_id: str) -> bool:
        return any(found.was_catalogued for found in self._versions_by_id.under(package_id.strip()))

    def has_listed(self, package_id: str, datestamp: str, tape: str) -> bool:
        """Tell whether the old catalog showed partners the version under this datestamp."""
        listed = self._datestamps.under(package_id.strip())
        return datestamp in listed if listed else tape in self._trusted_tapes

    def has_event(self, event_id: str) -> bool:
        return self._event_ids.has(event_id, 0)

    def _take_what_no_tape_has(self, old: Catalog) -> None:
        facts = schema.facts
        lasting = select(facts).where(or_(*map(facts.c.name.startswith, _FACTS_ON_NO_TAPE)))
        with self._new.writing() as connection:

            def into(table: Table, **changes: str) -> Callable[[Row[Any]], None]:
                return lambda row: upsert(connection, table, [row._asdict() | changes])

            take_rows(old, "runs", select(schema.runs), into(schema.runs, bookmark=""))
            take_rows(old, "past runs", select(schema.run_history), into(schema.run_history))
            take_rows(old, "notes", lasting, lambda row: into(facts)(_if_readable(row)))

    def _take_partly_known(self, old: Catalog) -> None:
        try:
            with suppress(ValueError), old.reading() as before:
                self.partly_known = partly_known_tapes(before)
        except StorageError as error:
            if not is_damage(error):
                raise

    def _take_container(self, row: Row[Any]) -> None:
        path_of(row.name)  # It refuses a damaged name.
        self.containers.append(
            Surveyed(name=row.name, sealed=row.sealed, length=row.length, sha256=row.sha256, listed=row.listed)
        )

    def _take_version(self, row: Row[Any]) -> None:
        path_of(row.container)
        package_id = row.package_id
        if f' id="{package_id}"' not in row.summary:  # It is escaped there, or damaged here.
            package_id = tape_payloads.read_summary(row.summary).lineage.package_id
        sequence = row.sequence
        if f' sequence="{sequence}"' not in row.summary:  # A rebuild has renumbered it, and its first number decides.
            sequence = tape_payloads.read_summary(row.summary).sequence
        place = Extent(row.container, row.start, row.length)
        found = FoundVersion(stamp=row.stamp, sequence=sequence, place=place, summary=row.summary, was_catalogued=True)
        self._versions_by_id.put((package_id.strip(),), found)
        self._datestamps.put((package_id.strip(),), row.datestamp)

    def _take_event(self, row: Row[Any]) -> None:
        self.events.put((row.sequence,), placed_event(row))
        self._event_ids.put((row.id, 0), None)


def _if_readable(fact: Row[Any]) -> Row[Any]:
    for start, read in _FACTS_ON_NO_TAPE.items():
        if fact.name.startswith(start):
            read(fact.value)
    return fact
