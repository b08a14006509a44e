"""An audit: every chosen container is checked, and each result is an event."""

import asyncio
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from mirror.archive.checking import MISSING, Container, Pace, Verdict, check
from mirror.archive.containers import opened
from mirror.archive.damage import Damage, audit_event
from mirror.archive.durable import replace_file, storage_errors
from mirror.archive.layout import CHECKSUM
from mirror.archive.locks import turn
from mirror.archive.store import Archive
from mirror.archive.writer import Committer, to_the_end
from mirror.model import times
from mirror.model.errors import Damaged, UsageError
from mirror.model.history import Event

AUDIT = "audit"
READERS = 2  # more would make a spinning disk seek

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Scope:
    source: str | None = None
    containers: tuple[str, ...] = ()
    audited_before: str = ""

    @property
    def name(self) -> str:
        """Under which an unfinished audit of it is remembered."""
        return " ".join(filter(None, [self.source, *self.containers, "by age" if self.audited_before else ""])) or "all"


@dataclass(slots=True)
class Audit:
    """The progress of one, and then its result."""

    expected: int = 0
    done: int = 0
    size: int = 0
    chosen: set[str] = field(default_factory=set)
    strays: list[Damage] = field(default_factory=list)  # files that the catalog does not know

    def summary(self) -> str:
        return f"audit: {self.done:,} containers read ({self.size:,} bytes)"

    def damage(self, archive: Archive) -> Iterator[Damage]:
        yield from (found for found in archive.damage.outstanding() if found.container in self.chosen)
        yield from self.strays


async def audit(archive: Archive, committer: Committer, scope: Scope, progress: Audit, rate: float | None) -> None:
    """An audit that was stopped carries on where it was."""
    async with turn(archive.layout.lock(AUDIT), lambda: _log.info("another audit is running; waiting for its turn")):
        on_disk, run = set(archive.layout.container_names()), archive.ledger.run(AUDIT, scope.name)
        containers = await asyncio.to_thread(_choose, archive, scope)
        progress.chosen = {container.name for container in containers}
        strays = sorted(
            name for name in on_disk - progress.chosen if scope == Scope() and not archive.damage.container(name)
        )
        progress.strays = [
            Damage(name, "container", "it is not in the catalog; run `mirror reindex`")
            for name in strays
            if _is_on_disk(archive, name)
        ]
        mark = int(run.bookmark) if run.bookmark else archive.events.last_sequence()
        waiting = [container for container in containers if container.audit_sequence <= mark]
        if len(waiting) < len(containers):
            _log.info("carrying on with the audit that began at %s", run.started)
        await asyncio.to_thread(
            archive.ledger.note_run,
            AUDIT,
            scope.name,
            started=run.started if run.bookmark else times.now(),
            bookmark=str(mark),
        )
        progress.expected = len(waiting)
        await _check_all(archive, committer, iter(waiting), progress, rate)
        await asyncio.to_thread(archive.ledger.note_run, AUDIT, scope.name, succeeded=times.now(), bookmark="")


async def _check_all(
    archive: Archive, committer: Committer, waiting: Iterator[Container], progress: Audit, rate: float | None
) -> None:
    pace, saving = Pace(rate), set[asyncio.Task[object]]()

    async def read() -> None:
        for container in waiting:
            event = await checked(archive, container.name, pace)
            saving.difference_update([task for task in saving if task.done() and not task.exception()])
            saving.add(asyncio.create_task(committer.commit(event, linger=True)))
            progress.done, progress.size = progress.done + 1, progress.size + container.length

    readers = [asyncio.create_task(read()) for _ in range(1 if rate else READERS)]
    try:
        await asyncio.gather(*readers)
    finally:
        for reader in readers:
            reader.cancel()
        await to_the_end(asyncio.gather(*readers, return_exceptions=True))
        asyncio.get_running_loop().call_soon(committer.hurry)
        await to_the_end(asyncio.gather(*saving))


async def checked(archive: Archive, name: str, pace: Pace) -> Event:
    reading = asyncio.get_running_loop().run_in_executor(None, _check, archive, name, pace)
    try:
        return audit_event(name, await asyncio.shield(reading))
    except asyncio.CancelledError:
        pace.stop.set()
        await to_the_end(asyncio.gather(reading, return_exceptions=True))
        raise


def checksum_file(container: Path) -> Path:
    return container.with_name(container.name + CHECKSUM)


def stated_checksum(container: Path) -> str:
    try:
        found = re.match(rb"[0-9a-f]{64}(?=  )", checksum_file(container).read_bytes())
    except OSError:
        return ""
    return found[0].decode() if found else ""


def write_checksum(container: Path, sha256: str) -> None:
    path, line = checksum_file(container), f"{sha256}  {container.name}\n".encode()
    with storage_errors("write a checksum file"):
        if not path.exists() or path.read_bytes() != line:
            replace_file(path, line, 0o444)


def _is_on_disk(archive: Archive, name: str) -> bool:
    return archive.layout.sealed(name).exists() or archive.layout.open(name).exists()


def _choose(archive: Archive, scope: Scope) -> list[Container]:
    if scope.source and scope.source not in {*archive.settings.sources, *archive.holdings.counts()}:
        raise UsageError(f"--source: there is no source {scope.source}")
    containers, names = archive.damage.containers(scope.source), {Path(name).name for name in scope.containers}
    if unknown := names - {container.name for container in containers}:
        raise UsageError(f"--container: the catalog knows no {min(unknown)}")
    containers = [container for container in containers if container.name in names or not names]
    return [
        container for container in containers if not scope.audited_before or container.audited < scope.audited_before
    ]


def _check(archive: Archive, name: str, pace: Pace) -> Verdict:
    container, path = archive.damage.container(name), archive.layout.sealed(name)
    assert container is not None
    try:
        with (
            storage_errors(f"read {name}"),
            opened(archive.layout, name) as descriptor,
            archive.catalog.reading() as connection,
        ):
            verdict = check(connection, container, descriptor, pace)
    except Damaged:
        return Verdict(MISSING)
    if verdict.is_sound and container.sealed:
        # A catalog that was rebuilt from a back-up may know less than the checksum file does.
        if not container.sha256 and stated_checksum(path) not in ("", verdict.found, container.accepted):
            return replace(verdict, faults=["it does not match its checksum file"])
        write_checksum(path, verdict.found)
    return verdict
