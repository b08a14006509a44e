"""A client that read an entity without its login sends the signed URLs back as they were shown, with a mask."""

import re
from collections import defaultdict
from dataclasses import replace

from mirror.formats import xml
from mirror.formats.metadata.record_texts import record_with
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.formats.scape.entities import as_entity
from mirror.model.package import Metadata, Package
from mirror.model.redaction import MASK, redact, with_texts_changed

_WORD = re.compile(r'[^\s<>"]+')  # A redaction changes words, and neither joins nor splits them.


def unmask(sent: ParsedPackage, held: Package) -> None:
    """Put the URLs of the held version back, where it is clear which one a mask stands for."""
    _unmask_files(sent, held)
    if masked := {word for text in _texts_of(sent.package) if MASK in text for word in _WORD.findall(text)}:
        sent.package = _with_unmasked_records(sent.package, masked, held)


def _unmask_files(sent: ParsedPackage, held: Package) -> None:
    secret = [(file.id, url) for file in as_entity(held).datastreams() for url in file.urls if redact(url) != url]
    known = {(name, shown): url for name, url in secret for shown in (redact(url), xml.as_uri(redact(url)))}
    if not known:
        return
    sent.package = sent.package.with_datastreams(
        lambda file: replace(file, urls=tuple(known.get((file.id, url), url) for url in file.urls))
    )
    sent.locations = {
        name: [replace(location, url=known.get((name, location.url), location.url)) for location in locations]
        for name, locations in sent.locations.items()
    }


def _with_unmasked_records(package: Package, masked: set[str], held: Package) -> Package:
    meanings = defaultdict(set)
    for text in _texts_of(held):
        for word, shown in zip(_WORD.findall(text), _WORD.findall(redact(text)), strict=False):
            if MASK in shown and shown in masked:
                meanings[shown].add(word)
    restored = {shown: words.pop() for shown, words in meanings.items() if len(words) == 1}

    def in_text(text: str) -> str:
        return _WORD.sub(lambda found: restored.get(found[0], found[0]), text) if MASK in text else text

    def in_part(part: str | Metadata) -> str | Metadata:
        return part if isinstance(part, str) else record_with(part, in_text)

    return with_texts_changed(package, in_part, Metadata) if restored else package


def _texts_of(package: Package) -> set[str]:
    """Return the pieces of its records, with those that they hold in base64."""
    found: set[str] = set()

    def note(text: str) -> str:
        found.add(text)
        return text

    for record in set(package.records()):
        record_with(record, note)
    return found
