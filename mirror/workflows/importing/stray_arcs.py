"""ARC and WARC files that have come apart from their tapes. Taken as plain files, they would open what those close."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from mirror.model.errors import PackageRejected
from mirror.workflows.importing import bundles
from mirror.workflows.importing.container_files import is_named_as_arc, is_tape
from mirror.workflows.importing.manifests.packed_rights import closes_other_files
from mirror.workflows.importing.members import file_of_any_name, files_under


def closed_by_tapes(paths: Iterable[Path], others: Iterable[Path]) -> dict[Path, Path]:
    """Return the paths with such files and no tape, each with one of the `others` whose tapes may restrict them."""
    suspects = [path for path in paths if _has_only_arcs(path) or bundles.is_named_as_packed(path.name)]
    closing = next(filter(_has_only_restricting_tapes, others), None) if suspects else None
    if closing is None:
        return {}
    return {path: closing for path in suspects if not bundles.is_named_as_packed(path.name) or _packs_an_arc(path)}


def _has_only_arcs(path: Path) -> bool:
    return _has_an_arc(path) and not any(map(is_tape, _files_at(path)))


def _has_only_restricting_tapes(path: Path) -> bool:
    """Tapes that have their ARC files with them speak of no others."""
    return not _has_an_arc(path) and any(map(_may_restrict, filter(is_tape, _files_at(path))))


def _has_an_arc(path: Path) -> bool:
    return any(is_named_as_arc(file.name) for file in _files_at(path))


def _packs_an_arc(path: Path) -> bool:
    with suppress(PackageRejected):  # The import reports it.
        if bundles.is_packed(path):
            with bundles.opened(path) as bundle:
                return any(map(is_named_as_arc, bundle.members))
    return False


def _may_restrict(tape: Path) -> bool:
    try:
        return closes_other_files(file_of_any_name(tape))
    except PackageRejected:
        return True


def _files_at(path: Path) -> Iterator[Path]:
    with suppress(OSError):  # The import reports it.
        yield from files_under(path) if path.is_dir() else [path]
