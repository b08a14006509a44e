"""Our own vocabulary, which carries through DIDL and METS whatever they have no place for.

With it a package that we write reads back as the same model in either format. It also says how each datastream was
verified. In a package from elsewhere these are claims: they can lower what we record, and never raise it.
"""

import hashlib
from collections.abc import Callable
from enum import StrEnum
from typing import TypeVar
from urllib.parse import parse_qsl, urlencode

from mirror.formats import xml
from mirror.formats.digests import read_digest
from mirror.formats.namespaces import MIRROR
from mirror.formats.packages.base_reader import check_depth
from mirror.formats.xml import Element, leaf, tag
from mirror.model import times
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import (
    Attributes,
    Datastream,
    Digest,
    Form,
    Holding,
    Item,
    Kind,
    Metadata,
    Package,
    Pointer,
    Receipt,
    Role,
    Verified,
)
from mirror.model.values import replace
from mirror.model.versions import Lineage, Origin

PACKAGE, ITEM, DATASTREAM, PART, SAME, TEXT, FACTS_LINK = (
    f"{{{MIRROR}}}{name}" for name in ("package", "item", "datastream", "part", "same", "text", "facts")
)
POINTER_KINDS = ("fptr", "area", "par", "seq", "mptr")

Locate = Callable[[Datastream], str]
"""Gives the one URL of a managed datastream."""

# Release 0.1 refuses a holding that it does not know. So a withheld file travels as a referenced one with this mark,
# which that release passes on.
_WITHHELD = (f"{{{MIRROR}}}withheld", "true")
_Choice = TypeVar("_Choice", bound=StrEnum)


def id_prefix(lineage: Lineage) -> str:
    """Return a prefix for XML IDs, which must be unique across a whole OAI-PMH page."""
    return "p" + hashlib.sha256(lineage.package_id.encode()).hexdigest()[:10]


def write_package(package: Package, lineage: Lineage, records: str = "") -> str:
    values = {
        "id": lineage.package_id,
        "asset": lineage.asset,
        "version": lineage.number,
        "stamp": lineage.stamp,
        "origin": lineage.origin.url,
        "originDatestamp": lineage.origin.datestamp,
        "verified": lineage.verified,
        "deleted": "true" if lineage.deleted else None,
        "records": records,
    }
    return tag("m:package", values, _write_attributes(package.attributes))


def read_lineage(facts: Element) -> Lineage:
    asset = facts.get("asset", "").strip()
    number = xml.whole_number(facts.get("version"))
    if not asset or number is None:
        raise PackageRejected(Code.MALFORMED, "the package comes from a mirror but names no asset or no version number")
    origin = Origin(facts.get("origin", ""), times.normalise(facts.get("originDatestamp", "")))
    verified = _choice(Verified, facts, "verified", Verified.NONE)
    stamp = times.normalise(facts.get("stamp", ""))
    return Lineage(
        package_id=facts.get("id", ""),
        asset=asset,
        number=number,
        stamp=stamp,
        origin=origin,
        verified=verified,
        deleted=facts.get("deleted") == "true",
    )


def write_item(item: Item, records: str = "") -> str:
    return tag(
        "m:item",
        {"kind": item.kind, "id": item.id, "type": item.type, "label": item.label, "records": records},
        _write_identifiers(item.identifiers),
        _write_attributes(item.attributes),
        *map(_write_pointer, item.pointers),
    )


def read_item(facts: Element, *, stored: bool = False) -> Item:
    return Item(
        kind=_choice(Kind, facts, "kind", Kind.ITEM),
        id=facts.get("id", ""),
        type=facts.get("type", ""),
        label=facts.get("label", ""),
        identifiers=_read_texts(facts, "identifier"),
        attributes=read_attributes(facts),
        pointers=_read_pointers(facts, 0, stored),
    )


def write_datastream(stream: Datastream, *, stored: bool, records: str = "", name: str = "m:datastream") -> str:
    """The producer's URLs may hold secrets, so those of managed datastreams are stored and not exposed."""
    if stream.holding is Holding.WITHHELD:
        stream = replace(stream, holding=Holding.REFERENCED, attributes=(*stream.attributes, _WITHHELD))
    values = {
        "id": stream.id,
        "holding": stream.holding,
        "mediaType": stream.media_type,
        "name": stream.name,
        "size": stream.size,
        "sha256": stream.sha256,
        "verified": stream.verified,
        "encoding": stream.encoding,
        "records": records,
    }
    urls = stream.urls if stored or stream.holding is not Holding.MANAGED else ()
    return tag(
        name,
        values,
        _write_identifiers(stream.identifiers),
        _write_attributes(stream.attributes),
        *(leaf("m:digest", digest.value, {"algorithm": digest.algorithm}) for digest in stream.digests),
        *(leaf("m:url", url) for url in urls),
        _write_receipt(stream.receipt) if stored and stream.receipt else "",
    )


def read_datastream(facts: Element, *, stored: bool, is_part: bool = False) -> Datastream:
    holding = _choice(Holding, facts, "holding", Holding.MANAGED)
    attributes = read_attributes(facts)
    if holding is Holding.REFERENCED and _WITHHELD in attributes:
        holding = Holding.WITHHELD
        attributes = tuple(pair for pair in attributes if pair != _WITHHELD)
    if is_part and holding is not Holding.STREAM:
        holding = Holding.MEMBER
    # Only bytes that are collected can be checked, so nothing else may claim to be verified.
    is_held = holding is Holding.MANAGED
    sha256 = facts.get("sha256", "") if is_held else ""
    receipt = xml.child(facts, "receipt") if stored else None
    return Datastream(
        id=facts.get("id", ""),
        holding=holding,
        media_type=facts.get("mediaType", ""),
        name=facts.get("name", ""),
        urls=_read_texts(facts, "url"),
        size=xml.whole_number(facts.get("size")),
        digests=tuple(_digest(node.get("algorithm", ""), xml.text(node)) for node in xml.children(facts, "digest")),
        sha256=sha256 and _digest("sha256", sha256).value,
        verified=_choice(Verified, facts, "verified", Verified.NONE) if is_held else Verified.NONE,
        encoding=facts.get("encoding", ""),
        identifiers=_read_texts(facts, "identifier"),
        attributes=attributes,
        receipt=None if receipt is None else _read_receipt(receipt),
    )


def mirrors_word(stream: Datastream) -> dict[str, object]:
    """Return the attributes that `with_mirrors_word` reads."""
    if stream.holding is Holding.WITHHELD:
        return {"m:verified": Holding.REFERENCED, "m:withheld": "true"}
    return {"m:verified": stream.verified if stream.holding is Holding.MANAGED else stream.holding}


def with_mirrors_word(stream: Datastream, file: Element) -> Datastream:
    """In the SCAPE dialect a mirror says with one attribute how it verified a file, or that it holds no bytes."""
    said = file.get(f"{{{MIRROR}}}verified")
    sha256 = next((digest.value for digest in stream.digests if digest.algorithm == "sha256"), "")
    if said is None or stream.holding is not Holding.MANAGED:
        return stream
    if said == Holding.REFERENCED and _WITHHELD in file.items():
        return replace(stream, holding=Holding.WITHHELD)
    if said in (Holding.REFERENCED, Holding.LINK):
        return replace(stream, holding=Holding(said))
    return replace(stream, sha256=sha256, verified=_choice(Verified, file, f"{{{MIRROR}}}verified", Verified.NONE))


def metadata_attributes(record: Metadata) -> dict[str, object]:
    """Return the attributes for the Statement or metadata section that holds the record."""
    return {
        "m:role": record.role,
        "m:id": record.id,
        "m:attributes": urlencode(record.attributes),
        "m:file": record.content if record.form is Form.FILE else None,
    }


def only_element(holder: Element) -> Element | None:
    """Our elements stand alone. With anything beside them they are part of a record, which is kept whole."""
    elements = list(xml.children(holder))
    return elements[0] if len(elements) == 1 and not xml.is_mixed(holder) else None


def shielded(record: Metadata) -> Metadata:
    """Wrap a record that has our own elements at its top, so that no reader takes them for ours."""
    if record.form is not Form.XML or MIRROR not in record.content:
        return record
    if all(xml.namespace(element) != MIRROR for element in xml.children(xml.parse_fragments(record.content))):
        return record
    return replace(record, content=tag("m:fragments", {"xmlns:m": MIRROR}, record.content))


def is_ours(holder: Element) -> bool:
    return holder.get(f"{{{MIRROR}}}role") is not None


def file_of(holder: Element) -> Metadata | None:
    stream_id = holder.get(f"{{{MIRROR}}}file")
    if not (stream_id and is_ours(holder)) or xml.text(holder).strip():  # It may have a record of its own.
        return None
    return Metadata(content=stream_id, form=Form.FILE)


def restore_metadata(record: Metadata, holder: Element, media_type: str) -> Metadata:
    return replace(
        record,
        role=_choice(Role, holder, f"{{{MIRROR}}}role", Role.DESCRIPTIVE),
        media_type=media_type,
        id=holder.get(f"{{{MIRROR}}}id", ""),
        attributes=tuple(parse_qsl(holder.get(f"{{{MIRROR}}}attributes", ""), keep_blank_values=True)),
    )


def read_attributes(facts: Element) -> Attributes:
    return tuple((node.get("name", ""), xml.text(node)) for node in xml.children(facts, "attribute"))


def _write_receipt(receipt: Receipt) -> str:
    values = {
        "xpath": receipt.xpath,
        "url": receipt.url,
        "at": receipt.at,
        "etag": receipt.etag,
        "lastModified": receipt.last_modified,
        "digest": receipt.digest,
        "replacements": receipt.replacements or None,
    }
    return tag("m:receipt", values)


def _write_identifiers(identifiers: tuple[str, ...]) -> str:
    return "".join([leaf("m:identifier", identifier) for identifier in identifiers])


def _write_attributes(attributes: Attributes) -> str:
    return "".join([leaf("m:attribute", value, {"name": name}) for name, value in attributes])


def _write_pointer(pointer: Pointer) -> str:
    values = {"kind": pointer.kind, "target": pointer.target}
    return tag("m:pointer", values, _write_attributes(pointer.attributes), *map(_write_pointer, pointer.children))


def _read_pointers(facts: Element, depth: int, stored: bool) -> tuple[Pointer, ...]:
    if not stored:
        check_depth(depth)
    return tuple(
        Pointer(
            node.get("kind", ""), node.get("target", ""), read_attributes(node), _read_pointers(node, depth + 1, stored)
        )
        for node in xml.children(facts, "pointer")
        if node.get("kind") in POINTER_KINDS
    )


def _read_texts(facts: Element, name: str) -> tuple[str, ...]:
    return tuple(xml.text(node) for node in xml.children(facts, name))


def _digest(algorithm: str, value: str) -> Digest:
    if digest := read_digest(algorithm, value):
        return digest
    raise PackageRejected(Code.MALFORMED, f"{value[:140]!r} is not a {algorithm[:20]} digest")


def _choice(choices: type[_Choice], facts: Element, name: str, default: _Choice) -> _Choice:
    try:
        return choices(facts.get(name, default))
    except ValueError:
        raise PackageRejected(
            Code.MALFORMED, f"unknown {name.rpartition('}')[2]} {facts.get(name, '')[:40]!r}"
        ) from None


def _read_receipt(element: Element) -> Receipt:
    return Receipt(
        xpath=element.get("xpath", ""),
        url=element.get("url", ""),
        at=element.get("at", ""),
        etag=element.get("etag", ""),
        last_modified=element.get("lastModified", ""),
        digest=element.get("digest", ""),
        replacements=xml.whole_number(element.get("replacements")) or 0,
    )
