"""Containers on S3-compatible storage, laid out as in the state folder. Needs the extra `s3`."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from mirror.archive.storage.base import REQUEST_SIZE, Contents, Storage, Unreadable, cut_off, missing
from mirror.archive.storage.layout import CHECKSUM, DAMAGED, ContainerKind, container_names, path_of
from mirror.archive.storage.open_container import CHUNK_SIZE
from mirror.archive.storage.s3_client import Clients, cause_of, is_time_out
from mirror.formats.containers import tape
from mirror.model.errors import Damaged, StorageError
from mirror.model.versions import Extent

# Names the containers of commits that never happened. A frozen node may still upload one, long after.
_VOID = "void"
_KEEPER = "keeper.txt"
_COMMIT_MARK = "marks/commits"
_PART_SIZE = 5 << 20
_MOST_PARTS = 9000
_TAPE_BLOCK = 1 << 18
_TAPE_BLOCKS_KEPT = 32
_LARGEST_COPY = 5 * 10**9
_CHECK_LASTS_SECONDS = 1


class Bucket(Storage):
    def __init__(self, url: str) -> None:
        self.url = url
        self._checked = 0.0
        with self._errors():
            clients = Clients(url)
        self._store = clients.usual
        self._patient = clients.patient
        self._impatient = clients.impatient
        # A list reads one tape record after the other, which would otherwise cost a request each.
        self._tape_block = lru_cache(_TAPE_BLOCKS_KEPT)(
            lambda name, number: self._range(name, number * _TAPE_BLOCK, _TAPE_BLOCK)
        )

    @contextmanager
    def opened(self, name: str) -> Iterator[Contents]:
        with self._reading(name):
            size = self._size(path_of(name))
        if size is None:
            raise missing(name)

        def fetch(offset: int, length: int) -> bytes:
            return self._range(name, offset, length) if offset < size and length else b""

        yield Contents(size, fetch, is_local=False)

    def chunks(self, extent: Extent) -> Iterator[bytes]:
        at = extent.offset
        end = extent.offset + extent.length
        while at < end:
            size = CHUNK_SIZE if at == extent.offset else REQUEST_SIZE  # the first comes soon, for a client who waits
            if not (chunk := self._range(extent.container, at, min(size, end - at))):
                raise cut_off(extent.container, at)
            at += len(chunk)
            yield chunk

    def tape_record(self, extent: Extent) -> tape.TapeRecord:
        number, at = divmod(extent.offset, _TAPE_BLOCK)
        if at + extent.length <= _TAPE_BLOCK:
            with suppress(Damaged):  # it may have been restored since
                return tape.read_record(self._tape_block(extent.container, number)[at : at + extent.length])
        return super().tape_record(extent)

    def names(self) -> Iterator[str]:
        return self._names("")

    def checksummed_names(self) -> Iterator[str]:
        return self._names(CHECKSUM)

    def has(self, name: str) -> bool:
        return self._size(path_of(name)) is not None and self._size(f"{_VOID}/{name}") is None

    def is_open(self, name: str) -> bool:
        return False

    def upload(self, name: str, chunks: Iterable[bytes], size: int) -> None:
        """Upload a container, but never over another.

        One of the same size counts as ours: an answer was lost, and the request repeated.
        """
        path = path_of(name)
        with self._errors():
            if size <= _PART_SIZE:
                with suppress(AlreadyExistsError):
                    self._create(path, b"".join(chunks))
                    return
            elif self._size(path) is None:  # an upload in parts takes no condition
                self._put(path, chunks, size)
        if self._size(path) != size:
            raise StorageError(f"{self.url} has another {name} already, which is left as it is")

    def void(self, name: str, *, is_ours: bool) -> None:
        """Another's is only moved aside: a catalog that was restored from a back-up may be wrong about it."""
        path = path_of(name)
        mark = f"{_VOID}/{name}"
        size = self._size(path)
        is_movable = size is not None and size <= _LARGEST_COPY
        with self._errors():
            if is_movable and not is_ours:
                self._patient.copy(path, mark)
            else:
                with suppress(AlreadyExistsError):
                    self._store.put(mark, b"", mode="create")
            if size is not None and (is_ours or is_movable):
                self._store.delete(path)

    def tapes_after(self, kind: ContainerKind, name: str | None) -> Iterator[str]:
        return container_names(self._file_names(f"tapes/{kind}", after=name and path_of(name)))

    def put_back(self, name: str, good_copy: Path, aside: str) -> None:
        with self._errors():
            if (size := self._size(path_of(name))) is not None:
                self._put(f"{DAMAGED}/{aside}", self.chunks(Extent(name, 0, size)), size)
            with good_copy.open("rb") as file:
                self._put(path_of(name), iter(partial(file.read, CHUNK_SIZE), b""), good_copy.stat().st_size)

    def commit_mark(self) -> str:
        return self._small(_COMMIT_MARK).decode(errors="replace")

    def note_commit(self, number: int) -> None:
        with self._errors():
            self._store.put(_COMMIT_MARK, f"{number}\n".encode())

    def keeper(self) -> str:
        return self._small(_KEEPER).decode(errors="replace").strip()

    def note_keeper(self, keeper: str) -> None:
        with self._errors():
            self._store.put(_KEEPER, f"{keeper}\n".encode())

    def check(self) -> None:
        """Anyone may ask /healthz, so a good answer is kept for a moment."""
        if time.monotonic() - self._checked > _CHECK_LASTS_SECONDS:
            self._reach(self._impatient)
            self._checked = time.monotonic()

    def _checksum_line(self, name: str) -> bytes:
        with self._reading(name + CHECKSUM):
            return self._small(path_of(name) + CHECKSUM)

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        """If the bucket still answers, the trouble is with this one object."""
        try:
            yield
        except StorageError as error:
            self._reach(self._store)
            raise Unreadable(f"{name} cannot be read just now: {cause_of(str(error.__cause__))}") from error

    def _small(self, path: str) -> bytes:
        with self._errors(), suppress(FileNotFoundError):
            return bytes(self._store.get(path).bytes())
        return b""

    def _write_checksum_line(self, name: str, line: bytes) -> None:
        with self._errors():
            self._store.put(path_of(name) + CHECKSUM, line)

    def _create(self, path: str, data: bytes) -> None:
        """The client does not repeat a conditional write whose answer is late."""
        try:
            self._store.put(path, data, mode="create")
        except BaseError as error:
            if not is_time_out(str(error)):
                raise
            self._store.put(path, data, mode="create")

    def _put(self, path: str, chunks: Iterable[bytes], size: int) -> None:
        if size <= _PART_SIZE:
            self._store.put(path, b"".join(chunks), use_multipart=False)
        else:
            self._patient.put(path, iter(chunks), chunk_size=max(_PART_SIZE, size // _MOST_PARTS), max_concurrency=2)

    def _range(self, name: str, offset: int, length: int) -> bytes:
        """Read a range, which has fewer bytes at the end of the object."""
        path = path_of(name)
        try:
            with self._errors():
                return bytes(self._store.get_range(path, start=offset, length=length))
        except StorageError as error:
            if (size := self._size(path)) is None:
                raise missing(name) from None
            if size <= offset:
                return b""
            raise Unreadable(f"{name} cannot be read just now: {cause_of(str(error.__cause__))}") from error

    def _size(self, path: str) -> int | None:
        with self._errors(), suppress(FileNotFoundError):
            return self._store.head(path)["size"]
        self._reach(self._store)  # a bucket that is gone answers 404 too, and that is no container's damage
        return None

    def _reach(self, store: S3Store) -> None:
        with self._errors():
            next(iter(store.list("nothing")), None)

    def _names(self, suffix: str) -> Iterator[str]:
        void = set(self._file_names(_VOID))
        for folder in ("arcs", "tapes"):
            yield from (name for name in container_names(self._file_names(folder), suffix) if name not in void)

    def _file_names(self, folder: str, after: str | None = None) -> Iterator[str]:
        with self._errors():
            for page in self._store.list(folder, offset=after, chunk_size=1000):
                yield from (found["path"].rpartition("/")[2] for found in page)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            raise StorageError(f"cannot use the storage {self.url}: {cause_of(str(error))}") from error
