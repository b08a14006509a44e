"""MARCXML, whose field 856 names files, with a size and a checksum at InvenioRDM and Zenodo."""

import re
from urllib.parse import unquote

from mirror.formats import namespaces, xml
from mirror.formats.digests import read_digest
from mirror.formats.platforms.listing import (
    Access,
    ListedFile,
    Listing,
    access_from,
    as_day,
    as_media_type,
    embargo_end_in,
)
from mirror.formats.xml import Element

_OVER_HTTP = "4"  # the first indicator
_RELATED_RESOURCE = "2"  # the second
_RESTRICTED_ACCESS = "1"  # in $7
_COMPACT_DAY = re.compile(r"^(\d{4})(\d\d)(\d\d)$")
_CHECKSUM = re.compile(r"(?i)(?:md5|sha-?\d+):[0-9a-f]+")  # Elsewhere $z is a note.
_INVENIO_FILE = re.compile(r"https?://[^?#]*?/records?/[^/?#]+/files/([^?#]+?)(?:/content)?(?:[?#].*)?")


def fits(element: Element) -> bool:
    return xml.namespace(element) == namespaces.MARC and xml.local(element) == "record"


def read(element: Element) -> Listing:
    access_notes = [value for code in "afu" for value in _values(element, "506", code)]
    terms = _values(element, "542", "l") + _values(element, "540", "a") + access_notes
    opens = _embargo_end(element)
    listing = Listing(identifiers=_values(element, "024", "a"), access=access_from(terms, opens))
    for link in _fields(element, "856"):
        url = _first(link, "u")
        if not url or link.get("ind2") == _RELATED_RESOURCE:
            continue
        if _is_file(link):
            listing.files.append(_file(link, url, _own_access(link, listing.access, opens)))
        elif not listing.landing_page:
            listing.landing_page = url
    return listing


def _embargo_end(record: Element) -> str:
    """In MARC's form of a date, an unknown month or day is 00."""
    days = (_COMPACT_DAY.sub(r"\1-\2-\3", text).replace("-00", "") for text in _values(record, "506", "g"))
    return max([embargo_end_in(_values(record, "260", "c")), *map(as_day, days)])


def _own_access(link: Element, of_the_record: Access, opens: str) -> Access | None:
    """A file's own marks can only add to its record's."""
    if _RESTRICTED_ACCESS in _subfields(link, "7"):
        return Access(is_closed=True)
    access = access_from(_subfields(link, "l"), opens)
    if not access.is_closed:
        return None
    return of_the_record if of_the_record.is_closed and not of_the_record.until else access


def _is_file(link: Element) -> bool:
    kind = _first(link, "q")
    return link.get("ind1") == _OVER_HTTP and bool(_first(link, "s") or (kind and "html" not in kind.lower()))


def _file(link: Element, url: str, access: Access | None) -> ListedFile:
    checksums = filter(_CHECKSUM.fullmatch, _subfields(link, "z"))
    in_invenio = _INVENIO_FILE.fullmatch(url)
    return ListedFile(
        url=url,
        name=unquote(in_invenio[1]) if in_invenio else "",  # There a name may have folders in it.
        media_type=as_media_type(_first(link, "q")),
        size=xml.whole_number(_first(link, "s")),
        digests=tuple(filter(None, (read_digest("", checksum) for checksum in checksums))),
        access=access,
    )


def _fields(record: Element, tag: str) -> list[Element]:
    return [field for field in xml.children(record, "datafield") if field.get("tag") == tag]


def _subfields(field: Element, code: str) -> list[str]:
    return [xml.text(part).strip() for part in xml.children(field) if part.get("code") == code]


def _first(field: Element, code: str) -> str:
    return next(iter(_subfields(field, code)), "")


def _values(record: Element, tag: str, code: str) -> list[str]:
    return [value for field in _fields(record, tag) for value in _subfields(field, code)]
