"""Work done side by side, where the first error stops the rest, and work that a cancellation must not cut short."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ParamSpec, TypeVar

_T = TypeVar("_T")


async def together(*work: Coroutine[Any, Any, None]) -> None:
    if not work:
        return None
    if len(work) == 1:
        return await work[0]
    tasks = [asyncio.create_task(one) for one in work]
    try:
        await asyncio.gather(*tasks)
    finally:
        await stop(tasks)


async def for_each(values: Iterable[_T], work: Callable[[_T], Awaitable[None]], at_once: int) -> None:
    waiting = iter(values)

    async def worker() -> None:
        for value in waiting:
            await work(value)

    count = min(at_once, len(values)) if isinstance(values, list) else at_once
    await together(*(worker() for _ in range(count)))


class TaskSet:
    """Tasks that start as the work comes. Unlike asyncio's TaskGroup, it raises the first error as itself."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._errors: asyncio.Queue[BaseException] = asyncio.Queue()

    def start(self, work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._note_end)
        return task

    async def raise_first_error(self) -> None:
        raise await self._errors.get()

    async def stop(self) -> None:
        await stop(self._running)

    def _note_end(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._errors.put_nowait(error)


async def stop(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancel the tasks, and wait until they have cleaned up."""
    if running := [task for task in tasks if task.cancel()]:
        await to_the_end(asyncio.gather(*running, return_exceptions=True))


class Abandonment(threading.Event):
    """Is set once nobody waits for the work of a thread any more."""

    def __init__(self) -> None:
        super().__init__()
        self._mutex = threading.Lock()
        self._interrupters: list[Callable[[], None]] = []

    @contextmanager
    def interrupting(self, interrupter: Callable[[], None]) -> Iterator[None]:
        """Offer a way to break off a wait in the block. It is never called once the block has ended."""
        with self._mutex:
            self._interrupters.append(interrupter)
        try:
            yield
        finally:
            with self._mutex:
                self._interrupters.remove(interrupter)

    def interrupt(self) -> None:
        """Break off what the thread waits for. This may block."""
        with self._mutex:
            for interrupter in self._interrupters:
                interrupter()


_P = ParamSpec("_P")
ABANDONED: ContextVar[Abandonment | None] = ContextVar("abandoned", default=None)


class Abandoned(BaseException):
    """Like a cancellation, it passes every handler of errors."""


def stop_if_abandoned() -> None:
    if (abandoned := ABANDONED.get()) and abandoned.is_set():
        raise Abandoned


async def to_the_end(work: asyncio.Future[_T]) -> _T:
    """Await work that must not be left half done. A cancellation takes effect after it."""
    cancelled = None
    while not work.done():
        try:
            await asyncio.wait([work])
        except asyncio.CancelledError as error:
            cancelled = error
    if cancelled:
        if not work.cancelled():
            work.exception()  # marks a failure as seen
        raise cancelled
    return work.result()


async def in_thread(work: Callable[_P, _T], *arguments: _P.args, **options: _P.kwargs) -> _T:
    """A thread cannot be cancelled, so a cancellation waits for it. Only then is it safe to clean up or unlock."""
    return await to_the_end(asyncio.get_running_loop().run_in_executor(None, partial(work, *arguments, **options)))
