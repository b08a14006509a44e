"""Chooses a version, and writes it out in one of the export formats."""

from importlib import import_module
from pathlib import Path

from mirror.archive.access import to_pass_on
from mirror.archive.archive import Archive
from mirror.archive.older_catalog import has_changed_unbeknown
from mirror.archive.reports import find_asset
from mirror.model.errors import NotFound
from mirror.model.versions import Version
from mirror.workflows.exporting.formats import FORMATS, ExportOptions


def export(archive: Archive, version: Version, destination: Path, format_name: str, options: ExportOptions) -> None:
    writer = import_module(f"{__package__}.{FORMATS[format_name].module}")
    writer.export(archive, to_pass_on(archive, version), destination, options)


def chosen_version(archive: Archive, identifier: str, number: int | None) -> Version:
    """A package identifier names its own version."""
    asset = find_asset(archive, identifier)
    versions = archive.versions
    archive.withdrawals.check(asset)
    named = versions.package(identifier.strip())
    newest = versions.newest(asset, live=True)
    default = named if named and not named.deleted else newest
    listing = default if number is None else versions.numbered(asset, number)
    if listing is None:
        raise NotFound(
            f"{asset} has " + (f"versions 1 to {newest.number}, and no {number}" if newest else "no version")
        )
    version = versions.load(listing)
    if has_changed_unbeknown(archive, version):
        raise NotFound(f"{asset} was changed, closed or withdrawn after this catalog was saved; run `mirror reindex`")
    return version
