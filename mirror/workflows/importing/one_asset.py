"""A file, folder, ZIP or tar that becomes one asset."""

import hashlib
import logging
from dataclasses import replace
from itertools import chain
from pathlib import Path
from urllib.parse import quote

from mirror.archive.changes import RecordChange
from mirror.common.wording import counted
from mirror.formats.packages import bagit
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Package
from mirror.workflows.importing import bundles, from_packages
from mirror.workflows.importing.collect_files import Described, gather
from mirror.workflows.importing.container_files import check_whole, is_arc, is_packed_tape
from mirror.workflows.importing.from_bags import bag_of, export_in, place_in_group
from mirror.workflows.importing.from_exports import changes_from_an_export, entry_unless_settled, missed_export
from mirror.workflows.importing.histories.dated_versions import Changes
from mirror.workflows.importing.importer import Importer, failed
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.inner_rights import keep_inner_rights
from mirror.workflows.importing.members import local_name, lone_file, name_of
from mirror.workflows.importing.options import ImportOptions
from mirror.workflows.importing.state_folders import holds_a_state_folder
from mirror.workflows.verify.collect import Collected

_WARNINGS_SHOWN = 10
_log = logging.getLogger(__name__)


def changes_to_one_asset(importer: Importer, path: Path, options: ImportOptions) -> Changes:
    name = local_name(path.resolve().name)
    if path.is_dir() or (not options.is_plain and bundles.is_packed(path)):
        with bundles.opened(path, options.name_encoding) as bundle:
            _warn_of_unreadable_names(bundle, name)
            name = name if path.is_dir() else name.removesuffix(path.suffix).removesuffix(".tar")
            if options.is_plain:
                return _changes(importer, from_packages.plain(bundle, name, with_litter=True), path, name, options)
            if not bundle.get(bagit.DECLARATION) and any(map(is_packed_tape, bundle.members.values())):
                raise PackageRejected(Code.MALFORMED, "it holds tapes; unpack it first, and import the folder")
            return _changes_from_a_bundle(importer, bundle, path, name, options)
    member = lone_file(path)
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


def _changes_from_a_bundle(
    importer: Importer, bundle: bundles.Bundle, path: Path, name: str, options: ImportOptions
) -> Changes:
    if holds_a_state_folder(bundle):
        said = "it holds a mirror's state folder, with its keys and no tapes; if those are in a bucket, copy them here"
        raise PackageRejected(Code.MALFORMED, said)
    describe = bag_of if bundle.get(bagit.DECLARATION) else from_packages.package_in
    try:
        deposit = describe(bundle, name)
    except PackageRejected as error:
        failure = failed(name_of(path), options.differing.get(path) or error.problem())
        return chain(missed_export(importer, export_in(bundle), options), [failure])
    if deposit.exported is None and deposit.described.reading.lineage is None:
        deposit = replace(deposit, exported=export_in(bundle))
    return _changes(importer, deposit, path, name, options)


def _differing_among_its_files(described: Described, document: Path, options: ImportOptions) -> list[Problem]:
    """A lone document takes files from the paths beside it."""
    folder = document.absolute().parent
    beside = [path for path in options.differing if path.absolute().parent == folder and path != document]
    taken = {name.partition("/")[0] for name in documents.listed(described)} if beside else set()
    return [options.differing[path] for path in beside if name_of(path) in taken]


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
        return changes_from_an_export(importer, claim, lineage, described, collected)
    settled = importer.settled(claim)
    if collected.problems:
        failure = _failed(importer, asset, described, collected, may_change_it=settled is None)
        missed = missed_export(importer, deposit.exported, options, is_unclear=described.may_close_absent_files)
        return chain(missed, [failure])
    change = entry_unless_settled(claim, described, collected, settled)
    return iter([change, *importer.deletion_again(change, importer.head(asset))])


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
    return replace(failed(asset, *collected.problems), asset=asset, restricts=(asset,) if restricts else ())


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
