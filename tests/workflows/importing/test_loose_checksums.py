"""A checksum list that comes beside its files, and in no folder with them, is checked too."""

import hashlib

import pytest

from support.mirror_driver import soon
from support.sample_imports import PDF, checksum_list, crawl, folder, warc_record

MD5 = hashlib.md5(PDF).hexdigest()
CRAWL = crawl(warc_record(PDF))
LISTED = {
    "a file": {"a.pdf": PDF, "a.pdf.md5": MD5.encode()},
    "two lists": {"a.pdf": PDF, "a.pdf.md5": MD5.encode(), "SHA256SUMS": checksum_list({"a.pdf": PDF})},
    "a folder": {"box/a.pdf": PDF, "SHA256SUMS": checksum_list({"box/a.pdf": PDF})},
    "tapes": CRAWL | {"SHA256SUMS": checksum_list(CRAWL)},
}


@pytest.fixture
def mirror(new_mirror):
    return new_mirror().set("inbox", folder="inbox", quiet_time=0.05)


def rotten(files):
    return {name: data.replace(b"thesis", b"theses") for name, data in files.items()}


def drop(mirror, files):
    """Return the folders that the names went to."""
    inbox = folder(mirror.folder / "inbox", files)
    with mirror.serving():
        soon(lambda: {path.name for path in inbox.iterdir()} <= {"done", "failed"})
    return {path.name for path in inbox.iterdir()}


@pytest.mark.parametrize("case", LISTED)
def test_the_inbox_refuses_what_differs_from_a_list(mirror, case):
    assert drop(mirror, rotten(LISTED[case])) == {"failed"}
    assert not mirror.held()


@pytest.mark.parametrize("case", LISTED)
def test_a_list_makes_no_asset_in_the_inbox(mirror, case):
    assert drop(mirror, LISTED[case]) == {"done"}
    assert mirror.held() == [hashlib.sha256(PDF).hexdigest()]


def test_a_list_waits_for_a_file_that_is_on_its_way(mirror):
    files = {"a.pdf.part": PDF + b"rot", "MD5SUMS": f"{MD5}  a.pdf", "z.pdf": PDF}
    inbox = folder(mirror.folder / "inbox", files)
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
        (inbox / "a.pdf.part").rename(inbox / "a.pdf")
        soon((inbox / "failed/MD5SUMS").exists, 5)
    assert "a.pdf does not match MD5SUMS" in (inbox / "failed/a.pdf.txt").read_text()


def test_lists_that_name_nothing_there_are_kept(mirror):
    lists = {"a.pdf.md5": MD5, "a.pdf.sha1": hashlib.sha1(PDF).hexdigest()}
    assert drop(mirror, lists | {"b.pdf": PDF + b"other"}) == {"done"}
    assert len(mirror.held()) == 3


@pytest.mark.parametrize("case", LISTED)
def test_an_import_of_all_the_names_checks_them(mirror, tmp_path, case):
    said = mirror.run("import", *folder(tmp_path / "x", rotten(LISTED[case])).iterdir(), expect=1).err
    assert "digest-mismatch" in said
    assert hashlib.sha256(rotten({"": PDF})[""]).hexdigest() not in mirror.held()
    mirror.run("import", *folder(tmp_path / "x", LISTED[case]).iterdir())
    assert hashlib.sha256(PDF).hexdigest() in mirror.held()
