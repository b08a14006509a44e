"""What `show` tells of one asset. The fields are the keys of its JSON: they may be added to, and never change."""

from dataclasses import asdict, dataclass, field

from mirror.archive.archive import Archive
from mirror.archive.reports import find_asset
from mirror.archive.tables.inventory import fingerprints
from mirror.archive.tables.set_index import without_federator_sets
from mirror.archive.tables.versions import VersionRow
from mirror.formats.metadata.dublin_core import describe
from mirror.model.errors import Damaged
from mirror.model.findings import Format, Scan
from mirror.model.package import Datastream, Holding, Verified
from mirror.model.redaction import redact
from mirror.model.versions import Extent, Hop, Origin


@dataclass(frozen=True, slots=True, kw_only=True)
class DatastreamReport:
    id: str
    name: str
    media_type: str
    holding: Holding
    size: int | None
    sha256: str | None
    digests: dict[str, str]
    verified: Verified
    urls: list[str]
    collected_at: str | None
    container: str | None
    puid: str | None
    format: str | None
    format_note: str | None
    scan: str | None
    scan_detail: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class CataloguedVersion:
    """What is known of a version without its tape record."""

    version: int
    package: str
    stored: str
    source: str
    sets: tuple[str, ...]
    tape: str


@dataclass(frozen=True, slots=True, kw_only=True)
class VersionReport(CataloguedVersion):
    title: str | None
    content_identifiers: list[str]
    metadata_sha256: str
    origin: Origin
    verified: Verified
    changed_by: str | None
    provenance: list[Hop]
    datastreams: list[DatastreamReport]

    def verification(self) -> str:
        """Say in words what was checked. A package may be unsigned while each of its files has a checksum."""
        if self.verified is not Verified.NONE:
            return self.verified.value
        levels = [stream.verified for stream in self.datastreams if stream.sha256]
        checked = sum(level is not Verified.NONE for level in levels)
        if not checked:
            return "nothing: the record is unsigned" + (", and its files have no digests" if levels else "")
        files = "each file's digest" if checked == len(levels) else f"the digests of {checked} of {len(levels)} files"
        return f"{files}; the record itself is unsigned"


@dataclass(frozen=True, slots=True, kw_only=True)
class DamagedVersionReport(CataloguedVersion):
    damage: str
    datastreams: list[DatastreamReport] = field(default_factory=list)
    provenance: list[Hop] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class EventReport:
    at: str
    kind: str
    details: dict[str, str]


@dataclass(frozen=True, slots=True)
class DeletionReport:
    at: str
    source: str
    after_version: int


@dataclass(frozen=True, slots=True, kw_only=True)
class AssetReport:
    identifier: str
    source: str
    deleted: bool
    withdrawn: str | None  # the reason
    events: list[EventReport]  # the newest first
    delivered_to: dict[str, str]
    versions: list[VersionReport | DamagedVersionReport]  # the oldest first
    deletions: list[DeletionReport]


def asset_report(archive: Archive, identifier: str) -> AssetReport:
    history = archive.versions.history(find_asset(archive, identifier))
    newest = history[-1]
    asset = newest.asset
    return AssetReport(
        identifier=asset,
        source=newest.source,
        deleted=newest.deleted,
        withdrawn=archive.withdrawals.among([asset]).get(asset),
        events=[EventReport(event.at, event.kind, dict(event.details)) for event in archive.events.about(asset)],
        delivered_to=archive.deliveries.copies(asset),
        versions=[_version(archive, row) for row in history if not row.deleted],
        deletions=[DeletionReport(row.stamp, row.source, row.number) for row in history if row.deleted],
    )


def _version(archive: Archive, row: VersionRow) -> VersionReport | DamagedVersionReport:
    catalogued = CataloguedVersion(
        version=row.number,
        package=row.package_id,
        stored=row.stamp,
        source=row.source,
        sets=without_federator_sets(row.sets),
        tape=row.extent.container,
    )
    try:
        version = archive.versions.load(row)
    except Damaged as error:
        return DamagedVersionReport(**asdict(catalogued), damage=str(error))
    package = version.package
    digests = [stream.sha256 for stream in package.managed()]
    places = archive.versions.places(digests)
    formats = archive.findings.formats(digests)
    scans = archive.findings.scans(digests)
    _, metadata_digest = fingerprints(package)
    return VersionReport(
        **asdict(catalogued),
        title=next((redact(value) for name, value in describe(package) if name == "title"), None),
        content_identifiers=list(package.identifiers),
        metadata_sha256=metadata_digest,
        origin=version.lineage.origin,
        verified=version.lineage.verified,
        changed_by=dict(version.custody.agent).get("user"),
        provenance=list(version.provenance),
        datastreams=[
            _datastream(
                each, places.get(each.sha256), formats.get(each.sha256, Format()), scans.get(each.sha256, Scan())
            )
            for each in package.datastreams()
        ],
    )


def _datastream(stream: Datastream, place: Extent | None, found: Format, scan: Scan) -> DatastreamReport:
    digests = {digest.algorithm: digest.value for digest in stream.digests}
    if stream.holding is Holding.MANAGED:
        digests["sha256"] = stream.sha256
    return DatastreamReport(
        id=stream.id,
        name=stream.name,
        media_type=stream.media_type,
        holding=stream.holding,
        size=stream.size,
        sha256=stream.sha256 or None,
        digests=digests,
        verified=stream.verified,
        urls=[redact(url) for url in stream.urls],
        collected_at=stream.receipt.at if stream.receipt else None,
        container=place.container if place else None,
        puid=found.puid or None,
        format=found.name or None,
        format_note=found.note or None,
        scan=scan.verdict or None,
        scan_detail=scan.detail or None,
    )
