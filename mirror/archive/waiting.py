"""Awaiting work that a cancellation must not cut short."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


async def to_the_end(work: asyncio.Future[_T]) -> _T:
    """Awaits work that must not be left half done. A cancellation takes effect after it."""
    cancelled = None
    while not work.done():
        try:
            await asyncio.wait([work])
        except asyncio.CancelledError as error:
            cancelled = error
    if cancelled:
        if not work.cancelled():
            work.exception()  # marks a failure as seen
        raise cancelled
    return work.result()


async def in_thread(work: Callable[[], _T]) -> _T:
    """A thread cannot be cancelled, so a cancellation waits for it, and then cleans up safely."""
    return await to_the_end(asyncio.get_running_loop().run_in_executor(None, work))
