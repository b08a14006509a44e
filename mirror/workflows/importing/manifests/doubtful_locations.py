"""Warns where a package's locations and the files that came with it do not pair off."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress

from mirror.model.errors import PackageRejected
from mirror.model.package import Datastream
from mirror.workflows.importing.collect_files import Described
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.manifests.references import is_web_address
from mirror.workflows.importing.members import Member


def warn_of_doubtful_locations(described: Described, document: str) -> None:
    found = list(_found(described))
    described.reading.warnings += _differing_copies(described, found)
    described.reading.warnings += _borrowed_files(found, document)


def _found(described: Described) -> Iterator[tuple[Datastream, str, Member]]:
    for stream, reference in documents.references_in(described):
        with suppress(PackageRejected):
            yield stream, reference, described.find(stream, reference)


def _differing_copies(described: Described, found: list[tuple[Datastream, str, Member]]) -> Iterator[str]:
    """All locations of a datastream should have the same bytes, so only one is taken."""
    copies: dict[str, dict[str, Iterable[bytes]]] = {}
    for stream, _, member in found:
        copies.setdefault(stream.id, {})[member.path] = member.chunks()
    for stream_id, here in copies.items():
        for location in described.reading.locations[stream_id]:
            if location.data is not None:
                here["the embedded copy"] = [location.data]
        if len(here) > 1 and len(set(map(_sha256, here.values()))) > 1:
            yield f"{' and '.join(here)} are one file to the package, but differ; only one is kept, unless with --plain"


def _sha256(chunks: Iterable[bytes]) -> str:
    running = hashlib.sha256()
    with suppress(PackageRejected):  # The import reports the copy that it needs and cannot read.
        for chunk in chunks:
            running.update(chunk)
    return running.hexdigest()


def _borrowed_files(found: list[tuple[Datastream, str, Member]], document: str) -> Iterator[str]:
    """A URL may only happen to end like a file that came for another purpose."""
    local = [(stream.id, member.path) for stream, reference, member in found if not is_web_address(reference)]
    taken = {document, *(path for _, path in local)}
    at_hand = {stream_id for stream_id, _ in local}
    for stream, reference, member in found:
        if member.path in taken and not (stream.id in at_hand or stream.digests):
            yield f"{member.path} was also taken for {reference}, though no checksum shows that they are one file"
