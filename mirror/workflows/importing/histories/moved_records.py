"""A source's record names one asset at a time, and only that one hears of the source's embargo or deletion.

On a tape it may name another than it does here: its DOI was corrected since, or the other mirror has its own names.
"""

from mirror.archive.changes import RecordChange
from mirror.archive.tables.source_records import LastRecord
from mirror.model.claims import Claim
from mirror.model.times import is_older
from mirror.workflows.harvest.deletions import orphaned
from mirror.workflows.importing.importer import Importer


def last_record_of_another_asset(importer: Importer, claim: Claim) -> LastRecord | None:
    """Return what we know of the claim's record, if that names another asset."""
    if not claim.provenance or claim.sender.source not in importer.archive.settings.sources:
        return None
    identifier = claim.provenance[0].identifier
    seen = importer.archive.source_records.known(claim.sender.source, [identifier]).seen.get(identifier)
    return seen if seen and seen.asset != claim.asset else None


def is_out_of_reach(importer: Importer, claim: Claim) -> bool:
    """Tell whether the record has left the asset, or may have. Only a later one takes it back there."""
    if (seen := last_record_of_another_asset(importer, claim)) is None:
        return False
    head = importer.head(seen.asset)
    return not is_older(seen.datestamp or (head.source_datestamp if head else ""), claim.datestamp)


def deletion_of_what_it_leaves(importer: Importer, change: RecordChange) -> list[RecordChange]:
    """The change must not be committed yet."""
    if not (change.submission and change.submission.package and change.is_a_record):
        return []
    claim = change.submission.claim
    deletion = orphaned(change, claim, last_record_of_another_asset(importer, claim))
    return [deletion] if deletion else []
