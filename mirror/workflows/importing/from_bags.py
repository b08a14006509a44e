"""Describes a BagIt bag."""

import base64
from contextlib import suppress
from dataclasses import replace

from mirror.common.wording import one_line
from mirror.formats.digests import SIZES
from mirror.formats.media_types import media_type_of
from mirror.formats.metadata import dublin_core, rights
from mirror.formats.packages import bagit
from mirror.formats.packages.base_reader import ParsedPackage, binary_record
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Datastream, Form, Metadata, Package, Role
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.from_packages import (
    ImportedPackage,
    exported_package,
    from_a_mirror,
    listed_files,
    stream_of,
)
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.bag_manifests import BagManifests
from mirror.workflows.importing.manifests.inner_manifests import check_inner_manifests
from mirror.workflows.importing.manifests.inner_rights import keep_inner_rights
from mirror.workflows.importing.members import Member


def bag_of(bundle: Bundle, name: str) -> ImportedPackage:
    bag = BagManifests(bundle)
    streams = {}
    for number, path in enumerate(bag.payload, 1):
        # Other algorithms are checked too, but partners could not read a package that named them.
        digests = (digest for digest in bag.digests_of(path) if digest.algorithm in SIZES)
        streams[path] = stream_of(number, path.removeprefix(bagit.PAYLOAD), digests)
    ours = bundle.get(bagit.OUR_PACKAGE)
    deposit = from_a_mirror(bundle, ours.document(), streams) if ours else None
    tags = [path for path in bundle.paths() if _is_tag_file(path)]
    if deposit and _is_as_exported(bundle, deposit, tags):
        keep_inner_rights(bundle, deposit.described, bagit.OUR_PACKAGE)
        _warn_of_added_info(bundle, deposit)
    else:
        broken_signature = _changes_since_signing(bundle, has_its_files=deposit is not None) if ours else []
        deposit = _as_listed(bundle, bag, name, list(streams.values()), tags)
        deposit.described.problems += broken_signature
    for path in bag.payload:
        deposit.described.expect(path, Datastream(id="", digests=bag.digests_of(path)))
    deposit.described.problems += bag.problems()
    deposit.described.reading.warnings += bag.warnings
    return deposit


def export_in(bundle: Bundle) -> ParsedPackage | None:
    """Return the package that a mirror has put in its bag, whatever has become of the rest."""
    with suppress(PackageRejected):
        return exported_package(bundle, bundle.named(bagit.OUR_PACKAGE).document())
    return None


def place_in_group(package: Package) -> int | None:
    """Return n, if the package came as bag n of several."""
    for record in package.root.metadata:
        if record.form is Form.BASE64 and ("LABEL", bagit.INFO) in record.attributes:
            return bagit.place_in_group(bagit.read_fields(bagit.lines_of(base64.b64decode(record.content))))
    return None


def _warn_of_added_info(bundle: Bundle, deposit: ImportedPackage) -> None:
    lines = bagit.lines_of(bundle.named(bagit.INFO).document())
    if added := bagit.labels_added_to_an_export(lines, deposit.identifier):
        said = f"a mirror made this bag, so these lines of its {bagit.INFO} are not kept: {one_line(', '.join(added))}"
        deposit.described.reading.warnings.append(said)


def _changes_since_signing(bundle: Bundle, *, has_its_files: bool) -> list[Problem]:
    """An edited bag is taken for what it now is, unless it still bears the signature of what it was."""
    described = documents.read_if_sound(bundle, bagit.OUR_PACKAGE)
    if described is None or not described.findings.verdicts:
        return []
    if described.findings.problems or has_its_files:
        return described.findings.problems
    detail = f"the files are not those that {bagit.OUR_PACKAGE} is signed for; if that is meant, delete its Signature"
    return [Problem(Code.PACKAGE_ALTERED, detail)]


def _as_listed(
    bundle: Bundle, bag: BagManifests, name: str, streams: list[Datastream], tags: list[str]
) -> ImportedPackage:
    records = (_tag_record(bundle.members[path]) for path in tags)
    deposit = listed_files(bundle, bag.info.get("external-description") or name, streams, bagit.PAYLOAD, *records)

    def find(_stream: Datastream, path: str) -> Member:
        if member := bundle.get(path):
            return member
        raise bag.missing(path)

    deposit.described.find = find
    check_inner_manifests(bundle, deposit.described, bag.payload, are_listed=True)
    closed = keep_inner_rights(bundle, deposit.described)
    if closed.isdisjoint(bag.payload) and (closed_tags := closed.intersection(tags)):
        _close_for_a_tag_file(deposit.described, min(closed_tags))
    return replace(deposit, identifier=bag.info.get("external-identifier") or deposit.identifier)


def _close_for_a_tag_file(described: Described, path: str) -> None:
    """A tag file is kept as metadata, which needs a login only if a file of the payload does."""
    reading = described.reading
    if not reading.package.managed():
        said = f"the tag file {path} is restricted; move it to {bagit.PAYLOAD}"
        described.problems.append(Problem(Code.MALFORMED, said))
        return
    reading.package = reading.package.with_datastreams(rights.restricted)
    reading.warnings.append(f"the tag file {path} is restricted, so all the files need a login")


def _is_tag_file(path: str) -> bool:
    return not (path.startswith(bagit.PAYLOAD) or bagit.MANIFEST.fullmatch(path) or path == bagit.DECLARATION)


def _tag_record(member: Member) -> Metadata:
    record = binary_record(member.document())
    media_type = media_type_of(member.path)
    return replace(record, role=Role.SOURCE, media_type=media_type, attributes=(("LABEL", member.path),))


def _is_as_exported(bundle: Bundle, deposit: ImportedPackage, tags: list[str]) -> bool:
    record = bundle.get(bagit.OUR_RECORD)
    written = dublin_core.record_for(deposit.described.reading.package, deposit.identifier).encode()
    return (
        set(tags) == {bagit.INFO, bagit.OUR_PACKAGE, bagit.OUR_RECORD}
        and record is not None
        and record.document() == written
    )
