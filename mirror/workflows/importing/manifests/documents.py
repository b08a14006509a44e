"""A METS or DIDL document among imported files, and which of those files it names."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from mirror.formats import xml
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.file_names import name_from
from mirror.formats.packages.mets_reader import ids_of_deleted_files
from mirror.formats.packages.registry import READABLE, ROOT_NAMES, only_package
from mirror.model.errors import PackageRejected, Problem
from mirror.model.package import Datastream, Holding
from mirror.signatures.cut_out_packages import read_and_verify
from mirror.signatures.trust import Trust
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.manifests.references import References, is_web_address
from mirror.workflows.importing.members import Member

_EXTENSIONS = (".xml", *(f".{syntax.prefix}" for syntax in READABLE))


def has_root(member: Member, names: bytes) -> bool:
    """Tell from a file's first bytes whether it is XML whose root has one of these names, which `|` divides."""
    root = rb"(?s)(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>\[]*+(?:\[.*?\]\s*)?>)*+<(?:[\w.-]+:)?(?:%s)[\s>]" % names
    return re.match(root, xml_as_utf8(member.head())) is not None


def is_package(member: Member) -> bool:
    return has_root(member, rb"(?:%s)(?=\s)" % ROOT_NAMES)


def is_package_file(bundle: Bundle, path: str) -> bool:
    return path.lower().endswith(_EXTENSIONS) and is_package(bundle.named(path))


def may_be_named_so(path: str) -> bool:
    """Tell whether a file of this name is worth a look for rights."""
    return path.lower().endswith(_EXTENSIONS) or not posixpath.splitext(path)[1]


def read_document(bundle: Bundle, document: str, data: bytes) -> Described:
    package = only_package(xml.parse(data.lstrip()))
    reading, findings = read_and_verify(data, package, package, Trust([], datetime.now(UTC)))
    described = Described(reading=reading, find=References(bundle, document, reading).find, findings=findings)
    if not reading.lineage:
        _keep_paths(described, posixpath.dirname(document))
        _excuse_deleted_files(described)
    return described


def read_if_sound(bundle: Bundle, path: str) -> Described | None:
    with suppress(PackageRejected):
        return read_document(bundle, path, bundle.named(path).document())
    return None


def listed(described: Described, *, even_missing: bool = False) -> dict[str, Datastream]:
    """Return, by member, the datastream that names it.

    With `even_missing`, raise PackageRejected for one that is absent.
    """
    found = {}
    for stream, reference in references_in(described):
        try:
            found[described.find(stream, reference).path] = stream
        except PackageRejected:
            if even_missing and not is_web_address(reference):
                raise
    return found


def absent_files(described: Described) -> list[Problem]:
    problems = []
    for stream, reference in references_in(described):
        try:
            described.find(stream, reference)
        except PackageRejected as error:
            problems += [] if is_web_address(reference) else [error.problem(uri=reference)]
    return problems


def files_beside(bundle: Bundle, document: str, described: Described) -> dict[str, Datastream]:
    """Return what it lists, or nothing if it is about other files: none of them is where it says."""
    references = References(bundle, document, described.reading)
    for _, reference in references_in(described):
        with suppress(PackageRejected):
            if not is_web_address(reference) and references.at(reference).path != document:
                return listed(described)
    return {}


def references_in(described: Described) -> Iterator[tuple[Datastream, str]]:
    for stream in described.reading.package.managed():
        for location in described.reading.locations.get(stream.id, ()):
            if location.url:
                yield stream, location.url


def _keep_paths(described: Described, folder: str) -> None:
    """A file keeps its path, where the reader has kept only the end of it."""
    names = {}
    for path, stream in listed(described).items():
        if path.endswith(stream.name) or "+" in stream.name or stream.name == name_from(stream.urls):
            # Rosetta keeps the files in streams/, and does not say so.
            below = path.removeprefix(f"{folder}/")
            names[stream.id] = below.removeprefix("streams/") if folder else below
    reading = described.reading
    reading.package = reading.package.with_datastreams(lambda s: replace(s, name=names.get(s.id) or s.name))


def _excuse_deleted_files(described: Described) -> None:
    reading = described.reading
    if deleted := ids_of_deleted_files(reading.package.root):
        gone = deleted - {stream.id for stream in listed(described).values()}
        gone -= {name for name in gone if any(place.data is not None for place in reading.locations.get(name, ()))}
        reading.package = reading.package.with_datastreams(
            lambda stream: replace(stream, holding=Holding.LINK) if stream.id in gone else stream
        )
