"""Reads a container once, front to back, while another thread hashes it.

The bytes that it hands out are the very ones that it hashes. Were they read twice, a bit that flipped in between would
be in the whole-file digest of a container whose records had all verified.
"""

import hashlib
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from mirror.archive.storage.base import REQUEST_SIZE, Contents, Window

_BLOCKS_AHEAD = 2


class OnePass:
    def __init__(self, contents: Contents) -> None:
        self.reached = 0  # at the end, short of the size if something could not be read
        self._contents, self._start, self._data, self._has_ended = contents, 0, b"", False
        self._whole, self._hasher, self._hashing = hashlib.sha256(), ThreadPoolExecutor(1), deque[Future[None]]()
        self._again = Window(contents).read  # only damage makes a reader go back, or past a bad sector

    def read(self, offset: int, length: int) -> bytes:
        at = offset - self._start
        if at >= 0 and at + length <= len(self._data):
            return self._data[at : at + length]
        if at < 0 or not self._move_to(offset):
            return self._again(offset, length)
        parts = [self._data[offset - self._start :]]
        while self.reached < offset + length and (block := self._next_block()):
            parts.append(block)
        self._start, self._data = offset, b"".join(parts)
        is_blocked = self.reached < min(offset + length, self._contents.size)
        return self._again(offset, length) if is_blocked else self._data[:length]

    def sha256(self, offset: int, length: int) -> str:
        running, end = hashlib.sha256(), offset + length
        while self._start <= offset < end and self._move_to(offset):
            running.update(part := memoryview(self._data)[offset - self._start : end - self._start])
            offset += len(part)
        for chunk in self._contents.chunks(offset, end - offset):
            running.update(chunk)
        return running.hexdigest()

    def sha256_of_all(self) -> str:
        self._move_to(self._contents.size)
        while self._hashing:
            self._hashing.popleft().result()
        return self._whole.hexdigest()

    def close(self) -> None:
        self._hasher.shutdown(cancel_futures=True)

    def _move_to(self, offset: int) -> bool:
        """Whether that byte is at hand now."""
        while self.reached <= offset and (block := self._next_block()):
            self._start, self._data = self.reached - len(block), block
        return offset < self.reached

    def _next_block(self) -> bytes:
        length = min(REQUEST_SIZE, self._contents.size - self.reached)  # with smaller ones the threads wait more
        if self._has_ended or not length or not (block := self._contents.fetch(self.reached, length)):
            self._has_ended = True
            return b""
        if len(self._hashing) == _BLOCKS_AHEAD:
            self._hashing.popleft().result()
        self._hashing.append(self._hasher.submit(self._whole.update, block))
        self.reached += len(block)
        return block
