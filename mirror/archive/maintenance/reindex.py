"""Rebuilds the catalog from the containers. The old catalog stays in place until the new one is whole."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from pathlib import Path

from mirror.archive import older_catalog
from mirror.archive.archive import Archive
from mirror.archive.audit.after_seal import read_back
from mirror.archive.audit.audit import check_stored
from mirror.archive.audit.container_check import Pace, Stopped
from mirror.archive.backends import (
    address_of,
    catalog_of,
    keeper_for,
    not_its_storage,
    refuse_anothers_storage,
    refuse_around_a_move,
    storage_of,
)
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.catalog.faults import is_damage
from mirror.archive.catalog.sqlite import SqliteCatalog
from mirror.archive.commit.writer import Writer
from mirror.archive.credentials.vault import NAMES
from mirror.archive.maintenance.catalog_builder import Builder, Rebuild
from mirror.archive.maintenance.old_rows import DAMAGED_ROW
from mirror.archive.spool.disk_collections import Listed, Sorted
from mirror.archive.spool.spool import Spool, sweep
from mirror.archive.storage.base import Storage
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.archive.storage.layout import Layout
from mirror.archive.storage.locks import DAEMON_LOCK, IN_USE_LOCK
from mirror.archive.tables.containers import MISSING, Containers
from mirror.archive.tables.damage import audit_event
from mirror.config.settings import Settings
from mirror.model.errors import MirrorError, StorageError
from mirror.model.events import AuditResult

_IF_IT_LASTS = "mend that, or if the catalog is at fault, move it away to rebuild without it"
_log = logging.getLogger(__name__)


def reindex(settings: Settings, progress: Rebuild) -> None:
    """The new catalog is built as a SQLite file, which then replaces the old one or is copied over it."""
    refuse_around_a_move(settings)
    layout = Layout(settings.archive.state_dir)
    storage = storage_of(settings)
    refuse_anothers_storage(settings, storage)
    with (
        storage_errors("rebuild the catalog"),
        closing(catalog_of(settings)) as old,
        alone_with(old, "reindex"),
        old.lock() if old.is_shared else nullcontext(),  # a frozen node may wake, and must add no container
    ):
        is_readable = _recover(settings, old, storage)
        new = SqliteCatalog(layout, layout.root / "catalog.new.sqlite")
        _remove(new.file)
        try:
            with Archive(settings, new, storage) as archive:
                new.create(address_of(settings))
                _build(archive, old if is_readable else None, progress)
                if not old.is_shared:
                    new.empty_journal()
            _replace(old, new, progress)
        finally:
            _remove(new.file)
    with Archive(settings) as archive:
        storage.note_keeper(keeper_for(settings))
        with closing(Writer(archive)) as writer:  # it seals what was open, and tapes what the rebuild has closed
            _record_damage(archive, writer, progress)
        if archive.catalog.is_shared and not any(map(archive.vault.read, NAMES)):
            _log.warning("%s has no signing key, logins or logs; restore its tables vault and log_parts", old.name)


@contextmanager
def alone_with(catalog: Catalog, command: str) -> Iterator[None]:
    if catalog.locks.is_held(DAEMON_LOCK):
        where = " on every node" if catalog.is_shared else ""
        raise MirrorError(f"the daemon is running; stop it{where}, and then run `mirror {command}` again")
    if catalog.locks.is_held(IN_USE_LOCK):
        _log.info("another command is using the catalog; waiting for it to end")
    with catalog.locks.holding(IN_USE_LOCK):
        yield


def _recover(settings: Settings, old: Catalog, storage: Storage) -> bool:
    """Tell whether the old catalog can still be read. It knows best how much of an open container was committed."""
    try:
        if not old.bring_up_to_date():
            return False
    except (StorageError, *DAMAGED_ROW) as error:
        if isinstance(error, StorageError) and not is_damage(error):  # Only it may know of a withdrawal.
            raise StorageError(f"{error}; {_IF_IT_LASTS}") from error
        _log.warning("nothing is taken from the old catalog: %s", error)
        return False
    try:
        _refuse_other_containers(settings, old, storage)
        archive = Archive(settings, old, storage)
        with old.lock():
            archive.csv_logs.complete()  # Its OSError ends the rebuild, as only the old catalog has these rows.
        left_open = _settle(archive)
    except (StorageError, *DAMAGED_ROW) as error:
        storage.check()
        if isinstance(error, StorageError) and not (is_damage(error) or isinstance(error, older_catalog.CatalogBehind)):
            raise StorageError(f"{error}; {_IF_IT_LASTS}") from error
        # The fault may be in one table, or in no table at all, and the others may know of damaged records.
        _log.warning("the old catalog cannot be put in order, so it is only read: %s", error)
        return True
    if left_open:  # Its uncommitted end would be taken in, and be in no log.
        raise StorageError(f"{left_open[0]} cannot be put in order; mend that, and run `mirror reindex` again")
    return True


def _refuse_other_containers(settings: Settings, old: Catalog, storage: Storage) -> None:
    known = old.fact(schema.STORAGE_FACT)
    if known != address_of(settings):
        kept = (container.name for container in Containers(old).holding() if container.found != MISSING)
        if not all(map(storage.has, kept)):
            raise not_its_storage(settings, old, known)


def _settle(archive: Archive) -> list[str]:
    """Let the old catalog cut what it never committed, unless it is older than the containers.

    Return the containers that should have been cut, and could not be.
    """
    if archive.storage.url:
        from mirror.archive.commit.bucket_writer import void_before_a_rebuild

        void_before_a_rebuild(archive)
        return []
    if older_catalog.may_lack_commits(archive) or older_catalog.uncatalogued(archive):
        _log.warning("the old catalog is older than the containers; every whole record in them is taken in")
        return []
    Writer(archive).close()
    return sorted(older_catalog.unsealed(archive))


def _replace(old: Catalog, new: SqliteCatalog, progress: Rebuild) -> None:
    if isinstance(old, SqliteCatalog):
        old.close_for_renaming()
        _swap(new.file, old.file)
        return
    from mirror.archive.catalog.postgres.bulk_copy import copy_catalog

    with closing(new), old.altering() as connection:
        copy_catalog(new, connection, progress.check)


def _record_damage(archive: Archive, writer: Writer, progress: Rebuild) -> None:
    """Audit the containers that were complained of, and on a disk, read back those whose digest is not known."""
    concerned = progress.concerned()
    pace = Pace(stop=progress.stop)
    names = [c.name for c in archive.containers.holding() if c.name in concerned or not archive.storage.url]
    # Unknown losses come first, as their events mark where the numbers of lost events begin to be given out again.
    for name in sorted(names, key=lambda name: name not in progress.unknown_losses):
        try:
            if name in concerned:
                verdict = check_stored(archive, name, pace)
                writer.commit([audit_event(name, verdict, has_unknown_loss=name in progress.unknown_losses)])
            elif found := read_back(archive, name, pace):
                progress.complain(name, f"{name}: {AuditResult.of(found).detail}")
                writer.commit([found])
        except StorageError as error:
            _log.warning("%s is left to the next audit: %s", name, error)
        except Stopped:
            _log.warning("the new catalog is in place; run `mirror audit` next")
            return


def _remove(database: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        Path(f"{database}{suffix}").unlink(missing_ok=True)


def _swap(new: Path, current: Path) -> None:
    previous = current.with_name("catalog.old.sqlite")
    _remove(previous)
    if current.exists():
        previous.hardlink_to(current)
    for suffix in ("-wal", "-shm"):  # the old journal must never be applied to the new file
        with suppress(FileNotFoundError):
            Path(f"{current}{suffix}").rename(f"{previous}{suffix}")
    sync_folder(current.parent)
    new.replace(current)
    sync_folder(current.parent)


def _build(archive: Archive, old: Catalog | None, progress: Rebuild) -> None:
    with archive.catalog.lock():
        sweep(archive.layout.spool)  # A rebuild that was killed has left its files under the same name.
        spool = Spool(archive.layout.spool, "reindex")
    with closing(spool), closing(Listed(spool)) as seen, ExitStack() as scratch:
        builder = Builder(archive, progress, lambda: scratch.enter_context(closing(Sorted(spool))))
        if old:
            builder.salvage(old)
        builder.survey()
        builder.add_versions()
        builder.add_records()
        builder.add_events(seen)
