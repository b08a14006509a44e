"""Changes the text of a metadata record, with whatever it holds in base64 or gzip."""

import base64
import gzip
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from mirror.formats import compression
from mirror.formats.encodings import marked_encoding
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Form, Metadata
from mirror.model.redaction import with_texts_changed

# As in the Statement of a DIDL Annotation, or in a METS document that is kept as a record.
_BASE64_IN_XML = re.compile(
    r"""((?:encoding\s*+=\s*+["']\s*+(?i:base64)\s*+["']|binData(?=[\s>]))[^<>]{0,1000}+>(?:\s*+<!\[CDATA\[)?+)"""
    r"((?:[A-Za-z0-9+/=\s]++|&#\w++;)++)(?=<|\]\]>)"
)
_ESCAPED_SPACE = re.compile(r"&#\w++;")  # XML is written with its carriage returns escaped.
# A record is expanded for each request, so the work must stay in step with its size.
_MOST_EXPANSION = 50
_LARGEST_EXPANDED = 64 << 20
_TRAILER_SIZE = 8
_PIECE = re.compile(r'(?s).{1,65536}[^\s<>"]*+>?')  # It never ends within a URL, or within `-->`.


def record_with(record: Metadata, change: Callable[[str], str]) -> Metadata:
    """A record that does not change comes back as the same object."""
    editor = _Editor(change)
    content = editor.base64(record.content) if record.form is Form.BASE64 else editor.text(record.content)
    attributes = with_texts_changed(record.attributes, change, Metadata)
    is_same = content == record.content and attributes is record.attributes
    return record if is_same else replace(record, content=content, attributes=attributes)


@dataclass(frozen=True, slots=True)
class _Editor:
    change: Callable[[str], str]
    expands_gzip: bool = True

    def text(self, text: str) -> str:
        """Work piece by piece, so that other threads get their turn and `change` can break the work off."""
        changed = "".join([self.change(found[0]) for found in _PIECE.finditer(text)])
        return _BASE64_IN_XML.sub(lambda found: found[1] + self.base64(found[2]), changed)

    def base64(self, content: str) -> str:
        try:
            data = base64.b64decode(_ESCAPED_SPACE.sub("", content))
        except ValueError:
            return content
        changed = self._gzip(data) if self.expands_gzip and compression.is_gzip(data) else self._bytes(data)
        return content if changed is data else base64.b64encode(changed).decode()

    def _gzip(self, data: bytes) -> bytes:
        """What broken gzip yields is searched too, since gunzip would show it."""
        inner = replace(self, expands_gzip=False)  # Each level would multiply the work.
        limit = min(_MOST_EXPANSION * len(data), _LARGEST_EXPANDED)
        pieces = []
        try:
            # A wrong checksum in the trailer would take with it the output of the same step.
            for piece in compression.inflate([data[:-_TRAILER_SIZE], data[-_TRAILER_SIZE:]], limit):
                pieces.append(piece)
        except PackageRejected as error:
            if error.code is Code.TOO_LARGE or not pieces:
                return inner._bytes(data)
        expanded = b"".join(pieces)
        changed = inner._bytes(expanded)
        is_same = changed is expanded and inner._bytes(data) is data  # Its header may name a URL too.
        return data if is_same else gzip.compress(changed, mtime=0)

    def _bytes(self, data: bytes) -> bytes:
        encoding = marked_encoding(data) or _unmarked_encoding(data)
        text = data.decode(encoding, "replace")
        changed = self.text(text)
        return data if changed == text else changed.encode(encoding)


def _unmarked_encoding(data: bytes) -> str:
    """Latin-1 keeps any bytes, but reads half of some UTF-8 letters as a space, which would end a URL too soon."""
    try:
        data.decode()
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"
