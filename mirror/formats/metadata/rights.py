"""Which datastreams of a package are closed by PREMIS rights, in whichever form and place the package has them.

Rights fail closed: a section that declares PREMIS rights and cannot be read restricts. A licence text, or a record in
another schema, does not.
"""

import base64
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

from mirror.formats import compression, namespaces, xml
from mirror.formats.digests import decode_base64
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.metadata.reach import SHARED_ID, Reach, Stop, structure_links
from mirror.formats.packages.base_reader import binary_record, says_base64
from mirror.formats.scape import metadata_records
from mirror.formats.scape.entities import from_xml_id
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import CLOSES_DROPPED_FILES, Datastream, Form, Holding, Item, Metadata, Package, Pointer, Role

MAX_RIGHTS_FILE_SIZE = 64 << 20
RESTRICTION_NAME = "restricted-by-the-package"
RESTRICTION = Metadata(
    content=f'<premis:rights xmlns:premis="{namespaces.PREMIS}">'
    "<premis:rightsStatement><premis:rightsStatementIdentifier>"
    "<premis:rightsStatementIdentifierType>local</premis:rightsStatementIdentifierType>"
    f"<premis:rightsStatementIdentifierValue>{RESTRICTION_NAME}</premis:rightsStatementIdentifierValue>"
    "</premis:rightsStatementIdentifier><premis:rightsBasis>other</premis:rightsBasis><premis:rightsGranted>"
    "<premis:act>disseminate</premis:act><premis:restriction>disallow</premis:restriction>"
    "</premis:rightsGranted></premis:rightsStatement></premis:rights>",
    role=Role.RIGHTS,
    attributes=(("MDTYPE", "PREMIS:RIGHTS"),),
)

ReadFile = Callable[[Datastream], bytes]
"""Gives the bytes of a managed datastream that holds a metadata record."""

_ALLOWING = re.compile(r"(?i)allow(ed)?|none|open|public|unrestricted|no restrictions?\.?|")
_DISSEMINATION = re.compile(r"(?i)disseminat|/actionsGranted/dis$")
GRANTS = ("rightsGranted", "permissionGranted")  # PREMIS 1 has the second.
# A grant in use is a tag, perhaps a quoted one, or a key in JSON. Prose and schemas only mention its name.
_GRANT_IN_USE = re.compile(
    rb"""(?:<|&lt;|&#60;|&#x3[cC];)(?:[^\s<>&:"']++:)?(?:rights|permission)Granted|(?:rights|permission)Granted"\s*+:"""
)
_INCLUDE = "{http://www.w3.org/2001/XInclude}include"
HOLDERS = ("{*}Statement", "{*}xmlData", "{*}binData", f"{{{namespaces.MIRROR}}}text")  # of a record
_SIGNS_OF_HOLDERS = ("<Statement", ":Statement", "xmlData", "binData", namespaces.MIRROR)
_MAY_ENCODE_A_GRANT = re.compile(rb"Granted|binData|(?i:base64)")
_MOST_ENCODINGS = 8  # of a record inside a record, and so on
_MOST_STEPS_ALONG_LINKS = 1_000_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Closed:
    """What the rights of a package close. Datastreams go by their ids."""

    files: set[str]
    by_parts: set[str]  # those that would be closed even with no rights on the whole
    is_whole: bool  # So whatever an edit adds is closed too.
    covers_absent_files: bool  # Some rights are about more than its files, and so about those that it has dropped.


def closed_in(package: Package, read_file: ReadFile | None, *, ignored: Iterable[Metadata] = ()) -> Closed:
    """Without `read_file`, any record in a held file may restrict."""
    judge = _Judge(package, read_file, ignored)
    everything = {stream.id for stream in package.datastreams()}
    covers_absent_files = closes_dropped_files(package)
    is_whole = judge.restricts(package.metadata) or (covers_absent_files and not everything)
    by_parts: set[str] = set()
    if restricting := [node for node in package.walk() if judge.restricts(_records_of(node))]:
        reach = Reach(package)
        closing = [record for node in restricting for record in _records_of(node) if judge.restricts([record])]
        named = [reach.named(name) for name in _named_by(closing, package)]
        with_no_target = (node for node in restricting if not _has_only_targeted_rights(node, judge))
        tops = {id(node) for node in with_no_target if reach.stands_for_the_whole(node)}
        parts = [node for node in chain(restricting, *named) if id(node) not in tops]
        by_parts = everything & {stream_id for node in parts for stream_id in reach.of(node)}
        is_whole = is_whole or bool(tops)
        covers_absent_files = covers_absent_files or not (all(named) and all(map(reach.leads_to_a_file, parts)))
    return Closed(
        files=everything if is_whole else by_parts,
        by_parts=by_parts,
        is_whole=is_whole,
        covers_absent_files=is_whole or covers_absent_files,
    )


def restricted_datastreams(package: Package, read_file: ReadFile | None) -> set[str]:
    return closed_in(package, read_file).files


def may_restrict(package: Package) -> bool:
    """Tell whether any record in the package may restrict. Even with no files, it may close an earlier version's."""
    judge = _Judge(package, None)
    records = chain([package.metadata], map(_records_of, package.walk()))
    return closes_dropped_files(package) or any(map(judge.restricts, records))


def closing_dropped_files(package: Package) -> Package:
    """Mark the package, so that whoever holds earlier versions closes the files that only those have."""
    attributes = dict(package.root.attributes) | {CLOSES_DROPPED_FILES: "true"}
    return replace(package, root=replace(package.root, attributes=tuple(sorted(attributes.items()))))


def closes_dropped_files(package: Package) -> bool:
    return CLOSES_DROPPED_FILES in dict(package.root.attributes)


def inherited_records(found: Iterable[Metadata]) -> tuple[Metadata, ...]:
    """Return the records that may restrict, for a file that stood inside their holder and is kept beside it."""
    judge = _Judge(Package(), None)
    return tuple(record for record in found if record.form is Form.FILE or judge.restricts([record]))


def may_close(record: Metadata) -> bool:
    """Tell whether the record restricts, or is a rights file, which cannot be read here."""
    return record.role is Role.RIGHTS if record.form is Form.FILE else bool(inherited_records([record]))


def restricts_alone(record: Metadata) -> bool:
    """Judge a record that is part of no package. If it is in a file, that file cannot be read."""
    return _Judge(Package(), None).restricts([record])


def with_linked_restrictions(entity: Package, sent: Package) -> Package:
    """An entity lacks the divisions of the SIP that it was made from, so their structLink closes nothing any more.

    Nor does a pointer to an id that several parts share.
    """
    has_shared_ids = any(SHARED_ID in dict(file.attributes) for file in sent.datastreams())
    if not has_shared_ids and next(structure_links(sent), None) is None:
        return entity

    def closed_in(package: Package) -> set[str]:
        return set(map(from_xml_id, restricted_datastreams(package, lambda _stream: b"<rights/>")))

    # No record in a file is here yet, so each goes to the files that it would close, and is judged there.
    added = _records_along_links(sent) if len(entity.maps) < len(sent.maps) else {}
    for name in closed_in(sent) - closed_in(entity):
        added.setdefault(name, {})[RESTRICTION] = None
    return entity.with_datastreams(
        lambda file: replace(file, metadata=(*file.metadata, *added.get(from_xml_id(file.id), ())))
    )


def _records_along_links(package: Package) -> dict[str, dict[Metadata, None]]:
    """Return, for each file, the records in files that are about it only through structLink."""
    with_links = Reach(package)
    without_links = Reach(replace(package, metadata=()))
    found: dict[str, dict[Metadata, None]] = {}
    steps = 0
    for item in (node for node in package.walk() if isinstance(node, Item)):
        records = [each for each in item.metadata if each.form is Form.FILE and each.role is not Role.DESCRIPTIVE]
        if not records:
            continue
        met: set[Stop] = set()
        linked = set(with_links.reached(item, met)) - set(without_links.reached(item, set()))
        steps += len(met) // 2 + len(linked) * len(records)  # A part is met with its name.
        if steps > _MOST_STEPS_ALONG_LINKS:
            raise PackageRejected(Code.TOO_LARGE, f"structLink links metadata over {_MOST_STEPS_ALONG_LINKS:,} times")
        for name in linked:
            found.setdefault(from_xml_id(name), {}).update(dict.fromkeys(records))
    return found


def restricts_plainly(found: Iterable[Metadata]) -> bool:
    """Tell whether any of the records restricts, and is in a form that SCAPE's documents carry as it is."""
    return any(record.role in metadata_records.ROLES and _restricts_as_xml(record) for record in found)


def has_rights_record(found: Iterable[Metadata]) -> bool:
    """A restriction in a record of another role would go with the next edit of a title or of technical metadata."""
    return restricts_plainly(record for record in found if record.role is Role.RIGHTS)


def is_plainly_restricted(stream: Datastream) -> bool:
    """Tell whether the file or one of its parts has a restriction of its own, in a form that an edit keeps."""
    return has_rights_record(_records_of(stream))


def may_hold_rights(document: bytes) -> bool:
    """Tell whether XML that cannot be parsed has any sign of PREMIS rights."""
    text = xml_as_utf8(document)
    declares_them = b"rightsMD" in text and b"premis" in text.lower()
    return declares_them or any(name.encode() in text for name in GRANTS)


def restricts_as_document(data: bytes) -> bool:
    """Judge a file of which nothing is declared."""
    return _restricts_as_bytes(Metadata(content=""), data)


def restricted(stream: Datastream) -> Datastream:
    """Return the datastream with a restriction of its own."""
    return replace(stream, metadata=(*stream.metadata, RESTRICTION))


def _has_only_targeted_rights(node: Item | Datastream, judge: "_Judge") -> bool:
    return all(_targets_of(record) for record in _records_of(node) if judge.restricts([record]))


def _targets_of(record: Metadata) -> list[str]:
    if record.role is not Role.STRUCTURE or record.form is not Form.XML:
        return []
    targets = xml.parse_fragments(record.content)[0].get("target", "")
    return [target.removeprefix("#") for target in targets.split()]


def _named_by(closing: list[Metadata], package: Package) -> Iterator[str]:
    """Give the ids that a DIDL Annotation has for its target, and those of the METS areas that link the rights."""
    for record in closing:
        yield from _targets_of(record)
    section_ids = {record.id for record in closing}
    pointers: list[Pointer] = [each for node in package.walk() if isinstance(node, Item) for each in node.pointers]
    while pointers:
        pointer = pointers.pop()
        pointers += pointer.children
        if not section_ids.isdisjoint(dict(pointer.attributes).get("ADMID", "").split()):
            yield from pointer.targets()


def _records_of(node: Item | Datastream) -> Collection[Metadata]:
    """Rights on a part close the whole file, whose bytes include it."""
    if isinstance(node, Datastream) and node.parts:
        return [record for part in node.with_parts() for record in part.metadata]
    return node.metadata


class _Judge:
    """Reads each record once, however many files share it."""

    def __init__(self, package: Package, read_file: ReadFile | None, ignored: Iterable[Metadata] = ()) -> None:
        self._package = package
        self._read_file = read_file
        self._streams: dict[str, Datastream] = {}
        self._verdicts = dict.fromkeys(map(id, ignored), False)

    def restricts(self, found: Iterable[Metadata]) -> bool:
        for record in found:
            if id(record) not in self._verdicts:
                self._verdicts[id(record)] = self._restricts(record)
            if self._verdicts[id(record)]:
                return True
        return False

    def _restricts(self, record: Metadata) -> bool:
        match record.form:
            case Form.XML:
                is_encoded = any(map(self._restricts, _encoded_records(record)))
                return is_encoded or _restricts_as_xml(record) or _hides_declared_rights(record)
            case Form.TEXT | Form.BASE64:
                return _restricts_as_bytes(record, _bytes_of(record))
            case Form.FILE:
                return self._restricts_as_file(record)

    def _restricts_as_file(self, record: Metadata) -> bool:
        self._streams = self._streams or {stream.id: stream for stream in self._package.datastreams()}
        stream = self._streams.get(record.content)
        if stream is None or stream.holding is not Holding.MANAGED:
            # DIDL has no way to declare what a Statement refers to, so there the file's name must do.
            is_named_so = stream is not None and not record.attributes and is_named_like_rights(stream.name)
            return is_named_so or _declares_premis_rights(record)
        if self._read_file is None:
            return True
        if (stream.size or 0) > MAX_RIGHTS_FILE_SIZE:
            return _declares_premis_rights(record)
        return _restricts_as_bytes(record, self._read_file(stream))


def _encoded_records(record: Metadata) -> Iterator[Metadata]:
    """Give the records that stand inside this one as text or in base64, as they may in a DIDL Annotation."""
    if not any(sign in record.content for sign in _SIGNS_OF_HOLDERS):
        return
    yield from map(record_in, xml.parse_fragments(record.content).iter(*HOLDERS))


def record_in(holder: Element) -> Metadata:
    """Return what one of the HOLDERS has as text or in base64."""
    text = xml.text(holder)
    if xml.local(holder) == "binData" or says_base64(holder):
        with suppress(ValueError):
            return binary_record(decode_base64(text))
    return Metadata(content=text, form=Form.TEXT)


def _bytes_of(record: Metadata) -> bytes:
    if record.form is Form.BASE64:
        return base64.b64decode(record.content)
    # The text is decoded already, whatever its declaration says.
    return re.sub(r"^\s*<\?xml[^>]*>", "", record.content).encode()


def _declares_premis_rights(record: Metadata) -> bool:
    said = dict(record.attributes)
    declared = f"{said.get('MDTYPE', '')} {said.get('OTHERMDTYPE', '')}".lower()
    return "premis" in declared and ("rights" in declared or record.role is Role.RIGHTS)


def is_named_like_rights(name: str) -> bool:
    name = name.lower()
    return name.endswith(".xml") and "rights" in name and "copyright" not in name


def _hides_declared_rights(record: Metadata) -> bool:
    """Tell whether the XML only includes its rights, which we never load, or quotes restricting ones as text."""
    if not _declares_premis_rights(record):
        return False
    root = xml.parse_fragments(record.content)
    if next(root.iter(_INCLUDE), None) is not None:
        return True
    quoted = (text for text in root.itertext() if "<" in text and any(name in text for name in GRANTS))
    return any(_restricts_as_bytes(record, text.encode()) for text in quoted)


def _restricts_as_xml(record: Metadata) -> bool:
    is_worth_parsing = record.form is Form.XML and any(name in record.content for name in GRANTS)
    return is_worth_parsing and forbids(xml.parse_fragments(record.content))


def _restricts_as_bytes(record: Metadata, data: bytes) -> bool:
    if compression.is_gzip(data):
        try:
            data = b"".join(compression.inflate([data], MAX_RIGHTS_FILE_SIZE))
        except PackageRejected:
            return _declares_premis_rights(record)
    return _restricts_in_any_layer(record, data, 0)


def _restricts_in_any_layer(record: Metadata, data: bytes, depth: int) -> bool:
    """Inner layers are not inflated, or a small record could grow without end."""
    text = re.sub(rb"^<\?xml[^>]*>", b"", xml_as_utf8(data).strip())
    if depth > _MOST_ENCODINGS or _restricts_as_text(record, text):
        return True
    return any(_restricts_in_any_layer(inner, _bytes_of(inner), depth + 1) for inner in _records_in_text(text))


def _records_in_text(text: bytes) -> list[Metadata]:
    if not (any(sign.encode() in text for sign in _SIGNS_OF_HOLDERS) and _MAY_ENCODE_A_GRANT.search(text)):
        return []
    try:
        root = xml.parse(b"<a>" + text + b"</a>")  # Prose may stand around the markup.
    except PackageRejected:
        return []
    return [record_in(holder) for holder in root.iter(*HOLDERS) if next(xml.children(holder), None) is None]


def _restricts_as_text(record: Metadata, text: bytes) -> bool:
    if not (_uses_a_grant(text) or _declares_premis_rights(record)):
        return False
    try:
        root = xml.parse(text)
    except PackageRejected:
        return True
    # A login page or an error message may have come in place of the rights.
    is_of_rights = any("premis" in xml.namespace(node) or "right" in xml.local(node).lower() for node in root.iter("*"))
    return forbids(root) or not is_of_rights


def _uses_a_grant(text: bytes) -> bool:
    return any(name.encode() in text for name in GRANTS) and _GRANT_IN_USE.search(text) is not None


def forbids(root: Element) -> bool:
    """Tell whether PREMIS rights in this XML put any restriction on dissemination, whatever its dates."""
    for grant in root.iter(*(f"{{*}}{name}" for name in GRANTS)):
        restrictions = (
            xml.text(node).strip() or node.get("valueURI", "").rpartition("/")[2]
            for node in xml.children(grant, "restriction")
        )
        has_term = xml.child(grant, "termOfRestriction") is not None
        acts = (said for act in xml.children(grant, "act") for said in (xml.text(act), act.get("valueURI", "")))
        if (has_term or not all(map(_ALLOWING.fullmatch, restrictions))) and any(map(_DISSEMINATION.search, acts)):
            return True
    return False
