"""Works out what one commit changes in the tables of records and failures."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from sqlalchemy import Connection, bindparam, delete

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import as_row, upsert
from mirror.archive.changes import RecordChange, Result
from mirror.archive.tables.source_records import Failure, LastRecord, SourceRecords
from mirror.formats.metadata.record_titles import title_of_record
from mirror.model.claims import Outcome
from mirror.model.errors import Problem
from mirror.model.times import is_older

MAX_PROBLEMS_KEPT = 20
_records = schema.records
_failures = schema.failures


class SourceRecordUpdates:
    """The changes that one commit makes to the tables of records and failures."""

    def __init__(self, source_records: SourceRecords, record_changes: Sequence[RecordChange]) -> None:
        self._source_records = source_records
        sources = {change.source for change in record_changes}
        self._known = {
            s: source_records.known(s, (e.identifier for e in record_changes if e.source == s)) for s in sources
        }
        self._touched: set[tuple[str, str]] = set()
        self._closed: set[tuple[str, str]] = set()

    def is_repeat(self, change: RecordChange, outcome: Outcome) -> bool:
        """Tell whether the harvest tape has this record, with this outcome, already."""
        known = self._known[change.source]
        failure = known.failures.get(change.identifier)
        if outcome is not Outcome.FAILED and failure:
            return False
        seen = known.seen.get(change.identifier)
        if outcome is Outcome.UNCHANGED and seen and seen.asset != change.asset:
            return False
        return _is_same_record(change, failure if outcome is Outcome.FAILED else seen)

    def is_failing(self, change: RecordChange, problems: tuple[Problem, ...]) -> bool:
        """Tell whether the catalog has this very failure already."""
        failure = self._known[change.source].failures.get(change.identifier)
        return failure is not None and failure.problems == problems[:MAX_PROBLEMS_KEPT]

    def is_outdated(self, change: RecordChange) -> bool:
        """Tell whether the record may be older than one that has failed, as it may in a cached list or on a tape."""
        failure = self._known[change.source].failures.get(change.identifier)
        record = change.received.record if change.received else None
        if not (failure and record) or record.is_asked_for or _is_same_record(change, failure):
            return False
        if record.header.deleted:  # GetRecord may deny such a record, and then could never end the failure.
            return is_older(record.header.datestamp, failure.datestamp)
        return not is_older(failure.datestamp, record.header.datestamp)

    def asset_left_by(self, change: RecordChange) -> str:
        """Return the asset that the record named before, if that is another. Ask before it is posted."""
        seen = self._known[change.source].seen.get(change.identifier)
        return seen.asset if seen and seen.asset != change.asset else ""

    def has_failure(self, source: str, identifier: str) -> bool:
        """It counts what has been posted."""
        is_posted = (source, identifier) in self._touched
        known = self._known[source] if is_posted else self._source_records.known(source, [identifier])
        return identifier in known.failures

    def restore(self, failure: Failure) -> None:
        """Take over a failure from the catalog that a rebuild replaces."""
        self._known[failure.source].failures[failure.identifier] = failure
        self._touched.add((failure.source, failure.identifier))

    def post(self, change: RecordChange, result: Result, now: str) -> None:
        self._touched.add((change.source, change.identifier))
        if result.outcome is not Outcome.FAILED:
            self._post_record(change, result)
        elif not (result.is_outdated and change.identifier in self._known[change.source].failures):
            self._post_failure(change, result.problems[:MAX_PROBLEMS_KEPT], now)

    def _post_failure(self, change: RecordChange, problems: tuple[Problem, ...], now: str) -> None:
        failures = self._known[change.source].failures
        earlier = failures.get(change.identifier)
        failure = Failure(
            **_record_columns(change),
            first_at=now,
            last_at=now,
            dismissed="",
            attempts=1,
            repeated=False,
            title=title_of_record(change.received.record.data) if change.received else "",
            problems=problems,
        )
        if earlier and _continues(earlier, change, problems):
            failure = replace(
                failure if change.received else earlier,
                first_at=earlier.first_at,
                last_at=now,
                attempts=earlier.attempts + 1,
                dismissed=earlier.dismissed,
                repeated=problems == earlier.problems,
                problems=problems,
            )
        failures[change.identifier] = failure

    def _post_record(self, change: RecordChange, result: Result) -> None:
        outcome = result.outcome
        known = self._known[change.source]
        is_stale = outcome is Outcome.STALE
        # A version from a tape may come without its record. Its provenance still says which record names the asset.
        is_only_a_link = change.received is None and bool(change.submission and change.submission.package)
        is_deletion = change.received.record.header.deleted if change.received else not is_only_a_link
        before = known.seen.get(change.identifier)
        # A stale copy moves nothing. If the record is taken later, it must still be known which asset it leaves.
        asset = (is_stale and before and before.held_asset) or change.asset
        record = LastRecord(
            **_record_columns(change), asset=asset, outcome=outcome.value, deleted=is_deletion and not is_stale
        )
        known.seen[change.identifier] = record
        failure = known.failures.get(change.identifier)
        if failure is None or is_only_a_link or result.is_outdated:
            return
        # A stale copy says nothing of a later record that has failed.
        if not (is_stale and is_older(record.datestamp, failure.datestamp)):
            del known.failures[change.identifier]
            self._closed.add((change.source, change.identifier))

    def save(self, connection: Connection) -> None:
        if self._closed:
            matching = (_failures.c.source == bindparam("s"), _failures.c.identifier == bindparam("i"))
            connection.execute(delete(_failures).where(*matching), [{"s": s, "i": i} for s, i in self._closed])
        seen = (self._known[source].seen.get(identifier) for source, identifier in self._touched)
        failed = (self._known[source].failures.get(identifier) for source, identifier in self._touched)
        upsert(connection, _records, [as_row(row) for row in seen if row])
        upsert(connection, _failures, [asdict(row) for row in failed if row])


def _record_columns(change: RecordChange) -> dict[str, str]:
    """Return the columns that the tables of records and of failures share."""
    received = change.received
    return {
        "source": change.source,
        "identifier": change.identifier,
        "datestamp": received.record.header.datestamp if received else "",
        "sha256": received.record.sha256 if received else "",
        "gist": received.gist if received else "",
    }


def _continues(earlier: Failure, change: RecordChange, problems: tuple[Problem, ...]) -> bool:
    """Where only one of two failures has its record, they may be of two records. A dismissal then ends."""
    if change.received and earlier.sha256:
        return _is_same_record(change, earlier)
    return not earlier.dismissed or (not change.received and earlier.covers_unfetched(problems))


def _is_same_record(change: RecordChange, earlier: LastRecord | Failure | None) -> bool:
    received = change.received
    if not (received and earlier):
        return False
    return received.record.sha256 == earlier.sha256 or (received.gist != "" and received.gist == earlier.gist)
