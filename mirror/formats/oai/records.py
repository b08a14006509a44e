"""One OAI-PMH record: its header and its provenance."""

import hashlib
import re
from dataclasses import dataclass

from mirror.common.wording import as_key, one_line
from mirror.formats import namespaces, xml, xml_splitting
from mirror.formats.xml import Element, leaf, tag
from mirror.formats.xml_splitting import PREFIX
from mirror.model import times
from mirror.model.errors import Code, PackageRejected
from mirror.model.redaction import redact
from mirror.model.versions import Hop

MAX_IDENTIFIER_BYTES = 2000  # an index of PostgreSQL takes little more
MAX_SET_SPEC_LENGTH = 1000
MAX_HOPS = 50
MAX_RECORD_SIZE = 128 << 20

_HEADER_END = re.compile(rb"</" + PREFIX + rb"header\s*>")
_IDENTIFIER = re.compile(rb"<" + PREFIX + rb"identifier\s*>([^<]{1,2000})<")
_NOT_IN_SET_SPEC = re.compile(r"[^A-Za-z0-9\-_.!~*'():]")
_UNNAMED = "urn:oai-mirror:unnamed:"


@dataclass(frozen=True)
class Header:
    identifier: str
    datestamp: str = ""
    sets: tuple[str, ...] = ()
    deleted: bool = False

    def is_in(self, spec: str) -> bool:
        """A set covers those below it."""
        return any(f"{own}:".startswith(f"{spec}:") for own in self.sets)

    @property
    def listing(self) -> str:
        """Return what tells two listings of one identifier apart."""
        return f"{self.datestamp} deleted" if self.deleted else self.datestamp


@dataclass(frozen=True)
class RawRecord:
    """A record's bytes as received, in UTF-8 and with the namespaces that were in scope. It may be broken."""

    header: Header
    data: bytes
    sha256: str
    is_asked_for: bool = False  # it answers GetRecord, so it is what the producer has now
    is_stamped_now: bool = False  # Like all on its page, it bears the time of the request.

    @classmethod
    def of(cls, data: bytes) -> "RawRecord":
        sha256 = hashlib.sha256(data).hexdigest()
        return cls(_peek_header(data) or Header(_UNNAMED + sha256), data, sha256)


def is_too_long(identifier: str) -> bool:
    return len(identifier.encode(errors="replace")) > MAX_IDENTIFIER_BYTES


def is_unnamed(identifier: str) -> bool:
    """Tell whether we made the identifier up, for a record that had none."""
    return identifier.startswith(_UNNAMED)


def read_header(element: Element) -> Header:
    """Read the header from a `record` or a `header`."""
    header = element if xml.local(element) == "header" else xml.child(element, "header")
    if header is None or not (identifier := xml.child_text(header, "identifier")):
        raise PackageRejected(Code.MALFORMED, "the record has no header with an identifier")
    if is_too_long(identifier):
        raise PackageRejected(Code.TOO_LARGE, f"the identifier is longer than {MAX_IDENTIFIER_BYTES} bytes")
    specs = (xml.text(spec).strip() for spec in xml.children(header, "setSpec"))
    return Header(
        identifier,
        times.normalise(xml.child_text(header, "datestamp")),
        tuple(sorted({spec for spec in specs if spec})),
        (header.get("status") or element.get("status", "")).strip().lower() == "deleted",
    )


def write_header(header: Header) -> str:
    sets = (leaf("setSpec", spec) for spec in header.sets)
    identity = leaf("identifier", header.identifier) + leaf("datestamp", header.datestamp)
    return tag("header", {"status": "deleted" if header.deleted else None}, identity, *sets)


def legal_set_spec(spec: str) -> str:
    """Write each character that a setSpec may not hold as `*` and its bytes in hex, as aDORe does."""
    escaped = _NOT_IN_SET_SPEC.sub(lambda found: "".join(f"*{byte:02X}" for byte in found[0].encode()), spec)
    return as_key(":".join(part or "*" for part in escaped.split(":")), MAX_SET_SPEC_LENGTH)


def read_provenance(holder: Element, *, stored: bool = False) -> tuple[Hop, ...]:
    """Return the chain in the first `provenance` that is a grandchild of `holder`."""
    hops: list[Hop] = []
    node = next(holder.iterfind("*/{*}provenance/{*}originDescription"), None)
    while node is not None:
        if len(hops) == MAX_HOPS and not stored:
            raise PackageRejected(Code.TOO_LARGE, f"the provenance has more than {MAX_HOPS} hops")
        base_url, identifier, datestamp, namespace = (
            xml.child_text(node, name) for name in ("baseURL", "identifier", "datestamp", "metadataNamespace")
        )
        harvested = times.normalise(node.get("harvestDate", ""))
        altered = node.get("altered") in ("true", "1")
        hops.append(
            Hop(
                base_url=base_url,
                identifier=identifier,
                datestamp=times.normalise(datestamp),
                namespace=namespace,
                harvested=harvested,
                altered=altered,
            )
        )
        node = xml.child(node, "originDescription")
    return tuple(hops)


def has_secret_in_provenance(record: bytes) -> bool:
    """Tell whether the address of any hop, wherever in the record it stands, holds a login or a key."""
    if b"baseURL" not in record:
        return False
    addresses = map(xml.text, xml.parse_own(record).iter("{*}baseURL"))
    return any(redact(address) != address for address in addresses)


def write_provenance(hops: tuple[Hop, ...]) -> str:
    """The schema demands both dates, so a missing one is filled from the nearest that we know."""
    nested = ""
    for hop in reversed(hops):
        harvested = hop.harvested or hops[0].harvested
        nested = tag(
            "originDescription",
            {"harvestDate": harvested, "altered": "true" if hop.altered else "false"},
            leaf("baseURL", hop.base_url),
            leaf("identifier", hop.identifier),
            leaf("datestamp", hop.datestamp or harvested),
            leaf("metadataNamespace", hop.namespace),
            nested,
        )
    return tag("provenance", {"xmlns": namespaces.PROVENANCE}, nested)


def _peek_header(data: bytes) -> Header | None:
    """Read the header without the rest, or failing that, just enough to name the record in a log."""
    end = _HEADER_END.search(data)
    head = data[: end.end()] if end else data[:10_000]
    closing = xml_splitting.end_tag(data)
    is_whole = head == data or _HEADER_END.fullmatch(closing) is not None  # A header may stand bare.
    try:
        return read_header(xml.parse(head if is_whole else head + closing))
    except PackageRejected:
        found = _IDENTIFIER.search(head)
        text = found[1].decode(errors="replace").replace("&amp;", "&") if found else ""
        identifier = as_key(one_line(text, MAX_IDENTIFIER_BYTES), MAX_IDENTIFIER_BYTES)
        return Header(identifier) if identifier else None
