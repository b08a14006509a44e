"""Adds a source to the settings, and renames one there and in the archive."""

import tomllib
from pathlib import Path

from mirror.archive.archive import Archive
from mirror.archive.storage.locks import source_lock
from mirror.archive.tables.renames import former_names, rename_events
from mirror.common.tasks import in_thread
from mirror.config.editing import SettingsFile
from mirror.config.loading import load_settings, settings_from, suggest
from mirror.config.settings import RESERVED_SOURCES, Settings, SourceSettings
from mirror.model.errors import UsageError
from mirror.model.repositories import same_repository
from mirror.workflows.probing.proposal import settings_table, suggested_name
from mirror.workflows.probing.run import Probe
from mirror.workflows.probing.sampling import Sample
from mirror.workflows.runtime import Runtime


def settings_or_starter(path: Path) -> Settings:
    return load_settings(path) if path.exists() else settings_from(tomllib.loads(SettingsFile(path).text), path)


def check_new_name(settings: Settings, name: str) -> None:
    """Raise UsageError unless a source of the settings may get this name."""
    if name in settings.sources or name in settings.targets:
        raise UsageError(f"{settings.file}: there is a source or target named {name} already; choose another name")
    settings_from({"sources": {name: {"url": "https://example.org"}}}, settings.file)


def add_source(settings: Settings, found: Probe, sample: Sample, name: str | None) -> tuple[str, str]:
    """Save the table for what a probe has found. Return the source's name, and that table."""
    _refuse_a_second_copy(settings, found.settings)
    with Archive(settings) as archive:
        former = former_names(archive.catalog)
        held = archive.versions.counts()
        head = archive.versions.heads([sample.example_identifier]).get(sample.example_identifier)
    if name and name in former:
        raise UsageError(f"{name} is the former name of the source {former[name]}; choose another name")
    name = name or suggested_name(found.settings.url, {*settings.sources, *settings.targets, *former, *held})
    # A package from a mirror has its identifier for life, so a prefix would only make a second copy of it.
    is_taken = head is not None and not sample.is_package and not same_repository(head.origin, found.settings.url)
    table = settings_table(found, sample, name, is_scoped=is_taken)
    file = SettingsFile(settings.file)
    file.add_source(name, table)
    file.save()
    return name, table


def _refuse_a_second_copy(settings: Settings, new: SourceSettings) -> None:
    for name, source in settings.sources.items():
        overlaps = not (source.sets and new.sets) or set(source.sets) & set(new.sets)
        if overlaps and same_repository(source.url, new.url):
            raise UsageError(f"{settings.file}: [sources.{name}] harvests {new.url} already")


async def rename_source(runtime: Runtime, old: str, new: str) -> None:
    """The archive comes first, and the settings last. After a stop, the same call does what is left."""
    archive = runtime.archive
    file = SettingsFile(archive.settings.file)
    async with archive.locks.turn(source_lock(old), lambda: None):
        is_renamed_in_archive = await in_thread(_check_rename, archive, old, new)
        file.rename_source(old, new)
        file.check()
        if not is_renamed_in_archive:
            events = await in_thread(rename_events, archive.catalog, old, new, archive.settings.sources)
            await runtime.committer.commit(*events)
        await in_thread(archive.csv_logs.rename, old, new)
        file.save()


def _check_rename(archive: Archive, old: str, new: str) -> bool:
    """Raise UsageError if it cannot be done. Return whether the archive has the new name already."""
    settings = archive.settings
    former = former_names(archive.catalog)
    counts = archive.versions.counts()
    known = {*settings.sources, *counts, *archive.source_records.open_failure_counts()} - set(RESERVED_SOURCES)
    is_renamed = former.get(old) == new
    if old in former and not is_renamed:
        raise UsageError(f"the source {old} has been renamed to {former[old]} already")
    if old not in known and not is_renamed:
        raise UsageError(f"there is no source {old}; {suggest(old, known)}")
    if old in settings.sources or new not in settings.sources:  # Else the operator has renamed the table by hand.
        check_new_name(settings, new)
    if not is_renamed and (new in counts or former.get(new, old) != old):
        raise UsageError(f"the archive holds another source under the name {new}; choose another name")
    return is_renamed
