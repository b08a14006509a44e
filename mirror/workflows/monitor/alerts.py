"""Tells the operator, once each time, when a source starts failing, goes stale or recovers."""

import asyncio
import json
import logging
import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import StrEnum

from aiohttp import ClientResponse

from mirror.archive.archive import Archive
from mirror.archive.tables.runs import Run
from mirror.clients.credentials import Credentials
from mirror.clients.fetcher import Fetcher
from mirror.clients.requests import FetchError, Request
from mirror.clients.urls import parse_url
from mirror.common.tasks import in_thread
from mirror.common.wording import counted, excerpt
from mirror.config.cron import longest_gap
from mirror.config.settings import FetchSettings, Settings, SourceSettings
from mirror.formats.error_messages import is_web_page
from mirror.model import times
from mirror.model.errors import PackageRejected, Unreachable
from mirror.model.findings import Verdict
from mirror.model.jobs import RunKind
from mirror.workflows.runtime import Runtime

TIMEOUT_SECONDS = 30
MISSED_RUNS_UNTIL_STALE = 3

_LONGEST_ANSWER = 1 << 20
_HEAD_SIZE = 4096
_log = logging.getLogger(__name__)


class Condition(StrEnum):
    """These words are the events of alerts, and are stored in the `runs` table."""

    IN_STEP = ""
    RECORDS_FAILING = "records-failing"
    FAILING = "failing"
    STALE = "stale"


def stale_after(settings: SourceSettings) -> float | None:
    if settings.stale_after or not settings.schedule:
        return settings.stale_after
    period = settings.schedule.seconds
    if settings.schedule.cron:
        period = longest_gap(settings.schedule.cron, datetime.now(UTC))
    return max(MISSED_RUNS_UNTIL_STALE * period, 3600)


def condition(archive: Archive, name: str, open_failures: int | None = None) -> tuple[Condition, str]:
    """Return the worst thing that is true of the source, and a sentence on it. The caller may know its failures."""
    source = archive.settings.sources.get(name)  # The settings may no longer name it.
    run = archive.runs.last(RunKind.HARVEST, name) if source else Run(job=RunKind.HARVEST, name=name)
    if source and (limit := stale_after(source)) and (reason := _why_stale(archive, run, limit)):
        return Condition.STALE, reason
    if run.error:
        return Condition.FAILING, run.error
    count = archive.source_records.open_failure_counts().get(name) if open_failures is None else open_failures
    if count:
        return Condition.RECORDS_FAILING, f"{counted(count, 'open failure')}; see `mirror failures {name}`"
    return Condition.IN_STEP, "it is in step again"


def _why_stale(archive: Archive, run: Run, limit: float) -> str:
    if not archive.runs.last_start(RunKind.HARVEST, run.name, if_never="never"):
        return "its last harvest lies in the future, so the clock was wrong then or is wrong now"
    since = run.succeeded or archive.runs.last(RunKind.WATCH, run.name).started
    if since and times.moment(since) + timedelta(seconds=limit + 1) < times.moment(archive.catalog.now()):
        last_words = f"; the last said: {run.error}" if run.error else ""
        return f"no harvest has finished since {since}{last_words}"
    return ""


async def alert_on_change(runtime: Runtime, name: str) -> None:
    """If nobody could be told, the next call tries again."""
    archive = runtime.archive

    def news() -> tuple[Condition, str] | None:
        archive.runs.known_since(name)
        state, detail = condition(archive, name)
        return None if state == archive.runs.last(RunKind.WATCH, name).alerted else (state, detail)

    if not await in_thread(news):
        return
    async with runtime.room_for_alerts, archive.locks.turn(f"alert-{name}"):  # Otherwise each node would tell.
        if found := await in_thread(news):
            state, detail = found
            if await send_alert(archive.settings, source=name, event=state or "recovered", detail=detail):
                await in_thread(archive.runs.note, RunKind.WATCH, name, alerted=state)


def quarantine_warning(archive: Archive) -> str:
    count = archive.findings.counts("scan").get(Verdict.QUARANTINED)
    return f"{counted(count, 'file')} in quarantine; see `mirror scan`" if count else ""


async def alert_on_quarantine(runtime: Runtime) -> None:
    """Tell the operator when the number of files in quarantine has changed."""
    archive = runtime.archive
    async with archive.locks.turn("alert"):
        warning = await in_thread(quarantine_warning, archive)
        if warning == (await in_thread(archive.runs.last, RunKind.QUARANTINE, "")).alerted:
            return
        if warning:
            _log.error("%s", warning)
        event = "quarantine" if warning else "quarantine-ended"
        if await send_alert(archive.settings, source="", event=event, detail=warning or "no file is in quarantine"):
            await in_thread(archive.runs.note, RunKind.QUARANTINE, "", alerted=warning)


async def send_alert(all_settings: Settings, *, source: str, event: str, detail: str) -> bool:
    """Return whether it reached anyone, or there is nobody to reach."""
    settings = all_settings.alerts
    said = {"archive": all_settings.archive.name, "source": source, "event": event, "detail": detail}
    alert = {name: excerpt(value, 1000) for name, value in said.items()} | {"at": times.now()}
    alert["text"] = f"{alert['archive']}: {alert['source']} {alert['event']}: {alert['detail']}"
    outcomes = []
    if settings.command:
        outcomes.append(await _run_command(settings.command, alert))
    if settings.webhook:
        outcomes.append(await _post(settings.webhook, alert))
    for trouble in filter(None, outcomes):
        _log.error("%s", trouble)
    return not outcomes or "" in outcomes


async def _run_command(command: tuple[str, ...], alert: dict[str, str]) -> str:
    """No shell is involved, and the producer's words never reach the arguments."""
    environment = os.environ | {f"MIRROR_{name.upper()}": value for name, value in alert.items()}
    environment.pop("NOTIFY_SOCKET", None)
    try:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.PIPE, stdout=2, env=environment
        )
    except OSError as error:
        return f"[alerts] command: cannot run {command[0]}: {error.strerror}"
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            with suppress(ConnectionError, RuntimeError):  # it need not read its input
                await process.communicate(json.dumps(alert).encode() + b"\n")
            status = await process.wait()
    except TimeoutError:
        return f"[alerts] command: {command[0]} did not end within {TIMEOUT_SECONDS} s"
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        assert process.stdin is not None
        process.stdin.close()
        await process.wait()  # Its pipe must be closed before the event loop is.
    return f"[alerts] command: {command[0]} ended with status {status}" if status else ""


async def _post(url: str, alert: dict[str, str]) -> str:
    async def accept(response: ClientResponse) -> None:
        if response.status >= 300:
            raise FetchError.of(response)
        if response.url != request.url.with_user(None) and "html" in response.content_type:
            # Many a script labels even its "ok" as HTML.
            said = await fetcher.body(response, _LONGEST_ANSWER)
            if is_web_page(said[:_HEAD_SIZE], response.content_type):
                raise FetchError("it redirects to a web page, so it may want a login", passing=False)

    settings = FetchSettings(timeout=TIMEOUT_SECONDS, retries=1, max_retry_after=5)
    request = Request(
        url=parse_url(url), method="POST", body=json.dumps(alert).encode(), headers={"Content-Type": "application/json"}
    )
    try:
        async with Fetcher(settings, url, Credentials({}, True, True)) as fetcher:
            await fetcher.fetch(request, accept)
    except (FetchError, PackageRejected, Unreachable) as error:
        return f"[alerts] webhook: {error}"
    return ""
