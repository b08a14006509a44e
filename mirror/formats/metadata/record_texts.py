"""Changes the text of a metadata record, with whatever it holds in base64 or gzip."""

import base64
import gzip
import re
from collections.abc import Callable
from dataclasses import replace

from mirror.formats import compression
from mirror.formats.encodings import marked_encoding
from mirror.model.errors import PackageRejected
from mirror.model.package import Form, Metadata
from mirror.model.redaction import with_texts_changed

# As in the Statement of a DIDL Annotation, or in a METS document that is kept as a record.
_BASE64_IN_XML = re.compile(
    r'((?:encoding="\s*+(?i:base64)\s*+"|binData(?=[\s>]))[^<>]{0,1000}+>)((?:[A-Za-z0-9+/=\s]++|&#\w++;)++)(?=<)'
)
_ESCAPED_SPACE = re.compile(r"&#\w++;")  # XML is written with its carriage returns escaped.
# A record is expanded for each request, so the work must stay in step with its size.
_MOST_EXPANSION = 50
_LARGEST_EXPANDED = 64 << 20


def record_with(record: Metadata, change: Callable[[str], str]) -> Metadata:
    """A record that does not change comes back as the same object."""
    if record.form is Form.BASE64:
        content = _base64_with(record.content, change)
    else:
        content = _BASE64_IN_XML.sub(lambda found: found[1] + _base64_with(found[2], change), change(record.content))
    attributes = with_texts_changed(record.attributes, change, Metadata)
    is_same = content == record.content and attributes is record.attributes
    return record if is_same else replace(record, content=content, attributes=attributes)


def _base64_with(content: str, change: Callable[[str], str]) -> str:
    try:
        data = base64.b64decode(_ESCAPED_SPACE.sub("", content))
    except ValueError:
        return content
    changed = _gzip_with(data, change) if compression.is_gzip(data) else _bytes_with(data, change)
    return content if changed is data else base64.b64encode(changed).decode()


def _gzip_with(data: bytes, change: Callable[[str], str]) -> bytes:
    try:
        expanded = b"".join(compression.inflate([data], min(_MOST_EXPANSION * len(data), _LARGEST_EXPANDED)))
    except PackageRejected:
        return _bytes_with(data, change)
    changed = _bytes_with(expanded, change)
    return data if changed is expanded else gzip.compress(changed, mtime=0)


def _bytes_with(data: bytes, change: Callable[[str], str]) -> bytes:
    encoding = marked_encoding(data) or "latin-1"
    text = data.decode(encoding, "replace")
    changed = change(text)
    return data if changed == text else changed.encode(encoding)
