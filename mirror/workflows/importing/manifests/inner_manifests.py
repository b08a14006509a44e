"""Checks the bags, packages and checksum lists that lie among plain files, so that none is passed over."""

import posixpath
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from mirror.common.wording import counted
from mirror.formats import file_paths
from mirror.formats.packages import bagit, checksum_lists
from mirror.model.errors import PackageRejected, Problem
from mirror.model.package import Datastream, Digest
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.bag_manifests import BagManifests
from mirror.workflows.importing.members import MAX_DOCUMENT_SIZE, Member, missing


@dataclass(slots=True)
class Declared:
    """What one manifest says of the files."""

    files: dict[str, Datastream] = field(default_factory=dict)  # by path in the bundle
    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def check_inner_manifests(
    bundle: Bundle, described: Described, candidates: Collection[str], *, are_listed: bool = False
) -> None:
    """Add what the manifests among these paths declare to the checks.

    One that an outer manifest lists may be about an earlier state of the files, so what it misses is only a warning.
    """
    for path in bundle.in_reading_order(candidates):
        try:
            declared = _read(bundle, path)
        except PackageRejected as error:
            declared = Declared(problems=[error.problem()])
        for file, stream in declared.files.items():
            described.expect(file, stream, path, is_listed=are_listed)
        described.reading.warnings += declared.warnings
        for problem in declared.problems:
            detail = f"by {path}, {problem.detail}"
            if are_listed:
                described.reading.warnings.append(detail)
            else:
                remedy = "To take the files unchecked, use --plain"
                described.problems.append(Problem(problem.code, f"{detail}. {remedy}", uri=problem.uri))


def _read(bundle: Bundle, path: str) -> Declared:
    folder, name = posixpath.split(path)
    if name == bagit.DECLARATION:
        return _read_bag(bundle, folder)
    if (manifest := bagit.MANIFEST.fullmatch(name)) and not manifest["tag"]:
        if bundle.get(posixpath.join(folder, bagit.DECLARATION)):
            return Declared()
        with suppress(PackageRejected):  # Outside a bag, a file of this name need not keep to BagIt's form.
            lines = bagit.read_manifest(name, manifest["algorithm"], _lines(bundle, path))
            return _read_list(bundle, path, ((spellings[0], digest) for spellings, digest in lines if digest))
        declared = read_checksum_list(bundle, path)
        return declared if declared.files else _passed_over(path)
    if checksum_lists.is_checksum_list(name):
        return read_checksum_list(bundle, path)
    if checksum_lists.OCFL_DECLARATION.fullmatch(name):
        inventory = bundle.named(posixpath.join(folder, checksum_lists.OCFL_INVENTORY))
        return _read_list(bundle, inventory.path, checksum_lists.read_ocfl_inventory(inventory.document()))
    return _read_package(bundle, path) if documents.is_package_file(bundle, path) else Declared()


def _lines(bundle: Bundle, path: str) -> list[str]:
    return bagit.lines_of(bundle.named(path).document())


def lines_of_a_list(member: Member) -> list[str]:
    return [line for line in bagit.lines_of(member.document()) if not line.startswith(("#", ";"))]


def listed_path(name: str) -> str:
    return posixpath.normpath(file_paths.composed(name).replace("\\", "/"))


def read_checksum_list(bundle: Bundle, path: str) -> Declared:
    member = bundle.named(path)
    if member.size > MAX_DOCUMENT_SIZE:
        return _passed_over(path)
    lines = lines_of_a_list(member)
    listed = list(checksum_lists.read_checksum_list(posixpath.basename(path), lines))
    if not listed and not checksum_lists.names_an_algorithm(posixpath.basename(path)):
        return Declared()
    declared = _read_list(bundle, path, listed)
    if listed and len(listed) < len(lines):
        declared.warnings.append(f"{path} has {counted(len(lines) - len(listed), 'line')} with no checksum and path")
    return declared


def _read_bag(bundle: Bundle, folder: str) -> Declared:
    bag = BagManifests(bundle.below(folder))
    files = {posixpath.join(folder, path): Datastream(id="", digests=bag.digests_of(path)) for path in bag.payload}
    absent = [bag.missing(path).problem(uri=path) for path in bag.payload if not bag.has(path)]
    return Declared(files, [*bag.problems(), *absent], bag.warnings)


def _read_list(bundle: Bundle, path: str, listed: Iterable[tuple[str, Digest]]) -> Declared:
    folder = posixpath.dirname(path)
    declared = Declared()
    named = [(listed_path(name), digest) for name, digest in listed]
    taken = {posixpath.normpath(posixpath.join(folder, name)) for name, _ in named}
    for name, digest in named:
        member = bundle.get(posixpath.normpath(posixpath.join(folder, name))) or _meant(bundle, path, name, taken)
        if member is None and not file_paths.is_litter(name):
            declared.problems.append(missing(name).problem(uri=name))
        elif member and member.path != path:  # `md5sum * > MD5SUMS` lists its own half-written output.
            known = declared.files.get(member.path, Datastream(id=""))
            declared.files[member.path] = Datastream(id="", digests=(*known.digests, digest))
    return declared if declared.files else _passed_over(path)


def _meant(bundle: Bundle, list_path: str, name: str, taken: Collection[str]) -> Member | None:
    """A list may have been made from another folder or with its maker's paths. `taken` are other lines' files."""
    alike = bundle.ending_in(name)
    beside = posixpath.join(posixpath.dirname(list_path), posixpath.basename(name))
    if beside == posixpath.splitext(list_path)[0]:  # `thesis.md5` may be about `thesis.pdf`.
        alike = [path for path in bundle.with_stem(beside) if path != list_path] or alike
    meant = alike[0] if len(alike) == 1 else beside
    return None if meant in taken else bundle.get(meant)


def _read_package(bundle: Bundle, path: str) -> Declared:
    inner = documents.read_if_sound(bundle, path)
    if inner is None:
        return Declared(warnings=[f"{path} cannot be read as a package, and is kept as a file"])
    if not (files := documents.files_beside(bundle, path, inner)):
        return _passed_over(path) if inner.reading.package.managed() else Declared()
    return Declared(files, documents.absent_files(inner))


def _passed_over(path: str) -> Declared:
    return Declared(warnings=[f"{path} names none of these files, so nothing was checked against it"])
