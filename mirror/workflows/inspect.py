"""Says what a package, an OAI-PMH response or a tape holds, and what its signatures prove. It uses no network."""

import mmap
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from mirror.formats import compression, xml
from mirror.formats.containers import foreign_tapes
from mirror.formats.containers.tape_payloads import harvested_bytes
from mirror.formats.digests import digest_of
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.oai import pages
from mirror.formats.oai.records import read_header
from mirror.formats.packages.base_reader import METADATA_GROUP, ParsedPackage
from mirror.formats.packages.registry import find_packages
from mirror.formats.platforms.as_package import landing_page_of
from mirror.formats.platforms.registry import find_record
from mirror.formats.xml import Element
from mirror.model import times
from mirror.model.errors import Code, PackageRejected, UsageError
from mirror.model.package import Datastream, Form, Holding, Item
from mirror.signatures.parsing import read_signature
from mirror.signatures.trust import Trust, embedded_certificates, name_of
from mirror.signatures.verification import Findings, SignatureVerdict, signatures_in
from mirror.workflows.verify.reading import read_metadata

MAX_FILE_SIZE = 512 << 20  # a plain tape may be any size
_KEPT_IN_MEMORY = 16 << 20


@dataclass(frozen=True, slots=True, kw_only=True)
class InspectedSignature:
    covers: str
    valid: bool
    signer: str | None
    error: Code | None
    detail: str | None


@dataclass(frozen=True, slots=True, kw_only=True)
class InspectedDatastream:
    id: str
    name: str
    media_type: str
    size: int | None
    urls: list[str]
    inline: bool
    digests: dict[str, str]
    fetch: bool
    holding: Holding


@dataclass(frozen=True, slots=True, kw_only=True)
class InspectedPackage:
    identifier: str | None
    format: str
    content_identifiers: list[str]
    signatures: list[InspectedSignature]
    datastreams: list[InspectedDatastream]
    metadata_files: list[InspectedDatastream]
    problems: list[str]
    warnings: list[str]
    landing_page: str | None  # of a platform's record
    details_url: str | None  # of Dataverse's JSON

    @property
    def is_clean(self) -> bool:
        return not self.problems and all(signature.valid for signature in self.signatures)


@dataclass(frozen=True, slots=True)
class UnreadableRecord:
    identifier: str | None
    error: Code
    detail: str


@dataclass(slots=True)
class Inspection:
    """The fields, here and above, are the keys of `inspect --json`: they may be added to, and never change."""

    packages: list[InspectedPackage] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    errors: list[UnreadableRecord] = field(default_factory=list)

    @property
    def is_clean(self) -> bool:
        has_records = bool(self.packages or self.deleted)
        return has_records and not self.errors and all(package.is_clean for package in self.packages)

    def refuse(self, identifier: str | None, error: PackageRejected) -> None:
        self.errors.append(UnreadableRecord(identifier, error.code, error.detail))


def inspect_file(path: Path, trust: Trust) -> Inspection:
    inspection = Inspection()
    try:
        with path.open("rb") as file:
            head = file.read(1 << 16)
            if foreign_tapes.is_tape(head) and path.is_file():
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                    _inspect_tape(mapped, trust, inspection)
            else:
                _refuse_if_too_large(os.fstat(file.fileno()).st_size)
                _inspect_bytes(_whole(head, file), trust, inspection)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except PackageRejected as error:
        inspection.refuse(None, error)
    return inspection


def inspect_document(data: bytes, identifier: str | None, trust: Trust, into: Inspection) -> None:
    """Inspect an OAI-PMH record, or one or more packages in any wrapper."""
    try:
        root = xml.parse(data)
        if xml.local(root) != "header" and xml.child(root, "header") is None:
            for package in find_packages(root) or [(find_record(root) or (None, root))[1]]:
                into.packages.append(_describe(data, package, package, identifier, trust))
        elif (header := read_header(root)).deleted:
            into.deleted.append(header.identifier)
        elif (holder := xml.child(root, "metadata")) is None:
            raise PackageRejected(Code.MALFORMED, "a header without metadata")
        else:
            into.packages.append(_describe(data, root, holder, header.identifier, trust))
    except PackageRejected as error:
        into.refuse(identifier, error)


def _refuse_if_too_large(size: int) -> None:
    if size > MAX_FILE_SIZE:
        raise PackageRejected(Code.TOO_LARGE, f"the file is larger than {MAX_FILE_SIZE:,} bytes")


def _whole(head: bytes, file: IO[bytes]) -> bytes:
    """Return the content, expanded. It waits on disk, so that refusing a bomb or an endless pipe takes no memory."""
    chunks: Iterator[bytes] = chain([head], iter(partial(file.read, 1 << 20), b""))
    if compression.is_gzip(head):
        chunks = compression.inflate(chunks, MAX_FILE_SIZE)
    with tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY) as waiting:
        for chunk in chunks:
            _refuse_if_too_large(waiting.tell() + len(chunk))
            waiting.write(chunk)
        waiting.seek(0)
        return waiting.read()


def _inspect_bytes(data: bytes, trust: Trust, into: Inspection) -> None:
    if data.startswith((b"filedesc:", b"WARC/")):
        raise PackageRejected(Code.MALFORMED, "an ARC or WARC file holds datastreams, not packages")
    text = xml_as_utf8(data).lstrip()
    if foreign_tapes.is_tape(text[: 1 << 16]):
        _inspect_tape(text, trust, into)
    elif pages.is_page(text):
        page = pages.read_page(data, MAX_FILE_SIZE)
        if page.verb not in ("ListRecords", "GetRecord") or not page.records:
            what = f"the error {', '.join(page.errors)}" if page.errors else f"an answer to {page.verb}"
            raise PackageRejected(Code.MALFORMED, f"the OAI-PMH response is {what}, and holds no package")
        for identifier in (*(header.identifier for header in page.tangled), *page.doubtful):
            into.refuse(identifier, PackageRejected(Code.MALFORMED, "this record runs into another"))
        for record in page.records:
            inspect_document(record.data, record.header.identifier, trust, into)
    else:
        # The declaration may name an encoding that the bytes no longer have. Its lines stay, for the line numbers.
        declaration, _, rest = text.partition(b"?>") if text.startswith(b"<?xml ") else (b"", b"", text)
        inspect_document(b"\n" * declaration.count(b"\n") + rest, None, trust, into)


def _inspect_tape(data: bytes | mmap.mmap, trust: Trust, into: Inspection) -> None:
    for record in foreign_tapes.read_any_tape(data):
        if isinstance(record, PackageRejected):
            into.refuse(None, record)
        elif b' deleted="true"' in record.payload[:5000] and record.extra("custody") is not None:
            into.deleted.append(record.identifier)
        else:
            inspect_document(harvested_bytes(record), record.identifier, trust, into)


def _describe(data: bytes, record: Element, element: Element, identifier: str | None, trust: Trust) -> InspectedPackage:
    parsed, findings = read_metadata(data, record, element, trust, today=times.now()[:10])
    package = parsed.package
    if record is element:
        record = parsed.element
    metadata_files = _metadata_files(parsed)
    metadata_ids = {stream.id for stream in metadata_files}
    streams = [part for top in package.datastreams() if top.id not in metadata_ids for part in top.with_parts()]
    files = [stream for stream in streams if stream.holding is not Holding.STREAM]
    signatures = zip(findings.verdicts, signatures_in(record, parsed), strict=True)
    return InspectedPackage(
        identifier=identifier,
        format=parsed.format,
        content_identifiers=list(package.identifiers),
        signatures=[_describe_signature(signature, verdict, trust) for verdict, (signature, _) in signatures],
        datastreams=[_describe_stream(stream, parsed, findings) for stream in files],
        metadata_files=[_describe_stream(stream, parsed, findings) for stream in metadata_files],
        problems=list(_inline_problems(parsed)),
        warnings=parsed.warnings,
        landing_page=None if parsed.is_package else landing_page_of(parsed) or None,
        details_url=parsed.details_url or None,
    )


def _metadata_files(parsed: ParsedPackage) -> list[Datastream]:
    """Return the datastreams that the reader has added for records in files of their own. A mirror lists its own."""
    if parsed.lineage:
        return []
    nodes = list(parsed.package.walk())
    records = (record for holder in (*nodes, parsed.package) for record in holder.metadata)
    named = {record.content for record in records if record.form is Form.FILE}
    groups = [node for node in nodes if isinstance(node, Item) and node.type == METADATA_GROUP]
    return [
        child for group in groups for child in group.children if isinstance(child, Datastream) and child.id in named
    ]


def _describe_signature(element: Element, verdict: SignatureVerdict, trust: Trust) -> InspectedSignature:
    error = verdict.error
    if error is None and not trust:
        error = PackageRejected(Code.UNTRUSTED_SIGNER, "no certificate is trusted")
    return InspectedSignature(
        covers=verdict.covers,
        valid=verdict.valid,
        signer=_signer(element),
        error=error.code if error else None,
        detail=error.detail if error else None,
    )


def _describe_stream(stream: Datastream, parsed: ParsedPackage, findings: Findings) -> InspectedDatastream:
    signed = findings.evidence[stream.id].digests if stream.id in findings.evidence else []
    digests = {digest.algorithm: digest.value for digest in (*signed, *stream.digests)}
    if stream.sha256:
        digests["sha256"] = stream.sha256
    return InspectedDatastream(
        id=stream.id,
        name=stream.name,
        media_type=stream.media_type,
        size=stream.size,
        urls=list(stream.urls),
        inline=any(location.data is not None for location in parsed.locations.get(stream.id, ())),
        digests=digests,
        fetch=stream.holding is Holding.MANAGED,
        holding=stream.holding,
    )


def _inline_problems(reading: ParsedPackage) -> Iterator[str]:
    for stream in reading.package.managed():
        locations = reading.locations.get(stream.id, [])
        if len(locations) == 1 and (data := locations[0].data) is not None and not locations[0].encodings:
            wrong = (digest for digest in stream.digests if digest_of(digest.algorithm, data) != digest)
            yield from (f"the content of {stream.id} does not have its declared {d.algorithm} digest" for d in wrong)


def _signer(element: Element) -> str | None:
    try:
        return next(map(name_of, embedded_certificates(read_signature(element))), None)
    except PackageRejected:
        return None
