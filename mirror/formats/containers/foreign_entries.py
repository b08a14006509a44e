"""Finds one entry in someone's ARC, WARC or ZIP file."""

import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import IO

from mirror.formats.compression import expansion_limit
from mirror.formats.containers.foreign_arc_warc import payload, web_records, web_stream
from mirror.formats.containers.zip_entries import entry_chunks
from mirror.model.errors import Code, PackageRejected

UNREADABLE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


def find_member(file: IO[bytes], size: int, names: Collection[str]) -> tuple[str, Iterator[bytes]] | None:
    """Return the media type and the bytes of the first entry with one of these names.

    Return None if there is no such entry. Raise PackageRejected if no capture with that name is the whole file.
    """
    fault = ""
    try:
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        if is_zip:
            container = zipfile.ZipFile(file)
            entry = next((entry for entry in container.infolist() if entry.filename in names), None)
            if entry and entry.file_size > expansion_limit(size):
                raise PackageRejected(Code.TOO_LARGE, f"{entry.filename} expands past the limit")
            return ("", entry_chunks(container, entry)) if entry else None
        stream = web_stream(file)
        for record in web_records(stream, expansion_limit(size)):
            if record.record_id in names or (record.kind in ("response", "resource") and record.is_at(names)):
                if not record.fault:
                    return record.media_type, payload(stream, record)
                fault = f"the container lacks the whole of {record.url}: {record.fault}"
    except PackageRejected as error:
        if error.code is Code.TOO_LARGE:
            raise
    except UNREADABLE:
        pass
    if fault:
        raise PackageRejected(Code.UNEXPECTED_CONTENT, fault)
    return None
