"""MPEG-21 DIDL into the package model. A Component is a datastream, and its Resources are alternatives."""

import re
from dataclasses import dataclass, field

from mirror.formats import namespaces, xml
from mirror.formats.metadata import open_fields, rights
from mirror.formats.metadata.declared_fixity import Fixity, find_fixity
from mirror.formats.metadata.dublin_core import is_descriptive
from mirror.formats.metadata.reach import SHARED_ID
from mirror.formats.metadata.stray_rights import with_stray_restrictions
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.base_reader import (
    SIGNATURE,
    Location,
    ParsedPackage,
    Reader,
    binary_record,
    inline_bytes,
    is_map_with_files,
    name_of,
    says_base64,
    split_off_maps,
)
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Datastream, Form, Holding, Item, Kind, Metadata, Package, Role
from mirror.model.values import replace

_SEMANTICS = "info:eu-repo/semantics/"
_CHECKSUM_ATTRIBUTE = re.compile(r"(?:.*\})?(\w+?)_checksum", re.IGNORECASE)
_STRUCTURE = ("Condition", "Choice", "Annotation", "Anchor")
_INCLUSIONS = ("Reference", "include")
_XML_OR_UNSAID = re.compile(r"\bxml\b|^\s*$", re.IGNORECASE)


def read_didl(element: Element, *, stored: bool = False) -> ParsedPackage:
    return _DidlReader("didl", element, stored=stored).read()


@dataclass(slots=True, kw_only=True)
class _Described:
    """What the Descriptors of one element say."""

    metadata: list[Metadata] = field(default_factory=list)
    identifiers: list[str] = field(default_factory=list)
    components: list[Datastream] = field(default_factory=list)
    parts: list[Datastream] = field(default_factory=list)
    fixity: Fixity = field(default_factory=Fixity)
    role: str = ""  # the DIDL:NL type, such as objectFile
    facts: Element | None = None


class _DidlReader(Reader):
    _shared: dict[str, Metadata]

    def read(self) -> ParsedPackage:
        document = self.reading.element
        self._shared = {}
        about = _Described()
        tops: list[Item | Datastream] = []
        for node, name, path in xml.located_children(document, "//didl:DIDL", "didl"):
            if name == "DIDLInfo":
                self._statement(node, path, about, None, Role.HEADER)
            elif node.tag == SIGNATURE and not self.stored:  # The schema has no place for it, but signers put it here.
                self.reading.signatures.append((node, None))
            elif name in ("Item", "Container", "Declarations"):
                tops.append(self._item(node, path, 0))
        if not tops:
            raise PackageRejected(Code.MALFORMED, "the DIDL document has no Item")
        root = (
            tops[0] if len(tops) == 1 and isinstance(tops[0], Item) else Item(kind=Kind.CONTAINER, children=tuple(tops))
        )
        # Release 0.1 stored these, and could not read them.
        if self.stored and any(map(is_map_with_files, root.children)):
            root = replace(root, children=tuple(map(_as_item_if_it_has_files, root.children)))
        root, maps = split_off_maps(root)
        attributes = xml.other_attributes(document)
        if about.facts is not None:
            self.reading.lineage = mirror_vocabulary.read_lineage(about.facts)
            attributes = mirror_vocabulary.read_attributes(about.facts)
        package = Package(self.with_metadata_files(root), maps, attributes, tuple(about.metadata))
        if not self.stored:
            self.check_named_files()
            package = with_stray_restrictions(package, document, self.taken, self.opened)
        self.reading.package = package
        return self.reading

    def _item(self, element: Element, path: str, depth: int) -> Item:
        self.check_depth(depth)
        nodes = list(xml.located_children(element, path, "didl"))
        described = self._describe(nodes, None, depth)
        # In DIDL:NL only the typed sub-Items hold content; the top Item's own Component is its landing page.
        role = described.role or ("humanStartPage" if depth == 0 and _has_typed_items(element) else "")
        children: list[Item | Datastream] = list(described.components)
        for node, name, child_path in nodes:
            if name in ("Item", "Container"):
                children.append(self._item(node, child_path, depth + 1))
            elif name == "Component":
                children += self._component(node, child_path, depth + 1, is_link=role == "humanStartPage")
        if described.facts is not None:
            item = mirror_vocabulary.read_item(described.facts, stored=self.stored)
        else:
            kind = Kind.CONTAINER if xml.local(element) == "Container" else Kind.ITEM
            attributes = xml.other_attributes(element, ("id",))
            item = Item(
                kind=kind,
                id=element.get("id", ""),
                type=described.role,
                label="",
                identifiers=tuple(described.identifiers),
                attributes=attributes,
            )
        return replace(item, metadata=tuple(described.metadata), children=tuple(children))

    def _component(self, element: Element, path: str, depth: int, *, is_link: bool) -> list[Datastream]:
        self.check_depth(depth)
        nodes = list(xml.located_children(element, path, "didl"))
        said = map(_said_by, element.iterfind("{*}Descriptor/{*}Statement"))
        ours = next((each for each in said if each is not None and each.tag == mirror_vocabulary.DATASTREAM), None)
        stream_id = self.claim_id((element if ours is None else ours).get("id", ""), path)
        described = self._describe(nodes, stream_id, depth)
        resources = [(node, resource_path) for node, name, resource_path in nodes if name == "Resource"]
        if not self.stored:
            for resource, resource_path in resources:
                self._resource(resource, resource_path, stream_id)
        if ours is None:
            stream = self._foreign_datastream(element, [node for node, _ in resources], stream_id, described, is_link)
        else:
            stream = mirror_vocabulary.read_datastream(ours, stored=self.stored)
            if stream.holding is Holding.MANAGED and not self.stored:
                stream = replace(stream, urls=self.urls_of(stream_id))
        stream = replace(stream, id=stream_id, metadata=tuple(described.metadata), parts=tuple(described.parts))
        inherited = rights.inherited_records(stream.metadata) if described.components else ()
        return [*(replace(inner, metadata=inner.metadata + inherited) for inner in described.components), stream]

    def _foreign_datastream(
        self, component: Element, resources: list[Element], stream_id: str, described: _Described, is_link: bool
    ) -> Datastream:
        locations = self.reading.locations.get(stream_id, [])
        urls = self.urls_of(stream_id)
        checksums = list(described.fixity.checksums)
        for resource in resources:
            checksums += [(m[1], value) for key, value in resource.items() if (m := _CHECKSUM_ATTRIBUTE.fullmatch(key))]
            for file in filter(is_descriptive, xml.children(resource)):
                described.metadata += open_fields.lifted_records(file)
        # A PREMIS size counts the file that the producer holds, and XML by value is written out anew.
        by_reference = all(location.url for location in locations)
        is_link = is_link or described.role == "humanStartPage"
        name = name_of(urls, described.fixity.original_name)
        own_id = component.get("id", "")
        shared_id = () if own_id in ("", stream_id) else ((SHARED_ID, own_id),)
        return Datastream(
            id=stream_id,
            holding=Holding.LINK if is_link and by_reference else Holding.MANAGED,
            media_type=next(filter(None, (resource.get("mimeType", "").strip() for resource in resources)), ""),
            name=next(filter(None, (xml.attribute(resource, "filename") for resource in resources)), name),
            urls=urls,
            size=described.fixity.size if by_reference else None,
            digests=self.digests(checksums, self.reading.xpaths[stream_id]),
            identifiers=tuple(described.identifiers),
            attributes=(*xml.other_attributes(component, ("id",)), *shared_id),
        )

    def _resource(self, resource: Element, path: str, stream_id: str) -> None:
        encodings = tuple(resource.get("contentEncoding", "").lower().split())
        is_base64 = says_base64(resource)
        if url := resource.get("ref", "").strip():
            self.add_location(stream_id, Location(path + "/@ref", url, encodings=encodings))
            return
        if url := open_fields.address_as_text(resource):
            self.add_location(stream_id, Location(path, url, encodings=encodings))
            return
        is_empty = not is_base64 and next(xml.children(resource), None) is None and not xml.text(resource).strip()
        if is_empty and not resource.get("mimeType", "").strip().lower().startswith("text/"):
            return
        data = inline_bytes(resource, is_base64=is_base64)
        self.add_location(stream_id, Location(path, data=data, encodings=encodings), resource)

    def _describe(self, nodes: list[tuple[Element, str, str]], stream_id: str | None, depth: int) -> _Described:
        described = _Described()
        for node, name, path in nodes:
            if name == "Descriptor":
                self._descriptor(node, path, described, stream_id, depth)
            elif name in _STRUCTURE:
                self.taken.add(node)
                described.metadata += open_fields.structure_records(node)
                self.reading.possible_rights += _references_to_xml(node)
                carried = self._carried_files(node, path, depth + 1)
                described.components += carried
                described.metadata += _as_records(carried)
            elif name in _INCLUSIONS:
                raise PackageRejected(Code.MALFORMED, f"{path} includes content from elsewhere, which is never loaded")
        return described

    def _carried_files(self, element: Element, path: str, depth: int) -> list[Datastream]:
        """A file inside an Annotation or an Anchor is a datastream like any other, and no open metadata."""
        resources = list(filter(_carries_a_file, open_fields.resources_by_value(element)))
        if any(resource.getparent() is element for resource in resources):
            return self._component(element, path, depth, is_link=False)
        children = xml.located_children(element, path, "didl") if resources else ()
        return [file for node, _, node_path in children for file in self._carried_files(node, node_path, depth + 1)]

    def _descriptor(self, element: Element, path: str, into: _Described, stream_id: str | None, depth: int) -> None:
        self.check_depth(depth)
        nodes = list(xml.located_children(element, path, "didl"))
        if stream_id and (part := _facts_of_a_part(nodes)) is not None:
            inner = self._describe(nodes, stream_id, depth + 1)
            stream = mirror_vocabulary.read_datastream(part, stored=self.stored, is_part=True)
            part_id = self.claim_id(stream.id, path)
            into.parts.append(replace(stream, id=part_id, metadata=tuple(inner.metadata), parts=tuple(inner.parts)))
            into.components += inner.components
            return
        for node, name, child_path in nodes:
            if name == "Descriptor":
                self._descriptor(node, child_path, into, stream_id, depth + 1)
            elif name == "Statement":
                self._statement(node, child_path, into, stream_id, Role.DESCRIPTIVE)
            elif name == "Component":
                into.components += self._component(node, child_path, depth + 1, is_link=False)
                into.metadata += _as_records(into.components[-1:])

    def _statement(self, statement: Element, path: str, into: _Described, stream_id: str | None, role: Role) -> None:
        if role is Role.HEADER and (wrapped := xml.child(statement, "Statement")) is not None:
            statement = wrapped  # DIDLInfo takes no attributes, so our packages put a Statement in it
        self.opened.add(statement)
        elements = list(xml.children(statement))
        ours = mirror_vocabulary.is_ours(statement)
        if (only := _said_by(statement)) is not None:
            if only.tag in (mirror_vocabulary.PACKAGE, mirror_vocabulary.ITEM, mirror_vocabulary.DATASTREAM):
                into.facts = only
                return
            if only.tag == mirror_vocabulary.SAME:
                if (shared := self._shared.get(only.get("as", ""))) is None:
                    raise PackageRejected(
                        Code.MALFORMED, f"{path} repeats a metadata record that is not in the package"
                    )
                into.metadata.append(shared)
                return
            if only.tag == f"{{{namespaces.DII}}}Identifier" and (identifier := xml.text(only).strip()):
                into.identifiers.append(identifier)
                return
        if (record := self._record(statement, path, stream_id)) is None:
            return
        media_type = statement.get("mimeType", "" if ours else "application/xml")
        if ours:
            record = mirror_vocabulary.restore_metadata(record, statement, media_type)
            self._shared[statement.get(f"{{{namespaces.MIRROR}}}key", "")] = record
        else:
            into.role = into.role or next(filter(None, map(_semantic_type, elements)), "")
            fixity = find_fixity(statement) if stream_id and elements else Fixity()
            into.fixity.add(fixity)
            role = Role.TECHNICAL if fixity != Fixity() else role
            attributes = xml.other_attributes(statement, ("mimeType", "ref", "encoding"))
            record = replace(record, role=role, media_type=media_type, attributes=attributes)
        into.metadata.append(record)

    def _record(self, statement: Element, path: str, stream_id: str | None) -> Metadata | None:
        if record := mirror_vocabulary.file_of(statement):
            self.named_files.add(record.content)
            return record
        if url := statement.get("ref", "").strip():
            encodings = tuple(statement.get("contentEncoding", "").lower().split())
            stream = Datastream(id="", media_type=statement.get("mimeType", "").strip())
            return Metadata(
                content=self.add_metadata_file(stream, Location(path + "/@ref", url, None, encodings)), form=Form.FILE
            )
        # Only the standard's spelling makes broken base64 a fault. Under another, the text is kept as it is.
        if statement.get("encoding") == "base64" or (says_base64(statement) and _decodes(statement)):
            return binary_record(inline_bytes(statement, is_base64=True))
        return self.content_of(statement, stream_id)


def _said_by(statement: Element) -> Element | None:
    """Return the element that is all that a Statement says. With a role or a reference, it holds a record."""
    if mirror_vocabulary.is_ours(statement) or statement.get("ref", "").strip():
        return None
    return mirror_vocabulary.only_element(statement)


def _facts_of_a_part(nodes: list[tuple[Element, str, str]]) -> Element | None:
    """Beside another Statement or a Component they are only a record, so that the other is read too."""
    if not nodes or nodes[-1][1] != "Statement" or any(name in ("Statement", "Component") for _, name, _ in nodes[:-1]):
        return None
    said = _said_by(nodes[-1][0])
    return said if said is not None and said.tag == mirror_vocabulary.PART else None


def _as_item_if_it_has_files(child: Item | Datastream) -> Item | Datastream:
    return replace(child, kind=Kind.ITEM) if isinstance(child, Item) and is_map_with_files(child) else child


def _as_records(files: list[Datastream]) -> list[Metadata]:
    """An XML file that describes its holder may be the holder's rights."""
    in_xml = (file for file in files if _XML_OR_UNSAID.search(file.media_type))
    return [Metadata(content=file.id, form=Form.FILE, media_type=file.media_type) for file in in_xml]


def _references_to_xml(structure: Element) -> list[str]:
    nodes = structure.iter(*(f"{{{xml.namespace(structure)}}}{name}" for name in ("Statement", "Resource")))
    found = []
    for node in (node for node in nodes if _XML_OR_UNSAID.search(node.get("mimeType", ""))):
        as_text = open_fields.address_as_text(node) if xml.local(node) == "Resource" else ""
        found.append(node.get("ref", "").strip() or as_text)
    return list(filter(None, found))


def _carries_a_file(resource: Element) -> bool:
    """Text beside a reference is only a label. Broken base64 in a remark must not cost the record."""
    return not resource.get("ref", "").strip() and (not says_base64(resource) or _decodes(resource))


def _decodes(element: Element) -> bool:
    try:
        inline_bytes(element, is_base64=True)
    except PackageRejected:
        return False
    return True


def _semantic_type(element: Element) -> str:
    if xml.local(element) not in ("type", "ObjectType"):
        return ""
    value = xml.attribute(element, "resource") or xml.text(element).strip()
    name = value.removeprefix(_SEMANTICS)
    known = {role.lower(): role for role in ("objectFile", "humanStartPage", "descriptiveMetadata")}
    return known.get(name.lower(), "") if name != value else ""


def _has_typed_items(item: Element) -> bool:
    return any(map(_semantic_type, item.iterfind("{*}Item/{*}Descriptor/{*}Statement/*")))
