"""A client that read an entity without its login sends the signed URLs back as they were shown, with a mask."""

import re
from collections import defaultdict
from dataclasses import replace

from mirror.formats import xml
from mirror.formats.metadata.record_texts import record_with
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.formats.scape.entities import as_entity
from mirror.formats.scape.sip_reader import InvalidSip
from mirror.model.package import Metadata, Package
from mirror.model.redaction import MASK, redact, with_texts_changed

_URL_WITH_A_QUERY = re.compile(r"""https?://[^\s<>"'?]*+\?[^\s<>"']++""", re.IGNORECASE)


def unmask(sent: ParsedPackage, held: Package) -> None:
    """Put the URLs of the held version back. Raise InvalidSip if a masked one may stand for several."""
    _unmask_files(sent, held)
    if masked := {url for url in _urls_in_records(sent.package) if MASK in url}:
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
    held_urls = _urls_in_records(held)
    meanings = defaultdict(list)
    for url in held_urls:
        if (shown := redact(url)) in masked and shown not in held_urls:
            meanings[shown].append(url)
    if unclear := [shown for shown, urls in meanings.items() if len(urls) > 1]:
        raise InvalidSip(f"{unclear[0]} may stand for several signed URLs; get the entity again with your login")

    def in_text(text: str) -> str:
        return _URL_WITH_A_QUERY.sub(lambda found: meanings.get(found[0], [found[0]])[0], text)

    def in_part(part: str | Metadata) -> str | Metadata:
        return part if isinstance(part, str) else record_with(part, in_text)

    return with_texts_changed(package, in_part, Metadata) if meanings else package


def _urls_in_records(package: Package) -> set[str]:
    found: set[str] = set()

    def note(text: str) -> str:
        found.update(_URL_WITH_A_QUERY.findall(text))
        return text

    for record in set(package.records()):
        record_with(record, note)
    return found
