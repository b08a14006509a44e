"""Imports what is put in a folder, once it has stopped changing, and then moves it to done/ or failed/."""

import asyncio
import hashlib
import itertools
import logging
import os
import time
from dataclasses import replace
from pathlib import Path

from mirror.archive.changes import RecordChange, Result
from mirror.archive.storage.durable import storage_errors
from mirror.model.claims import Outcome
from mirror.model.errors import MirrorError, blame_us_for_shortage
from mirror.workflows.importing.inbox_deposits import Batch, Deposit, Sorter
from mirror.workflows.importing.members import files_under
from mirror.workflows.importing.options import ImportOptions
from mirror.workflows.importing.run import import_paths, report
from mirror.workflows.importing.side_by_side import UNFINISHED
from mirror.workflows.runtime import Runtime

DONE = "done"
FAILED = "failed"

_MAX_NAME_BYTES = 240  # of 255, which leaves room for a number and for .txt
_log = logging.getLogger(__name__)


class Inbox:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._seen: dict[Path, tuple[str, float]] = {}  # how each looked, and since when
        self._unmoved: dict[Path, tuple[str, list[str]]] = {}  # how each looked when it was imported, and its faults
        self._sorter = Sorter()

    async def look(self) -> None:
        settings = self._runtime.archive.settings.inbox
        if settings.folder is None:
            return
        with storage_errors(f"use the inbox {settings.folder}"):
            settings.folder.mkdir(parents=True, exist_ok=True)
            names = (path for path in sorted(settings.folder.iterdir()) if path.name not in (DONE, FAILED))
            present = [path for path in names if not path.name.startswith(".")]
            self._seen = {path: self._seen[path] for path in present if path in self._seen}
            self._unmoved = {path: self._unmoved[path] for path in present if path in self._unmoved}
            quiet = {path for path in present if await self._is_quiet(path, settings.quiet_time)}
            if not quiet:
                return
            batches = await asyncio.to_thread(self._sorter.ready, present, quiet, settings.folder / FAILED)
            await self._take_each(batches, settings.access)

    async def _take_each(self, batches: list[Batch], access: str) -> None:
        """A batch that cannot be moved, or that meets a fault of ours, stays where it is and holds up no other."""
        errors = []
        for batch in batches:
            try:
                await self._take(batch, access)
            except MirrorError:
                raise
            except Exception as error:  # noqa: BLE001 - it is raised when the others have had their turn
                errors.append(error)
        if errors:
            raise errors[0]

    async def _is_quiet(self, path: Path, quiet_time: float) -> bool:
        if path.name.endswith(UNFINISHED):
            return False
        look = await asyncio.to_thread(_look_of, path)
        before, since = self._seen.get(path, ("", 0.0))
        if not look and (before or path not in self._seen):
            _log.info(
                "inbox: %s waits, as it is empty or holds a file that ends in one of %s",
                path.name,
                ", ".join(UNFINISHED),
            )
        if look != before or not look:
            self._seen[path] = look, time.monotonic()
            return False
        return time.monotonic() - since >= quiet_time

    async def _take(self, batch: Batch, access: str) -> None:
        if await self._has_changed(batch):
            return  # The deposits before it may have taken long.
        options = ImportOptions(access=access, is_unattended=True, differing=batch.differing)
        faults = [await self._import_once(deposit, options) for deposit in batch.deposits]
        if await self._has_changed(batch):
            return  # more has come, and it is imported again
        for deposit, own_faults in zip(batch.deposits, faults, strict=True):
            self._unmoved |= {path: (self._seen[path][0], own_faults) for path in deposit.paths}
        for deposit, own_faults in zip(batch.deposits, faults, strict=True):
            for path in deposit.paths:
                _move(path, own_faults)
                del self._unmoved[path]
        for path in batch.lists:
            _move(path, list(itertools.chain.from_iterable(faults)))

    async def _import_once(self, deposit: Deposit, options: ImportOptions) -> list[str]:
        """A second import of what could not be moved would undo a later deposit of its asset."""
        earlier = [self._unmoved.get(path, ("", [])) for path in deposit.paths]
        if [look for look, _ in earlier] == [self._seen[path][0] for path in deposit.paths]:
            return earlier[0][1]
        return await self._import(deposit, options)

    async def _import(self, deposit: Deposit, options: ImportOptions) -> list[str]:
        """Return its faults."""
        faults = list(deposit.faults)
        for fault in faults:
            _log.warning("inbox: %s", fault)

        def tell(entry: RecordChange, result: Result) -> None:
            has_failed = result.outcome is Outcome.FAILED
            for line in report(entry, result):
                _log.log(logging.WARNING if has_failed else logging.INFO, "inbox: %s", line)
                if has_failed:
                    faults.append(line)

        for paths, neighbours in deposit.imports:
            await import_paths(self._runtime, paths, replace(options, neighbours=neighbours), tell)
        return faults

    async def _has_changed(self, batch: Batch) -> bool:
        looks = [await asyncio.to_thread(_look_of, path) for path in batch.paths]
        return looks != [self._seen[path][0] for path in batch.paths]


def _move(path: Path, faults: list[str]) -> None:
    (folder := path.with_name(FAILED if faults else DONE)).mkdir(exist_ok=True)
    short = _shortened(path)
    names = itertools.chain([short], (f"{number}-{short}" for number in itertools.count(2)))
    moved = path.rename(next(folder / name for name in names if _is_free(folder / name)))
    if faults:
        with Path(f"{moved}.txt").open("x", errors="replace") as reasons:
            reasons.write("\n".join(faults) + "\n")


def _shortened(path: Path) -> str:
    """A name that cannot be moved would hold up all after it."""
    stem, suffix = path.stem, path.suffix[:20]
    if len(os.fsencode(path.name)) <= _MAX_NAME_BYTES:
        return path.name
    while len(os.fsencode(stem + suffix)) > _MAX_NAME_BYTES:
        stem = stem[:-1]
    return stem + suffix


def _is_free(path: Path) -> bool:
    """The name for its reasons must be free too: an earlier deposit may have it, and may be a link."""
    return not (os.path.lexists(path) or os.path.lexists(f"{path}.txt"))


def _look_of(path: Path) -> str:
    """Changes whenever a file in it does. Empty while it is plainly unfinished."""
    look = hashlib.sha256()
    try:
        files = list(files_under(path)) if path.is_dir() and not path.is_symlink() else [path]
        for file in files:
            look.update(repr((file, file.lstat().st_size, file.lstat().st_ctime_ns)).encode())
    except FileNotFoundError:
        return ""
    except OSError as error:
        blame_us_for_shortage(error)
        return "unreadable"  # the import says which
    return look.hexdigest() if files and not any(file.name.endswith(UNFINISHED) for file in files) else ""
