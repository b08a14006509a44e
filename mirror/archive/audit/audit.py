"""An audit: every chosen container is checked, and each result is an event."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from mirror.archive.archive import Archive
from mirror.archive.audit.container_check import Pace, check
from mirror.archive.audit.restore import index_again
from mirror.archive.commit.batching import Committer
from mirror.archive.spool.disk_collections import Sorted
from mirror.archive.storage.base import Unreadable
from mirror.archive.storage.layout import ContainerKind, kind_of
from mirror.archive.tables.containers import MISSING, Container, ContainerVerdict
from mirror.archive.tables.damage import Damage, DamagedPart, audit_event
from mirror.archive.tables.runs import Run
from mirror.common.tasks import in_thread, to_the_end
from mirror.common.wording import as_key, counted
from mirror.model import times
from mirror.model.errors import Damaged, UsageError
from mirror.model.jobs import RunKind

READERS = 3  # one for each kind of large container; many would make a spinning disk seek
LONGEST_BREAK = 7 * 86400  # After so many seconds a stopped audit starts again.
LONGEST_AUDIT = 90 * 86400

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class AuditScope:
    source: str | None = None
    containers: tuple[str, ...] = ()
    audited_before: str = ""

    @property
    def name(self) -> str:
        """Return the name under which an unfinished audit of this scope is remembered."""
        parts = filter(None, [self.source, *self.containers, "by age" if self.audited_before else ""])
        return as_key(" ".join(parts)) or "all"


@dataclass(slots=True, kw_only=True)
class Audit:
    """The progress of one, and then its result."""

    expected: int = 0
    done: int = 0
    size: int = 0
    limited_to: set[str] | None = None
    strays: list[Damage] = field(default_factory=list)  # files that the catalog does not know
    unread: list[str] = field(default_factory=list)  # for each container that could not be read just now, why

    def summary(self) -> str:
        left_out = f", {len(self.unread):,} not checked" if self.unread else ""
        return f"audit: {counted(self.done, 'container')} read ({self.size:,} bytes){left_out}"

    def take_in(self, containers: list[str]) -> None:
        if self.limited_to is not None:
            self.limited_to.update(containers)

    def covers(self, container: str) -> bool:
        return self.limited_to is None or container in self.limited_to

    def damage(self, archive: Archive) -> Iterator[Damage]:
        yield from (found for found in archive.damage.outstanding() if self.covers(found.container))
        yield from self.strays


async def audit(archive: Archive, committer: Committer, scope: AuditScope, progress: Audit, rate: float | None) -> None:
    """An audit that was stopped carries on where it was."""
    async with archive.locks.turn(RunKind.AUDIT, lambda: _log.info("another audit is running; waiting for its turn")):
        run = await in_thread(_run_to_carry_on, archive, scope)
        mark = int(run.bookmark) if run.bookmark else await in_thread(archive.events.last_sequence)
        with closing(Sorted(committer.spool)) as waiting:
            if await in_thread(_plan, archive, scope, mark, waiting, progress):
                _log.info("carrying on with the audit that began at %s", run.started)
            started = run.started if run.bookmark else await in_thread(archive.catalog.now)
            await in_thread(archive.runs.note, RunKind.AUDIT, scope.name, started=started, bookmark=str(mark))
            with closing(iter(waiting)) as containers:
                await _check_all(archive, committer, containers, progress, rate)
        # An audit in several parts vouches for the time of its first.
        succeeded = started if run.bookmark else await in_thread(archive.catalog.now)
        success = {} if progress.unread else {"succeeded": succeeded}
        await in_thread(archive.runs.note, RunKind.AUDIT, scope.name, bookmark="", **success)


def _run_to_carry_on(archive: Archive, scope: AuditScope) -> Run:
    """Return the last run, without its bookmark if what it checked says too little of today."""
    run = archive.runs.last(RunKind.AUDIT, scope.name)
    if not run.bookmark:
        return run
    now = times.now()
    done = (container for container in _choose(archive, scope) if container.audit_sequence > int(run.bookmark))
    last_check = max((times.unless_future(container.audited, now) for container in done), default=run.started)
    is_fresh = last_check >= times.shifted(now, -LONGEST_BREAK) and run.started >= times.shifted(now, -LONGEST_AUDIT)
    return run if is_fresh else replace(run, bookmark="")


def _plan(archive: Archive, scope: AuditScope, mark: int, waiting: Sorted, progress: Audit) -> bool:
    """Fill `waiting`, which is in the spool as there may be millions. Return whether some are checked already."""
    is_resumed = False
    progress.limited_to = None if scope == AuditScope() else set()
    for container in _choose(archive, scope):
        if progress.limited_to is not None:
            progress.limited_to.add(container.name)
        if container.audit_sequence <= mark:
            waiting.put((-container.length, container.name), container)  # a large one last would leave cores idle
            progress.expected += 1
        else:
            is_resumed = True
    if scope == AuditScope():
        strays = (name for name in archive.containers.unknown(archive.storage.names()) if archive.storage.has(name))
        progress.strays = [stray(name) for name in sorted(strays)]
    return is_resumed


def stray(name: str) -> Damage:
    return Damage(container=name, what=DamagedPart.CONTAINER, name="it is not in the catalog; run `mirror reindex`")


async def _check_all(
    archive: Archive, committer: Committer, waiting: Iterator[Container], progress: Audit, rate: float | None
) -> None:
    pace = Pace(rate)
    saving: set[asyncio.Task[object]] = set()

    async def read() -> None:
        for container in waiting:
            try:
                event = audit_event(container.name, await stoppable(check_stored, archive, container.name, pace))
            except Unreadable as error:
                _log.warning("%s", error)
                progress.unread.append(str(error))
                continue
            saving.difference_update([task for task in saving if task.done() and not task.exception()])
            saving.add(asyncio.create_task(committer.commit(event, linger=True)))
            progress.done = progress.done + 1
            progress.size = progress.size + container.length

    readers = [asyncio.create_task(read()) for _ in range(1 if rate else READERS)]
    try:
        await asyncio.gather(*readers)
    finally:
        for reader in readers:
            reader.cancel()
        await to_the_end(asyncio.gather(*readers, return_exceptions=True))
        asyncio.get_running_loop().call_soon(committer.hurry)
        await to_the_end(asyncio.gather(*saving, return_exceptions=True))
    await asyncio.gather(*saving)


async def stoppable(work: Callable[[Archive, str, Pace], _T], archive: Archive, name: str, pace: Pace) -> _T:
    """Run the check in a thread, which a cancellation stops and waits for."""
    reading = asyncio.get_running_loop().run_in_executor(None, work, archive, name, pace)
    try:
        return await asyncio.shield(reading)
    except asyncio.CancelledError:
        pace.stop.set()
        await to_the_end(asyncio.gather(reading, return_exceptions=True))
        raise


def _choose(archive: Archive, scope: AuditScope) -> Iterator[Container]:
    if scope.source and scope.source not in {*archive.settings.sources, *archive.versions.counts()}:
        raise UsageError(f"--source: there is no source {scope.source}")
    names = {Path(name).name for name in scope.containers}
    unknown = set(names)
    now = times.now()
    for container in archive.containers.holding(scope.source):
        unknown.discard(container.name)
        is_named = container.name in names or not names
        audited = times.unless_future(container.audited, now)
        if is_named and (not scope.audited_before or audited < scope.audited_before):
            yield container
    if unknown:
        raise UsageError(f"--container: the catalog knows no {min(unknown)}")


def check_stored(archive: Archive, name: str, pace: Pace) -> ContainerVerdict:
    """A sealed container that is sound gets its checksum file."""
    container = archive.containers.named(name)
    storage = archive.storage
    assert container is not None
    try:
        with storage.opened(name) as contents, archive.catalog.scanning() as connection:
            verdict = check(connection, container, contents, pace)
    except Damaged:
        return ContainerVerdict(found=MISSING)
    if verdict.is_sound and container.sealed:
        if container.is_disproved_by(storage.stated_checksum(name), verdict.found):
            return replace(verdict, faults=["it does not match its checksum file"])
        storage.write_checksum(name, verdict.found)
    # It may have been put back by hand, or by a restore that was cut short.
    if verdict.is_whole and kind_of(name) is ContainerKind.ARCHIVE and container.found not in ("", verdict.found):
        index_again(archive, name)
    return verdict
