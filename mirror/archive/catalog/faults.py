"""Tells a damaged catalog from one that cannot be used just now."""

import sqlite3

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
)
_FAILED_READS = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ, sqlite3.SQLITE_IOERR_CORRUPTFS)
# PostgreSQL's codes for bad data, a broken constraint, a missing table, column or file, and corruption.
_DAMAGE_STATES = ("22", "23", "42P01", "42P07", "42701", "42703", "58", "XX")


def may_pass(error: StorageError) -> bool:
    """Tell whether the cause says nothing against the catalog, as a failed write, a wait or a permission does."""
    cause = getattr(error.__cause__, "orig", error.__cause__)
    if hasattr(cause, "sqlstate"):
        return not (getattr(cause, "sqlstate", None) or "").startswith(_DAMAGE_STATES)
    code = getattr(cause, "sqlite_errorcode", 0)
    return isinstance(cause, OSError) or (code & 0xFF in _PASSING and code not in _FAILED_READS)
