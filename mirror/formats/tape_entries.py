"""What goes in a tape record on each of the three kinds of tape."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass

from mirror.formats import tape, xml
from mirror.formats.arc import record_url
from mirror.formats.didl_reader import read_didl
from mirror.formats.didl_writer import write_didl
from mirror.formats.oai_records import RawRecord, read_provenance, write_provenance
from mirror.formats.tape import DECLARE_OURS, TapeRecord
from mirror.formats.xml import Element, leaf, tag
from mirror.model.errors import Damaged, Problem
from mirror.model.history import Custody, Event, Extent, Hop, Version


@dataclass(frozen=True, slots=True)
class Received:
    """A record as a source sent it."""

    source: str
    record: RawRecord
    hop: Hop
    well_formed: bool
    gist: str = ""  # a digest of what it offers, less what changes with each request


def write_harvested(received: Received, outcome: str, asset: str, problems: tuple[Problem, ...], stamp: str) -> bytes:
    header, payload = received.record.header, received.record.data
    rows = (leaf("m:problem", p.detail, {"code": p.code, "xpath": p.xpath, "uri": p.uri}) for p in problems)
    values = {"source": received.source, "outcome": outcome, "asset": asset, "gist": received.gist, "stamp": stamp}
    extras = [write_provenance((received.hop,)), tag("m:harvest", DECLARE_OURS | values, *rows)]
    if not received.well_formed:  # as it is, it would break the whole tape
        payload = tag("m:malformed", DECLARE_OURS, base64.encodebytes(payload).decode()).encode()
    return tape.write_record(header.identifier, header.datestamp or received.hop.harvested, extras, payload)


def harvested_bytes(record: TapeRecord) -> bytes:
    """The record as it was received."""
    if record.payload.startswith(b"<m:malformed"):
        return base64.b64decode(xml.text(xml.parse_own(record.payload)))
    return record.payload


def write_version(version: Version, placed: Mapping[str, Extent]) -> bytes:
    """`placed` says, by SHA-256, where each managed datastream is."""
    custody, lineage = version.custody, version.lineage
    values = {
        "sequence": version.sequence,
        "source": custody.source,
        "owner": custody.owner,
        "ownerOrigin": custody.owner_origin,
        "access": custody.access,
        "upstreamVersion": custody.upstream_number or None,
        "started": custody.started,
    }
    digests = dict.fromkeys(stream.sha256 for stream in version.package.managed())
    ours = tag(
        "m:custody",
        DECLARE_OURS | values,
        *(leaf("m:set", spec) for spec in custody.sets),
        *(leaf("m:agent", value, {"name": name}) for name, value in custody.agent),
        _write_extent("m:harvested", version.harvested) if version.harvested else "",
        *("\n" + _write_extent("m:placed", placed[sha256], sha256) for sha256 in digests),
    )
    extras = [ours, write_provenance(version.provenance)] if version.provenance else [ours]
    document = write_didl(version.package, lineage, lambda stream: record_url(stream.sha256), stored=True)
    return tape.write_record(lineage.package_id, lineage.stamp, extras, document.encode())


def read_version(record: TapeRecord) -> Version:
    ours, reading = record.extra("custody"), read_didl(xml.parse_own(record.payload), stored=True)
    if ours is None or reading.lineage is None:
        raise Damaged(f"the tape record {record.identifier} is not a stored version")
    custody = Custody(
        ours.get("source", ""),
        ours.get("owner", ""),
        ours.get("ownerOrigin", ""),
        ours.get("access", "restricted"),
        tuple(xml.text(spec) for spec in xml.children(ours, "set")),
        int(ours.get("upstreamVersion", 0)),
        ours.get("started", ""),
        _read_pairs(ours, "agent"),
    )
    harvested = next(map(_read_extent, xml.children(ours, "harvested")), None)
    sequence = int(ours.get("sequence", 0))
    return Version(reading.lineage, custody, reading.package, read_provenance(record.admin), sequence, harvested)


def write_event(event: Event) -> bytes:
    details = (leaf("m:detail", value, {"name": name}) for name, value in event.details)
    payload = tag("m:event", DECLARE_OURS | {"kind": event.kind, "subject": event.subject}, *details)
    return tape.write_record(event.id, event.at, [], payload.encode())


def read_event(record: TapeRecord) -> Event:
    payload = xml.parse_own(record.payload)
    return Event(
        record.identifier,
        payload.get("kind", ""),
        record.date,
        payload.get("subject", ""),
        _read_pairs(payload, "detail"),
    )


def _read_pairs(parent: Element, name: str) -> tuple[tuple[str, str], ...]:
    return tuple((node.get("name", ""), xml.text(node)) for node in xml.children(parent, name))


def _write_extent(name: str, extent: Extent, sha256: str = "") -> str:
    values = {"sha256": sha256, "container": extent.container, "offset": extent.offset, "length": extent.length}
    return tag(name, values)


def _read_extent(element: Element) -> Extent:
    return Extent(element.get("container", ""), int(element.get("offset", 0)), int(element.get("length", 0)))
