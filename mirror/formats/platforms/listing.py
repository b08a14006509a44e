"""What each reader of a platform's record returns, and the helpers that those readers share."""

import calendar
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from mirror.formats import xml
from mirror.formats.metadata.dublin_core import Fields
from mirror.formats.xml import Element
from mirror.model.package import Digest, Metadata

_WEB_ADDRESS = re.compile(r"https?://[^\s/?#]+(?:[/?#][^\r\n\t]*)?", re.IGNORECASE)
_MEDIA_TYPE = re.compile(r"[a-z]+/[\w.+-]+", re.IGNORECASE | re.ASCII)
_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_YEAR_OR_MONTH = re.compile(r"([1-9]\d{3})(?:-(0[1-9]|1[0-2]))?", re.ASCII)
_EMBARGO_END = re.compile(r"info:eu-repo/date/embargoEnd/(\d{4}-\d\d-\d\d)", re.IGNORECASE)
# The vocabularies are those of COAR and info:eu-repo, and InvenioRDM's bare words.
_OPEN = re.compile(r"(?i).*/(?:c_abf2|openAccess)/?|open(?: ?access)?")
_EMBARGOED = re.compile(r"(?i).*/(?:c_f1cf/?|embargoedAccess)|embargoed(?: ?access)?")
_RESTRICTED = re.compile(
    r"(?i).*/(?:c_16ec/?|c_14cb/?|restrictedAccess|closedAccess)|(?:restricted|closed|metadata[ -]only)(?: ?access)?"
)


@dataclass(frozen=True, slots=True)
class Access:
    """What a record says of who may read a file."""

    is_closed: bool = False
    until: str = ""  # the day on which an embargo ends

    def is_closed_on(self, day: str) -> bool:
        return self.is_closed and not (self.until and self.until <= day)


@dataclass(frozen=True, slots=True, kw_only=True)
class ListedFile:
    url: str = ""
    data: bytes | None = None  # The record holds the file itself.
    id: str = ""
    name: str = ""
    media_type: str = ""
    role: str = ""  # such as `fulltext` or `thumbnail`
    size: int | None = None
    digests: tuple[Digest, ...] = ()
    access: Access | None = None  # Without it, the record's own holds.


@dataclass(slots=True, kw_only=True)
class Listing:
    files: list[ListedFile] = field(default_factory=list)
    landing_page: str = ""
    details_url: str = ""  # The record is a stub, and this document says the rest.
    identifiers: list[str] = field(default_factory=list)  # Only the persistent ones among them are kept.
    access: Access = field(default_factory=Access)
    fields: Fields = field(default_factory=list)  # Dublin Core, for a format that is neither that nor MARC
    record: Metadata | None = None  # what to keep as metadata, if that is not the element itself
    warnings: list[str] = field(default_factory=list)


def is_web_address(text: str) -> bool:
    return _WEB_ADDRESS.fullmatch(text) is not None


def first_web_address(texts: Iterable[str]) -> str:
    return next(filter(is_web_address, texts), "")


def as_media_type(text: str) -> str:
    """Return the media type that the text names, or nothing: records also say just `text`, or `12 pages`."""
    essence = text.partition(";")[0].strip()
    if essence.lower() == "pdf":
        return "application/pdf"
    return essence if _MEDIA_TYPE.fullmatch(essence) else ""


def as_day(text: str) -> str:
    """A year or a month stands for its last day, so that no embargo ends early."""
    if span := _YEAR_OR_MONTH.fullmatch(text.strip()):
        month = int(span[2] or 12)
        return f"{span[1]}-{month:02}-{calendar.monthrange(int(span[1]), month)[1]}"
    found = _DAY.match(text.strip())
    return found[0] if found else ""


def embargo_end_in(texts: Iterable[str]) -> str:
    """An embargo may have been extended, so the last day counts."""
    return max((found[1] for found in map(_EMBARGO_END.search, texts) if found), default="")


def says_open(statement: str) -> bool:
    return _OPEN.fullmatch(statement.strip()) is not None


def says_restricted(statements: Iterable[str]) -> bool:
    """Tell whether a record is closed for good, and not only under embargo."""
    return any(_RESTRICTED.fullmatch(statement.strip()) for statement in statements)


def access_from(statements: Iterable[str], embargo_end: str = "") -> Access:
    """Read the terms for access among a record's statements of rights."""
    terms = [statement.strip() for statement in statements]
    if any(map(_RESTRICTED.fullmatch, terms)):
        return Access(is_closed=True)
    if any(map(_EMBARGOED.fullmatch, terms)):
        return Access(is_closed=True, until=embargo_end)
    return Access()


def texts_at(element: Element, path: str) -> list[str]:
    """Return the trimmed texts at a path of local names, such as `titles/title`."""
    return [text for node in nodes_at(element, path) if (text := xml.text(node).strip())]


def nodes_at(element: Element, path: str) -> list[Element]:
    return element.findall("/".join(f"{{*}}{name}" for name in path.split("/")))


def fields_at(element: Element, *terms_and_paths: tuple[str, str]) -> Fields:
    return [(term, text) for term, path in terms_and_paths for text in texts_at(element, path)]
