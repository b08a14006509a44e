"""Where things are in the state folder. A container's path follows from its name."""

import re
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from mirror.formats.containers import tape

OPEN = ".open"
CHECKSUM = ".sha256"
TAIL = ".tail"
DAMAGED = "damaged"  # the folder for containers that a back-up has replaced
SET_ASIDE = "set-aside"  # the folder for the tails that recovery has cut off
# Stands for the tape of a version that is known only from its summary.
LOST_TAPE = "archive-00000000T000000Z-000000000000.xml"
LOST_ARC = "data-00000000T000000Z-000000000000.arc"  # likewise, for a datastream
STAND_INS = frozenset({LOST_TAPE, LOST_ARC})


class ContainerKind(StrEnum):
    """In the order in which they are written and sealed: nothing cites a later kind."""

    DATA = "data"
    HARVEST = "harvest"
    ARCHIVE = "archive"
    EVENTS = "events"


DECIDING_TAPES = (ContainerKind.ARCHIVE, ContainerKind.EVENTS)  # Their records decide what we hold and show.

_NAME = re.compile(rf"({'|'.join(ContainerKind)})-(\d{{4}})(\d\d)\d\dT\d{{6}}Z-[0-9a-f]{{12}}\.(?:arc|warc|xml)")


def new_container_name(kind: ContainerKind, created: str, suffix: str) -> str:
    return _name(kind, created, secrets.randbits(48), suffix)


def archive_tape_name(created: str, serial: int) -> str:
    return _name(ContainerKind.ARCHIVE, created, serial, "xml")


def _name(kind: ContainerKind, created: str, serial: int, suffix: str) -> str:
    return f"{kind}-{re.sub('[-:]', '', created)}-{serial:012x}.{suffix}"


def serial_of(name: str) -> int:
    """Return what tells it from others of the same second."""
    return int(name.rpartition("-")[2].partition(".")[0], 16)


def created_at(name: str) -> str:
    return re.sub(r".*-(....)(..)(..)T(..)(..)(..)Z.*", r"\1-\2-\3T\4:\5:\6Z", name)


def kind_of(name: str) -> ContainerKind:
    return ContainerKind(name.partition("-")[0])


def footer_of(name: str) -> bytes:
    """What ends it when it is sealed."""
    return b"" if kind_of(name) is ContainerKind.DATA else tape.FOOTER


def path_of(name: str) -> str:
    """Return the container's path in the state folder, or under the bucket's prefix."""
    if not (parts := _NAME.fullmatch(name)):
        raise ValueError(f"{name!r} is not the name of a container")
    folder = "arcs" if parts[1] == ContainerKind.DATA else f"tapes/{parts[1]}"
    return f"{folder}/{parts[2]}-{parts[3]}/{name}"


def container_names(file_names: Iterable[str], suffix: str = "") -> Iterator[str]:
    """Give the names of the containers for which there is a file with this suffix."""
    return filter(_NAME.fullmatch, (name.removesuffix(suffix) for name in file_names if name.endswith(suffix)))


@dataclass(frozen=True, slots=True)
class Layout:
    root: Path

    @property
    def catalog(self) -> Path:
        return self.root / "catalog.sqlite"

    @property
    def moved_catalog(self) -> Path:
        return self.root / "catalog.moved.sqlite"

    @property
    def spool(self) -> Path:
        return self.root / "spool"

    @property
    def moved(self) -> Path:
        """Return the list of the containers that `mirror move` has copied and verified so far."""
        return self.root / "moved.txt"

    @property
    def set_aside(self) -> Path:
        return self.root / SET_ASIDE

    @property
    def acknowledged(self) -> Path:
        """Return the mark with the number of the last commit, by which an older catalog is told from a crash."""
        return self.root / "marks" / "commits"

    @property
    def latest_time(self) -> Path:
        """Return the mark with the latest stamp or responseDate that was given."""
        return self.root / "marks" / "latest-time"

    def lock(self, name: str) -> Path:
        return self.root / "locks" / name

    def log(self, source: str, name: str) -> Path:
        return self.root / "logs" / source / f"{name}.csv"

    def sealed(self, name: str) -> Path:
        return self.root / path_of(name)

    def open(self, name: str) -> Path:
        return Path(f"{self.sealed(name)}{OPEN}")
