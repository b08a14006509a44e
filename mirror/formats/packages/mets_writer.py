"""The package model as METS 1, which is valid and reads back as the same model.

XML IDs must be unique across a whole OAI-PMH page, so they are made anew; the producer's stay in our facts.
"""

from collections import defaultdict
from collections.abc import Callable

from mirror.formats import namespaces, xml
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.mets_sections import SECTIONS, arrange_sections, valid_attributes, write_section
from mirror.formats.packages.mirror_vocabulary import Locate
from mirror.formats.xml import tag
from mirror.model.package import Datastream, Form, Holding, Item, Kind, Metadata, Package, Pointer, Role
from mirror.model.versions import Lineage

_NESTING = {
    "div": ("mptr", "fptr"),
    "fptr": ("par", "seq", "area"),
    "par": ("area", "seq"),
    "seq": ("area", "par"),
}


def write_mets(package: Package, lineage: Lineage, locate: Locate) -> str:
    return _MetsWriter(package, lineage, locate).write()


class _MetsWriter:
    def __init__(self, package: Package, lineage: Lineage, locate: Locate) -> None:
        self._package = package
        self._lineage = lineage
        self._locate = locate
        self._prefix = mirror_vocabulary.id_prefix(lineage)
        self._count = 0
        self._sections: dict[str, list[str]] = defaultdict(list)
        self._section_ids: dict[Metadata, str] = {}
        self._streams = {part.id: part for stream in package.datastreams() for part in stream.with_parts()}
        self._file_ids = {stream_id: self._new_id() for stream_id in self._streams}
        self._division_ids: dict[str, str] = {}

    def write(self) -> str:
        package = self._package
        lineage = self._lineage
        self._links(package.metadata, lambda records: mirror_vocabulary.write_package(package, lineage, records))
        groups = self._groups(package.root) if self._streams else ""
        maps = [self._map(view) for view in package.maps]
        contents = tag("mets:structMap", {"TYPE": "contents" if maps else "LOGICAL"}, self._division(package.root))
        values = {
            "xmlns:mets": namespaces.METS,
            "xmlns:xlink": namespaces.XLINK,
            "xmlns:m": namespaces.MIRROR,
            "xmlns:xsi": namespaces.XSI,
            "xsi:schemaLocation": f"{namespaces.METS} {namespaces.METS_SCHEMA}",
            "OBJID": next(iter(package.identifiers), lineage.asset),
            "LABEL": package.root.label,
            "TYPE": package.root.type,
        }
        document = tag(
            "mets:mets",
            values,
            tag("mets:metsHdr", {"CREATEDATE": lineage.stamp}, xml.leaf("mets:metsDocumentID", lineage.package_id)),
            arrange_sections(self._sections),
            groups and "\n" + tag("mets:fileSec", None, groups),
            *maps,
            "\n" + contents,
            self._structure_links(),
        )
        return document.replace(" ", ' xmlns="" ', 1)  # shields metadata that has no namespace from the envelope's

    def _new_id(self) -> str:
        self._count += 1
        return f"{self._prefix}-{self._count}"

    def _links(self, records: tuple[Metadata, ...], write_facts: Callable[[str], str]) -> dict[str, object]:
        """Write the sections for one element, and return the attributes that link them."""
        ids = [self._section(record) for record in records]
        facts_id = self._new_id()
        wrapped = f"<mets:xmlData>{write_facts(' '.join(ids))}</mets:xmlData>"
        self._sections["techMD"].append(
            f'\n<mets:techMD ID="{facts_id}"><mets:mdWrap MDTYPE="OTHER" OTHERMDTYPE="mirror">{wrapped}'
            "</mets:mdWrap></mets:techMD>"
        )
        descriptive = dict.fromkeys(
            i for i, record in zip(ids, records, strict=True) if record.role is Role.DESCRIPTIVE
        )
        others = dict.fromkeys(i for i in ids if i not in descriptive)
        return {"DMDID": " ".join(descriptive), "ADMID": " ".join([*others, facts_id])}

    def _section(self, record: Metadata) -> str:
        if record not in self._section_ids:
            self._section_ids[record] = self._new_id()
            url = None
            if record.form is Form.FILE:
                stream = self._streams.get(record.content)
                url = next(iter(self._urls(stream)), "") if stream else ""
            attributes = {"ID": self._section_ids[record]} | mirror_vocabulary.metadata_attributes(record)
            section = write_section(mirror_vocabulary.shielded(record), attributes, url)
            self._sections[SECTIONS[record.role]].append(section)
        return self._section_ids[record]

    def _urls(self, stream: Datastream) -> tuple[str, ...]:
        if stream.holding is Holding.MANAGED:
            return (self._locate(stream),)
        return () if stream.holding in (Holding.MEMBER, Holding.STREAM) else tuple(map(xml.as_uri, stream.urls))

    def _groups(self, item: Item) -> str:
        """A fileGrp holds either groups or files, so loose files get a group of their own."""
        groups = []
        loose = []
        for child in item.children:
            if isinstance(child, Item) and child.kind is Kind.GROUP:
                groups.append("\n" + tag("mets:fileGrp", {"USE": child.type}, self._group_content(child)))
            else:
                loose += [child] if isinstance(child, Datastream) else Package(child).datastreams()
        return "".join(groups) + ("\n" + tag("mets:fileGrp", None, *map(self._file, loose)) if loose else "")

    def _group_content(self, group: Item) -> str:
        if any(isinstance(child, Item) and child.kind is Kind.GROUP for child in group.children):
            return self._groups(group)
        return "".join(map(self._file, Package(group).datastreams()))

    def _file(self, stream: Datastream, *, is_part: bool = False) -> str:
        links = self._links(
            stream.metadata, lambda ids: mirror_vocabulary.write_datastream(stream, stored=False, records=ids)
        )
        values = {"ID": self._file_ids[stream.id]} | links
        if is_part and stream.holding is Holding.STREAM and not stream.parts:
            return tag("mets:stream", values | valid_attributes(stream.attributes, "streamType", "BEGIN", "END"))
        values |= {"MIMETYPE": stream.media_type, "SIZE": stream.size}
        values |= valid_attributes(stream.attributes, "USE", "GROUPID", "SEQ", "OWNERID")
        if stream.sha256:
            values |= {"CHECKSUMTYPE": "SHA-256", "CHECKSUM": stream.sha256}
        places = [
            tag("mets:FLocat", {"LOCTYPE": "URL", "xlink:href": url, "xlink:title": stream.name})
            for url in self._urls(stream)
        ]
        parts = [self._file(part, is_part=True) for part in stream.parts]
        return "\n" + tag("mets:file", values, *places, *parts)

    def _map(self, view: Item) -> str:
        links = self._links(view.metadata, lambda ids: mirror_vocabulary.write_item(view, ids))
        divisions = [self._division(child, in_a_map=True) for child in view.children if isinstance(child, Item)]
        if len(divisions) != 1:  # the schema wants exactly one
            divisions = [tag("mets:div", None, *divisions)]
        values = {"TYPE": view.type, "LABEL": view.label, "m:facts": links["ADMID"]}
        return "\n" + tag("mets:structMap", values, *divisions)

    def _division(self, item: Item, *, in_a_map: bool = False) -> str:
        values: dict[str, object] = {"TYPE": item.type, "LABEL": item.label}
        if item.id and item.kind is Kind.DIVISION:
            values["ID"] = self._division_ids[item.id] = self._new_id()
        values |= valid_attributes(item.attributes, "ORDER", "ORDERLABEL")
        values["CONTENTIDS"] = " ".join(map(xml.as_uri, item.identifiers))
        values |= self._links(item.metadata, lambda ids: mirror_vocabulary.write_item(item, ids))
        pointers = sorted(item.pointers, key=lambda pointer: pointer.kind != "mptr")
        # In the map of contents an fptr says where a file is held.
        content = [self._pointers(tuple(pointers), "div")] if in_a_map and item.kind is Kind.DIVISION else []
        after_division = False
        for child in item.children:
            if isinstance(child, Item):
                content.append(self._division(child, in_a_map=in_a_map))
                after_division = True
            else:  # fptr must come before div, so a later datastream keeps its place in a div of its own
                pointer = tag("mets:fptr", {"FILEID": self._file_ids[child.id]})
                content.append(tag("mets:div", None, pointer) if after_division else pointer)
        return "\n" + tag("mets:div", values, *content)

    def _pointers(self, pointers: tuple[Pointer, ...], parent: str) -> str:
        written = []
        for pointer in pointers:
            file_id = self._file_ids.get(pointer.target)
            if pointer.kind not in _NESTING.get(parent, ()) or (pointer.kind == "area" and not file_id):
                continue
            values: dict[str, object] = {"FILEID": file_id if pointer.kind in ("fptr", "area") else None}
            if pointer.kind == "area":
                values |= valid_attributes(pointer.attributes, "SHAPE", "COORDS", "BEGIN", "END", "BETYPE")
            elif pointer.kind == "mptr":
                href = next((value for key, value in pointer.attributes if key.endswith(("href", "LOCREF"))), "")
                values = {"LOCTYPE": "URL", "xlink:href": xml.as_uri(href)}
            written.append(tag(f"mets:{pointer.kind}", values, self._pointers(pointer.children, pointer.kind)))
        return "".join(written[:1] if parent == "fptr" else written)

    def _structure_links(self) -> str:
        links = []
        for record in self._package.metadata:
            if record.role is Role.STRUCTURE and record.form is Form.XML:
                for link in xml.parse_fragments(record.content).iter("{*}smLink"):
                    start, end = (self._division_ids.get(xml.attribute(link, side)) for side in ("from", "to"))
                    if start and end:
                        links.append(tag("mets:smLink", {"xlink:from": start, "xlink:to": end}))
        return "\n" + tag("mets:structLink", None, *links) if links else ""
