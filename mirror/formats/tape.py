"""XMLtapes. Each of our records states its own length and digest, so any one can be judged with nothing else at hand.

A record's digest is the SHA-256 of all its bytes, line end included, with the digest's own 64 characters as zeros.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from mmap import mmap

from lxml import etree

from mirror import __version__
from mirror.formats import namespaces, splitting, xml
from mirror.formats.splitting import PREFIX, TAG_REST
from mirror.formats.xml import Element, leaf, tag
from mirror.model.errors import Code, Damaged, Rejected

FORMAT_VERSION = 1
FOOTER = b"</ta:tape>\n"
DECLARE_OURS = {"xmlns:m": namespaces.MIRROR}

_BLANK = b"0" * 64
_FIXITY = re.compile(rb'<m:fixity xmlns:m="[^"<]+" length="(\d{12})" sha256="([0-9a-f]{64})"/>')
_PAYLOAD = re.compile(
    rb"</" + PREFIX + rb"(?:tapeRecordAdmin|tape-record-admin)\s*>\s*<(" + PREFIX + rb"record)" + TAG_REST
)
_OUR_FORMAT = re.compile(rb'<m:tape [^<>]*? format="(\d{1,9})"')
_ROOT = re.compile(rb"<(" + PREFIX + rb"tape)[\s>]")


class Unfinished(Rejected):
    """The tape has no end."""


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
    rest = b"".join([after, payload, b"</ta:record></ta:tapeRecord>\n"])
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
    """One of our own records, checked against its digest."""
    if not is_intact(data):
        raise Damaged("a tape record does not match its digest")
    return _split(data, {"ta": namespaces.TAPE})


def freeze(record: TapeRecord) -> tuple[str, str, bytes, bytes]:
    """Plain values, which can be pickled."""
    return record.identifier, record.date, etree.tostring(record.admin, with_tail=False), record.payload


def thaw(frozen: tuple[str, str, bytes, bytes]) -> TapeRecord:
    return TapeRecord(frozen[0], frozen[1], xml.parse_own(frozen[2]), frozen[3])


def is_tape(head: bytes) -> bool:
    first = re.search(rb"<(?![?!])", re.sub(rb"(?s)<!--.*?(?:-->|$)", b"", head))
    return first is not None and _ROOT.match(first.string, first.start()) is not None


def read_any_tape(data: bytes | mmap) -> Iterator[TapeRecord | Rejected]:
    """The records of anyone's tape, in either vocabulary, with an error in place of each broken one."""
    opening = _ROOT.search(data)
    if not opening:
        raise Rejected(Code.MALFORMED, "not an XMLtape")
    if (ours := _OUR_FORMAT.search(data, 0, 4096)) and int(ours[1]) > FORMAT_VERSION:
        raise Rejected(Code.MALFORMED, f"the tape is in format {int(ours[1])}, from a newer release of mirror")
    end, in_scope = opening.start(), None
    for start, end in splitting.outermost(data, b"tapeRecord|tape-record", opening.start()):
        if in_scope is None:
            in_scope = xml.parse(data[opening.start() : start] + b"</" + opening[1] + b">").nsmap
        record = data[start:end]
        try:
            if _FIXITY.search(record, 0, max(record.find(b"</ta:tapeRecordAdmin>"), 0)):
                yield read_record(record + b"\n")
            else:
                yield _split(record, in_scope, lend_namespaces=True)
        except (Rejected, Damaged) as error:
            yield Rejected(Code.MALFORMED, f"at byte {start:,}: {error}")
    if data.find(b"</" + opening[1], end) < 0:
        yield Unfinished(Code.MALFORMED, f"the tape is cut off, or still being written, after byte {end:,}")


def _split(record: bytes, in_scope: dict[str | None, str], *, lend_namespaces: bool = False) -> TapeRecord:
    found = _PAYLOAD.search(record)
    if not found or (end := record.rfind(b"</" + found[1])) < found.end():
        raise Rejected(Code.MALFORMED, "a tape record has no header or no payload")
    frame = xml.parse(splitting.with_namespaces(record[: found.end()] + record[end:], in_scope))
    admin, payload = next(xml.children(frame)), record[found.end() : end].strip()
    if lend_namespaces:  # a payload should declare all of its own, but not every writer knows that
        borrowed: dict[str | None, str] = {
            p: uri for p, uri in frame[-1].nsmap.items() if p and p.encode() + b":" in payload
        }
        payload = splitting.with_namespaces(payload, borrowed)
    return TapeRecord(xml.child_text(admin, "identifier"), xml.child_text(admin, "date"), admin, payload)
