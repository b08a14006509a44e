"""A record from anyone's tape: a package, a platform's record or other metadata, bare or in an OAI-PMH record."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, partial
from urllib.parse import parse_qsl

from mirror.archive.changes import RecordChange, Submission
from mirror.config.settings import Collecting
from mirror.formats import xml
from mirror.formats.containers import tape_payloads
from mirror.formats.containers.arc_warc import record_url
from mirror.formats.containers.tape import TapeRecord
from mirror.formats.containers.tape_payloads import Received
from mirror.formats.metadata import referred_rights, rights
from mirror.formats.oai.records import Header, RawRecord, read_header, read_provenance
from mirror.formats.packages.base_reader import ParsedPackage, xml_record
from mirror.formats.packages.registry import find_packages, only_package
from mirror.formats.platforms.registry import find_record
from mirror.formats.xml import Element
from mirror.model import times
from mirror.model.claims import Claim, Outcome
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.events import Event
from mirror.model.package import Datastream, Item, Package, Verified
from mirror.model.repositories import repository_at
from mirror.model.resolution import Resolution
from mirror.model.versions import Hop, Origin, Version, deleted_asset, deletion_id
from mirror.signatures.cut_out_packages import read_and_verify
from mirror.signatures.trust import Trust
from mirror.signatures.verification import Findings, verified_over_all_hops
from mirror.workflows.importing.collect_files import MAX_FILE_SIZE, Described, gather
from mirror.workflows.importing.container_files import Arcs
from mirror.workflows.importing.histories.dated_versions import Closes, DatedVersions, Place
from mirror.workflows.importing.histories.moved_records import (
    deletion_of_what_it_leaves,
    is_out_of_reach,
    last_record_of_another_asset,
)
from mirror.workflows.importing.importer import MOST_ASSETS_REMEMBERED, Importer, entry_of, failed
from mirror.workflows.importing.members import Member, missing
from mirror.workflows.sources import Source
from mirror.workflows.verify.collect import Collected
from mirror.workflows.verify.fetch_plan import plan_fetches
from mirror.workflows.verify.reading import read_metadata
from mirror.workflows.verify.record import landing_page_to_read

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, kw_only=True)
class _ForeignRecord:
    taped: TapeRecord
    raw: RawRecord
    root: Element
    hops: tuple[Hop, ...]  # the provenance that the tape has for it
    header: Header
    is_oai: bool  # It is an OAI-PMH record, and not a bare package.
    resolution: Resolution | None  # what it led to, which only a mirror's harvest tape has

    @classmethod
    def of(cls, taped: TapeRecord) -> "_ForeignRecord":
        raw = RawRecord.of(tape_payloads.harvested_bytes(taped))
        root = xml.parse(raw.data)
        hops = read_provenance(taped.admin)
        is_oai = xml.local(root) == "record" and xml.child(root, "header") is not None
        header = read_header(root) if is_oai else Header(hops[0].identifier if hops else taped.identifier)
        is_harvested = hops and taped.extra("harvest") is not None
        resolution = tape_payloads.read_harvested(taped).received.resolution if is_harvested else None
        return cls(taped=taped, raw=raw, root=root, hops=hops, header=header, is_oai=is_oai, resolution=resolution)

    @property
    def datestamp(self) -> str:
        return (self.hops[0].datestamp if self.hops else self.header.datestamp) or times.normalise(self.taped.date)

    def summary(self) -> Version | None:
        """Return the version that it became, which only a mirror's harvest tape has."""
        if self.taped.extra("summary") is None:
            return None
        return tape_payloads.read_summary(tape_payloads.read_harvested(self.taped).summary)

    @property
    def as_received(self) -> Received | None:
        """Return it as its producer sent it, if the tape has that."""
        if not (self.is_oai and self.hops):
            return None
        return Received(source="", record=self.raw, hop=self.hops[0], well_formed=True, resolution=self.resolution)


class ForeignRecords:
    """Serves one batch of tapes, whose records may come in any order."""

    def __init__(self, importer: Importer, arcs: Arcs, closed_there: set[str]) -> None:
        """`closed_there` has the assets that a mirror's events on these tapes withdraw or close."""
        self._importer = importer
        self._closed_there = closed_there
        self._arcs = arcs
        self._dated = DatedVersions(importer)
        self._uncommitted: set[str] = set()  # the assets that the present batch may change
        self._uncommitted_records: set[str] = set()  # the identifiers of its records

    def changes(self, taped: TapeRecord) -> Iterator[RecordChange | Event | None]:
        """After a None, all that came before must be committed first. Raise PackageRejected or Damaged."""
        record = _ForeignRecord.of(taped)
        its_asset = summary.lineage.asset if (summary := record.summary()) else ""
        source = self._importer.source_at(record.hops[0].base_url if record.hops else "", record.header, its_asset)
        try:
            yield from self._changes(record, source)
        except PackageRejected:
            if rights.forbids(record.root):
                yield from self._missed_unread(record, source)
            raise

    def _missed_unread(self, record: _ForeignRecord, source: Source | None) -> Iterator[RecordChange | Event | None]:
        """Its package cannot be read, but its restriction can. That counts where a sound record's would."""
        importer = self._importer
        yield from self._commit()
        asset = self._asset_by_header(record, source)
        stated = _claim(importer, record, asset, source)
        package_id = importer.package_id(_package_id(record, asset))
        place = _place_of(stated, Closes.SOME_FILES)
        yield from self._note_under_its_header(record, source, package_id, place)
        settled = importer.settled(importer.as_believed(stated), package_id)
        if not (settled and settled.problems):
            yield from self._dated.missed(asset, package_id, place)

    def _changes(self, record: _ForeignRecord, source: Source | None) -> Iterator[RecordChange | Event | None]:
        importer = self._importer
        read = cache(partial(self._read_with_its_rights, record, source))
        if not record.header.deleted:
            with suppress(PackageRejected):  # It is raised again below, unless we hold the record.
                self._arcs.cite(_names_cited_by(*read()))
        if source and record.header.identifier in self._uncommitted_records:
            yield from self._commit()  # A deletion names its asset only by the record before it.
        asset = self._asset_of(record, source, read)
        if asset in self._uncommitted or len(self._uncommitted) >= MOST_ASSETS_REMEMBERED:
            yield from self._commit()  # A record is judged against the one before it.
        self._uncommitted.add(asset)
        self._uncommitted_records.add(record.header.identifier)
        is_named_by_its_header = source is None or asset == source.settings.identifier_prefix + record.header.identifier
        if source and not (record.header.deleted or is_named_by_its_header):
            yield from self._dated.missed_as(_record_name(record, source), asset)
        stated = _claim(importer, record, asset, source)
        claim = importer.as_believed(stated)
        is_astray = not record.header.deleted and is_out_of_reach(importer, claim)
        claim = importer.out_of_reach(claim) if is_astray else claim
        package_id = importer.package_id(_package_id(record, asset))
        if record.header.deleted and is_named_by_its_header:
            yield from self._note_under_its_header(record, source, package_id, _place_of(stated, Closes.EVERYTHING))
        submission = Submission(
            claim=claim, sets=record.header.sets, package_id=package_id, withdrawn_there=importer.withdrawn_there
        )
        settled = importer.settled(claim, package_id)
        change = self._closed_under_another_name(record, asset) or settled
        if change and settled and settled.outcome is not Outcome.STALE:
            yield change
            return
        if record.header.deleted:
            closes = Closes.EVERYTHING
            change = change or entry_of(submission, None, record.as_received)
        else:
            closes = Closes.of_package(read()[0].package)
            change = change or (importer.objection_out_of_reach(source, claim) if source and is_astray else None)
            change = change or self._entry(record, source, submission, *read())
        place = _place_of(stated, closes)
        if change.problems or is_astray:
            yield from self._missed_where_it_is_held(stated, package_id, place)
        yield from self._dated.changes(change, asset, package_id, place, deletion_of_what_it_leaves(importer, change))

    def _missed_where_it_is_held(
        self, stated: Claim, package_id: str, place: Place
    ) -> Iterator[RecordChange | Event | None]:
        """The record does not move to the asset that it names, so its restriction counts for the one that it has."""
        seen = last_record_of_another_asset(self._importer, stated)
        if place.closes and seen and seen.held_asset:
            yield from self._dated.missed(seen.asset, f"{package_id} under another name", place)

    def _closed_under_another_name(self, record: _ForeignRecord, asset: str) -> RecordChange | None:
        """The other mirror's events would not reach the asset."""
        if not self._closed_there or record.header.deleted or (summary := record.summary()) is None:
            return None
        theirs = summary.lineage.asset
        if theirs == asset or theirs not in self._closed_there:
            return None
        said = f"the other mirror has withdrawn or closed it as {theirs}; import its archive tapes too"
        return failed(asset, Problem(Code.IDENTIFIER_CONFLICT, said))

    def _commit(self) -> Iterator[None]:
        self._uncommitted.clear()
        self._uncommitted_records.clear()
        yield None

    def _asset_of(
        self, record: _ForeignRecord, source: Source | None, read: Callable[[], tuple[ParsedPackage, Findings]]
    ) -> str:
        """A source's record gets the name that a harvest gives it, so that the source's later records close it."""
        if source is None or record.header.deleted:
            return self._asset_by_header(record, source)
        prefix = source.settings.identifier_prefix
        parsed, _ = read()
        if source.settings.identify_by != "content":
            return prefix + (parsed.lineage.asset if parsed.lineage else record.header.identifier)
        if not parsed.package.identifiers:
            raise PackageRejected(
                Code.MALFORMED, 'identify_by is "content", but the package has no DII Identifier or OBJID'
            )
        return prefix + parsed.package.identifiers[0]

    def _asset_by_header(self, record: _ForeignRecord, source: Source | None) -> str:
        name = record.header.identifier
        if source is None:
            return name
        prefix = source.settings.identifier_prefix
        if named := deleted_asset(name):
            return prefix + named
        seen = self._importer.archive.source_records.known(source.sender.source, [name]).seen.get(name)
        return seen.asset if seen and seen.asset else prefix + name

    def _note_under_its_header(
        self, record: _ForeignRecord, source: Source | None, package_id: str, place: Place
    ) -> Iterator[RecordChange | Event | None]:
        """A deletion or an unreadable record has no content by which to name its asset."""
        if source and source.settings.identify_by == "content":
            yield from self._dated.note_for_later(_record_name(record, source), package_id, place)

    def _entry(
        self,
        record: _ForeignRecord,
        source: Source | None,
        submission: Submission,
        parsed: ParsedPackage,
        findings: Findings,
    ) -> RecordChange:
        if problem := _objection(record, parsed, findings, source):
            collected = Collected(package=parsed.package, problems=[problem])
        else:
            find = partial(_find_in_arcs, self._arcs, times.normalise(record.taped.date))
            needs_signatures = bool(source and source.settings.needs_signatures)
            described = Described(reading=parsed, find=find, findings=findings, needs_signatures=needs_signatures)
            collected = gather(described, self._importer.spool)
        submission = replace(submission, verified=verified_over_all_hops(parsed, findings))
        return entry_of(submission, collected, record.as_received)

    def _read_with_its_rights(self, record: _ForeignRecord, source: Source | None) -> tuple[ParsedPackage, Findings]:
        """On a mirror's harvest tape, only the summary says that a file which the record refers to has closed it."""
        parsed, findings = self._read(record, source)
        if (summary := record.summary()) is None:
            return parsed, findings
        return replace(parsed, package=referred_rights.as_judged_in(summary.package, parsed.package)), findings

    def _read(self, record: _ForeignRecord, source: Source | None) -> tuple[ParsedPackage, Findings]:
        holder = xml.child(record.root, "metadata") if record.is_oai else record.root
        if holder is None:
            raise PackageRejected(Code.MALFORMED, "the record is not deleted, and has no metadata")
        trust = source.trust if source else Trust([], datetime.now(UTC))
        is_package = bool(find_packages(holder))
        if record.resolution or (not is_package and find_record(holder)):
            today = self._importer.archive.catalog.now()[:10]
            return read_metadata(record.raw.data, record.root, holder, trust, today=today, resolution=record.resolution)
        if not is_package:
            metadata_alone = Package(Item(metadata=(xml_record(holder),)))
            return ParsedPackage(format="metadata", element=holder, package=metadata_alone), Findings()
        package = only_package(holder)
        outermost = record.root if record.is_oai else package
        return read_and_verify(record.raw.data, outermost, package, trust, record.taped.admin.nsmap)


def _package_id(record: _ForeignRecord, asset: str) -> str:
    """It follows from the record, so that a second import knows it."""
    unique = uuid.uuid5(uuid.NAMESPACE_URL, f"{asset} {record.taped.date} {record.raw.sha256}")
    return deletion_id(asset, unique) if record.header.deleted else unique.urn


def _record_name(record: _ForeignRecord, source: Source) -> str:
    """Return a name for notes. Unlike an asset's name, no other source and no depositor can take it."""
    return uuid.uuid5(uuid.NAMESPACE_URL, f"{repository_at(source.sender.url)} {record.header.identifier}").urn


def _place_of(stated: Claim, closes: Closes) -> Place:
    return Place(stated.origin.datestamp if stated.origin else stated.datestamp, 0, closes)


def _claim(importer: Importer, record: _ForeignRecord, asset: str, source: Source | None) -> Claim:
    hops = record.hops
    datestamp = record.datestamp
    origin = Origin(importer.archive.settings.oai_url, datestamp)
    if hops:
        origin = Origin(hops[-1].base_url, hops[-1].datestamp)
    sender = importer.sender(asset, origin, source)
    return Claim(asset=asset, sender=sender, datestamp=datestamp, origin=origin, provenance=hops, is_imported=True)


def _objection(
    record: _ForeignRecord, parsed: ParsedPackage, findings: Findings, source: Source | None
) -> Problem | None:
    """Return what refuses the record before any file is read."""
    is_unsigned = not findings.problems and findings.package is not Verified.SIGNATURE
    if source and source.settings.needs_signatures and is_unsigned:
        return Problem(Code.UNSIGNED, "no signature covers the package as a whole")
    # Stored without its files, the record would count as dealt with, and no harvest would fetch them.
    page = parsed.details_url or (landing_page_to_read(parsed, source) if source else "")
    if page and not record.resolution:
        detail = "only this page names the record's files, and an import fetches nothing; harvest the record"
        return Problem(Code.UNRESOLVABLE_LOCATION, detail, uri=page)
    return None


def _names_cited_by(parsed: ParsedPackage, findings: Findings) -> Iterator[str]:
    settings = Collecting(max_datastream_size=MAX_FILE_SIZE)
    planned = plan_fetches(parsed, findings, settings, resolves=False).package  # It has every digest.
    for stream in planned.managed():
        for location in parsed.locations.get(stream.id, ()):
            yield from _names_in_arcs(stream, location.url)


def _names_in_arcs(stream: Datastream, reference: str) -> tuple[str, ...]:
    """Return the names under which the file may be, the likeliest first."""
    by_digest = [record_url(digest.value) for digest in stream.digests if digest.algorithm == "sha256"]
    # aDORe refers to an ARC record by an OpenURL that names it.
    by_openurl = [value for key, value in parse_qsl(reference.partition("?")[2]) if key == "rft_id"]
    return (*by_digest, reference, *by_openurl, *stream.identifiers)


def _find_in_arcs(arcs: Arcs, record_date: str, stream: Datastream, reference: str) -> Member:
    for name in _names_in_arcs(stream, reference):
        if copies := arcs.copies(name):
            return _capture_meant(copies, stream, record_date)
    raise missing(reference)


def _capture_meant(copies: list[Member], stream: Datastream, record_date: str) -> Member:
    """A URL may have been crawled more than once. A digest says which capture is meant, and else the date must."""
    if len(copies) == 1:
        return copies[0]
    if stream.digests:
        return next((copy for copy in reversed(copies) if copy.has_digests(stream.digests)), copies[-1])
    dated = [copy for copy in reversed(copies) if copy.captured and record_date]
    nearest = min(dated, key=lambda copy: abs(times.moment(copy.captured) - times.moment(record_date)), default=None)
    chosen = nearest or copies[-1]
    when = chosen.captured or "last"
    _log.warning("%s was captured %d times, and no digest says which is meant; took %s", chosen.path, len(copies), when)
    return chosen
