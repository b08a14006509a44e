"""The OpenAIRE Guidelines for Literature Repositories, version 4."""

from mirror.formats import xml
from mirror.formats.metadata.dublin_core import Fields
from mirror.formats.platforms.datacite import available_from, date_fields
from mirror.formats.platforms.listing import (
    Access,
    ListedFile,
    Listing,
    access_from,
    as_media_type,
    fields_at,
    first_web_address,
    nodes_at,
    says_open,
    texts_at,
)
from mirror.formats.xml import Element

NAMESPACE = "http://namespace.openaire.eu/schema/oaire/"


def fits(element: Element) -> bool:
    return element.tag == f"{{{NAMESPACE}}}resource"


def read(element: Element) -> Listing:
    opens = available_from(_dates(element))
    identifiers = texts_at(element, "identifier")
    statements = nodes_at(element, "rights") + nodes_at(element, "rightsList/rights")
    rights = [said for node in statements for said in (node.get("rightsURI", ""), xml.text(node))]
    files = nodes_at(element, "file") + nodes_at(element, "files/file")
    return Listing(
        files=[_file(file, opens) for file in files if xml.text(file).strip()],
        landing_page=first_web_address(identifiers),
        identifiers=identifiers + texts_at(element, "alternateIdentifiers/alternateIdentifier"),
        access=access_from(rights, opens),
        fields=_fields(element),
    )


def _file(file: Element, opens: str) -> ListedFile:
    return ListedFile(
        url=xml.text(file).strip(),
        role=file.get("objectType", ""),
        media_type=as_media_type(file.get("mimeType", "")),
        access=_own_access(file.get("accessRightsURI", ""), opens),
    )


def _own_access(term: str, opens: str) -> Access | None:
    """A term that we do not know lifts no restriction of the record."""
    access = access_from([term], opens)
    return access if access.is_closed or says_open(term) else None


def _dates(element: Element) -> list[Element]:
    return nodes_at(element, "dates/date") + nodes_at(element, "date")


def _fields(element: Element) -> Fields:
    return [
        *fields_at(
            element,
            ("title", "titles/title"),
            ("creator", "creators/creator/creatorName"),
            ("contributor", "contributors/contributor/contributorName"),
            ("subject", "subjects/subject"),
            ("description", "description"),
            ("publisher", "publisher"),
            ("type", "resourceType"),
            ("language", "language"),
            ("identifier", "identifier"),
            ("source", "citationTitle"),
        ),
        *date_fields(_dates(element)),
        *(("rights", node.get("uri") or xml.text(node)) for node in nodes_at(element, "licenseCondition")),
        *fields_at(element, ("rights", "rights")),
    ]
