"""Metadata is open even where files are not, so only descriptive fields are ever lifted out of a file."""

import re
from dataclasses import replace

from lxml import etree

from mirror.formats import namespaces, xml
from mirror.formats.metadata import dublin_core, rights
from mirror.formats.packages.base_reader import says_base64, xml_record
from mirror.formats.xml import Element
from mirror.model.package import Metadata, Role

_RESOURCES = [f"{{{space}}}Resource" for space in (namespaces.DIDL, namespaces.DIDL_FIRST_EDITION)]
_HARMLESS_ATTRIBUTES = (f"{{{namespaces.XSI}}}", f"{{{namespaces.XML}}}")
_LONE_URL = re.compile(r"https?://\S+", re.IGNORECASE)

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
