"""Containers on S3-compatible storage, laid out as in the state folder. Needs the extra `s3`."""

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import lru_cache, partial
from pathlib import Path

from obstore.exceptions import AlreadyExistsError, BaseError
from obstore.store import S3Store

from mirror.archive.containers import CHUNK_SIZE
from mirror.archive.layout import CHECKSUM, DAMAGED, container_names, path_of
from mirror.archive.storage import Contents, Storage, cut_off, missing
from mirror.formats import tape
from mirror.formats.text import one_line
from mirror.model.errors import Damaged, StorageError, UsageError
from mirror.model.history import Extent

# Names the containers of commits that never happened. A frozen node may still upload one, long after.
_VOID = "void"
_PART_SIZE, _MOST_PARTS = 5 << 20, 9000
_READ_SIZE, _TAPE_BLOCK, _TAPE_BLOCKS_KEPT = 4 << 20, 1 << 18, 32
_CHECK_LASTS_SECONDS = 1


class Bucket(Storage):
    def __init__(self, url: str) -> None:
        self.url, self._checked = url, 0.0
        with self._errors():
            self._store, self._impatient = _store(url, seconds=120, retries=4), _store(url, seconds=3, retries=0)
        # A list reads one tape record after the other, which would otherwise cost a request each.
        self._tape_block = lru_cache(_TAPE_BLOCKS_KEPT)(
            lambda name, number: self._range(name, number * _TAPE_BLOCK, _TAPE_BLOCK)
        )

    @contextmanager
    def opened(self, name: str) -> Iterator[Contents]:
        if (size := self._size(path_of(name))) is None:
            raise missing(name)

        def fetch(offset: int, length: int) -> bytes:
            return self._range(name, offset, length) if offset < size and length else b""

        yield Contents(size, fetch, is_local=False)

    def chunks(self, extent: Extent) -> Iterator[bytes]:
        at, end = extent.offset, extent.offset + extent.length
        while at < end:
            size = CHUNK_SIZE if at == extent.offset else _READ_SIZE  # the first comes soon, for a client who waits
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
        """Never over another. One of the same size counts as ours: an answer was lost, and the request repeated."""
        path = path_of(name)
        with self._errors():
            if size <= _PART_SIZE:
                with suppress(AlreadyExistsError):
                    self._store.put(path, b"".join(chunks), mode="create")
                    return
            elif self._size(path) is None:  # an upload in parts takes no condition
                self._put(path, chunks, size)
        if self._size(path) != size:
            raise StorageError(f"{self.url} has another {name} already, which is left as it is")

    def void(self, name: str) -> None:
        with self._errors():
            self._store.put(f"{_VOID}/{name}", b"")
            with suppress(FileNotFoundError):
                self._store.delete(path_of(name))

    def put_back(self, name: str, good_copy: Path, aside: str) -> None:
        with self._errors():
            if (size := self._size(path_of(name))) is not None:
                self._put(f"{DAMAGED}/{aside}", self.chunks(Extent(name, 0, size)), size)
            with good_copy.open("rb") as file:
                self._put(path_of(name), iter(partial(file.read, CHUNK_SIZE), b""), good_copy.stat().st_size)

    def check(self) -> None:
        """Anyone may ask /healthz, so a good answer is kept for a moment."""
        if time.monotonic() - self._checked > _CHECK_LASTS_SECONDS:
            self._reach(self._impatient)
            self._checked = time.monotonic()

    def _checksum_line(self, name: str) -> bytes:
        with self._errors(), suppress(FileNotFoundError):
            return bytes(self._store.get(path_of(name) + CHECKSUM).bytes())
        return b""

    def _write_checksum_line(self, name: str, line: bytes) -> None:
        with self._errors():
            self._store.put(path_of(name) + CHECKSUM, line)

    def _put(self, path: str, chunks: Iterable[bytes], size: int) -> None:
        if size <= _PART_SIZE:
            self._store.put(path, b"".join(chunks), use_multipart=False)
        else:
            self._store.put(path, iter(chunks), chunk_size=max(_PART_SIZE, size // _MOST_PARTS), max_concurrency=2)

    def _range(self, name: str, offset: int, length: int) -> bytes:
        """Fewer bytes at the end."""
        path = path_of(name)
        try:
            with self._errors():
                return bytes(self._store.get_range(path, start=offset, length=length))
        except StorageError:
            if (size := self._size(path)) is None:
                raise missing(name) from None
            if size <= offset:
                return b""
            raise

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

    def _file_names(self, folder: str) -> Iterator[str]:
        with self._errors():
            for page in self._store.list(folder, chunk_size=1000):
                yield from (found["path"].rpartition("/")[2] for found in page)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            raise StorageError(f"cannot use the storage {self.url}: {_cause(str(error))}") from error


def _store(url: str, *, seconds: float, retries: int) -> S3Store:
    """The endpoint, region and keys come from the usual AWS_* variables."""
    endpoint = next(filter(None, map(os.environ.get, ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))), "")
    has_login = any(name.startswith(("AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY", "AWS_CONTAINER")) for name in os.environ)
    if endpoint and not has_login:  # else it would ask for the role of an EC2 machine, and time out
        raise UsageError(f"{url} needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the environment")
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    return S3Store(
        bucket,
        prefix=prefix or None,
        client_options={"allow_http": endpoint.startswith("http://"), "timeout": timedelta(seconds=seconds)},
        retry_config={"max_retries": retries, "retry_timeout": timedelta(seconds=seconds)},
    )


def _cause(message: str) -> str:
    """The store's own words if it answered, from among the client's long account."""
    said = re.search(r"<Code>(.*?)</Code>.*?<Message>(.*?)</Message>", message)
    deepest = re.findall(r'message: "([^"]+)"', message)
    return one_line(f"{said[1]}: {said[2]}" if said else f"{message.splitlines()[0]} {' '.join(deepest[-1:])}")
