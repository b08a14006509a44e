"""The one ingest: decides whether a submission makes a version, and builds that version."""

import uuid
from collections.abc import Iterable
from dataclasses import replace

from mirror.archive.changes import Result, Submission
from mirror.archive.ingest.labels import Labels, with_earned_labels
from mirror.archive.ingest.rules import check_claim, with_datestamps_of
from mirror.archive.tables.version_index import head_of
from mirror.archive.tables.versions import Versions
from mirror.config.settings import IMPORT
from mirror.formats.metadata.rights import closes_dropped_files
from mirror.formats.packages.comparison import same_content
from mirror.model.claims import Claim, Head, Outcome
from mirror.model.errors import PackageRejected, Problem
from mirror.model.package import Package
from mirror.model.repositories import same_repository
from mirror.model.versions import Custody, Lineage, Origin, Version, deletion_id


class Versioner:
    """Serves one commit, under the write lock, and remembers what it has decided so far."""

    def __init__(self, versions: Versions, assets: Iterable[str], stamp: str, sequence: int, our_url: str) -> None:
        self.moved_heads: dict[str, Head] = {}  # newer datestamps, with no new version
        self._versions = versions
        self._stamp = stamp
        self._sequence = sequence
        self._our_url = our_url
        self._heads = versions.heads(assets)
        self._made: dict[str, Version] = {}
        self._brought: set[str] = set()

    def decide(self, submission: Submission) -> Result:
        claim = submission.claim
        head = self._heads.get(claim.asset)
        if isinstance(refusal := check_claim(claim, head, self._our_url), Problem):
            return Result(Outcome.FAILED, (refusal,))
        if refusal:
            return Result(refusal)
        if submission.package_id and (
            submission.package_id in self._brought or self._versions.package(submission.package_id)
        ):
            return Result(Outcome.UNCHANGED)
        try:
            submission = self._with_earned_labels(submission)
        except PackageRejected as error:
            return Result(Outcome.FAILED, (error.problem(),))
        self._brought.add(submission.package_id)
        last = (self._made.get(claim.asset) or self._versions.last_package(claim.asset)) if head else None
        if head and not submission.agent and _changes_nothing(submission, head, last):
            self._note_datestamps(claim, head)
            return Result(Outcome.UNCHANGED)
        version = self._version(submission, head, last)
        self._heads[claim.asset] = head_of(version)
        self._made[claim.asset] = version
        self.moved_heads.pop(claim.asset, None)
        return Result(Outcome.DELETED if version.lineage.deleted else Outcome.STORED, version=version)

    def _with_earned_labels(self, submission: Submission) -> Submission:
        if submission.package is None:
            return submission

        def checked_before(digests: set[str]) -> Labels:
            return self._versions.labels_earned(submission.claim.asset, digests)

        package = with_earned_labels(submission.package, submission.checked, checked_before)
        return submission if package is submission.package else replace(submission, package=package)

    def _note_datestamps(self, claim: Claim, head: Head) -> None:
        if claim.is_imported:  # a second import leaves no trace
            return
        head = with_datestamps_of(claim, head)
        self._heads[claim.asset] = head
        self.moved_heads[claim.asset] = head

    def _version(self, submission: Submission, head: Head | None, last: Version | None) -> Version:
        claim = submission.claim
        is_deletion = submission.package is None
        held = head if head and head.number else None
        origin = self._origin(claim, held)
        last_number = head.number if head else 0
        lineage = Lineage(
            package_id=submission.package_id or (deletion_id(claim.asset) if is_deletion else uuid.uuid4().urn),
            asset=claim.asset,
            number=last_number if is_deletion else last_number + 1,
            stamp=self._stamp,
            origin=origin,
            verified=submission.verified,
            deleted=is_deletion,
        )
        self._sequence += 1
        return Version(
            lineage=lineage,
            custody=self._custody(submission, origin, held, last),
            package=submission.package or Package(),
            provenance=claim.provenance,
            sequence=self._sequence,
        )

    def _origin(self, claim: Claim, held: Head | None) -> Origin:
        origin = claim.origin or _implied_origin(claim, held)
        if held and same_repository(origin.url, self._our_url) and same_repository(held.origin, self._our_url):
            # Partners would take a change of ours for stale if our clock had gone back.
            return replace(origin, datestamp=max(origin.datestamp, held.origin_datestamp))
        return origin

    def _custody(self, submission: Submission, origin: Origin, held: Head | None, last: Version | None) -> Custody:
        claim = submission.claim
        is_deletion = submission.package is None
        custody = Custody(
            source=claim.sender.source,
            owner=claim.sender.source,
            owner_origin=origin.url,
            access=claim.sender.access,
            sets=submission.sets,
            upstream_number=claim.upstream_number,
            started=submission.started or (claim.provenance[0].harvested if claim.provenance else self._stamp),
            agent=submission.agent,
        )
        if held is None:
            return custody
        if is_deletion and held.source == custody.source:
            # Partners who harvest by set must hear of the deletion, which the producer may list in none.
            sets = sorted({*submission.sets, *(last.custody.sets if last else ())})
            custody = replace(custody, sets=tuple(sets), upstream_number=held.upstream_number)
        if held.owner != custody.source or is_deletion or submission.agent:
            custody = replace(custody, owner=held.owner, owner_origin=held.owner_origin)
        return custody


def _implied_origin(claim: Claim, held: Head | None) -> Origin:
    """A deletion names no origin. From a relay it keeps that of the version which it ends."""
    if held and not same_repository(claim.sender.url, held.origin):
        return Origin(held.origin, held.origin_datestamp)
    return Origin(claim.sender.url, claim.datestamp)


def _changes_nothing(submission: Submission, head: Head, last: Version | None) -> bool:
    if submission.package is None or head.deleted:
        return submission.package is None and head.deleted
    if last is None or last.lineage.verified != submission.verified:
        return False
    if (
        submission.claim.sender.source == head.source == IMPORT
        and submission.claim.sender.access != last.custody.access
    ):
        return False
    is_newly_marked = closes_dropped_files(submission.package) and not closes_dropped_files(last.package)
    if is_newly_marked and not submission.claim.is_imported:  # An export of our own version may have the mark.
        return False
    # Each hop names its sets in its own way.
    has_same_sets = submission.claim.sender.source != head.source or submission.sets == last.custody.sets
    return has_same_sets and same_content(submission.package, last.package)
