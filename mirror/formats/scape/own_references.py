"""A client may put back an entity whose records are links to us. It stands for the entity with those records in it."""

import re
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping

from lxml import etree

from mirror.formats import xml
from mirror.formats.packages.mirror_vocabulary import shielded
from mirror.formats.scape import metadata_records, sip_reader
from mirror.formats.scape.sip_reader import InvalidSip
from mirror.formats.xml import Element, tag
from mirror.model.package import Form, Metadata

_KEPT_ATTRIBUTES = ("MDTYPE", "OTHERMDTYPE", "MDTYPEVERSION", "LABEL", "MIMETYPE")
_VERSION_AND_NAME = re.compile(r"/([0-9]{1,9})/[A-Z]+(?:-[0-9]+)?$")


def with_records_wrapped(
    sip: bytes, start: str, records_of: Callable[[str], Mapping[str, Metadata]], max_size: int
) -> bytes:
    """The links begin with `start`. `records_of` gives, by URL, the records of the version with a number."""
    if b"mdRef" not in sip:
        return sip
    mets = sip_reader.parse(sip, "mets")
    links = _links_by_version(mets, start)
    if not links:
        return sip
    # The records go in as text, since a move between two trees would change their namespace declarations.
    mark = uuid.uuid4().hex
    wraps: list[bytes] = []
    size = 0
    for number, references in links.items():
        records = records_of(number)
        for reference in references:
            url = xml.attribute(reference, "href")
            if url not in records:
                raise InvalidSip(f"{url} is no record of this entity; get the entity again, or wrap the record")
            wraps.append(_wrap(reference, records[url]).encode())
            size += len(wraps[-1])
            if size > max_size:
                raise InvalidSip(f"the records that it links are larger than max_request_size ({max_size:,} bytes)")
            section = reference.getparent()
            assert section is not None
            section.replace(reference, etree.Comment(f"{mark} {len(wraps) - 1}"))
    text = etree.tostring(mets, encoding="utf-8")
    return re.sub(rf"<!--{mark} ([0-9]+)-->".encode(), lambda found: wraps[int(found[1])], text)


def _links_by_version(mets: Element, start: str) -> dict[str, list[Element]]:
    links = defaultdict(list)
    for reference in (*mets.iterfind("{*}dmdSec/{*}mdRef"), *mets.iterfind("{*}amdSec/*/{*}mdRef")):
        url = xml.attribute(reference, "href")
        if url.startswith(start) and (found := _VERSION_AND_NAME.search(url, len(start) - 1)):
            links[found[1]].append(reference)
    return links


def _wrap(reference: Element, record: Metadata) -> str:
    """A record that is kept in a file is among the files, and is carried over from the last version."""
    if record.form is Form.FILE:
        return ""
    values = {"xmlns:mets": xml.namespace(reference)} | {name: reference.get(name) for name in _KEPT_ATTRIBUTES}
    wrap = tag("mets:mdWrap", values, tag("mets:xmlData", None, metadata_records.as_markup(shielded(record))))
    return wrap.replace(" ", ' xmlns="" ', 1)  # shields metadata that has no namespace from the document's
