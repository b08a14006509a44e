"""Runs each job when it is due: once after downtime, never twice at a time, and in a task of its own."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger

from mirror.config.cron import cron_trigger
from mirror.config.values import Schedule
from mirror.model import times
from mirror.model.errors import MirrorError
from mirror.transfer.tasks import stop

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Job:
    name: str
    when: Schedule
    work: Callable[[], Awaitable[None]]
    last_run: str = ""  # with none, it runs at once


class Timetable:
    def __init__(self) -> None:
        self._scheduler = AsyncIOScheduler(timezone=UTC, job_defaults={"coalesce": True, "misfire_grace_time": None})
        self._running: dict[str, asyncio.Task[None]] = {}
        self._is_closed = False
        self.jobs: dict[str, Job] = {}

    def set_jobs(self, jobs: list[Job]) -> None:
        """Replaces the timetable. A run that is under way goes on."""
        self._scheduler.remove_all_jobs()
        now, self.jobs = datetime.now(UTC), {job.name: job for job in jobs}
        for job in (job for job in jobs if job.when):
            last = min(times.moment(job.last_run), now) if job.last_run else None
            if job.when.cron:
                trigger = cron_trigger(job.when.cron)
                due = trigger.get_next_fire_time(None, last + timedelta(seconds=1)) if last else now
            else:
                trigger = IntervalTrigger(seconds=job.when.seconds, timezone=UTC)
                due = last + timedelta(seconds=job.when.seconds) if last else now
            if due:
                self._scheduler.add_job(self._start, trigger, [job], id=job.name, next_run_time=max(due, now))
        if not self._scheduler.running:
            self._scheduler.start()

    async def close(self) -> None:
        self._is_closed = True
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
        await stop(self._running.values())

    async def _start(self, job: Job) -> None:
        self.start(job)

    def start(self, job: Job) -> asyncio.Task[None]:
        """Now, unless it is running."""
        self._running = {name: task for name, task in self._running.items() if not task.done()}
        if job.name not in self._running:
            self._running[job.name] = asyncio.create_task(self._run(job))
        return self._running[job.name]

    def next_run(self, name: str) -> str:
        planned = self._scheduler.get_job(name)
        return times.stamp(planned.next_run_time) if planned and planned.next_run_time else ""

    async def _run(self, job: Job) -> None:
        try:
            if not self._is_closed:
                await job.work()
        except MirrorError as error:
            _log.error("%s: %s", job.name, error)
        except Exception:  # noqa: BLE001 - the daemon outlives a fault in one run
            _log.exception("%s met an unexpected error", job.name)
