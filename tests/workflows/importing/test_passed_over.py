"""An import says what it does not keep, and where it had to guess."""

import pytest

from support.sample_imports import CRAWLED, PDF, crawl, exported, folder, mets_file, mets_of, warc_record
from support.sample_theses import THESIS

pytestmark = pytest.mark.slow

TWO_PLACES = '<file ID="f"><FLocat xlink:href="a.pdf"/><FLocat xlink:href="b.pdf"/></file>'


@pytest.mark.parametrize(
    "line", ["Contact-Name: Ann", "Source-Organization: A second one", "External-Identifier: urn:x:other"]
)
def test_a_line_added_to_the_info_of_our_own_bag(mirror, new_mirror, tmp_path, line):
    mirror.run("import", folder(tmp_path / "box", {"a.pdf": PDF}), "--id", "urn:x:box")
    mirror.run("export", "urn:x:box", bag := tmp_path / "bag", "--format", "bagit")
    other = new_mirror()
    assert not other.run("import", bag).err
    (bag / "tagmanifest-sha256.txt").unlink()
    info = (bag / "bag-info.txt").read_text().replace("External-Identifier: urn:x:box\n", "")
    (bag / "bag-info.txt").write_text(f"{info}{line}\n")
    assert line.partition(":")[0] in other.run("import", bag).err


@pytest.mark.parametrize("second", [PDF, PDF.replace(b"thesis", b"theses")])
def test_a_second_location_with_other_bytes(mirror, tmp_path, second):
    box = folder(tmp_path / "box", {"mets.xml": mets_of(TWO_PLACES), "a.pdf": PDF, "b.pdf": second})
    assert ("b.pdf" in mirror.run("import", box).err) is (second != PDF)


@pytest.mark.parametrize("name", ["a.pdf", "mets.xml"])
def test_a_url_that_ends_like_another_file(mirror, tmp_path, name):
    mets = mets_of(mets_file("a.pdf"), mets_file(url := f"http://127.0.0.1/small/{name}"))
    assert url in mirror.run("import", folder(tmp_path / "box", {"mets.xml": mets, "a.pdf": PDF})).err


def test_an_unlisted_file_takes_no_listed_files_id(mirror, tmp_path):
    listed = '<file ID="added1"><FLocat xlink:href="t.pdf"/></file>'
    box = folder(tmp_path / "box", {"mets.xml": mets_of(listed), "t.pdf": THESIS, "note.txt": "a note"})
    mirror.run("import", box)
    assert exported(mirror, "urn:x:box") == {"t.pdf": THESIS, "note.txt": b"a note"}


def resource(body, length, url=CRAWLED):
    head = f"WARC/1.1\r\nWARC-Type: resource\r\nWARC-Target-URI: {url}\r\nContent-Length: {length}\r\n\r\n"
    return head.encode() + body + b"\r\n\r\n"


@pytest.mark.parametrize("damage", ["line ends changed", "cut off and written on"])
def test_a_warc_record_that_does_not_end_where_it_says_is_not_stored(mirror, tmp_path, damage):
    if damage == "line ends changed":
        warc = resource(THESIS.replace(b"\n", b"\r\n"), len(THESIS))
    else:
        warc = resource(THESIS, len(THESIS))[:-200] + resource(b"another file " * 50, 650, "urn:x:other")
    mirror.run("import", folder(tmp_path / "batch", crawl(warc)), expect=1)
    assert not mirror.held()


def test_an_old_capture_does_not_silently_stand_in_for_a_truncated_one(mirror, tmp_path):
    old = warc_record(PDF, fields="WARC-Date: 2001-01-01T00:00:00Z\r\n")
    new = warc_record(THESIS[:99], fields="WARC-Date: 2021-03-01T00:00:00Z\r\nWARC-Truncated: length\r\n")
    assert mirror.run("import", folder(tmp_path / "batch", crawl(old, new)), expect=(0, 1)).err
