"""Exports a version as a ZIP in kopal's Universal Object Format."""

import hashlib
import os
import zipfile
from pathlib import Path

from mirror.archive.archive import Archive
from mirror.archive.credentials.keys import load_signer
from mirror.formats.file_paths import export_paths
from mirror.formats.packages import uof_writer
from mirror.model import times
from mirror.model.errors import NotFound
from mirror.model.package import Datastream
from mirror.model.versions import Version
from mirror.signatures.enveloped import PLACEHOLDER, sign_enveloped
from mirror.workflows.exporting.formats import ExportOptions
from mirror.workflows.exporting.staging import VerifiedFiles, staged, standalone_didl


def export(archive: Archive, version: Version, destination: Path, options: ExportOptions) -> None:
    uof = _describe(archive, version, options)
    files = VerifiedFiles(archive, version)
    if options.dias and (reasons := list(uof.beyond_dias())):
        raise NotFound("\n".join(f"DIAS would not take {version.lineage.asset}: {reason}" for reason in reasons))
    signer = load_signer(archive.settings, archive.vault) if options.sign else None
    with staged(destination.absolute().parent, {destination.name}) as folder:
        with zipfile.ZipFile(folder / destination.name, "w") as packed:
            checksums = {stream.id: _pack(files, uof, stream, packed) for stream in version.package.managed()}
            didl = standalone_didl(version, uof.paths)
            mets = uof_writer.write_uof(uof, checksums, didl, times.now(), PLACEHOLDER if signer else "")
            packed.writestr(uof_writer.DOCUMENT, sign_enveloped(mets, signer) if signer else mets, zipfile.ZIP_DEFLATED)
        with (folder / destination.name).open("rb") as file:
            os.fsync(file.fileno())


def _describe(archive: Archive, version: Version, options: ExportOptions) -> uof_writer.Uof:
    history = archive.versions.history(version.lineage.asset)
    earlier = [row for row in history if not row.deleted and row.sequence < version.sequence]
    return uof_writer.Uof(
        version=version,
        earlier=[archive.versions.summary(row).lineage for row in earlier],
        paths=export_paths(version.package, [uof_writer.DOCUMENT]),
        creator=archive.settings.archive.name,
        for_dias=options.dias,
        urn=options.urn,
    )


def _pack(files: VerifiedFiles, uof: uof_writer.Uof, stream: Datastream, packed: zipfile.ZipFile) -> str:
    """Add the file to the ZIP, and return the checksum that the METS is to have for it."""
    entry = zipfile.ZipInfo(uof.paths[stream.id], times.for_zip(uof.version.lineage.stamp))
    entry.file_size = stream.size or 0
    entry.external_attr = 0o644 << 16
    sha1 = hashlib.sha1()
    with packed.open(entry, "w") as member:
        for chunk in files.chunks(stream):
            member.write(chunk)
            if uof.for_dias:
                sha1.update(chunk)
    return sha1.hexdigest() if uof.for_dias else stream.sha256
