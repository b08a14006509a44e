"""Tells a damaged catalog from one that cannot be used just now."""

import sqlite3
import zlib

from mirror.model.errors import StorageError

_PASSING = (
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_INTERRUPT,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_PROTOCOL,
)
_FAILED_READS = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)
# PostgreSQL's codes for bad data, a broken constraint, a table or column that is missing or extra, and corruption.
_DAMAGE_STATES = ("22", "23", "42P01", "42P07", "42701", "42703", "58P01", "XX001", "XX002")


def is_damage(error: StorageError) -> bool:
    """A failed write, a wait, an outage or a missing permission says nothing against the catalog."""
    cause = getattr(error.__cause__, "orig", error.__cause__)
    if isinstance(cause, sqlite3.Error):
        code = getattr(cause, "sqlite_errorcode", 0)
        return code in _FAILED_READS or code & 0xFF not in _PASSING
    state = getattr(cause, "sqlstate", None) or ""
    return isinstance(cause, zlib.error | UnicodeDecodeError) or state.startswith(_DAMAGE_STATES)
