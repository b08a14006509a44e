"""The containers that one process has open in the state folder, from their creation to their seal."""

import time

from sqlalchemy import Connection

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import upsert
from mirror.archive.commit.container_writer import ContainerWriter
from mirror.archive.commit.crash_recovery import SEALING_ORDER, FolderRecovery, acknowledge
from mirror.archive.older_catalog import (
    lacks_commits,
)
from mirror.archive.spool.spool import Spooled
from mirror.archive.storage.durable import make_folder
from mirror.archive.storage.layout import ContainerKind, new_container_name
from mirror.archive.storage.open_container import OpenContainer
from mirror.model import times
from mirror.model.versions import Extent

MAX_AGE_SECONDS = 3600
LARGE_SHARE = 0.1  # of `container_size`. A download of that size starts a container.
MOST_LARGE_FILES = 32  # that start one in a commit, as each stays open until its end


class FolderWriter(ContainerWriter[OpenContainer]):
    def __init__(self, archive: Archive, writer_id: str) -> None:
        super().__init__(archive, writer_id)
        self._layout = archive.layout
        self._since = 0.0
        self._of_large_files: set[str] = set()  # These are sealed as soon as they are committed.
        self._recovery = FolderRecovery(archive)

    def begin(self) -> None:
        super().begin()
        self._recovery.seal_live_copies()

    def room_before(self, size: int, media_type: str) -> int:
        if size < LARGE_SHARE * self._settings.container_size:
            return 0
        now = times.now()
        head = self.framing.head(new_container_name(ContainerKind.DATA, now, self._settings.container), now)
        return len(head + self.framing.record_start("0" * 64, size, media_type, now))

    def append_datastream(self, header: bytes, content: Spooled) -> Extent:
        if not content.may_become_a_container or len(self._of_large_files) >= MOST_LARGE_FILES:
            return super().append_datastream(header, content)
        name, head = self._register(ContainerKind.DATA)
        make_folder(self._layout.open(name).parent)
        is_linked = content.link_as(self._layout.open(name), head + header)
        container = self._create(name, is_there=is_linked)
        self._open.insert(0, container)  # The last one stays the one to append to.
        self._of_large_files.add(name)
        if not is_linked:
            container.append([head])
            return self._append_framed(container, header, content)
        container.append([self.framing.record_end])
        return Extent(name, len(head + header), content.size)

    def recover(self) -> None:
        self._recovery.recover()

    def take_sealed(self) -> list[str]:
        names = self._recovery.just_sealed
        self._recovery.just_sealed = []
        return names

    def check_catalog(self) -> None:
        if lacks_commits(self._archive):
            self.abandon()
            self.begin()
            self.recover()

    def abandon(self) -> None:
        self._recovery.abandoned.update(container.name for container in self._open)
        self._of_large_files.clear()
        super().abandon()

    def acknowledge(self, commit: int) -> None:
        acknowledge(self._layout, commit)

    def record_lengths(self, connection: Connection) -> None:
        self._recovery.is_commit_in_doubt = True
        rows = [{"name": c.name, "length": c.length, "sealed": False} for c in self.unsynced(*ContainerKind)]
        upsert(connection, schema.containers, rows)

    def mark_committed(self) -> None:
        self._recovery.is_commit_in_doubt = False
        for container in self._open:
            container.committed = container.length

    def seal(self, *, everything: bool = False) -> None:
        size = self._settings.container_size
        full = [each for each in self._open if each.length >= size or each.name in self._of_large_files]
        self._of_large_files.clear()
        is_old = time.monotonic() - self._since >= MAX_AGE_SECONDS
        # A tape is sealed with the files that it cites, or a back-up of the sealed ones would not be whole.
        has_full_tape = any(container.kind is not ContainerKind.DATA for container in full)
        self._seal(self._open if everything or is_old or has_full_tape else full)

    def _create(self, name: str, *, is_there: bool = False) -> OpenContainer:
        container = OpenContainer.create(self._layout, name, is_there=is_there)
        self._since = self._since if self._open else time.monotonic()
        return container

    def _seal(self, containers: list[OpenContainer]) -> None:
        for container in sorted(containers, key=lambda container: SEALING_ORDER.index(container.kind)):
            self._recovery.record_seal(container.name, container.seal())
            self._open.remove(container)
            container.close()
