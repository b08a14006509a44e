"""Finds out whether the catalog is older than the containers, as it is after a restore or in a live copy."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from sqlalchemy import func, select

from mirror.archive.archive import Archive
from mirror.archive.catalog import schema
from mirror.archive.catalog.base import note_fact
from mirror.archive.storage import set_aside
from mirror.archive.storage.base import Storage
from mirror.archive.storage.durable import storage_errors
from mirror.archive.storage.layout import (
    DECIDING_TAPES,
    ContainerKind,
    archive_tape_name,
    created_at,
    footer_of,
    kind_of,
)
from mirror.archive.tables.findings import note_scan
from mirror.archive.tables.pending_rights import note_pending_rights
from mirror.archive.tables.source_access import note_access
from mirror.archive.tables.withdrawals import note_lacked_uses, note_withdrawal
from mirror.formats.containers import tape_payloads
from mirror.model import times
from mirror.model.errors import Damaged, StorageError
from mirror.model.events import AccessChange, Event, EventKind, VirusScan
from mirror.model.findings import Verdict
from mirror.model.versions import Version

_containers = schema.containers
_CLOSING_AN_ASSET = (EventKind.WITHDRAWAL, EventKind.RIGHTS_PENDING, EventKind.EARLIER_FILES_CLOSED)


class CatalogBehind(StorageError):
    """A write would give the numbers of stored versions to others."""

    def __init__(self, catalog: str, containers: list[str]) -> None:
        more = f" and {len(containers) - 1:,} more" if containers[1:] else ""
        lacked = f"all of {containers[0]}{more}" if containers else "their last commit"
        super().__init__(f"{catalog} is behind the containers, and does not know {lacked}; run `mirror reindex`")
        self.containers = containers


def refuse_lagging_catalog(archive: Archive) -> None:
    if containers := uncatalogued(archive):
        raise CatalogBehind(archive.catalog.name, containers)


def refuse_outdated_asset(archive: Archive, asset: str) -> None:
    """An edit of an older version would undo the lacked ones, with any restriction that they have added."""
    if archive.catalog.fact(schema.LACKED_ASSET_FACT + asset):
        raise StorageError(f"the catalog lacks the newest version of {asset}; the operator must run `mirror reindex`")


def uncatalogued(archive: Archive) -> list[str]:
    """Return the containers that the catalog does not know, or knows only the start of though they are sealed.

    It needs no lock: the catalog hears of a container before it is made, and of its last commit before it is sealed.
    """
    storage = archive.storage
    with storage_errors("list the containers"):
        names = _recent_tapes(archive) if storage.url else storage.names()
        found = {name for name in archive.containers.unknown(names) if storage.has(name)}
        if not storage.url:
            found.update(_sealed_later(archive))
    return sorted(found)


def lacks_commits(archive: Archive) -> bool:
    """Tell whether the storage has seen a commit that the catalog has not."""
    return (acknowledged_commits(archive.storage) or 0) > archive.catalog.commits()


def may_lack_commits(archive: Archive) -> bool:
    """With no mark to go by, whole records past a tape's committed length may have been acknowledged."""
    if acknowledged_commits(archive.storage) is not None:
        return lacks_commits(archive)
    for name, committed in _open_in_the_catalog(archive).items():
        with suppress(Damaged), archive.storage.opened(name) as contents:
            if kind_of(name) in DECIDING_TAPES and set_aside.has_tail(name, contents, committed):
                return True
    return False


def acknowledged_commits(storage: Storage) -> int | None:
    count = storage.commit_mark().strip("\0 \r\n")
    return int(count) if count.isdecimal() else None


def lags(archive: Archive) -> list[str]:
    """Return a sentence for each way in which the catalog lacks what was acknowledged."""
    if containers := uncatalogued(archive):
        return [str(CatalogBehind(archive.catalog.name, containers))]
    said = [f"{name} is shorter than what was committed to it; run `mirror audit`" for name in _cut_short(archive)]
    lacks_records = may_lack_commits(archive) and (archive.storage.url or _has_tail(archive))
    if lacks_records or archive.catalog.fact(schema.LACKED_VERSION_FACT):
        said.append(f"{archive.catalog.name} is older than the containers, and lacks records; run `mirror reindex`")
    return said


def settled_time(archive: Archive) -> str:
    """Return the time from which a partner misses nothing. It is no later than any stamp that the catalog lacks."""
    settled = archive.catalog.settled_time()
    return min(settled, archive.catalog.fact(schema.FIRST_LACKED_STAMP_FACT) or settled)


def note_lacked_records(archive: Archive, name: str, committed: int) -> None:
    """Until a rebuild takes the records of a container's tail in, keep their numbers free and their assets closed."""
    last_version = int(archive.catalog.fact(schema.LACKED_VERSION_FACT) or 0)
    last_event = int(archive.catalog.fact(schema.LACKED_EVENT_FACT) or 0)
    stamps = {archive.catalog.fact(name) for name in (schema.FIRST_LACKED_STAMP_FACT, schema.LAST_LACKED_STAMP_FACT)}
    now = max(times.now(), archive.catalog.latest_time())
    users: dict[str, set[str]] = defaultdict(set)
    with archive.storage.opened(name) as contents, archive.catalog.writing() as connection:
        for record in set_aside.whole_records(contents, committed) if kind_of(name) in DECIDING_TAPES else ():
            stamps.add(record.date)
            if kind_of(name) is ContainerKind.ARCHIVE:
                last_version = max(last_version, tape_payloads.sequence_of(record))
                with suppress(Damaged):
                    asset = _note_uses(tape_payloads.read_version(record), users)
                    note_fact(connection, schema.LACKED_ASSET_FACT + asset, record.identifier)
                continue
            event = tape_payloads.read_event(record)
            last_event = max(last_event, event.sequence)
            if event.kind == EventKind.WITHDRAWAL:
                note_withdrawal(connection, replace(event, at=now))
            elif event.kind == EventKind.RIGHTS_PENDING:
                note_pending_rights(connection, event)
            elif event.kind == EventKind.EARLIER_FILES_CLOSED:
                note_fact(connection, schema.LACKED_ASSET_FACT + event.subject, event.id)
            elif _is_a_quarantine(event):
                note_scan(connection, event)
            elif event.kind == EventKind.SOURCE_ACCESS and AccessChange.of(event).access != "public":
                note_access(connection, event)
            elif event.kind == EventKind.SOURCE_RENAMED:  # No restriction of the new name would reach its versions.
                note_access(connection, AccessChange(access="restricted").about(event.subject))
        for sha256, assets in users.items():
            note_lacked_uses(connection, sha256, assets)
        note_fact(connection, schema.LACKED_VERSION_FACT, str(last_version))
        note_fact(connection, schema.LACKED_EVENT_FACT, str(last_event))
        if known := sorted(filter(None, stamps)):
            note_fact(connection, schema.FIRST_LACKED_STAMP_FACT, known[0])
            note_fact(connection, schema.LAST_LACKED_STAMP_FACT, known[-1])


def has_changed_unbeknown(archive: Archive, version: Version) -> bool:
    """Tell whether records that the catalog lacks change the version's asset, or close any of its files."""
    asset = version.lineage.asset
    if archive.catalog.fact(schema.LACKED_ASSET_FACT + asset):
        return True
    if not (starts := _lacked_starts(archive)):
        return False
    changed, withdrawn, users = _lacked_subjects(archive.storage, starts)
    digests = {stream.sha256 for stream in version.package.managed()}
    if not changed.isdisjoint({asset, *digests}):
        return True
    lacked_users = {user for sha256 in digests for user in users.get(sha256, ())}
    if archive.withdrawals.among(lacked_users):
        return True
    return not withdrawn.isdisjoint({*lacked_users, *archive.withdrawals.sharing_bytes_with(asset, digests)})


def _note_uses(version: Version, users: dict[str, set[str]]) -> str:
    """Add the version's asset to the users of each of its files, and return it."""
    for stream in version.package.managed():
        users[stream.sha256].add(version.lineage.asset)
    return version.lineage.asset


def _lacked_starts(archive: Archive) -> tuple[tuple[str, int], ...]:
    """Return each tape that the catalog lacks in whole or in part, with the offset from which it does."""
    names = set(uncatalogued(archive))
    committed = unsealed(archive)
    if may_lack_commits(archive):
        names.update(committed)
    return tuple((name, committed.get(name, 0)) for name in sorted(names) if kind_of(name) in DECIDING_TAPES)


@lru_cache(1)  # A bulk export asks for each asset.
def _lacked_subjects(
    storage: Storage, starts: tuple[tuple[str, int], ...]
) -> tuple[set[str], set[str], dict[str, set[str]]]:
    """Return what these records change or close, the assets that they withdraw, and the users of each file."""
    users: dict[str, set[str]] = defaultdict(set)
    changed = set()
    withdrawn = set()
    for name, start in starts:
        with suppress(Damaged), storage.opened(name) as contents:
            for record in set_aside.whole_records(contents, start):
                if kind_of(name) is ContainerKind.ARCHIVE:
                    with suppress(Damaged):
                        changed.add(_note_uses(tape_payloads.read_version(record), users))
                    continue
                event = tape_payloads.read_event(record)
                if event.kind in _CLOSING_AN_ASSET or _is_a_quarantine(event):
                    changed.add(event.subject)
                if event.kind == EventKind.WITHDRAWAL:
                    withdrawn.add(event.subject)
    return changed, withdrawn, users


def _is_a_quarantine(event: Event) -> bool:
    return event.kind == EventKind.VIRUS_CHECK and VirusScan.of(event).verdict == Verdict.QUARANTINED


def _open_in_the_catalog(archive: Archive) -> dict[str, int]:
    """In a bucket nothing is open."""
    return {} if archive.storage.url else unsealed(archive)


def unsealed(archive: Archive) -> dict[str, int]:
    """Return, by name, the committed length. In a bucket, these are the containers of a commit under way."""
    query = select(_containers.c.name, _containers.c.length).filter_by(sealed=False)
    with archive.catalog.reading() as connection:
        return {row.name: row.length for row in connection.execute(query)}


def _cut_short(archive: Archive) -> Iterator[str]:
    """A live copy may have caught an open container earlier than it caught the catalog."""
    for name, committed in _open_in_the_catalog(archive).items():
        if committed and not archive.storage.has(name):
            yield name
        with suppress(Damaged), archive.storage.opened(name) as contents:
            if contents.size < committed:
                yield name


def _excess(archive: Archive, name: str) -> int:
    """The size comes first, so that a commit between the two look-ups is not taken for one that the catalog lacks."""
    with suppress(Damaged), archive.storage.opened(name) as contents:
        known = archive.containers.named(name)
        return contents.size - known.length if known and not known.sealed else 0
    return 0


def _sealed_later(archive: Archive) -> Iterator[str]:
    sealed = (name for name in _open_in_the_catalog(archive) if not archive.storage.is_open(name))
    return (name for name in sealed if _excess(archive, name) > len(footer_of(name)))


def _has_tail(archive: Archive) -> bool:
    return any(_excess(archive, name) > 0 for name in _open_in_the_catalog(archive))


def _recent_tapes(archive: Archive) -> Iterator[str]:
    """A bucket may hold millions. Their names never go back in time, so those before the catalog's last are known."""
    for kind in (ContainerKind.ARCHIVE, ContainerKind.EVENTS):
        newest = select(func.max(_containers.c.name)).where(_containers.c.name.between(f"{kind}-", f"{kind}."))
        with archive.catalog.reading() as connection:
            name = connection.scalar(newest)
        first_of_its_second = name and archive_tape_name(created_at(name), 0).replace(ContainerKind.ARCHIVE, kind)
        yield from archive.storage.tapes_after(kind, first_of_its_second)
