"""Copies an archive to the storage and the catalog that the settings now name. Nothing is deleted."""

import logging
import secrets
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sqlalchemy import delete

from mirror.archive import schema
from mirror.archive.catalog import Catalog, in_chunks, note_fact, upsert
from mirror.archive.checking import Container
from mirror.archive.damage import DamageList
from mirror.archive.durable import storage_errors, sync_folder
from mirror.archive.folder import Folder
from mirror.archive.layout import Layout
from mirror.archive.logbook import copy_logs
from mirror.archive.opening import address_of, catalog_of, folder_address, is_bucket, not_its_storage, storage_of
from mirror.archive.reindex import alone_with
from mirror.archive.sqlite import SqliteCatalog
from mirror.archive.storage import Storage
from mirror.archive.store import Archive
from mirror.archive.vault import NAMES, FileVault
from mirror.archive.writer import Writer
from mirror.config.settings import Settings
from mirror.model.errors import Damaged, MirrorError, StorageError, UsageError

if TYPE_CHECKING:
    from mirror.archive.bucket import Bucket

UPLOADS_AT_ONCE = 3

_MOVE_FACT = "move"  # the same in both catalogs once the one has been copied to the other
_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Move:
    """The progress of one, and then its result."""

    expected: int = 0
    done: int = 0
    size: int = 0
    rows: int = 0
    complaints: list[str] = field(default_factory=list)
    is_stopped: bool = False

    def summary(self) -> str:
        return (
            f"move: {self.done:,} containers ({self.size:,} bytes) and {self.rows:,} catalog rows copied and verified"
        )

    def check(self) -> None:
        if self.is_stopped:
            raise MirrorError("the move was stopped; run it again to carry on")


def move(settings: Settings, progress: Move) -> bool:
    """False if there was nothing left to move."""
    layout, storage = Layout(settings.archive.state_dir), storage_of(settings)
    if not (settings.archive.catalog or settings.archive.storage):
        raise UsageError(f"{settings.file}: set [archive] catalog or storage to where the archive is to go")
    with storage_errors("move the archive"), ExitStack() as stack:
        new = old = stack.enter_context(closing(catalog_of(settings)))
        stack.enter_context(alone_with(new, "move"))
        if new.is_shared and layout.catalog.exists():
            old = stack.enter_context(closing(SqliteCatalog(layout)))
            stack.enter_context(alone_with(old, "move"))
        if not old.bring_up_to_date():
            raise UsageError(f"{layout.root} has no catalog; without the new settings, `mirror reindex` makes one")
        known, address = old.fact(schema.STORAGE_FACT), address_of(settings)
        if known == address and old is new:
            return False
        if known not in (address, "") and (is_bucket(known) or known != folder_address(layout)):
            raise not_its_storage(settings, old, known)
        if old is not new and _is_copied(old, new):
            return _retire(old, layout)
        with old.lock():
            source = storage if is_bucket(known) else Folder(layout)
            Writer(Archive(settings, old, source)).close()  # seals what is open
            if source.url != storage.url:
                _move_containers(old, source, storage, layout, progress)
            if old is new:
                with new.writing() as connection:
                    note_fact(connection, schema.STORAGE_FACT, address)
                return True
            _move_catalog(old, new, address, layout, progress)
        return _retire(old, layout)


def _is_copied(old: Catalog, new: Catalog) -> bool:
    """Refuses to replace a catalog that is in use."""
    if not new.bring_up_to_date():
        return False
    if new.fact(_MOVE_FACT) == old.fact(_MOVE_FACT) != "":
        return True
    if any(DamageList(new).sizes()):
        raise UsageError(f"{new.name} holds an archive already; `mirror import` adds this state folder to it")
    return False


def _move_containers(catalog: Catalog, source: Storage, target: Storage, layout: Layout, progress: Move) -> None:
    from mirror.archive.bucket import Bucket

    assert isinstance(target, Bucket)
    listed = DamageList(catalog)
    if stray := next(listed.unknown(source.names()), None):
        raise StorageError(f"{stray} is not in the catalog; run `mirror reindex` without the new settings first")
    if stranger := next(listed.unknown(target.names()), None):
        raise UsageError(f"{target.url} holds {stranger}, of another archive; give this one a prefix of its own")
    containers = list(listed.containers())
    progress.expected = len(containers)
    with layout.moved.open("a+", buffering=1) as journal, ThreadPoolExecutor(UPLOADS_AT_ONCE) as pool:
        journal.seek(0)
        verified = set(journal.read().splitlines())

        def copy(container: Container) -> str:
            progress.check()
            line = f"{target.url} {container.name} {container.length}"
            if line in verified and target.has(container.name):
                return ""
            if not (complaint := _copy(container, source, target, progress)):
                journal.write(line + "\n")
            return complaint

        for batch in in_chunks(containers, 50):
            for container, complaint in zip(batch, pool.map(copy, batch), strict=True):
                if complaint and container.found != container.accepted:
                    progress.complaints.append(complaint)
                progress.done, progress.size = progress.done + 1, progress.size + container.length


def _copy(container: Container, source: Storage, target: "Bucket", progress: Move) -> str:
    """Damage is copied as it is, for a repair to deal with. Returns what is wrong."""
    name = container.name
    if stated := source.stated_checksum(name):
        target.write_checksum(name, stated)
    try:
        with source.opened(name) as contents:
            if not target.has(name):
                target.upload(name, _unless_stopped(contents.chunks(0, contents.size), progress), contents.size)
            ours, size = contents.sha256(0, contents.size), contents.size
    except Damaged:
        return f"{name} is missing"
    with target.opened(name) as copy:
        if copy.sha256(0, copy.size) != ours:
            raise StorageError(f"{name} reads back differently from {target.url}; delete it there, and move again")
    is_as_it_was = size == container.length and container.sha256 in ("", ours)
    return "" if is_as_it_was else f"{name} has changed since it was sealed"


def _unless_stopped(chunks: Iterator[bytes], progress: Move) -> Iterator[bytes]:
    for chunk in chunks:
        progress.check()
        yield chunk


def _move_catalog(old: Catalog, new: Catalog, address: str, layout: Layout, progress: Move) -> None:
    from mirror.archive.postgres.copying import copy_catalog

    with old.writing() as connection:
        note_fact(connection, _MOVE_FACT, secrets.token_hex(16))
    _log.info("copying the catalog to %s", new.name)
    with new.altering() as connection:
        progress.rows = copy_catalog(old, connection, progress.check)
        note_fact(connection, schema.STORAGE_FACT, address)
        kept = {name: FileVault(layout).read(name) for name in NAMES}
        upsert(connection, schema.vault, [{"name": name, "value": value} for name, value in kept.items() if value])
        connection.execute(delete(schema.log_parts))
        copy_logs(layout, connection)


def _retire(old: Catalog, layout: Layout) -> bool:
    """The old settings must not quietly carry on with an archive that has moved."""
    old.close()
    layout.catalog.rename(layout.catalog.with_name("catalog.moved.sqlite"))
    sync_folder(layout.root)
    return True
