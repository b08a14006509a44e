"""Brings a container back from a back-up folder. The damaged file is set aside, and never edited."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

from mirror.archive.audit import stated_checksum, write_checksum
from mirror.archive.checking import Container, Pace, Verdict, check
from mirror.archive.durable import make_folder, storage_errors, sync_folder
from mirror.archive.store import Archive


def find_backups(folder: Path, names: set[str]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for parent, _, files in os.walk(folder):
        for name in names.intersection(files):
            found.setdefault(name, []).append(Path(parent, name))
    return found


def restore(archive: Archive, container: Container, backup: Path) -> Verdict:
    """What is checked is our copy of the back-up, and it is put in place only if it is sound."""
    path = archive.layout.sealed(container.name)
    with storage_errors(f"restore {container.name}"):
        make_folder(path.parent)
        staged = path.with_name(f".{path.name}.restoring")
        try:
            shutil.copyfile(backup, staged)
            with staged.open("rb") as file, archive.catalog.reading() as connection:
                os.fsync(file.fileno())
                # Of a file that was gone when the catalog was rebuilt, neither length nor digest is known.
                known = replace(
                    container, sha256="", length=max(container.length, staged.stat().st_size * (not container.head_crc))
                )
                verdict = check(connection, known, file.fileno(), Pace())
            # The checksum file of a container that was damaged before its first audit has the damaged digest.
            stated = (container.sha256, stated_checksum(path), stated_checksum(backup))
            if next((sha256 for sha256 in stated if sha256 not in ("", container.accepted)), "") not in (
                "",
                verdict.found,
            ):
                verdict.faults.append("it does not match its checksum")
            if verdict.is_sound:
                _set_aside(archive, path, container.found)
                staged.chmod(0o444)
                staged.rename(path)
                write_checksum(path, verdict.found)
                sync_folder(path.parent)
                archive.damage.note_length(container.name, known.length)
        finally:
            staged.unlink(missing_ok=True)
    return verdict


def _set_aside(archive: Archive, path: Path, found: str) -> None:
    if path.exists():
        make_folder(folder := archive.layout.root / "damaged")
        shutil.move(path, folder / f"{path.name}.{found[:12]}")
        sync_folder(folder)
