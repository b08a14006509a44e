"""The record sources of /oai, /oai/packages and each tape."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mirror.archive.access import load_for
from mirror.archive.archive import Archive
from mirror.archive.locator import archive_tapes
from mirror.archive.tables.renames import FormerNames, former_names
from mirror.archive.tables.set_index import without_federator_sets
from mirror.archive.tables.versions import VersionRow
from mirror.config.settings import BY_FORMAT, BY_TAPE
from mirror.formats.oai.records import Header
from mirror.formats.oai.resumption_tokens import Cursor
from mirror.model.versions import Version
from mirror.web.content.dissemination import Disseminator
from mirror.web.oai.provider import Format, Record


@dataclass(frozen=True, kw_only=True)
class PackageRecords:
    """The newest version of each asset under the asset's identifier, or every version under its own."""

    archive: Archive
    disseminator: Disseminator
    newest_only: bool
    is_logged_in: bool
    tape: str = ""  # only what is on this one

    @property
    def formats(self) -> Mapping[str, Format]:
        return self.disseminator.registry.formats

    @cached_property
    def _former_names(self) -> FormerNames:
        """Partners may still harvest a source's set by the name that it had."""
        return former_names(self.archive.catalog)

    def earliest(self) -> str | None:
        return self.archive.versions.earliest_stamp()

    def sets(self, after: str, limit: int) -> list[str]:
        configured = (name for name in (*self.archive.settings.sources, *self._former_names) if name > after)
        specs = {*self.archive.versions.set_specs(after, limit, with_formats=not self.newest_only), *configured}
        if not self.newest_only:
            after_tape = after.removeprefix(f"{BY_TAPE}:") if after.startswith(f"{BY_TAPE}:") else ""
            tapes = [self.tape] if self.tape else archive_tapes(self.archive, after_tape, limit)
            by_tape = [BY_TAPE, *(f"{BY_TAPE}:{name}" for name in tapes)] if tapes else []
            specs |= {spec for spec in by_tape if spec > after}
        return sorted(specs)[:limit]

    def get(self, identifier: str) -> Record | None:
        versions = self.archive.versions
        listing = versions.newest(identifier) if self.newest_only else versions.package(identifier)
        return self._records([listing])[0] if listing and self.tape in ("", listing.extent.container) else None

    def page(self, cursor: Cursor, limit: int) -> list[Record]:
        after = cursor.after, cursor.after_sequence
        columns: dict[str, Any] = {"newest": True} if self.newest_only else {}
        top, _, named_tape = cursor.spec.partition(":")
        if self.newest_only and top in (BY_FORMAT, BY_TAPE):
            return []
        spec = self._former_names.current(top) + cursor.spec.removeprefix(top)
        tape = self.tape
        if top == BY_TAPE:  # the catalog knows a version's tape as a column, not as a set
            if tape and named_tape not in ("", tape):
                return []
            spec = ""
            tape = named_tape or tape
        if tape:
            columns["container"] = tape
        return self._records(self.archive.versions.page(after, cursor.until, spec, limit=limit, **columns))

    def _records(self, listings: list[VersionRow]) -> list[Record]:
        withdrawn = self.archive.withdrawals.among({listing.asset for listing in listings})
        return [self._record(listing, listing.asset in withdrawn) for listing in listings]

    def _record(self, listing: VersionRow, is_withdrawn: bool) -> Record:
        identifier = listing.asset if self.newest_only else listing.package_id
        sets = (
            without_federator_sets(listing.sets)
            if self.newest_only
            else (*listing.sets, f"{BY_TAPE}:{listing.extent.container}")
        )
        parts = [spec.partition(":") for spec in sets]
        sets += tuple(name + colon + rest for top, colon, rest in parts for name in self._former_names.of_source(top))
        return Record(
            Header(identifier, listing.datestamp, sets, listing.deleted or is_withdrawn),
            listing.sequence,
            lambda prefix: self.disseminator.record_parts(self._load(listing), prefix),
        )

    def _load(self, listing: VersionRow) -> Version:
        version = load_for(self.archive, listing, is_logged_in=self.is_logged_in)
        return self.archive.restrictions.with_dropped_files_marked(version)
