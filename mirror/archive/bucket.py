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
from mirror.archive.layout import CHECKSUM, DAMAGED, ContainerKind, container_names, path_of
from mirror.archive.storage import Contents, Storage, cut_off, missing
from mirror.formats import tape
from mirror.formats.text import one_line
from mirror.model.errors import Damaged, StorageError, UsageError
from mirror.model.history import Extent

# Names the containers of commits that never happened. A frozen node may still upload one, long after.
_VOID = "void"
_KEEPER = "keeper.txt"
_PART_SIZE, _MOST_PARTS = 5 << 20, 9000
_READ_SIZE, _TAPE_BLOCK, _TAPE_BLOCKS_KEPT = 4 << 20, 1 << 18, 32
_LARGEST_COPY = 5 * 10**9
_CHECK_LASTS_SECONDS = 1
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_WORDS = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION")


class Bucket(Storage):
    def __init__(self, url: str) -> None:
        self.url, self._checked = url, 0.0
        with self._errors():
            # Tapes are uploaded under the write lock, so only large uploads and copies may take long.
            self._store, self._patient = _store(url, seconds=20, retries=4), _store(url, seconds=300, retries=4)
            self._impatient = _store(url, seconds=3, retries=0)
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

    def void(self, name: str, *, is_ours: bool) -> None:
        """Another's is only moved aside: a catalog that was restored from a back-up may be wrong about it."""
        path, mark = path_of(name), f"{_VOID}/{name}"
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

    def names_after(self, kind: ContainerKind, name: str | None) -> Iterator[str]:
        """Of tapes, void or not."""
        return container_names(self._file_names(f"tapes/{kind}", after=name and path_of(name)))

    def put_back(self, name: str, good_copy: Path, aside: str) -> None:
        with self._errors():
            if (size := self._size(path_of(name))) is not None:
                self._put(f"{DAMAGED}/{aside}", self.chunks(Extent(name, 0, size)), size)
            with good_copy.open("rb") as file:
                self._put(path_of(name), iter(partial(file.read, CHUNK_SIZE), b""), good_copy.stat().st_size)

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
        return self._small(path_of(name) + CHECKSUM)

    def _small(self, path: str) -> bytes:
        with self._errors(), suppress(FileNotFoundError):
            return bytes(self._store.get(path).bytes())
        return b""

    def _write_checksum_line(self, name: str, line: bytes) -> None:
        with self._errors():
            self._store.put(path_of(name) + CHECKSUM, line)

    def _put(self, path: str, chunks: Iterable[bytes], size: int) -> None:
        if size <= _PART_SIZE:
            self._store.put(path, b"".join(chunks), use_multipart=False)
        else:
            self._patient.put(path, iter(chunks), chunk_size=max(_PART_SIZE, size // _MOST_PARTS), max_concurrency=2)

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

    def _file_names(self, folder: str, after: str | None = None) -> Iterator[str]:
        with self._errors():
            for page in self._store.list(folder, offset=after, chunk_size=1000):
                yield from (found["path"].rpartition("/")[2] for found in page)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError, ValueError) as error:
            raise StorageError(f"cannot use the storage {self.url}: {_cause(str(error))}") from error


def _store(url: str, *, seconds: float, retries: int) -> S3Store:
    """The endpoint, region and keys come from the usual AWS_* variables."""
    _tidy_variables()
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "")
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


def _tidy_variables() -> None:
    """A file with Windows line ends leaves a stray character, and the client panics on what no request can hold."""
    for name in (*_ENDPOINTS, *_WORDS, "AWS_SECRET_ACCESS_KEY"):
        if not (value := os.environ.get(name, "").strip()):
            os.environ.pop(name, None)
            continue
        os.environ[name] = value
        if name in _ENDPOINTS and not re.fullmatch(
            r"https?://(\[[\da-f:]+\]|[\w.-]+)(:\d{1,5})?(/[\w./-]*)?", value, re.A
        ):
            raise UsageError(f"{name} must be an address such as https://s3.example.org")
        if name in _WORDS and not re.fullmatch(r"[\w-]+" if "REGION" in name else "[!-~]+", value, re.A):
            raise UsageError(f"{name} holds a space or a character that it cannot have")


def _cause(message: str) -> str:
    """From the client's long account, which differs each time: the store's own words, or the deepest reason."""
    if said := re.search(r"<Code>(.*?)</Code>.*?<Message>(.*?)</Message>", message):
        return one_line(f"{said[1]}: {said[2]}")
    if "TimedOut" in message or "Timeout" in message:
        return "it did not answer in time"
    deepest = re.findall(r'message: "([^"]+)"', message)
    return one_line(deepest[-1] if deepest else re.sub(r"(?s)\n.*|Error performing \w+ http.*? - ", "", message))
