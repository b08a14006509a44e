"""Reads and validates a SIP. Real ones break the METS schema, so only what would lose something is refused."""

from collections import Counter
from collections.abc import Iterator, Sequence

from lxml import etree

from mirror.formats import xml
from mirror.formats.metadata import rights
from mirror.formats.oai.records import MAX_IDENTIFIER_BYTES, is_too_long
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.formats.packages.registry import find_packages, read_package
from mirror.formats.scape import edits, metadata_records
from mirror.formats.scape.entities import as_entity, from_xml_id, is_version_record
from mirror.formats.xml import Element
from mirror.model.errors import PackageRejected
from mirror.model.package import Form, Metadata, Role
from mirror.model.redaction import redact


class InvalidSip(Exception):
    """With every reason."""

    def __init__(self, *reasons: str) -> None:
        super().__init__(redact("\n".join(reasons)))


def parse(data: bytes, *roots: str) -> Element:
    try:
        element = xml.parse(data.lstrip())
    except PackageRejected as error:
        raise InvalidSip(error.detail) from None
    if roots and xml.local(element) not in roots:
        raise InvalidSip(f"the document is a <{xml.local(element)}>, where a <{roots[0]}> was expected")
    return element


def read_sip(data: bytes) -> ParsedPackage:
    """Its package has the shape of an entity."""
    element = parse(data, "mets")
    if find_packages(element) != [element]:
        raise InvalidSip(f"the <mets> is in {xml.namespace(element) or 'no namespace'}, not that of METS")
    _merge_repeated_files(element)
    try:
        reading = read_package(element)
        if reasons := _faults(element, reading):
            raise InvalidSip(*reasons)
        reading.package = rights.with_linked_restrictions(as_entity(reading.package), reading.package)
    except PackageRejected as error:
        raise InvalidSip(error.detail) from None
    reading.xpaths |= {from_xml_id(name): xpath for name, xpath in reading.xpaths.items()}
    reading.locations |= {from_xml_id(name): found for name, found in reading.locations.items()}
    return reading


def records_in(mets: Element, ids: Sequence[str], role: Role) -> list[Metadata]:
    """Return the records that a client has sent inside a METS document, for the part with these ids."""
    try:
        package = as_entity(read_package(mets).package)
    except PackageRejected as error:
        raise InvalidSip(error.detail) from None
    parts = edits.descend(package, ids)
    found = metadata_records.with_role((package.root, *parts)[-1].metadata, role) if len(parts) == len(ids) else []
    if not found:
        found = list(
            dict.fromkeys(r for node in package.walk() for r in metadata_records.with_role(node.metadata, role))
        )
        found = [record for record in found if not is_version_record(record)]
        if len(found) != 1:
            raise InvalidSip(
                f"the METS document has {len(found)} {role} records, and links none to this part; send one"
            )
    if any(record.form is Form.FILE for record in found):
        raise InvalidSip("the METS document only refers to the record; wrap it in an mdWrap")
    return [record for record in found if not is_version_record(record)]


def _merge_repeated_files(mets: Element) -> None:
    """SCAPE's library writes a file, and its records, once for each representation that has it."""
    sections = {section.get("ID"): section for section in mets.iterfind("{*}amdSec/*")}
    firsts: dict[tuple[object, ...], Element] = {}
    for file in mets.findall("{*}fileSec//{*}fileGrp/{*}file"):
        first = firsts.setdefault(_essence_of(file), file)
        if first is file or not file.get("ID"):
            continue
        for kept, repeated in zip(first.iter("{*}file", "{*}stream"), file.iter("{*}file", "{*}stream"), strict=True):
            _merge_links(kept, repeated, sections)
        _remove(file)


def _essence_of(file: Element) -> tuple[object, ...]:
    return tuple(
        (node.tag, (node.text or "").strip(), *sorted(pair for pair in node.items() if pair[0] != "ADMID"))
        for node in file.iter("*")
    )


def _merge_links(kept: Element, repeated: Element, sections: dict[str | None, Element]) -> None:
    def content_of(name: str) -> bytes:
        return b"".join(map(etree.tostring, sections[name])) if name in sections else name.encode()

    links = kept.get("ADMID", "").split()
    known = set(map(content_of, links))
    for name in (name for name in repeated.get("ADMID", "").split() if name not in links):
        if content_of(name) not in known:
            kept.set("ADMID", f"{kept.get('ADMID', '')} {name}".strip())
        elif name.startswith("MD-"):  # The library has made it for this one link.
            _remove(sections[name])


def _remove(element: Element) -> None:
    if (parent := element.getparent()) is not None:
        parent.remove(element)


def _faults(mets: Element, reading: ParsedPackage) -> list[str]:
    reasons = []
    if not (reading.lineage or _elements(mets, "dmdSec", "md")):
        reasons.append("there is no dmdSec")
    if not (reading.lineage or _elements(mets, "structMap")):
        reasons.append("there is no structMap")
    reasons += _faults_of_ids(mets)
    reasons += _pointers_to_no_file(mets)
    for stream in reading.package.managed():
        if stream.id not in reading.locations:
            reasons.append(f"the file {stream.id} has no location")
    if mets.get("PROFILE", "").lower() == "scape":
        reasons += _links_to_no_section(mets)
    reasons += _faults_of_byte_ranges(mets)
    return reasons


def _elements(mets: Element, *names: str) -> list[Element]:
    """METS inside a record or a file is no part of the SIP's own structure."""
    found = mets.iter(*(f"{{{xml.namespace(mets)}}}{name}" for name in names))
    return [node for node in found if next(node.iterancestors("{*}xmlData"), None) is None]


def _faults_of_ids(mets: Element) -> Iterator[str]:
    objid = mets.get("OBJID", "").strip()
    if is_too_long(objid) or not objid.isprintable() or objid in (".", ".."):
        yield f"the OBJID must be one line of up to {MAX_IDENTIFIER_BYTES} bytes that can stand in a path"
    written = (node.get("ID", "").strip() for node in _elements(mets, "file", "div") if _is_part(node))
    for name, count in Counter(map(from_xml_id, filter(None, written))).items():
        if count > 1:
            yield f"the id {name} is used {count} times, in one spelling or another"


def _pointers_to_no_file(mets: Element) -> Iterator[str]:
    files = {node.get("ID", "").strip() for node in _elements(mets, "file")}
    for name in dict.fromkeys(node.get("FILEID", "").strip() for node in _elements(mets, "fptr", "area")):
        if name and name not in files:
            yield f"the structMap points at the file {name}, which is not in the fileSec"


def _links_to_no_section(mets: Element) -> Iterator[str]:
    sections = {node.get("ID") for node in mets.iter("*")}
    links = " ".join(
        f"{node.get('ADMID', '')} {node.get('DMDID', '')}" for node in _elements(mets, "file", "stream", "div")
    )
    for name in dict.fromkeys(links.split()):
        if name not in sections:
            yield f"the metadata section {name} is linked, but is not there"


def _faults_of_byte_ranges(mets: Element) -> Iterator[str]:
    for node in _elements(mets, "stream"):
        begin = xml.whole_number(node.get("BEGIN", "0"))
        end = xml.whole_number(node.get("END", "9" * 18))
        if node.get("BETYPE", "BYTE") == "BYTE" and (begin is None or end is None or begin > end):
            yield f"the stream {node.get('ID', '')} has no valid range of bytes"


def _is_part(node: Element) -> bool:
    return xml.local(node) != "div" or node.get("TYPE", "").lower() == "representation"
