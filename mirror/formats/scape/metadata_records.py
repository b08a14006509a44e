"""Metadata records by the names that the Connector API gives them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mirror.formats import namespaces, xml
from mirror.formats.digests import decode_base64
from mirror.formats.metadata import dublin_core
from mirror.formats.packages.base_reader import binary_record, says_base64, xml_record
from mirror.formats.packages.mirror_vocabulary import TEXT
from mirror.formats.xml import Element, leaf, tag
from mirror.model.package import Form, Metadata, Package, Role

REPRESENTATION_ROLES = (Role.SOURCE, Role.PROVENANCE, Role.TECHNICAL, Role.RIGHTS)  # in the order of its document
ROLES = (*REPRESENTATION_ROLES, Role.DESCRIPTIVE)

_NAMES = {role.value: role for role in ROLES} | {
    "techmd": Role.TECHNICAL, "sourcemd": Role.SOURCE, "rightsmd": Role.RIGHTS, "digiprovmd": Role.PROVENANCE,
}  # fmt: skip
_TECHNICAL = re.compile(r"(?i)textmd|/fits/|/mix/v20|videomd|audiomd|books\.google\.com/gbs")


def is_empty(record: Metadata) -> bool:
    return record.form is Form.TEXT and not record.content.strip()


def with_role(records: Sequence[Metadata], role: Role) -> list[Metadata]:
    return [record for record in records if record.role is role and not is_empty(record)]


def named(records: Sequence[Metadata], name: str) -> tuple[Role | None, list[Metadata]]:
    """By a role's name, all that have it; by `TECHNICAL-2` or a record's own id, that one."""
    stem, _, number = name.partition("-")
    if role := _NAMES.get(name.lower()):
        return role, with_role(records, role)
    if (role := _NAMES.get(stem.lower())) and (place := xml.whole_number(number)):
        return None, with_role(records, role)[place - 1 : place]
    return None, [record for record in records if name in (record.id, list_name(record))][:1]


def names_of(records: Sequence[Metadata]) -> dict[Metadata, str]:
    names: dict[Metadata, str] = {}
    for role in ROLES:
        peers = with_role(records, role)
        for place, record in enumerate(peers, 1):
            names.setdefault(record, role.upper() + (f"-{place}" if len(peers) > 1 else ""))
    return names


def list_name(record: Metadata) -> str:
    """The Danish fork ends a technical section's id with the record's name."""
    return record.id.rpartition("-")[2] if record.id.startswith("TMD-") else record.id


def as_markup(record: Metadata) -> str:
    """Return the record as elements, whatever its form."""
    if record.form is Form.XML:
        return record.content
    return leaf(
        "m:text",
        record.content,
        {"xmlns:m": namespaces.MIRROR, "encoding": "base64" if record.form is Form.BASE64 else None},
    )


def elements_of(record: Metadata) -> list[Element]:
    return list(xml.children(xml.parse_fragments(as_markup(record))))


def write_technical_list(records: Sequence[Metadata], name: str = "scape:technical") -> str:
    contents = (
        tag("content", {"id": list_name(r) or f"TECHNICAL-{n}"}, as_markup(r)) for n, r in enumerate(records, 1)
    )
    return tag(name, {"xmlns:scape": namespaces.SCAPE}, *contents)


def read_records(element: Element, role: Role) -> list[Metadata]:
    """Read one bare record, or a list of technical ones in either of its forms."""
    is_list = xml.local(element) in ("technical", "technicals") and xml.namespace(element) in ("", namespaces.SCAPE)
    found = []
    for node in xml.children(element) if is_list else [element]:
        name = ""
        inner = [node]
        if is_list and xml.local(node) == "content":
            name = node.get("id", "")
            inner = list(xml.children(node))
        if inner:
            found.append(replace(_from_markup(inner), role=Role.TECHNICAL if is_list else role, id=name))
    return found


def _from_markup(elements: list[Element]) -> Metadata:
    """Undo `as_markup`. The record's media type is not known any more."""
    first = elements[0]
    if len(elements) > 1 or first.tag != TEXT or len(first):
        return xml_record(*elements)
    if says_base64(first):
        with suppress(ValueError):
            return replace(binary_record(decode_base64(xml.text(first))), media_type="")
    return Metadata(content=xml.text(first), form=Form.TEXT, media_type="")


def role_by_root(element: Element) -> Role:
    """In a representation's document only its root element tells a record's role."""
    if "premis" in xml.namespace(element) and xml.local(element) != "object":
        return Role.RIGHTS if xml.local(element).startswith("rights") else Role.PROVENANCE
    return (
        Role.SOURCE
        if dublin_core.is_descriptive(element) or xml.namespace(element) == namespaces.DC
        else Role.TECHNICAL
    )


def is_known_to_scape(record: Metadata) -> bool:
    """SCAPE's library fails on any other record that a representation links."""
    elements = elements_of(record)
    wanted = {
        Role.SOURCE: f"{{{namespaces.DC}}}dublin-core",
        Role.PROVENANCE: f"{{{namespaces.PREMIS}}}premis",
        Role.RIGHTS: f"{{{namespaces.PREMIS}}}rights",
    }
    if record.role is Role.TECHNICAL:
        return len(elements) == 1 and _TECHNICAL.search(xml.namespace(elements[0])) is not None
    return [element.tag for element in elements] == [wanted.get(record.role)]


def derived_description(package: Package, *identifiers: str) -> Metadata:
    fields = dublin_core.describe(package, *identifiers)
    return Metadata(
        content=tag("dc:dublin-core", {"xmlns:dc": namespaces.DC}, *(leaf(f"dc:{n}", value) for n, value in fields))
    )


def entity_records(package: Package, *, is_deposited: bool) -> tuple[Metadata, ...]:
    own = (record for record in package.root.metadata if record.role in ROLES)
    return (*made_up_records(package, is_deposited=is_deposited), *own)


def made_up_records(package: Package, *, is_deposited: bool) -> tuple[Metadata, ...]:
    """A harvested package may have many descriptive records, or none at its top, so one is made to stand first."""
    descriptions = with_role(package.root.metadata, Role.DESCRIPTIVE)
    if is_deposited and any(record.form is not Form.FILE for record in descriptions):
        return ()
    return (derived_description(package),)
