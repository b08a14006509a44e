"""Where the containers are kept, as everything that reads them sees it."""

import hashlib
import io
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mirror.archive.storage.layout import ContainerKind, kind_of
from mirror.formats.containers import tape
from mirror.formats.containers.scanning import Read
from mirror.model.errors import Damaged, StorageError
from mirror.model.versions import Extent

REQUEST_SIZE = 4 << 20


class Unreadable(StorageError):
    """One container is there but cannot be read just now, as in Glacier. The others can."""


@dataclass(frozen=True, slots=True)
class Contents:
    """One container, open for reading. What cannot be read because it is damaged comes back short."""

    size: int
    fetch: Read
    is_local: bool

    @property
    def step(self) -> int:
        """Return how much to fetch at a time: what stays in the processor's cache, or what is worth a request."""
        return 1 << 18 if self.is_local else REQUEST_SIZE

    def chunks(self, offset: int, length: int) -> Iterator[bytes]:
        end = offset + length
        while offset < end and (chunk := self.fetch(offset, min(self.step, end - offset))):
            offset += len(chunk)
            yield chunk

    def sha256(self, offset: int, length: int) -> str:
        running = hashlib.sha256()
        for chunk in self.chunks(offset, length):
            running.update(chunk)
        return running.hexdigest()


class ReadWindow:
    """Serves many small reads, which mostly move forward, from few fetches."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._start = 0
        self._data = b""

    def read(self, offset: int, length: int) -> bytes:
        at = offset - self._start
        if at >= 0 and at + length <= len(self._data):
            return self._data[at : at + length]
        contents = self._contents
        if at >= 0 and self._start + len(self._data) == contents.size:
            return self._data[at:]
        if length < contents.step:
            self._start = offset
            self._data = contents.fetch(offset, contents.step)
            if len(self._data) >= min(length, contents.size - offset):
                return self._data[:length]
        return contents.fetch(offset, length)  # a bad sector further on must not spoil this part


class Storage(ABC):
    """Raises Damaged for what is wrong with one container, and any other StorageError if it cannot tell."""

    url = ""  # empty for the state folder

    @abstractmethod
    def opened(self, name: str) -> AbstractContextManager[Contents]: ...

    @abstractmethod
    def chunks(self, extent: Extent) -> Iterator[bytes]: ...

    def drop_from_cache(self, extent: Extent) -> None:  # noqa: B027 - only a disk has a cache
        """Free the memory of bytes that were read and will not be needed again soon."""

    @abstractmethod
    def names(self) -> Iterator[str]:
        """Give the names of the containers that are there, open or sealed."""

    @abstractmethod
    def checksummed_names(self) -> Iterator[str]:
        """Give the names of the containers that have a checksum file, whether they are there or not."""

    @abstractmethod
    def has(self, name: str) -> bool: ...

    @abstractmethod
    def is_open(self, name: str) -> bool: ...

    @abstractmethod
    def put_back(self, name: str, good_copy: Path, aside: str) -> None:
        """Move what is there to `damaged/`, under the name `aside`, and put the good copy in its place."""

    @abstractmethod
    def check(self) -> None:
        """Raise StorageError if it is out of order."""

    @abstractmethod
    def _checksum_line(self, name: str) -> bytes: ...

    @abstractmethod
    def _write_checksum_line(self, name: str, line: bytes) -> None: ...

    def tapes_after(self, kind: ContainerKind, name: str | None) -> Iterator[str]:
        """Give the tapes of one kind whose names come after this one. Some may be void."""
        return (other for other in self.names() if kind_of(other) is kind and other > (name or ""))

    @abstractmethod
    def commit_mark(self) -> str:
        """Return the number of the last commit that was acknowledged, as its writer noted it, or nothing."""

    def keeper(self) -> str:
        """Which kind of catalog keeps these containers, where several machines can reach them.

        Return nothing if unknown.
        """
        return ""

    def note_keeper(self, keeper: str) -> None:  # noqa: B027 - a folder has no need
        pass

    def stated_checksum(self, name: str) -> str:
        return checksum_in(self._checksum_line(name))

    def write_checksum(self, name: str, sha256: str) -> None:
        line = f"{sha256}  {name}\n".encode()
        with suppress(Unreadable):
            if self._checksum_line(name) == line:
                return
        self._write_checksum_line(name, line)

    def tape_record(self, extent: Extent) -> tape.TapeRecord:
        data = b"".join(self.chunks(extent))
        try:
            return tape.read_record(data)
        except Damaged as error:
            raise Damaged(f"{extent.container}, byte {extent.offset:,}: {error}") from None


def checksum_in(line: bytes) -> str:
    found = re.match(rb"[0-9a-f]{64}(?=  )", line)
    return found[0].decode() if found else ""


def missing(name: str) -> Damaged:
    return Damaged(f"the container {name} is missing")


def cut_off(name: str, at: int) -> Damaged:
    return Damaged(f"the container {name} is cut off at byte {at:,}")


class ExtentFile(io.RawIOBase):
    """An extent as a file of its own, for readers that seek."""

    def __init__(self, storage: Storage, extent: Extent) -> None:
        self._storage = storage
        self._extent = extent
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._extent.length)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        length = max(0, min(len(buffer), self._extent.length - self._at))
        wanted = Extent(self._extent.container, self._extent.offset + self._at, length)
        buffer[:length] = b"".join(self._storage.chunks(wanted))
        self._at += length
        return length
