"""The deletions that a harvest asks for. The commit refuses one while another record of the source names the asset."""

from mirror.archive.changes import RecordChange, Submission
from mirror.archive.tables.source_records import LastRecord
from mirror.model.claims import Claim, Outcome
from mirror.model.values import replace
from mirror.model.versions import deleted_asset


def deletion(change: RecordChange, claim: Claim, seen: LastRecord | None, sets: tuple[str, ...] = ()) -> RecordChange:
    """End the asset that a deleted record stood for."""
    if seen and not deleted_asset(change.identifier):
        claim = replace(claim, asset=seen.asset, was_echo=seen.outcome == Outcome.ECHO)
        change = replace(change, ends_an_orphan=True)
    return replace(change, asset=claim.asset, submission=Submission(claim=claim, sets=sets))


def orphaned(change: RecordChange, claim: Claim | None, before: LastRecord | None) -> RecordChange | None:
    """A record that now names another asset, as when a DOI is corrected, ends the one that it named before."""
    left = before.held_asset if before else ""
    if not (claim and (change.submission or change.outcome is Outcome.ECHO)) or left in ("", change.asset):
        return None
    # The further hops are those of the other asset, and may make an echo of the deletion.
    claim = replace(claim, asset=left, origin=None, provenance=claim.provenance[:1], is_current=True)
    return RecordChange(
        source=change.source,
        identifier=change.identifier,
        submission=Submission(claim=claim),
        asset=left,
        is_a_record=False,
        ends_an_orphan=True,
    )
