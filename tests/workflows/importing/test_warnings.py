"""An import that succeeds still says what it has not stored, and what it has not opened."""

import pytest

from support.mirror_driver import soon
from support.sample_imports import CRAWLED, PDF, folder, tape_of, warc_record
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


def dated(path, year, *, is_closed=False, has_its_file=True):
    resource = f'<Resource mimeType="application/pdf" ref="{CRAWLED}"/>'
    rights = descriptor(CLOSED) if is_closed else ""
    package = didl_around(f"{descriptor(dublin_core(f'Log {year}'))}<Component>{rights}{resource}</Component>")
    tape = tape_of(package).replace(b"<date>2021", f"<date>{year}".encode())
    return folder(path / str(year), {"tape.xml": tape, **({"crawl.warc": warc_record(PDF)} if has_its_file else {})})


def test_a_late_record_is_said_not_to_be_stored(mirror, tmp_path):
    mirror.run("import", dated(tmp_path, 2001))
    mirror.run("import", dated(tmp_path, 2003))
    assert "2002-03-01T00:00:00Z is not stored" in mirror.run("import", dated(tmp_path, 2002)).err
    assert not mirror.run("import", dated(tmp_path, 2001)).err


@pytest.mark.parametrize("is_on_tape", [False, True])
def test_a_mirrors_late_version_is_said_not_to_be_stored(mirror, new_mirror, tmp_path, is_on_tape):
    donor = new_mirror()
    for text in ("first", "second"):
        donor.run("import", folder(tmp_path / "box", {"log.txt": text}), "--id", "box")
        donor.run("export", "box", tmp_path / text, "--format", "bagit")
    # The names of tapes that were begun in one second are in no order.
    tapes = sorted(donor.containers("archive-*.xml"), key=lambda tape: b'version="2"' in tape.read_bytes())
    first, second = tapes if is_on_tape else (tmp_path / "first", tmp_path / "second")
    arcs = donor.containers("*arc") if is_on_tape else []
    mirror.run("import", second, *arcs)
    assert "is not stored" in mirror.run("import", first, *arcs).err
    assert "is not stored" not in mirror.run("import", second, *arcs).err


def test_an_import_says_that_a_failed_tape_of_the_inbox_keeps_it_closed(mirror, tmp_path):
    mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public")
    failing = dated(mirror.folder / "inbox", 2005, is_closed=True, has_its_file=False)
    with mirror.serving():
        soon(lambda: not failing.exists())
    for _ in range(2):
        said = mirror.run("import", dated(tmp_path, 2001), "--access", "public").err
        assert "need a login" in said
        assert "2005-03-01" in said
    assert not mirror.run("import", dated(tmp_path, 2006), "--access", "public").err


def test_warnings_that_are_not_shown_are_counted(mirror, tmp_path):
    lists = {f"{number}.md5": f"{'0' * 32}  elsewhere" for number in range(12)}
    assert "2 more warnings" in mirror.run("import", folder(tmp_path / "box", lists)).err


@pytest.mark.parametrize(
    ("place", "status"), [(b"<tapeRecord>", 1), (b"</tape>", 1), (b"<!-- padded to a block -->", 0)]
)
def test_a_record_that_was_overwritten_with_zeros_is_reported(mirror, tmp_path, place, status):
    tape = tape_of(dublin_core("Log")) + b"<!-- padded to a block -->"
    box = folder(tmp_path / "box", {"tape.xml": tape.replace(place, bytes(300) + place)})
    assert "1 stored" in mirror.run("import", box, expect=status).out


def test_only_the_lines_that_a_target_adds_of_its_own_are_missed_in_its_bag(mirror, new_mirror, tmp_path):
    tags = {"Contact-Name": "Ann"}
    mirror.set("targets.shelf", folder="shelf", format="bagit", bag_info=tags, bag_profile="https://a.example/p")
    mirror.run("import", folder(tmp_path / "box", {"a.pdf": PDF}))
    mirror.run("deliver")
    assert new_mirror().run("import", *(mirror.folder / "shelf").iterdir()).err.endswith("not kept: Contact-Name\n")
