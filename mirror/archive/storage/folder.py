"""Containers in the state folder."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mirror.archive.storage.base import Contents, Storage, Unreadable, cut_off, missing
from mirror.archive.storage.durable import make_folder, replace_file, storage_errors, sync_folder
from mirror.archive.storage.layout import CHECKSUM, DAMAGED, OPEN, ContainerKind, Layout, container_names
from mirror.archive.storage.open_container import CHUNK_SIZE
from mirror.model.errors import Damaged, StorageError, blame_us_for_shortage
from mirror.model.versions import Extent

_MONTH = re.compile(r"\d{4}-\d\d")


class Folder(Storage):
    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @contextmanager
    def opened(self, name: str) -> Iterator[Contents]:
        with storage_errors(f"read {name}"), self._descriptor(name) as descriptor:
            yield contents_of(descriptor)

    def chunks(self, extent: Extent) -> Iterator[bytes]:
        with storage_errors(f"read {extent.container}"), self._descriptor(extent.container) as descriptor:
            at = extent.offset
            end = extent.offset + extent.length
            while at < end:
                try:
                    chunk = os.pread(descriptor, min(CHUNK_SIZE, end - at), at)
                except OSError as error:
                    blame_us_for_shortage(error)
                    raise Damaged(f"the container {extent.container} is unreadable at byte {at:,}: {error}") from error
                if not chunk:
                    raise cut_off(extent.container, at)
                at += len(chunk)
                yield chunk

    def drop_from_cache(self, extent: Extent) -> None:
        with suppress(OSError, Damaged, StorageError), self._descriptor(extent.container) as descriptor:
            os.posix_fadvise(descriptor, extent.offset, extent.length, os.POSIX_FADV_DONTNEED)

    def names(self) -> Iterator[str]:
        return container_names(name.removesuffix(OPEN) for name in self._file_names())

    def open_names(self) -> Iterator[str]:
        """Give the containers that have a file whose name ends in `.open`."""
        return container_names(self._file_names(), OPEN)

    def checksummed_names(self) -> Iterator[str]:
        return container_names(self._file_names(), CHECKSUM)

    def has(self, name: str) -> bool:
        return self._layout.sealed(name).exists() or self._layout.open(name).exists()

    def commit_mark(self) -> str:
        with storage_errors("read the count of commits"):
            try:
                return self._layout.acknowledged.read_text(errors="replace")
            except FileNotFoundError:
                return ""

    def is_open(self, name: str) -> bool:
        return not self._layout.sealed(name).exists() and self._layout.open(name).exists()

    def put_back(self, name: str, good_copy: Path, aside: str) -> None:
        path = self._layout.sealed(name)
        make_folder(path.parent)
        staged = path.with_name(f".{name}.restoring")
        try:
            staged.unlink(missing_ok=True)
            shutil.copyfile(good_copy, staged)  # Only a new file inherits the folder's group and ACL.
            with staged.open("rb") as file:
                os.fsync(file.fileno())
            if path.exists():
                make_folder(folder := self._layout.root / DAMAGED)
                shutil.move(path, folder / aside)
                sync_folder(folder)
            staged.chmod(staged.stat().st_mode & 0o444)
            staged.rename(path)
            sync_folder(path.parent)
        finally:
            staged.unlink(missing_ok=True)

    def check(self) -> None:
        with storage_errors("use the state folder"):
            self._layout.root.stat()

    def _checksum_line(self, name: str) -> bytes:
        return checksum_line_beside(self._layout.sealed(name))

    def _write_checksum_line(self, name: str, line: bytes) -> None:
        with storage_errors("write a checksum file"):
            replace_file(Path(f"{self._layout.sealed(name)}{CHECKSUM}"), line, 0o444)

    def _file_names(self) -> Iterator[str]:
        root = self._layout.root
        tapes = [root / "tapes" / kind for kind in _names_in(root / "tapes") if kind in tuple(ContainerKind)]
        for folder in (root / "arcs", *tapes):
            for month in filter(_MONTH.fullmatch, _names_in(folder)):
                yield from _names_in(folder / month)

    @contextmanager
    def _descriptor(self, name: str) -> Iterator[int]:
        """The container may be sealed, and so renamed, at any moment."""
        sealed = self._layout.sealed(name)
        for path in (sealed, self._layout.open(name), sealed):
            try:
                descriptor = os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                continue
            except OSError as error:
                blame_us_for_shortage(error)
                raise Unreadable(f"cannot read {name}: {error.strerror} ({path})") from error
            try:
                yield descriptor
            finally:
                os.close(descriptor)
            return
        raise missing(name)


def _names_in(folder: Path) -> list[str]:
    """A folder that cannot be read is not empty, and nor is a link to a disk that is not there."""
    with storage_errors("list the containers"):
        try:
            return [path.name for path in folder.iterdir()]
        except FileNotFoundError:
            if folder.is_symlink():
                raise
            return []


def contents_of(descriptor: int) -> Contents:
    def fetch(offset: int, length: int) -> bytes:
        try:
            return os.pread(descriptor, length, offset)
        except OSError as error:
            blame_us_for_shortage(error)
            return b""  # A sector that cannot be read is damage like any other.

    return Contents(os.fstat(descriptor).st_size, fetch, is_local=True)


def checksum_line_beside(container: Path) -> bytes:
    try:
        return Path(f"{container}{CHECKSUM}").read_bytes()
    except FileNotFoundError:
        return b""
    except OSError as error:
        if error.errno == errno.EIO:  # A sector that cannot be read is damage like any other.
            return b""
        blame_us_for_shortage(error)
        raise Unreadable(f"cannot read {error.filename or container.name + CHECKSUM}: {error.strerror}") from error
