"""Finds what someone has put into the mets.xml of our own UOF package, by writing that anew from its embedded DIDL."""

from collections.abc import Iterator

from mirror.formats import xml
from mirror.formats.packages.uof_profile import persistent_identifier
from mirror.formats.packages.uof_writer import Uof, write_uof
from mirror.formats.xml import Element
from mirror.model.package import Package
from mirror.model.versions import Custody, Lineage, Version

_SIGNATURE = "XMLDSIG"
# The DIDL does not say what these were, or the import checks them in another way.
_UNCOMPARED_ELEMENTS = {
    *("metsHdr", "dmdSec", "binData", "FLocat", "metadataCreationDate", "metadataRecordCreator"),
    *("oldMetadataRecordCreator", "oldObjectIdentifier", "oldObjectVersion"),
}
_UNCOMPARED_ATTRIBUTES = {"ID", "ADMID", "DMDID", "FILEID", "OTHERMDTYPE", "CREATED", "SIZE", "CHECKSUM"}


def is_signed(mets: Element) -> bool:
    return mets.find(f"{{*}}amdSec/*/{{*}}mdWrap[@OTHERMDTYPE='{_SIGNATURE}']") is not None


def edited_names(mets: Element, embedded: Package, lineage: Lineage) -> list[str]:
    """Return the names of the elements and attributes that have a value which an export would not give them."""
    blanks = {stream.id: "" for stream in embedded.managed()}
    uof = Uof(
        version=Version(
            lineage=lineage, custody=Custody(source="", owner="", owner_origin="", access=""), package=embedded
        ),
        earlier=(),
        paths=blanks,
        creator="",
        for_dias=not mets.get("OBJID"),
        urn=persistent_identifier(mets),
    )
    written = set(_values_in(xml.parse_own(write_uof(uof, blanks, b"", ""))))
    return list(dict.fromkeys(name for name, value in _values_in(mets) if (name, value) not in written))


def _values_in(element: Element) -> Iterator[tuple[str, str]]:
    if xml.local(element) in _UNCOMPARED_ELEMENTS or element.get("OTHERMDTYPE") == _SIGNATURE:
        return
    attributes = ((str(name).rpartition("}")[2], str(value)) for name, value in element.items())
    yield from ((name, value) for name, value in attributes if name not in _UNCOMPARED_ATTRIBUTES)
    if text := " ".join((element.text or "").split()):
        yield xml.local(element), text
    for child in xml.children(element):
        yield from _values_in(child)
