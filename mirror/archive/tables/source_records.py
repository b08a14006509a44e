"""How far each source has got: the records it sent, its failures, its positions and its runs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

from sqlalchemy import Row, exists, func, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks
from mirror.model.claims import Outcome
from mirror.model.errors import Code, Problem

_records = schema.records
_failures = schema.failures


@dataclass(frozen=True, slots=True, kw_only=True)
class LastRecord:
    """The last record that a source sent under an identifier, of those that did not fail."""

    source: str
    identifier: str
    asset: str
    datestamp: str
    sha256: str
    gist: str
    outcome: str
    deleted: bool

    @property
    def held_asset(self) -> str:
        """Return the asset that the record keeps alive, if any."""
        return "" if self.deleted or self.outcome == Outcome.ECHO else self.asset


@dataclass(frozen=True, slots=True, kw_only=True)
class Failure:
    source: str
    identifier: str
    datestamp: str
    sha256: str
    gist: str
    first_at: str
    last_at: str
    dismissed: str  # the operator's reason
    attempts: int
    repeated: bool  # the last two attempts failed in just the same way
    problems: tuple[Problem, ...]
    title: str = ""

    @classmethod
    def of(cls, row: Row[Any]) -> "Failure":
        problems = tuple(Problem(**(problem | {"code": Code(problem["code"])})) for problem in row.problems)
        return replace(cls(**row._asdict()), problems=problems)

    def covers_unfetched(self, problems: tuple[Problem, ...]) -> bool:
        """Tell whether it says already that the record cannot be had."""
        return not self.sha256 or self.problems == problems


@dataclass(slots=True)
class RecordStates:
    """What the catalog holds for some identifiers of one source."""

    seen: dict[str, LastRecord]
    failures: dict[str, Failure]


class SourceRecords:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def known(self, source: str, identifiers: Iterable[str]) -> RecordStates:
        known = RecordStates({}, {})
        with self._catalog.reading() as connection:
            for chunk in in_chunks(identifiers):
                seen, failed = (
                    connection.execute(
                        select(table).where(table.c.source == source, table.c.identifier.in_(chunk))
                    ).all()
                    for table in (_records, _failures)
                )
                known.seen |= {row.identifier: LastRecord(**row._asdict()) for row in seen}
                known.failures |= {row.identifier: Failure.of(row) for row in failed}
        return known

    def live_records(self, source: str) -> Iterator[LastRecord]:
        return (LastRecord(**row._asdict()) for row in self._in_pages(_records, source, ~_records.c.deleted))

    def naming(self, source: str, asset: str) -> set[str]:
        """Return the identifiers of the source's live records that stand for the asset."""
        query = select(_records.c.identifier).filter_by(source=source, asset=asset, deleted=False)
        with self._catalog.reading() as connection:
            return set(connection.scalars(query))

    def failures(self, source: str, *, dismissed: bool = False) -> Iterator[Failure]:
        is_open = _failures.c.dismissed == ""
        return map(Failure.of, self._in_pages(_failures, source, ~is_open if dismissed else is_open))

    def lacking(self, source: str, limit: int) -> tuple[int, list[Failure]]:
        """Return how many records have failed with no live version here, dismissed or not, and the first of them."""
        is_held = exists().where(
            _records.c.source == source, _records.c.identifier == _failures.c.identifier, ~_records.c.deleted
        )
        conditions = _failures.c.source == source, ~is_held
        with self._catalog.reading() as connection:
            count = connection.scalar(select(func.count()).select_from(_failures).where(*conditions)) or 0
            first = select(_failures).where(*conditions).order_by(_failures.c.identifier).limit(limit)
            return count, list(map(Failure.of, connection.execute(first))) if count else []

    def open_failure_counts(self) -> dict[str, int]:
        query = select(_failures.c.source, func.count()).where(_failures.c.dismissed == "").group_by(_failures.c.source)
        with self._catalog.reading() as connection:
            return {row[0]: row[1] for row in connection.execute(query)}

    def position(self, source: str, url: str, prefix: str, spec: str) -> str | None:
        query = select(schema.positions.c.position).filter_by(source=source, url=url, prefix=prefix, spec=spec)
        with self._catalog.reading() as connection:
            return cast("str | None", connection.scalar(query))

    def _in_pages(self, table: Any, source: str, condition: Any) -> Iterator[Row[Any]]:
        """No read stays open while the caller works."""
        query = select(table).where(table.c.source == source, condition).order_by(table.c.identifier)
        after = ""
        while True:
            with self._catalog.reading() as connection:
                rows = connection.execute(query.where(table.c.identifier > after).limit(500)).all()
            if not rows:
                return
            yield from rows
            after = rows[-1].identifier
