"""A checksum list that comes beside its files, and in no folder with them, is checked too."""

import hashlib

import pytest

from support.mirror_driver import soon
from support.sample_imports import PDF, checksum_list, crawl, folder, mets_file, mets_of, warc_record
from support.sample_rights import CLOSED
from support.sample_theses import ABSTRACT, THESIS, bring, status

MD5 = hashlib.md5(PDF).hexdigest()
CRAWL = crawl(warc_record(PDF))
LISTED = {
    "a file": {"a.pdf": PDF, "a.pdf.md5": MD5.encode()},
    "two lists": {"a.pdf": PDF, "a.pdf.md5": MD5.encode(), "SHA256SUMS": checksum_list({"a.pdf": PDF})},
    "a folder": {"box/a.pdf": PDF, "SHA256SUMS": checksum_list({"box/a.pdf": PDF})},
    "made in its folder": {"box/a.pdf": PDF, "box.md5": checksum_list({"a.pdf": PDF, "box.md5": b""}, "md5")},
    "made on another disk": {"box/a.pdf": PDF, "SHA256SUMS": checksum_list({"C:\\work\\box\\a.pdf": PDF})},
    "named after its file": {"a.pdf": PDF, "a.sha256": checksum_list({"out/a.pdf": PDF})},
    "with no extension": {"a.pdf": PDF, "a.md5": MD5.encode()},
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


@pytest.fixture(params=["inbox", "import"])
def take(request, mirror, tmp_path):
    def by_hand(files):
        mirror.run("import", *sorted(folder(tmp_path / "x", files).iterdir()), expect=(0, 1))

    return by_hand if request.param == "import" else lambda files: drop(mirror, files)


def holds(mirror, content):
    return hashlib.sha256(content).hexdigest() in mirror.held()


@pytest.mark.parametrize(("name", "line"), [("ann/a.pdf", "a.pdf"), ("a.pdf", "bob/a.pdf"), ("a.pdf", "a")])
def test_a_list_fails_no_namesake_of_its_file(mirror, take, name, line):
    take({name: THESIS, "SHA256SUMS": checksum_list({line: PDF})})
    assert holds(mirror, THESIS)


@pytest.mark.parametrize("other", [b"no ZIP", b"rotten"])
def test_a_list_costs_only_the_deposits_that_fail(mirror, other):
    files = {"ann/a.pdf": THESIS, "bob.zip": b"no ZIP"}
    drop(mirror, files | {"bob.zip": other, "SHA256SUMS": checksum_list(files)})
    assert holds(mirror, THESIS)
    assert [path.name for path in mirror.folder.glob("inbox/done/*")] == ["ann"]
    assert "bob.zip" in (mirror.folder / "inbox/failed/SHA256SUMS.txt").read_text()
    assert ("digest-mismatch" in str(mirror.log("notOK", "import"))) is (other == b"rotten")


def test_a_list_does_not_make_one_limit_count_for_all(mirror, take, monkeypatch):
    monkeypatch.setattr("mirror.workflows.importing.members.MAX_MEMBERS", 2)
    take({"ann/a.pdf": THESIS, "ann/b.pdf": ABSTRACT, **LISTED["a file"]})
    assert holds(mirror, THESIS)
    assert holds(mirror, PDF)


HARMLESS = {
    "litter has changed": {"box/.DS_Store": b"new", "box.md5": checksum_list({"a.pdf": PDF, ".DS_Store": b"old"})},
    "a copy of the list": dict.fromkeys(("box.md5", "box/box.md5"), checksum_list({"a.pdf": PDF, "box.md5": b""})),
    "a copy of a list with whole paths": dict.fromkeys(
        ("box.md5", "box/box.md5"), checksum_list({"box/a.pdf": PDF, "box/box.md5": b""})
    ),
    "a folder of the same name above it": {
        "SHA256SUMS": checksum_list({"/box/box/a.pdf": PDF, "/box/unsent/a.pdf": THESIS})
    },
    "a folder of the same name": {
        "box/box/a.pdf": THESIS,
        "box.md5": checksum_list({"box/a.pdf": PDF, "box/box/a.pdf": THESIS}),
    },
    "a file of the same name": {"a.pdf": THESIS, "box.md5": checksum_list({"box/a.pdf": PDF, "a.pdf": THESIS})},
}


@pytest.mark.parametrize("case", HARMLESS)
def test_a_sound_folder_is_taken(mirror, take, case):
    take({"box/a.pdf": PDF} | HARMLESS[case])
    assert holds(mirror, PDF)


def test_a_document_takes_no_file_that_differs(mirror, take):
    take({"m.xml": mets_of(mets_file("a.pdf")), "a.pdf": THESIS, "a.pdf.md5": MD5})
    assert not holds(mirror, THESIS)


def test_a_restriction_counts_though_a_file_differs(mirror, take, tmp_path):
    files = {"box/mets.xml": mets_of(mets_file("t.pdf")), "box/t.pdf": THESIS}
    bring(mirror, folder(tmp_path / "first", files) / "box")
    take(files | {"box/rights.xml": CLOSED, "SHA256SUMS": checksum_list({"box/t.pdf": PDF})})
    assert status(mirror) == 401


def test_a_file_waits_for_a_list_that_is_on_its_way(mirror):
    inbox = folder(mirror.folder / "inbox", {"a.pdf": THESIS, "a.pdf.md5.part": MD5, "z.pdf": PDF})
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
        (inbox / "a.pdf.md5.part").rename(inbox / "a.pdf.md5")
        soon((inbox / "failed/a.pdf").exists, 5)


def test_a_link_that_the_operator_names_is_checked(mirror, tmp_path):
    box = folder(tmp_path / "x", {"store/1": THESIS, "a.pdf.md5": MD5})
    (box / "a.pdf").symlink_to("store/1")
    assert "digest-mismatch" in mirror.run("import", box / "a.pdf", box / "a.pdf.md5", expect=1).err


def test_a_list_fails_no_namesake_of_its_tape(mirror):
    drop(mirror, CRAWL | {"z.sha256": checksum_list({"bob/tape.xml": PDF})})
    assert holds(mirror, PDF)


def test_a_list_counts_though_it_is_refused_with_loose_rights(mirror):
    drop(mirror, rotten(LISTED["a folder"]) | {"rights.xml": CLOSED})
    assert not mirror.held()


def test_a_file_that_is_only_named_like_a_list_is_checked(mirror, take):
    take({"manifest.txt": b"Two crates", "SHA256SUMS": checksum_list({"manifest.txt": b"Ten crates"})})
    assert not holds(mirror, b"Two crates")


@pytest.mark.parametrize(
    ("start", "absent"), [("", "t.pdf"), ("/home/ann/", "t.pdf"), ("..\\", "t.pdf"), ("", "cargo manifest 1907.txt")]
)
def test_a_folder_that_lacks_a_listed_file_is_refused(mirror, take, start, absent):
    take({"box/a.pdf": PDF, "SHA256SUMS": checksum_list({f"{start}box/a.pdf": PDF, f"{start}box/{absent}": THESIS})})
    assert not holds(mirror, PDF)


def test_a_list_that_cannot_be_read_earns_a_warning(mirror, tmp_path):
    box = folder(tmp_path / "x", {"a.pdf": THESIS, "a.pdf.md5": f"a.pdf: {MD5}"})
    assert "a.pdf.md5: nothing was checked" in mirror.run("import", *box.iterdir()).err


def test_a_list_from_another_folder_earns_a_warning(mirror, tmp_path):
    top = folder(tmp_path / "x", LISTED["a folder"])
    assert "SHA256SUMS: nothing was checked" in mirror.run("import", top / "box/a.pdf", top / "SHA256SUMS").err


def test_an_absent_list_earns_a_warning(mirror, tmp_path):
    top = folder(tmp_path / "x", {"box/a.pdf": PDF, "SHA256SUMS": checksum_list({"box/a.pdf": PDF, "box/b.md5": b""})})
    assert "SHA256SUMS: nothing was checked" in mirror.run("import", *top.iterdir()).err
