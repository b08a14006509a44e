"""Rights that stand where the package's format has no place for them. They close every file."""

from collections.abc import Collection
from dataclasses import replace

from mirror.formats import xml
from mirror.formats.file_names import name_from
from mirror.formats.metadata import rights
from mirror.formats.xml import Element
from mirror.model.package import Form, Metadata, Package, Role

_HOLDERS = (*rights.HOLDERS, "{*}mdRef")


def with_stray_restrictions(
    package: Package, document: Element, taken: Collection[Element], opened: Collection[Element]
) -> Package:
    """Look at all that a reader has not `taken` as records or files, and into the holders that it has not `opened`."""
    for node in document.iter(*(f"{{*}}{name}" for name in rights.GRANTS), *_HOLDERS):
        if node in opened or any(each in taken for each in (node, *node.iterancestors())):
            continue
        if _restricts(node):
            return replace(package, root=replace(package.root, metadata=(*package.root.metadata, rights.RESTRICTION)))
    return package


def holds_a_record(element: Element) -> bool:
    return next(element.iter(*_HOLDERS), None) is not None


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
    if not xml.is_mixed(node):
        return False  # Any grants in it have their own turn.
    wrap = next(node.iterancestors("{*}mdWrap"), node)
    return rights.restricts_alone(replace(rights.record_in(node), role=_role_at(node), attributes=tuple(wrap.items())))


def _role_at(node: Element) -> Role:
    return Role.TECHNICAL if next(node.iterancestors("{*}rightsMD"), None) is None else Role.RIGHTS


def _is_named_so(url: str) -> bool:
    return bool(url) and rights.is_named_like_rights(name_from((url.strip(),)))
