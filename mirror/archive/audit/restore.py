"""Brings a container back from a back-up folder. The damaged one is set aside, and never edited."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sqlalchemy import select

from mirror.archive.archive import Archive
from mirror.archive.audit.container_check import Pace, check
from mirror.archive.audit.unknown_losses import forget_unknown_loss
from mirror.archive.catalog.base import in_chunks
from mirror.archive.catalog.schema import versions as _versions
from mirror.archive.spool.spool import Spool
from mirror.archive.storage.base import Unreadable, checksum_in
from mirror.archive.storage.durable import storage_errors
from mirror.archive.storage.folder import checksum_line_beside, contents_of
from mirror.archive.storage.layout import ContainerKind, kind_of
from mirror.archive.tables.containers import Container, ContainerVerdict
from mirror.archive.tables.version_index import index_remade
from mirror.archive.tables.versions import VersionRow
from mirror.model.errors import Damaged


def find_backups(folder: Path, names: set[str], tell: Callable[[Unreadable], None]) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}

    def warn(error: OSError) -> None:
        tell(Unreadable(f"cannot look for back-ups in {error.filename}: {error.strerror}"))

    met = set()
    for parent, folders, files in os.walk(folder, onerror=warn, followlinks=True):
        met.add(os.path.realpath(parent))  # A link may lead back.
        unmet = (name for name in folders if os.path.realpath(Path(parent, name)) not in met)
        folders[:] = [name for name in unmet if name != "lost+found"]  # Only root may read that.
        for link in (Path(parent, name) for name in files if Path(parent, name).is_symlink()):
            try:
                link.stat()  # It may lead to a disk that is not mounted.
            except OSError as error:
                warn(error)
        for name in names.intersection(files):
            found.setdefault(name, []).append(Path(parent, name))
    return found


def restore(archive: Archive, spool: Spool, container: Container, backup: Path) -> ContainerVerdict | None:
    """What is checked is our copy of the back-up. Return None if that is not good, and was not put in place."""
    name = container.name
    storage = archive.storage
    copy = spool.new_path()
    with storage_errors(f"restore {name}"):
        try:
            _copy(backup, copy)
            digests = _digests_of(archive, container, backup)
            # A rebuild may have taken the length and the head from the damaged file.
            length = max(container.length, copy.stat().st_size)
            known = replace(container, sha256="", length=length, head_crc=0 if digests else container.head_crc)
            with copy.open("rb") as file, archive.catalog.scanning() as connection:
                verdict = check(connection, known, contents_of(file.fileno()), Pace())
            if not _is_good(container, verdict, digests):
                return None
            storage.put_back(name, copy, f"{name}.{container.found[:12]}")
            storage.write_checksum(name, verdict.found)
            archive.containers.note_shape(known)
        finally:
            copy.unlink(missing_ok=True)
    if verdict.is_whole:
        index_again(archive, name)
    if verdict.is_sound:
        with archive.catalog.writing() as connection:
            forget_unknown_loss(connection, name)
    return verdict


def _copy(backup: Path, copy: Path) -> None:
    """Raise Unreadable. There are other ways to repair, and if our own disk is at fault, those will say so."""
    try:
        shutil.copyfile(backup, copy)
    except OSError as error:
        raise Unreadable(f"the back-up {backup} cannot be copied: {error.strerror or error}") from error


def _is_good(container: Container, verdict: ContainerVerdict, digests: set[str]) -> bool:
    if not digests:  # a tape's records still vouch for themselves
        return verdict.is_sound or (verdict.is_whole and kind_of(container.name) is not ContainerKind.DATA)
    # If it has the digest of a sound container and the catalog disagrees, that was rebuilt from the damaged file.
    return verdict.found in digests and (verdict.is_whole or bool(container.sha256) or not container.accepted)


def _digests_of(archive: Archive, container: Container, backup: Path) -> set[str]:
    """Either checksum file may have rotted, and that of a container that was never sound has the damaged digest."""
    if container.sha256:
        return {container.sha256}
    stated = {archive.storage.stated_checksum(container.name), checksum_in(checksum_line_beside(backup))}
    return stated - {"", container.accepted}


def index_again(archive: Archive, name: str) -> None:
    """A rebuild may have known the tape's damaged versions from their summaries alone."""
    with archive.catalog.reading() as connection:
        rows = connection.execute(select(_versions).filter_by(container=name, damaged=True))
        listings = [VersionRow.of(row) for row in rows]
    for batch in in_chunks(listings):
        versions = []
        for listing in batch:
            with suppress(Damaged):  # A record may match its digest and still be unreadable.
                versions.append(archive.versions.load(listing))
        with archive.catalog.writing() as connection:
            index_remade(connection, versions)
