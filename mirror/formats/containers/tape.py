"""XMLtapes. Each of our records states its own length and digest, so any one can be judged with nothing else at hand.

A record's digest is the SHA-256 of all its bytes, line end included, with the digest's own 64 characters as zeros.
"""

import hashlib
import re
from dataclasses import dataclass

from lxml import etree

from mirror import __version__
from mirror.formats import namespaces, xml, xml_splitting
from mirror.formats.xml import Element, leaf, tag
from mirror.formats.xml_splitting import PREFIX, TAG_REST
from mirror.model.errors import Code, Damaged, PackageRejected

FORMAT_VERSION = 1
FOOTER = b"</ta:tape>\n"
RECORD_END = b"</ta:record></ta:tapeRecord>\n"
DECLARE_OURS = {"xmlns:m": namespaces.MIRROR}

_BLANK = b"0" * 64
_FIXITY = re.compile(rb'<m:fixity xmlns:m="[^"<]+" length="(\d{12})" sha256="([0-9a-f]{64})"/>')
_PAYLOAD = re.compile(
    rb"</" + PREFIX + rb"(?:tapeRecordAdmin|tape-record-admin)\s*>\s*<(" + PREFIX + rb"record)" + TAG_REST
)


@dataclass(frozen=True, slots=True)
class TapeRecord:
    identifier: str
    date: str
    admin: Element  # the tapeRecordAdmin
    payload: bytes

    def extra(self, name: str) -> Element | None:
        return next(self.admin.iterfind(f"*/{{{namespaces.MIRROR}}}{name}"), None)


def write_head(name: str, kind: str, writer: str, created: str) -> bytes:
    basics = tag(
        "tb:XMLtapeBasics",
        {"xmlns:tb": namespaces.TAPE_BASICS},
        leaf("tb:XMLtapeId", f"urn:oai-mirror:tape:{name}"),
        leaf("tb:processSoftware", f"oai-mirror {__version__}"),
        leaf("tb:processTime", created),
    )
    ours = tag("m:tape", DECLARE_OURS | {"format": FORMAT_VERSION, "kind": kind, "writer": writer})
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<ta:tape xmlns:ta="{namespaces.TAPE}">\n'
        f"<ta:tapeAdmin>{basics}</ta:tapeAdmin>\n<ta:tapeAdmin>{ours}</ta:tapeAdmin>\n"
    ).encode()


def write_record(identifier: str, date: str, extras: list[str], payload: bytes) -> bytes:
    start = f"<ta:tapeRecord><ta:tapeRecordAdmin>{leaf('ta:identifier', identifier)}{leaf('ta:date', date)}\n"
    before = f'{start}<ta:recordAdmin><m:fixity xmlns:m="{namespaces.MIRROR}" length="'.encode()
    admin = "".join([f"\n<ta:recordAdmin>{extra}</ta:recordAdmin>" for extra in extras])
    after = f'"/></ta:recordAdmin>{admin}\n</ta:tapeRecordAdmin>\n<ta:record>'.encode()
    rest = b"".join([after, payload, RECORD_END])
    before += b'%012d" sha256="' % (len(before) + len(b'000000000000" sha256="') + len(_BLANK) + len(rest))
    digest = hashlib.sha256(before + _BLANK)
    digest.update(rest)
    return b"".join([before, digest.hexdigest().encode(), rest])


def stated_length(start: bytes) -> int | None:
    return int(fixity[1]) if (fixity := _FIXITY.search(start)) else None


def is_intact(data: bytes) -> bool:
    if not (fixity := _FIXITY.search(data)) or int(fixity[1]) != len(data):
        return False
    digest = hashlib.sha256(data[: fixity.start(2)] + _BLANK)
    digest.update(memoryview(data)[fixity.end(2) :])
    return digest.hexdigest().encode() == fixity[2]


def read_record(data: bytes) -> TapeRecord:
    """Return one of our own records, checked against its digest."""
    if not is_intact(data):
        raise Damaged("a tape record does not match its digest")
    return split_record(data, {"ta": namespaces.TAPE})


def freeze(record: TapeRecord) -> tuple[str, str, bytes, bytes]:
    """Return the record as plain values, which can be pickled."""
    return record.identifier, record.date, etree.tostring(record.admin, with_tail=False), record.payload


def thaw(frozen: tuple[str, str, bytes, bytes]) -> TapeRecord:
    return TapeRecord(frozen[0], frozen[1], xml.parse_own(frozen[2]), frozen[3])


def claims_a_digest(record: bytes) -> bool:
    """Tell whether it is one of ours, even if the element that says so is damaged."""
    header = record[: max(record.find(b"</ta:tapeRecordAdmin>"), 0)]
    return b"<m:fixity " in header or b'xmlns:m="%s"' % namespaces.MIRROR.encode() in header


def split_record(record: bytes, in_scope: dict[str | None, str], *, lend_namespaces: bool = False) -> TapeRecord:
    found = _PAYLOAD.search(record)
    if not found or (end := record.rfind(b"</" + found[1])) < found.end():
        raise PackageRejected(Code.MALFORMED, "a tape record has no header or no payload")
    frame = xml.parse(xml_splitting.with_namespaces(record[: found.end()] + record[end:], in_scope))
    admin = next(xml.children(frame))
    payload = record[found.end() : end].strip()
    if lend_namespaces:  # a payload should declare all of its own, but not every writer knows that
        borrowed: dict[str | None, str] = {
            p: uri for p, uri in frame[-1].nsmap.items() if p and p.encode() + b":" in payload
        }
        if (default := frame[-1].nsmap.get(None)) and default != xml.namespace(frame):
            borrowed[None] = default
        payload = xml_splitting.with_namespaces(payload, borrowed)
    return TapeRecord(xml.child_text(admin, "identifier"), xml.child_text(admin, "date"), admin, payload)
