"""An asset ends once no record of its source names it. The commit that takes the last one away decides that."""

from collections.abc import Sequence
from itertools import zip_longest

from mirror.archive.changes import RecordChange, Result
from mirror.archive.tables.source_records import SourceRecords
from mirror.model.claims import Outcome

_NOT_TAKEN = (Outcome.FAILED, Outcome.STALE)


def is_still_named(
    deletion: RecordChange, records: SourceRecords, changes: Sequence[RecordChange], decided: Sequence[Result]
) -> bool:
    """`changes` are all those of the commit, and `decided` has the results of the first of them."""
    naming = records.naming(deletion.source, deletion.asset)
    for change, result in zip_longest(changes, decided):
        if change.source != deletion.source or not change.is_a_record:
            continue
        if result and result.outcome in _NOT_TAKEN:
            continue
        if change.asset == deletion.asset and change.submission and change.submission.package:
            naming.add(change.identifier)
        elif result or change is deletion:
            naming.discard(change.identifier)
    return bool(naming)
