"""Rights that stand where the package's format has no place for them. They close every file."""

from collections.abc import Collection
from dataclasses import replace

from mirror.formats import xml
from mirror.formats.digests import decode_base64
from mirror.formats.file_names import name_from
from mirror.formats.metadata import rights
from mirror.formats.packages.base_reader import binary_record, says_base64
from mirror.formats.xml import Element
from mirror.model.package import Form, Metadata, Package, Role

_HOLDERS = ("binData", "xmlData", "mdRef", "Statement")


def with_stray_restrictions(
    package: Package, document: Element, taken: Collection[Element], opened: Collection[Element]
) -> Package:
    """Look at all that a reader has not `taken` as records or files, and into the holders that it has not `opened`."""
    for node in document.iter(*(f"{{*}}{name}" for name in (*rights.GRANTS, *_HOLDERS))):
        if node in opened or any(each in taken for each in (node, *node.iterancestors())):
            continue
        if _restricts(node):
            return replace(package, root=replace(package.root, metadata=(*package.root.metadata, rights.RESTRICTION)))
    return package


def holds_a_record(element: Element) -> bool:
    return next(element.iter(*(f"{{*}}{name}" for name in _HOLDERS)), None) is not None


def _restricts(node: Element) -> bool:
    name = xml.local(node)
    if name in rights.GRANTS:
        return rights.forbids(node)
    if name == "mdRef":
        url = node.get("LOCREF") or xml.attribute(node, "href")
        role = Role.RIGHTS if _is_named_so(url) else _role_at(node)
        return rights.restricts_alone(Metadata(content="", form=Form.FILE, role=role, attributes=tuple(node.items())))
    if _is_named_so(node.get("ref", "")):
        return True
    if next(xml.children(node), None) is not None or not xml.text(node).strip():
        return False  # Any grants in it have their own turn.
    wrap = next(node.iterancestors("{*}mdWrap"), node)
    return rights.restricts_alone(replace(_content(node), role=_role_at(node), attributes=tuple(wrap.items())))


def _content(holder: Element) -> Metadata:
    as_text = Metadata(content=xml.text(holder), form=Form.TEXT)
    if xml.local(holder) != "binData" and not says_base64(holder):
        return as_text
    try:
        return binary_record(decode_base64(as_text.content))
    except ValueError:
        return as_text


def _role_at(node: Element) -> Role:
    return Role.TECHNICAL if next(node.iterancestors("{*}rightsMD"), None) is None else Role.RIGHTS


def _is_named_so(url: str) -> bool:
    return bool(url) and rights.is_named_like_rights(name_from((url.strip(),)))
