"""Clocks and gauges."""

import re
import socket
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    goal: float
    unit: str = "x"
    is_floor: bool = False  # else the goal is a ceiling
    basis: str = ""  # what the ratio was taken of

    @property
    def is_met(self) -> bool:
        return self.value >= self.goal if self.is_floor else self.value <= self.goal

    @property
    def shown(self) -> str:
        return f"{self.value:.2f}x" if self.unit == "x" else f"{self.value:.0f} {self.unit}".strip()

    @property
    def wanted(self) -> str:
        return (
            f"{'≥' if self.is_floor else '≤'} {self.goal:g}{self.unit if self.unit == 'x' else ' ' + self.unit}".strip()
        )

    def __str__(self) -> str:
        return f"| {self.name} | {self.shown} | {self.wanted}{'' if self.is_met else ', **missed**'} | {self.basis} |"


def ratio(name: str, seconds: float, against: float, goal: float, *, is_floor: bool = False) -> Figure:
    basis = " / ".join(f"{value:.2f} s" if value >= 0.1 else f"{value * 1000:.2f} ms" for value in (seconds, against))
    return Figure(name, seconds / against, goal, is_floor=is_floor, basis=basis)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def cost_of(*command: object, cwd: Path | None = None) -> Cost:
    """The memory is the sum of the peaks of the process and its helpers."""
    start, peaks = time.perf_counter(), dict[str, int]()
    with subprocess.Popen(list(map(str, command)), cwd=cwd, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):  # it has just ended
                for pid in (
                    str(process.pid),
                    *Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split(),
                ):
                    peaks[pid] = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
            time.sleep(min(0.05, (time.perf_counter() - start) / 100))
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - start, sum(peaks.values()) * 1024 / 1e6)


def medians(turns: int, *contenders: Callable[[], object]) -> list[float]:
    """They take turns, so that a slow minute of the machine's falls on all alike."""
    taken: list[list[float]] = [[] for _ in contenders]
    for _ in range(turns):
        for seconds, contender in zip(taken, contenders, strict=True):
            start = time.perf_counter()
            contender()
            seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds) for seconds in taken]


def wait_for_port(port: int, server: subprocess.Popen[bytes]) -> None:
    while server.poll() is None:
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise subprocess.CalledProcessError(server.returncode, server.args)
