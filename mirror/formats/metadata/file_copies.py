"""An earlier release, ours or a partner's, took some XML files whole into the metadata, which is open to all.

Such a copy is told by its place and by its file. An edit or a delivery may change both, so it gets a mark first.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from mirror.formats import namespaces, xml
from mirror.formats.metadata import dublin_core
from mirror.formats.metadata.open_fields import Records, lifted_records, resources_by_value, structure_records
from mirror.formats.packages.base_reader import xml_record
from mirror.model.package import Datastream, Form, Item, Metadata, Package, Role

_MARK = "mayCopyAFile"  # an attribute of the record's own root, in our namespace
_SLACK = 500  # Bytes by which two canonical forms of one file may differ.


def without_copies_of_files(package: Package, open_ids: Collection[str] = (), *, is_thorough: bool = False) -> Package:
    """Cut them down to their descriptive fields. With none, the package comes back as the same object.

    The files with `open_ids` are spared. `is_thorough` also finds what an earlier release has edited or delivered,
    and more that is genuine.
    """
    return _Search(_cut, _without_carried_files, open_ids, is_thorough).in_package(package)


def with_copies_marked(package: Package) -> Package:
    return _Search(_marked, lambda record: (record,), (), is_thorough=False).in_package(package)


@dataclass(frozen=True, slots=True)
class _Search:
    on_a_copy: Callable[[Metadata], Records]
    on_any_other: Callable[[Metadata], Records]
    open_ids: Collection[str]
    is_thorough: bool

    def in_package(self, package: Package) -> Package:
        records = package.root.metadata
        places: set[int] = set()
        if any(stream.name.rpartition("/")[2] == "dc.xml" for stream in package.managed()):
            places = self._descriptions(records) if self.is_thorough else set()
            places |= {0} if records and _is_as_lifted(records[0]) else set()
        root = self._in_item(package.root, places)
        return package if root is package.root else replace(package, root=root)

    def _in_item(self, item: Item, places: Collection[int] = ()) -> Item:
        children = tuple(self._in_item(c) if isinstance(c, Item) else self._in_file(c) for c in item.children)
        records = self._changed(item.metadata, places)
        is_same = all(new is old for new, old in zip(children, item.children, strict=True))
        return item if is_same and records == item.metadata else replace(item, metadata=records, children=children)

    def _in_file(self, file: Datastream) -> Datastream:
        if file.id in self.open_ids or not file.metadata:
            return file
        is_markup = not file.media_type or any(kind in file.media_type.lower() for kind in ("xml", "text/"))
        places = self._descriptions(file.metadata) if is_markup else _as_large_as(file)
        records = self._changed(file.metadata, places)
        return file if records == file.metadata else replace(file, metadata=records)

    def _descriptions(self, records: Records) -> set[int]:
        is_likely = _is_descriptive_xml if self.is_thorough else _is_as_lifted
        return {place for place, record in enumerate(records) if is_likely(record) and _has_fields(record)}

    def _changed(self, records: Records, places: Collection[int]) -> Records:
        return tuple(
            part
            for place, record in enumerate(records)
            for part in (self.on_a_copy if place in places or _has_the_mark(record) else self.on_any_other)(record)
        )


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


def _has_the_mark(record: Metadata) -> bool:
    return record.form is Form.XML and f':{_MARK}="' in record.content


def _cut(record: Metadata) -> Records:
    lifted = [each for element in xml.children(xml.parse_fragments(record.content)) for each in lifted_records(element)]
    return (record,) if "".join(each.content for each in lifted) == record.content else tuple(lifted)


def _marked(record: Metadata) -> Records:
    if _has_the_mark(record) or _cut(record) == (record,):
        return (record,)
    elements = list(xml.children(xml.parse_fragments(record.content)))
    elements[0].set(f"{{{namespaces.MIRROR}}}{_MARK}", "true")
    return (replace(record, content=xml_record(*elements).content),)


def _without_carried_files(record: Metadata) -> Records:
    if record.role is not Role.STRUCTURE or record.form is not Form.XML or "Resource" not in record.content:
        return (record,)
    structure = xml.parse_fragments(record.content)[0]
    return structure_records(structure) if resources_by_value(structure) else (record,)
