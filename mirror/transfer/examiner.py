"""Examines records in a second process, so that parsing and signature checks have a core of their own.

The helper starts with the first large batch, and ends when its input closes, so it cannot outlive us. Until it is
ready, and if it ever fails, a thread does the same work.
"""

import asyncio
import io
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from typing import IO, Any

from mirror.formats.oai_records import RawRecord
from mirror.model import times
from mirror.transfer.examine import Offer, examine
from mirror.transfer.policy import Source

WORTH_A_PROCESS = 25

_LENGTH_SIZE = 8
_log = logging.getLogger(__name__)


class Examiner:
    """Serves one batch at a time."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._process: subprocess.Popen[bytes] | None = None
        self._connecting: asyncio.Task[tuple[asyncio.StreamReader, asyncio.StreamWriter]] | None = None
        self._has_failed = (os.cpu_count() or 1) < 2

    async def examine(self, records: list[RawRecord]) -> list[Offer]:
        if len(records) >= WORTH_A_PROCESS and not (self._connecting or self._has_failed):
            self._connecting = asyncio.create_task(self._connect())
        if records and self._connecting and self._connecting.done() and not self._has_failed:
            try:
                reader, writer = self._connecting.result()
                writer.write(_framed(records))
                size = int.from_bytes(await reader.readexactly(_LENGTH_SIZE))
                offers: list[Offer] = pickle.loads(await reader.readexactly(size))
            except (OSError, EOFError) as error:
                _log.debug("the helper process has gone: %r", error)
                self._has_failed = True
            else:
                return offers
        return await asyncio.to_thread(_examine_all, records, self._source)

    def close(self) -> None:
        if self._connecting and not self._connecting.cancel() and not self._connecting.exception():
            self._connecting.result()[1].close()
        if self._process:
            self._process.kill()
            self._process.wait()

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        ours, theirs = socket.socketpair()
        with theirs:
            # -P keeps the working folder off its import path.
            command = [sys.executable, "-P", "-m", __name__]
            self._process = subprocess.Popen(
                command, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
        reader, writer = await asyncio.open_connection(sock=ours, limit=1 << 22)
        try:
            writer.write(_framed(self._source))
            await reader.readexactly(1)
        except BaseException:
            writer.close()
            raise
        return reader, writer


def _examine_all(records: list[RawRecord], source: Source) -> list[Offer]:
    now = times.now()
    return [examine(record, source, now) for record in records]


def _framed(value: object) -> bytes:
    _Pickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return data.tell().to_bytes(_LENGTH_SIZE) + data.getvalue()


def _read_framed(incoming: IO[bytes]) -> Any:
    size = int.from_bytes(incoming.read(_LENGTH_SIZE))
    return pickle.loads(incoming.read(size))


class _Pickler(pickle.Pickler):
    """Sends a value of the model as a call of its class. A frozen dataclass's own way is slow to load."""

    def reducer_override(self, value: object) -> Any:
        kind = type(value)
        if kind.__module__.startswith("mirror.model.") and (names := kind.__dict__.get("__match_args__")):
            return kind, tuple([getattr(value, name) for name in names])
        return NotImplemented


def _help() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # they are meant for the parent
    with socket.socket(fileno=0) as channel, channel.makefile("rb") as incoming, suppress(OSError, EOFError):
        source = _read_framed(incoming)
        channel.sendall(b"!")
        while records := _read_framed(incoming):
            channel.sendall(_framed(_examine_all(records, source)))


if __name__ == "__main__":
    _help()
