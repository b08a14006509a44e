"""Reads one record and checks its signatures. It uses no network and no catalog."""

import hashlib
import logging
import threading
from contextlib import nullcontext
from dataclasses import dataclass, field

from mirror.formats import xml
from mirror.formats.containers.tape_payloads import Received
from mirror.formats.oai.records import (
    MAX_IDENTIFIER_BYTES,
    MAX_RECORD_SIZE,
    RawRecord,
    is_too_long,
    read_header,
    read_provenance,
)
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.formats.packages.comparison import without_request_details
from mirror.formats.packages.registry import looks_readable
from mirror.formats.platforms.as_package import landing_page_of
from mirror.formats.platforms.registry import format_named
from mirror.formats.xml import Element
from mirror.model.claims import Claim
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Holding, Verified
from mirror.model.redaction import redact
from mirror.model.resolution import Resolution
from mirror.model.values import replace
from mirror.model.versions import Hop, Origin, deleted_asset
from mirror.signatures.verification import verified_over_all_hops
from mirror.workflows.sources import Source
from mirror.workflows.verify.fetch_plan import FetchPlan, plan_fetches
from mirror.workflows.verify.reading import read_metadata

LARGE_RECORD_SIZE = 8 << 20
_one_large_record = threading.Lock()  # Parsed, a record may take thirty times its size.
_log = logging.getLogger(__name__)


@dataclass(slots=True, kw_only=True)
class CheckedRecord:
    """What a record offers. With no claim, it is refused already."""

    received: Received
    claim: Claim | None = None
    plan: FetchPlan | None = None
    verified: Verified = Verified.NONE
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # If one of these is set, the plan is not whole until the record is verified again with what it leads to.
    details_url: str = ""
    landing_page: str = ""

    @property
    def identifier(self) -> str:
        return self.received.hop.identifier

    @property
    def asset(self) -> str:
        """Return the asset that it claims, or else the record's own identifier."""
        return self.claim.asset if self.claim else self.identifier

    @property
    def is_deletion(self) -> bool:
        return self.claim is not None and self.plan is None

    @property
    def size(self) -> int:
        return len(self.received.record.data)


def verify_record(record: RawRecord, source: Source, now: str, resolution: Resolution | None = None) -> CheckedRecord:
    header = record.header
    hop = Hop(
        base_url=source.sender.url,
        identifier=header.identifier,
        datestamp=header.datestamp,
        namespace="",
        harvested=now,
    )
    received = Received(source=source.name, record=record, hop=hop, well_formed=False, resolution=resolution)
    checked = CheckedRecord(received=received)
    try:
        with _one_large_record if len(record.data) > LARGE_RECORD_SIZE else nullcontext():
            check_parsed_record(checked, source)
    except PackageRejected as error:
        checked.claim = None
        checked.problems = [error.problem()]
    except Exception as error:  # noqa: BLE001 - a fault of ours must not cost more than the record that met it
        _log.debug("reading %s failed", header.identifier, exc_info=True)
        checked.claim = None
        checked.plan = None
        checked.problems = [Problem.of_our_own(error)]
    return checked


def check_parsed_record(checked: CheckedRecord, source: Source) -> None:
    """Fill in the offer as far as the record allows. Raise PackageRejected."""
    if len(checked.received.record.data) > MAX_RECORD_SIZE:
        raise PackageRejected(Code.TOO_LARGE, f"the record is larger than {MAX_RECORD_SIZE:,} bytes")
    element = xml.parse(checked.received.record.data)
    settings = source.settings
    checked.received = replace(checked.received, well_formed=True)
    header = read_header(element)
    if header.deleted:
        asset = settings.identifier_prefix + (deleted_asset(header.identifier) or header.identifier)
        checked.claim = Claim(
            asset=asset, sender=source.sender, datestamp=header.datestamp, provenance=(checked.received.hop,)
        )
        return
    holders = list(xml.children(element, "metadata"))
    if len(holders) != 1:
        raise PackageRejected(
            Code.MALFORMED, f"the record is not deleted, and has {len(holders) or 'no'} metadata elements"
        )
    received = checked.received
    parsed, findings = read_metadata(
        received.record.data,
        element,
        holders[0],
        source.trust,
        today=received.hop.harvested[:10],
        resolution=received.resolution,
        # A bare description in place of a package is a producer's fault, and must not end the files that we hold.
        packages_only=looks_readable(settings.metadata_prefix, ""),
    )
    checked.received = replace(received, hop=replace(received.hop, namespace=_namespace_of(parsed)))
    checked.warnings = parsed.warnings + findings.warnings
    checked.problems = list(dict.fromkeys(findings.problems))
    if not checked.problems and settings.needs_signatures and findings.package is not Verified.SIGNATURE:
        checked.problems = [Problem(Code.UNSIGNED, "no signature covers the package as a whole")]
    if checked.problems:
        checked.problems = [problem for problem in checked.problems if not problem.xpath][:1] or checked.problems
        return
    checked.claim = _claim(element, parsed, checked.received.hop, source)
    checked.plan = plan_fetches(parsed, findings, settings.collecting)
    checked.plan.obeys_robots = settings.obeys_robots(is_package=parsed.is_package)
    checked.verified = verified_over_all_hops(parsed, findings)
    checked.details_url = parsed.details_url
    checked.landing_page = landing_page_to_read(parsed, source)
    checked.received = replace(checked.received, gist=_gist(checked, checked.plan))


def _namespace_of(parsed: ParsedPackage) -> str:
    """Dataverse's stub has no namespace of its own, and nor has some JATS."""
    namespace = xml.namespace(parsed.element)
    syntax = None if parsed.is_package else format_named(parsed.format)
    return syntax.namespace if syntax and not namespace.startswith(syntax.namespace) else namespace


def landing_page_to_read(parsed: ParsedPackage, source: Source) -> str:
    """Return the landing page, if a harvest of the source looks for files there."""
    names_files = any(stream.holding is not Holding.LINK for stream in parsed.package.datastreams())
    is_wanted = source.settings.reads_landing_page(is_package=parsed.is_package, names_files=names_files)
    return landing_page_of(parsed) if is_wanted and not parsed.lineage else ""


def _claim(record: Element, parsed: ParsedPackage, hop: Hop, source: Source) -> Claim:
    hops = (hop, *read_provenance(record))
    lineage = parsed.lineage
    asset = hop.identifier
    if lineage:
        asset = lineage.asset
    if source.settings.identify_by == "content":
        if not parsed.package.identifiers:
            raise PackageRejected(
                Code.MALFORMED, 'identify_by is "content", but the package has no DII Identifier or OBJID'
            )
        asset = parsed.package.identifiers[0]
    if is_too_long(asset):
        raise PackageRejected(Code.TOO_LARGE, f"the asset's identifier is longer than {MAX_IDENTIFIER_BYTES} bytes")
    first = next(earlier for earlier in reversed(hops) if earlier.base_url)
    origin = lineage.origin if lineage and lineage.origin.url else Origin(first.base_url, first.datestamp)
    number = min(lineage.number, 2**31 - 1) if lineage else 0
    return Claim(
        asset=source.settings.identifier_prefix + asset,
        sender=source.sender,
        datestamp=hop.datestamp,
        origin=origin,
        provenance=hops,
        upstream_number=number,
    )


def _gist(checked: CheckedRecord, plan: FetchPlan) -> str:
    """Return a digest that ignores what is written anew for each request, signatures included."""
    if sum(len(record.content) for record in plan.package.linked_records()) > MAX_RECORD_SIZE:
        return checked.received.record.sha256  # Below, a section would be written out for each link to it.
    header = checked.received.record.header
    if not (plan.is_package or checked.details_url):  # Some platforms give every record the time of the request.
        header = replace(header, datestamp="")
    gist = hashlib.sha256(repr((header, without_request_details(plan.package), checked.verified)).encode())
    for candidate in (candidate for candidates in plan.candidates.values() for candidate in candidates):
        gist.update(
            f"{candidate.verified} {redact(candidate.location.url)} {len(candidate.location.data or b'')} ".encode()
        )
        gist.update(candidate.location.data or b"")
    return gist.hexdigest()
