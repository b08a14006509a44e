"""What a list says that contradicts itself, or the question that was asked."""

import asyncio
from collections.abc import Iterable, Iterator

from mirror.archive.spool.disk_collections import Backlog, Listed
from mirror.common.wording import counted
from mirror.formats.oai.records import RawRecord
from mirror.model import times
from mirror.workflows.harvest.session import HarvestSession
from mirror.workflows.verify.record import verify_record


class SetWatch:
    """Notices a resumption token that has forgotten the set of its list."""

    def __init__(self, spec: str) -> None:
        self._spec = spec
        self._headers_name_it: bool | None = None  # Some producers have sets that no header names.
        self._strays = 0
        self._example = ""

    def look_at(self, records: list[RawRecord]) -> None:
        headers = [record.header for record in records if not record.header.deleted]
        if not (self._spec and headers):
            return
        strays = [header for header in headers if not header.is_in(self._spec)]
        if self._headers_name_it is None:
            self._headers_name_it = not strays
        elif self._headers_name_it and strays:
            self._strays += len(strays)
            self._example = self._example or f"{strays[0].identifier} in {', '.join(strays[0].sets) or 'no set'}"

    def warning(self) -> str:
        if not self._strays:
            return ""
        return (
            f"later pages of the set {self._spec} held {counted(self._strays, 'record')} of other sets, such as "
            f"{self._example}. They were taken too. The producer's tokens may forget the set, and then skip records "
            "of it; tell the producer, and `mirror withdraw` what you must not hold"
        )


class Twins:
    """Sorts out the records that a list has had already, and finds those that only share an identifier."""

    def __init__(self, session: HarvestSession, listed: Listed) -> None:
        self._session = session
        self._listed = listed
        self._suspects: Backlog[RawRecord] = Backlog(session.spool)

    def fresh(self, records: Iterable[RawRecord]) -> Iterator[RawRecord]:
        for record in records:
            identifier = record.header.identifier
            has_new_bytes = self._listed.add(identifier, record.sha256)
            if self._listed.add(identifier, record.header.listing):
                yield record
            elif has_new_bytes and not record.header.deleted:
                self._suspects.put(record, len(record.data))

    async def report(self) -> None:
        """Many producers write the time of the request into each record, so other bytes alone prove nothing."""
        session = self._session
        if self._suspects:
            await session.pipeline.drained()
        while self._suspects:
            record = self._suspects.take()
            if await asyncio.to_thread(self._differs, record):
                session.counts.needs_attention = True
                session.counts.warn(
                    f"two different records are listed as {record.header.identifier} with one datestamp, and only the "
                    "first was taken; tell the producer, or take what GetRecord gives with `mirror retry --id`",
                    always=True,
                )

    def close(self) -> None:
        self._suspects.close()

    def _differs(self, record: RawRecord) -> bool:
        source = self._session.source
        identifier = record.header.identifier
        known = self._session.archive.source_records.known(source.name, [identifier])
        taken = known.failures.get(identifier) or known.seen.get(identifier)
        return taken is not None and taken.gist != verify_record(record, source, times.now()).received.gist
