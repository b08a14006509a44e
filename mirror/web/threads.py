"""Where the work for a request runs, so that none holds up the event loop, a harvest, or another request."""

import asyncio
import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar
from weakref import WeakValueDictionary

from aiohttp import web

from mirror.common.tasks import ABANDONED, Abandonment, to_the_end

COSTLY_AT_ONCE = 8
COSTLY_FOR_ONE_CLIENT = 4
COSTLY_ON_ONE_ROUTE = 2  # for one client, whose downloads then need not wait for its lists

_P = ParamSpec("_P")
_T = TypeVar("_T")
_QUICK = ThreadPoolExecutor(16, "quick")
_COSTLY = ThreadPoolExecutor(COSTLY_AT_ONCE, "costly")
_turns: WeakValueDictionary[tuple[object, str], asyncio.Semaphore] = WeakValueDictionary()


def client_address(request: web.Request) -> str:
    """A proxy on this machine may say for whom it asks. Nobody else is believed."""
    # Some proxies add a line of their own. All that comes before their entry is the client's word.
    forwarded = request.headers.getall("X-Forwarded-For", [""])[-1].rpartition(",")[2].strip()
    return (request.remote in ("127.0.0.1", "::1") and forwarded.isascii() and forwarded[:60]) or request.remote or ""


async def quick(work: Callable[_P, _T], *arguments: _P.args, **options: _P.kwargs) -> _T:
    """Run a look-up in the catalog, or the reading of one chunk."""
    return await asyncio.get_running_loop().run_in_executor(_QUICK, partial(work, *arguments, **options))


async def costly(request: web.Request, work: Callable[_P, _T], *arguments: _P.args, **options: _P.kwargs) -> _T:
    """Run work that grows with a package or a list. If the client goes, it stops at the next package that it loads."""
    client = client_address(request)
    async with (
        _turns.setdefault(((request.app, request.match_info.handler), client), asyncio.Semaphore(COSTLY_ON_ONE_ROUTE)),
        _turns.setdefault((request.app, client), asyncio.Semaphore(COSTLY_FOR_ONE_CLIENT)),
    ):
        abandoned = Abandonment()
        context = contextvars.copy_context()
        context.run(ABANDONED.set, abandoned)
        submitted = _COSTLY.submit(context.run, partial(work, *arguments, **options))
        running = asyncio.wrap_future(submitted)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            abandoned.set()
            submitted.cancel()
            # The turn is kept until the thread is free, or a client could take every thread by hanging up.
            await to_the_end(asyncio.gather(running, quick(abandoned.interrupt), return_exceptions=True))
            raise
