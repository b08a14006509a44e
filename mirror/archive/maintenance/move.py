"""Copies an archive to the storage and the catalog that the settings now name. Nothing is deleted."""

import logging
import secrets
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sqlalchemy import delete

from mirror.archive.archive import Archive
from mirror.archive.audit.container_check import Pace, check
from mirror.archive.backends import (
    MOVING,
    address_of,
    catalog_of,
    folder_address,
    is_bucket,
    keeper_for,
    not_its_storage,
    storage_of,
)
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks, note_fact, upsert
from mirror.archive.catalog.sqlite import SqliteCatalog
from mirror.archive.commit.writer import Writer
from mirror.archive.credentials.vault import NAMES, FileVault
from mirror.archive.maintenance.progress import LongWork
from mirror.archive.maintenance.reindex import alone_with
from mirror.archive.storage.base import Storage
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.archive.storage.folder import Folder
from mirror.archive.storage.layout import Layout
from mirror.archive.tables.containers import MISSING, Container, Containers
from mirror.archive.tables.csv_logs import copy_logs
from mirror.common.wording import counted
from mirror.config.settings import Settings
from mirror.model.errors import Damaged, StorageError, UsageError

if TYPE_CHECKING:
    from mirror.archive.storage.bucket import Bucket

UPLOADS_AT_ONCE = 3

_MOVE_FACT = "move"  # a token, which both catalogs have once the one is copied, and its extent at that time
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Move(LongWork):
    WHEN_STOPPED = "the move was stopped; run it again to carry on"

    size: int = 0
    rows: int = 0

    def summary(self) -> str:
        containers = f"{counted(self.done - len(self.complaints), 'container')} ({self.size:,} bytes)"
        return f"move: {containers} and {counted(self.rows, 'catalog row')} copied and verified"


def move(settings: Settings, progress: Move) -> bool:
    """Return False if there was nothing left to move."""
    layout = Layout(settings.archive.state_dir)
    storage = storage_of(settings)
    if not (settings.archive.catalog or settings.archive.storage):
        raise UsageError(f"{settings.file}: set [archive] catalog or storage to where the archive is to go")
    with storage_errors("move the archive"), ExitStack() as stack:
        new = stack.enter_context(closing(catalog_of(settings)))
        old = new
        stack.enter_context(alone_with(new, "move"))
        if new.is_shared and layout.catalog.exists():
            old = stack.enter_context(closing(SqliteCatalog(layout)))
            stack.enter_context(alone_with(old, "move"))
        if not old.bring_up_to_date():
            raise UsageError(f"{layout.root} has no catalog; without the new settings, `mirror reindex` makes one")
        is_there = old.fact(schema.STORAGE_FACT) == address_of(settings) if old is new else _is_copied(old, new)
        if not is_there:
            with old.lock():
                _copy_archive(settings, old, new, storage, progress)
        storage.note_keeper(keeper_for(settings))
        if old is not new:  # the old settings must not quietly carry on with an archive that has moved
            assert isinstance(old, SqliteCatalog)
            old.close_for_renaming()
            layout.catalog.rename(layout.moved_catalog)
            sync_folder(layout.root)
        return not is_there


def _copy_archive(settings: Settings, old: Catalog, new: Catalog, storage: Storage, progress: Move) -> None:
    layout = Layout(settings.archive.state_dir)
    known = old.fact(schema.STORAGE_FACT)
    address = address_of(settings)
    if known not in (address, "") and (is_bucket(known) or known != folder_address(layout)):
        raise not_its_storage(settings, old, known)
    source = storage if is_bucket(known) else Folder(layout)
    Writer(Archive(settings, old, source)).close()  # seals what is open
    if source.url != storage.url:
        _move_containers(old, source, storage, layout, progress)
    if old is new:
        with new.writing() as connection:
            note_fact(connection, schema.STORAGE_FACT, address)
    else:
        _move_catalog(old, new, address, layout, progress)


def _is_copied(old: Catalog, new: Catalog) -> bool:
    """Refuse to replace a catalog that is in use."""
    if not new.bring_up_to_date():
        return False
    token, _, copied = new.fact(_MOVE_FACT).partition(" ")
    # The copy was made but not finished off, and at most one of the two has been used since.
    # If neither seems to have been, it is made again: a change of logins is in no container.
    if token and token == old.fact(_MOVE_FACT).partition(" ")[0] and copied in (_extent_of(old), _extent_of(new)):
        return copied != _extent_of(new)
    if any(Containers(new).sizes()):
        raise UsageError(f"{new.name} holds an archive already; `mirror import` adds this state folder to it")
    return False


def _extent_of(catalog: Catalog) -> str:
    """Return a value that changes with every commit that a container records."""
    return str(Containers(catalog).sizes()[0])


def _move_containers(catalog: Catalog, source: Storage, target: Storage, layout: Layout, progress: Move) -> None:
    from mirror.archive.storage.bucket import Bucket

    assert isinstance(target, Bucket)
    listed = Containers(catalog)
    if stray := next(listed.unknown(source.names()), None):
        raise StorageError(f"{stray} is not in the catalog; run `mirror reindex` without the new settings first")
    if stranger := next(listed.unknown(target.names()), None):
        raise UsageError(f"{target.url} holds {stranger}, of another archive; give this one a prefix of its own")
    target.note_keeper(MOVING)
    containers = list(listed.holding())
    progress.expected = len(containers)
    with layout.moved.open("a+", buffering=1) as journal, ThreadPoolExecutor(UPLOADS_AT_ONCE) as pool:
        journal.seek(0)
        verified = set(journal.read().splitlines())

        def copy(container: Container) -> str:
            progress.check()
            line = f"{target.url} {container.name} {container.length}"
            if line in verified and target.has(container.name):
                return ""
            if not (complaint := _copy(catalog, container, source, target, progress)):
                journal.write(line + "\n")
            return complaint

        for batch in in_chunks(containers, 50):
            for container, complaint in zip(batch, pool.map(copy, batch), strict=True):
                if complaint:
                    progress.complain(container.name, complaint)
                else:
                    progress.size += container.length
                progress.done += 1


def _copy(catalog: Catalog, container: Container, source: Storage, target: "Bucket", progress: Move) -> str:
    """Damage is copied as it is, for a repair to deal with. Return what is wrong."""
    name = container.name
    if stated := source.stated_checksum(name):
        target.write_checksum(name, stated)
    try:
        with source.opened(name) as contents:
            with catalog.scanning() as connection:
                verdict = check(connection, container, contents, Pace())
            if not target.has(name):
                target.upload(name, _unless_stopped(contents.chunks(0, contents.size), progress), contents.size)
    except Damaged:
        return "" if container.accepted == MISSING else f"{name} is missing"
    with target.opened(name) as copy:
        if copy.sha256(0, copy.size) != verdict.found:
            raise StorageError(f"{name} reads back differently from {target.url}; delete it there, and move again")
    is_sound = verdict.is_sound and not container.is_disproved_by(stated, verdict.found)
    return "" if is_sound or verdict.found == container.accepted else f"{name} has changed since it was sealed"


def _unless_stopped(chunks: Iterator[bytes], progress: Move) -> Iterator[bytes]:
    for chunk in chunks:
        progress.check()
        yield chunk


def _move_catalog(old: Catalog, new: Catalog, address: str, layout: Layout, progress: Move) -> None:
    from mirror.archive.catalog.postgres.bulk_copy import copy_catalog

    token = old.fact(_MOVE_FACT).partition(" ")[0] or secrets.token_hex(16)
    with old.writing() as connection:
        note_fact(connection, _MOVE_FACT, f"{token} {_extent_of(old)}")
    _log.info("copying the catalog to %s", new.name)
    with new.altering() as connection:
        progress.rows = copy_catalog(old, connection, progress.check)
        note_fact(connection, schema.STORAGE_FACT, address)
        note_fact(connection, schema.ANSWERED_FACT, old.latest_time())
        kept = {name: FileVault(layout).read(name) for name in NAMES}
        upsert(connection, schema.vault, [{"name": name, "value": value} for name, value in kept.items() if value])
        connection.execute(delete(schema.log_parts))
        copy_logs(layout, connection)
