"""The SIP that delivers one version, or one deletion, to a target."""

import hashlib
import re
from dataclasses import replace

from mirror.archive.access import (
    find_datastream,
    signed_query,
    without_closed_copies,
)
from mirror.archive.archive import Archive
from mirror.config.settings import TargetSettings
from mirror.formats import namespaces
from mirror.formats.metadata import premis
from mirror.formats.oai.records import write_provenance
from mirror.formats.scape.entities import representations_of
from mirror.formats.scape.entity_writer import Entity, write_entity
from mirror.formats.scape.metadata_records import derived_description
from mirror.model import times
from mirror.model.package import Datastream, Item, Metadata, Role
from mirror.model.versions import Hop, Version

_UUID = re.compile(r"[0-9a-f-]{36}")
_REMOTE_ID = re.compile(r"mirror-[0-9a-f]{32}")


def remote_id_for(asset: str) -> str:
    """Return an id that is the same for one asset at every mirror, and safe in a path and as an XML ID."""
    return asset if _REMOTE_ID.fullmatch(asset) else f"mirror-{hashlib.sha256(asset.encode()).hexdigest()[:32]}"


def marker_of(version: Version) -> str:
    """Return the words by which we know this very version at the target.

    It is in the descriptive record, which every server keeps.
    """
    return found[0] if (found := _UUID.search(version.lineage.package_id)) else version.lineage.package_id


def has_been_at(version: Version, *oai_urls: str) -> bool:
    """Tell whether it was delivered to us by way of one of these. Sending it on there would never end."""
    records = (record.content for record in version.package.root.metadata if record.role is Role.PROVENANCE)
    return _REMOTE_ID.fullmatch(version.lineage.asset) is not None and any(
        f">{url}<" in r for r in records for url in oai_urls
    )


def write_sip(archive: Archive, target: TargetSettings, version: Version, content: Version, remote_id: str) -> bytes:
    """`content` is the version itself or, for a deletion, the last one before it: the API cannot delete."""
    lineage = version.lineage
    settings = archive.settings
    package = archive.restrictions.as_delivered(without_closed_copies(archive, content))
    ours = Hop(
        base_url=settings.oai_url,
        identifier=lineage.asset,
        datestamp=lineage.stamp,
        namespace=namespaces.DIDL,
        harvested=times.now(),
        altered=True,
    )
    records: tuple[Metadata, ...] = (
        derived_description(package, lineage.asset, lineage.package_id),
        *package.root.metadata,
        Metadata(content=write_provenance((ours, *content.provenance)), role=Role.PROVENANCE),
    )
    representations = representations_of(package)
    if lineage.deleted:
        note = f"deleted at {lineage.origin.url}"
        deletion = premis.PremisEvent(
            id=lineage.package_id,
            type="deletion",
            at=lineage.stamp,
            agent=("Software", settings.archive.name),
            objects=(("URI", lineage.asset),),
            note=note,
        )
        event = [premis.write_event(deletion)]
        representations = [replace(r, metadata=premis.with_events(r.metadata, event, r.id)) for r in representations]
        records = records if representations else premis.with_events(records, event, remote_id)
    package = replace(package, root=replace(package.root, metadata=records, children=tuple(representations)))
    judge = archive.restrictions.judge_of_bytes()

    def locate(_representation: Item, stream: Datastream) -> str:
        url = f"{settings.server.url}/datastreams/{stream.sha256}"
        found = find_datastream(archive, stream.sha256, judge)
        if target.file_urls == "lasting" or (found and found.is_public and not settings.server.require_login):
            return url
        return f"{url}?{signed_query(archive, stream.sha256, target.url_lifetime)}"

    other_ids = (
        ("asset", lineage.asset),
        ("package", lineage.package_id),
        *(("content", name) for name in package.identifiers),
    )
    return write_entity(
        Entity(id=remote_id, package=package, version=lineage.number, state="NEW", other_ids=other_ids), locate
    ).encode()
