"""Only tapes say what in a WARC file is open, also if they are packed."""

import gzip

import pytest

from support.mirror_driver import soon
from support.sample_imports import folder, tape_of, warc_record, zipped
from support.sample_tapes import EMBARGOED
from support.sample_theses import THESIS, status

pytestmark = pytest.mark.slow


WARC = warc_record(THESIS)


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.mark.parametrize("way", ["gzipped", "named .tape", "password", "both zipped"])
def test_warc_files_beside_packed_tapes_are_not_published(mirror, tmp_path, way):
    box = folder(tmp_path / "box", {"crawl.warc": WARC})
    tape = tape_of(EMBARGOED)
    name = {"gzipped": "tape.xml.gz", "named .tape": "a.tape"}.get(way, "tape.xml")
    packed = zipped(box / "tapes.zip", {name: gzip.compress(tape) if way == "gzipped" else tape})
    content = WARC
    if way == "password":
        data = bytearray(packed.read_bytes())
        data[6] |= 1
        data[data.index(b"PK\x01\x02") + 8] |= 1
        packed.write_bytes(data)
    if way == "both zipped":
        (box / "crawl.warc").unlink()
        content = zipped(box / "warcs.zip", {"crawl.warc": WARC}).read_bytes()
    done = mirror.run("import", box, "--access", "public", expect=(0, 1))
    assert status(mirror, content) != 200, done.err


def test_a_folder_with_a_zip_of_tapes_does_not_publish_a_warc_beside_it(mirror, tmp_path):
    crawl = folder(tmp_path / "warcs", {"crawl.warc": WARC})
    (tapes := tmp_path / "tapes").mkdir()
    zipped(tapes / "tapes.zip", {"tape.xml": tape_of(EMBARGOED)})
    mirror.run("import", tapes, crawl, "--access", "public", expect=(0, 1))
    assert status(mirror, WARC) != 200


def test_the_inbox_does_not_publish_zipped_warc_files_beside_their_zipped_tapes(mirror):
    (box := mirror.folder / "inbox/box").mkdir(parents=True)
    zipped(box / "tapes.zip", {"tape.xml": tape_of(EMBARGOED)})
    content = zipped(box / "warcs.zip", {"crawl.warc": WARC}).read_bytes()
    with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
        soon(lambda: not box.exists())
    assert status(mirror, content) != 200
