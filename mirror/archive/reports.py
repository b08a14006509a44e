"""What `status` tells. The fields are the keys of its JSON: they may be added to, and never change."""

from collections.abc import Iterator
from dataclasses import dataclass

from mirror.archive.archive import Archive
from mirror.archive.holdings.queries import Count
from mirror.archive.holdings.rows import Facet, State
from mirror.archive.storage import permissions
from mirror.archive.tables.csv_logs import without_secrets
from mirror.archive.tables.pending_rights import count_held_and_pending
from mirror.archive.tables.renames import former_names
from mirror.archive.tables.runs import Run
from mirror.archive.tables.versions import Counts
from mirror.common.wording import counted
from mirror.config.loading import suggest
from mirror.config.settings import CONNECTOR, IMPORT, RESERVED_SOURCES, Settings
from mirror.model import times
from mirror.model.errors import NotFound, UsageError
from mirror.model.jobs import RunKind
from mirror.model.redaction import redact


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceStatus:
    assets: int
    deleted: int
    versions: int
    open_failures: int
    incomplete: int
    without_files: int
    files: int  # in the newest versions, as are the bytes
    bytes: int
    last_reconcile: str | None
    url: str | None
    last_attempt: str | None
    last_success: str | None
    last_error: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class TargetStatus:
    pending: int
    refused: int
    url: str
    last_attempt: str | None
    last_success: str | None
    last_error: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class AuditStatus:
    last_success: str | None
    damage: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    sources: dict[str, SourceStatus]
    targets: dict[str, TargetStatus]
    audit: AuditStatus
    free_bytes: int


@dataclass(frozen=True, slots=True, kw_only=True)
class ListedSource:
    """The last three are null for a source that the settings no longer name."""

    assets: int
    former_names: list[str]
    url: str | None
    metadata_prefix: str | None
    access: str | None


def listed_sources(archive: Archive) -> dict[str, ListedSource]:
    counts = archive.versions.counts()
    former = former_names(archive.catalog)
    held = sorted({*counts, *archive.source_records.open_failure_counts()} - set(RESERVED_SOURCES))
    found = {}
    for name in (*archive.settings.sources, *held):
        settings = archive.settings.sources.get(name)
        found[name] = ListedSource(
            assets=counts.get(name, Counts()).assets,
            former_names=former.of_source(name),
            url=redact(settings.url) if settings else None,
            metadata_prefix=settings.metadata_prefix if settings else None,
            access=settings.access if settings else None,
        )
    return found


def status(archive: Archive) -> Status:
    audit = AuditStatus(
        last_success=archive.runs.last(RunKind.AUDIT, "all").succeeded or None,
        damage=sum(1 for _ in archive.damage.outstanding()),
    )
    return Status(
        sources=_sources(archive),
        targets={name: _target(archive, name) for name in archive.settings.targets},
        audit=audit,
        free_bytes=permissions.free_bytes(archive.layout.root),
    )


def unnamed_sources(archive: Archive) -> list[str]:
    """Return a sentence for each source that the archive holds and the settings no longer name."""
    counts = archive.versions.counts()
    failures = archive.source_records.open_failure_counts()
    names = {*counts, *failures} - {*archive.settings.sources, *RESERVED_SOURCES}
    return [
        f"the settings no longer name the source {name}, which keeps the access that it had; it has "
        f"{counted(counts.get(name, Counts()).assets, 'asset')} and {counted(failures.get(name, 0), 'open failure')}"
        for name in sorted(names)
    ]


def warnings(archive: Archive) -> list[str]:
    """Return what an operator should know, though it fails no check."""
    said = [*unnamed_sources(archive), *_heirs_left_out(archive.settings)]
    if waiting := count_held_and_pending(archive.catalog):
        assets = counted(waiting, "asset")
        said.append(f"all files of {assets} need a login, until a version that may restrict them is stored")
    root = archive.layout.root
    if permissions.is_open_to_all_users(root):
        said.append(f"every local user may enter {root}, and read restricted files there; run `chmod o= {root}`")
    if any(archive.layout.set_aside.glob("[!.]*")):
        said.append(
            f"{archive.layout.set_aside} holds records that the catalog had not committed. After a crash, delete it; "
            "if this state folder was copied while in use, `mirror import` it first"
        )
    stamp = max(archive.versions.last_key()[0], archive.events.last_time())
    if stamp and not times.unless_future(stamp, archive.catalog.now()):
        said.append(f"the clock is wrong now, or was once ahead: new versions are stamped {stamp} until it gets there")
    return said


def _heirs_left_out(settings: Settings) -> list[str]:
    return [
        f"the target {target} gets {former} but not {heir}, which may change and delete its assets; "
        f"add {heir} to the target's sources"
        for target, chosen in settings.targets.items()
        for heir, source in settings.sources.items()
        for former in source.speaks_for
        if former in chosen.sources and heir not in chosen.sources
    ]


def _sources(archive: Archive) -> dict[str, SourceStatus]:
    """Each table is asked once, however many sources there are."""
    all_counts = archive.versions.counts()
    failures = archive.source_records.open_failure_counts()
    sizes = archive.holdings.counts_by_source(Facet.SOURCE)
    states = archive.holdings.counts_by_source(Facet.STATE)
    harvests = archive.runs.all_of(RunKind.HARVEST)
    reconciles = archive.runs.all_of(RunKind.RECONCILE)
    never = Run(job="", name="")
    found = {}
    for name in (*archive.settings.sources, *sorted({*all_counts, *failures})):
        counts = all_counts.get(name, Counts())
        size = sizes.get(name, {}).get(name, Count())
        run = harvests.get(name, never)
        settings = archive.settings.sources.get(name)
        has_only_failed = name in failures and not counts.versions  # A run in which every record fails is no success.
        found[name] = SourceStatus(
            assets=counts.assets,
            deleted=counts.deleted,
            versions=counts.versions,
            open_failures=failures.get(name, 0),
            incomplete=states.get(name, {}).get(State.INCOMPLETE, Count()).assets,
            without_files=states.get(name, {}).get(State.WITHOUT_FILES, Count()).assets,
            files=size.files,
            bytes=size.bytes,
            last_reconcile=reconciles.get(name, never).succeeded or None,
            url=redact(settings.url) if settings else None,
            last_attempt=run.started or None,
            last_success=None if has_only_failed else run.succeeded or None,
            last_error=run.error or None,
        )
    return found


def _target(archive: Archive, name: str) -> TargetStatus:
    target = archive.settings.targets[name]
    run = archive.runs.last(RunKind.DELIVER, name)
    unqueued = 0
    if archive.catalog.is_read_only:
        unqueued = archive.deliveries.count_unqueued(name, target.sources)
    else:
        archive.deliveries.catch_up(name, target.sources)
    pending, refused = archive.deliveries.counts(name)
    return TargetStatus(
        pending=pending + unqueued,
        refused=refused,
        url=redact(target.address),
        last_attempt=run.started or None,
        last_success=run.succeeded or None,
        last_error=run.error or None,
    )


def find_asset(archive: Archive, identifier: str) -> str:
    assets = archive.versions.assets_named(identifier.strip())
    if len(assets) > 1:
        raise NotFound(f"{identifier} names {len(assets)} assets; choose one of: {', '.join(assets[:10])}")
    if not assets:
        failed = any(archive.source_records.known(name, [identifier]).failures for name in archive.settings.sources)
        raise NotFound(f"no asset is known as {identifier}" + ("; it failed, see `mirror failures`" if failed else ""))
    return assets[0]


def check_source_name(archive: Archive, source: str) -> None:
    """Raise UsageError unless the settings or the archive know the source."""
    known = {*archive.settings.sources, *archive.versions.counts(), *archive.source_records.open_failure_counts()}
    if source not in {*known, CONNECTOR, IMPORT}:
        raise UsageError(f"there is no source {source}; {suggest(source, known)}")


def whole_log(archive: Archive, source: str, log: str) -> Iterator[bytes]:
    check_source_name(archive, source)
    return without_secrets(archive.csv_logs.read(source, log))
