"""Sorts the paths of an import into batches of tapes and single assets."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

from mirror.archive.changes import RecordChange
from mirror.archive.storage.layout import ContainerKind, container_names
from mirror.formats.file_paths import is_litter
from mirror.formats.packages import bagit
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.events import Event
from mirror.workflows.importing.container_checksums import ContainerChecksums, is_a_mirrors_checksum
from mirror.workflows.importing.container_files import is_arc, is_named_as_arc, is_tape
from mirror.workflows.importing.from_tapes import changes_from_tapes
from mirror.workflows.importing.importer import Importer, failed
from mirror.workflows.importing.loose_checksums import differing_from_their_lists
from mirror.workflows.importing.members import check_inside, files_under, name_of, readable_name, reading
from mirror.workflows.importing.one_asset import changes_to_one_asset
from mirror.workflows.importing.options import ImportOptions
from mirror.workflows.importing.side_by_side import closed_by_another
from mirror.workflows.importing.state_folders import is_a_private_part, is_passed_over
from mirror.workflows.importing.stray_arcs import closed_by_tapes

_INDEXES = (".cdx", ".idx")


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
    may_open_another = options.access == "public" and len(paths) > 1 and not options.is_plain
    closed = closed_by_tapes(others, paths) | closed_by_another(others) if may_open_another else {}
    for path in others:
        if path in closed:
            remedy = "import the folder with both, unpacked"
            said = f"{closed[path].name} may restrict it, so it is no asset of its own; {remedy}"
            yield failed(name_of(path), Problem(Code.MALFORMED, said))
            continue
        yield None
        try:
            yield from _changes_from_path(importer, path, options)
        except PackageRejected as error:
            yield failed(name_of(path), options.differing.get(path) or error.problem())
        except (MemoryError, RecursionError) as error:
            yield failed(name_of(path), Problem.of_our_own(error))


def _differing(paths: list[Path], options: ImportOptions) -> Iterator[RecordChange]:
    for path in paths:
        if problem := options.differing.get(path):
            yield failed(name_of(path), problem)


def _beside(tapes: list[Path]) -> list[Path]:
    folders = {tape.parent for tape in tapes}
    return sorted({path for folder in folders for path in folder.iterdir()} - set(tapes))


def _mismatches_beside(containers: list[Path]) -> Iterator[RecordChange]:
    for folder in sorted({path.parent for path in containers}):
        here = sorted({path for path in containers if path.parent == folder})
        try:
            with reading(folder):
                others = [path for path in _beside(here) if not path.is_symlink()]
            yield from ContainerChecksums(folder, here, others).mismatches()
        except PackageRejected as error:
            yield failed(name_of(here[0]), error.problem())


def _arcs_among(paths: list[Path]) -> list[Path]:
    return [path for path in paths if is_named_as_arc(path.name) and path.is_file() and not is_litter(path.name)]


def _changes_from_path(importer: Importer, path: Path, options: ImportOptions) -> Iterator[RecordChange | Event | None]:
    if not options.is_plain and is_a_private_part(path):
        raise PackageRejected(Code.MALFORMED, "it is a private part of a mirror's state folder; import that folder")
    found = _containers_in(path) if path.is_dir() and not options.is_plain else None
    if found is None:
        yield from changes_to_one_asset(importer, path, options)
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
        yield failed(readable_name(str(other.relative_to(path))), left_out)


def _containers_in(folder: Path) -> tuple[list[Path], list[Path], list[Path]] | None:
    """The tapes, the ARC files, and whatever else may be someone's content."""
    with reading(folder):
        is_state = any((folder / "tapes" / kind).is_dir() for kind in ContainerKind)
        tops = (top for top in sorted(folder.iterdir()) if not (is_state and is_passed_over(top.name)))
        files = [
            path for top in tops for path in (files_under(top) if top.is_dir() and not top.is_symlink() else [top])
        ]
        if (folder / bagit.DECLARATION).exists() or not (tapes := list(filter(is_tape, files))):
            return None
        arcs = list(filter(is_arc, files))
        for path in (*tapes, *arcs):
            check_inside(folder.resolve(), path)
    others = filterfalse(is_a_mirrors_checksum, sorted(set(files) - {*tapes, *arcs}))
    return tapes, arcs, [path for path in others if path.suffix not in _INDEXES and not is_litter(path.name)]
