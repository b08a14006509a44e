"""An asset's files, one by one under their names, or all in a ZIP."""

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from urllib.parse import quote

from aiohttp import web

from mirror.archive.access import Servable, find_datastream
from mirror.archive.archive import Archive
from mirror.formats.file_paths import export_paths
from mirror.formats.media_types import extension_for
from mirror.model import times
from mirror.model.errors import Damaged, NoSuchEntity
from mirror.model.users import UserRole
from mirror.model.versions import Version
from mirror.web.auth import require
from mirror.web.browse.asset_page import asked_version
from mirror.web.browse.common import absolute, reader_of, search_engine_headers
from mirror.web.content.datastreams import note_damage, send, stream
from mirror.web.content.files import permitted, redirect
from mirror.web.content.visits import note_download
from mirror.web.context import CONTEXT
from mirror.web.request_bodies import UNTRUSTED_CONTENT
from mirror.web.threads import costly
from mirror.workflows.exporting.bulk import entry_name


async def file(request: web.Request) -> web.StreamResponse:
    version = await costly(request, asked_version, request, await reader_of(request))
    found = next((each for each in version.package.datastreams() if each.id == request.query.get("file")), None)
    if found is None:
        raise NoSuchEntity("This item has no such file.")
    servable = await permitted(request, version, found)
    if servable is None:
        return redirect(found)
    name = (await costly(request, export_paths, version.package))[found.id]
    if "." not in name.rpartition("/")[2]:  # A reader's computer opens a file by its extension.
        name += extension_for(found.media_type)
    page = absolute(request, "browse/asset", id=version.lineage.asset)
    # Browsers show no PDF under the sandbox that guards us from mirrored content, so it is handed over as a file.
    headers = _as_attachment(request, name) | {"Link": f'<{page}>; rel="collection"; type="text/html"'}
    count_it = partial(note_download, request, version, found)
    return await send(request, replace(servable, name=name), more_headers=headers, on_sending=count_it)


async def as_zip(request: web.Request) -> web.StreamResponse:
    """It needs whatever each of its files needs: a ZIP with some of them left out would pass for the whole."""
    archive = request.app[CONTEXT].archive
    version = await costly(request, asked_version, request, await reader_of(request))
    members = await costly(request, _members, archive, version)
    if not members:
        raise NoSuchEntity("We hold no file of this item.")
    if not all(servable.is_public for servable in members.values()):
        await require(request, UserRole.READER)
    name = entry_name(version.lineage.asset, version.lineage.number) + ".zip"
    headers = UNTRUSTED_CONTENT | {"Content-Type": "application/zip", "Cache-Control": "private"}
    await note_download(request, version, None)
    response = web.StreamResponse(headers=headers | _as_attachment(request, name))
    begun: list[Servable] = []
    chunks = _zipped(archive, members, version.lineage.stamp, begun)
    return await stream(request, response, chunks, lambda error: note_damage(request, begun[-1], error))


def _as_attachment(request: web.Request, path: str) -> dict[str, str]:
    name = quote(path.rpartition("/")[2], safe="")
    return search_engine_headers(request) | {"Content-Disposition": f"attachment; filename*=UTF-8''{name}"}


def _members(archive: Archive, version: Version) -> dict[str, Servable]:
    """Return the files by their paths."""
    paths = export_paths(version.package)
    judge = archive.restrictions.judge_of_bytes()
    members = {}
    for file in version.package.managed():
        if (servable := find_datastream(archive, file.sha256, judge)) is None:
            raise Damaged(f"the datastream {file.sha256} is not in the catalog")
        members[paths[file.id]] = servable
    return members


class _Pipe:
    """Takes what zipfile writes, until it is sent on."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> int:
        self._pieces.append(data)
        return len(data)

    def flush(self) -> None:
        """Nothing waits anywhere else."""

    def close(self) -> None:
        """There is nothing to free."""

    def take(self) -> bytes:
        data = b"".join(self._pieces)
        self._pieces.clear()
        return data


def _zipped(archive: Archive, members: dict[str, Servable], stamp: str, begun: list[Servable]) -> Iterator[bytes]:
    """Give the ZIP piece by piece. Each file joins `begun`, and is checked against its digest on the way."""
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w") as packed:
        for path, servable in members.items():
            begun.append(servable)
            entry = zipfile.ZipInfo(path, times.for_zip(stamp))
            entry.file_size = servable.extent.length
            entry.external_attr = 0o644 << 16
            with packed.open(entry, "w") as member:
                for chunk in archive.versions.read(servable.extent, servable.sha256):
                    member.write(chunk)
                    if data := pipe.take():
                        yield data
    yield pipe.take()
