"""A process's one writer: it recovers, commits in batches, and seals on the way out."""

import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.changes import Change, RecordChange, Result
from mirror.archive.commit.container_writer import UPLOAD_LOCK, AnyContainerWriter
from mirror.archive.commit.datastreams import Copy
from mirror.archive.commit.folder_writer import FolderWriter
from mirror.archive.commit.write_order import Commit, upload_ahead
from mirror.archive.older_catalog import CatalogBehind
from mirror.archive.spool.spool import MEMORY_BESIDE_UPLOADS, MEMORY_IN_ALL, Spool, sweep
from mirror.archive.storage.durable import storage_errors
from mirror.archive.tables.source_access import changes_of_access
from mirror.model.claims import Outcome
from mirror.model.errors import MirrorError, Problem, StorageError

_log = logging.getLogger(__name__)


class Writer:
    """Blocks, and serves one thread at a time."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        writer_id = uuid.uuid4().hex
        with archive.catalog.lock(), storage_errors("use the spool"):
            memory = MEMORY_BESIDE_UPLOADS if archive.storage.url else MEMORY_IN_ALL
            self.spool = Spool(archive.layout.spool, writer_id, memory)
        self._containers = _container_writer_for(archive, self.spool, writer_id)
        self.spool.room_before = self._containers.room_before
        self._commits_that_stand = 0
        try:
            with self._working("recover the state folder"):
                self._containers.begin()
                self._recover()
            if archive.catalog.fact(schema.OWED_EVENTS_FACT):
                self.commit([])
        except BaseException:
            self.spool.close()
            raise

    def commit(self, changes: Sequence[Change]) -> list[Result]:
        archive = self._archive
        with self._uploaded_ahead(changes) as ahead, self._working("write to the archive"):
            archive.csv_logs.complete()
            self._containers.check_catalog()
            self._containers.begin_commit()
            last_stamp, sequence = archive.versions.last_key()
            sequence = max(sequence, int(archive.catalog.fact(schema.LACKED_VERSION_FACT) or 0))
            lacked_stamp = archive.catalog.fact(schema.LAST_LACKED_STAMP_FACT) or ""
            with archive.catalog.stamping(max(last_stamp, lacked_stamp, archive.events.last_time())) as stamp:
                self._containers.stamp = stamp
                commit = Commit(archive, self._containers, changes, stamp)
                results = commit.run(sequence, ahead)
                self._commits_that_stand += 1
            # The commit stands whatever happens now, and the next one starts by completing the logs.
            try:
                with self._working("finish a commit"):
                    self._containers.acknowledge(commit.number)
                    archive.csv_logs.complete()
                    self._containers.seal()
            except StorageError as error:
                _log.error("%s", error)
        return results

    def commit_or_split(self, changes: Sequence[Change]) -> list[Result]:
        """Commit the changes. If a fault of ours stops that, halve them until it costs one record only."""
        stood_before = self._commits_that_stand
        try:
            return self.commit(changes)
        except MirrorError:
            raise
        except Exception as error:
            has_no_record_to_blame = len(changes) == 1 and not isinstance(changes[0], RecordChange)
            if self._commits_that_stand > stood_before or has_no_record_to_blame:
                raise
            _log.debug("a commit failed", exc_info=True)
            problem = Problem.of_our_own(error)
        # Out here the error's traceback is freed, which matters if memory has run out.
        if len(changes) > 1:
            middle = len(changes) // 2
            return self.commit_or_split(changes[:middle]) + self.commit_or_split(changes[middle:])
        [change] = changes
        assert isinstance(change, RecordChange)
        # Even its record may be more than we can write.
        failure = replace(change, submission=None, received=None, outcome=Outcome.FAILED, problems=(problem,))
        return self.commit([failure])

    def note_access(self) -> None:
        """Record the access of each source whose setting has changed."""
        access = {name: source.access for name, source in self._archive.settings.sources.items()}
        if events := changes_of_access(self._archive.catalog, access):
            self.commit(events)

    def tidy(self, *, seal_everything: bool = False) -> None:
        with self._working("seal the containers"):
            self._containers.check_catalog()
            self._containers.seal(everything=seal_everything)
            self._recover()

    def take_sealed(self) -> list[str]:
        return self._containers.take_sealed()

    def close(self) -> None:
        self.spool.close()
        self.tidy(seal_everything=True)

    def _recover(self) -> None:
        sweep(self._archive.layout.spool)
        self._containers.recover()
        self._archive.csv_logs.complete()

    @contextmanager
    def _uploaded_ahead(self, changes: Sequence[Change]) -> Iterator[dict[str, Copy]]:
        if not self._containers.uploads_ahead:
            yield {}
            return
        try:
            with self._archive.locks.holding(UPLOAD_LOCK, shared=True):
                yield upload_ahead(self._archive, self._containers, changes)
        finally:
            self._containers.abandon()

    @contextmanager
    def _working(self, doing: str) -> Iterator[None]:
        with self._archive.catalog.lock(), storage_errors(doing):
            try:
                yield
            except CatalogBehind:
                self._containers.abandon()
                raise  # Such a catalog cannot tell what to cut.
            except BaseException:
                self._containers.abandon()
                if not self._containers.uploads_ahead:  # a store that hangs would keep every node waiting once more
                    with suppress(OSError, StorageError):  # if this fails too, the next writer does it
                        self._containers.recover()
                raise


def _container_writer_for(archive: Archive, spool: Spool, writer_id: str) -> AnyContainerWriter:
    if not archive.storage.url:
        return FolderWriter(archive, writer_id)
    from mirror.archive.commit.bucket_writer import BucketWriter  # it needs an extra

    return BucketWriter(archive, spool, writer_id)
