"""Opens the catalog, and hands out connections.

Every write happens under one lock across processes. SQLite before 3.51.3 can corrupt a WAL database when two
connections write and checkpoint at once.
"""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, inspect, text
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.exc import DBAPIError

from mirror.archive import schema
from mirror.archive.durable import make_folder, storage_errors, sync_folder
from mirror.archive.folder import refuse_without_catalog
from mirror.archive.layout import Layout
from mirror.archive.locks import locked, sharing
from mirror.model.errors import StorageError, UsageError

IN_USE_LOCK = "catalog"

_T = TypeVar("_T")
_IN_LIST_SIZE = 500


class Catalog:
    def __init__(self, layout: Layout, file: Path | None = None) -> None:
        """`file` names a catalog other than the state folder's own."""
        self._layout, self._file = layout, file or layout.catalog
        self._engine = _engine(self._file)
        self._mutex, self._depth = threading.RLock(), 0
        self._held = ExitStack()

    @classmethod
    def open(cls, layout: Layout) -> "Catalog":
        """Makes a catalog for an empty state folder, and migrates an older one."""
        catalog = cls(layout)
        with storage_errors(f"use the state folder {layout.root}"), ExitStack() as opening:
            make_folder(layout.root)
            opening.enter_context(sharing(layout.lock(IN_USE_LOCK)))  # a rebuild waits for us, and we for it
            opening.callback(catalog._engine.dispose)
            catalog.prepare()
            catalog._held = opening.pop_all()
        return catalog

    def close(self) -> None:
        with self.lock():  # the last connection to close writes a checkpoint
            self._engine.dispose()
        self._held.close()

    @contextmanager
    def lock(self) -> Iterator[None]:
        """The write lock. A thread that holds it may take it again."""
        with self._mutex:
            self._depth += 1
            try:
                if self._depth > 1:
                    yield
                else:
                    with locked(self._layout.lock("write")):
                        yield
            finally:
                self._depth -= 1

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._errors(), self._engine.connect() as connection:
            yield connection

    scanning = reading

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction."""
        with self.lock(), self._errors(), self._engine.begin() as connection:
            yield connection

    def create(self) -> None:
        """An empty catalog at the newest revision, without the wait for Alembic."""
        with self.writing() as connection:
            connection.exec_driver_sql("BEGIN")
            schema.tables.create_all(connection, checkfirst=False)
            for statement in schema.BESIDE_THE_TABLES:
                connection.exec_driver_sql(statement)

    def migrate(self) -> None:
        from alembic import command, config, util  # slow to import, and seldom needed

        settings = config.Config()
        settings.set_main_option("script_location", "mirror.archive:migrations")
        with self.writing() as connection:
            connection.exec_driver_sql("BEGIN")  # the driver would leave the DDL outside any transaction
            settings.attributes["connection"] = connection
            try:
                command.upgrade(settings, "head")
            except util.CommandError:
                raise UsageError(f"{self._file} is from a newer release of mirror; upgrade mirror to use it") from None

    def prepare(self) -> None:
        if self._file.exists() and self._revision() == schema.REVISION:
            return
        with self.lock():
            has_catalog = self._file.exists() and bool(self._revision())
            refuse_without_catalog(self._layout, has_catalog=has_catalog)
            self.migrate() if has_catalog else self.create()
            sync_folder(self._layout.root)

    def _revision(self) -> str | None:
        with self.reading() as connection:
            if not inspect(connection).has_table("alembic_version"):
                return None
            return connection.scalar(text("SELECT version_num FROM alembic_version"))  # type: ignore[no-any-return]

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = getattr(error, "orig", error)
            is_damage = getattr(cause, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            mend = "; run `mirror reindex` to rebuild it" if is_damage else ""
            raise StorageError(f"cannot use the catalog {self._file}: {cause}{mend}") from error


def _engine(file: Path) -> Engine:
    engine = create_engine(
        URL.create("sqlite", database=os.fspath(file)), connect_args={"timeout": 60}, max_overflow=-1
    )

    @event.listens_for(engine, "connect")
    def _set_up(connection: sqlite3.Connection, _record: object) -> None:
        connection.execute("PRAGMA journal_mode=WAL")
        connection.execute("PRAGMA synchronous=FULL")

    return engine


def upsert(connection: Connection, table: Table, rows: Sequence[dict[str, Any]]) -> None:
    """Inserts each row, or overwrites the given columns of the row with its key."""
    if rows:
        statement, keys = insert(table), [column.name for column in table.primary_key]
        others = {name: statement.excluded[name] for name in rows[0] if name not in keys}
        connection.execute(
            statement.on_conflict_do_update(keys, set_=others) if others else statement.on_conflict_do_nothing(), rows
        )


def as_row(value: Any) -> dict[str, Any]:
    """A flat dataclass's fields. `asdict` copies each of them deeply, which is slow."""
    return {name: getattr(value, name) for name in value.__match_args__}


def in_chunks(values: Iterable[_T], size: int = _IN_LIST_SIZE) -> Iterator[list[_T]]:
    iterator = iter(values)
    while chunk := list(islice(iterator, size)):
        yield chunk
