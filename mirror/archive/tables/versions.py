"""Reads what we hold: assets, their versions, and the bytes of their datastreams."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

from sqlalchemy import Row, Select, bindparam, func, select, tuple_

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog, in_chunks
from mirror.archive.holdings.index import alias_key
from mirror.archive.storage.base import Storage
from mirror.archive.tables.totals import sums
from mirror.common.tasks import stop_if_abandoned
from mirror.common.wording import as_key
from mirror.config.settings import BY_FORMAT
from mirror.formats.containers.tape_payloads import read_summary, read_version
from mirror.formats.digests import Hasher
from mirror.formats.identifiers import is_doi_or_handle
from mirror.model.claims import Head
from mirror.model.errors import Damaged
from mirror.model.package import Verified, strongest
from mirror.model.versions import Extent, Version

_MOST_WITH_AN_ALIAS = 1000
_versions = schema.versions

# These are asked for each version that is read, and building one takes longer than running it.
_IN_SEQUENCE = select(_versions).filter_by(sequence=bindparam("sequence"))
_LAST_KEY = select(_versions.c.stamp, _versions.c.sequence).order_by(_versions.c.sequence.desc()).limit(1)
_DIGESTS = select(schema.datastream_uses.c.sha256).join(
    _versions, _versions.c.sequence == schema.datastream_uses.c.sequence
)
_DROPPED_FILE = (
    _DIGESTS.where(_versions.c.asset == bindparam("asset"), _versions.c.sequence <= bindparam("sequence"))
    .group_by(schema.datastream_uses.c.sha256)
    .having(func.max(_versions.c.sequence) < bindparam("sequence"))
    .limit(1)
)
_SEQUENCES_AFTER = select(_versions.c.sequence).where(
    _versions.c.asset == bindparam("asset"), ~_versions.c.deleted, _versions.c.sequence > bindparam("sequence")
)
_COPIES = select(schema.copies).where(schema.copies.c.sha256.in_(bindparam("digests", expanding=True)))
_SOUND_COPIES = _COPIES.where(~schema.copies.c.damaged)
_SOUND_COPIES_LAST = _COPIES.order_by(schema.copies.c.damaged.desc())
_assets = schema.assets
_HEADS = select(_assets).where(_assets.c.identifier.in_(bindparam("assets", expanding=True)))
_NEWEST = select(_versions).filter_by(asset=bindparam("asset")).order_by(_versions.c.sequence.desc()).limit(1)
_NEWEST_LIVE = _NEWEST.where(~_versions.c.deleted)
_PACKAGE = select(_versions).filter_by(package_id=bindparam("package_id"))

Key = tuple[str, int]
"""A place in the order of all versions: a stamp and a sequence number."""


@dataclass(frozen=True, slots=True, kw_only=True)
class VersionRow:
    """What the catalog knows of a version without reading its tape."""

    sequence: int
    package_id: str
    asset: str
    number: int
    stamp: str
    deleted: bool
    source: str
    sets: tuple[str, ...]
    extent: Extent
    datestamp: str
    harvested: Extent | None
    summary: str

    @classmethod
    def of(cls, row: Row[Any]) -> "VersionRow":
        harvested = Extent(row.harvest_container, row.harvest_start, row.harvest_length) if row.harvest_length else None
        return cls(
            sequence=row.sequence,
            package_id=row.package_id,
            asset=row.asset,
            number=row.number,
            stamp=row.stamp,
            deleted=row.deleted,
            source=row.source,
            sets=tuple(row.sets.split()),
            extent=Extent(row.container, row.start, row.length),
            datestamp=row.datestamp,
            harvested=harvested,
            summary=row.summary,
        )


@dataclass(frozen=True, slots=True)
class Counts:
    assets: int = 0
    deleted: int = 0
    versions: int = 0


class Versions:
    def __init__(self, storage: Storage, catalog: Catalog) -> None:
        self._storage = storage
        self._catalog = catalog

    def heads(self, assets: Iterable[str]) -> dict[str, Head]:
        with self._catalog.reading() as connection:
            rows = (row for chunk in in_chunks(assets) for row in connection.execute(_HEADS, {"assets": chunk}))
            return {row.identifier: Head(**row._asdict()) for row in rows}

    def last_key(self) -> Key:
        with self._catalog.reading() as connection:
            row = connection.execute(_LAST_KEY).first()
        return (row.stamp, row.sequence) if row else ("", 0)

    def earliest_stamp(self) -> str | None:
        with self._catalog.reading() as connection:
            return cast("str | None", connection.scalar(select(func.min(_versions.c.stamp))))

    def newest(self, asset: str, *, live: bool = False) -> VersionRow | None:
        """Return the asset's newest row, or with `live`, its last package even if a deletion came after that."""
        return next(iter(self._listings(_NEWEST_LIVE if live else _NEWEST, asset=asset)), None)

    def package(self, package_id: str) -> VersionRow | None:
        return next(iter(self._listings(_PACKAGE, package_id=package_id)), None)

    def numbered(self, asset: str, number: int) -> VersionRow | None:
        return next(iter(self._listings(select(_versions).filter_by(asset=asset, number=number, deleted=False))), None)

    def in_sequence(self, sequence: int) -> VersionRow | None:
        return next(iter(self._listings(_IN_SEQUENCE, sequence=sequence)), None)

    def history(self, asset: str) -> list[VersionRow]:
        return self._listings(select(_versions).where(_versions.c.asset == asset).order_by(_versions.c.sequence))

    def sequences_after(self, asset: str, sequence: int) -> list[int]:
        """Return the sequence numbers of the asset's later packages, the newest first."""
        with self._catalog.reading() as connection:
            return sorted(connection.scalars(_SEQUENCES_AFTER, {"asset": asset, "sequence": sequence}), reverse=True)

    def has_dropped_a_file(self, asset: str, sequence: int) -> bool:
        """Tell whether an earlier version of the asset has bytes that this one lacks."""
        with self._catalog.reading() as connection:
            return connection.scalar(_DROPPED_FILE, {"asset": asset, "sequence": sequence}) is not None

    def labels_earned(self, asset: str, digests: Iterable[str]) -> dict[str, Verified]:
        """Return, by SHA-256, the best label that any version of the asset has for these bytes."""
        uses = schema.datastream_uses
        versions = select(_versions.c.sequence).filter_by(asset=asset)
        query = select(uses.c.sha256, uses.c.verified).where(uses.c.sequence.in_(versions)).distinct()
        labels: dict[str, Verified] = {}
        with self._catalog.reading() as connection:
            for chunk in in_chunks(digests):
                for sha256, label in connection.execute(query.where(uses.c.sha256.in_(chunk))):
                    labels[sha256] = strongest(Verified(label), labels.get(sha256, Verified.NONE))
        return labels

    def assets_named(self, identifier: str) -> list[str]:
        """Find assets by asset, package or content identifier, in that order of preference."""
        if listing := self.newest(identifier) or self.package(identifier):
            return [listing.asset]
        names = schema.content_identifiers
        query = select(_versions.c.asset).join(names, names.c.sequence == _versions.c.sequence)
        with self._catalog.reading() as connection:
            assets = set(
                connection.scalars(query.where(names.c.identifier == as_key(identifier), names.c.fragment == ""))
            )
        if not assets and is_doi_or_handle(identifier):
            assets = {listing.asset for listing in self.aliased(alias_key(identifier))}
        return sorted(assets)

    def aliased(self, key: int) -> list[VersionRow]:
        """A journal's own address may be in every record, so only the first that have an alias are looked at."""
        aliases = schema.aliases
        first = select(aliases.c.sequence).filter_by(key=key).order_by(aliases.c.sequence).limit(_MOST_WITH_AN_ALIAS)
        return self._listings(select(_versions).where(_versions.c.sequence.in_(first)))

    def page(
        self, after: Key, until: str, spec: str, *, limit: int, by: str = "datestamp", **columns: object
    ) -> list[VersionRow]:
        """Return versions in order, with these values in these columns.

        The cost does not depend on the place in the list.
        """
        time = _versions.c[by]
        sequence = _versions.c.sequence
        query = select(_versions).filter_by(**columns)
        if spec:
            members = schema.set_members
            time = members.c.stamp
            sequence = members.c.sequence
            query = (
                query.select_from(members)
                .join(_versions, _versions.c.sequence == sequence)
                .where(members.c.spec == spec)
            )
        return self._listings(
            query.where(tuple_(time, sequence) > after, time <= until).order_by(time, sequence).limit(limit)
        )

    def set_specs(self, after: str, limit: int, *, with_formats: bool) -> list[str]:
        spec = schema.sets.c.spec
        later = select(spec).where(spec > after)
        later = later if with_formats else later.where(spec != BY_FORMAT, ~spec.startswith(f"{BY_FORMAT}:"))
        with self._catalog.reading() as connection:
            return list(connection.scalars(later.order_by(spec).limit(limit)))

    def counts(self) -> dict[str, Counts]:
        """Return the counts of each source."""
        found = {
            name: Counts(c["assets"], c["deleted"], c["versions"]) for name, c in sums(self._catalog, "source").items()
        }
        return {name: counts for name, counts in found.items() if counts != Counts()}

    def latest(self, limit: int) -> list[VersionRow]:
        """Return what came last, without what is withdrawn."""
        is_shown = _versions.c.newest, _versions.c.asset.not_in(select(schema.withdrawals.c.asset))
        return self._listings(select(_versions).where(*is_shown).order_by(_versions.c.sequence.desc()).limit(limit))

    def load(self, listing: VersionRow) -> Version:
        """Raise Damaged unless the tape record matches its digest."""
        stop_if_abandoned()
        return _as_catalogued(listing, read_version(self._storage.tape_record(listing.extent)))

    @staticmethod
    def summary(listing: VersionRow) -> Version:
        """Return the version as the catalog alone knows it."""
        return _as_catalogued(listing, read_summary(listing.summary))

    def with_its_first_number(self, version: Version) -> Version:
        """A rebuild may have renumbered it. On a tape, the new number could put it after a later version."""
        listing = self.in_sequence(version.sequence)
        return replace(version, sequence=read_summary(listing.summary).sequence) if listing else version

    def last_package(self, asset: str) -> Version | None:
        """Return None too if it is damaged: what cannot be read cannot be built on."""
        try:
            return self.load(listing) if (listing := self.newest(asset, live=True)) else None
        except Damaged:
            return None

    def places(self, digests: Iterable[str], *, even_damaged: bool = False) -> dict[str, Extent]:
        """Return, by SHA-256, where there is a copy that is not known to be damaged."""
        query = _SOUND_COPIES_LAST if even_damaged else _SOUND_COPIES
        with self._catalog.reading() as connection:
            rows = (row for chunk in in_chunks(digests) for row in connection.execute(query, {"digests": chunk}))
            return {row.sha256: Extent(row.container, row.start, row.length) for row in rows}

    def read_whole(self, sha256: str, places: dict[str, Extent] | None = None) -> Iterator[bytes]:
        """Give the bytes of a sound copy, checked against their digest. It asks nobody whether they may be had."""
        if (place := (self.places([sha256]) if places is None else places).get(sha256)) is None:
            raise Damaged(f"every copy of the datastream {sha256} is known to be damaged")
        return self.read(place, sha256)

    def read(self, extent: Extent, sha256: str | None = None) -> Iterator[bytes]:
        """With a digest, the last chunk comes only once everything has matched it."""
        if sha256 is None:
            yield from self._storage.chunks(extent)
            return
        hasher = Hasher()
        held = b""
        for chunk in self._storage.chunks(extent):
            if held:
                yield held
            hasher.update(held := chunk)
        if hasher.hexdigest() != sha256:
            raise Damaged(f"the datastream {sha256} in {extent.container} does not match its digest")
        yield held

    def _listings(self, query: Select[Any], **values: object) -> list[VersionRow]:
        with self._catalog.reading() as connection:
            return [VersionRow.of(row) for row in connection.execute(query, values)]


def _as_catalogued(listing: VersionRow, version: Version) -> Version:
    """Its source may have been renamed since. And a rebuild gives new numbers to versions that share theirs."""
    custody = version.custody
    if custody.source != listing.source:
        owner = listing.source if custody.owner == custody.source else custody.owner
        version = replace(version, custody=replace(custody, source=listing.source, owner=owner))
    if (version.sequence, version.lineage.number) == (listing.sequence, listing.number):
        return version
    return replace(version, sequence=listing.sequence, lineage=replace(version.lineage, number=listing.number))
