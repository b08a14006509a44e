"""Finds PREMIS restrictions inside files that we keep whole: tapes, saved OAI-PMH records, WARC, ZIP and tar files."""

import io
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import IO

from mirror.archive.credentials.vault import SECRET, SIGNING_KEY
from mirror.archive.storage.layout import container_names
from mirror.formats import compression, xml
from mirror.formats.containers.zip_entries import entry_chunks
from mirror.formats.encodings import xml_as_utf8
from mirror.formats.metadata import rights
from mirror.model.errors import Code, PackageRejected
from mirror.workflows.importing.bundles import is_named_as_packed
from mirror.workflows.importing.container_files import is_named_as_arc, is_named_as_tape, is_packed_tape
from mirror.workflows.importing.manifests import documents
from mirror.workflows.importing.members import MAX_DOCUMENT_SIZE, MAX_MEMBERS, Member, reading

_CHUNK_SIZE = 1 << 20
_MAX_SIZE_IN_MEMORY = 32 << 20
_MAX_GRANT_SIZE = 1 << 16
_GRANT_TAG = re.compile(rb"<(/?)(?:[\w.-]{1,100}:)?(?:rightsGranted|permissionGranted)(?:\s[^<>]{0,1000})?(?<!/)>")
_PREFIX = re.compile(rb"(</?|\s)[\w.-]{1,100}:(?=[\w.-]+[\s/>=])")
_OUR_TAPE = b"<m:tape "  # Its deletions, withdrawals and sources close files too.


def closes_other_files(member: Member) -> bool:
    """Tell whether it is a tape or a saved OAI-PMH record that may restrict files which lie outside it."""
    if not is_named_as_tape(member.path):
        return False
    chunks = member.chunks()
    first = next(chunks, b"")
    start = replace(member, chunks=lambda: iter([first]))
    is_tape = is_packed_tape(start)
    if not (is_tape or documents.has_root(start, b"OAI-PMH|record")):
        return False
    return _has_restriction(_expanded(chain([first], chunks), member.size), *([_OUR_TAPE] if is_tape else []))


def closes_itself(member: Member) -> bool:
    """Tell whether it is a WARC, ZIP or tar file with a restriction inside. What cannot be read states none."""
    with suppress(PackageRejected), reading(member.path):
        if is_named_as_arc(member.path):
            return _has_restriction(_expanded(member.chunks(), member.size))
        if is_named_as_packed(member.path) and (file := seekable(member)):
            with file:
                return _has_restriction(_documents_in(file, member), _OUR_TAPE)
    return False


def is_a_mirrors_arc(path: str) -> bool:
    """It holds open and restricted files alike, and only that mirror's tapes tell them apart."""
    found = re.match(r".*?\.w?arc", posixpath.basename(path))
    return found is not None and is_named_as_arc(path) and any(container_names([found[0]]))


def is_too_large_to_search(member: Member) -> bool:
    """A ZIP or tar file that is itself packed with bzip2 or LZMA can be searched only in memory."""
    return is_named_as_packed(member.path) and member.open_it is None and member.size > MAX_DOCUMENT_SIZE


def seekable(member: Member) -> IO[bytes] | None:
    """Each step back in a compressed tar starts it anew, so a small file is read at once."""
    if member.size <= _MAX_SIZE_IN_MEMORY or member.open_it is None:
        return io.BytesIO(member.document())
    return member.open_it()


def _expanded(chunks: Iterator[bytes], size: int) -> Iterator[bytes]:
    first = next(chunks, b"")
    whole = chain([first], chunks)
    return compression.inflate(whole, compression.expansion_limit(size)) if compression.is_gzip(first) else whole


def _documents_in(file: IO[bytes], member: Member) -> Iterator[bytes]:
    left = compression.expansion_limit(member.size)
    entries = _zip_entries(file) if member.path.lower().endswith(".zip") else _tar_entries(file, left)
    for chunk in chain.from_iterable(entries):
        left -= len(chunk)
        if left < 0:
            raise PackageRejected(Code.TOO_LARGE, f"{member.path} expands past the limit")
        yield chunk


def _is_a_mirrors(path: str) -> bool:
    """Its containers and its keys close the whole file, as one of its tapes would."""
    return is_a_mirrors_arc(path) or f"/{path}".endswith((f"/{SIGNING_KEY}", f"/{SECRET}"))


def _zip_entries(file: IO[bytes]) -> Iterator[Iterator[bytes]]:
    with zipfile.ZipFile(file) as packed:
        for entry in packed.infolist():
            if _is_a_mirrors(entry.filename):
                yield iter([_OUR_TAPE])
            elif documents.may_be_named_so(entry.filename):
                yield _as_far_as_readable(packed, entry)


def _as_far_as_readable(packed: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """An entry that is damaged, locked or packed by a rare method must not hide those after it."""
    with suppress(PackageRejected), reading(entry.filename):
        yield from entry_chunks(packed, entry)


def _tar_entries(file: IO[bytes], limit: int) -> Iterator[Iterator[bytes]]:
    with tarfile.open(fileobj=file, mode="r|*") as packed:
        for number, entry in enumerate(packed):
            if number > MAX_MEMBERS or entry.offset_data + entry.size > limit:
                return
            if _is_a_mirrors(entry.name):
                yield iter([_OUR_TAPE])
            elif entry.isfile() and documents.may_be_named_so(entry.name) and (content := packed.extractfile(entry)):
                yield iter(partial(content.read, _CHUNK_SIZE), b"")


def _has_restriction(chunks: Iterable[bytes], *signs: bytes) -> bool:
    """The whole may be too large to parse, and need not be XML, so each grant is judged by itself."""
    window = b""
    with suppress(PackageRejected):  # The import reports a file that it cannot read.
        for chunk in chunks:
            window = window[-2 * _MAX_GRANT_SIZE :] + xml_as_utf8(chunk)
            if any(sign in window for sign in signs) or (b"Granted" in window and _has_forbidding_grant(window)):
                return True
    return False


def _has_forbidding_grant(window: bytes) -> bool:
    """A grant that cannot be read forbids. One that has only begun is met again in the next window."""
    start = None
    for tag in _GRANT_TAG.finditer(window):
        if not tag[1]:
            start = tag.start() if start is None else start
        elif start is not None:
            try:
                if rights.forbids(xml.parse(_PREFIX.sub(rb"\1", window[start : tag.end()]))):
                    return True
            except PackageRejected:
                return True
            start = None
    return start is not None and len(window) - start > _MAX_GRANT_SIZE
