"""A version from another mirror's archive tape. Its word that a signature held counts only if we can check it."""

from dataclasses import replace

from mirror.archive.changes import RecordChange, Submission
from mirror.archive.spool.disk_collections import Listed
from mirror.archive.spool.spool import Spool
from mirror.config.settings import IMPORT
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.arc_warc import record_url
from mirror.formats.containers.tape import TapeRecord
from mirror.formats.containers.tape_payloads import Received
from mirror.formats.digests import digest_of
from mirror.formats.metadata import referred_rights
from mirror.formats.metadata.rights import restricted
from mirror.formats.packages.base_reader import check_depth
from mirror.formats.packages.comparison import same_content
from mirror.formats.packages.partner_limits import structure_depth
from mirror.model import times
from mirror.model.claims import Claim
from mirror.model.errors import PackageRejected
from mirror.model.package import Datastream, Digest, Holding, Receipt, Verified, weakest
from mirror.model.versions import Version
from mirror.workflows.importing.container_files import Arcs
from mirror.workflows.importing.histories.moved_records import is_out_of_reach, last_record_of_another_asset
from mirror.workflows.importing.importer import Importer, entry_of
from mirror.workflows.importing.members import missing
from mirror.workflows.sources import Source
from mirror.workflows.verify.collect import Collected
from mirror.workflows.verify.download_digests import check_declared
from mirror.workflows.verify.record import verify_record

_LEVELS_THAT_A_MIRROR_ADDS = 110  # A division's pointers may nest as deep as divisions do.


def version_entry(
    importer: Importer, record: TapeRecord, original: TapeRecord | None, arcs: Arcs, earlier: Listed
) -> RecordChange:
    """`earlier` has the ids of the packages that these tapes hold up to this one."""
    version = tape_payloads.read_version(record)
    arcs.cite(record_url(stream.sha256) for stream in version.package.managed())
    check_depth(structure_depth(version.package) - _LEVELS_THAT_A_MIRROR_ADDS)
    lineage = version.lineage
    hops = version.provenance
    package_id = importer.package_id(lineage.package_id)
    source = importer.source_of(version)
    newest = importer.archive.versions.newest(lineage.asset)
    claim = Claim(
        asset=lineage.asset,
        sender=importer.sender(lineage.asset, lineage.origin, source),
        datestamp=hops[0].datestamp if hops else lineage.stamp,
        origin=lineage.origin,
        provenance=hops,
        upstream_number=upstream_number(version, source),
        is_imported=True,
        comes_after=newest.sequence if newest and earlier.has(newest.package_id) else 0,
    )
    claim = importer.as_believed(claim)
    is_astray = source is not None and _is_astray(importer, version, claim, source)
    if lineage.deleted and last_record_of_another_asset(importer, claim):
        original = None  # Its record would pass for the deletion of that other asset.
    received = tape_payloads.read_harvested(original).received if original else None
    is_as_signed = source and received and not is_astray and _is_as_signed(version, received, source)
    if source and source.settings.needs_signatures and not (is_as_signed or is_astray or lineage.deleted):
        # Under `import`, the source's deletions find only what is named by their header.
        is_astray = source.settings.identify_by == "content"
        if not is_astray:
            claim = replace(claim, sender=importer.sender_in_place_of(source, lineage.asset, lineage.origin))
    if is_astray or _is_an_edit_of_a_closed_copy(importer, version):
        claim = importer.out_of_reach(claim)
    if settled := importer.settled(claim, package_id):
        return settled
    ceiling = Verified.SIGNATURE if is_as_signed else Verified.CHECKSUM
    if source and is_astray and (objection := importer.objection_out_of_reach(source, claim)):
        importer.refused_copies[lineage.asset] = objection
        return objection
    if version.custody.agent and lineage.asset in importer.refused_copies:
        return importer.refused_copies[lineage.asset]
    # We have checked the package against nothing but the tape's own digest, which anyone can write.
    verified = Verified.NONE if importer.is_unattended else weakest(lineage.verified, ceiling)
    submission = Submission(
        claim=claim,
        sets=version.custody.sets,
        verified=verified,
        package_id=package_id,
        withdrawn_there=importer.withdrawn_there,
    )
    if lineage.deleted:
        return entry_of(submission, None, received)

    return entry_of(submission, _collected(version, ceiling, arcs, importer.spool), received)


def _collected(version: Version, ceiling: Verified, arcs: Arcs, spool: Spool) -> Collected:
    def as_taken(stream: Datastream) -> Datastream:
        if stream.holding is not Holding.MANAGED:
            return stream
        if version.is_unearned(stream):
            stream = restricted(stream)
        receipt = stream.receipt or Receipt(xpath="", url="", at=times.now())
        return replace(stream, verified=weakest(stream.verified, ceiling), receipt=receipt)

    collected = Collected(package=version.package.with_datastreams(as_taken))
    try:
        for stream in collected.package.managed():
            _collect(stream, arcs, spool, collected)
    except BaseException:
        collected.discard()
        raise
    return collected


def _is_astray(importer: Importer, version: Version, claim: Claim, source: Source) -> bool:
    """Tell whether the source's record names another asset here. The other mirror may have its own way to name."""
    settings = source.settings
    asset = version.lineage.asset
    if version.lineage.deleted:
        return False
    if settings.identify_by == "content":
        is_named_alike = asset == settings.identifier_prefix + next(iter(version.package.identifiers), "")
    elif source.sender.url.rstrip("/").endswith("/packages"):  # Its records are versions, which name their assets.
        is_named_alike = asset.startswith(settings.identifier_prefix)
    else:
        is_named_alike = asset == settings.identifier_prefix + claim.provenance[0].identifier
    return not is_named_alike or is_out_of_reach(importer, claim)


def _is_an_edit_of_a_closed_copy(importer: Importer, version: Version) -> bool:
    """An edit at the other mirror names no source, and must not escape that of the version which it edits."""
    if not version.custody.agent:
        return False
    edited = next((each for each in importer.newest_first(version.lineage.asset) if each.provenance), None)
    is_closed = edited is not None and edited.custody.source == IMPORT and edited.custody.access != "public"
    return edited is not None and is_closed and importer.source_of(edited) is not None


def upstream_number(version: Version, source: Source | None) -> int:
    """What is filed under a source goes by that source's numbers, and the rest by the other mirror's."""
    return version.custody.upstream_number if source else version.lineage.number


def _collect(stream: Datastream, arcs: Arcs, spool: Spool, into: Collected) -> None:
    """After a repair there are several copies, and any good one will do."""
    url = record_url(stream.sha256)
    declared = replace(stream, digests=(Digest("sha256", stream.sha256), *stream.digests))
    refusal = missing(url)
    for member in arcs.copies(url):
        try:
            content = spool.holding(member.chunks(), (digest.algorithm for digest in declared.digests))
        except PackageRejected as error:  # A WARC record has a digest of its own.
            refusal = error
            continue
        try:
            check_declared(content, declared)
        except PackageRejected as error:
            refusal = error
            content.discard()
        else:
            into.keep(content)
            into.note_check(stream)
            return
    into.problems.append(refusal.problem(uri=stream.name or url))


def _is_as_signed(version: Version, received: Received, source: Source) -> bool:
    """Tell whether a harvest of the producer's record would have given this very version."""
    checked = verify_record(received.record, source, times.now())
    held = {s.id: s for s in version.package.managed()}
    if not (checked.plan and checked.claim) or checked.plan.problems or checked.verified != version.lineage.verified:
        return False
    candidates = checked.plan.candidates

    def as_collected(stream: Datastream) -> Datastream:
        known = held.get(stream.id)
        candidate = next(iter(candidates.get(stream.id, ())), None)
        if known is None or candidate is None or set(stream.digests) != set(known.digests):
            return stream
        is_by_value = candidate.location.data is not None and not stream.digests
        if is_by_value and digest_of("sha256", candidate.location.data or b"").value != known.sha256:
            return stream
        return replace(
            stream, sha256=known.sha256, size=known.size, encoding=known.encoding, verified=candidate.verified
        )

    is_its_asset = checked.claim.asset == version.lineage.asset
    package = referred_rights.as_judged_in(version.package, checked.plan.package.with_datastreams(as_collected))
    return is_its_asset and same_content(package, version.package)
