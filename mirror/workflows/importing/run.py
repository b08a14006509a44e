"""`import`: from paths to committed versions."""

import hashlib
import logging
import re
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain, filterfalse
from pathlib import Path
from urllib.parse import quote

from mirror.archive.changes import RecordChange, Result, Submission
from mirror.archive.storage.layout import ContainerKind, container_names
from mirror.archive.tables.pending_rights import pending_among
from mirror.common.tasks import in_thread
from mirror.common.wording import counted
from mirror.config.settings import IMPORT
from mirror.formats.file_paths import is_litter
from mirror.formats.packages import bagit
from mirror.formats.packages.comparison import same_content
from mirror.model.claims import Claim, Outcome
from mirror.model.errors import Code, Damaged, PackageRejected, Problem
from mirror.model.events import Event
from mirror.model.package import Package
from mirror.model.versions import Lineage, Version
from mirror.signatures.verification import verified_over_all_hops
from mirror.workflows.importing import bundles, from_packages
from mirror.workflows.importing.collect_files import Described, gather
from mirror.workflows.importing.container_checksums import ContainerChecksums, is_a_mirrors_checksum
from mirror.workflows.importing.container_files import check_whole, is_arc, is_named_as_arc, is_packed_tape, is_tape
from mirror.workflows.importing.dated_versions import Changes, Closes, DatedVersions, Place, warn_of_waits
from mirror.workflows.importing.from_bags import bag_of, place_in_group
from mirror.workflows.importing.from_tapes import changes_from_tapes
from mirror.workflows.importing.importer import Importer, entry_of, failed, unstored
from mirror.workflows.importing.loose_checksums import differing_from_their_lists
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.inner_rights import keep_inner_rights
from mirror.workflows.importing.side_by_side import closed_by_another
from mirror.workflows.runtime import Runtime
from mirror.workflows.verify.collect import Collected

_BATCH_ENTRIES = 200
_BATCH_BYTES = 32 << 20
_STATE_ONLY = re.compile(
    r"keys|locks|logs|marks|spool|damaged|set-aside|logins\.json|certificate\.pem|catalog\..*|moved\.txt|folder-id"
)
_INDEXES = (".cdx", ".idx")
_WARNINGS_SHOWN = 10
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, kw_only=True)
class ImportOptions:
    access: str | None = None
    identifier: str = ""
    is_plain: bool = False  # take the files as they are, whatever they look like
    is_unattended: bool = False  # they came through the inbox
    name_encoding: str = ""  # of file names that are not in UTF-8
    neighbours: tuple[Path, ...] = ()  # In the inbox, a lone document may take only these files and folders.
    differing: Mapping[Path, Problem] = field(default_factory=dict)  # from a checksum list that lies beside them


async def import_paths(
    runtime: Runtime, paths: list[Path], options: ImportOptions, tell: Callable[[RecordChange, Result], None]
) -> None:
    importer = Importer(
        archive=runtime.archive,
        spool=runtime.committer.spool,
        access=options.access,
        is_unattended=options.is_unattended,
    )
    waiting: set[str] = set()  # A later batch may yet end the wait.
    async with runtime.archive.locks.turn(IMPORT):
        with closing(changes_from(importer, paths, options)) as changes:
            while batch := await in_thread(_some, changes):
                entries = [change for change in batch if isinstance(change, RecordChange)]
                try:
                    is_news = any(isinstance(c, Event) or c.submission or c.problems for c in batch)
                    results = (
                        await runtime.committer.commit(*batch) if is_news else [Result(e.outcome) for e in entries]
                    )
                finally:
                    for entry in entries:
                        entry.discard_content()
                for entry, result in zip(entries, results, strict=True):
                    tell(entry, result)
                taken = {entry.asset for entry in entries if not entry.problems}
                waiting.update(await in_thread(pending_among, runtime.archive.catalog, taken))
        await in_thread(warn_of_waits, runtime.archive, waiting)


def _some(changes: Iterator[RecordChange | Event | None]) -> list[RecordChange | Event]:
    """A None ends the batch: what comes next must see it committed."""
    batch: list[RecordChange | Event] = []
    size = 0
    for change in changes:
        if change:
            batch.append(change)
        if isinstance(change, RecordChange):
            size += change.content_size
        if batch and (change is None or len(batch) >= _BATCH_ENTRIES or size >= _BATCH_BYTES):
            break
    return batch


def changes_from(
    importer: Importer, paths: list[Path], options: ImportOptions
) -> Generator[RecordChange | Event | None, None, None]:
    """Give the changes that the material makes. After a None, all that came before must be committed first."""
    if not (options.is_plain or options.is_unattended):  # The inbox has checked its lists.
        options = replace(options, differing=differing_from_their_lists(paths))
    tapes = [] if options.is_plain else list(filter(is_tape, paths))
    named_arcs = _arcs_among(paths) if tapes else []
    if tapes:
        # The inbox names all that belongs together.
        beside = [] if named_arcs or importer.is_unattended else _beside(tapes)
        # A mirror's tapes may be named a few at a time, each time with all its ARC files.
        is_piecemeal = bool(named_arcs) and all(any(container_names([path.name])) for path in named_arcs)
        has_other_tapes = not importer.is_unattended and (is_piecemeal or any(map(is_tape, beside)))
        arcs = named_arcs or _arcs_among(beside)
        mismatches = list(_differing([*tapes, *arcs], options))
        if not (mismatches or importer.is_unattended):
            mismatches = list(_mismatches_beside([*tapes, *arcs]))
        yield from mismatches or changes_from_tapes(importer, tapes, arcs, has_other_tapes=has_other_tapes)
    containers = {*tapes, *named_arcs}
    others = [path for path in paths if path not in containers]
    may_open_another = options.access == "public" and len(others) > 1 and not options.is_plain
    closed = closed_by_another(others) if may_open_another else {}
    for path in others:
        if path in closed:
            said = f"{closed[path].name} may restrict it, so it is no asset of its own; import the folder with both"
            yield failed(bundles.name_of(path), Problem(Code.MALFORMED, said))
            continue
        yield None
        try:
            yield from _changes_from_path(importer, path, options)
        except PackageRejected as error:
            yield failed(bundles.name_of(path), options.differing.get(path) or error.problem())
        except (MemoryError, RecursionError) as error:
            yield failed(bundles.name_of(path), Problem.of_our_own(error))


def _differing(paths: list[Path], options: ImportOptions) -> Iterator[RecordChange]:
    for path in paths:
        if problem := options.differing.get(path):
            yield failed(bundles.name_of(path), problem)


def _differing_among_its_files(described: Described, document: Path, options: ImportOptions) -> list[Problem]:
    """A lone document takes files from the paths beside it."""
    folder = document.absolute().parent
    beside = [path for path in options.differing if path.absolute().parent == folder and path != document]
    taken = {name.partition("/")[0] for name in documents.listed(described)} if beside else set()
    return [options.differing[path] for path in beside if bundles.name_of(path) in taken]


def _beside(tapes: list[Path]) -> list[Path]:
    folders = {tape.parent for tape in tapes}
    return sorted({path for folder in folders for path in folder.iterdir()} - set(tapes))


def _mismatches_beside(containers: list[Path]) -> Iterator[RecordChange]:
    for folder in sorted({path.parent for path in containers}):
        here = sorted({path for path in containers if path.parent == folder})
        try:
            with bundles.reading(folder):
                others = [path for path in _beside(here) if not path.is_symlink()]
            yield from ContainerChecksums(folder, here, others).mismatches()
        except PackageRejected as error:
            yield failed(bundles.name_of(here[0]), error.problem())


def _arcs_among(paths: list[Path]) -> list[Path]:
    return [path for path in paths if is_named_as_arc(path.name) and path.is_file() and not is_litter(path.name)]


def _changes_from_path(importer: Importer, path: Path, options: ImportOptions) -> Iterator[RecordChange | Event | None]:
    found = _containers_in(path) if path.is_dir() and not options.is_plain else None
    if found is None:
        yield from _one_asset(importer, path, options)
        return
    tapes, arcs, others = found
    checksums = ContainerChecksums(path, [*tapes, *arcs], [other for other in others if not other.is_symlink()])
    if mismatches := list(_differing([path], options)) or list(checksums.mismatches()):
        yield from mismatches
        return
    yield from changes_from_tapes(importer, tapes, arcs)
    yield from checksums.absent_files()
    left_out = Problem(Code.MALFORMED, "it is neither a tape nor an ARC file, and was left out")
    for other in filterfalse(checksums.has_used, others):
        yield failed(bundles.readable_name(str(other.relative_to(path))), left_out)


def _containers_in(folder: Path) -> tuple[list[Path], list[Path], list[Path]] | None:
    """The tapes, the ARC files, and whatever else may be someone's content."""
    with bundles.reading(folder):
        is_state = any((folder / "tapes" / kind).is_dir() for kind in ContainerKind)
        tops = (top for top in sorted(folder.iterdir()) if not (is_state and _STATE_ONLY.fullmatch(top.name)))
        files = [
            path
            for top in tops
            for path in (bundles.files_under(top) if top.is_dir() and not top.is_symlink() else [top])
        ]
        if (folder / bagit.DECLARATION).exists() or not (tapes := list(filter(is_tape, files))):
            return None
        arcs = list(filter(is_arc, files))
        for path in (*tapes, *arcs):
            bundles.check_inside(folder.resolve(), path)
    others = filterfalse(is_a_mirrors_checksum, sorted(set(files) - {*tapes, *arcs}))
    return tapes, arcs, [path for path in others if path.suffix not in _INDEXES and not is_litter(path.name)]


def _one_asset(importer: Importer, path: Path, options: ImportOptions) -> Changes:
    name = bundles.local_name(path.resolve().name)
    if path.is_dir() or (not options.is_plain and bundles.is_packed(path)):
        with bundles.opened(path, options.name_encoding) as bundle:
            _warn_of_unreadable_names(bundle, name)
            name = name if path.is_dir() else name.removesuffix(path.suffix).removesuffix(".tar")
            if options.is_plain:
                return _changes(importer, from_packages.plain(bundle, name, with_litter=True), path, name, options)
            if not bundle.get(bagit.DECLARATION) and any(map(is_packed_tape, bundle.members.values())):
                raise PackageRejected(Code.MALFORMED, "it holds tapes; unpack it first, and import the folder")
            describe = bag_of if bundle.get(bagit.DECLARATION) else from_packages.package_in
            return _changes(importer, describe(bundle, name), path, name, options)
    member = bundles.lone_file(path)
    if not options.is_plain and documents.is_package(member):
        files = bundles.with_neighbours(member, options.neighbours) if importer.is_unattended else bundles.Beside(path)
        deposit = from_packages.packaged(files, member.path)
        deposit.described.problems += _differing_among_its_files(deposit.described, path, options)
        return _changes(importer, deposit, path, name, options)
    if not options.is_plain and is_arc(path):
        check_whole(path)  # With no tape to describe its records, it is kept as one file.
    alone = bundles.Bundle([member])
    deposit = from_packages.plain(alone, name, with_litter=True)
    if not options.is_plain:
        keep_inner_rights(alone, deposit.described)
    return _changes(importer, deposit, path, name, options)


def _warn_of_unreadable_names(bundle: bundles.Bundle, name: str) -> None:
    if paths := [member.path for member in bundle.members.values() if member.has_unreadable_name]:
        _log.warning(
            "%s: %s could not be decoded, and kept as in %s; import it again with --name-encoding, such as shift_jis",
            name,
            counted(len(paths), "file name"),
            paths[0],
        )


def _for_its_place_in_a_group(importer: Importer, asset: str, package: Package) -> str:
    """Bags of one group may share an identifier. Each is then an asset of its own, and no version of the first."""
    if (place := place_in_group(package)) is None:
        return asset
    first = importer.archive.versions.last_package(asset)
    is_another_bag = first is not None and place_in_group(first.package) not in (None, place)
    return f"{asset}:bag-{place}" if is_another_bag else asset


def _changes(
    importer: Importer, deposit: from_packages.ImportedPackage, path: Path, name: str, options: ImportOptions
) -> Changes:
    described = deposit.described
    if problem := options.differing.get(path):
        described.problems.append(problem)  # It fails as any other package does, so its restrictions still count.
    address = path.resolve().as_uri()
    collected = gather(described, importer.spool, address)
    lineage = described.reading.lineage
    asset = options.identifier or deposit.identifier or _made_up(importer, name, address, collected.package)
    asset = _for_its_place_in_a_group(importer, asset, collected.package)
    if (first := importer.brought.setdefault(asset, path)).resolve() != path.resolve() and not collected.problems:
        collected.problems.append(
            Problem(Code.IDENTIFIER_CONFLICT, f"{first} has this identifier too; import {path} with --id")
        )
    for warning in described.reading.warnings[:_WARNINGS_SHOWN]:
        _log.warning("%s: %s", asset, warning)
    if not_shown := described.reading.warnings[_WARNINGS_SHOWN:]:
        _log.warning("%s: and %s", asset, counted(len(not_shown), "more warning"))
    claim = importer.own_claim(asset)
    if lineage and lineage.asset == asset and lineage.origin.url and not importer.is_unattended:
        return _changes_from_an_export(importer, claim, lineage, described, collected)
    settled = importer.settled(claim)
    if collected.problems:
        failure = _failed(importer, asset, described, collected, may_change_it=settled is None)
        return chain(_missed_export(importer, deposit, options), [failure])
    change = _entry(claim, described, collected, settled)
    return iter([change, *importer.deletion_again(change, importer.head(asset))])


def _changes_from_an_export(
    importer: Importer, own: Claim, lineage: Lineage, described: Described, collected: Collected
) -> Changes:
    claim = _claim_of_an_export(importer, own, lineage)
    settled = importer.settled(claim) or _if_edited_since(importer, claim, collected.package)
    change = _entry(claim, described, collected, settled)
    if settled and (settled.problems or _held_copies(importer, claim)):
        return iter([change])
    closes = Closes.SOME_FILES if described.may_close_absent_files else Closes.of_package(collected.package)
    place = Place(claim.datestamp, claim.upstream_number, closes)
    return DatedVersions(importer).changes(change, claim.asset, lineage.package_id, place)


def _missed_export(importer: Importer, deposit: from_packages.ImportedPackage, options: ImportOptions) -> Changes:
    """A damaged export no longer passes for one, but its restriction still has a place in the asset's history."""
    exported = deposit.exported
    if exported is None or importer.is_unattended:
        return
    lineage = exported.lineage
    if not (lineage and lineage.origin.url and options.identifier in ("", lineage.asset)):
        return
    claim = _claim_of_an_export(importer, importer.own_claim(lineage.asset), lineage)
    settled = importer.settled(claim)
    if (settled and settled.problems) or _held_copies(importer, claim):
        return
    closes = Closes.SOME_FILES if deposit.described.may_close_absent_files else Closes.of_package(exported.package)
    if closes:
        place = Place(claim.datestamp, claim.upstream_number, closes)
        yield from DatedVersions(importer).missed(claim.asset, lineage.package_id, place)


def _claim_of_an_export(importer: Importer, own: Claim, lineage: Lineage) -> Claim:
    origin = lineage.origin
    own = replace(own, sender=importer.sender(own.asset, origin))
    number = min(lineage.number, 2**31 - 1)
    return replace(own, datestamp=origin.datestamp, origin=origin, is_current=False, upstream_number=number)


def _entry(claim: Claim, described: Described, collected: Collected, settled: RecordChange | None) -> RecordChange:
    if settled and not collected.problems:
        collected.discard()
        return settled
    verified = verified_over_all_hops(described.reading, described.findings)
    return entry_of(Submission(claim=claim, verified=verified), collected)


def _held_copies(importer: Importer, claim: Claim) -> list[Version]:
    """An export is stored under a package id of ours, so it is known by its origin and its number."""
    return [
        held
        for held in importer.newest_first(claim.asset)
        if (held.lineage.origin, held.custody.upstream_number) == (claim.origin, claim.upstream_number)
    ]


def _if_edited_since(importer: Importer, claim: Claim, package: Package) -> RecordChange | None:
    """A second import of an export must not undo an edit that was made since the first."""
    versions = importer.archive.versions
    newest = versions.newest(claim.asset)
    if not (newest and versions.summary(newest).custody.agent and (copies := _held_copies(importer, claim))):
        return None
    try:
        held = versions.load(listing) if (listing := versions.in_sequence(copies[0].sequence)) else None
    except Damaged:
        return None
    if held is None or held.custody.access != claim.sender.access or not same_content(package, held.package):
        return None
    return unstored(claim.asset, Outcome.STALE)


def _failed(
    importer: Importer, asset: str, described: Described, collected: Collected, *, may_change_it: bool
) -> RecordChange:
    """Only the package's files have failed, so a restriction in it counts at once."""
    archive = importer.archive
    try:
        is_held = may_change_it and archive.versions.newest(asset) is not None
        restricts = is_held and (
            described.may_close_absent_files
            or archive.restrictions.would_close_a_file(asset, collected.package, collected.content)
        )
    finally:
        collected.discard()
    if restricts:
        _log.warning("%s now has a restriction, so its files need a login until it is stored", asset)
    return replace(failed(asset, *collected.problems), asset=asset, brings_restriction=restricts)


def _made_up(importer: Importer, name: str, address: str, package: Package) -> str:
    """From its name. Other material of that name, from another place, is another asset."""
    plain = f"urn:oai-mirror:import:{quote(name, safe='')}"
    distinct = f"{plain}:{hashlib.sha256(address.encode()).hexdigest()[:8]}"
    versions = importer.archive.versions
    if versions.newest(distinct):
        return distinct
    held = last.package.managed() if (last := versions.last_package(plain)) else []
    is_from_here = any(stream.receipt and stream.receipt.url == address for stream in held)
    is_alike = {(s.name, s.sha256) for s in held} == {(s.name, s.sha256) for s in package.managed()}
    return plain if is_from_here or is_alike or not versions.newest(plain) else distinct


def report(entry: RecordChange, result: Result) -> list[str]:
    """Return lines for a person."""
    if result.version:
        what = "deleted" if result.version.lineage.deleted else f"stored as version {result.version.lineage.number}"
        return [f"{result.version.lineage.asset}: {what}"]
    if result.outcome is not Outcome.FAILED:
        return [
            f"{entry.asset}: " + ("we hold this or a later version" if result.outcome is Outcome.STALE else "unchanged")
        ]
    return [
        f"{entry.identifier}: {p.code}: {p.detail}" + (f" ({p.uri})" if p.uri not in p.detail else "")
        for p in result.problems
    ]
