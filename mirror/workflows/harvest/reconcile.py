"""Compares a producer's whole list of identifiers with ours, and mends what datestamps did not show."""

from contextlib import closing

from mirror.archive.changes import RecordChange
from mirror.archive.spool.disk_collections import Listed
from mirror.common.tasks import for_each, in_thread
from mirror.formats.oai.records import RawRecord
from mirror.model import times
from mirror.model.claims import Claim
from mirror.model.jobs import RunKind
from mirror.model.versions import Hop
from mirror.workflows.harvest.already_seen import HarvestOptions
from mirror.workflows.harvest.date_windows import DateWindow
from mirror.workflows.harvest.deletions import deletion
from mirror.workflows.harvest.oai_lists import Lister
from mirror.workflows.harvest.run import run_job
from mirror.workflows.harvest.session import HarvestSession
from mirror.workflows.harvest_counts import HarvestCounts
from mirror.workflows.runtime import Runtime
from mirror.workflows.sources import Source

_DELETIONS_AT_ONCE = 200


async def reconcile(
    runtime: Runtime, source: Source, counts: HarvestCounts, options: HarvestOptions, *, confirmed: bool = False
) -> None:
    """With `confirmed`, it deletes even when most records are gone."""

    async def work(session: HarvestSession) -> None:
        await session.identify()
        with closing(Listed(session.spool)) as present, closing(Listed(session.spool)) as wanted:

            async def take(headers: list[RawRecord]) -> None:
                present.update(record.header.identifier for record in headers)
                await session.want(headers, wanted)

            async with session.counting_the_list():
                for spec in source.settings.sets or ("",):
                    await Lister(session).headers(DateWindow(spec), take)
            await _mend_differences(session, present, wanted, confirmed)

    await run_job(runtime, source, counts, RunKind.RECONCILE, options, work)


async def _mend_differences(session: HarvestSession, present: Listed, wanted: Listed, confirmed: bool) -> None:
    name = session.source.name
    with closing(Listed(session.spool)) as absent, closing(Listed(session.spool)) as gone:
        held = await in_thread(_find_absent, session, present, absent)
        await session.fetch_records(wanted)
        # A list may skip records while it pages, so only GetRecord can say that one is gone.
        await session.fetch_records(absent, on_absent=gone.add)
        await session.pipeline.drained()
        if 2 * len(gone) > held and not confirmed:
            session.counts.needs_attention = True
            session.counts.warn(
                f"{len(gone):,} of our {held:,} records are gone from the producer, so none was deleted here. "
                f"Ask the producer; if it is meant, run `mirror reconcile {name} --confirm-deletions`",
                always=True,
            )
            return
        await for_each(gone, lambda identifier: _delete(session, identifier), _DELETIONS_AT_ONCE)


def _find_absent(session: HarvestSession, present: Listed, absent: Listed) -> int:
    """Return how many live records we hold."""
    held = 0
    for seen in session.archive.source_records.live_records(session.source.name):
        held += 1
        if not present.has(seen.identifier):
            absent.add(seen.identifier)
    return held


async def _delete(session: HarvestSession, identifier: str) -> None:
    source = session.source
    seen = (await in_thread(session.archive.source_records.known, source.name, [identifier])).seen[identifier]
    # It keeps the record's own datestamp, so that the record is not stale if it comes back as it was.
    hop = Hop(
        base_url=source.sender.url, identifier=identifier, datestamp=seen.datestamp, namespace="", harvested=times.now()
    )
    claim = Claim(asset=seen.asset, sender=source.sender, datestamp=seen.datestamp, provenance=(hop,), is_current=True)
    await session.pipeline.commit(deletion(RecordChange(source=source.name, identifier=identifier), claim, seen))
