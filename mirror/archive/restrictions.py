"""Which files of a stored version its PREMIS rights close, and which the rights of later versions do."""

import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import Catalog
from mirror.archive.spool.spool import Spooled
from mirror.archive.tables.pending_rights import first_open_sequence, pending_among
from mirror.archive.tables.versions import VersionRow, Versions
from mirror.formats.containers.tape_payloads import summary_rules_out_rights
from mirror.formats.metadata import rights
from mirror.formats.scape import plain_restrictions
from mirror.formats.scape.entities import as_entity, files_of, from_xml_id, representations_of, xml_id
from mirror.model.errors import Damaged
from mirror.model.package import Datastream, Holding, Package
from mirror.model.versions import Version

_VERSIONS_REMEMBERED = 32
_VERDICTS_REMEMBERED = 20_000
_MADE_UP_ID = re.compile(r"(ds|f|added)\d+")  # A reader numbers the files that have no id.

ClosesBytes = Callable[[str, int, str], bool]
"""From an asset, a sequence number and a SHA-256: whether that version's rights, or a later one's, close the bytes."""


@dataclass(slots=True)
class _File:
    id: str
    sha256: str
    name: str
    is_restricted: bool
    representations: list[str] = field(default_factory=list)


@dataclass(slots=True)
class _Rights:
    """What one version says of its files, which go by their ids in the entity."""

    files: dict[str, _File] = field(default_factory=dict)
    by_digest: dict[str, list[_File]] = field(default_factory=dict)
    by_name: dict[str, list[_File]] = field(default_factory=dict)
    representations: dict[str, bool] = field(default_factory=dict)  # whether each restricts anything
    covers_absent_files: bool = False
    has_references: bool = False

    def verdict_on(self, file: _File, earlier: "_Rights") -> bool | None:
        """Tell whether this version closes a file of an earlier one. Return None if it has nothing to say of it.

        Only the same bytes lift a restriction. Dropping or replacing the file does not.
        """
        if same_bytes := self.by_digest.get(file.sha256):
            return any(each.is_restricted for each in same_bytes)
        if self.covers_absent_files or self._restricts_a_successor_of(file):
            return True
        if self._has_open_namesake_of(file, earlier):
            return None
        same_id = self.files.get(file.id)
        if same_id and same_id.is_restricted:
            return True
        if same_id and self._has_kept_its_place(same_id, earlier):
            return None
        known = [self.representations[name] for name in file.representations if name in self.representations]
        return True if any(known or self.representations.values()) else None

    def _restricts_a_successor_of(self, file: _File) -> bool:
        same_id = None if _MADE_UP_ID.fullmatch(file.id) else self.files.get(file.id)
        return any(each and each.is_restricted for each in (same_id, *self.by_name.get(file.name, ())))

    def _has_open_namesake_of(self, file: _File, earlier: "_Rights") -> bool:
        """Many producers give every file one name, such as `download`. Then the id must agree too."""
        namesakes = [each for each in self.by_name.get(file.name, ()) if each.sha256 not in earlier.by_digest]
        return bool(namesakes) and (self.files.get(file.id) in namesakes or len(earlier.by_name[file.name]) == 1)

    def _has_kept_its_place(self, file: _File, earlier: "_Rights") -> bool:
        """Ids are often just positions, so they pass to other files when one is added, dropped or moved."""
        was_another = file.sha256 in earlier.by_digest or file.name in earlier.by_name
        return self.files.keys() == earlier.files.keys() and not was_another


class Restrictions:
    """Whatever cannot be read just now counts as restricted."""

    def __init__(self, catalog: Catalog, versions: Versions) -> None:
        self._catalog = catalog
        self._versions = versions
        self._remembered: OrderedDict[int, _Rights] = OrderedDict()  # by sequence number
        self._mutex = threading.Lock()
        self._closes_anything = lru_cache(_VERDICTS_REMEMBERED)(self._has_any_restriction)
        self._has_references = lru_cache(_VERDICTS_REMEMBERED)(lambda each: self._rights_of(each).has_references)

    @staticmethod
    def spellings(stream_id: str) -> set[str]:
        """A SCAPE package escapes its ids, and the entity made from it does not."""
        return {stream_id, from_xml_id(stream_id), xml_id(stream_id)}

    def as_entity(self, version: Version) -> Package:
        """Return the package as an entity, in which every restriction survives an edit or a delivery."""
        return plain_restrictions.as_restricted_entity(version.package, self._read_or_restrict, _unearned_ids(version))

    def as_delivered(self, version: Version) -> Package:
        """Return the entity for a target, which may hold the files of earlier versions."""
        entity = plain_restrictions.with_restriction_on_representations(self.as_entity(version))
        closed = rights.closed_in(version.package, self._read_or_restrict)
        if closed.covers_absent_files and (version.lineage.number > 1 or not closed.files):
            return plain_restrictions.with_restriction_on_dropped_files(entity)
        return entity

    def with_dropped_files_marked(self, version: Version) -> Version:
        """Whoever gets this version may hold earlier ones, and may have missed what closed their files."""
        asset = version.lineage.asset
        if version.lineage.number == 1:
            return version
        earlier = [each for each in self._versions.sequences_after(asset, 0) if each < version.sequence]
        try:
            is_any_closed = any(map(self._closes_anything, earlier)) or first_open_sequence(self._catalog, asset) > 0
            # The catalog knows only the files that we hold.
            needs_it = is_any_closed and (
                self._versions.has_dropped_a_file(asset, version.sequence) or any(map(self._has_references, earlier))
            )
        except Damaged:
            needs_it = True
        return replace(version, package=rights.closing_dropped_files(version.package)) if needs_it else version

    def as_passed_on(self, version: Version) -> Version:
        """Return the version for a delivery or an export, with what has closed its files since written into it."""
        asset = version.lineage.asset
        is_in_doubt = pending_among(self._catalog, {asset}) or self._catalog.fact(schema.LACKED_ASSET_FACT + asset)
        if is_in_doubt or version.sequence < first_open_sequence(self._catalog, asset):
            package = rights.closing_dropped_files(version.package)
            return replace(version, package=package.with_datastreams(rights.restricted))
        version = self.with_dropped_files_marked(version)
        has_later_versions = self._versions.sequences_after(asset, version.sequence)
        if not (has_later_versions and (listing := self._versions.in_sequence(version.sequence))):
            return version
        is_closed = self.judge(listing)
        stated = rights.restricted_datastreams(version.package, self._read_or_restrict) | _unearned_ids(version)
        offered = (stream for stream in version.package.datastreams() if stream.holding is not Holding.WITHHELD)
        closed = {stream.id for stream in offered if stream.id not in stated and is_closed(stream)}
        package = version.package.with_datastreams(lambda each: rights.restricted(each) if each.id in closed else each)
        return replace(version, package=package)

    def judge(self, listing: VersionRow) -> Callable[[Datastream], bool]:
        """Return a test of whether a file of this version is closed, by its own rights or by a later version's."""
        if listing.sequence < first_open_sequence(self._catalog, listing.asset):
            return lambda _stream: True
        later = self._versions.sequences_after(listing.asset, listing.sequence)
        rights_of = cache(self._rights_of)  # Each file may ask more versions than are remembered.

        def is_closed(stream: Datastream) -> bool:
            if stream.holding is Holding.WITHHELD:
                return True
            try:
                own = rights_of(listing.sequence)
                file = own.files.get(stream.id) or own.files.get(from_xml_id(stream.id))
                return file is None or self._closes(file, own, map(rights_of, later))
            except Damaged:
                return True

        return is_closed

    def judge_of_bytes(self) -> ClosesBytes:
        """Return a test for one piece of work. It loads no version twice."""
        rights_of = cache(self._rights_of)

        def closes_bytes(asset: str, sequence: int, sha256: str) -> bool:
            if sequence < first_open_sequence(self._catalog, asset):
                return True
            later = self._versions.sequences_after(asset, sequence)
            try:
                own = rights_of(sequence)
                holders = own.by_digest.get(sha256, ())
                return not holders or any(self._closes(file, own, map(rights_of, later)) for file in holders)
            except Damaged:
                return True

        return closes_bytes

    def would_close_a_file(self, asset: str, package: Package, fetched: Mapping[str, Spooled]) -> bool:
        """Tell whether a package that lacks some files restricts one that a stored version leaves open.

        With no live version here, it may restrict one of an older copy that is yet to come.
        """

        def read(stream: Datastream) -> bytes:
            content = fetched.get(stream.sha256)
            return b"".join(content.chunks()) if content else self._read_or_restrict(stream)

        package = package.with_datastreams(_as_reference_if_lacking)
        closed = rights.closed_in(package, read)
        if not (closed.files or closed.covers_absent_files):
            return False
        listing = self._versions.newest(asset)
        if listing is None or listing.deleted:
            return True
        coming = _rights_in(package, closed)
        newest_first = self._versions.sequences_after(asset, first_open_sequence(self._catalog, asset) - 1)
        rights_of = cache(self._rights_of)
        try:
            return any(
                coming.verdict_on(file, own) and not self._closes(file, own, map(rights_of, newest_first[:place]))
                for place, own in enumerate(map(rights_of, newest_first))
                for file in own.files.values()
            )
        except Damaged:
            return True

    def _closes(self, file: _File, own: _Rights, later: Iterable[_Rights]) -> bool:
        """The newest version that has anything to say of the file decides."""
        verdicts = (each.verdict_on(file, own) for each in later)
        return file.is_restricted or next((verdict for verdict in verdicts if verdict is not None), False)

    def _has_any_restriction(self, sequence: int) -> bool:
        listing = self._versions.in_sequence(sequence)
        if listing and summary_rules_out_rights(listing.summary):
            return False
        found = self._rights_of(sequence)
        return found.covers_absent_files or any(found.representations.values())

    def _rights_of(self, sequence: int) -> _Rights:
        with self._mutex:
            if sequence in self._remembered:
                self._remembered.move_to_end(sequence)
                return self._remembered[sequence]
        listing = self._versions.in_sequence(sequence)
        if listing is None:
            raise Damaged(f"the version with the sequence number {sequence} is not in the catalog")
        version = self._versions.load(listing)
        found = _rights_in(version.package, rights.closed_in(version.package, self._read), _unearned_ids(version))
        with self._mutex:
            self._remembered[sequence] = found
            if len(self._remembered) > _VERSIONS_REMEMBERED:
                self._remembered.popitem(last=False)
        return found

    def _read(self, stream: Datastream) -> bytes:
        return b"".join(self._versions.read_whole(stream.sha256))

    def _read_or_restrict(self, stream: Datastream) -> bytes:
        try:
            return self._read(stream)
        except Damaged:
            return rights.RESTRICTION.content.encode()


def _as_reference_if_lacking(stream: Datastream) -> Datastream:
    is_lacking = stream.holding is Holding.MANAGED and not stream.sha256
    return replace(stream, holding=Holding.REFERENCED) if is_lacking else stream


def _unearned_ids(version: Version) -> set[str]:
    return {stream.id for stream in version.package.datastreams() if version.is_unearned(stream)}


def _rights_in(package: Package, closed: rights.Closed, unearned: Iterable[str] = ()) -> _Rights:
    restricted = {*closed.files, *unearned}
    restricted |= set(map(from_xml_id, restricted))
    entity = as_entity(package)
    has_references = any(stream.holding is Holding.REFERENCED for stream in package.datastreams())
    found = _Rights(covers_absent_files=closed.covers_absent_files, has_references=has_references)
    for representation in representations_of(entity):
        streams = files_of(entity, representation)
        found.representations[representation.id] = any(stream.id in restricted for stream in streams)
        for stream in streams:
            file = _File(stream.id, stream.sha256, stream.name, stream.id in restricted)
            file = found.files.setdefault(stream.id, file)
            file.representations.append(representation.id)
            if stream.sha256:
                found.by_digest.setdefault(stream.sha256, []).append(file)
            if stream.name:
                found.by_name.setdefault(stream.name, []).append(file)
    return found
