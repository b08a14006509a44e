"""Runs a command's work on the event loop, and ends it cleanly on a signal."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

import uvloop

from mirror.model.errors import MirrorError

_T = TypeVar("_T")


def run(work: Coroutine[Any, Any, _T]) -> _T:
    async def until_signalled() -> _T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            raise MirrorError("interrupted; what was committed is safe, and the next run carries on") from None

    return uvloop.run(until_signalled())
