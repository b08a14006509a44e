"""Connections, the write lock and the clock.

A transaction runs in the very session that holds the write lock, so a node that has lost the lock cannot commit.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from sqlalchemy import Connection, create_engine, text

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.catalog.postgres.connections import Server, until_abandoned
from mirror.archive.catalog.postgres.locks import AdvisoryLocks, key_of
from mirror.archive.storage.locks import LockLost
from mirror.model import times
from mirror.model.errors import StorageError, UsageError

# A commit announces itself with a lock whose upper half is this, and whose lower half is the time.
_STAMPING = 0x6D697272
_SECONDS_NOW = "floor(extract(epoch FROM statement_timestamp()))::bigint"
_SETTLED = f"""
SELECT least({_SECONDS_NOW}, min(objid::bigint)) FROM pg_locks
WHERE locktype = 'advisory' AND classid = {_STAMPING} AND objsubid = 1
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""


# No commit writes this row, so it needs no write lock.
_NOTE_ANSWER = text(
    "INSERT INTO facts VALUES (:name, :now) ON CONFLICT (name) DO UPDATE SET value = :now WHERE facts.value < :now"
)


class PostgresCatalog(Catalog):
    is_shared = True
    locks: AdvisoryLocks

    def __init__(self, url: str, takeover_after: float, where: str) -> None:
        self._server = Server(url, takeover_after, where)
        super().__init__(self._server.name, AdvisoryLocks(self._server, takeover_after))
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=lambda: self._server.connect(),
            isolation_level="AUTOCOMMIT",
            pool_pre_ping=True,
            max_overflow=-1,
            use_native_hstore=False,
        )
        self._in_transactions = self._engine.execution_options(isolation_level="READ COMMITTED")
        self._locked: tuple[Connection, object] | None = None
        self._answered = ""

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._server.errors(), self._engine.connect() as connection, until_abandoned(connection):
            yield connection

    @contextmanager
    def scanning(self) -> Iterator[Connection]:
        with self._server.errors(), self._in_transactions.connect() as connection:
            yield connection.execution_options(stream_results=True)

    @contextmanager
    def altering(self) -> Iterator[Connection]:
        with self.writing() as connection:
            if (encoding := connection.scalar(text("SHOW server_encoding"))) != "UTF8":
                raise UsageError(f"{self.name} is in the encoding {encoding}; create it with --encoding UTF8")
            yield connection

    def now(self) -> str:
        return self._time(f"SELECT {_SECONDS_NOW}")

    @contextmanager
    def stamping(self, last_stamp: str) -> Iterator[str]:
        """The announcement ends with the write lock."""
        self._in_locked_session(f"SELECT pg_advisory_lock({_STAMPING << 32} + {_SECONDS_NOW})")
        yield max(self.now(), last_stamp, self.latest_time())

    def settled_time(self) -> str:
        now = self.now()
        if now > self._answered:
            with suppress(StorageError), self.reading() as connection:  # A full disk must not stop the answers.
                connection.execute(_NOTE_ANSWER, {"name": schema.ANSWERED_FACT, "now": now})
                self._answered = now
        return min(now, self._time(_SETTLED))

    def _time(self, query: str) -> str:
        with self.reading() as connection:
            return times.stamp(datetime.fromtimestamp(connection.exec_driver_sql(query).scalar_one(), UTC))

    @contextmanager
    def _write_lock(self) -> Iterator[None]:
        with self._server.errors(), self._in_transactions.connect() as connection:
            self._locked = (connection, connection.connection.dbapi_connection)
            is_free = False
            try:
                self._in_locked_session(f"SELECT pg_advisory_lock({key_of('write')})")
                self.locks.confirm()
                yield
            finally:
                with suppress(StorageError):
                    self._in_locked_session("SELECT pg_advisory_unlock_all()")
                    is_free = True
                self._locked = None
                if not is_free:
                    connection.invalidate()

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        assert self._locked is not None
        connection, session = self._locked
        # SQLAlchemy would quietly connect again, without the lock.
        if connection.invalidated or connection.connection.dbapi_connection is not session:
            raise LockLost
        with self._server.errors(), connection.begin():
            yield connection

    def _in_locked_session(self, query: str) -> None:
        with self._transaction() as connection:
            connection.exec_driver_sql(query)

    def _disconnect(self) -> None:
        self.locks.close()
        self._engine.dispose()
