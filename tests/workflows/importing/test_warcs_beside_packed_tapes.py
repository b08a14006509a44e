"""Only tapes say what in a WARC file is open, also if they are packed."""

import gzip
import io
import tarfile

import pytest

from support.mirror_driver import soon
from support.sample_imports import folder, tape_of, tarred, warc_record, zipped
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


INDEX = gzip.compress(b" CDX N b a m s k r M S V g\n")


@pytest.mark.parametrize("way", ["import", "inbox"])
def test_a_zip_of_warcs_with_a_gzipped_index_is_not_published_beside_its_tapes(mirror, tmp_path, way):
    (top := mirror.folder / "inbox").mkdir()
    tapes = folder(top / "tapes", {"tape.xml": tape_of(EMBARGOED)})
    crawl = zipped(top / "warcs.zip", {"crawl.warc": WARC, "crawl.cdx.gz": INDEX})
    if way == "import":
        mirror.run("import", tapes, crawl, "--access", "public", expect=(0, 1))
    else:
        with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
            soon(lambda: not crawl.exists())
    assert status(mirror, WARC) != 200


@pytest.mark.parametrize("way", ["deflate64", "damaged", "no namespace", "joined tars"])
def test_a_warc_is_not_published_beside_another_path_with_packed_tapes(mirror, tmp_path, way):
    crawl = folder(tmp_path / "warcs", {"crawl.warc": WARC})
    tape = tape_of(EMBARGOED)
    if way == "no namespace":
        tape = tape.replace(b' xmlns="http://library.lanl.gov/2005-08/aDORe/XMLtape/"', b"")
    packed = zipped(tmp_path / "tapes.zip", {"tape.xml": tape}, compression=8)
    data = bytearray(packed.read_bytes())
    if way == "deflate64":
        data[8] = data[data.index(b"PK\x01\x02") + 10] = 9
    if way == "damaged":
        data[40:60] = b"\xff" * 20
    packed.write_bytes(data)
    if way == "joined tars":
        first = tarred(tmp_path / "1.tar", {"readme.txt": b"hello"}).read_bytes()
        packed = tarred(tmp_path / "tapes.tar", {"tape.xml": tape})
        packed.write_bytes(first + packed.read_bytes())
    done = mirror.run("import", packed, crawl, "--access", "public", expect=(0, 1))
    assert status(mirror, WARC) != 200, done.err


@pytest.mark.parametrize("way", ["two paths", "one folder"])
def test_a_zip_with_a_gzipped_table_is_no_tape(mirror, tmp_path, way):
    crawl = folder(tmp_path / "box/site", {"crawl.warc": WARC})
    data = zipped(tmp_path / "box/data.zip", {"table.csv.gz": gzip.compress(b"a,b\n")})
    done = mirror.run(
        "import", *([data, crawl] if way == "two paths" else [crawl.parent]), "--access", "public", expect=(0, 1)
    )
    assert status(mirror, WARC) == 200, done.err


def test_a_zip_in_failed_does_not_make_the_inbox_refuse_every_crawl(mirror):
    (failed := mirror.folder / "inbox/failed").mkdir(parents=True)
    zipped(failed / "data.zip", {"table.csv.gz": gzip.compress(b"a,b\n")})
    crawl = folder(mirror.folder / "inbox/site", {"crawl.warc": WARC})
    with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
        soon(lambda: not crawl.exists())
    assert status(mirror, WARC) == 200


LINK = (tarfile.SYMTYPE, "readme.txt")


def crawl_tar(path, way):
    with tarfile.open(path, "w") as tar:
        link = tarfile.TarInfo("latest")
        link.type, link.linkname = tarfile.SYMTYPE, "crawl.warc"
        if way == "link first":
            tar.addfile(link)
        entry = tarfile.TarInfo("/data/crawl.warc" if way == "absolute" else "crawl.warc")
        entry.size = len(WARC)
        tar.addfile(entry, io.BytesIO(WARC))
        if way == "link last":
            tar.addfile(link)
    return path.read_bytes()


@pytest.mark.parametrize("way", ["link first", "absolute"])
def test_an_odd_tar_of_warcs_beside_zipped_tapes_is_closed(mirror, tmp_path, way):
    (box := tmp_path / "box").mkdir()
    zipped(box / "tapes.zip", {"tape.xml": tape_of(EMBARGOED)})
    content = crawl_tar(box / "warcs.tar", way)
    done = mirror.run("import", box, "--access", "public", expect=(0, 1))
    assert status(mirror, content) != 200, done.err


@pytest.mark.parametrize("way", ["import", "inbox"])
def test_a_folder_with_an_odd_tar_of_warcs_is_not_published_beside_its_tapes(mirror, way):
    (box := mirror.folder / "inbox/warcs").mkdir(parents=True)
    tapes = folder(mirror.folder / "inbox/tapes", {"tape.xml": tape_of(EMBARGOED)})
    content = crawl_tar(box / "warcs.tar", "link last")
    if way == "import":
        mirror.run("import", tapes, box, "--access", "public", expect=(0, 1))
    else:
        with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
            soon(lambda: not box.exists())
    assert status(mirror, content) != 200


@pytest.mark.parametrize("way", ["one folder", "two paths", "failed"])
def test_a_source_tarball_with_a_link_is_no_tape(mirror, way):
    top = mirror.folder / "inbox"
    crawl = folder(top / "site", {"crawl.warc": WARC})
    (other := top / ("failed" if way == "failed" else "code")).mkdir()
    tarred(other / "code.tgz", {"readme.txt": b"hello"}, LINK)
    if way == "failed":
        with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
            soon(lambda: not crawl.exists())
    else:
        mirror.run("import", *([top] if way == "one folder" else [other, crawl]), "--access", "public", expect=(0, 1))
    assert status(mirror, WARC) == 200


def test_a_cut_zip_of_tapes_still_closes_warcs(new_mirror, tmp_path):
    ours = new_mirror()
    warc = warc_record(THESIS)
    crawl = folder(tmp_path / "warcs", {"crawl.warc": warc})
    inner = zipped(tmp_path / "x.docx", {"a.txt": b"hi"}).read_bytes()
    packed = zipped(tmp_path / "tapes.zip", {"readme.docx": inner, "tape.xml": tape_of(EMBARGOED)})
    packed.write_bytes(packed.read_bytes()[:-60])
    done = ours.run("import", packed, crawl, "--access", "public", expect=(0, 1))
    assert status(ours, warc) != 200, done.err
