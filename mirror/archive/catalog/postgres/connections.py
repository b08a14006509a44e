"""Connections to the server."""

import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.types.string import StrDumperUnknown
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from mirror.common.tasks import ABANDONED, stop_if_abandoned
from mirror.common.wording import one_line
from mirror.model.errors import StorageError, UsageError

Session = psycopg.Connection[tuple[Any, ...]]

# A server that has dropped off the network must become an error soon. The URL may say otherwise.
_PATIENCE = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 5, "keepalives_interval": 3}
# The server must notice too, or a session that we have given up would keep its locks for hours.
# Compiling a query takes longer than any of ours runs. Audits and waits for a lock outlast any time-out that is set.
_SET_UP = """
SELECT set_config('tcp_keepalives_idle', '10', false), set_config('tcp_keepalives_interval', '5', false),
    set_config('tcp_keepalives_count', '4', false), set_config('tcp_user_timeout', '30000', false),
    set_config('jit', 'off', false),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false),
    set_config('default_transaction_isolation', 'read committed', false),
    (SELECT count(set_config(name, '0', false)) FROM pg_settings WHERE name IN ('statement_timeout', 'lock_timeout',
        'idle_in_transaction_session_timeout', 'idle_session_timeout', 'transaction_timeout'))
"""
# libpq ends a login at the first @ or /, and takes the rest of the password for the host, the port or the database.
_LOGIN_THAT_GOES_ON = re.compile(r"\w+://(?:[^/@]*@)?+[^?]*@[^?]*[:/]")
_PORTS = re.compile(r"[\d, ]*")


class _TextDumper(StrDumperUnknown):
    """PostgreSQL's text can hold no NUL. It becomes U+FFFD, as it does on a tape."""

    def dump(self, obj: str) -> bytes:
        return obj.replace("\0", "\ufffd").encode(errors="replace")


def _parts_of(url: str) -> dict[str, Any] | None:
    """Return None for a URL that messages must not quote, as any part of it may be the password."""
    try:
        given = conninfo_to_dict(url)
    except psycopg.Error:
        return None
    is_misread = _LOGIN_THAT_GOES_ON.match(url) or not _PORTS.fullmatch(str(given.get("port", "")))
    return None if is_misread else given


class Server:
    def __init__(self, url: str, takeover_after: float, where: str) -> None:
        if (given := _parts_of(url)) is None:
            mend = "with no parameter that libpq lacks, and %XX for any odd character in a password"
            raise UsageError(f'{where}: write a URL such as "postgresql://mirror@host/mirror", {mend}')
        port = f":{given['port']}" if "port" in given else ""
        self.name = f"postgresql://{given.get('host', '')}{port}/{given.get('dbname', '')}"
        self.outage = ""  # while one is known, no caller waits for a connection to time out
        # The other nodes see this name: whose session it is, how long we may be silent, and where we are.
        ours = f"mirror {secrets.token_hex(8)} {round(takeover_after * 1000)}ms {socket.gethostname()[:24]}"
        self._options: dict[str, Any] = _PATIENCE | given | {"application_name": ours, "client_encoding": "UTF8"}

    def connect(self, *, in_an_outage: bool = False) -> Session:
        if not in_an_outage:
            self.check()
        session = psycopg.connect(autocommit=True, **self._options)
        session.adapters.register_dumper(str, _TextDumper)
        session.execute(_SET_UP)
        return session

    def check(self) -> None:
        if outage := self.outage:
            raise StorageError(outage)

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except (DBAPIError, psycopg.Error) as error:
            cause = one_line(str(getattr(error, "orig", error)).partition("\n")[0])
            raise StorageError(f"cannot use the catalog {self.name}: {cause}") from error


@contextmanager
def until_abandoned(connection: Connection) -> Iterator[None]:
    """Have the server break off a query once nobody waits for its answer."""
    if (abandoned := ABANDONED.get()) is None:
        yield
        return
    session = connection.connection.driver_connection
    assert session is not None
    was_cancelled = False

    def cancel() -> None:
        nonlocal was_cancelled
        was_cancelled = True
        with suppress(psycopg.Error):
            session.cancel_safe(timeout=_PATIENCE["connect_timeout"])

    try:
        with abandoned.interrupting(cancel):
            stop_if_abandoned()
            yield
    except DBAPIError:
        stop_if_abandoned()
        raise
    finally:
        if was_cancelled:  # The request may come late, and must not hit the session's next user.
            connection.invalidate()
