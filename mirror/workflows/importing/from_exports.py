"""A mirror's export, which has a place in its asset's history."""

from dataclasses import replace

from mirror.archive.changes import RecordChange, Submission
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.formats.packages.comparison import same_content
from mirror.model.claims import Claim, Outcome
from mirror.model.errors import Damaged
from mirror.model.package import Package
from mirror.model.versions import Lineage, Version
from mirror.signatures.verification import verified_over_all_hops
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.histories.dated_versions import Changes, Closes, DatedVersions, Place
from mirror.workflows.importing.importer import Importer, entry_of, unstored
from mirror.workflows.importing.options import ImportOptions
from mirror.workflows.verify.collect import Collected


def changes_from_an_export(
    importer: Importer, own: Claim, lineage: Lineage, described: Described, collected: Collected
) -> Changes:
    claim = _claim_of_an_export(importer, own, lineage)
    settled = importer.settled(claim) or _if_edited_since(importer, claim, collected.package)
    change = entry_unless_settled(claim, described, collected, settled)
    if settled and (settled.problems or _held_copies(importer, claim)):
        return iter([change])
    place = _place_of(claim, collected.package, is_unclear=described.may_close_absent_files)
    return DatedVersions(importer).changes(change, claim.asset, lineage.package_id, place)


def missed_export(
    importer: Importer, exported: ParsedPackage | None, options: ImportOptions, *, is_unclear: bool = False
) -> Changes:
    """A damaged export no longer passes for one, but its restriction still has a place in the asset's history."""
    if exported is None:
        return
    lineage = exported.lineage
    if not (lineage and lineage.origin.url and options.identifier in ("", lineage.asset)):
        return
    if importer.is_unattended and importer.head(lineage.asset) is None:
        return
    claim = _claim_of_an_export(importer, importer.own_claim(lineage.asset), lineage)
    settled = importer.settled(claim)
    if (settled and settled.problems) or _held_copies(importer, claim):
        return
    place = _place_of(claim, exported.package, is_unclear=is_unclear)
    if place.closes:
        yield from DatedVersions(importer).missed(claim.asset, lineage.package_id, place)


def _place_of(claim: Claim, package: Package, *, is_unclear: bool) -> Place:
    """It is unclear if rights among its files may close others, which the package itself does not show."""
    closes = Closes.SOME_FILES if is_unclear else Closes.of_package(package)
    return Place(claim.datestamp, claim.upstream_number, closes)


def _claim_of_an_export(importer: Importer, own: Claim, lineage: Lineage) -> Claim:
    origin = lineage.origin
    own = replace(own, sender=importer.sender(own.asset, origin))
    number = min(lineage.number, 2**31 - 1)
    return replace(own, datestamp=origin.datestamp, origin=origin, is_current=False, upstream_number=number)


def entry_unless_settled(
    claim: Claim, described: Described, collected: Collected, settled: RecordChange | None
) -> RecordChange:
    if settled and not collected.problems:
        collected.discard()
        return settled
    verified = verified_over_all_hops(described.reading, described.findings)
    return entry_of(Submission(claim=claim, verified=verified), collected)


def _held_copies(importer: Importer, claim: Claim) -> list[Version]:
    """An export is stored under a package id of ours, so it is known by its origin and its number."""
    return [
        held
        for held in importer.newest_first(claim.asset)
        if (held.lineage.origin, held.custody.upstream_number) == (claim.origin, claim.upstream_number)
    ]


def _if_edited_since(importer: Importer, claim: Claim, package: Package) -> RecordChange | None:
    """A second import of an export must not undo an edit that was made since the first."""
    versions = importer.archive.versions
    newest = versions.newest(claim.asset)
    if not (newest and versions.summary(newest).custody.agent and (copies := _held_copies(importer, claim))):
        return None
    try:
        held = versions.load(listing) if (listing := versions.in_sequence(copies[0].sequence)) else None
    except Damaged:
        return None
    if held is None or held.custody.access != claim.sender.access or not same_content(package, held.package):
        return None
    return unstored(claim.asset, Outcome.STALE)
