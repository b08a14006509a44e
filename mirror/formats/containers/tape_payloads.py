"""What goes in a tape record on each of the three kinds of tape."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass

from mirror.formats import xml
from mirror.formats.containers import early_versions, tape
from mirror.formats.containers.arc_warc import record_url
from mirror.formats.containers.summary_marks import Mark, MarkedDatastream, marks_in
from mirror.formats.containers.tape import DECLARE_OURS, TapeRecord
from mirror.formats.metadata import referred_rights, rights
from mirror.formats.oai.records import RawRecord, read_provenance, write_provenance
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.didl_reader import read_didl
from mirror.formats.packages.didl_writer import write_didl
from mirror.formats.xml import Element, leaf, tag
from mirror.model.errors import Code, Damaged, PackageRejected, Problem
from mirror.model.events import Event
from mirror.model.package import Datastream, Holding, Item, Package
from mirror.model.resolution import Link, Resolution
from mirror.model.versions import Custody, Extent, Hop, Version

REFETCHED = "refetched"  # the outcome of a record that stands in for a damaged one
RULES = 2  # A version that names none is mended as it is read; see `early_versions`.
_HELD = (Holding.MANAGED, Holding.WITHHELD)


@dataclass(frozen=True, kw_only=True)
class Received:
    """A record as a source sent it."""

    source: str
    record: RawRecord
    hop: Hop
    well_formed: bool
    gist: str = ""  # a digest of what it offers, less what changes with each request
    resolution: Resolution | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Taped:
    """A record on the harvest tape, with what came of it."""

    received: Received
    outcome: str
    asset: str
    stamp: str
    problems: tuple[Problem, ...] = ()
    summary: str = ""  # of the version that it made
    commit: int = 0  # orders the records that share a stamp
    is_outdated: bool = False  # It is older than a record that has failed, and leaves that failure open.


def write_harvested(taped: Taped) -> bytes:
    received = taped.received
    header = received.record.header
    payload = received.record.data
    rows = (leaf("m:problem", p.detail, {"code": p.code, "xpath": p.xpath, "uri": p.uri}) for p in taped.problems)
    values = {
        "source": received.source,
        "outcome": taped.outcome,
        "asset": taped.asset,
        "gist": received.gist,
        "stamp": taped.stamp,
        "commit": taped.commit or None,
        "outdated": "true" if taped.is_outdated else None,
    }
    extras = [
        write_provenance((received.hop,)),
        tag("m:harvest", DECLARE_OURS | values, *rows),
        *filter(None, [taped.summary, _write_resolution(received.resolution) if received.resolution else ""]),
    ]
    if not received.well_formed:  # as it is, it would break the whole tape
        payload = tag("m:malformed", DECLARE_OURS, base64.encodebytes(payload).decode()).encode()
    return tape.write_record(header.identifier, header.datestamp or received.hop.harvested, extras, payload)


def read_harvested(record: TapeRecord) -> Taped:
    ours = record.extra("harvest")
    summary = record.extra("summary")
    raw = RawRecord.of(harvested_bytes(record))
    if ours is None:
        raise Damaged(f"the tape record {record.identifier} is not a harvested record")
    received = Received(
        source=ours.get("source", ""),
        record=raw,
        hop=read_provenance(record.admin)[0],
        well_formed=raw.data == record.payload,
        gist=ours.get("gist", ""),
        resolution=_read_resolution(record.extra("resolved")),
    )
    problems = tuple(
        Problem(Code(p.get("code", "")), xml.text(p), p.get("xpath", ""), p.get("uri", "")) for p in xml.children(ours)
    )
    outcome, asset, stamp = (ours.get(name, "") for name in ("outcome", "asset", "stamp"))
    summary_text = "" if summary is None else xml.canonical(summary).decode()
    return Taped(
        received=received,
        outcome=outcome,
        asset=asset,
        stamp=stamp,
        problems=problems,
        summary=summary_text,
        commit=int(ours.get("commit", 0)),
        is_outdated=ours.get("outdated") == "true",
    )


def _write_resolution(resolution: Resolution) -> str:
    links = (tag("m:file", {"url": link.url, "mediaType": link.media_type}) for link in resolution.links)
    document = leaf("m:document", resolution.document) if resolution.document else ""
    return tag("m:resolved", DECLARE_OURS | {"url": resolution.url}, *links, document)


def _read_resolution(element: Element | None) -> Resolution | None:
    if element is None:
        return None
    links = (Link(file.get("url", ""), file.get("mediaType", "")) for file in xml.children(element, "file"))
    return Resolution(url=element.get("url", ""), links=tuple(links), document=xml.text(xml.child(element, "document")))


def harvested_bytes(record: TapeRecord) -> bytes:
    """Return the record as it was received."""
    if record.payload.startswith(b"<m:malformed"):
        return base64.b64decode(xml.text(xml.parse_own(record.payload)))
    return record.payload


def write_version(version: Version, placed: Mapping[str, Extent]) -> bytes:
    """`placed` says, by SHA-256, where each managed datastream is."""
    lineage = version.lineage
    digests = dict.fromkeys(stream.sha256 for stream in version.package.managed())
    ours = _write_custody(
        version,
        _write_extent("m:harvested", version.harvested) if version.harvested else "",
        *("\n" + _write_extent("m:placed", placed[sha256], sha256) for sha256 in digests if sha256 in placed),
    )
    extras = [ours, write_provenance(version.provenance)] if version.provenance else [ours]
    document = write_didl(version.package, lineage, lambda stream: record_url(stream.sha256), stored=True)
    return tape.write_record(lineage.package_id, lineage.stamp, extras, document.encode())


def read_version(record: TapeRecord) -> Version:
    """Raise Damaged for whatever keeps the record from being read, so that it costs no other."""
    ours = _custody_of(record)
    try:
        reading = read_didl(xml.parse_own(record.payload), stored=True)
        if reading.lineage is None:
            raise Damaged(f"the tape record {record.identifier} is not a stored version")
        version = Version(
            lineage=reading.lineage,
            custody=_read_custody(ours),
            package=reading.package,
            provenance=read_provenance(record.admin, stored=True),
            sequence=sequence_of(record),
            harvested=next(map(_read_extent, xml.children(ours, "harvested")), None),
        )
        return version if ours.get("rules") else early_versions.mended(version, record.payload)
    except (PackageRejected, SyntaxError, ValueError, RecursionError) as error:
        raise Damaged(f"the tape record {record.identifier} is unreadable to this release: {error}") from None


def sequence_of(record: TapeRecord) -> int:
    return int(_custody_of(record).get("sequence", 0))


def read_places(record: TapeRecord) -> dict[str, Extent]:
    return {node.get("sha256", ""): _read_extent(node) for node in xml.children(_custody_of(record), "placed")}


def write_summary(version: Version) -> str:
    """Return all that the archive tape says of a version and that its harvested record does not.

    It is kept with that record and in the catalog, so that the version can be made again if its tape is lost.
    """
    marks = marks_in(version)
    streams = (
        _summary_of(stream, marks[stream.id])
        for stream in version.package.datastreams()
        if stream.holding in _HELD or (stream.holding is Holding.REFERENCED and marks[stream.id])
    )
    about = _write_custody(version), mirror_vocabulary.write_package(Package(), version.lineage)
    closed = tag("m:closed", None) if referred_rights.is_closed(version.package) else ""
    # With no file of its own to close, it may still close those of earlier versions.
    restricts = tag("m:restricts", None) if rights.may_restrict(version.package) else ""
    hops = tag("m:hops", None, write_provenance(version.provenance))
    return tag("m:summary", {**DECLARE_OURS, "marks": "1"}, *about, *streams, closed, restricts, hops)


def summary_may_restrict(summary: str) -> bool:
    """Tell it without parsing. No value can hold this, as `<` is escaped there."""
    return "<m:restricts" in summary


def summary_rules_out_rights(summary: str) -> bool:
    """Those of release 0.1 do not say."""
    return ' marks="1"' in summary and not summary_may_restrict(summary)


def _summary_of(stream: Datastream, mark: Mark) -> str:
    """A name and a media type may have come from the server, and not from the record."""
    values = {
        "id": stream.id,
        "holding": None if stream.holding is Holding.MANAGED else stream.holding,
        "name": stream.name,
        "mediaType": stream.media_type,
        "size": stream.size,
        "sha256": stream.sha256,
        "verified": stream.verified,
        "encoding": stream.encoding,
        "restricted": mark.value or None,
    }
    return tag("m:datastream", values)


def _read_summarised(element: Element, unmarked: Mark) -> Datastream:
    stream = mirror_vocabulary.read_datastream(element, stored=True)
    return MarkedDatastream(**vars(stream), mark=Mark(element.get("restricted", unmarked)))


def read_summary(text: str) -> Version:
    """Its package is only the managed, withheld and restricted datastreams, without their descriptions."""
    summary = xml.parse_own(text)
    custody = summary[0]
    unmarked = Mark.OPEN if summary.get("marks") else Mark.UNKNOWN
    streams = tuple(_read_summarised(node, unmarked) for node in xml.children(summary, "datastream"))
    restrictions = () if xml.child(summary, "restricts") is None else (rights.RESTRICTION,)
    package = Package(Item(children=streams), metadata=restrictions)
    if xml.child(summary, "closed") is not None:
        package = referred_rights.closed(package)
    lineage = mirror_vocabulary.read_lineage(summary[1])
    version = Version(
        lineage=lineage,
        custody=_read_custody(custody),
        package=package,
        provenance=read_provenance(summary, stored=True),
        sequence=int(custody.get("sequence", 0)),
    )
    return version if custody.get("rules") else early_versions.with_addresses_redacted(version)


def _write_custody(version: Version, *more: str) -> str:
    custody = version.custody
    values = {
        "sequence": version.sequence,
        "source": custody.source,
        "owner": custody.owner,
        "ownerOrigin": custody.owner_origin,
        "access": custody.access,
        "upstreamVersion": custody.upstream_number or None,
        "started": custody.started,
        "rules": RULES,
    }
    sets = (leaf("m:set", spec) for spec in custody.sets)
    agent = (leaf("m:agent", value, {"name": name}) for name, value in custody.agent)
    return tag("m:custody", DECLARE_OURS | values, *sets, *agent, *more)


def _custody_of(record: TapeRecord) -> Element:
    if (ours := record.extra("custody")) is None:
        raise Damaged(f"the tape record {record.identifier} is not a stored version")
    return ours


def _read_custody(ours: Element) -> Custody:
    return Custody(
        source=ours.get("source", ""),
        owner=ours.get("owner", ""),
        owner_origin=ours.get("ownerOrigin", ""),
        access=ours.get("access", "restricted"),
        sets=tuple(xml.text(spec) for spec in xml.children(ours, "set")),
        upstream_number=int(ours.get("upstreamVersion", 0)),
        started=ours.get("started", ""),
        agent=_read_pairs(ours, "agent"),
    )


def write_event(event: Event) -> bytes:
    details = (leaf("m:detail", value, {"name": name}) for name, value in event.details)
    payload = tag(
        "m:event", DECLARE_OURS | {"kind": event.kind, "subject": event.subject, "sequence": event.sequence}, *details
    )
    return tape.write_record(event.id, event.at, [], payload.encode())


def read_event(record: TapeRecord) -> Event:
    payload = xml.parse_own(record.payload)
    return Event(
        id=record.identifier,
        kind=payload.get("kind", ""),
        at=record.date,
        subject=payload.get("subject", ""),
        details=_read_pairs(payload, "detail"),
        sequence=int(payload.get("sequence", 0)),
    )


def _read_pairs(parent: Element, name: str) -> tuple[tuple[str, str], ...]:
    return tuple((node.get("name", ""), xml.text(node)) for node in xml.children(parent, name))


def _write_extent(name: str, extent: Extent, sha256: str = "") -> str:
    values = {"sha256": sha256, "container": extent.container, "offset": extent.offset, "length": extent.length}
    return tag(name, values)


def _read_extent(element: Element) -> Extent:
    return Extent(element.get("container", ""), int(element.get("offset", 0)), int(element.get("length", 0)))
