"""A package among the imported files is only a file to us, so its PREMIS rights are restated on what they close."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from mirror.formats import file_paths, xml
from mirror.formats.file_names import name_from
from mirror.formats.metadata import rights
from mirror.formats.packages import bagit
from mirror.formats.packages.mets_reader import ids_of_deleted_files
from mirror.model.errors import PackageRejected
from mirror.model.package import Datastream, Holding, Item, Kind, Package
from mirror.workflows.importing.bundles import Bundle, is_named_as_packed
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.packed_containers import has_an_arc, may_have_a_tape
from mirror.workflows.importing.manifests.packed_rights import (
    closes_itself,
    closes_other_files,
    is_a_mirrors_arc,
    is_too_large_to_search,
)
from mirror.workflows.importing.manifests.references import is_web_address
from mirror.workflows.importing.members import MAX_DOCUMENT_SIZE, Member

_PREMIS_ROOTS = b"premis|rights|rightsStatement"
_ANY_OTHER_FILE = Datastream(id="\0any other file")
_UNCLEAR = "it is unclear which file {} restricts, so all the files that it does not name need a login"


@dataclass(slots=True)
class _Rights:
    """What one document's rights mean for the files of the bundle, which go by their paths."""

    closed: set[str] = field(default_factory=set)
    closed_ids: set[str] = field(default_factory=set)  # of its datastreams
    described: set[str] = field(default_factory=set)  # These are closed too if the document itself is.
    records: set[str] = field(default_factory=set)  # It links these as metadata, and so says what they cover.
    holds_a_closed_file: bool = False  # by value
    named: set[str] = field(default_factory=set)
    is_unclear: bool = False  # We cannot tell which file a restriction means, so it may be any that is not named.


def keep_inner_rights(bundle: Bundle, outer: Described, outer_path: str = "") -> set[str]:
    """Give each file that an inner package closes a restriction of its own. Return the paths that are closed."""
    files = documents.listed(outer)
    candidates = bundle.in_reading_order({*bundle.paths(), *files} - {outer_path})
    members = list(map(bundle.named, candidates))
    # Each question has a pass of its own, as a compressed tar is quick to read only forwards.
    likely = (each for each in members if documents.may_be_named_so(each.path) or each.path in outer.followed)
    packages = filter(documents.is_package, likely)
    inner = {member.path: _rights_in(bundle, member.path) for member in packages}
    suspects = {path for path in candidates if path in files or not bagit.is_about_the_bag(path)}
    for path, found in inner.items():
        if found.is_unclear and (omitted := suspects - found.named - {path}):
            outer.reading.warnings.append(_UNCLEAR.format(path))
            found.closed |= omitted
    loose = [member.path for member in members if member.path in files and is_restricting_premis(member)]
    loose += (member.path for member in filter(closes_other_files, members))
    for path, reason in _closed_as_a_whole(members):
        outer.reading.warnings.append(f"{path} {reason}")
        inner[path] = _Rights(holds_a_closed_file=True)
    if not (inner or loose):
        return set()
    at_the_top = _rights_of(bundle, outer_path, outer)
    closed = _closed_by(inner, at_the_top.closed)
    linked = {path for found in (at_the_top, *inner.values()) for path in found.records}
    if unlinked := [path for path in loose if path not in linked]:
        outer.reading.warnings.append(f"{unlinked[0]} restricts dissemination, so all the files need a login")
        closed.update(files, unlinked)
    is_unclear = any(found.is_unclear for found in inner.values())
    outer.may_close_absent_files = is_unclear or bool(closed and documents.absent_files(outer))
    _restrict(outer, closed - at_the_top.closed, with_the_pathless=is_unclear or bool(unlinked))
    return closed


def _closed_as_a_whole(members: list[Member]) -> Iterator[tuple[str, str]]:
    """Give the paths of the containers that need a login, each with the reason."""
    for member in filter(closes_itself, members):
        yield member.path, "holds a restriction, so the whole file needs a login"
    for member in filter(is_too_large_to_search, members):
        remedy = "unpack the outer ZIP, and import the folder"
        yield member.path, f"cannot be searched for rights, so it needs a login; {remedy}"
    arcs = [member.path for member in filter(has_an_arc, members)]
    packed = (member for member in members if is_named_as_packed(member.path) and [member.path] != arcs)
    has_packed_tapes = bool(arcs) and any(map(may_have_a_tape, packed))
    for path in (path for path in arcs if has_packed_tapes or is_a_mirrors_arc(path)):
        yield path, "belongs with tapes, and needs a login; import it with them, unpacked"


def close_unlisted_if_unclear(outer: Described, outer_path: str, unlisted: list[str]) -> None:
    """A restricted file that the package only links, or marks as deleted, may be here under another name."""
    closed_ids = _closed_ids(outer) if unlisted else set()
    lacking = {file.id for file in outer.reading.package.datastreams() if file.holding is not Holding.MANAGED}
    if closed_ids & lacking and _ANY_OTHER_FILE.id not in closed_ids:
        outer.reading.warnings.append(_UNCLEAR.format(outer_path))
        _restrict(outer, set(unlisted))


def _closed_by(inner: dict[str, _Rights], closed_at_the_top: set[str]) -> set[str]:
    """Return the paths that the inner packages close. One that is closed itself closes all that it describes."""
    closed = {path for found in inner.values() for path in found.closed}
    waiting = list(inner.keys() & (closed | closed_at_the_top))
    while waiting:
        added = inner[waiting.pop()].described - closed
        closed |= added
        waiting += added & inner.keys()
    return closed | {path for path, found in inner.items() if found.holds_a_closed_file}


def keep_embedded_rights(bundle: Bundle, outer: Described, embedded: bytes) -> None:
    """Give each file that an embedded package closes a restriction of its own. If we cannot tell which, close all."""
    try:
        found = _rights_with_doubts(bundle, "", documents.read_document(bundle, "", embedded))
    except PackageRejected:
        found = _Rights(is_unclear=True)
    if found.is_unclear:
        outer.reading.warnings.append("it is unclear which files the embedded package restricts, so all need a login")
    _restrict(outer, set(bundle.paths()) if found.is_unclear else found.closed, with_the_pathless=found.is_unclear)


def _restrict(outer: Described, paths: set[str], *, with_the_pathless: bool = False) -> None:
    """A file has no path if it is given by value, or only referred to."""
    listed = documents.listed(outer)
    ids = {stream.id for path, stream in listed.items() if path in paths}
    reading = outer.reading
    if with_the_pathless:
        ids |= {stream.id for stream in reading.package.datastreams()} - {stream.id for stream in listed.values()}
    reading.package = reading.package.with_datastreams(lambda file: rights.restricted(file) if file.id in ids else file)


def is_restricting_premis(member: Member) -> bool:
    if not documents.may_be_named_so(member.path):
        return False
    if member.size > MAX_DOCUMENT_SIZE or not documents.has_root(member, _PREMIS_ROOTS):
        return False
    document = member.document()
    try:
        return rights.may_hold_rights(document) and rights.forbids(xml.parse(document.lstrip()))
    except PackageRejected:
        return True


def _rights_in(bundle: Bundle, path: str) -> _Rights:
    if inner := documents.read_if_sound(bundle, path):
        return _rights_with_doubts(bundle, path, inner)
    member = bundle.named(path)
    if member.size <= MAX_DOCUMENT_SIZE and not rights.may_hold_rights(member.document()):
        return _Rights()
    return _Rights(closed={path}, is_unclear=True)


def _rights_with_doubts(bundle: Bundle, path: str, document: Described) -> _Rights:
    found = _rights_of(bundle, path, document)
    files = document.reading.package.managed()
    sought = found.closed_ids & {file.id for file in files if not _is_only_by_value(file, document)}
    sought |= found.closed_ids & _ids_of_absent_files(document.reading.package)
    references = [each for each in documents.references_in(document) if each[0].id in sought]
    is_about_no_file = _ANY_OTHER_FILE.id in found.closed_ids and not files
    return replace(found, is_unclear=is_about_no_file or sought != _surely_found(path, document, references))


def _ids_of_absent_files(package: Package) -> set[str]:
    """One that is marked as deleted is kept as a link, but may still be here under another name."""
    return ids_of_deleted_files(package.root) - {file.id for file in package.managed()}


def _is_only_by_value(stream: Datastream, document: Described) -> bool:
    places = document.reading.locations.get(stream.id, ())
    return any(place.data is not None for place in places) and not any(place.url for place in places)


def _surely_found(path: str, document: Described, references: list[tuple[Datastream, str]]) -> set[str]:
    """Return the ids of the files that are where the document says, or that a digest proves to be elsewhere."""
    folder = posixpath.dirname(path)
    located = []
    for stream, reference in references:
        with suppress(PackageRejected):
            located.append((stream, reference, document.find(stream, reference)))
    return {
        stream.id
        for stream, reference, member in sorted(located, key=lambda each: each[2].position)
        if _is_at(member, stream, reference, folder) or (stream.digests and member.has_digests(stream.digests))
    }


def _is_at(member: Member, stream: Datastream, reference: str, folder: str) -> bool:
    if is_web_address(reference):
        return not stream.digests  # Any file may end like the URL, so a digest knows better.
    with suppress(PackageRejected):
        return member.path in file_paths.meanings(reference, folder)
    return False


def _rights_of(bundle: Bundle, path: str, document: Described) -> _Rights:
    closed_ids = _closed_ids(document)
    record_ids = document.reading.package.ids_of_record_files()
    found = _Rights(closed_ids=closed_ids)
    for stream, reference in documents.references_in(document):
        try:
            meant = [document.find(stream, reference).path]
            found.named.update(meant)
        except PackageRejected:  # Any file of that name may be the one.
            meant = bundle.ending_in(name_from((reference,)))
        if stream.id in closed_ids:
            found.closed.update(meant)
        if stream.id in record_ids:
            found.records.update(meant)
    locations = document.reading.locations
    found.holds_a_closed_file = any(place.data is not None for name in closed_ids for place in locations.get(name, ()))
    found.described.update(found.named)
    is_about_other_files = not found.named and bool(document.reading.package.managed())
    if (folder := posixpath.dirname(path)) and not is_about_other_files:
        found.described.update(bundle.inside(folder))
    if _ANY_OTHER_FILE.id in closed_ids:
        found.closed |= found.described
    return found


def _closed_ids(document: Described) -> set[str]:
    """A file is added that the document does not list. It is closed only by rights on the whole."""

    def read(stream: Datastream) -> bytes:
        try:
            return document.find(stream, next(iter(stream.urls), "")).document()
        except PackageRejected:
            return b""

    package = document.reading.package
    children = (*package.root.children, Item(kind=Kind.GROUP, children=(_ANY_OTHER_FILE,)))
    return rights.restricted_datastreams(replace(package, root=replace(package.root, children=children)), read)
