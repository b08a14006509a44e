"""/healthz: whether this node can use its catalog and its storage."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from mirror.model.errors import StorageError
from mirror.web.site import SITE

_PATIENCE_SECONDS = 5
_ASKING = ThreadPoolExecutor(4, "health")  # the usual threads may all be waiting for what is down

_log = logging.getLogger(__name__)


async def health(request: web.Request) -> web.Response:
    archive = request.app[SITE].archive
    catalog, storage = await asyncio.gather(
        _works(archive.holdings.last_key, is_remote=archive.catalog.is_shared),
        _works(archive.storage.check, is_remote=bool(archive.storage.url)),
    )
    if down := [name for name, works in (("catalog", catalog), ("storage", storage)) if not works]:
        text = "".join(f"The {name} cannot be used just now.\n" for name in down)
        return web.Response(status=503, text=text, headers={"Retry-After": "10"})
    return web.Response(text="ok\n")


async def _works(check: Callable[[], object], *, is_remote: bool) -> bool:
    """The cause goes to the log only: it names our machines."""
    try:
        if is_remote:
            await asyncio.wait_for(asyncio.get_running_loop().run_in_executor(_ASKING, check), _PATIENCE_SECONDS)
        else:
            check()
    except (StorageError, TimeoutError) as error:
        _log.error("/healthz: %s", str(error) or f"no answer within {_PATIENCE_SECONDS} s")
        return False
    return True
