"""The record sources of /oai and /oai/packages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mirror.archive.holdings import Listing
from mirror.archive.store import Archive
from mirror.formats.oai_records import Header
from mirror.web.dissemination import FORMATS, Disseminator
from mirror.web.oai.engine import Format, Record
from mirror.web.oai.requests import Cursor


@dataclass(frozen=True, slots=True)
class PackageRecords:
    """The newest version of each asset under the asset's identifier, or every version under its own."""

    archive: Archive
    disseminator: Disseminator
    newest_only: bool

    @property
    def formats(self) -> Mapping[str, Format]:
        return FORMATS

    def earliest(self) -> str | None:
        return self.archive.holdings.earliest_stamp()

    def sets(self, after: str, limit: int) -> list[str]:
        configured = (name for name in self.archive.settings.sources if name > after)
        return sorted({*self.archive.holdings.set_specs(after, limit), *configured})[:limit]

    def get(self, identifier: str) -> Record | None:
        holdings = self.archive.holdings
        listing = holdings.newest(identifier) if self.newest_only else holdings.package(identifier)
        return self._records([listing])[0] if listing else None

    def page(self, cursor: Cursor, limit: int) -> list[Record]:
        after = cursor.after, cursor.after_sequence
        columns: dict[str, Any] = {"newest": True} if self.newest_only else {}
        return self._records(self.archive.holdings.page(after, cursor.until, cursor.spec, limit=limit, **columns))

    def _records(self, listings: list[Listing]) -> list[Record]:
        withdrawn = self.archive.withdrawals.among({listing.asset for listing in listings})
        return [self._record(listing, listing.asset in withdrawn) for listing in listings]

    def _record(self, listing: Listing, is_withdrawn: bool) -> Record:
        identifier = listing.asset if self.newest_only else listing.package_id
        return Record(
            Header(identifier, listing.datestamp, listing.sets, listing.deleted or is_withdrawn),
            listing.sequence,
            lambda prefix: self.disseminator.record_parts(self.archive.holdings.load(listing), prefix),
        )
