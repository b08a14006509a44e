"""Metadata is open even where files are not, so only descriptive fields are ever lifted out of a file."""

import re
from collections.abc import Collection
from dataclasses import replace

from lxml import etree

from mirror.formats import namespaces, xml
from mirror.formats.metadata import dublin_core, rights
from mirror.formats.packages.base_reader import says_base64, xml_record
from mirror.formats.xml import Element
from mirror.model.package import Datastream, Form, Item, Metadata, Package, Role

_RESOURCES = [f"{{{space}}}Resource" for space in (namespaces.DIDL, namespaces.DIDL_FIRST_EDITION)]
_HARMLESS_ATTRIBUTES = (f"{{{namespaces.XSI}}}", f"{{{namespaces.XML}}}")
_LONE_URL = re.compile(r"https?://\S+", re.IGNORECASE)
_SLACK = 500  # Bytes by which two canonical forms of one file may differ.

Records = tuple[Metadata, ...]


def lifted_records(file: Element) -> Records:
    """Return the descriptive fields of an XML file. A file that is nothing but a catalogue record stays whole."""
    root = xml.detached(file)
    has_remarks = next(root.iter(etree.Comment, etree.ProcessingInstruction), None) is not None
    etree.strip_tags(root, etree.Comment, etree.ProcessingInstruction)
    if not (_keep_only_fields(root) or has_remarks):
        return (xml_record(file),)
    return (xml_record(root), *_restriction_in(file))


def resources_by_value(structure: Element) -> list[Element]:
    """Return the DIDL Resources that carry their content inside an Annotation, an Anchor or the like."""
    filled = (node for node in structure.iter(*_RESOURCES) if len(node) or (node.text or "").strip())
    return [node for node in filled if len(node) or not address_as_text(node)]


def address_as_text(resource: Element) -> str:
    """Some producers write a Resource's URL as its text, and not as its `ref`."""
    is_text_file = resource.get("mimeType", "").strip().lower().startswith(("text/plain", "text/uri-list"))
    if is_text_file or says_base64(resource) or next(xml.children(resource), None) is not None:
        return ""
    text = xml.text(resource).strip()
    return text if _LONE_URL.fullmatch(text) else ""


def structure_records(structure: Element) -> Records:
    """Return an Annotation, an Anchor or the like, without the files that it carries."""
    if not resources_by_value(structure):
        return (replace(xml_record(structure), role=Role.STRUCTURE),)
    emptied = xml.detached(structure)
    for resource in resources_by_value(emptied):
        resource.text = None
        resource[:] = []
    return (replace(xml_record(emptied), role=Role.STRUCTURE), *_restriction_in(structure))


def without_copies_of_files(package: Package, open_ids: Collection[str] = (), *, is_edited: bool = False) -> Package:
    """Cut down what may be a file that an earlier release, ours or a partner's, took whole into the metadata.

    The files with `open_ids` are spared. The package comes back as the same object if it has nothing of the kind.
    An edit may move such a copy, or change the file that it is told by, so then any description may be one.
    """
    root = _item_without_copies(package.root, open_ids, is_edited)
    if is_edited:
        records = _without_any_copy(root.metadata)
        root = root if records == root.metadata else replace(root, metadata=records)
    elif root.metadata and any(stream.name.rpartition("/")[2] == "dc.xml" for stream in package.managed()):
        records = (*_lifted_again(root.metadata[0]), *root.metadata[1:])
        root = root if records == root.metadata else replace(root, metadata=records)
    return package if root is package.root else replace(package, root=root)


def _item_without_copies(item: Item, open_ids: Collection[str], is_edited: bool) -> Item:
    def cut(child: Item | Datastream) -> Item | Datastream:
        if isinstance(child, Item):
            return _item_without_copies(child, open_ids, is_edited)
        return child if child.id in open_ids else _datastream_without_copies(child, is_edited)

    children = tuple(map(cut, item.children))
    records = _without_carried_files(item.metadata)
    is_same = records == item.metadata and all(new is old for new, old in zip(children, item.children, strict=True))
    return item if is_same else replace(item, metadata=records, children=children)


def _datastream_without_copies(stream: Datastream, is_edited: bool) -> Datastream:
    records = _without_carried_files(stream.metadata)
    is_markup = not stream.media_type or any(kind in stream.media_type.lower() for kind in ("xml", "text/"))
    records = (
        _without_any_copy(records) if is_markup or is_edited else _without_copies_of_size(records, stream.size or 0)
    )
    return stream if records == stream.metadata else replace(stream, metadata=records)


def _without_any_copy(records: Records) -> Records:
    return tuple(part for record in records for part in (_lifted_again(record) if _may_be_a_copy(record) else [record]))


def _without_copies_of_size(found: Records, size: int) -> Records:
    """XML may have come under another type. Its lifted records stood last, and together were as large as the file."""
    records = list(found)
    together = 0
    for place in reversed(range(len(records))):
        record = records[place]
        if _is_as_lifted(record) and len(record.content) <= size + _SLACK:
            together += len(record.content)
            if any(abs(length - size) <= _SLACK for length in (len(record.content), together)):
                records[place : place + 1] = _without_any_copy((record,))
    return tuple(records)


def _may_be_a_copy(record: Metadata) -> bool:
    return _is_as_lifted(record) and dublin_core.is_descriptive(xml.parse_fragments(record.content)[0])


def _is_as_lifted(record: Metadata) -> bool:
    is_a_mets_section = dict(record.attributes).get("MDTYPE", "OTHER") != "OTHER"
    return record.form is Form.XML and record.role is Role.DESCRIPTIVE and not is_a_mets_section


def _lifted_again(record: Metadata) -> Records:
    if not _is_as_lifted(record):
        return (record,)
    lifted = [each for element in xml.children(xml.parse_fragments(record.content)) for each in lifted_records(element)]
    return (record,) if "".join(each.content for each in lifted) == record.content else tuple(lifted)


def _without_carried_files(records: Records) -> Records:
    def cut(record: Metadata) -> Records:
        if record.role is not Role.STRUCTURE or record.form is not Form.XML or "Resource" not in record.content:
            return (record,)
        structure = xml.parse_fragments(record.content)[0]
        return structure_records(structure) if resources_by_value(structure) else (record,)

    return tuple(part for record in records for part in cut(record))


def _restriction_in(element: Element) -> Records:
    """Rights that are cut out with the rest must still hold."""
    return (rights.RESTRICTION,) if rights.forbids(element) else ()


def _keep_only_fields(element: Element) -> bool:
    """Remove all else, and tell whether there was anything to remove."""
    children = list(xml.children(element))
    had_attributes = False
    if dublin_core.is_catalogue_record(element):
        kept = [child for child in children if _belongs_in_record(child, element)]
        wrappers = [child for child in kept if _may_hide_more(child)]
    else:
        had_attributes = _remove_attributes(element)
        kept, wrappers = _fields_or_their_wrappers(children)
    had_more_inside = [_keep_only_fields(wrapper) for wrapper in wrappers]
    had_more = len(kept) != len(children) or xml.is_mixed(element)
    if had_more:
        element.text = None
        element[:] = kept
        for child in element:
            child.tail = None
    return had_more or had_attributes or any(had_more_inside)


def _remove_attributes(element: Element) -> bool:
    """Remove those that could hold content, and tell whether there were any."""
    names = [name for name in element.attrib if not name.startswith(_HARMLESS_ATTRIBUTES)]
    for name in names:
        del element.attrib[name]
    return bool(names)


def _fields_or_their_wrappers(children: list[Element]) -> tuple[list[Element], list[Element]]:
    """Return the children to keep, and those of them that must be cut down in turn."""
    if fields := [child for child in children if dublin_core.is_field(child)]:
        return fields, [child for child in fields if dublin_core.is_catalogue_record(child)]
    wrappers = [child for child in children if any(map(dublin_core.is_field, child.iter("*")))]
    return wrappers, wrappers


def _may_hide_more(part: Element) -> bool:
    """An extension may stand further down too, as in a MODS `part`."""
    return xml.local(part) in ("mods", "record", "relatedItem") or part.find(".//{*}extension") is not None


def _belongs_in_record(child: Element, record: Element) -> bool:
    """A MODS extension may hold anything."""
    return xml.namespace(child) == xml.namespace(record) and xml.local(child) != "extension"
