"""The last runs against each source, and how many records its last whole list had."""

from dataclasses import dataclass

from sqlalchemy import delete, func, insert, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, as_row, note_fact
from mirror.model.redaction import redact_fields

RUNS_KEPT = 50
_history = schema.run_history


@dataclass(frozen=True, slots=True, kw_only=True)
class PastRun:
    source: str
    kind: str
    started: str
    ended: str
    summary: str
    error: str

    def __post_init__(self) -> None:
        redact_fields(self, "error")


@dataclass(frozen=True, slots=True)
class ListSize:
    records: int
    at: str

    @classmethod
    def of(cls, fact: str) -> "ListSize":
        records, at = fact.split()
        return cls(int(records), at)


class RunHistory:
    """No container holds this, so it outlasts a rebuild only if the old catalog can be read."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def add(self, run: PastRun) -> None:
        with self._catalog.writing() as connection:
            last = connection.scalar(select(func.max(_history.c.number)).filter_by(source=run.source)) or 0
            connection.execute(insert(_history).values(as_row(run) | {"number": last + 1}))
            outdated = _history.c.source == run.source, _history.c.number <= last + 1 - RUNS_KEPT
            connection.execute(delete(_history).where(*outdated))

    def of(self, source: str) -> list[PastRun]:
        """Return the runs, the latest first."""
        columns = [column for column in _history.c if column is not _history.c.number]
        query = select(*columns).filter_by(source=source).order_by(_history.c.number.desc())
        with self._catalog.reading() as connection:
            return [PastRun(**row._asdict()) for row in connection.execute(query)]

    def note_list_size(self, source: str, records: int) -> None:
        with self._catalog.writing() as connection:
            note_fact(connection, schema.LISTED_FACT + source, f"{records} {self._catalog.now()}")

    def list_sizes(self) -> dict[str, ListSize]:
        """Return them by source."""
        name = schema.facts.c.name
        query = select(schema.facts).where(name.between(schema.LISTED_FACT, schema.LISTED_FACT + "\x7f"))
        with self._catalog.reading() as connection:
            facts = connection.execute(query)
            return {fact.name.removeprefix(schema.LISTED_FACT): ListSize.of(fact.value) for fact in facts}
