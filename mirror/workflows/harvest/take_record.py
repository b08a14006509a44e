"""Turns one checked record into a change for a commit, fetching only what is needed.

The commit judges the claim again under the write lock. Judging it here spares the downloads of a record that will be
ignored.
"""

import asyncio
import logging
from functools import partial

from mirror.archive.access import is_from_public_source
from mirror.archive.archive import Archive
from mirror.archive.changes import RecordChange, Submission
from mirror.archive.ingest.rules import check_claim
from mirror.archive.tables.set_index import without_federator_sets
from mirror.archive.tables.source_records import LastRecord
from mirror.common.tasks import in_thread
from mirror.config.settings import IMPORT
from mirror.formats.metadata import referred_rights
from mirror.model.claims import Claim, Head, Sender
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.redaction import redact
from mirror.model.repositories import same_repository
from mirror.model.values import replace
from mirror.model.versions import Version, deleted_asset
from mirror.workflows.harvest.already_seen import HarvestOptions
from mirror.workflows.harvest.deletions import deletion
from mirror.workflows.harvest.withheld_files import Withholding
from mirror.workflows.harvest_counts import HarvestCounts
from mirror.workflows.sources import Source
from mirror.workflows.verify import held_rights, possible_rights, stamped_files
from mirror.workflows.verify.collect import Collected, Collector, Terms
from mirror.workflows.verify.fetch_plan import FetchPlan
from mirror.workflows.verify.previous_version import PreviousVersion, Recheck
from mirror.workflows.verify.record import CheckedRecord
from mirror.workflows.verify.resolving import with_what_it_leads_to

_log = logging.getLogger(__name__)


class RecordTaker:
    def __init__(
        self, archive: Archive, source: Source, collector: Collector, counts: HarvestCounts, options: HarvestOptions
    ) -> None:
        self.horizon = ""  # the latest datestamp that the producer can truthfully give
        self._archive = archive
        self._source = source
        self._collector = collector
        self._counts = counts
        self._withholding = Withholding(archive, collector.fetcher, counts)
        self.options = options

    async def change_for(self, checked: CheckedRecord, seen: LastRecord | None, head: Head | None) -> RecordChange:
        """The caller discards the content of its submission."""
        header = checked.received.record.header
        change = RecordChange(
            source=checked.received.source,
            identifier=header.identifier,
            received=checked.received,
            problems=tuple(checked.problems),
        )
        if checked.claim is None:
            return change
        claim = replace(
            checked.claim,
            horizon=self.horizon,
            is_current=not self.options.trust_datestamps,
            is_asked_for=checked.received.record.is_asked_for,
        )
        is_from_mirror = claim.upstream_number or deleted_asset(header.identifier)
        sets = without_federator_sets(header.sets) if is_from_mirror else header.sets
        if checked.plan is None:
            return deletion(change, claim, seen, sets)
        change = replace(change, asset=claim.asset, claim=claim)
        left = seen.held_asset if seen and seen.held_asset != claim.asset else ""  # if the record has moved
        assets = [claim.asset, left] if left else [claim.asset]
        if refusal := check_claim(claim, head, self._archive.settings.oai_url):
            if not isinstance(refusal, Problem):
                return replace(change, outcome=refusal)
            # The source has no say over the asset that it names, but it has over the one that the record leaves.
            refused = Collected(package=checked.plan.package, problems=[refusal])
            return await self._failed(change, refused, assets[1:])
        submission = Submission(claim=claim, sets=sets, verified=checked.verified)
        last = await asyncio.to_thread(self._archive.versions.last_package, claim.asset) if head else None
        if url := checked.details_url or checked.landing_page:
            bare_package = checked.plan.package
            try:
                checked = await self._with_what_it_leads_to(checked, seen, last)
            except PackageRejected as error:
                failed = Collected(package=bare_package, problems=[error.problem(uri=url)])
                return await self._failed(change, failed, assets)
            change = replace(change, received=checked.received)
            submission = replace(submission, verified=checked.verified)
        if checked.plan is None:
            return replace(change, problems=tuple(checked.problems))
        collected = await self._collect(checked, checked.plan, claim, seen, last)
        if collected.problems:
            return await self._failed(change, collected, assets)
        return replace(change, submission=collected.filled_into(submission))

    async def _with_what_it_leads_to(
        self, checked: CheckedRecord, seen: LastRecord | None, last: Version | None
    ) -> CheckedRecord:
        """Raise PackageRejected too if a page would end files that we hold: it may only be hiding them."""
        whole = await with_what_it_leads_to(checked, self._source, self._collector.fetcher, self._counts.warn)
        if not (checked.landing_page and whole.plan and last and self.options.trust_datestamps):
            return whole
        named = len(whole.plan.package.datastreams())
        held = len(last.package.managed())
        if named >= held:
            return whole
        if named and not (seen and seen.datestamp == checked.received.record.header.datestamp):
            self._counts.warn(f"{checked.identifier}: its landing page now names {named} of the {held} files we hold")
            return whole
        said = "the landing page no longer names a file, though we hold one"
        raise PackageRejected(Code.UNEXPECTED_CONTENT, f"{said}; if that is meant, run `mirror retry --id`")

    async def _collect(
        self, checked: CheckedRecord, plan: FetchPlan, claim: Claim, seen: LastRecord | None, last: Version | None
    ) -> Collected:
        if plan.problems and not last:
            return Collected(package=plan.package, problems=plan.problems)
        settings = self._source.settings
        waits = settings.withheld_files == "wait"
        terms = Terms(
            asset=claim.asset,
            asks_for_closed_files=not waits or settings.has_login or self.options.full,
            ignores_stamps=self.options.trust_datestamps,
            was_closed=last is not None and referred_rights.stays_closed(last.package),
            newly_restricts=partial(held_rights.newly_restricts, versions=self._archive.versions),
        )
        recheck = self._recheck(checked, seen)
        previous = await asyncio.to_thread(self._previous, claim, last, recheck) if last else PreviousVersion()
        # A record that fails may still have rights that close the files that we hold.
        wanted = possible_rights.only_records(plan) if plan.problems else plan
        collected = await self._collector.collect(wanted, previous, terms)
        self._counts.stamped += collected.stamped[:1]
        try:
            if plan.problems:
                collected.problems = list(plan.problems)
            elif waits and collected.refusals:
                held = last.package if last else None
                await self._withholding.settle(collected, plan, held, is_asked_for=claim.is_current)
            await self._heed_unread_rights(checked.identifier, collected, last)
            if collected.steady:
                await in_thread(stamped_files.note_steady, self._archive.catalog, collected.steady)
        except BaseException:
            collected.discard()
            raise
        return collected

    async def _heed_unread_rights(self, identifier: str, collected: Collected, last: Version | None) -> None:
        """A server's passing trouble must open nothing. The operator may take the record all the same."""
        package = collected.package
        stand_ins = {}
        if package.ids_of_record_files():
            held = last.package if last else None
            stand_ins = await in_thread(held_rights.stand_ins, package, collected.content, held, self._archive.versions)
        causes = [*stand_ins.values(), *(each.problem for each in collected.unread_rights if each.holds_up_the_record)]
        if causes and self.options.trust_datestamps:
            said = "this file may be rights, and `mirror retry --id` takes the record without them"
            collected.problems += [replace(problem, detail=f"{problem.detail}; {said}") for problem in causes]
        if collected.problems:  # A stand-in counts as a file that did not come.
            collected.package = package.with_datastreams(
                lambda stream: replace(stream, sha256="") if stream.id in stand_ins else stream
            )
            return
        for problem in [*stand_ins.values(), *(each.problem for each in collected.unread_rights)][:1]:
            self._counts.warn(
                f"{identifier}: {redact(problem.uri)} may be rights, and was not read: {problem.detail}; "
                "`mirror retry --id` asks again"
            )

    def _recheck(self, checked: CheckedRecord, seen: LastRecord | None) -> Recheck:
        received = checked.received
        if seen is None:
            return Recheck.NONE
        says_the_same = seen.gist == received.gist
        if self.options.full and (says_the_same or seen.datestamp == received.record.header.datestamp):
            return Recheck.ROUTINE
        return Recheck.TOUCHED if says_the_same else Recheck.NONE

    async def _failed(self, change: RecordChange, collected: Collected, assets: list[str]) -> RecordChange:
        """The record is genuine, though it cannot be stored, so a restriction in it counts at once.

        If it has moved to another asset, the files that we hold of it are still in the one that it leaves.
        """
        change = replace(change, problems=tuple(collected.problems))
        would_close_a_file = self._archive.restrictions.would_close_a_file
        try:
            closed = [a for a in assets if await in_thread(would_close_a_file, a, collected.package, collected.content)]
        finally:
            collected.discard()
        if not closed:
            return change
        for asset in await in_thread(self._archive.versions.heads, closed):
            _log.warning("%s now has a restriction, so its files need a login until it is stored", asset)
        return replace(change, asset=closed[0], restricts=tuple(closed))

    def _may_name_digests(self, sender: Sender, last: Version) -> bool:
        """Naming a digest is not supplying it, so it must open nothing that another source has restricted."""
        if last.custody.source == sender.source:
            return True
        opens_nothing = sender.access != "public" or is_from_public_source(self._archive, last)
        is_origin = same_repository(sender.url, last.lineage.origin.url)
        return is_origin and (opens_nothing or last.custody.source == IMPORT)

    def _previous(self, claim: Claim, last: Version, recheck: Recheck) -> PreviousVersion:
        versions = self._archive.versions
        if not self._may_name_digests(claim.sender, last):
            return PreviousVersion()
        is_imported = last.custody.source == IMPORT and claim.origin == last.lineage.origin
        if recheck is Recheck.ROUTINE:
            last = stamped_files.without_ended_runs(self._archive.catalog, last)
        return PreviousVersion.of(versions, last, recheck=recheck, is_same=is_imported and not self.options.full)
