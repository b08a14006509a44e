"""Puts the state folder in order after a crash, a failed write, or a copy that was made while it was in use.

Whole records past a container's committed length are first set aside. They are then cut off, unless the catalog is the
older party. `bucket_writer.py` does the same for a bucket.
"""

import logging
import shutil
import uuid
from contextlib import closing
from pathlib import Path

from sqlalchemy import delete, select, update

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import note_fact
from mirror.archive.older_catalog import (
    CatalogBehind,
    acknowledged_commits,
    lacks_commits,
    may_lack_commits,
    note_lacked_records,
)
from mirror.archive.storage.durable import Step, make_folder, reached, replace_file
from mirror.archive.storage.folder import Folder
from mirror.archive.storage.layout import OPEN, TAIL, ContainerKind, Layout, footer_of, kind_of
from mirror.archive.storage.marks import opened_mark
from mirror.archive.storage.open_container import CHUNK_SIZE, OpenContainer, finish_seal
from mirror.archive.storage.set_aside import set_damaged_end_aside, set_tail_aside
from mirror.archive.tables.damage import note_cut
from mirror.common.wording import counted

SEALING_ORDER = list(ContainerKind)  # Datastreams come before the tapes that cite them.

_log = logging.getLogger(__name__)


class FolderRecovery:
    """Every method needs the catalog's write lock held."""

    def __init__(self, archive: Archive) -> None:
        self.abandoned: set[str] = set()  # Nobody was told that what these hold past the catalog's length is stored.
        self.just_sealed: list[str] = []
        self.is_commit_in_doubt = False  # Its transaction was begun, and not seen to end well.
        self._archive = archive
        self._catalog = archive.catalog
        self._layout = archive.layout

    def seal_live_copies(self) -> None:
        for name in list(Folder(self._layout).open_names()):
            known = self._archive.containers.named(name)
            if known and (known.sealed or self._layout.sealed(name).exists()):
                self._seal_live_copy(name, known.length)

    def record_seal(self, name: str, length: int) -> None:
        """Note a seal in the catalog. A container that holds nothing is forgotten."""
        table = schema.containers
        change = update(table).values(sealed=True, length=length) if length else delete(table)
        with self._catalog.writing() as connection:
            connection.execute(change.where(table.c.name == name))
        if length:
            self.just_sealed.append(name)
        reached(Step.SEAL_RECORDED)

    def recover(self) -> None:
        """Seal what dead writers left open, and what we ourselves abandoned after an error."""
        if self.is_commit_in_doubt:
            self._rule_out_the_commit()
        with self._catalog.reading() as connection:
            names = list(connection.scalars(select(schema.containers.c.name).filter_by(sealed=False)))
        is_catalog_older = bool(names) and may_lack_commits(self._archive)
        for name in sorted(names, key=lambda name: SEALING_ORDER.index(kind_of(name))):
            if self._layout.sealed(name).exists() or not self._layout.open(name).exists():
                self._note_if_cut(name, self._committed(name))
                self.record_seal(name, finish_seal(self._layout, name, self._committed(name)))
            elif container := OpenContainer.take_over(self._layout, name):
                with closing(container):
                    self._seal_orphan(container, is_catalog_older)
            elif is_catalog_older and lacks_commits(self._archive):  # Only its own writer can put it in order.
                raise CatalogBehind(self._catalog.name, [name])
        if acknowledged_commits(self._archive.storage) != (commits := self._catalog.commits()):
            acknowledge(self._layout, commits)

    def _rule_out_the_commit(self) -> None:
        """After a failed fsync it may yet come back from SQLite's journal, until another transaction overwrites it."""
        with self._catalog.writing() as connection:
            note_fact(connection, schema.FAILED_COMMIT_FACT, uuid.uuid4().hex)  # The same value would write nothing.
        self.is_commit_in_doubt = False

    def _seal_orphan(self, container: OpenContainer, is_catalog_older: bool) -> None:
        """What a crash left uncommitted is cut off. What an older catalog lacks stays, for a rebuild to take in."""
        name = container.name
        container.committed = self._committed(name)
        try:
            is_our_own = name in self.abandoned and not is_catalog_older
            tail = None if is_our_own else set_tail_aside(self._layout, name, container.committed)
            end = tail.end if tail else container.committed
            if not is_our_own and (kept := set_damaged_end_aside(self._layout, name, end)):
                _log.error("%s is damaged at byte %s; all that follows went to %s", name, f"{end:,}", kept)
        except OSError as error:
            if is_catalog_older:
                raise
            _log.warning("%s stays open, as its uncommitted end cannot be set aside: %s", name, error)
            return
        if tail:  # Its writer may have died, or failed, in the transaction for these records.
            self._rule_out_the_commit()
        if tail and is_catalog_older:
            said = "the catalog is older than %s, and lacks %s of it (copied to %s); run `mirror reindex`"
            _log.error(said, name, counted(tail.records, "record"), tail.path)
            note_lacked_records(self._archive, name, container.committed)
            container.committed = tail.end
            with self._catalog.writing() as connection:
                connection.execute(update(schema.containers).filter_by(name=name).values(length=tail.end))
        elif tail:
            said = "a run was cut short before it committed %s of %s; they went to %s"
            _log.warning(said, counted(tail.records, "record"), name, tail.path)
        if container.committed:
            _log.info("sealing %s, which an interrupted run left open", name)
        self._note_if_cut(name, container.committed)
        self.record_seal(name, container.seal())
        self.abandoned.discard(name)
        if tail and is_catalog_older:  # Read back, it would only be found to differ from the catalog.
            self.just_sealed.remove(name)

    def _note_if_cut(self, name: str, committed: int) -> None:
        """Mark what a cut has lost, or the same bytes would count as held when they come again."""
        files = (path for path in (self._layout.sealed(name), self._layout.open(name)) if path.exists())
        size = next((path.stat().st_size for path in files), 0)
        if size < committed:
            _log.error("%s is shorter than what was committed to it; run `mirror audit --repair`", name)
            with self._catalog.writing() as connection:
                note_cut(connection, name, size)

    def _seal_live_copy(self, name: str, sealed_length: int) -> None:
        """A copy of a live state folder may have caught a container before its seal, and the catalog after it."""
        if (container := OpenContainer.take_over(self._layout, name)) is None:
            return
        with closing(container):
            sealed = self._layout.sealed(name)
            if not sealed.exists():
                container.committed = sealed_length - len(footer_of(name))
                if tail := set_tail_aside(self._layout, name, container.committed):
                    _log.warning("what %s holds past its sealed length went to %s", name, tail.path)
                _log.warning("sealing %s, which was copied while it was open", name)
                self._note_if_cut(name, container.committed)
                container.seal()
            elif _is_start_of(self._layout.open(name), sealed):
                self._layout.open(name).unlink()
            else:
                make_folder(self._layout.set_aside)
                kept = shutil.move(self._layout.open(name), self._layout.set_aside / f"{name}{OPEN}{TAIL}")
                _log.warning("an open copy of %s differs from the sealed one, and went to %s", name, kept)

    def _committed(self, name: str) -> int:
        """Return the committed length.

        It is read in a transaction, which fails if the lock is lost: without it, a commit may still be landing.
        """
        with self._catalog.writing() as connection:
            return connection.scalar(select(schema.containers.c.length).filter_by(name=name)) or 0


def acknowledge(layout: Layout, commit: int) -> None:
    """Write the number of the last commit to the mark by which an older catalog is told from a crash."""
    if not layout.acknowledged.exists():  # With no mark after a power cut, a crash would look worse.
        replace_file(layout.acknowledged, b"0", 0o666)
    with opened_mark(layout.acknowledged) as mark:
        mark.write(str(commit))


def _is_start_of(start: Path, whole: Path) -> bool:
    with start.open("rb") as one, whole.open("rb") as other:
        while chunk := one.read(CHUNK_SIZE):
            if other.read(len(chunk)) != chunk:
                return False
    return True
