"""Says what a harvest or a reconcile would do. It reads the lists, fetches no file, and stores nothing."""

import asyncio
import logging
import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

from mirror.archive.archive import Archive
from mirror.archive.spool.disk_collections import Listed
from mirror.archive.spool.spool import Spool
from mirror.archive.tables.renames import refuse_former_name
from mirror.clients.fetcher import Fetcher
from mirror.clients.oai import Identity, OaiClient
from mirror.common.tasks import in_thread
from mirror.common.wording import counted, readable_size
from mirror.formats.oai.records import RawRecord
from mirror.model import times
from mirror.workflows.harvest.already_seen import (
    HarvestOptions,
    has_same_bytes,
    has_same_content,
    has_same_header,
    last_settled,
)
from mirror.workflows.harvest.date_windows import DateWindow
from mirror.workflows.harvest.incremental import DateRange, start_after
from mirror.workflows.sources import Source, source_credentials
from mirror.workflows.verify.record import CheckedRecord, verify_record

_log = logging.getLogger(__name__)


@dataclass(slots=True)
class Estimate:
    """The fields are the keys of `harvest --dry-run --json`: they may be added to, and never change."""

    records: int = 0  # live ones that are new or changed
    files: int = 0  # that they name, though we may hold some of them already
    declared_bytes: int = 0
    files_without_size: int = 0
    records_to_look_up: int = 0  # Only their landing page or their JSON can name their files.
    refused: int = 0  # records that would fail whatever their files are like
    deletions: int = 0

    def count(self, checked: CheckedRecord) -> None:
        streams = checked.plan.package.managed() if checked.plan else []
        self.records += 1
        self.files += len(streams)
        self.declared_bytes += sum(stream.size or 0 for stream in streams)
        self.files_without_size += sum(stream.size is None for stream in streams)
        self.records_to_look_up += bool(checked.landing_page or checked.details_url)
        self.refused += bool(checked.problems or (checked.plan and checked.plan.problems))

    def summary(self) -> str:
        parts = [f"{counted(self.records, 'record')} to take, with {counted(self.files, 'file')}"]
        remarks = (
            (self.declared_bytes, f"{readable_size(self.declared_bytes)} declared"),
            (self.files_without_size, f"no size for {counted(self.files_without_size, 'file')}"),
            (self.records_to_look_up, f"{self.records_to_look_up:,} to be looked up for more files"),
            (self.refused, f"{self.refused:,} would fail"),
            (self.deletions, counted(self.deletions, "deletion")),
        )
        return "; ".join(parts + [remark for count, remark in remarks if count])


async def estimate_harvest(
    archive: Archive, source: Source, options: HarvestOptions, dates: DateRange | None
) -> Estimate:
    estimate = Estimate()
    settings = source.settings
    async with _listing(archive, source) as listing:
        for spec in settings.sets or ("",):
            key = (source.name, settings.url, settings.metadata_prefix, spec)
            position = None if options.full else await in_thread(archive.source_records.position, *key)
            window = DateWindow(spec, start_after(position, settings.overlap))
            if dates:
                window = DateWindow(spec, dates.start, dates.end)
            async for records in listing.pages("ListRecords", window):
                await asyncio.to_thread(_count_page, archive, source, options, records, estimate)
    return estimate


async def differences(archive: Archive, source: Source) -> AsyncIterator[tuple[str, str]]:
    """Give each identifier that a reconcile would deal with, and how it differs."""
    async with _listing(archive, source) as listing:
        for spec in source.settings.sets or ("",):
            async for records in listing.pages("ListIdentifiers", DateWindow(spec)):
                for difference in await in_thread(_differing_headers, archive, source.name, records):
                    yield difference

        def absent() -> list[str]:
            held = archive.source_records.live_records(source.name)
            return [seen.identifier for seen in held if not listing.met.has(seen.identifier)]

        for identifier in await in_thread(absent):
            yield identifier, "we hold it, and the producer does not list it"


@dataclass(frozen=True, slots=True)
class _Listing:
    source: Source
    client: OaiClient
    identity: Identity
    met: Listed

    async def pages(self, verb: str, window: DateWindow) -> AsyncIterator[list[RawRecord]]:
        """Give each identifier once, though it be in several sets."""
        arguments = window.arguments(self.source.settings.metadata_prefix, self.identity.has_seconds)
        async with self.client.connection():
            async for page in self.client.pages(verb, arguments):
                for header in page.tangled:
                    _log.warning("%s: %s runs into another record; neither counts", self.source.name, header.identifier)
                yield [record for record in filter(window.has, page.records) if self.met.add(record.header.identifier)]


@asynccontextmanager
async def _listing(archive: Archive, source: Source) -> AsyncIterator[_Listing]:
    def new_spool() -> Spool:
        refuse_former_name(archive.catalog, source.name)
        with archive.catalog.lock():
            return Spool(archive.layout.spool, uuid.uuid4().hex)

    credentials = source_credentials(archive.settings, source)
    with closing(await in_thread(new_spool)) as spool, closing(Listed(spool)) as met:
        async with Fetcher(source.settings, source.settings.url, credentials, archive.settings.contact) as fetcher:
            client = OaiClient(source.settings, fetcher, lambda warning: _log.warning("%s: %s", source.name, warning))
            yield _Listing(source, client, await client.identify_or_assume_days(), met)


def _count_page(
    archive: Archive, source: Source, options: HarvestOptions, records: list[RawRecord], estimate: Estimate
) -> None:
    known = archive.source_records.known(source.name, (record.header.identifier for record in records))
    for record in records:
        identifier = record.header.identifier
        earlier = last_settled(known, identifier, options)
        if record.header.deleted:
            estimate.deletions += identifier in known.seen and not known.seen[identifier].deleted
        elif not has_same_bytes(earlier, record):
            checked = verify_record(record, source, times.now())
            if not has_same_content(earlier, checked):
                estimate.count(checked)


def _differing_headers(archive: Archive, name: str, records: list[RawRecord]) -> list[tuple[str, str]]:
    known = archive.source_records.known(name, (record.header.identifier for record in records))
    found = []
    for header in (record.header for record in records):
        seen = known.seen.get(header.identifier)
        is_held = seen is not None and not seen.deleted
        if header.deleted and is_held:
            found.append((header.identifier, "we hold it, and the producer has deleted it"))
        elif not header.deleted and not is_held:
            failure = known.failures.get(header.identifier)
            remark = "; its failure was dismissed" if failure and failure.dismissed else ""
            found.append((header.identifier, f"the producer lists it, and we lack it{remark}"))
        elif not header.deleted and not has_same_header(seen, header):
            found.append((header.identifier, f"the producer dates it {header.datestamp or 'never'}, unlike our copy"))
    return found
