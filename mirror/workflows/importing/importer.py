"""What every kind of import shares: whose the material is, and how it becomes an entry for a commit."""

import logging
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from mirror.archive.archive import Archive
from mirror.archive.changes import RecordChange, Submission
from mirror.archive.ingest.rules import check_claim, is_local_import, is_older_than_its_deletion
from mirror.archive.older_catalog import refuse_outdated_asset
from mirror.archive.spool.spool import Spool
from mirror.archive.tables.version_index import head_of
from mirror.common.wording import one_line
from mirror.config.settings import IMPORT
from mirror.formats.containers.tape_payloads import Received
from mirror.formats.oai.records import MAX_IDENTIFIER_BYTES, Header, is_too_long
from mirror.model.claims import Claim, Head, Outcome, Sender
from mirror.model.errors import Code, Problem, StorageError
from mirror.model.repositories import same_repository
from mirror.model.versions import Lineage, Origin, Version, deleted_asset, deletion_id
from mirror.workflows.sources import Source, load_source
from mirror.workflows.verify.collect import Collected

ALL_EVENTS = 2**31 - 1  # as a limit on those of one asset
MOST_ASSETS_REMEMBERED = 10_000  # as having an uncommitted change

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")  # A tape could not hold it.
_log = logging.getLogger(__name__)


@dataclass(slots=True, kw_only=True)
class Importer:
    archive: Archive
    spool: Spool
    access: str | None = None  # with none, an asset keeps what it has, and a new one is restricted
    is_unattended: bool = False  # What the material says of origins, package ids and withdrawals grants nothing.
    brought: dict[str, Path] = field(default_factory=dict)  # by asset, in this run
    withdrawn_there: set[str] = field(default_factory=set)  # assets whose withdrawals are all on this run's tapes
    refused_copies: dict[str, RecordChange] = field(default_factory=dict)  # by asset; their edits are refused too
    _sources: dict[str, Source] = field(default_factory=dict)
    _warned_of: set[str] = field(default_factory=set)  # sources

    def source_at(self, url: str, header: Header, asset: str = "") -> Source | None:
        """Several sources may share a URL. The record's sets choose among them, then its name, then the strictest."""
        if self.is_unattended or not url:
            return None
        sources = self.archive.settings.sources
        at_the_url = [name for name, settings in sources.items() if same_repository(settings.url, url)]
        if not at_the_url:
            return None

        def fit(name: str) -> tuple[int, ...]:
            settings = sources[name]
            is_in_its_sets = not settings.sets or any(map(header.is_in, settings.sets))
            shared_prefix = len(settings.identifier_prefix) if asset.startswith(settings.identifier_prefix) else -1
            # The header of a deletion often lacks the sets.
            has_it = not header.sets and self.archive.source_records.known(name, [header.identifier]).seen
            return (
                is_in_its_sets or not header.sets,
                bool(has_it and header.deleted),
                shared_prefix if asset else 0,
                bool(has_it),
                is_in_its_sets,
                settings.access != "public",
                not settings.browse,
            )

        name = max(at_the_url, key=fit) if len(at_the_url) > 1 else at_the_url[0]
        if name not in self._sources:
            self._sources[name] = load_source(self.archive.settings, name)
        return self._sources[name]

    def source_of(self, version: Version) -> Source | None:
        if not version.provenance:
            return None
        hop = version.provenance[0]
        header = Header(hop.identifier, sets=version.custody.sets, deleted=version.lineage.deleted)
        return self.source_at(hop.base_url, header, version.lineage.asset)

    def newest_first(self, asset: str) -> Iterator[Version]:
        """Give the asset's versions as the catalog knows them, without their packages."""
        versions = self.archive.versions
        return map(versions.summary, reversed(versions.history(asset)))

    def sender(self, asset: str, origin: Origin | None = None, source: Source | None = None) -> Sender:
        if source:
            return source.sender
        last = self.archive.versions.newest(asset)
        kept = self.archive.versions.summary(last).custody.access if last and last.source == IMPORT else "restricted"
        if kept == "public" and origin and self._has_only_its_name(asset, origin):
            kept = "restricted"
        return Sender(IMPORT, self.archive.settings.oai_url, self.access or kept)

    def _has_only_its_name(self, asset: str, origin: Origin) -> bool:
        """Anyone may have taken the identifier through the inbox, so what comes from elsewhere counts as new."""
        our_url = self.archive.settings.oai_url
        heads = map(head_of, self.newest_first(asset))
        return not same_repository(origin.url, our_url) and all(is_local_import(head, our_url) for head in heads)

    def sender_in_place_of(self, source: Source, asset: str, origin: Origin) -> Sender:
        """What does not meet its source's terms is filed under `import`, and is no more open there."""
        sender = self.sender(asset, origin)
        if source.settings.access == "public":
            return sender
        if sender.access == "public" and source.name not in self._warned_of:
            self._warned_of.add(source.name)
            _log.warning("%s is restricted, so its versions whose signatures we cannot check stay so", source.name)
        return replace(sender, access=source.settings.access)

    def out_of_reach(self, claim: Claim) -> Claim:
        """What the source's later records would never reach must not be open."""
        return replace(claim, sender=Sender(IMPORT, self.archive.settings.oai_url, "restricted"))

    def objection_out_of_reach(self, source: Source, claim: Claim) -> RecordChange | None:
        """Ask just before such a version is stored. Under another name, a withdrawn work would be listed again."""
        if not source.settings.browse:
            said = f"it cannot be filed under {source.name}, and would then show on the reader's pages"
            return failed(claim.asset, Problem(Code.IDENTIFIER_CONFLICT, said))
        identifier = claim.provenance[0].identifier
        seen = self.archive.source_records.known(source.name, [identifier]).seen.get(identifier)
        if seen and self.archive.withdrawals.among([seen.asset]) and not self.archive.withdrawals.among([claim.asset]):
            return failed(claim.asset, Problem(Code.IDENTIFIER_CONFLICT, f"it is withdrawn here as {seen.asset}"))
        if source.name not in self._warned_of:
            self._warned_of.add(source.name)
            _log.warning("the records of %s would not reach some of these assets, so those need a login", source.name)
        return None

    def has_a_say(self, asset: str) -> bool:
        """The inbox has none over assets that it may not change."""
        if not self.is_unattended:
            return True
        newest = self.archive.versions.newest(asset)
        if newest and newest.source != IMPORT:
            return False
        return not isinstance(self._refusal(self.own_claim(asset)), Problem)

    def own_claim(self, asset: str) -> Claim:
        """Return the claim of material that names no origin. It is the newest there is, whatever our clock says."""
        origin = Origin(self.archive.settings.oai_url, self.archive.catalog.now())
        return Claim(
            asset=asset,
            sender=self.sender(asset),
            datestamp=origin.datestamp,
            origin=origin,
            is_current=True,
            is_imported=True,
            is_unattended=self.is_unattended,
        )

    def as_believed(self, claim: Claim) -> Claim:
        """Return the claim, or in the inbox, one that takes nothing of it but the asset."""
        return self.own_claim(claim.asset) if self.is_unattended else claim

    def package_id(self, brought: str) -> str:
        """Return the id under which to store a package. In the inbox it must take no other package's."""
        if not self.is_unattended:
            return brought
        unique = uuid.uuid3(uuid.NAMESPACE_URL, f"inbox {brought}")  # `is_from_an_inbox_tape` knows it by its kind.
        return deletion_id(asset, unique) if (asset := deleted_asset(brought)) else unique.urn

    def head(self, asset: str) -> Head | None:
        return self.archive.versions.heads([asset]).get(asset)

    def deletion_again(self, change: RecordChange, head: Head | None) -> list[RecordChange]:
        """A version that arrives after its asset's deletion is kept, but must not undo that."""
        if not (change.submission and change.submission.package):
            return []
        claim = change.submission.claim
        if not (head and is_older_than_its_deletion(claim, head)):
            return []
        origin = Origin(head.origin, head.origin_datestamp)
        deletion = replace(claim, datestamp=head.source_datestamp, origin=origin, provenance=(), is_current=True)
        return [entry_of(Submission(claim=deletion), None)]

    def settled(self, claim: Claim, package_id: str = "") -> RecordChange | None:
        """Return the outcome, if that is clear before any file is read."""
        if is_too_long(claim.asset) or not claim.asset:
            return failed(
                claim.asset[:100], Problem(Code.MALFORMED, f"an identifier has 1 to {MAX_IDENTIFIER_BYTES} bytes")
            )
        if _CONTROL_CHARACTER.search(claim.asset):
            problem = Problem(Code.MALFORMED, "the identifier holds a control character; give it another with --id")
            return failed(one_line(claim.asset), problem)
        versions = self.archive.versions
        refusal = self._refusal(claim)
        if package_id and versions.package(package_id):
            refusal = Outcome.UNCHANGED
            last = versions.newest(claim.asset)
            held = versions.summary(last).custody.access if last and last.source == IMPORT else None
            is_held_as_its_source_asks = held == claim.sender.access == "restricted"
            if held is not None and self.access not in (None, held) and not is_held_as_its_source_asks:
                refusal = Problem(
                    Code.IDENTIFIER_CONFLICT, f"it stays {held}: a second import of a tape cannot change that"
                )
        else:
            refusal = self._objection_of_an_older_catalog(claim.asset) or refusal
        if isinstance(refusal, Problem):
            return failed(claim.asset, refusal)
        return unstored(claim.asset, refusal) if refusal else None

    def _refusal(self, claim: Claim) -> Outcome | Problem | None:
        head = self.head(claim.asset)
        refusal = check_claim(claim, head, self.archive.settings.oai_url)
        if refusal is None and head and self._is_stale_at_its_origin(claim, head):
            return Outcome.STALE
        return refusal

    def _is_stale_at_its_origin(self, claim: Claim, head: Head) -> bool:
        """A newest version from another origin, such as an edit, hides what we hold from the claim's own."""
        origin = claim.origin
        if origin is None or claim.is_current or claim.comes_after == head.sequence:
            return False
        if same_repository(origin.url, head.origin):
            return False
        heads = map(head_of, self.newest_first(claim.asset))
        last = next((held for held in heads if held.number and same_repository(held.origin, origin.url)), None)
        return check_claim(claim, last, self.archive.settings.oai_url) is Outcome.STALE

    def _objection_of_an_older_catalog(self, asset: str) -> Problem | None:
        """It costs only this asset, so that the rest of a batch, and the inbox, go on."""
        try:
            refuse_outdated_asset(self.archive, asset)
        except StorageError as error:
            return Problem(Code.INTERNAL_ERROR, str(error))
        return None


def is_from_an_inbox_tape(version: Lineage) -> bool:
    """Such a version is dated by its arrival. Its id is the only UUID of version 3 that we make."""
    return re.match(r"urn:uuid:\w{8}-\w{4}-3", version.package_id) is not None


def unstored(asset: str, outcome: Outcome) -> RecordChange:
    return RecordChange(source=IMPORT, identifier=asset, outcome=outcome, asset=asset, is_a_record=False)


def failed(identifier: str, *problems: Problem) -> RecordChange:
    return RecordChange(source=IMPORT, identifier=identifier, problems=problems, is_a_record=False)


def entry_of(submission: Submission, collected: Collected | None, received: Received | None = None) -> RecordChange:
    """Nothing collected stands for a deletion. A record as its producer sent it goes on our harvest tape too."""
    asset = submission.claim.asset
    source = submission.claim.sender.source
    if collected and collected.problems:
        collected.discard()
        return failed(asset, *collected.problems)
    if collected:
        submission = collected.filled_into(submission)
    hops = submission.claim.provenance
    if received is None and source != IMPORT and submission.package and hops and hops[0].identifier:
        # The source's later records must find the asset, whatever name they would give it.
        return RecordChange(source=source, identifier=hops[0].identifier, submission=submission, asset=asset)
    if received is None or submission.claim.is_unattended:
        return RecordChange(source=source, identifier=asset, submission=submission, asset=asset, is_a_record=False)
    return RecordChange(
        source=source,
        identifier=received.hop.identifier,
        received=replace(received, source=source),
        submission=submission,
        asset=asset,
    )
