"""Brings a container back from a back-up folder. The damaged one is set aside, and never edited."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from mirror.archive.preserving.checking import Pace, check
from mirror.archive.storage.base import checksum_in
from mirror.archive.storage.durable import storage_errors
from mirror.archive.storage.folder import checksum_line_beside, contents_of
from mirror.archive.storage.spool import Spool
from mirror.archive.store import Archive
from mirror.archive.views.verdicts import Container, Verdict


def find_backups(folder: Path, names: set[str]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for parent, _, files in os.walk(folder):
        for name in names.intersection(files):
            found.setdefault(name, []).append(Path(parent, name))
    return found


def restore(archive: Archive, spool: Spool, container: Container, backup: Path) -> Verdict:
    """What is checked is our copy of the back-up, and it is put in place only if it is sound."""
    name, storage, copy = container.name, archive.storage, spool.new_path()
    with storage_errors(f"restore {name}"):
        try:
            shutil.copyfile(backup, copy)
            # Of a file that was gone when the catalog was rebuilt, neither length nor digest is known.
            length = container.length if container.head_crc else max(container.length, copy.stat().st_size)
            with copy.open("rb") as file, archive.catalog.scanning() as connection:
                known = replace(container, sha256="", length=length)
                verdict = check(connection, known, contents_of(file.fileno()), Pace())
            # The checksum file of a container that was damaged before its first audit has the damaged digest.
            stated = (container.sha256, storage.stated_checksum(name), checksum_in(checksum_line_beside(backup)))
            expected = next((sha256 for sha256 in stated if sha256 not in ("", container.accepted)), verdict.found)
            if expected != verdict.found:
                verdict.faults.append("it does not match its checksum")
            if verdict.is_sound:
                storage.put_back(name, copy, f"{name}.{container.found[:12]}")
                storage.write_checksum(name, verdict.found)
                archive.damage.note_length(name, length)
        finally:
            copy.unlink(missing_ok=True)
    return verdict
