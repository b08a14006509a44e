"""An earlier release, ours or a partner's, took some XML files whole into the metadata, which is open to all.

Such a copy is told by its place and by its file. An edit may change both, so it gets a mark first.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from mirror.formats import namespaces, xml
from mirror.formats.metadata import dublin_core
from mirror.formats.metadata.open_fields import Records, lifted_records, resources_by_value, structure_records
from mirror.formats.packages.base_reader import xml_record
from mirror.model.package import Datastream, Form, Item, Metadata, Package, Role

_MARK = "mayCopyAFile"  # an attribute of the record's own root, in our namespace, with the file's SHA-256
_SLACK = 500  # Bytes by which two canonical forms of one file may differ.
_Copies = dict[int, Datastream]  # by the place of a record, the file that it may copy


def without_copies_of_files(
    package: Package, open_ids: Collection[str] = (), known: Collection[str] = (), *, is_thorough: bool = False
) -> Package:
    """Cut them down to their descriptive fields. With none, the package comes back as the same object.

    The files with `open_ids` are spared. `is_thorough` also finds what a hop in METS has relabelled, and more that is
    genuine. A record whose content is among the `known` is cut wherever it stands.
    """
    search = _Search(open_ids=open_ids, open_bytes=bytes_of(package, open_ids), known=known, is_thorough=is_thorough)
    return search.in_package(package)


def copies_in(package: Package, open_ids: Collection[str]) -> set[str]:
    """Return the content of each record that would be cut."""
    kept = {record.content for record in without_copies_of_files(package, open_ids).records()}
    return {record.content for record in package.records()} - kept


def with_copies_marked(package: Package, open_ids: Collection[str]) -> Package:
    """A mark changes a record for good, so only one that is about as large as its file gets it."""
    return _Search(open_ids=open_ids, is_marking=True).in_package(package)


def bytes_of(package: Package, ids: Collection[str]) -> set[str]:
    """Return the SHA-256 of these files."""
    return {file.sha256 for file in package.managed() if file.id in ids}


@dataclass(frozen=True, slots=True, kw_only=True)
class _Search:
    open_ids: Collection[str]
    open_bytes: Collection[str] = ()
    known: Collection[str] = ()
    is_thorough: bool = False
    is_marking: bool = False

    def in_package(self, package: Package) -> Package:
        records = package.root.metadata
        copies: _Copies = {}
        for file in package.managed():
            if file.name.rpartition("/")[2] == "dc.xml" and file.id not in self.open_ids:
                places = self._descriptions(records) if self.is_thorough else set()
                places |= {0} if records and _is_as_lifted(records[0]) else set()
                copies |= dict.fromkeys(places, file)
        root = self._in_item(package.root, copies)
        return package if root is package.root else replace(package, root=root)

    def _in_item(self, item: Item, copies: _Copies) -> Item:
        children = tuple(self._in_item(c, {}) if isinstance(c, Item) else self._in_file(c) for c in item.children)
        records = self._changed(item.metadata, copies)
        is_same = all(new is old for new, old in zip(children, item.children, strict=True))
        return item if is_same and records == item.metadata else replace(item, metadata=records, children=children)

    def _in_file(self, file: Datastream) -> Datastream:
        if not file.metadata:
            return file
        is_open = file.id in self.open_ids
        if is_open:
            places = set()
        elif not file.media_type or any(kind in file.media_type.lower() for kind in ("xml", "text/")):
            places = self._descriptions(file.metadata)
        else:
            places = _as_large_as(file)
        records = self._changed(file.metadata, dict.fromkeys(places, file), is_open=is_open)
        return file if records == file.metadata else replace(file, metadata=records)

    def _descriptions(self, records: Records) -> set[int]:
        is_likely = _is_descriptive_xml if self.is_thorough else _is_as_lifted
        return {place for place, record in enumerate(records) if is_likely(record) and _has_fields(record)}

    def _changed(self, records: Records, copies: _Copies, *, is_open: bool = False) -> Records:
        changed: list[Metadata] = []
        for place, record in enumerate(records):
            if self.is_marking:
                changed.append(_marked(record, copies[place]) if place in copies else record)
            elif place in copies or self._is_a_moved_copy(record):
                changed += _cut(record)
            else:
                changed += (record,) if is_open else _without_carried_files(record)
        return tuple(changed)

    def _is_a_moved_copy(self, record: Metadata) -> bool:
        if marked_bytes := _mark_of(record):
            return marked_bytes not in self.open_bytes
        return record.content in self.known and _is_descriptive_xml(record)


def _as_large_as(file: Datastream) -> set[int]:
    """XML may have come under another type. Its lifted records stood last, and together were as large as the file."""
    size = file.size or 0
    together = 0
    places = set()
    for place, record in reversed(list(enumerate(file.metadata))):
        if _is_as_lifted(record) and len(record.content) <= size + _SLACK:
            together += len(record.content)
            if any(abs(length - size) <= _SLACK for length in (len(record.content), together)) and _has_fields(record):
                places.add(place)
    return places


def _is_descriptive_xml(record: Metadata) -> bool:
    return record.form is Form.XML and record.role is Role.DESCRIPTIVE


def _is_as_lifted(record: Metadata) -> bool:
    is_a_mets_section = dict(record.attributes).get("MDTYPE", "OTHER") != "OTHER"
    return _is_descriptive_xml(record) and not is_a_mets_section


def _has_fields(record: Metadata) -> bool:
    return dublin_core.is_descriptive(xml.parse_fragments(record.content)[0])


def _mark_of(record: Metadata) -> str:
    found = re.search(rf':{_MARK}="(\w+)"', record.content) if record.form is Form.XML else None
    return found[1] if found else ""


def _cut(record: Metadata) -> Records:
    lifted = [each for element in xml.children(xml.parse_fragments(record.content)) for each in lifted_records(element)]
    return (record,) if "".join(each.content for each in lifted) == record.content else tuple(lifted)


def _marked(record: Metadata, file: Datastream) -> Metadata:
    size = file.size or 0
    is_as_large = size / 4 <= len(record.content.encode()) <= size * 2
    if not is_as_large or _mark_of(record) or _cut(record) == (record,):
        return record
    elements = list(xml.children(xml.parse_fragments(record.content)))
    elements[0].set(f"{{{namespaces.MIRROR}}}{_MARK}", file.sha256 or "unknown")
    return replace(record, content=xml_record(*elements).content)


def _without_carried_files(record: Metadata) -> Records:
    if record.role is not Role.STRUCTURE or record.form is not Form.XML or "Resource" not in record.content:
        return (record,)
    structure = xml.parse_fragments(record.content)[0]
    return structure_records(structure) if resources_by_value(structure) else (record,)
