"""Locks across processes. The kernel frees them when their holder dies, so none is ever stale."""

import asyncio
import fcntl
import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from mirror.archive.durable import make_folder, storage_errors

DAEMON_LOCK = "daemon"

_POLL_SECONDS = 0.05


def try_lock(descriptor: int, *, shared: bool = False) -> bool:
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def lock_file(path: Path) -> Iterator[int]:
    """Opens the file. Closing it frees whatever lock was taken on it."""
    with storage_errors("open a lock"):
        make_folder(path.parent)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def locked(path: Path) -> Iterator[int]:
    with lock_file(path) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield descriptor


@asynccontextmanager
async def turn(path: Path, on_wait: Callable[[], None]) -> AsyncIterator[None]:
    """Waits for the lock without blocking the event loop."""
    with lock_file(path) as descriptor:
        # Whoever waits holds the queue, so a holder that comes straight back goes behind it.
        with lock_file(path.with_name(path.name + "+queue")) as queue:
            if not (try_lock(queue) and try_lock(descriptor)):
                on_wait()
            while not (try_lock(queue) and try_lock(descriptor)):
                await asyncio.sleep(_POLL_SECONDS)
        yield


def is_held(path: Path) -> bool:
    with lock_file(path) as descriptor:
        return not try_lock(descriptor)


@contextmanager
def sharing(path: Path) -> Iterator[None]:
    with lock_file(path) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield
