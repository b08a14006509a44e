"""Reads an OAI-PMH response.

The envelope must be whole: a page that is cut off is an error, never the end of a list. Records are cut out by their
bytes and are not parsed here, so a broken one costs only itself.
"""

import re
from dataclasses import dataclass, replace

from mirror.common.wording import excerpt, one_line
from mirror.formats import compression, namespaces, xml, xml_splitting
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.oai.records import Header, RawRecord
from mirror.formats.xml import Element
from mirror.formats.xml_splitting import PREFIX, TAG_REST, Span
from mirror.model import times
from mirror.model.errors import Code, PackageRejected
from mirror.model.redaction import redact

RECORD_VERBS = ("ListRecords", "GetRecord", "ListIdentifiers")
VERBS = (*RECORD_VERBS, "Identify", "ListMetadataFormats", "ListSets")
MAX_ENVELOPE_SIZE = 16 << 20

_ROOT = re.compile(rb"<(" + PREFIX + rb"OAI-PMH)[\s>]")
_VERB = re.compile(rb"<" + PREFIX + b"(" + "|".join(VERBS).encode() + rb")[\s/>]")
_GAP = rb"\s*+(?:<!--(?:[^-]++|-(?!-))*+-->\s*+)*+"  # white space and comments
_RECORD_START = re.compile(rb"<" + PREFIX + rb"record(?=[\s>])" + TAG_REST + _GAP + b"<" + PREFIX + rb"header[\s>]")
_DELETION = b"<" + PREFIX + rb"""header\s[^<>]{0,500}?status\s*=\s*["']deleted"""
_BARE_HEADER = b"<" + PREFIX + rb"header(?=[\s>])" + TAG_REST + _GAP + b"<" + PREFIX + rb"identifier[\s>]"
_ENTRY_START = re.compile(b"(?:%b|%b|%b)" % (_RECORD_START.pattern, _DELETION, _BARE_HEADER))
_RECORD_END = re.compile(rb"</" + PREFIX + rb"record\s*>")
_NEXT_RECORD = re.compile(_RECORD_END.pattern + _GAP + _ENTRY_START.pattern)
_UNPARSED = re.compile(rb"(?s)<!\[CDATA\[.*?(?:\]\]>|\Z)|<!--.*?(?:-->|\Z)|<\?.*?(?:\?>|\Z)")
_CARRIER = re.compile(rb"[<:](?:Resource\b[^<>]*+(?<!/)>|FContent\b|article-meta\b)")
_BARE_AMPERSAND = re.compile(r"(<!\[CDATA\[[^\]]*+\]\]>)|&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[0-9a-fA-F]+);)")
_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True, slots=True, kw_only=True)
class Page:
    verb: str  # empty in an answer that is only errors
    body: Element | None  # the verb's element, without its records
    response_date: str
    errors: dict[str, str]
    records: list[RawRecord]  # of ListIdentifiers, the headers
    token: str
    complete_list_size: int | None
    warnings: tuple[str, ...]
    tangled: tuple[Header, ...] = ()  # of records that ran into each other, and are not in `records`
    doubtful: tuple[str, ...] = ()  # the identifiers of further records inside them, which may only be quoted


def is_page(data: bytes) -> bool:
    return _ROOT.search(data, 0, 1 << 16) is not None


def read_page(data: bytes, max_size: int, charset: str | None = None) -> Page:
    """Raise PackageRejected, saying what came back, unless this is a whole OAI-PMH response."""
    for _ in range(2):  # A proxy may compress what the producer already has.
        if compression.is_compressed(data):
            data = b"".join(compression.inflate([data], max_size))
    data = xml_as_utf8(data, charset)
    start, closing, end = _bounds_of_the_response(data)
    spans = [span for span in _entries(data, start) if span[1] <= closing]
    envelope = _parse_envelope(xml_splitting.skeleton(data, spans, start, end))
    slots = list(envelope.iter("{*}mirror-slot"))
    if len(slots) != len(spans):
        raise PackageRejected(Code.MALFORMED, "the page's records cannot be told from its envelope")
    records = [
        RawRecord.of(xml_splitting.with_namespaces(data[first:stop], slot.nsmap))
        for (first, stop), slot in zip(spans, slots, strict=True)
    ]
    page = _page(envelope, records)
    return _without_tangled_records(page, records) if page.verb == "ListRecords" else page


def _bounds_of_the_response(data: bytes) -> tuple[int, int, int]:
    """Return where the root's start tag starts, and where its end tag starts and ends."""
    opening = _ROOT.search(data)
    if not opening:
        raise PackageRejected(Code.MALFORMED, f"the answer is not OAI-PMH: {describe(data)}")
    if b"<!ENTITY" in data[: opening.start()]:
        said = "the page declares entities in a DOCTYPE; DTDs and entities are never loaded"
        raise PackageRejected(Code.MALFORMED, said)
    closing = data.rfind(b"</" + opening[1])
    last = data.find(b">", closing) if closing >= 0 else -1
    if last < 0:
        said = f"the page is cut off after {len(data):,} bytes, at {_last_words(data)!r}"
        raise PackageRejected(Code.MALFORMED, said)
    return opening.start(), closing, last + 1


def _without_tangled_records(page: Page, records: list[RawRecord]) -> Page:
    """An unclosed CDATA section can swallow the next record and leave well-formed XML. Only GetRecord can tell."""
    tangled = [record for record in records if _is_tangled(record.data)]
    if not tangled:
        return page
    starts = ((record, start) for record in tangled for start in _inner_starts(record.data, (0, len(record.data))))
    inner = [RawRecord.of(record.data[start : start + 10_000]).header for record, start in starts]
    # GetRecord may deny a deleted record, so its word does not show that a deletion was only quoted.
    listed = [*(record.header for record in tangled), *(header for header in inner if header.deleted)]
    left_out = {record.sha256 for record in tangled}
    others = [record for record in records if record.sha256 not in left_out]
    return replace(
        page,
        records=others,
        tangled=tuple(listed),
        doubtful=tuple(header.identifier for header in inner if not header.deleted),
    )


def _is_tangled(record: bytes) -> bool:
    """Only an entry that stands as elements inside the metadata is surely a quotation."""
    if not _inner_starts(record, (0, len(record))):
        return False
    if _NEXT_RECORD.search(record) or any(map(_ENTRY_START.search, _UNPARSED.findall(record))):
        return True
    try:
        return len(list(xml.children(xml.parse(record), "header", "record"))) > 1
    except PackageRejected:
        return True


def describe(data: bytes) -> str:
    """Return a few words on an answer that is not what we asked for."""
    if not data.strip():
        return "an empty body"
    head = data[:20_000]
    words = _excerpt(re.sub(rb"(?is)<(script|style)\b.*?(?:</\1>|$)|<[^<>]*>", b" ", head)) or _excerpt(head)
    kind = "an HTML page" if re.search(rb"(?i)<html|<body", head) else "text"
    return f"{kind} that reads {words!r}"


def _excerpt(data: bytes) -> str:
    return excerpt(data.decode(errors="replace").strip(), 160)


def _last_words(data: bytes) -> str:
    """The end of a page often says why it broke off, but it may be part of a restricted file that comes by value."""
    if _CARRIER.search(data):
        return "…"
    return _excerpt(redact(data[-10_000:].decode(errors="replace")).encode()[-80:])


def _entries(data: bytes, start: int) -> list[Span]:
    verb = _VERB.search(data, start)
    if not verb or verb[1].decode() not in RECORD_VERBS:
        return []
    # Some producers wrap the headers of ListIdentifiers in records, or list a deleted header bare.
    return [
        piece
        for span in xml_splitting.outermost(data, b"record|header", verb.start())
        for piece in _untangle(data, span)
    ]


def _inner_starts(data: bytes, span: Span) -> list[int]:
    """Return where further entries seem to start inside this one."""
    start, stop = span
    own = _RECORD_START.match(data, start, stop)
    after = own.end() if own else start + 1
    if data.count(b"header", after, stop) == data.count(b"</header", after, stop):  # It spares most the search.
        return []
    return [found.start() for found in _ENTRY_START.finditer(data, after, stop)]


def _untangle(data: bytes, span: Span) -> list[Span]:
    """A record with an unclosed tag or comment swallows its neighbours. This gives them back."""
    start, stop = span
    inner = _inner_starts(data, span)
    if not inner:
        return [span]
    try:
        # Any prefix will do here: only the nesting is in question.
        xml.parse(re.sub(rb"(?<=[<\s/])[\w.-]{1,64}:(?=[A-Za-z_])", lambda m: m[0][:-1] + b"_", data[start:stop]))
    except PackageRejected:
        bounds = zip([start, *inner], [*inner, stop], strict=True)
        return [(a, a + len(data[a:b].rstrip())) for a, b in bounds]
    return [span]


def _parse_envelope(skeleton: bytes) -> Element:
    """Mend what producers leave unescaped when they echo a request or a token. No record is in here."""
    if len(skeleton) > MAX_ENVELOPE_SIZE:
        raise PackageRejected(Code.TOO_LARGE, f"the page holds over {MAX_ENVELOPE_SIZE:,} bytes that are not records")
    text = _BARE_AMPERSAND.sub(lambda m: m[1] or "&amp;", _CONTROLS.sub("", skeleton.decode(errors="replace")))
    try:
        return xml.parse(text.encode())
    except PackageRejected as error:
        raise PackageRejected(error.code, f"the page's envelope is broken: {error}") from None


def _page(envelope: Element, records: list[RawRecord]) -> Page:
    body = next(xml.children(envelope, *VERBS), None)
    failures = [*xml.children(envelope, "error"), *(xml.children(body, "error") if body is not None else ())]
    errors = {error.get("code", "").strip() or "error": one_line(xml.text(error)) for error in failures}
    if body is None and not errors:
        raise PackageRejected(Code.MALFORMED, "the OAI-PMH response holds neither an answer nor an error")
    warnings = []
    if (found := xml.namespace(envelope)) != namespaces.OAI:
        where = f"the namespace {found}" if found else "no namespace"
        warnings.append(f"its responses are in {where}, not OAI-PMH's")
    verb = "" if body is None else xml.local(body)
    if body is not None and verb in RECORD_VERBS:
        strays = {xml.local(node) for node in xml.children(body)} - {"mirror-slot", "resumptionToken", "error"}
        if strays and not records:
            raise PackageRejected(Code.MALFORMED, f"{verb} holds <{min(strays)}> in place of records")
        warnings += [f"a page holds a stray <{name}> among its records" for name in sorted(strays)]
    token = next(envelope.iter("{*}resumptionToken"), None)
    return Page(
        verb=verb,
        body=body,
        response_date=times.normalise(xml.child_text(envelope, "responseDate")),
        errors=errors,
        records=records,
        token=xml.text(token) if xml.text(token).strip() else "",
        complete_list_size=None if token is None else xml.whole_number(token.get("completeListSize")),
        warnings=tuple(warnings),
    )
