"""Describes a bundle: a METS or DIDL package, a UOF package, or plain files."""

import base64
import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

from mirror.common.wording import one_line
from mirror.formats import xml
from mirror.formats.media_types import media_type_of
from mirror.formats.metadata import dublin_core, open_fields, rights
from mirror.formats.packages import uof_edits, uof_profile, uof_writer
from mirror.formats.packages.base_reader import Location, ParsedPackage
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Datastream, Digest, Form, Item, Kind, Metadata, Package, Role
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.doubtful_locations import warn_of_doubtful_locations
from mirror.workflows.importing.manifests.inner_manifests import check_inner_manifests
from mirror.workflows.importing.manifests.inner_rights import (
    close_unlisted_if_unclear,
    keep_embedded_rights,
    keep_inner_rights,
)
from mirror.workflows.importing.manifests.references import References
from mirror.workflows.importing.members import Member, reading

DUBLIN_CORE = "dc.xml"

_REPRESENTATION = re.compile(r"(?i)(?:.*/)?representations/[^/]+/METS\.xml")
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:\S+")


@dataclass(frozen=True, slots=True)
class ImportedPackage:
    described: Described
    identifier: str = ""  # its own, if it has one
    exported: ParsedPackage | None = None  # what a mirror has put in it, if it is no longer as that mirror made it


def package_in(bundle: Bundle, name: str) -> ImportedPackage:
    # Rosetta keeps its METS in content/.
    near_top = (path for path in bundle.paths() if re.fullmatch(r"(?i)(?:content/)?[^/]+", path))
    found = [path for path in near_top if documents.is_package_file(bundle, path)]
    found = [path for path in found if path.lower() == uof_writer.DOCUMENT] or _outermost(bundle, found)
    if len(found) > 1:
        raise PackageRejected(
            Code.MALFORMED, f"it holds the packages {', '.join(found[:5])}; name each file, or use --plain"
        )
    if found:
        return packaged(bundle, found[0])
    _refuse_broken_package(bundle)
    deposit = plain(bundle, name)
    check_inner_manifests(bundle, deposit.described, bundle.paths())
    keep_inner_rights(bundle, deposit.described)
    return deposit


def _refuse_broken_package(bundle: Bundle) -> None:
    """With its head destroyed, a package would pass for plain files, and lose its checksums and rights."""
    for path in (path for path in bundle.paths() if path.lower() == "mets.xml"):
        try:
            xml.parse(bundle.members[path].document().lstrip())
        except PackageRejected as error:
            raise PackageRejected(
                error.code, f"{path}: {error.detail}. To take the files unchecked, use --plain"
            ) from None


def _outermost(bundle: Bundle, packages: list[str]) -> list[str]:
    """Leave out those that another lists as its files."""
    if len(packages) < 2:
        return packages
    inner = set()
    for path in packages:
        if described := documents.read_if_sound(bundle, path):
            inner |= documents.listed(described).keys() - {path}
    return [path for path in packages if path not in inner] or packages


def plain(bundle: Bundle, name: str, *, with_litter: bool = False) -> ImportedPackage:
    if not (found := sorted(bundle.members) if with_litter else bundle.paths()):
        raise PackageRejected(Code.MALFORMED, "it holds no file")
    return listed_files(bundle, name, [stream_of(number, path) for number, path in enumerate(found, 1)], "")


def packaged(bundle: Bundle, document: str) -> ImportedPackage:
    described = documents.read_document(bundle, document, bundle.members[document].document())
    listed = documents.listed(described)
    warn_of_doubtful_locations(described, document)
    describe = _uof if uof_profile.claims_profile(described.reading.element) else _with_further_files
    deposit = describe(bundle, document, described, listed)
    keep_inner_rights(bundle, deposit.described, document)
    return deposit


def _with_further_files(
    bundle: Bundle, document: str, described: Described, listed: dict[str, Datastream]
) -> ImportedPackage:
    """A fault below the top is noted and not raised, because the rights of a refused package still count."""
    followed = None
    try:
        followed = _add_inner_packages(bundle, document, described, listed)
    except PackageRejected as error:
        described.problems.append(error.problem())
    unlisted = [path for path in bundle.paths() if path not in listed and path != document]
    _add_group(described, [stream_of(0, path) for path in unlisted], "UNLISTED")
    close_unlisted_if_unclear(described, document, unlisted)
    if followed is not None:
        check_inner_manifests(bundle, described, unlisted)
        check_inner_manifests(bundle, described, listed.keys() - followed, are_listed=True)
    reading = described.reading
    return ImportedPackage(
        described, reading.lineage.asset if reading.lineage else next(iter(reading.package.identifiers), "")
    )


def _add_inner_packages(bundle: Bundle, top: str, described: Described, listed: dict[str, Datastream]) -> set[str]:
    """E-ARK describes each representation in a METS file of its own. Add their files to the package and to `listed`.

    Return the paths of the documents that were followed.
    """
    waiting = list(_inner_packages(bundle, top, described))
    followed = described.followed
    followed.add(top)
    while waiting:
        path, inner = waiting.pop(0)
        if path in followed:
            continue
        followed.add(path)
        waiting += _inner_packages(bundle, path, inner)
        described.problems += documents.absent_files(inner)
        files = {p: stream for p, stream in documents.listed(inner).items() if p != top}
        added = [replace(stream, name=p, metadata=()) for p, stream in files.items() if p not in listed]
        if path not in listed and path not in bundle.members:  # It lies beside a lone document.
            added.append(stream_of(0, path))
        _add_group(described, added, path)
        for file in files.keys() & listed.keys():
            described.expect(file, files[file])
        listed |= files
    return followed


def _inner_packages(bundle: Bundle, document: str, described: Described) -> Iterator[tuple[str, Described]]:
    """Any other METS among the files, such as one that documents an earlier transfer, is only a file."""
    required = dict.fromkeys(_pointed_at(bundle, document, described))
    for path in {**documents.listed(described), **required}:
        if path in required or _REPRESENTATION.fullmatch(path):
            yield path, documents.read_document(bundle, path, bundle.named(path).document())
        elif posixpath.basename(path) == "METS.xml" and "submissionDocumentation/" not in path:
            inner = documents.read_if_sound(bundle, path)
            if inner and documents.files_beside(bundle, path, inner):
                yield path, inner


def _pointed_at(bundle: Bundle, document: str, described: Described) -> Iterator[str]:
    """Give the METS files that an `mptr` names inside the package. Raise PackageRejected if one is not there."""
    divisions = (node for view in described.reading.package.maps for node in view.walk() if isinstance(node, Item))
    for pointer in (pointer for division in divisions for pointer in division.pointers if pointer.kind == "mptr"):
        reference = next((value for name, value in pointer.attributes if name.endswith(("href", "LOCREF"))), "").strip()
        if not reference or reference.startswith("#") or re.match(r"(?i)(?!file:)[a-z][a-z0-9+.-]+:", reference):
            continue  # It names another publication, such as the journal that this is a volume of.
        try:
            yield References(bundle, document, described.reading).at(reference).path
        except PackageRejected as error:
            if error.code is not Code.FORBIDDEN_LOCATION:
                raise PackageRejected(error.code, f"{document} points at a further METS file, but {error}") from None
            described.reading.warnings.append(f"{document} points at {reference}, which is outside the package")


def stream_of(number: int, path: str, digests: Iterable[Digest] = ()) -> Datastream:
    return Datastream(id=f"f{number}", media_type=media_type_of(path), name=path, digests=tuple(sorted(digests)))


def listed_files(bundle: Bundle, name: str, streams: list[Datastream], folder: str, *more: Metadata) -> ImportedPackage:
    record = next(filter(None, (bundle.get(start + DUBLIN_CORE) for start in ("", "metadata/", folder))), None)
    records = _dublin_core(record) if record else ()
    names = (value for record in records for field, value in dublin_core.fields_of(record) if field == "identifier")
    identifiers = tuple(filter(_URI.fullmatch, names))
    root = Item(label=name, identifiers=identifiers, metadata=(*records, *more), children=tuple(streams))
    reading = ParsedPackage(format="files", element=xml.parse_own("<files/>"), package=Package(root))
    _locate_by_name(reading, streams, folder)
    return ImportedPackage(
        Described(reading=reading, find=lambda _stream, path: bundle.named(path)), next(iter(identifiers), "")
    )


def _locate_by_name(reading: ParsedPackage, streams: Iterable[Datastream], folder: str = "") -> None:
    """No document names these files, so they have a path in the bundle and no XPath."""
    for stream in streams:
        reading.xpaths[stream.id] = ""
        reading.locations[stream.id] = [Location("", folder + stream.name)]


def _dublin_core(member: Member) -> tuple[Metadata, ...]:
    try:
        records = open_fields.lifted_records(xml.parse(member.document().lstrip()))
    except PackageRejected as error:
        raise PackageRejected(error.code, f"{member.path}: {error}") from None
    if not dublin_core.fields_of(records[0]):
        raise PackageRejected(Code.MALFORMED, f"{member.path} holds no element in a Dublin Core namespace")
    return records


def _add_group(described: Described, streams: list[Datastream], group: str) -> None:
    """Each is named by its path in the bundle."""
    reading = described.reading
    taken = {part.id for stream in reading.package.datastreams() for part in stream.with_parts()}
    free_ids = (name for number in count(len(reading.xpaths)) if (name := f"added{number}") not in taken)
    added = tuple(replace(stream, id=next(free_ids), parts=()) for stream in streams)
    _locate_by_name(reading, added)
    if added:
        root = reading.package.root
        children = (*root.children, Item(kind=Kind.GROUP, type=group, children=added))
        reading.package = replace(reading.package, root=replace(root, children=children))


def _uof(bundle: Bundle, document: str, described: Described, listed: dict[str, Datastream]) -> ImportedPackage:
    mets = described.reading.element
    package = described.reading.package
    said = list(uof_profile.breaches(mets))
    said += [f"{path} is not in the fileSec" for path in bundle.paths() if path not in listed and path != document]
    described.problems += [Problem(Code.MALFORMED, f"UOF: {breach}") for breach in said]
    ours = xml.text(mets.find(f".//{{*}}mdWrap[@OTHERMDTYPE='{uof_writer.OUR_PACKAGE}']/{{*}}binData"))
    if ours and not said:
        with reading(f"the package that {document} embeds"):
            didl = base64.b64decode(ours)
        whole = from_a_mirror(bundle, didl, listed) if len(listed) == len(package.managed()) else None
        if whole and _is_described_as_exported(package, whole.described.reading.package):
            _note_other_edits(described, whole.described, document)
            return whole
        keep_embedded_rights(bundle, described, didl)
        package = described.reading.package
    identifier = uof_profile.persistent_identifier(mets)
    identifiers = tuple(dict.fromkeys(filter(None, [identifier, *package.root.identifiers])))
    described.reading.package = replace(package, root=replace(package.root, identifiers=identifiers))
    exported = None
    with suppress(ValueError):
        exported = exported_package(bundle, base64.b64decode(ours)) if ours else None
    return ImportedPackage(described, identifier, exported)


def _note_other_edits(mets: Described, embedded: Described, document: str) -> None:
    """The embedded package is taken, and knows neither of these nor of the signature that they break."""
    element = mets.reading.element
    reading = embedded.reading
    if uof_edits.is_signed(element):
        embedded.problems += mets.findings.problems
    if reading.lineage and (names := uof_edits.edited_names(element, reading.package, reading.lineage)):
        said = f"a mirror made this package, so these edits to its {document} are not kept"
        reading.warnings.append(f"{said}: {one_line(', '.join(names))}")


def _is_described_as_exported(mets: Package, embedded: Package) -> bool:
    """Someone may have edited mets.xml."""
    written = (set(uof_writer.descriptive_records(embedded, for_dias=dias)) for dias in (False, True))
    return set(uof_writer.descriptive_records(mets)) in written and not _has_added_rights(mets)


def _has_added_rights(mets: Package) -> bool:
    """An export has rights only in its descriptive records and in the embedded package."""
    for record in mets.records():
        is_descriptive = record.role is Role.DESCRIPTIVE and record.form is Form.XML
        is_embedded = ("OTHERMDTYPE", uof_writer.OUR_PACKAGE) in record.attributes
        if not (is_descriptive or is_embedded) and (record.role is Role.RIGHTS or rights.may_close(record)):
            return True
    return False


def exported_package(bundle: Bundle, didl: bytes) -> ParsedPackage | None:
    """Return the package that a mirror has put in its export, whatever has become of the files."""
    with suppress(PackageRejected):
        return documents.read_document(bundle, "", didl).reading
    return None


def from_a_mirror(bundle: Bundle, didl: bytes, listed: dict[str, Datastream]) -> ImportedPackage | None:
    """Return the whole package that a mirror has put in its export, if it still describes these very files."""
    with suppress(PackageRejected):
        described = documents.read_document(bundle, "", didl)
        for path, stream in listed.items():
            described.expect(path, stream)
        inner = documents.listed(described, even_missing=True)
        lineage = described.reading.lineage
        claimed = (
            (d.value, inner[path].sha256)
            for path in inner.keys() & listed.keys()
            for d in listed[path].digests
            if d.algorithm == "sha256"
        )
        if lineage and inner.keys() == listed.keys() and all(one == other for one, other in claimed):
            return ImportedPackage(described, lineage.asset)
    return None
