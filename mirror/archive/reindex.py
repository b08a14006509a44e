"""Rebuilds the catalog from the containers. The old catalog stays in place until the new one is whole."""

import logging
from contextlib import closing, suppress
from pathlib import Path

from mirror.archive.catalog import IN_USE_LOCK, Catalog
from mirror.archive.durable import make_folder, storage_errors, sync_folder
from mirror.archive.layout import ContainerKind, Layout
from mirror.archive.locks import DAEMON_LOCK, is_held, locked
from mirror.archive.rebuilding import Builder, Rebuild
from mirror.archive.scratch import Sorted
from mirror.archive.spool import Spool
from mirror.archive.store import Archive
from mirror.archive.writer import Writer
from mirror.config.settings import Settings
from mirror.model.errors import MirrorError, StorageError

_log = logging.getLogger(__name__)


def reindex(settings: Settings, progress: Rebuild) -> None:
    layout = Layout(settings.archive.state_dir)
    with storage_errors("rebuild the catalog"):
        make_folder(layout.root)
        if is_held(layout.lock(DAEMON_LOCK)):
            raise MirrorError("the daemon is running; stop it, and then run `mirror reindex` again")
        if is_held(layout.lock(IN_USE_LOCK)):
            _log.info("another command is using the catalog; waiting for it to end")
        with locked(layout.lock(IN_USE_LOCK)):
            old, new = _recovered(settings, layout), layout.root / "catalog.new.sqlite"
            _remove(new)
            try:
                with Archive(settings, Catalog(layout, new)) as archive:
                    archive.catalog.create()
                    _build(archive, old, progress)
                if old:
                    old.close()
                _swap(new, layout.catalog)
            finally:
                _remove(new)
    with Archive(settings) as archive:
        Writer(archive).close()  # seals what was open


def _recovered(settings: Settings, layout: Layout) -> Catalog | None:
    """The old catalog, if it can still be read. It knows best how much of an open container was committed."""
    if not layout.catalog.exists():
        return None
    old = Catalog(layout)
    try:
        old.prepare()
        Writer(Archive(settings, old)).close()
    except StorageError:
        old.close()
        return None
    return old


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
        spool = Spool(archive.layout.spool, "reindex")
    with (
        closing(spool),
        closing(Sorted(spool)) as versions,
        closing(Sorted(spool)) as events,
        closing(Sorted(spool)) as harvested,
    ):
        builder = Builder(
            archive,
            progress,
            {ContainerKind.ARCHIVE: versions, ContainerKind.EVENTS: events, ContainerKind.HARVEST: harvested},
        )
        if old:
            builder.salvage(old)
        builder.survey()
        builder.add_versions()
        builder.add_records()
        builder.add_events()
