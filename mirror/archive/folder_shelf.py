"""The containers that one process has open in the state folder, from their creation to their seal."""

import logging
import time

from sqlalchemy import Connection, delete, select, update

from mirror.archive import schema
from mirror.archive.catalog import upsert
from mirror.archive.containers import OpenContainer, finish_seal
from mirror.archive.durable import Step, reached
from mirror.archive.layout import ContainerKind, kind_of
from mirror.archive.shelf import Shelf
from mirror.archive.store import Archive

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
        table = schema.containers
        with self._catalog.reading() as connection:
            rows = connection.execute(select(table.c.name, table.c.length).where(~table.c.sealed)).all()
        for name, committed in sorted(rows, key=lambda row: _ORDER.index(kind_of(row[0]))):
            if not self._layout.open(name).exists():
                self._record_seal(name, finish_seal(self._layout, name, committed))
            elif container := OpenContainer.take_over(self._layout, name, committed):
                if committed:
                    _log.info("sealing %s, which an interrupted run left open", name)
                try:
                    self._record_seal(name, container.seal())
                finally:
                    container.close()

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
        reached(Step.SEAL_RECORDED)
