"""The one access check: who may have which bytes and which URLs, and the signed URLs that are the one way past it."""

import hmac
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import ColumnElement, and_, exists, func, or_, select

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.restrictions import ClosesBytes
from mirror.archive.tables import source_access
from mirror.archive.tables.pending_rights import first_open_sequence, has_pending_rights
from mirror.archive.tables.totals import sources_with_versions
from mirror.archive.tables.versions import VersionRow
from mirror.common.tasks import stop_if_abandoned
from mirror.config.settings import CONNECTOR, IMPORT, RESERVED_SOURCES
from mirror.formats.containers.tape_payloads import summary_may_restrict
from mirror.formats.metadata.file_copies import bytes_of, copies_in, with_copies_marked, without_copies_of_files
from mirror.formats.metadata.record_texts import record_with
from mirror.formats.metadata.rights import may_restrict
from mirror.formats.packages.bagit import without_further_tag_files
from mirror.model.errors import Damaged
from mirror.model.package import Datastream, Holding, Metadata, Package
from mirror.model.redaction import redact, with_texts_changed, without_passwords
from mirror.model.versions import Extent, Version

# Of the assets that share a file and each need a closer look, only so many get one.
_MOST_ASSETS_JUDGED = 50
_uses = schema.datastream_uses
_versions = schema.versions
_assets = schema.assets


@dataclass(frozen=True, slots=True, kw_only=True)
class Servable:
    sha256: str
    extent: Extent
    media_type: str
    name: str
    is_public: bool


class NeedsCloserLook(Exception):
    """Only a package can tell whether the bytes are public."""


def find_datastream(
    archive: Archive, sha256: str, judge: ClosesBytes | None = None, *, may_load: bool = True
) -> Servable | None:
    """Bytes are public if a live asset has them in a version from a public source, and its rights do not object.

    The ingest takes only bytes that we have checked, so naming a digest opens nothing.
    Raise Withdrawn or Damaged for bytes that nobody may have. Calls for many files should share one `judge`.
    """
    uses = (
        select(_uses.c.media_type, _uses.c.name, _uses.c.sequence, _versions.c.asset)
        .join(_versions, _versions.c.sequence == _uses.c.sequence)
        .join(_assets, _assets.c.identifier == _versions.c.asset)
        .where(_uses.c.sha256 == sha256)
    )
    offered = uses.where(_is_offered_to_all(archive))
    # The catalog's mark only says that the package needs a closer look, and early versions lack it.
    is_plain = and_(
        _uses.c.sequence == _assets.c.sequence, ~_uses.c.restricted, _uses.c.sequence >= archive.first_marked_sequence
    )
    with archive.catalog.reading() as connection:
        public = connection.execute(offered.where(is_plain).limit(1)).first()
        doubtful = [] if public else connection.execute(offered.order_by(_uses.c.sequence.desc()).limit(1000)).all()
        any_use = public or connection.execute(uses.limit(1)).first()
    if any_use is None:
        return None
    archive.withdrawals.check_bytes(sha256)
    if doubtful and not may_load:
        raise NeedsCloserLook
    if doubtful:
        public = _first_open_use(archive, sha256, list(doubtful), judge or archive.restrictions.judge_of_bytes())
    if (extent := archive.versions.places([sha256]).get(sha256)) is None:
        raise Damaged(f"every copy of the datastream {sha256} is known to be damaged")
    use = public or any_use
    return Servable(
        sha256=sha256, extent=extent, media_type=use.media_type, name=use.name, is_public=public is not None
    )


def is_from_public_source(archive: Archive, version: Version) -> bool:
    """Tell whether the version's source offers it to all, and its asset is not deleted."""
    query = select(_versions.c.sequence).join(_assets, _assets.c.identifier == _versions.c.asset)
    with archive.catalog.reading() as connection:
        found = connection.scalar(query.where(_versions.c.sequence == version.sequence, _is_offered_to_all(archive)))
    return found is not None


def dark_sources(archive: Archive) -> tuple[str, ...]:
    """Return the sources that the reader's pages hide from strangers.

    One that the settings no longer name may have been dark, so it stays hidden unless it was public.
    """
    sources = archive.settings.sources
    unnamed = sources_with_versions(archive.catalog) - {*sources, *RESERVED_SOURCES}
    hidden = [name for name in unnamed if archive.catalog.fact(schema.ACCESS_FACT + name) != "public"]
    return (*hidden, *(name for name in sources if not sources[name].browse))


def public_references(archive: Archive, version: Version) -> set[str] | None:
    """Return the ids of the files that anyone may be sent to, or None if that is true of the whole version."""
    listing = archive.versions.in_sequence(version.sequence)
    if not (listing and is_from_public_source(archive, version)):
        return set()
    streams = version.package.datastreams()
    is_closed = archive.restrictions.judge(listing)
    open_ids = {stream.id for stream in streams if not is_closed(stream)}
    return None if len(open_ids) == len(streams) else open_ids


def is_public_reference(archive: Archive, version: Version, stream: Datastream) -> bool:
    open_ids = public_references(archive, version)
    return open_ids is None or not open_ids.isdisjoint(archive.restrictions.spellings(stream.id))


def load_for(archive: Archive, listing: VersionRow, *, is_logged_in: bool) -> Version:
    """Load a version to expose it. A signed URL is as good as the file, so a stranger sees only those of open files."""
    version = _without_our_keys(archive, archive.versions.load(listing))
    if is_logged_in:
        return version
    # The URLs of managed datastreams are never exposed.
    package = version.package.with_datastreams(_without_collected_urls)
    copies = _copies_before_the_edits(archive, version)
    hidden = _for_strangers(package, (), copies)
    hops = with_texts_changed(version.provenance, redact, Metadata)
    if hidden is package:
        return replace(version, package=package, provenance=hops)
    opened = with_texts_changed(package, _without_passwords, Metadata)
    if (open_ids := _open_if_any_is_closed(archive, version)) is not None:
        hidden = _for_strangers(package, open_ids, copies)
        urls = {stream.id: stream.urls for stream in opened.datastreams() if stream.id in open_ids}
        opened = hidden.with_datastreams(lambda stream: replace(stream, urls=urls.get(stream.id, stream.urls)))
    return replace(version, package=opened, provenance=hops)


def to_pass_on(archive: Archive, version: Version) -> Version:
    """Return the version for a delivery or an export: with all that closes its files, and without our keys."""
    return _without_our_keys(archive, archive.restrictions.as_passed_on(version))


def is_public_record(archive: Archive, listing: VersionRow, record: bytes) -> bool:
    """Tell whether anyone may have the producer's record. It goes out whole, so it must hold nothing that we hide."""
    version = archive.versions.load(listing)
    if public_references(archive, version) is not None:
        return False
    change = redact if _may_have_closed_files(archive, version) else without_passwords
    text = record.decode(errors="replace")

    def in_metadata(part: str | Metadata) -> str | Metadata:
        return part if isinstance(part, str) else _record_with(part, change)

    # The text does not show what the metadata holds in base64.
    return change(text) == text and with_texts_changed(version.package, in_metadata, Metadata) is version.package


def signed_query(archive: Archive, sha256: str, lifetime: float) -> str:
    expires = str(int(time.time() + lifetime) + 1)
    return f"expires={expires}&signature={_signature(archive, sha256, expires)}"


def is_signed(archive: Archive, sha256: str, expires: str, signature: str) -> bool:
    is_genuine = (
        expires.isascii()
        and signature.isascii()
        and hmac.compare_digest(signature, _signature(archive, sha256, expires))
    )
    return is_genuine and time.time() <= int(expires)


def as_editable(archive: Archive, version: Version) -> Package:
    """Return the entity, with a mark on each copy of a closed file, since an edit may part it from that file."""
    if (open_ids := _open_beside_closed_copies(archive, version)) is not None:
        version = replace(version, package=with_copies_marked(version.package, open_ids))
    return archive.restrictions.as_entity(version)


def without_closed_copies(archive: Archive, version: Version) -> Version:
    """Return the version for a target, whose metadata is open too."""
    copies = _copies_before_the_edits(archive, version)
    open_ids = _open_if_any_is_closed(archive, version) if copies else _open_beside_closed_copies(archive, version)
    if open_ids is None:
        return version
    return replace(version, package=without_copies_of_files(version.package, open_ids, copies))


def _open_beside_closed_copies(archive: Archive, version: Version) -> set[str] | None:
    """Return the ids of the open files, or None if the metadata has no copy of a closed one."""
    package = version.package
    if without_copies_of_files(package) is package or (open_ids := _open_if_any_is_closed(archive, version)) is None:
        return None
    return None if without_copies_of_files(package, open_ids) is package else open_ids


def _copies_before_the_edits(archive: Archive, version: Version) -> set[str]:
    """Return the copies of closed files in the last unedited version. An earlier release moved them with no mark."""
    if not version.custody.agent or version.custody.source == CONNECTOR:
        return set()
    versions = archive.versions
    earlier = (each for each in reversed(versions.history(version.lineage.asset)) if each.sequence < version.sequence)
    listing = next((each for each in earlier if not versions.summary(each).custody.agent), None)
    if listing is None:
        return set()
    try:
        unedited = versions.load(listing)
    except Damaged:
        return {record.content for record in version.package.records()}
    open_ids = _open_beside_closed_copies(archive, unedited)
    if open_ids is None or (open_now := _open_if_any_is_closed(archive, version)) is None:
        return set()
    opened_since = bytes_of(version.package, open_now)
    open_ids |= {file.id for file in unedited.package.managed() if file.sha256 in opened_since}
    return copies_in(unedited.package, open_ids)


def _open_if_any_is_closed(archive: Archive, version: Version) -> set[str] | None:
    """Return the ids of the open files, or None if no version has a closed one that the metadata could give away."""
    open_ids = public_references(archive, version)
    if open_ids is None and _may_have_closed_files(archive, version):
        return {stream.id for stream in version.package.datastreams()}
    return open_ids


def _for_strangers(package: Package, open_ids: Collection[str], copies: Collection[str]) -> Package:
    """Take closed content and secrets out of the metadata. With none in it, the same object comes back."""
    package = without_further_tag_files(without_copies_of_files(package, open_ids, copies, is_thorough=True))
    return with_texts_changed(package, _redacted, Metadata)


def _signature(archive: Archive, sha256: str, expires: str) -> str:
    return hmac.digest(archive.secret, f"url {sha256} {expires}".encode(), "sha256").hex()


def _is_offered_to_all(archive: Archive) -> ColumnElement[bool]:
    """A source's current setting decides. One that the settings no longer name keeps the access that it last had."""
    access = archive.settings.access_by_source
    public_sources = [name for name in access if access[name] == "public"]
    last = _versions.alias()
    is_still_public = exists().where(
        last.c.sequence == _assets.c.sequence, (last.c.access == "public") | last.c.source.in_(public_sources)
    )
    later = _versions.alias()
    was_closed_since = exists().where(
        later.c.asset == _versions.c.asset,
        later.c.sequence > _versions.c.sequence,
        later.c.source == IMPORT,
        later.c.access != "public",
    )
    is_public_as_stored = and_(
        _versions.c.source.not_in(access),
        _versions.c.access == "public",
        is_still_public,
        ~source_access.was_last_restricted(_versions.c.source),
    )
    # A version that an older catalog lacks may restrict or delete the asset.
    is_outdated = exists().where(schema.facts.c.name == schema.LACKED_ASSET_FACT + _assets.c.identifier)
    return and_(
        ~_assets.c.deleted,
        ~is_outdated,
        ~was_closed_since,
        ~has_pending_rights(_assets.c.identifier),
        or_(_versions.c.source.in_(public_sources), is_public_as_stored),
    )


def _may_have_closed_files(archive: Archive, version: Version) -> bool:
    """Tell whether any version of the asset may close a file, be that held, referenced, or only named in metadata."""
    asset = version.lineage.asset
    if may_restrict(version.package) or any(
        summary_may_restrict(row.summary) for row in archive.versions.history(asset)
    ):
        return True
    # The summaries of release 0.1 do not say.
    uses = select(_uses.c.sequence).join(_versions, _versions.c.sequence == _uses.c.sequence)
    doubtful = uses.where(_versions.c.asset == asset, _uses.c.restricted)
    with archive.catalog.reading() as connection:
        is_any_marked = connection.scalar(doubtful.limit(1)) is not None
    return is_any_marked or first_open_sequence(archive.catalog, asset) > 0


def _first_open_use(archive: Archive, sha256: str, newest_first: list[Any], closes_bytes: ClosesBytes) -> Any:
    last_uses = {use.asset: use for use in reversed(newest_first)}
    for use in list(last_uses.values())[:_MOST_ASSETS_JUDGED]:
        last_holder = select(func.max(_uses.c.sequence)).join(_versions, _versions.c.sequence == _uses.c.sequence)
        with archive.catalog.reading() as connection:
            last = connection.scalar(last_holder.where(_uses.c.sha256 == sha256, _versions.c.asset == use.asset))
        if not any(closes_bytes(use.asset, sequence, sha256) for sequence in {use.sequence, last}):
            return use
    return None


def _without_our_keys(archive: Archive, version: Version) -> Version:
    """An earlier release stored references with whatever `rewrite` had put into them."""
    source = archive.settings.sources.get(version.custody.source)
    secret_starts = tuple(url for url in (source.rewrite.values() if source else ()) if redact(url) != url)
    if not secret_starts:
        return version
    starts = tuple(map(without_passwords, secret_starts))
    starts_with_a_key = tuple(start for start in starts if redact(start) != start)

    def cleaned(url: str) -> str:
        """Where we added only a login, a signature in the query is the producer's, and readers need it."""
        bare = without_passwords(url)
        if bare.startswith(starts_with_a_key):
            return redact(url)
        return bare if bare.startswith(starts) else url

    package = version.package.with_datastreams(lambda stream: replace(stream, urls=tuple(map(cleaned, stream.urls))))
    return replace(version, package=package)


def _without_collected_urls(stream: Datastream) -> Datastream:
    return replace(stream, urls=()) if stream.holding is Holding.MANAGED else stream


def _redacted(part: str | Metadata) -> str | Metadata:
    return redact(part) if isinstance(part, str) else _record_with(part, redact)


def _without_passwords(part: str | Metadata) -> str | Metadata:
    return without_passwords(part) if isinstance(part, str) else _record_with(part, without_passwords)


def _record_with(record: Metadata, change: Callable[[str], str]) -> Metadata:
    def while_wanted(piece: str) -> str:
        stop_if_abandoned()
        return change(piece)

    return record_with(record, while_wanted)
