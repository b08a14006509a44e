"""Reads the catalog that a rebuild replaces. It may be damaged, and a damaged row costs that row only."""

import logging
import sqlite3
import zlib
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from sqlalchemy import Executable, Row
from sqlalchemy.exc import IntegrityError

from mirror.archive.catalog.base import Catalog
from mirror.archive.catalog.faults import is_damage
from mirror.model.errors import Damaged, StorageError

DAMAGED_ROW = (zlib.error, Damaged, ValueError, TypeError, LookupError, IntegrityError)
_NO_TEXT = "\ud800"  # It stands for a value that is not UTF-8, and no sound value has it.
_log = logging.getLogger(__name__)


class _NoMoreRows(Exception):
    """Damage hides the rest of the table."""


def take_rows(old: Catalog, what: str, query: Executable, take: Callable[[Row[Any]], None]) -> bool:
    """Tell whether every row was taken. Any fault but damage is raised, since the rows may be all that is left."""
    damaged = 0
    try:
        with closing(_rows(old, query)) as rows:
            for row in rows:
                if row is None or not _is_taken(row, take):
                    damaged += 1
    except _NoMoreRows as error:
        _log.warning("the old catalog gives no more of its %s: %s", what, error)
        return False
    if damaged:
        _log.warning("the old catalog is damaged, and %s of its %s cannot be read", f"{damaged:,}", what)
    return not damaged


def _is_taken(row: Row[Any], take: Callable[[Row[Any]], None]) -> bool:
    try:
        take(row)
    except DAMAGED_ROW:
        return False
    return True


def _rows(old: Catalog, query: Executable) -> Generator[Row[Any] | None, None, None]:
    """Give None for a damaged row. The caller's own errors do not pass through here, and so are not blamed on `old`."""
    try:
        with old.scanning() as connection:
            if isinstance(driver := connection.connection.driver_connection, sqlite3.Connection):
                driver.text_factory = _as_text
            rows = connection.execute(query)
            while True:
                try:
                    row = rows.fetchone()  # An iterator would end at the first error.
                except DAMAGED_ROW:
                    yield None
                    continue
                if row is None:
                    return
                # In SQLite, one flipped bit turns text into bytes.
                yield None if _NO_TEXT in row or bytes in map(type, row) else row
    except StorageError as error:
        if not is_damage(error):
            raise
        raise _NoMoreRows(error) from error


def _as_text(value: bytes) -> str:
    """The driver cannot go on past a row at which this raises an error."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return _NO_TEXT
