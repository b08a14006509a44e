"""The catalog as a file in the state folder.

The write lock is a file lock, and covers checkpoints too: SQLite before 3.51.3 can corrupt a WAL database when two
connections write and checkpoint at once.
"""

import os
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path
from urllib.parse import quote

from sqlalchemy import URL, Connection, NullPool, create_engine, event
from sqlalchemy.exc import DBAPIError

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.catalog.faults import is_damage
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.archive.storage.file_locks import FileLocks, lock_file, locked, try_lock
from mirror.archive.storage.layout import Layout
from mirror.archive.storage.locks import DAEMON_LOCK, Hold, Locks
from mirror.archive.storage.marks import opened_mark
from mirror.common.tasks import ABANDONED, stop_if_abandoned
from mirror.model import times
from mirror.model.errors import StorageError

_EPOCH = "1970-01-01T00:00:00Z"

_STEPS_BETWEEN_LOOKS = 20_000  # Each look for the client waits for the interpreter's lock.


class SqliteCatalog(Catalog):
    def __init__(self, layout: Layout, file: Path | None = None) -> None:
        """`file` names a catalog other than the state folder's own."""
        self._layout = layout
        self.file = file or layout.catalog
        super().__init__(os.fspath(self.file), FileLocks(layout))
        self._engine = create_engine(
            URL.create("sqlite", database=self.name), connect_args={"timeout": 60}, max_overflow=-1
        )
        event.listen(self._engine, "connect", _set_up)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._errors(), self._engine.connect() as connection, _until_abandoned(connection):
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

    def migrate(self) -> None:
        """A daemon that has not migrated the catalog itself could not read it afterwards."""
        with self.lock():
            if self.revision() == schema.REVISION:  # Another process was first.
                return
            if self.locks.is_held(DAEMON_LOCK):
                raise StorageError(f"the daemon of another release of mirror is using {self.name}; restart it first")
            super().migrate()

    def now(self) -> str:
        return times.now()

    @contextmanager
    def stamping(self, last_stamp: str) -> Iterator[str]:
        with locked(self._layout.lock("stamp")):
            with opened_mark(self._layout.latest_time) as latest:
                stamp = max(times.now(), last_stamp, times.normalise(latest.read()))
                latest.write(stamp)
            yield stamp

    def settled_time(self) -> str:
        """A commit under way has a stamp that is at least the mark."""
        with opened_mark(self._layout.latest_time) as latest, lock_file(self._layout.lock("stamp")) as descriptor:
            now = times.now()
            marked = times.normalise(latest.read())
            if not try_lock(descriptor, shared=True):
                return min(now, marked or _EPOCH)
            if now > marked:
                latest.write(now)
            return now

    def latest_time(self) -> str:
        with opened_mark(self._layout.latest_time) as latest:
            return times.normalise(latest.read())

    def empty_journal(self) -> None:
        """Make the file whole without its journal. Closing does that too, but is silent if it fails."""
        with self.writing() as connection:
            if connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one().busy:
                raise StorageError(f"cannot finish the catalog {self.name}: another program is reading it")

    def close_for_renaming(self) -> None:
        """Raise StorageError if the disk leaves the file half written, and whole only together with its journal."""
        self.close()
        if not Path(f"{self.file}-wal").exists():
            return
        try:
            with closing(self):
                self.empty_journal()
        except StorageError as error:
            if not is_damage(error):  # Damage must not stop the rebuild that mends it.
                raise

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
        except (zlib.error, UnicodeDecodeError) as error:  # SQLite's message may quote a damaged schema.
            damaged = f"cannot use the catalog {self.name}: a row is damaged; run `mirror reindex` to rebuild it"
            raise StorageError(damaged) from error


class ReadOnlyCatalog(SqliteCatalog):
    """The catalog of a state folder that we may not write to, such as a snapshot or a back-up."""

    is_read_only = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.locks = _NoLocks()
        self._is_a_private_copy = False
        # SQLite can follow a journal only through the two files that a writer has made for it.
        journal, index = (Path(f"{self.file}{suffix}") for suffix in ("-wal", "-shm"))
        file = self.file
        if journal.exists() and not index.exists():
            with storage_errors("copy the catalog to read it"):
                folder = self._held.enter_context(tempfile.TemporaryDirectory())
                file = Path(shutil.copyfile(file, Path(folder, file.name)))
                shutil.copyfile(journal, Path(folder, journal.name))
        address = f"file:{quote(os.fsencode(file))}?{'mode=ro' if journal.exists() else 'immutable=1'}"
        self._engine = create_engine(
            "sqlite://", creator=lambda: sqlite3.connect(address, uri=True, check_same_thread=False), poolclass=NullPool
        )

    def migrate(self) -> None:
        """An earlier release's catalog is upgraded as a copy, which lasts as long as this command."""
        with storage_errors("copy the catalog to upgrade it"), self.reading() as original:
            self.file = Path(self._held.enter_context(tempfile.TemporaryDirectory()), self.file.name)
            with closing(sqlite3.connect(self.file)) as copy:
                original.connection.backup(copy)
        self._engine = create_engine(URL.create("sqlite", database=os.fspath(self.file)), poolclass=NullPool)
        self._is_a_private_copy = True
        super().migrate()

    def _write_lock(self) -> AbstractContextManager[object]:
        is_upgrading = self._is_a_private_copy and (
            self.revision() != schema.REVISION or self.fact(schema.FILLED_THROUGH_FACT)
        )
        if is_upgrading:
            return nullcontext()
        raise StorageError(f"cannot write to the state folder {self._layout.root}: it is read-only for this user")

    def _disconnect(self) -> None:
        self._engine.dispose()


class _NoLocks(Locks):
    def attempt(self, name: str, *, shared: bool = False) -> Hold | None:
        return Hold(lambda: None)


@contextmanager
def _until_abandoned(connection: Connection) -> Iterator[None]:
    """Break off a query once nobody waits for its answer."""
    if (abandoned := ABANDONED.get()) is None:
        yield
        return
    driver = connection.connection.driver_connection
    assert driver is not None
    driver.set_progress_handler(abandoned.is_set, _STEPS_BETWEEN_LOOKS)
    try:
        yield
    except DBAPIError:
        stop_if_abandoned()
        raise
    finally:
        driver.set_progress_handler(None, 0)


def _set_up(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA journal_mode=WAL")
    connection.execute("PRAGMA synchronous=FULL")
