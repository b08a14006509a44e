"""What a package reader returns: the model, and where in the XML each datastream's bytes can be had."""

import base64
from dataclasses import dataclass, field

from lxml import etree

from mirror.formats import namespaces, xml
from mirror.formats.digests import decode_base64, read_digest
from mirror.formats.file_names import is_file_name, last_segment, name_from
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Datastream, Digest, Form, Item, Kind, Metadata, Package
from mirror.model.values import replace
from mirror.model.versions import Lineage

MAX_STRUCTURE_DEPTH = 100
METADATA_GROUP = "METADATA"
SIGNATURE = f"{{{namespaces.DSIG}}}Signature"
FRAGMENTS = f"{{{namespaces.MIRROR}}}fragments"


@dataclass(frozen=True)
class Location:
    """One way to a datastream's bytes: a URL, or `data` carried by value."""

    xpath: str
    url: str = ""
    data: bytes | None = None
    encodings: tuple[str, ...] = ()
    is_marked_closed: bool = False  # The record says that this very file is restricted, or under embargo.


@dataclass(slots=True, kw_only=True)
class ParsedPackage:
    format: str
    element: Element
    package: Package = field(default_factory=Package)
    lineage: Lineage | None = None  # present if a mirror wrote the package
    locations: dict[str, list[Location]] = field(default_factory=dict)
    xpaths: dict[str, str] = field(default_factory=dict)
    carriers: dict[str, Element] = field(default_factory=dict)  # by Location.xpath: the element around the data
    signatures: list[tuple[Element, str | None]] = field(default_factory=list)  # each with its datastream's id
    possible_rights: list[str] = field(default_factory=list)  # references to files that are no part of the package
    warnings: list[str] = field(default_factory=list)
    is_package: bool = True  # It is DIDL or METS, and not a platform's record that only leads to files.
    details_url: str = ""  # The record is a stub, and this document says the rest.


class Reader:
    """What all readers have in common."""

    def __init__(self, name: str, element: Element, *, stored: bool) -> None:
        self.reading = ParsedPackage(format=name, element=element)
        self.stored = stored
        self.taken: set[Element] = set()  # These elements became metadata records or files.
        self.opened: set[Element] = set()  # These hold or refer to a record, which was read.
        self._metadata_files: list[Datastream] = []
        self._clashing_ids: set[str] = set()
        self.named_files: set[str] = set()  # Our `m:file` says that these hold records.

    def check_depth(self, depth: int) -> None:
        """Limits apply to what comes in, and never to our own tapes."""
        if not self.stored:
            check_depth(depth)

    def claim_id(self, wanted: str, xpath: str) -> str:
        """Return the producer's id for a datastream, unless it is missing or taken."""
        taken = self.reading.xpaths
        if wanted in taken:
            self._clashing_ids.add(wanted)
        number = len(taken)
        while not wanted or wanted in taken:
            number += 1
            wanted = f"ds{number}"
        taken[wanted] = xpath
        return wanted

    def check_named_files(self) -> None:
        """No mirror gives two files one id. The wrong one would be read in place of the rights."""
        if unclear := self.named_files & self._clashing_ids:
            raise PackageRejected(
                Code.MALFORMED, f"a record is in {min(unclear)[:140]!r}, which is the id of several files"
            )

    def add_location(self, stream_id: str, location: Location, carrier: Element | None = None) -> None:
        self.reading.locations.setdefault(stream_id, []).append(location)
        if carrier is not None:
            self.reading.carriers[location.xpath] = carrier
            self.taken.add(carrier)

    def urls_of(self, stream_id: str) -> tuple[str, ...]:
        return tuple(location.url for location in self.reading.locations.get(stream_id, ()) if location.url)

    def digests(self, declared: list[tuple[str, str]], xpath: str) -> tuple[Digest, ...]:
        found = set()
        for algorithm, value in declared:
            if digest := read_digest(algorithm, value):
                found.add(digest)
            elif value.strip():
                warning = f"cannot check the {algorithm or 'unnamed'} checksum {value.strip()[:140]!r} of {xpath}"
                self.reading.warnings.append(warning)
        return tuple(sorted(found))

    def add_metadata_file(self, stream: Datastream, location: Location) -> str:
        """A metadata record kept in a file of its own is a datastream too."""
        stream_id = self.claim_id(stream.id, location.xpath)
        self.add_location(stream_id, location)
        urls = self.urls_of(stream_id)
        self._metadata_files.append(replace(stream, id=stream_id, urls=urls, name=name_from(urls)))
        return stream_id

    def with_metadata_files(self, root: Item) -> Item:
        if not self._metadata_files:
            return root
        group = Item(kind=Kind.GROUP, type=METADATA_GROUP, children=tuple(self._metadata_files))
        return replace(root, children=(*root.children, group))

    def content_of(self, holder: Element, stream_id: str | None = None) -> Metadata | None:
        """Return the record inside a Statement or xmlData. Signatures are set aside, and None is left of a lone one."""
        self.opened.add(holder)
        elements = list(xml.children(holder))
        is_wrapped = len(elements) == 1 and elements[0].tag == FRAGMENTS
        if is_wrapped and (self.stored or not (xml.is_mixed(holder) or xml.is_mixed(elements[0]))):
            elements = list(xml.children(elements[0]))
        if not elements:
            return Metadata(content=xml.text(holder), form=Form.TEXT)
        if self.stored:
            return xml_record(*elements)
        self.reading.signatures += [(element, stream_id) for element in elements if element.tag == SIGNATURE]
        kept = [element for element in elements if element.tag != SIGNATURE]
        self.taken.update(kept)
        if xml.is_mixed(holder):
            return binary_record(_content_bytes(holder, kept))
        return xml_record(*kept) if kept else None


def xml_record(*elements: Element) -> Metadata:
    try:
        return Metadata(content=b"".join(map(xml.standalone, elements)).decode())
    except PackageRejected:
        # With no canonical form it could not be part of a package that we sign, so it travels as bytes.
        data = b"".join(etree.tostring(element, encoding="utf-8", with_tail=False) for element in elements)
        return binary_record(data)


def binary_record(data: bytes) -> Metadata:
    return Metadata(content=base64.b64encode(data).decode(), form=Form.BASE64)


def says_base64(element: Element) -> bool:
    """Tell whether a DIDL Resource or Statement is in base64, however it spells that."""
    return element.get("encoding", "").strip().lower() == "base64"


def inline_bytes(holder: Element, *, is_base64: bool) -> bytes:
    """Return the bytes of a datastream that is carried by value.

    XML is taken in exclusive canonical form, which is what signatures cover.
    """
    if is_base64:
        try:
            return decode_base64(xml.text(holder))
        except ValueError as error:
            raise PackageRejected(Code.MALFORMED, f"{xml.local(holder)} holds broken base64 ({error})") from None
    if elements := list(xml.children(holder)):
        return _content_bytes(holder, elements)
    return xml.text(holder).encode()


def _content_bytes(holder: Element, elements: list[Element]) -> bytes:
    """Return the elements, with the text between them unless that is only indentation."""
    wanted = set(elements)
    is_mixed = xml.is_mixed(holder)
    pieces = [xml.escape(holder.text or "").encode()] if is_mixed else []
    for node in holder:
        if node in wanted:
            try:
                pieces.append(xml.canonical(node))
            except PackageRejected:
                pieces.append(etree.tostring(node, encoding="utf-8", with_tail=False))
        if is_mixed:
            pieces.append(xml.escape(node.tail or "").encode())
    return b"".join(pieces)


def name_of(urls: tuple[str, ...], original_name: str) -> str:
    """Return a file's name from its URL, or if that names no file, the name that it had at first."""
    name = name_from(urls)
    return last_segment(original_name) or name if original_name and not is_file_name(name) else name


def is_map_with_files(child: Item | Datastream) -> bool:
    return isinstance(child, Item) and child.kind is Kind.MAP and any(isinstance(n, Datastream) for n in child.walk())


def split_off_maps(root: Item) -> tuple[Item, tuple[Item, ...]]:
    """On tape the structural maps are children of the root, so any such child of the kind `map` is one."""
    if any(map(is_map_with_files, root.children)):
        raise PackageRejected(Code.MALFORMED, "a structural map holds a Component or a file of its own")
    maps = tuple(child for child in root.children if isinstance(child, Item) and child.kind is Kind.MAP)
    if not maps:
        return root, ()
    others = (child for child in root.children if not (isinstance(child, Item) and child.kind is Kind.MAP))
    return replace(root, children=tuple(others)), maps


def check_depth(depth: int) -> None:
    if depth > MAX_STRUCTURE_DEPTH:
        raise PackageRejected(Code.TOO_LARGE, f"the package's structure is nested more than {MAX_STRUCTURE_DEPTH} deep")
