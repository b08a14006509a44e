"""What an asset's page says of the work, in a reader's terms."""

import re
from dataclasses import dataclass
from itertools import filterfalse

from mirror.common.wording import unescaped
from mirror.formats import xml
from mirror.formats.identifiers import doi_in, is_persistent
from mirror.formats.metadata import citation
from mirror.formats.metadata.dublin_core import describe
from mirror.formats.platforms.listing import first_web_address, is_web_address
from mirror.model.package import LANDING_PAGE
from mirror.model.versions import Version

_MOST_TEXTS = 3
_MOST_SUBJECTS = 20
_PARAGRAPHS = re.compile(r"(?i)</?(?:p|br|div|h\d|li)\b[^<>]*>")
_CREATIVE_COMMONS = re.compile(r"(?i)https?://creativecommons\.org/(?:licenses/([a-z-]+)|publicdomain/(zero))/(\d\.\d)")


@dataclass(frozen=True, slots=True)
class Term:
    text: str
    url: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Description:
    title: str
    creators: list[str]
    date: str
    type: str
    published_in: str
    publisher: str
    language: str
    abstracts: list[str]
    subjects: list[str]
    rights: list[Term]
    doi: str
    identifiers: list[str]
    original_page: str

    @property
    def doi_url(self) -> str:
        return self.doi and xml.as_uri("https://doi.org/" + self.doi.replace("#", "%23").replace("?", "%3F"))

    @property
    def licence_url(self) -> str:
        return next((term.url for term in self.rights if term.url), "")


def description_of(version: Version) -> Description:
    package = version.package
    fields = describe(package)
    identifiers = citation.every(fields, "identifier")
    files = {url for stream in package.datastreams() for url in stream.urls}
    pages = [name for name in identifiers if name not in files and not name.lower().endswith(".pdf")]
    page = first_web_address([dict(package.root.attributes).get(LANDING_PAGE, ""), *pages])
    texts = [text for text in citation.every(fields, "description") if not is_web_address(text)]
    return Description(
        title=citation.first(fields, "title") or version.lineage.asset,
        creators=citation.every(fields, "creator") or citation.every(fields, "contributor")[:_MOST_TEXTS],
        date=citation.date_of(fields),
        type=citation.type_of(fields),
        published_in=unescaped(next(filterfalse(is_web_address, citation.every(fields, "source")), "")),
        publisher=citation.first(fields, "publisher"),
        language=citation.first(fields, "language"),
        abstracts=list(map(_without_markup, texts[:_MOST_TEXTS])),
        subjects=citation.every(fields, "subject")[:_MOST_SUBJECTS],
        rights=list(dict.fromkeys(map(_term_of_use, citation.every(fields, "rights")))),
        doi=next(filter(None, map(doi_in, (*package.identifiers, *identifiers))), ""),
        identifiers=[name for name in identifiers if is_persistent(name) and not doi_in(name)],
        original_page=page and xml.as_uri(page),
    )


def _without_markup(text: str) -> str:
    """Many abstracts are HTML, some of it escaped once more. Their words are shown, as text like any other."""
    for spelling in (text, unescaped(text)):
        if _PARAGRAPHS.search(spelling):
            return " ".join(unescaped(re.sub(r"<[^<>]*>", "", _PARAGRAPHS.sub(" ", spelling))).split())
    return text


def _term_of_use(text: str) -> Term:
    if found := _CREATIVE_COMMONS.match(text):
        return Term(f"CC0 {found[3]}" if found[2] else f"CC {found[1].upper()} {found[3]}", xml.as_uri(text))
    if is_web_address(text) and " " not in text:
        return Term(text, xml.as_uri(text))
    if text.startswith("info:eu-repo/semantics/"):
        return Term(citation.in_plain_words(text.rpartition("/")[2]).capitalize())
    return Term(text)
