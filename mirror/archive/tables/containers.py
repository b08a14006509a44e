"""What the catalog knows of a container, and what a check of it found."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from sqlalchemy import func, select, update

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks

MISSING = "missing"
NOT_CATALOGUED = "is not in the catalog"  # These words are stored in `fault`, on event tapes too, so they never change.


@dataclass(frozen=True, slots=True, kw_only=True)
class Container:
    """A row of the `containers` table."""

    name: str
    length: int
    sealed: bool
    head_crc: int  # 0 if unknown
    sha256: str  # as it was when it last verified whole
    listed: str  # the digest of the catalog's rows for it, then
    found: str  # at its last audit: its SHA-256, or MISSING
    accepted: str  # what was found when its damage had been made good, or its loss accepted
    fault: str  # damage that no record in the catalog accounts for
    audited: str
    audit_sequence: int

    @property
    def has_uncatalogued_records(self) -> bool:
        return NOT_CATALOGUED in self.fault

    def is_disproved_by(self, stated_checksum: str, found: str) -> bool:
        """A catalog that was rebuilt from a back-up may know less than the checksum file does."""
        return not self.sha256 and stated_checksum not in ("", found, self.accepted)


@dataclass(slots=True, kw_only=True)
class ContainerVerdict:
    found: str = ""
    listed: str = ""
    damaged: list[int] = field(default_factory=list)  # the offsets of catalogued records
    faults: list[str] = field(default_factory=list)
    uncatalogued: int = 0  # So many of the faults are only records that the catalog lacks.

    @property
    def is_sound(self) -> bool:
        return self.found != MISSING and not (self.damaged or self.faults)

    @property
    def is_whole(self) -> bool:
        """If anything is wrong, it is that the catalog lacks some of its records."""
        return self.found != MISSING and not self.damaged and len(self.faults) == self.uncatalogued


_containers = schema.containers
_copies = schema.copies
_versions = schema.versions


class Containers:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def named(self, name: str) -> Container | None:
        with self._catalog.reading() as connection:
            row = connection.execute(select(_containers).filter_by(name=name)).first()
        return Container(**row._asdict()) if row else None

    def holding(self, source: str | None = None) -> Iterator[Container]:
        """Give the containers that hold anything, or those that hold anything of one source's."""
        query = select(_containers).where(_containers.c.length > 0).order_by(_containers.c.name)
        uses = schema.datastream_uses
        if source:
            data = (
                select(_copies.c.container)
                .join(uses, uses.c.sha256 == _copies.c.sha256)
                .join(_versions, _versions.c.sequence == uses.c.sequence)
            )
            holders = (
                choice.where(_versions.c.source == source)
                for choice in (data, select(_versions.c.container), select(_versions.c.harvest_container))
            )
            query = query.where(_containers.c.name.in_(next(holders).union(*holders)))
        with self._catalog.scanning() as connection:
            yield from (Container(**row._asdict()) for row in connection.execute(query))

    def unknown(self, names: Iterable[str]) -> Iterator[str]:
        for chunk in in_chunks(names):
            with self._catalog.reading() as connection:
                known = set(connection.scalars(select(_containers.c.name).where(_containers.c.name.in_(chunk))))
            yield from (name for name in chunk if name not in known)

    def sizes(self) -> tuple[int, int]:
        """Return the bytes of all containers, and of those that have been audited."""
        size = func.sum(_containers.c.length)
        with self._catalog.reading() as connection:
            stored, audited = connection.execute(select(size, size.filter(_containers.c.audited != ""))).one()
        return int(stored or 0), int(audited or 0)

    def count_datastreams_in(self, container: Container) -> int:
        """Count those within the length that it had when it was looked up. A daemon may have added more since."""
        query = select(func.count()).where(_copies.c.container == container.name, _copies.c.start < container.length)
        with self._catalog.reading() as connection:
            return connection.scalar(query) or 0

    def mean_size_in(self, name: str) -> float:
        """Return the mean size of the datastreams in an ARC or WARC file."""
        with self._catalog.reading() as connection:
            return float(connection.scalar(select(func.avg(_copies.c.length)).filter_by(container=name)) or 0)

    def note_read_back(self, name: str, verdict: ContainerVerdict) -> None:
        """It is no event: a rebuild reads the container back again."""
        change = update(_containers).filter_by(name=name, sha256="").values(sha256=verdict.found, listed=verdict.listed)
        with self._catalog.writing() as connection:
            connection.execute(change)

    def note_shape(self, container: Container) -> None:
        change = update(_containers).values(length=container.length, head_crc=container.head_crc)
        with self._catalog.writing() as connection:
            connection.execute(change.filter_by(name=container.name))
