"""The import readers as targets for the fuzzer. An import may be refused; anything that is raised is a find."""

import gzip
import re
import shutil
import tempfile
from functools import cache
from pathlib import Path

from mirror.archive.archive import Archive
from mirror.archive.changes import RecordChange
from mirror.archive.spool.spool import Spool
from mirror.config.loading import settings_from
from mirror.formats.containers import tape, tape_payloads
from mirror.model.versions import Custody, Extent, Version
from mirror.workflows.importing.from_paths import changes_from
from mirror.workflows.importing.importer import Importer
from mirror.workflows.importing.options import ImportOptions

from .fuzzing import LINEAGE, URL, WORK
from .sample_imports import (
    PDF,
    bag,
    below,
    checksum_list,
    crawl,
    folder,
    mets_file,
    mets_of,
    pointing_at,
    tape_of,
    tarred,
    warc_record,
    zipped,
)
from .sample_packages import didl, dublin_core

_BETWEEN_FILES = re.compile(rb"\n=== ([\w.= -]{1,40}(?:/\w[\w.= -]{0,40}){0,4})\n")
_BAG = bag({"a b.pdf": PDF, "dc.xml": dublin_core("Log").encode()}, "Bag-Count: 1 of 2\n", ("md5", "sha3_256"))
_E_ARK = {
    "METS.xml": mets_of(mets_file("https://press/x/a.pdf"), divisions=pointing_at("representations/r/METS.xml")),
    "a.pdf": PDF,
    "representations/r/METS.xml": mets_of(mets_file("data/b.pdf", PDF)),
    "representations/r/data/b.pdf": PDF,
    "more/MD5SUMS": checksum_list({"c": b"c"}, "md5"),
    "more/c": b"c",
}
_CHUNKED = warc_record(b"2\r\nfo\r\n3;x\r\nund\r\n0\r\nA: b\r\n\r\n", "Transfer-Encoding: chunked\r\n")
_ZIPPED = warc_record(gzip.compress(PDF), "Content-Encoding: gzip\r\n", fields="WARC-Date: 2021\r\n")


@cache
def _workplace():
    scratch = tempfile.TemporaryDirectory()
    archive = Archive(settings_from({}, Path(scratch.name, "mirror.toml")))
    return scratch, archive, Spool(archive.layout.spool, "fuzz")


def _import(make):
    """What is taken must also be storable, in a form that reads."""
    scratch, archive, spool = _workplace()
    given = Path(scratch.name, "given")
    shutil.rmtree(given, ignore_errors=True)
    given.mkdir()
    for change in changes_from(Importer(archive=archive, spool=spool), [make(given)], ImportOptions()):
        if isinstance(change, RecordChange) and change.submission and (package := change.submission.package):
            placed = {stream.sha256: Extent("a", 0, 0) for stream in package.managed()}
            assert placed.keys() <= change.submission.content.keys()
            record = tape_payloads.write_version(
                Version(
                    lineage=LINEAGE,
                    custody=Custody(source="s", owner="s", owner_origin=URL, access="public"),
                    package=package,
                ),
                placed,
            )
            assert len(tape_payloads.read_version(tape.read_record(record)).package.managed()) == len(package.managed())
            for content in change.submission.content.values():
                content.discard()


def _as_one_file(name):
    return lambda data: _import(lambda given: folder(given, {name: data}) / name)


def _as_a_folder(data):
    """The input has a line `=== NAME` before each file."""
    _, *parts = _BETWEEN_FILES.split(data)
    files = {name.decode(): content for name, content in zip(parts[::2], parts[1::2], strict=True)}
    usable = {
        name for name in files if not name.startswith(".") and not any(other.startswith(f"{name}/") for other in files)
    }
    _import(lambda given: folder(given, {name: files[name] for name in usable}))


def _as_a_warc_file(data):
    _import(lambda given: folder(given, crawl(data)))


def _joined(files):
    return b"".join(b"\n=== %s\n%s" % (name.encode(), data) for name, data in files.items())


def seeds(name):
    with tempfile.TemporaryDirectory() as scratch:
        if name == "zip":
            contents = (below("box", _BAG), _E_ARK, {"Pläne\\a": b"a"})
            return [zipped(Path(scratch, "a.zip"), files).read_bytes() for files in contents]
        if name == "tar":
            return [tarred(Path(scratch, each), {"ä" * 60: b"a"} | _BAG).read_bytes() for each in ("a.tar", "a.tgz")]
    return {
        "bag": [_joined(_BAG | {"fetch.txt": b"http://press/c - data/c\n"}), _joined(_BAG), _joined(below("x", _BAG))],
        "mets-folder": [_joined(_E_ARK), _joined(below("x", _E_ARK))],
        "tapes": [_joined(crawl(_CHUNKED)), _joined({"t.xml": tape_of(didl(WORK, lambda _part: URL))})],
        "warc": [_CHUNKED, _ZIPPED + warc_record(PDF, fields=f"WARC-Block-Digest: sha1:{'A' * 32}\r\n")],
    }[name]


TARGETS = {
    "zip": _as_one_file("a.zip"),
    "tar": _as_one_file("a.tar"),
    "bag": _as_a_folder,
    "mets-folder": _as_a_folder,
    "tapes": _as_a_folder,
    "warc": _as_a_warc_file,
}
