"""Reads the catalog that a rebuild replaces. It may be damaged, and a damaged row costs that row only."""

import logging
import zlib
from collections.abc import Callable
from typing import Any

from sqlalchemy import Executable, Row

from mirror.archive.catalog.base import Catalog
from mirror.model.errors import Damaged, StorageError

DAMAGED_ROW = (zlib.error, Damaged, ValueError, TypeError, LookupError)
_log = logging.getLogger(__name__)


def take_rows(old: Catalog, what: str, query: Executable, take: Callable[[Row[Any]], None]) -> bool:
    """Tell whether every row was taken."""
    damaged = 0
    try:
        with old.scanning() as connection:
            rows = connection.execute(query)
            while True:
                try:
                    if (row := rows.fetchone()) is None:  # An iterator would end at the first error.
                        break
                    take(row)
                except DAMAGED_ROW:
                    damaged += 1
    except StorageError as error:
        _log.warning("the old catalog gives no more of its %s: %s", what, error)
        return False
    if damaged:
        _log.warning("the old catalog is damaged, and %s of its %s cannot be read", f"{damaged:,}", what)
    return not damaged
