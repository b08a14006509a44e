"""Exports a version as a WARC file, with each file under the URL that it came from.

The records are of the type `resource`, because we do not keep the server's HTTP headers.
"""

import io
import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import IO

from warcio.warcwriter import WARCWriter

from mirror import __version__
from mirror.archive.archive import Archive
from mirror.common.wording import one_line
from mirror.formats import xml
from mirror.formats.containers.arc_warc import record_url
from mirror.formats.media_types import bare_media_type
from mirror.formats.packages.didl_writer import write_didl
from mirror.formats.platforms.listing import first_web_address
from mirror.model.package import Datastream
from mirror.model.redaction import redact
from mirror.model.versions import Version
from mirror.workflows.exporting.formats import ExportOptions
from mirror.workflows.exporting.staging import VerifiedFiles, staged


def export(archive: Archive, version: Version, destination: Path, options: ExportOptions) -> None:
    lineage = version.lineage
    files = VerifiedFiles(archive, version)
    files_at = Counter(url for url, _ in {(_url_of(stream), stream.sha256) for stream in version.package.managed()})

    def locate(stream: Datastream) -> str:
        """URLs may differ only in their secrets, and a reader of the WARC would then get the wrong file."""
        url = _url_of(stream)
        return url if files_at[url] == 1 else record_url(stream.sha256)

    with staged(destination.parent, {destination.name}) as folder, (folder / destination.name).open("xb") as file:
        writer = WARCWriter(file, gzip=destination.suffix == ".gz")
        about = {"software": f"mirror {__version__}", "isPartOf": xml.as_uri(lineage.asset)}
        writer.write_record(writer.create_warcinfo_record(one_line(destination.name), about))
        for stream in version.package.managed():
            # warcio reads a payload twice, for its digest and to write it.
            with tempfile.TemporaryFile(dir=folder) as payload:
                payload.writelines(files.chunks(stream))
                media_type = "application/gzip" if "gzip" in stream.encoding else bare_media_type(stream.media_type)
                taken = stream.receipt.at if stream.receipt else ""
                _write(writer, "resource", locate(stream), media_type, taken or lineage.stamp, payload)
        didl = io.BytesIO(write_didl(version.package, lineage, locate).encode())
        _write(writer, "metadata", xml.as_uri(lineage.package_id), "application/xml", lineage.stamp, didl)
        file.flush()
        os.fsync(file.fileno())


def _write(writer: WARCWriter, kind: str, url: str, media_type: str, date: str, payload: IO[bytes]) -> None:
    length = payload.seek(0, os.SEEK_END)
    payload.seek(0)
    record = writer.create_warc_record(
        url, kind, payload, length=length, warc_content_type=media_type, warc_headers_dict={"WARC-Date": date}
    )
    writer.write_record(record)


def _url_of(stream: Datastream) -> str:
    """A file that came inside its package, or from a folder, stands under its digest."""
    url = first_web_address([stream.receipt.url if stream.receipt else "", *stream.urls])
    return xml.as_uri(redact(url)) if url else record_url(stream.sha256)
