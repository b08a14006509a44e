"""Sources that have been renamed. Sealed tapes keep the old name, so it stands for the new one for ever."""

from collections.abc import Container, Iterable
from dataclasses import replace

from sqlalchemy import Column, ColumnElement, Connection, delete, exists, func, literal, or_, select, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, note_fact, upsert
from mirror.archive.holdings.index import rename_in_holdings
from mirror.model.errors import UsageError
from mirror.model.events import AccessChange, Event, EventKind, SourceRenamed
from mirror.model.jobs import RunKind
from mirror.model.versions import Version

_facts = schema.facts


class FormerNames(dict[str, str]):
    """By each name that a source once had, the name that it has now."""

    @classmethod
    def after(cls, renames: Iterable[Event]) -> "FormerNames":
        names = cls()
        for event in renames:
            names.note(event.subject, SourceRenamed.of(event).to)
        return names

    def note(self, old: str, new: str) -> None:
        self.update({name: new for name in self if self[name] == old} | {old: new})
        self.pop(new, None)  # A source may go back to a name that it had.

    def current(self, name: str) -> str:
        return self.get(name, name)

    def of_source(self, name: str) -> list[str]:
        return [former for former in self if self[former] == name]

    def in_version(self, version: Version) -> Version:
        custody = version.custody
        if custody.source not in self and custody.owner not in self:
            return version
        renamed = replace(custody, source=self.current(custody.source), owner=self.current(custody.owner))
        return replace(version, custody=renamed)

    def in_event(self, event: Event) -> Event:
        if not self:
            return event
        details = tuple((name, self.current(value) if name == "source" else value) for name, value in event.details)
        subject = self.current(event.subject) if event.kind == EventKind.SOURCE_ACCESS else event.subject
        return replace(event, subject=subject, details=details)


def former_names(catalog: Catalog) -> FormerNames:
    with catalog.reading() as connection:
        return _former_names(connection)


def refuse_former_name(catalog: Catalog, name: str) -> None:
    if current := catalog.fact(schema.RENAMED_FACT + name):
        raise UsageError(
            f"the source {name} has been renamed to {current}, and partners still know it by the old name. "
            "Reload the daemon if it runs with older settings; give a new source another name"
        )


def rename_events(catalog: Catalog, old: str, new: str, in_the_settings: Container[str]) -> list[Event]:
    """Where the two names differ in access, an event says which holds, as a rebuild takes them for one."""
    of_old = catalog.fact(schema.ACCESS_FACT + old)
    of_new = catalog.fact(schema.ACCESS_FACT + new)
    access = of_new if new in in_the_settings else of_old
    events = [SourceRenamed(to=new).about(old)]
    if access and of_new not in ("", of_old):
        events.append(AccessChange(access=access).about(new))
    return events


def note_rename(connection: Connection, event: Event) -> None:
    names = _former_names(connection)
    names.note(event.subject, SourceRenamed.of(event).to)
    connection.execute(delete(_facts).where(_is_a_former_name()))
    for former, current in names.items():
        note_fact(connection, schema.RENAMED_FACT + former, current)


def rename_rows(connection: Connection, event: Event) -> None:
    """Move all that the catalog has under the old name. The new name has no versions; what else it has wins.

    A rebuild does not call this, since it reads each name as the current one.
    """
    old = event.subject
    new = SourceRenamed.of(event).to
    _drop_outdated_failures(connection, old, new)
    for table in (schema.records, schema.failures, schema.positions):
        _move(connection, table.c.source, old, new)
    _move(connection, schema.run_history.c.source, old, new)
    _move_runs(connection, old, new)
    _move_facts(connection, old, new)
    _move_totals(connection, old, new)
    _move_sets(connection, old, new)
    rename_in_holdings(connection, old, new)
    for column in (schema.versions.c.source, schema.assets.c.source, schema.assets.c.owner):
        connection.execute(update(column.table).where(column == old).values({column: new}))


def _is_a_former_name() -> ColumnElement[bool]:
    return _facts.c.name.between(schema.RENAMED_FACT, schema.RENAMED_FACT + "\x7f")


def _former_names(connection: Connection) -> FormerNames:
    rows = connection.execute(select(_facts).where(_is_a_former_name()))
    return FormerNames({row.name.removeprefix(schema.RENAMED_FACT): row.value for row in rows})


def _move(connection: Connection, column: Column[str], old: str, new: str, *only: ColumnElement[bool]) -> None:
    """Change a part of a table's key, where no row has the new key yet."""
    table = column.table
    twin = table.alias()
    same_key = [twin.c[key.name] == (new if key is column else key) for key in table.primary_key]
    connection.execute(delete(table).where(column == old, exists().where(*same_key), *only))
    connection.execute(update(table).where(column == old, *only).values({column: new}))


def _drop_outdated_failures(connection: Connection, old: str, new: str) -> None:
    taken_since = select(schema.records.c.identifier).filter_by(source=new)
    failures = schema.failures
    connection.execute(delete(failures).where(failures.c.source == old, failures.c.identifier.in_(taken_since)))


def _move_runs(connection: Connection, old: str, new: str) -> None:
    runs = schema.runs
    _move(connection, runs.c.name, old, new, runs.c.job.not_in([RunKind.AUDIT.value, RunKind.DUTY.value]))
    _move(connection, runs.c.job, f"{RunKind.CONTACT} {old}", f"{RunKind.CONTACT} {new}")


def _move_facts(connection: Connection, old: str, new: str) -> None:
    for fact in (schema.ACCESS_FACT, schema.LISTED_FACT):
        _move(connection, _facts.c.name, fact + old, fact + new)
    is_pending = _facts.c.name.startswith(schema.PENDING_RIGHTS_FACT)
    connection.execute(update(_facts).where(is_pending, _facts.c.value == old).values(value=new))


def _move_totals(connection: Connection, old: str, new: str) -> None:
    totals = schema.totals
    rows = [row._asdict() | {"source": new} for row in connection.execute(select(totals).filter_by(source=old))]
    connection.execute(delete(totals).filter_by(source=old))
    upsert(connection, totals, rows, adding=True)


def _move_sets(connection: Connection, old: str, new: str) -> None:
    for table in (schema.set_members, schema.sets):
        spec = table.c.spec
        is_its_set = or_(spec == old, (spec > f"{old}:") & (spec < f"{old};"))
        connection.execute(update(table).where(is_its_set).values(spec=literal(new) + func.substr(spec, len(old) + 1)))
    versions = schema.versions
    padded = literal(" ") + versions.c.sets + " "
    renamed = func.trim(func.replace(func.replace(padded, f" {old} ", f" {new} "), f" {old}:", f" {new}:"))
    connection.execute(update(versions).where(versions.c.sets != renamed).values(sets=renamed))
