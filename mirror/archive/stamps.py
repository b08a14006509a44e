"""Keeps our own lists whole: no responseDate is later than the stamp of a version that is still being committed.

A writer locks a file and sets its time before it reads the clock. A reader reads the clock before it tries that lock.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from mirror.archive.layout import Layout
from mirror.archive.locks import lock_file, locked, try_lock
from mirror.model import times


@contextmanager
def stamping(layout: Layout, last_stamp: str) -> Iterator[str]:
    """The stamp for one commit. Stamps never go back, even if the clock does."""
    with locked(layout.lock("stamp")) as descriptor:
        os.utime(descriptor)
        yield max(times.now(), last_stamp)


def settled_time(layout: Layout) -> str:
    """Every version that is not visible yet will have this stamp or a later one."""
    now = times.now()
    with lock_file(layout.lock("stamp")) as descriptor:
        if try_lock(descriptor, shared=True):
            return now
        return min(now, times.stamp(datetime.fromtimestamp(os.fstat(descriptor).st_mtime, UTC)))
