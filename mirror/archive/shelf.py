"""The containers that one process has open, from their creation to their seal."""

import logging
import time
import uuid
import zlib

from sqlalchemy import Connection, delete, insert, select, update

from mirror.archive import schema
from mirror.archive.catalog import upsert
from mirror.archive.containers import OpenContainer, finish_seal
from mirror.archive.durable import Step, reached
from mirror.archive.layout import ContainerKind, kind_of, new_container_name
from mirror.archive.store import Archive
from mirror.config.settings import ArchiveSettings
from mirror.formats import tape
from mirror.formats.arc import FRAMINGS
from mirror.model import times

MAX_AGE_SECONDS = 3600

_ORDER = list(ContainerKind)
_log = logging.getLogger(__name__)


class Shelf:
    """Every method needs the catalog's write lock held."""

    def __init__(self, archive: Archive) -> None:
        self.writer_id = uuid.uuid4().hex
        self.framing = FRAMINGS[archive.settings.archive.container]
        self._archive, self._layout, self._catalog = archive, archive.layout, archive.catalog
        self._open: list[OpenContainer] = []
        self._since = 0.0

    @property
    def _settings(self) -> ArchiveSettings:
        return self._archive.settings.archive

    def current(self, kind: ContainerKind) -> OpenContainer:
        """The container to append to. A full one stays open, to be sealed after the commit."""
        last = next((container for container in reversed(self._open) if container.kind is kind), None)
        return last if last and last.length < self._settings.container_size else self._start(kind)

    def unsynced(self, *kinds: ContainerKind) -> list[OpenContainer]:
        return [c for kind in kinds for c in self._open if c.kind is kind and c.length > c.committed]

    def record_lengths(self, connection: Connection) -> None:
        rows = [{"name": c.name, "length": c.length, "sealed": False} for c in self.unsynced(*ContainerKind)]
        upsert(connection, schema.containers, rows)

    def mark_committed(self) -> None:
        for container in self._open:
            container.committed = container.length

    def seal_due(self) -> None:
        full = [container for container in self._open if container.length >= self._settings.container_size]
        is_old = time.monotonic() - self._since >= MAX_AGE_SECONDS
        # A tape is sealed with the files that it cites, or a back-up of the sealed ones would not be whole.
        self._seal(self._open if is_old or any(c.kind is not ContainerKind.DATA for c in full) else full)

    def seal_all(self) -> None:
        self._seal(self._open)

    def abandon(self) -> None:
        """After an error nothing here can be trusted. Recovery goes by the catalog."""
        while self._open:
            self._open.pop().close()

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

    def _start(self, kind: ContainerKind) -> OpenContainer:
        created = times.now()
        is_data = kind is ContainerKind.DATA
        name = new_container_name(kind, created, self._settings.container if is_data else "xml")
        head = self.framing.head(name, created) if is_data else tape.write_head(name, kind, self.writer_id, created)
        # Recovery cuts only what the catalog knows to be uncommitted, so the catalog hears of the file first.
        with self._catalog.writing() as connection:
            connection.execute(
                insert(schema.containers).values(name=name, length=0, sealed=False, head_crc=zlib.crc32(head))
            )
        reached(Step.CONTAINER_REGISTERED)
        container = OpenContainer.create(self._layout, name)
        self._since = self._since if self._open else time.monotonic()
        self._open.append(container)
        container.append([head])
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
