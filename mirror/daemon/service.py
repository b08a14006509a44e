"""The daemon's life: start, reload on SIGHUP, and stop cleanly on SIGTERM."""

import asyncio
import logging
import signal
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from mirror.archive.keys import load_signer
from mirror.archive.logins import Logins
from mirror.archive.store import Archive
from mirror.archive.writer import committing
from mirror.config.loading import load_settings
from mirror.config.settings import Settings
from mirror.daemon.jobs import SourceJobs
from mirror.daemon.notify import feed_watchdog, notify
from mirror.daemon.schedule import Job, Timetable
from mirror.model.errors import MirrorError, UsageError
from mirror.signatures.signer import Signer
from mirror.transfer.policy import load_source
from mirror.transfer.session import Workplace
from mirror.transfer.tasks import stop
from mirror.web.server import listening, tls_context
from mirror.web.site import Site

_log = logging.getLogger(__name__)


async def serve(settings: Settings, on_settings: Callable[[Settings], None]) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    watchdog = asyncio.create_task(feed_watchdog())
    async with running(settings) as reload:
        _log.info("listening on %s; partners harvest %s", settings.server.listen, settings.oai_url)
        notify("READY=1", f"STATUS=Serving {settings.server.url}")
        while await signals.get() == signal.SIGHUP:
            notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            on_settings(await reload())
            notify("READY=1")
        notify("STOPPING=1")
    await stop([watchdog])
    _log.info("stopped; everything is sealed")


@asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Callable[[], Awaitable[Settings]]]:
    """Gives a function that reloads the settings, and returns those in force."""
    signer, tls, timetable = _check(settings), tls_context(settings), Timetable()
    with Archive(settings) as archive:
        site = Site(archive, signer, Logins(archive.layout))
        async with committing(archive) as committer, listening(site, tls):
            place = Workplace(archive, committer)
            try:
                timetable.set_jobs(await asyncio.to_thread(_jobs, place))
                yield lambda: _reload(site, place, timetable, tls)
            finally:
                await timetable.close()


def _check(settings: Settings) -> Signer:
    """Reads every file that the settings name, so that a slip shows now and not at the first run."""
    for name in settings.sources:
        load_source(settings, name)
    return load_signer(settings)


def _jobs(place: Workplace) -> list[Job]:
    return [job for name in place.archive.settings.sources for job in SourceJobs(place, name).jobs()]


async def _reload(site: Site, place: Workplace, timetable: Timetable, tls: ssl.SSLContext | None) -> Settings:
    old = site.settings
    try:
        new = load_settings(old.file)
        if changed := [key for key, value in _fixed(new).items() if value != _fixed(old)[key]]:
            raise UsageError(f"{new.file}: a change of {changed[0]} needs a restart")
        signer = await asyncio.to_thread(_check, new)
        if tls_context(new):  # tried on a fresh context first: a failed load would spoil the live one
            tls_context(new, tls)
        site.archive.settings, site.signer = new, signer
        timetable.set_jobs(await asyncio.to_thread(_jobs, place))
    except MirrorError as error:
        site.archive.settings = old
        _log.error("keeping the old settings: %s", error)
    else:
        _log.info("settings reloaded")
    return site.settings


def _fixed(settings: Settings) -> dict[str, object]:
    return {
        "[archive] state_dir": settings.archive.state_dir,
        "[archive] container": settings.archive.container,
        "[server] listen": settings.server.listen,
        "the path in [server] base_url": settings.server.url.split("/")[3:],
        "[server] tls_cert, on or off,": bool(settings.server.tls_cert),
    }
