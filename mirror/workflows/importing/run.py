"""`import`: commits the changes that the paths make, in batches, and reports them."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from mirror.archive.changes import RecordChange, Result
from mirror.archive.tables.pending_rights import pending_among
from mirror.common.tasks import in_thread
from mirror.config.settings import IMPORT
from mirror.model.claims import Outcome
from mirror.model.events import Event
from mirror.workflows.importing.from_paths import changes_from
from mirror.workflows.importing.histories.dated_versions import warn_of_waits
from mirror.workflows.importing.importer import Importer
from mirror.workflows.importing.options import ImportOptions
from mirror.workflows.runtime import Runtime

_BATCH_ENTRIES = 200
_BATCH_BYTES = 32 << 20


async def import_paths(
    runtime: Runtime, paths: list[Path], options: ImportOptions, tell: Callable[[RecordChange, Result], None]
) -> None:
    importer = Importer(
        archive=runtime.archive,
        spool=runtime.committer.spool,
        access=options.access,
        is_unattended=options.is_unattended,
    )
    waiting: set[str] = set()  # A later batch may yet end the wait.
    async with runtime.archive.locks.turn(IMPORT):
        with closing(changes_from(importer, paths, options)) as changes:
            while batch := await in_thread(_some, changes):
                entries = [change for change in batch if isinstance(change, RecordChange)]
                try:
                    is_news = any(isinstance(c, Event) or c.submission or c.problems for c in batch)
                    results = (
                        await runtime.committer.commit(*batch) if is_news else [Result(e.outcome) for e in entries]
                    )
                finally:
                    for entry in entries:
                        entry.discard_content()
                for entry, result in zip(entries, results, strict=True):
                    tell(entry, result)
                taken = {entry.asset for entry in entries if not entry.problems}
                waiting.update(await in_thread(pending_among, runtime.archive.catalog, taken))
        await in_thread(warn_of_waits, runtime.archive, waiting)


def _some(changes: Iterator[RecordChange | Event | None]) -> list[RecordChange | Event]:
    """A None ends the batch: what comes next must see it committed."""
    batch: list[RecordChange | Event] = []
    size = 0
    for change in changes:
        if change:
            batch.append(change)
        if isinstance(change, RecordChange):
            size += change.content_size
        if batch and (change is None or len(batch) >= _BATCH_ENTRIES or size >= _BATCH_BYTES):
            break
    return batch


def report(entry: RecordChange, result: Result) -> list[str]:
    """Return lines for a person."""
    if result.version:
        what = "deleted" if result.version.lineage.deleted else f"stored as version {result.version.lineage.number}"
        return [f"{result.version.lineage.asset}: {what}"]
    if result.outcome is not Outcome.FAILED:
        return [
            f"{entry.asset}: " + ("we hold this or a later version" if result.outcome is Outcome.STALE else "unchanged")
        ]
    return [
        f"{entry.identifier}: {p.code}: {p.detail}" + (f" ({p.uri})" if p.uri not in p.detail else "")
        for p in result.problems
    ]
