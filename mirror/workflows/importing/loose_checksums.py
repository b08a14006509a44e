"""Checksum lists that lie beside the files and folders that they name, each of which is imported by itself."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mirror.model.errors import Code, PackageRejected, Problem
from mirror.workflows.importing import bundles
from mirror.workflows.importing.bundles import Bundle, Member
from mirror.workflows.importing.container_checksums import first_mismatch, is_a_list
from mirror.workflows.importing.manifests.inner_manifests import Declared, read_checksum_list
from mirror.workflows.importing.side_by_side import finished


class LooseChecksums:
    def __init__(self, paths: Collection[Path], candidates: Collection[Path]) -> None:
        """The paths lie in one folder. The lists are among the `candidates`, which are some of them."""
        lists = {path for path in candidates if is_a_list(path)}
        self._files = {member.path: (top, member) for top in paths for member in _members(top)} if lists else {}
        self._declared: dict[Path, Declared] = {}
        bundle = Bundle(member for _, member in self._files.values())
        for top, member in self._files.values():
            with suppress(PackageRejected):  # It is imported as a file, which reports the fault.
                declared = read_checksum_list(bundle, member.path) if top in lists else Declared()
                # With a.pdf absent, a.pdf.md5 would be taken to mean a.pdf.sha1.
                if files := {name: each for name, each in declared.files.items() if self._files[name][0] not in lists}:
                    self._declared[top] = replace(declared, files=files)

    def named(self) -> dict[Path, set[Path]]:
        """Return each list that names any of the files, with the paths that are or hold those."""
        return {path: {self._files[name][0] for name in each.files} for path, each in self._declared.items()}

    def mismatches(self, path: Path) -> Iterator[tuple[Path, Problem]]:
        """Give each path that is or holds a file which differs from this list."""
        for name, stream in self._declared[path].files.items():
            top, member = self._files[name]
            try:
                if first_mismatch(member, list(stream.digests)):
                    remedy = "Copy it again, or leave out the list to take it as it is"
                    said = f"{name} does not match {bundles.local_name(path.name)}. {remedy}"
                    yield top, Problem(Code.DIGEST_MISMATCH, said)
            except PackageRejected as error:
                yield top, error.problem()

    def warnings(self, path: Path) -> list[str]:
        declared = self._declared[path]
        return [*declared.warnings, *(f"by {path.name}, {problem.detail}" for problem in declared.problems)]


def differing_from_their_lists(paths: list[Path]) -> dict[Path, Problem]:
    """Return the paths that do not match a list which is another of them, in the same folder."""
    by_folder: dict[Path, list[Path]] = {}
    for path in paths:
        by_folder.setdefault(path.absolute().parent, []).append(path)
    found: dict[Path, Problem] = {}
    for here in by_folder.values():
        checksums = LooseChecksums(here, here)
        for path in checksums.named():
            found.update(checksums.mismatches(path))
    return found


def _members(top: Path) -> Iterator[Member]:
    """A file that is still on its way counts under the name that it will have. No link is followed."""
    with suppress(OSError):
        for file in bundles.files_under(top) if top.is_dir() and not top.is_symlink() else [top]:
            with suppress(PackageRejected):
                if not file.is_symlink():
                    name = bundles.local_name(str(file.relative_to(top.parent)))
                    yield replace(bundles.lone_file(file), path=finished(name))
