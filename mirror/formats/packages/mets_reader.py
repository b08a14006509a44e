"""METS 1 and 2 into the package model. Real METS is often not schema-valid, so elements are matched by local name."""

import re
from collections import Counter
from dataclasses import dataclass

from mirror.formats import xml
from mirror.formats.metadata import rights
from mirror.formats.metadata.declared_fixity import Fixity, find_fixity
from mirror.formats.metadata.reach import SHARED_ID
from mirror.formats.metadata.stray_rights import holds_a_record, with_stray_restrictions
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.base_reader import (
    SIGNATURE,
    Location,
    ParsedPackage,
    Reader,
    binary_record,
    check_depth,
    inline_bytes,
    name_of,
    xml_record,
)
from mirror.formats.packages.mirror_mets_reader import MirrorMetsReader, with_added_rights
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Datastream, Form, Holding, Item, Kind, Metadata, Package, Pointer, Role
from mirror.model.values import replace

MAX_METADATA_LINKS = 1_000_000

_ROLES = {
    "dmdSec": Role.DESCRIPTIVE,
    "descMD": Role.DESCRIPTIVE,
    "techMD": Role.TECHNICAL,
    "rightsMD": Role.RIGHTS,
    "sourceMD": Role.SOURCE,
    "digiprovMD": Role.PROVENANCE,
}
_SECTION_GROUPS = ("amdSec", "dmdSecFedora", "mdSec", "mdGrp")
_LINKS = ("DMDID", "ADMID", "MDID")
_FILE_FIELDS = ("ID", "MIMETYPE", "SIZE", "CHECKSUM", "CHECKSUMTYPE", *_LINKS)
_NAME_NOT_PLACE = re.compile(r"(?!https?:|file:|ftp:)[a-z][a-z0-9+.-]+:", re.IGNORECASE)


def read_mets(element: Element) -> ParsedPackage:
    return _MetsReader(element).read()


def ids_of_deleted_files(group: Item, *, is_deleted: bool = False) -> set[str]:
    """Archivematica lists the files that it has removed, under `USE="deleted"`."""
    is_deleted = is_deleted or (group.kind is Kind.GROUP and group.type.lower() == "deleted")
    found = set()
    for child in group.children:
        if isinstance(child, Item):
            found |= ids_of_deleted_files(child, is_deleted=is_deleted)
        elif is_deleted or ("USE", "deleted") in child.attributes:
            found.add(child.id)
    return found


@dataclass(slots=True, eq=False)
class _Section:
    element: Element
    record: Metadata | None = None
    facts: Element | None = None
    linked: bool = False


class _MetsReader(Reader):
    def __init__(self, element: Element) -> None:
        super().__init__("mets", element, stored=False)
        self._sections: list[_Section] = []
        self._by_id: dict[str, list[_Section]] = {}
        self._facts_by_id: dict[str, Element] = {}
        self._links: Counter[str] = Counter()  # Each pass over the document counts on its own.
        self._files: dict[str, Datastream] = {}  # by the ID in the XML, for a mirror's map of contents
        self._first_named: dict[str, str] = {}  # by the ID in the XML, the id that its first bearer has got
        self._file_links: Counter[_Section] = Counter()

    def read(self) -> ParsedPackage:
        document = self.reading.element
        nodes = list(xml.located_children(document, "//mets:mets", "mets"))
        self.reading.signatures += [(node, None) for node, _, _ in nodes if node.tag == SIGNATURE]
        self._read_sections(nodes, None, 0)
        for file in document.iterfind("{*}fileSec//{*}file"):
            self._file_links.update(set(self._linked(file, "sharing")))
        contents = [
            content for node, name, path in nodes if name == "fileSec" for content in self._contents(node, path, 0)
        ]
        maps = [*xml.children(document, "structMap"), *document.iterfind("{*}structSec/{*}structMap")]
        about = next(
            (s.facts for s in self._sections if s.facts is not None and s.facts.tag == mirror_vocabulary.PACKAGE), None
        )
        if about is None:
            package = self._foreign_package(nodes, contents, tuple(self._map(view) for view in maps))
            package = self._with_rights_of_other_links(self._without_deleted_files(package), maps)
        else:
            self.reading.lineage = mirror_vocabulary.read_lineage(about)
            count = len(Package(Item(children=tuple(contents))).datastreams())
            package = self._of_a_mirror().package(about, maps, self._files, count)
            package = with_added_rights(package, (each.record for each in self._sections if each.record))
        self.check_named_files()
        package = with_stray_restrictions(package, document, self.taken, self.opened)
        self.reading.package = replace(package, root=self.with_metadata_files(package.root))
        return self.reading

    def _of_a_mirror(self) -> MirrorMetsReader:
        """It is not kept, since a cycle of references would keep the whole document in memory."""
        return MirrorMetsReader(self._facts, self._records_of)

    def _foreign_package(
        self, nodes: list[tuple[Element, str, str]], contents: list[Item | Datastream], maps: tuple[Item, ...]
    ) -> Package:
        document = self.reading.element
        known = {*_ROLES, *_SECTION_GROUPS, "fileSec", "structMap", "structSec", "Signature"}
        # An unknown element is kept whole, but nothing later looks for rights in the base64 of a record in it.
        self.taken.update(node for node, name, _ in nodes if name not in known and not holds_a_record(node))
        about = tuple(
            replace(xml_record(node), role=Role.HEADER if name == "metsHdr" else Role.STRUCTURE)
            for node, name, _ in nodes
            if name not in known
        )
        # What the top divisions link describes the whole, as does what nothing links.
        tops = [top for view in maps for top in view.children]
        records = [record for top in tops for record in top.metadata if record.role is Role.DESCRIPTIVE]
        records += [section.record for section in self._sections if section.record and not section.linked]
        objid = document.get("OBJID", "").strip()
        root = Item(
            type=document.get("TYPE", ""),
            label=document.get("LABEL", ""),
            identifiers=(objid,) if objid else (),
            metadata=tuple(dict.fromkeys(records)),
            children=tuple(contents),
        )
        return Package(root, maps, xml.other_attributes(document, ("OBJID", "TYPE", "LABEL")), about)

    def _with_rights_of_other_links(self, package: Package, maps: list[Element]) -> Package:
        """A pointer has no records, so its rights go to its file. Those of the document's own parts go to the whole."""
        # A section that nothing else links is about the whole already.
        shared = {
            each: each.record
            for each in self._sections
            if each.linked and each.record and rights.may_close(each.record)
        }
        if not shared:
            return package
        document = self.reading.element
        pointers = [node for view in maps for node in view.iter("{*}fptr", "{*}area", "{*}par", "{*}seq")]
        holders = {part.id: file.id for file in package.datastreams() for part in file.with_parts()}
        added: dict[str | None, dict[Metadata, None]] = {}  # by file, and under None for the whole
        for node in (document, *xml.children(document, "metsHdr", "fileSec"), *pointers):
            for section in self._linked(node, "pointers"):
                if section in shared:
                    added.setdefault(holders.get(self._target(node)), {})[shared[section]] = None
        if not added:
            return package
        root = package.root.with_datastreams(
            lambda file: replace(file, metadata=(*file.metadata, *added.get(file.id, ())))
        )
        return replace(package, root=replace(root, metadata=(*root.metadata, *added.get(None, ()))))

    def _without_deleted_files(self, package: Package) -> Package:
        """A file that is recorded as deleted, and has no location, is no content that we lack."""
        gone = ids_of_deleted_files(package.root) - self.reading.locations.keys()
        if not gone:
            return package
        return package.with_datastreams(lambda file: replace(file, holding=Holding.LINK) if file.id in gone else file)

    # Metadata sections

    def _read_sections(self, nodes: list[tuple[Element, str, str]], use: Role | None, depth: int) -> list[_Section]:
        check_depth(depth)
        found = []
        for node, name, path in nodes:
            if name not in (*_ROLES, *_SECTION_GROUPS, "md"):
                continue
            role = _ROLES.get(name) or next((r for r in Role if r == node.get("USE", "").lower()), use)
            if name in _SECTION_GROUPS:
                sections = self._read_sections(list(xml.located_children(node, path, "mets")), role, depth + 1)
            else:
                sections = self._section(node, path, role or Role.TECHNICAL)
                self._sections += sections
            section_id = node.get("ID", "").strip()
            self._by_id.setdefault(section_id, []).extend(sections)
            if (ours := next((each.facts for each in sections if each.facts is not None), None)) is not None:
                self._facts_by_id.setdefault(section_id, ours)
            found += sections
        return found

    def _section(self, element: Element, path: str, role: Role) -> list[_Section]:
        sections: list[_Section] = []
        ours = mirror_vocabulary.is_ours(element)
        for node, name, node_path in xml.located_children(element, path, "mets"):
            if name not in ("mdWrap", "mdRef"):
                continue
            if name == "mdRef":
                self.opened.add(node)
            first = _only_element_in(node)
            if (
                not ours
                and first is not None
                and first.tag in (mirror_vocabulary.PACKAGE, mirror_vocabulary.ITEM, mirror_vocabulary.DATASTREAM)
            ):
                sections.append(_Section(element, facts=first))
                continue
            if record := mirror_vocabulary.file_of(element):
                self.named_files.add(record.content)
            else:
                record = self._reference(node, node_path) if name == "mdRef" else self._wrap(node)
            if record is None:
                continue
            if ours:
                record = mirror_vocabulary.restore_metadata(record, element, node.get("MIMETYPE", ""))
            else:
                skipped = (*_FILE_FIELDS, *(key for key, _ in node.items() if key.endswith(("href", "LOCREF"))))
                attributes = dict(xml.other_attributes(element, ("ID",)) + xml.other_attributes(node, skipped))
                media_type = node.get("MIMETYPE", "application/xml" if record.form is Form.XML else "")
                record = Metadata(
                    content=record.content,
                    form=record.form,
                    role=role,
                    media_type=media_type,
                    id=element.get("ID", ""),
                    attributes=tuple(attributes.items()),
                )
            sections.append(_Section(element, record))
        return sections

    def _wrap(self, wrap: Element) -> Metadata | None:
        if (binary := xml.child(wrap, "binData")) is not None:
            self.opened.add(binary)
            try:
                return binary_record(inline_bytes(binary, is_base64=True))
            except PackageRejected:
                return Metadata(content=xml.text(binary), form=Form.TEXT)
        text = _only_element_in(wrap)
        if text is not None and text.tag == mirror_vocabulary.TEXT and next(xml.children(text), None) is None:
            self.opened.add(text)
            is_binary = text.get("encoding") == "base64"
            return (
                binary_record(inline_bytes(text, is_base64=True))
                if is_binary
                else Metadata(content=xml.text(text), form=Form.TEXT)
            )
        data = xml.child(wrap, "xmlData")
        return self.content_of(wrap if data is None else data)

    def _reference(self, reference: Element, path: str) -> Metadata:
        location = _location(reference, path)
        is_file = location.url and not _NAME_NOT_PLACE.match(location.url)  # else it names a catalogue entry
        stream = Datastream(
            id=reference.get("ID", ""),
            holding=Holding.MANAGED if is_file else Holding.LINK,
            media_type=reference.get("MIMETYPE", ""),
            size=xml.whole_number(reference.get("SIZE")),
            digests=self.digests([_checksum(reference)], path),
        )
        return Metadata(content=self.add_metadata_file(stream, location), form=Form.FILE)

    def _resolve(self, ids: str, purpose: str) -> list[_Section]:
        sections: list[_Section] = []
        for section_id in ids.split():
            named = self._by_id.get(section_id, ())
            self._links[purpose] += len(named)
            if self._links[purpose] > MAX_METADATA_LINKS:
                raise PackageRejected(
                    Code.TOO_LARGE, f"the package links its metadata over {MAX_METADATA_LINKS:,} times"
                )
            sections += named
        return sections

    def _linked(self, element: Element, purpose: str) -> list[_Section]:
        return self._resolve(" ".join(element.get(name, "") for name in _LINKS), purpose)

    def _metadata(self, element: Element) -> tuple[Metadata, ...]:
        return self._records_in(self._linked(element, "records"))

    def _facts(self, element: Element) -> Element | None:
        ids = (element.get("ADMID") or element.get(mirror_vocabulary.FACTS_LINK, "")).split()
        return next((self._facts_by_id[name] for name in ids if name in self._facts_by_id), None)

    def _records_of(self, ours: Element) -> tuple[Metadata, ...]:
        return self._records_in(self._resolve(ours.get("records", ""), "records"))

    @staticmethod
    def _records_in(sections: list[_Section]) -> tuple[Metadata, ...]:
        for section in sections:
            section.linked = True
        return tuple(section.record for section in sections if section.record)

    # Files

    def _contents(self, element: Element, path: str, depth: int) -> list[Item | Datastream]:
        check_depth(depth)
        contents: list[Item | Datastream] = []
        for node, name, node_path in xml.located_children(element, path, "mets"):
            if name == "file":
                streams = self._file(node, node_path, depth + 1, is_member=False)
                self._files.setdefault(node.get("ID", "").strip(), streams[0])
                contents += streams
            elif name == "fileGrp":
                contents.append(
                    Item(
                        kind=Kind.GROUP,
                        id=node.get("ID", ""),
                        type=node.get("USE", ""),
                        attributes=xml.other_attributes(node, ("ID", "USE", *_LINKS)),
                        metadata=self._metadata(node),
                        children=tuple(self._contents(node, node_path, depth + 1)),
                    )
                )
        return contents

    def _file(self, element: Element, path: str, depth: int, *, is_member: bool) -> list[Datastream]:
        """Return the datastream, then any nested file that is not to be found inside it."""
        check_depth(depth)
        ours = self._facts(element)
        stream_id = self.claim_id(element.get("ID", "").strip() if ours is None else ours.get("id", ""), path)
        if own_id := element.get("ID", "").strip():
            self._first_named.setdefault(own_id, stream_id)
        self._add_locations(stream_id, element, path)
        holds_parts = is_member or stream_id in self.reading.locations or ours is not None
        parts, loose = self._nested_files(element, path, depth, holds_parts=holds_parts)
        if ours is not None:
            stream = self._of_a_mirror().datastream(ours, self.urls_of(stream_id), is_part=is_member)
        elif is_member:
            holding = Holding.STREAM if xml.local(element) == "stream" else Holding.MEMBER
            stream = self._foreign_datastream(element, stream_id, holding)
        else:
            holding = Holding.LINK if loose and not holds_parts else Holding.MANAGED
            stream = self._foreign_datastream(element, stream_id, holding)
        parts.sort(key=lambda part: part.holding is not Holding.STREAM)
        inherited = rights.inherited_records(stream.metadata) if loose else ()
        loose = [replace(inner, metadata=inner.metadata + inherited) for inner in loose]
        return [replace(stream, id=stream_id, parts=tuple(parts)), *loose]

    def _add_locations(self, stream_id: str, file: Element, path: str) -> None:
        for node, name, node_path in xml.located_children(file, path, "mets"):
            if name == "FLocat" and (location := _location(node, node_path)).url:
                self.add_location(stream_id, location)
            elif name == "FContent":
                for holder, kind, holder_path in xml.located_children(node, node_path, "mets"):
                    data = inline_bytes(holder, is_base64=kind == "binData")
                    self.add_location(stream_id, Location(holder_path, data=data), holder)

    def _nested_files(
        self, file: Element, path: str, depth: int, *, holds_parts: bool
    ) -> tuple[list[Datastream], list[Datastream]]:
        """Return those that are parts of this file's bytes, and those that stand on their own."""
        parts: list[Datastream] = []
        loose: list[Datastream] = []
        if next(xml.children(file, "file", "stream"), None) is None:
            return parts, loose
        for node, name, node_path in xml.located_children(file, path, "mets"):
            if name not in ("file", "stream"):
                continue
            is_inside = name == "stream" or (holds_parts and xml.child(node, "FContent") is None)
            nested, *others = self._file(node, node_path, depth + 1, is_member=is_inside)
            if is_inside:
                parts.append(nested)
            else:
                loose.append(nested)
            loose += others
        return parts, loose

    def _foreign_datastream(self, element: Element, stream_id: str, holding: Holding) -> Datastream:
        fixity = Fixity([_checksum(element)], xml.whole_number(element.get("SIZE")))
        for section in self._linked(element, "fixity"):
            # A section that several files share, or that describes their source, is not about these bytes.
            applies = section.record and section.record.role is not Role.SOURCE and self._file_links[section] == 1
            if applies and section.element.get("STATUS", "").lower() not in ("superseded", "deleted"):
                fixity.add(find_fixity(section.element))
        urls = self.urls_of(stream_id)
        titles = (xml.attribute(place, "title") or place.get("TITLE") for place in xml.children(element, "FLocat"))
        self.taken.update(xml.children(element, "transformFile"))
        transforms = (replace(xml_record(node), role=Role.STRUCTURE) for node in xml.children(element, "transformFile"))
        first = self._first_named.get(element.get("ID", "").strip(), stream_id)
        shared_id = () if first == stream_id else ((SHARED_ID, first),)
        stream = Datastream(
            id=stream_id,
            holding=holding,
            media_type=element.get("MIMETYPE", "").strip(),
            name=next(filter(None, titles), name_of(urls, fixity.original_name)),
            urls=urls,
            size=fixity.size,
            digests=self.digests(fixity.checksums, self.reading.xpaths[stream_id]),
            attributes=(*xml.other_attributes(element, _FILE_FIELDS), *shared_id),
            metadata=(*self._metadata(element), *transforms),
        )
        return mirror_vocabulary.with_mirrors_word(stream, element)

    # Structural maps

    def _map(self, element: Element, depth: int = 0) -> Item:
        check_depth(depth)
        return Item(
            kind=Kind.DIVISION if depth else Kind.MAP,
            id=element.get("ID", ""),
            type=element.get("TYPE", ""),
            label=element.get("LABEL", ""),
            identifiers=tuple(element.get("CONTENTIDS", "").split()),
            attributes=xml.other_attributes(element, ("ID", "TYPE", "LABEL", "CONTENTIDS", *_LINKS)),
            metadata=self._metadata(element),
            pointers=self._pointers(element, 0),
            children=tuple(self._map(division, depth + 1) for division in xml.children(element, "div")),
        )

    def _pointers(self, element: Element, depth: int) -> tuple[Pointer, ...]:
        check_depth(depth)
        return tuple(
            Pointer(
                xml.local(node),
                self._target(node),
                xml.other_attributes(node, ("FILEID",)),
                self._pointers(node, depth + 1),
            )
            for node in xml.children(element, *mirror_vocabulary.POINTER_KINDS)
        )

    def _target(self, pointer: Element) -> str:
        """A file gets another id if we have made up its own for an earlier part."""
        name = pointer.get("FILEID", "").strip()
        return self._first_named.get(name, name)


def _only_element_in(wrap: Element) -> Element | None:
    data = xml.child(wrap, "xmlData")
    return None if data is None else mirror_vocabulary.only_element(data)


def _location(element: Element, path: str) -> Location:
    if "LOCREF" in element.attrib:
        return Location(path + "/@LOCREF", element.get("LOCREF", "").strip())
    return Location(path + "/@xlink:href", xml.attribute(element, "href"))


def _checksum(element: Element) -> tuple[str, str]:
    return element.get("CHECKSUMTYPE", ""), element.get("CHECKSUM", "")
