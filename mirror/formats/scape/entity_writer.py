"""An entity as METS that SCAPE's own library can read and that the METS schema accepts."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

from mirror.formats import namespaces, xml
from mirror.formats.metadata import premis
from mirror.formats.metadata.declared_fixity import find_fixity
from mirror.formats.packages.mets_sections import SECTIONS, arrange_sections, valid_attributes, write_section
from mirror.formats.packages.mirror_vocabulary import mirrors_word, shielded
from mirror.formats.scape import metadata_records
from mirror.formats.scape.entities import LOOSE_FILES, files_of, representations_of, with_place, xml_id
from mirror.formats.xml import leaf, tag
from mirror.model.package import Datastream, Form, Holding, Item, Metadata, Package, Role

Path = tuple[str, ...]
"""The ids from a representation down."""

_MADE_UP_ID = re.compile(rf"{LOOSE_FILES}|(?:rep|ds)[0-9]+")


@dataclass(frozen=True, slots=True, kw_only=True)
class Entity:
    id: str
    package: Package  # its root's first record is the descriptive one
    version: int
    state: str = "INGESTED"
    other_ids: tuple[tuple[str, str], ...] = ()
    place: int = 1  # among the entities of one document, over all of which SCAPE's library resolves an ID
    is_deposited: bool = False  # Its ids are then a client's own, and are kept.


def write_entity(
    entity: Entity, locate: Callable[[Item, Datastream], str], refer: Callable[[Path, str], str] | None = None
) -> str:
    """`locate` gives a managed file's URL. With `refer`, which gives a record's URL, records are not wrapped."""
    return _Writer(entity, locate, refer).write()


def records_by_url(entity: Entity, refer: Callable[[Path, str], str]) -> dict[str, Metadata]:
    """Return the records that `write_entity` would refer to."""
    writer = _Writer(entity, lambda _representation, _file: "", refer)
    writer.write()
    return writer.referred


class _Writer:
    def __init__(
        self, entity: Entity, locate: Callable[[Item, Datastream], str], refer: Callable[[Path, str], str] | None
    ) -> None:
        self.referred: dict[str, Metadata] = {}
        self._entity = entity
        self._locate = locate
        self._refer = refer
        self._representations = representations_of(entity.package)
        self._sections: dict[str, list[str]] = defaultdict(list)
        parts = [part for stream in entity.package.datastreams() for part in stream.with_parts()]
        self._taken = {xml_id(part.id) for part in parts} | {xml_id(group.id) for group in self._representations}
        names = (with_place(f"md{number}", entity.place) for number in count(1))
        self._ids = (name for name in names if name not in self._taken and name != entity.id)
        self._written: dict[Metadata, str] = {}
        self._names: dict[Path, dict[Metadata, str]] = {}

    def write(self) -> str:
        entity = self._entity
        own = self._entity.package.root.metadata
        version = Metadata(
            content=tag("scape:versionMD", {"xmlns:scape": namespaces.SCAPE, "version-number": entity.version})
        )
        first, *others = sorted(self._shown(own), key=lambda record: record.role is not Role.DESCRIPTIVE)
        self._section(first, (), own)
        self._section(version)
        for record in others:
            self._section(record, (), own)
        files = [self._file(rep, stream) for rep in self._representations for stream in Package(rep).datastreams()]
        divisions = [self._representation(representation) for representation in self._representations]
        is_free_id = xml_id(entity.id) == entity.id and entity.id not in self._taken
        declared = {"xmlns:mets": namespaces.METS, "xmlns:xlink": namespaces.XLINK, "xmlns:m": namespaces.MIRROR}
        return tag(
            "mets:mets",
            declared | {"ID": entity.id if is_free_id else None, "OBJID": entity.id, "PROFILE": "scape"},
            tag(
                "mets:metsHdr",
                {"RECORDSTATUS": entity.state},
                *(leaf("mets:altRecordID", name, {"TYPE": kind}) for kind, name in entity.other_ids),
            ),
            arrange_sections(self._sections),
            "\n" + tag("mets:fileSec", None, tag("mets:fileGrp", None, *files)),
            "\n" + tag("mets:structMap", None, tag("mets:div", {"TYPE": "Intellectual entity"}, *divisions)),
        ).replace(" ", ' xmlns="" ', 1)  # shields metadata that has no namespace from the envelope's

    def _id(self, name: str) -> str:
        is_the_clients = self._entity.is_deposited and not _MADE_UP_ID.fullmatch(name)
        return xml_id(name) if is_the_clients else with_place(xml_id(name), self._entity.place)

    def _shown(self, found: Sequence[Metadata]) -> list[Metadata]:
        """A record that is kept in a file is among the files. SCAPE's library cannot read a reference to it."""
        return [
            r
            for r in found
            if r.role in metadata_records.ROLES
            and not metadata_records.is_empty(r)
            and (self._refer or r.form is not Form.FILE)
        ]

    def _section(self, record: Metadata, path: Path = (), peers: Sequence[Metadata] = ()) -> str:
        if record not in self._written:
            # The Danish fork keeps a record's name in its section's id.
            is_named = record.id.startswith("TMD-") and xml_id(record.id) not in self._taken
            self._written[record] = section_id = self._id(record.id) if is_named else next(self._ids)
            self._taken.update((section_id, xml_id(record.id)) if is_named else (section_id,))
            url = self._refer(path, self._name(record, path, peers)) if self._refer and peers else None
            if url:
                self.referred[url] = record
            wrapped = (
                record
                if record.form is Form.FILE
                else replace(record, content=metadata_records.as_markup(shielded(record)), form=Form.XML)
            )
            self._sections[SECTIONS[record.role]].append(write_section(wrapped, {"ID": section_id}, url))
        return self._written[record]

    def _name(self, record: Metadata, path: Path, peers: Sequence[Metadata]) -> str:
        if record not in self._names.get(path, ()):
            self._names[path] = metadata_records.names_of(peers)
        return self._names[path][record]

    def _links(self, shown: Sequence[Metadata], path: Path, peers: Sequence[Metadata]) -> dict[str, object]:
        ids = {
            self._section(record, path, peers): record.role
            for record in sorted(shown, key=lambda r: r.role is not Role.TECHNICAL)
        }
        return {
            "DMDID": " ".join(name for name, role in ids.items() if role is Role.DESCRIPTIVE),
            "ADMID": " ".join(name for name, role in ids.items() if role is not Role.DESCRIPTIVE),
        }

    def _representation(self, representation: Item) -> str:
        path = (representation.id,)
        own = representation.metadata
        known = [record for record in self._shown(own) if metadata_records.is_known_to_scape(record)]
        # Other records go in child divs, as the profile has it. The library passes over those.
        others = [
            tag("mets:div", {"TYPE": SECTIONS[record.role]} | self._links([record], path, own))
            for record in self._shown(own)
            if record not in known
        ]
        values = {"ID": self._id(representation.id), "TYPE": "Representation", "xlink:label": representation.label}
        pointers = [
            tag("mets:fptr", {"FILEID": self._id(f.id)}) for f in files_of(self._entity.package, representation)
        ]
        return "\n" + tag("mets:div", values | self._links(known, path, own), *pointers, *others)

    def _file(self, representation: Item, stream: Datastream) -> str:
        path = (representation.id, stream.id)
        is_held = stream.holding is Holding.MANAGED
        values: dict[str, object] = {
            "ID": self._id(stream.id),
            "SEQ": 0,
            "MIMETYPE": stream.media_type,
            "SIZE": stream.size,
        }
        values |= self._links(self._shown(stream.metadata), path, stream.metadata)
        if is_held:
            values |= {"CHECKSUMTYPE": "SHA-256", "CHECKSUM": stream.sha256}
        if self._lacks_fixity_record(stream):
            fixity_id = self._section(Metadata(content=premis.write_file(stream), role=Role.TECHNICAL))
            values["ADMID"] = f"{values['ADMID']} {fixity_id}".strip()
        urls = (self._locate(representation, stream),) if is_held else tuple(map(xml.as_uri, stream.urls))
        places = (
            tag("mets:FLocat", {"LOCTYPE": "URL", "xlink:href": url, "xlink:title": stream.name})
            for url in urls or ("",)
        )
        bitstreams = (self._bitstream(part, path) for part in stream.all_parts())
        return "\n" + tag("mets:file", values | mirrors_word(stream), *places, *bitstreams)

    @staticmethod
    def _lacks_fixity_record(stream: Datastream) -> bool:
        """Tell whether the producer declared digests that neither CHECKSUM nor the file's own records would carry."""
        if not any(digest.value != stream.sha256 for digest in stream.digests):
            return False
        technical = metadata_records.with_role(stream.metadata, Role.TECHNICAL)
        return not any(
            find_fixity(element).checksums for record in technical for element in metadata_records.elements_of(record)
        )

    def _bitstream(self, part: Datastream, path: Path) -> str:
        values = self._links(self._shown(part.metadata), (*path, part.id), part.metadata)
        # The library fails on a stream that links no record.
        values["ADMID"] = values["ADMID"] or self._section(
            Metadata(content="", form=Form.TEXT, role=Role.TECHNICAL, media_type="")
        )
        values |= {"streamType": part.media_type, "OWNERID": part.name} | valid_attributes(
            part.attributes, "streamType", "OWNERID", "BEGIN", "END"
        )
        return tag(
            "mets:stream", {"ID": self._id(part.id)} | values | {"BETYPE": "BYTE" if "BEGIN" in values else None}
        )
