"""The containers that one process has open in the state folder, from their creation to their seal."""

import logging
import time
from contextlib import closing

from sqlalchemy import Connection, delete, select, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import upsert
from mirror.archive.storage.containers import OpenContainer, finish_seal
from mirror.archive.storage.durable import Step, reached
from mirror.archive.storage.layout import ContainerKind, kind_of
from mirror.archive.store import Archive
from mirror.archive.writing.shelf import Shelf

MAX_AGE_SECONDS = 3600

_ORDER = list(ContainerKind)
_log = logging.getLogger(__name__)


class FolderShelf(Shelf[OpenContainer]):
    def __init__(self, archive: Archive, writer_id: str) -> None:
        super().__init__(archive, writer_id)
        self._layout, self._since = archive.layout, 0.0

    def record_lengths(self, connection: Connection) -> None:
        rows = [{"name": c.name, "length": c.length, "sealed": False} for c in self.unsynced(*ContainerKind)]
        upsert(connection, schema.containers, rows)

    def mark_committed(self) -> None:
        for container in self._open:
            container.committed = container.length

    def seal(self, *, everything: bool = False) -> None:
        full = [container for container in self._open if container.length >= self._settings.container_size]
        is_old = time.monotonic() - self._since >= MAX_AGE_SECONDS
        # A tape is sealed with the files that it cites, or a back-up of the sealed ones would not be whole.
        has_full_tape = any(container.kind is not ContainerKind.DATA for container in full)
        self._seal(self._open if everything or is_old or has_full_tape else full)

    def recover(self) -> None:
        """Seals what dead writers left open."""
        with self._catalog.reading() as connection:
            names = list(connection.scalars(select(schema.containers.c.name).filter_by(sealed=False)))
        for name in sorted(names, key=lambda name: _ORDER.index(kind_of(name))):
            if not self._layout.open(name).exists():
                self._record_seal(name, finish_seal(self._layout, name, self._committed(name)))
            elif container := OpenContainer.take_over(self._layout, name):
                with closing(container):
                    container.committed = self._committed(name)
                    if container.committed:
                        _log.info("sealing %s, which an interrupted run left open", name)
                    self._record_seal(name, container.seal())

    def _committed(self, name: str) -> int:
        """In a transaction, which fails if the lock is lost: without it, a commit may still be landing."""
        with self._catalog.writing() as connection:
            return connection.scalar(select(schema.containers.c.length).filter_by(name=name)) or 0

    def _create(self, name: str) -> OpenContainer:
        container = OpenContainer.create(self._layout, name)
        self._since = self._since if self._open else time.monotonic()
        return container

    def _seal(self, containers: list[OpenContainer]) -> None:
        for container in sorted(containers, key=lambda container: _ORDER.index(container.kind)):
            self._record_seal(container.name, container.seal())
            self._open.remove(container)
            container.close()

    def _record_seal(self, name: str, length: int) -> None:
        table = schema.containers
        change = update(table).values(sealed=True, length=length) if length else delete(table)
        with self._catalog.writing() as connection:
            connection.execute(change.where(table.c.name == name))
        self.just_sealed += [name] if length else []
        reached(Step.SEAL_RECORDED)
