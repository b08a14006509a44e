"""An XML file that a DIDL Annotation, Anchor or Choice refers to. It is no part of the package, but may be its rights.

So it is only read, and never kept. If it restricts, a plain restriction on the whole package stands for it.
"""

import re
from dataclasses import replace

from mirror.formats import compression, error_messages, xml
from mirror.formats.file_names import name_from
from mirror.formats.metadata import rights
from mirror.model.errors import PackageRejected
from mirror.model.package import Package

_PREMIS_NAMESPACE = re.compile(rb"xmlns[^<>]{0,100}premis")


def closes(reference: str, data: bytes | None, *, was_closed: bool = False) -> bool:
    """`data` is None if the file could not be had. Then only its name can restrict, and it lifts nothing."""
    is_in_doubt = was_closed or rights.is_named_like_rights(name_from((reference,)))
    if data is None or _is_web_page(data := _unpacked(data)):
        return is_in_doubt
    return rights.restricts_as_document(data) or (is_in_doubt and may_stand_in_for_the_file(data))


def may_stand_in_for_the_file(data: bytes) -> bool:
    """A server may answer 200 with nothing, with half of the file, or with an error in any words."""
    data = _unpacked(data)
    is_text = error_messages.may_be_text(data[: error_messages.LONGEST_MESSAGE])
    return _is_web_page(data) or (is_text and (not _is_xml(data) or _is_error_message(data, "")))


def surely_stands_in_for_the_file(data: bytes) -> bool:
    """A licence text does not, and nor does broken XML in another schema."""
    is_cut_off = _PREMIS_NAMESPACE.search(data) is not None and not _is_xml(data)
    # It is judged as a script's answer, so that a line with the words of an error counts.
    return not data.strip() or is_cut_off or _is_web_page(data) or _is_error_message(data, "text/html")


def _unpacked(data: bytes) -> bytes:
    """A server may compress unasked."""
    if not compression.is_compressed(data):
        return data
    try:
        return b"".join(compression.inflate([data], rights.MAX_RIGHTS_FILE_SIZE))
    except PackageRejected:
        return data


def _is_web_page(data: bytes) -> bool:
    return error_messages.is_web_page(data[: error_messages.LONGEST_MESSAGE], "")


def _is_xml(data: bytes) -> bool:
    try:
        xml.parse(data.lstrip())
    except PackageRejected:
        return False
    return True


def _is_error_message(data: bytes, served_type: str) -> bool:
    answer = error_messages.ServedFile(
        start=data[: error_messages.LONGEST_MESSAGE],
        size=len(data),
        served_type=served_type,
        declared_type="application/xml",
        name="",
        declared_size=None,
    )
    return error_messages.is_error_message(answer)


def stays_closed(last: Package) -> bool:
    """Tell whether it has our restriction on the whole, also as a client has sent that back in an edit."""
    return any(rights.RESTRICTION_NAME in record.content for record in last.root.metadata)


def is_closed(package: Package) -> bool:
    return rights.RESTRICTION in package.root.metadata


def closed(package: Package) -> Package:
    if is_closed(package):
        return package
    return replace(package, root=replace(package.root, metadata=(*package.root.metadata, rights.RESTRICTION)))


def as_judged_in(stored: Package, package: Package) -> Package:
    """Give a package that is read again from its record the restriction that it was stored with."""
    return closed(package) if is_closed(stored) else package
