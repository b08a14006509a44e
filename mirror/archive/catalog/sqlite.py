"""The catalog as a file in the state folder.

The write lock is a file lock, and covers checkpoints too: SQLite before 3.51.3 can corrupt a WAL database when two
connections write and checkpoint at once.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import URL, Connection, create_engine, event
from sqlalchemy.exc import DBAPIError

from mirror.archive.catalog.base import Catalog
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.archive.storage.file_locks import FileLocks, lock_file, locked, try_lock
from mirror.archive.storage.layout import Layout
from mirror.model import times
from mirror.model.errors import StorageError


class SqliteCatalog(Catalog):
    def __init__(self, layout: Layout, file: Path | None = None) -> None:
        """`file` names a catalog other than the state folder's own."""
        self._layout, self.file = layout, file or layout.catalog
        super().__init__(os.fspath(self.file), FileLocks(layout))
        self._engine = create_engine(
            URL.create("sqlite", database=self.name), connect_args={"timeout": 60}, max_overflow=-1
        )
        event.listen(self._engine, "connect", _set_up)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._errors(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def altering(self) -> Iterator[Connection]:
        with self.writing() as connection:
            connection.exec_driver_sql("BEGIN")  # the driver would leave the DDL outside any transaction
            yield connection
        with storage_errors(f"use the state folder {self._layout.root}"):
            sync_folder(self.file.parent)

    def revision(self) -> str | None:
        return super().revision() if self.file.exists() else None

    def now(self) -> str:
        return times.now()

    @contextmanager
    def stamping(self, last_stamp: str) -> Iterator[str]:
        with locked(self._layout.lock("stamp")) as descriptor:
            os.utime(descriptor)
            yield max(times.now(), last_stamp)

    def settled_time(self) -> str:
        now = times.now()
        with lock_file(self._layout.lock("stamp")) as descriptor:
            if try_lock(descriptor, shared=True):
                return now
            return min(now, times.stamp(datetime.fromtimestamp(os.fstat(descriptor).st_mtime, UTC)))

    def _write_lock(self) -> AbstractContextManager[object]:
        return locked(self._layout.lock("write"))

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._errors(), self._engine.begin() as connection:
            yield connection

    def _disconnect(self) -> None:
        with self.lock():  # the last connection to close writes a checkpoint
            self._engine.dispose()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, sqlite3.Error) as error:
            cause = getattr(error, "orig", error)
            is_damage = getattr(cause, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            mend = "; run `mirror reindex` to rebuild it" if is_damage else ""
            raise StorageError(f"cannot use the catalog {self.name}: {cause}{mend}") from error


def _set_up(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")
