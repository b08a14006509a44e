"""Where things are in the state folder. A container's path follows from its name."""

import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from mirror.model.errors import StorageError

OPEN, CHECKSUM = ".open", ".sha256"
# Stands for the tape of a version that is known only from its summary.
LOST_TAPE = "archive-00000000T000000Z-000000000000.xml"


class ContainerKind(StrEnum):
    """In the order in which they are written and sealed: nothing cites a later kind."""

    DATA = "data"
    HARVEST = "harvest"
    ARCHIVE = "archive"
    EVENTS = "events"


_NAME = re.compile(rf"({'|'.join(ContainerKind)})-(\d{{4}})(\d\d)\d\dT\d{{6}}Z-[0-9a-f]{{12}}\.(?:arc|warc|xml)")


def new_container_name(kind: ContainerKind, created: str, suffix: str) -> str:
    return f"{kind}-{re.sub('[-:]', '', created)}-{secrets.token_hex(6)}.{suffix}"


def created_at(name: str) -> str:
    return re.sub(r".*-(....)(..)(..)T(..)(..)(..)Z.*", r"\1-\2-\3T\4:\5:\6Z", name)


def kind_of(name: str) -> ContainerKind:
    return ContainerKind(name.partition("-")[0])


@dataclass(frozen=True, slots=True)
class Layout:
    root: Path

    @property
    def catalog(self) -> Path:
        return self.root / "catalog.sqlite"

    @property
    def spool(self) -> Path:
        return self.root / "spool"

    @property
    def keys(self) -> Path:
        return self.root / "keys"

    @property
    def logins(self) -> Path:
        return self.root / "logins.json"

    def lock(self, name: str) -> Path:
        return self.root / "locks" / name

    def log(self, source: str, name: str) -> Path:
        return self.root / "logs" / source / f"{name}.csv"

    def sealed(self, name: str) -> Path:
        if not (parts := _NAME.fullmatch(name)):
            raise ValueError(f"{name!r} is not the name of a container")
        folder = "arcs" if parts[1] == ContainerKind.DATA else f"tapes/{parts[1]}"
        return self.root / f"{folder}/{parts[2]}-{parts[3]}/{name}"

    def open(self, name: str) -> Path:
        return Path(f"{self.sealed(name)}{OPEN}")

    def container_names(self) -> Iterator[str]:
        """Of those on disk, open or sealed."""
        return filter(_NAME.fullmatch, (name.removesuffix(OPEN) for name in self._file_names()))

    def checksummed_names(self) -> Iterator[str]:
        """Of those that have a checksum file, whether they are there or not."""
        return filter(
            _NAME.fullmatch, (name[: -len(CHECKSUM)] for name in self._file_names() if name.endswith(CHECKSUM))
        )

    def refuse_without_catalog(self, *, has_catalog: bool | None = None) -> None:
        """A missing catalog never means that nothing was committed."""
        if not (self.catalog.exists() if has_catalog is None else has_catalog) and next(self.container_names(), None):
            raise StorageError(f"{self.root} holds containers but no catalog; run `mirror reindex` to rebuild it")

    def _file_names(self) -> Iterator[str]:
        return (path.name for pattern in ("arcs/*/*", "tapes/*/*/*") for path in self.root.glob(pattern))
