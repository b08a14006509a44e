"""Says when two packages have the same content."""

import re

from mirror.formats import xml
from mirror.model.package import CLOSES_DROPPED_FILES, Datastream, Form, Holding, Metadata, Package, Role, Verified
from mirror.model.redaction import redact, with_texts_changed
from mirror.model.values import replace

_PER_REQUEST_ATTRIBUTES = ("DIDLDocumentId", "DIDLDocumentCreated", "ID")
_PER_REQUEST_DATES = re.compile(r' (?:CREATEDATE|LASTMODDATE)="[^"]*"')


def without_request_details(package: Package) -> Package:
    """Leave out what producers such as DSpace write anew for each request."""
    return replace(
        package,
        attributes=tuple(a for a in package.attributes if a[0].rpartition("}")[2] not in _PER_REQUEST_ATTRIBUTES),
        metadata=tuple(
            replace(record, content=_PER_REQUEST_DATES.sub("", record.content))
            if record.role is Role.HEADER
            else record
            for record in package.metadata
        ),
    )


def without_comments(package: Package) -> Package:
    """Leave the XML comments out of every metadata record."""

    def change(part: str | Metadata) -> str | Metadata:
        if isinstance(part, str) or part.form is not Form.XML or "<!--" not in part.content:
            return part
        elements = xml.children(xml.parse_fragments(part.content))
        return replace(part, content=b"".join(xml.standalone(node, comments=False) for node in elements).decode())

    return with_texts_changed(package, change, Metadata)


def same_content(one: Package, other: Package) -> bool:
    """Tell whether two collected packages differ in nothing but how and when they travelled."""

    def essence(stream: Datastream) -> Datastream:
        if stream.holding is Holding.WITHHELD:
            return replace(stream, urls=tuple(map(redact, stream.urls)))
        if stream.holding is not Holding.MANAGED:
            return stream
        if not stream.digests and stream.verified is Verified.CHECKSUM:  # The digest came in an HTTP header.
            stream = replace(stream, verified=Verified.NONE)
        return replace(
            stream, urls=(), receipt=None, digests=tuple(d for d in stream.digests if d.algorithm != "sha256")
        )

    first, second = (
        without_request_details(without_mark(package)).with_datastreams(essence) for package in (one, other)
    )
    return first == second


def without_mark(package: Package) -> Package:
    """Leave out what it says of the files of earlier versions. A mirror adds that on the way out."""
    attributes = tuple(pair for pair in package.root.attributes if pair[0] != CLOSES_DROPPED_FILES)
    return replace(package, root=replace(package.root, attributes=attributes))
