"""Exports many assets, each into a folder or file of its own. A second run adds what is missing."""

import csv
import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mirror.archive.archive import Archive
from mirror.archive.holdings.rows import HeldAsset
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.archive.storage.file_locks import lock_file, try_lock
from mirror.archive.tables.withdrawals import Withdrawn
from mirror.common.wording import counted
from mirror.formats import csv_logs
from mirror.model.errors import Damaged, NotFound, UsageError
from mirror.model.filters import Filters
from mirror.workflows.exporting import run
from mirror.workflows.exporting.formats import FORMATS, ExportOptions
from mirror.workflows.exporting.staging import make_destination

INDEX = "index.csv"

_COLUMNS = (
    "path",
    "identifier",
    "version",
    "source",
    "title",
    "stored",
    "files",
    "bytes",
    "verified",
    "withheld",
    "format",
)
_UNFINISHED = ".unfinished"


@dataclass(slots=True)
class BulkCounts:
    written: int = 0
    there_already: int = 0
    left_out: int = 0
    failed: int = 0

    def summary(self) -> str:
        return (
            f"{counted(self.written, 'asset')} checked and written, {self.there_already:,} there already, "
            f"{self.left_out:,} left out, {self.failed:,} failed"
        )


def entry_name(asset: str, number: int) -> str:
    """Return a name that any file system takes. The digest keeps apart identifiers that would look alike."""
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", asset)[-60:].strip("-.") or "asset"
    return f"{readable}-{hashlib.sha256(asset.encode(errors='replace')).hexdigest()[:12]}-v{number}"


def export_many(
    archive: Archive,
    filters: Filters,
    folder: Path,
    format_name: str,
    options: ExportOptions,
    tell: Callable[[str], None],
) -> BulkCounts:
    """`tell` hears of each asset that is left out or fails."""
    counts = BulkCounts()
    for held in archive.holdings.withdrawn(filters):
        tell(f"{held.asset} is left out: it is withdrawn")
        counts.left_out += 1
    with _alone_in(folder), _index_in(folder, format_name + ", signed" * options.sign) as index:
        for held in archive.holdings.every(filters):
            name = entry_name(held.asset, held.number) + FORMATS[format_name].suffix
            if index.has_another_as(name, held) and os.path.lexists(folder / name):
                tell(f"{held.asset} was not exported: {folder / name} is another version {held.number}; move it away")
                counts.failed += 1
                continue
            try:
                is_new = _export_once(archive, held, folder / name, format_name, options)
            except Withdrawn as error:
                tell(f"{held.asset} is left out: {error}")
                counts.left_out += 1
            except (Damaged, NotFound) as error:
                tell(f"{held.asset} was not exported: {error}")
                counts.failed += 1
            else:
                counts.written += is_new
                counts.there_already += not is_new
                index.add(name, held)
    return counts


def _export_once(archive: Archive, held: HeldAsset, entry: Path, format_name: str, options: ExportOptions) -> bool:
    """An entry appears by one rename, so one that is there is whole. Return whether it was written now."""
    if os.path.lexists(entry):
        return False
    unfinished = entry.parent / _UNFINISHED / entry.name
    run.export(archive, run.chosen_version(archive, held.asset, held.number), unfinished, format_name, options)
    unfinished.rename(entry)
    return True


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keep a second export out, and clear away what a killed one has left."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder")
    with storage_errors(f"write to {folder}"):
        make_destination(folder)
        with lock_file(folder / INDEX) as descriptor:
            if not try_lock(descriptor):
                raise UsageError(f"another export is writing to {folder}")
            shutil.rmtree(folder / _UNFINISHED, ignore_errors=True)
            try:
                yield
            finally:
                shutil.rmtree(folder / _UNFINISHED, ignore_errors=True)
                sync_folder(folder)


class _Index:
    def __init__(self, file: IO[bytes], stamps: dict[str, str], form: str) -> None:
        self._form = form
        self._file = file
        self._stamps = stamps  # by path, when its version was stored

    def has_another_as(self, name: str, held: HeldAsset) -> bool:
        """An archive that goes on from a back-up gives out a version's number again."""
        return self._stamps.get(name, held.stamp) != held.stamp

    def add(self, name: str, held: HeldAsset) -> None:
        if self._stamps.get(name) != held.stamp:
            described = (held.asset, held.number, held.source, held.title, held.stamp)
            row = (name, *described, len(held.files), held.size, held.verified or "", held.withheld, self._form)
            self._file.write(csv_logs.write_rows([list(map(str, row))]))
            self._file.flush()


@contextmanager
def _index_in(folder: Path, form: str) -> Iterator[_Index]:
    """The index only grows, so it keeps naming the older versions, and what other filters have chosen."""
    with (folder / INDEX).open(encoding="utf-8-sig", errors="replace", newline="") as text:
        rows = csv.reader(text)
        header = next(rows, None)
        if header not in (None, list(_COLUMNS)):
            raise UsageError(f"{folder / INDEX} is not as an export wrote it; move it away, and it is made again")
        stamps: dict[str, str] = {}
        for row in (row for row in rows if len(row) == len(_COLUMNS)):
            if not stamps and row[-1] != form:
                raise UsageError(f"{folder} holds an export as {row[-1]}; give one as {form} another folder")
            stamps[row[0]] = row[_COLUMNS.index("stored")]
    with (folder / INDEX).open("a+b") as file:
        if header is None:
            file.write("\ufeff".encode() + csv_logs.write_rows([_COLUMNS]))
        elif os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":  # A kill has cut its last row off.
            file.write(b"\r\n")
        yield _Index(file, stamps, form)
        file.flush()
        os.fsync(file.fileno())
