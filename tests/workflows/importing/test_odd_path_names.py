"""A name that no package could hold costs only its own deposit."""

import pytest

from support.mirror_driver import soon
from support.sample_imports import PDF, crawl, folder, mets_file, mets_of, warc_record

ODD = "C:\\Users\\ann\\a.pdf"  # as some upload forms save a file


@pytest.fixture
def mirror(new_mirror):
    return new_mirror().set("inbox", folder="inbox", quiet_time=0.05)


def test_the_inbox_goes_on(mirror):
    inbox = folder(mirror.folder / "inbox", {ODD: b"odd", "z.pdf": PDF})
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists, 5)
    assert "forbidden-location" in (inbox / f"failed/{ODD}.txt").read_text()


def test_it_is_reported_beside_tapes(mirror, tmp_path):
    box = folder(tmp_path / "box", crawl(warc_record(PDF)) | {ODD: b"odd"})
    assert f"{ODD}: malformed" in mirror.run("import", box, expect=1).err


def test_a_document_beside_it_finds_its_files(mirror, tmp_path):
    box = folder(tmp_path / "box", {"m.xml": mets_of(mets_file("t.pdf")), "streams/t.pdf": PDF, ODD: b"odd"})
    mirror.run("import", box / "m.xml")


def test_a_refusal_names_the_folder_above(mirror, tmp_path):
    box = folder(tmp_path / "box", {"mets.xml": b"<cut", "sub/a.pdf": PDF})
    assert "box: malformed" in mirror.run("import", box / "sub/..", expect=1).err
