"""A damaged copy of a file is never stored, and does not stand in the way of a sound one."""

import gzip

import pytest

from support.sample_imports import CRAWLED, PDF, crawl, exported, folder, imported, refused, warc_record

OTHER = warc_record(b"another page").replace(CRAWLED.encode(), b"http://127.0.0.1/other")


def packed(data):
    return gzip.compress(data, compresslevel=0)


def spoiled(data):
    return data.replace(b"thesis", b"thesiz", 1)


def batch(tmp_path, warc):
    return folder(tmp_path / "batch", {"tape.xml": crawl()["tape.xml"], "crawl.warc.gz": warc})


@pytest.mark.parametrize("pieces", [[warc_record(PDF), OTHER], [warc_record(PDF) + OTHER]], ids=["by record", "whole"])
def test_a_record_that_fails_its_gzip_checksum_is_not_stored(mirror, tmp_path, pieces):
    sound = packed(OTHER) + b"".join(map(packed, pieces))
    assert "gzip" in refused(mirror, batch(tmp_path, spoiled(sound)))
    assert list(imported(mirror, batch(tmp_path, sound))[1].values()) == [PDF]


@pytest.mark.parametrize(
    "warc",
    [packed(warc_record(PDF)) + packed(OTHER).replace(b"page", b"rage"), packed(warc_record(PDF) + OTHER)[:-20]],
    ids=["damaged", "cut off"],
)
def test_a_fault_in_a_later_record_costs_no_other(mirror, tmp_path, warc):
    mirror.run("import", batch(tmp_path, warc), expect=1)
    assert list(exported(mirror, "urn:x:box").values()) == [PDF]


@pytest.mark.parametrize("container", ["arc", "warc"])
def test_any_sound_copy_of_a_mirrors_file_will_do(mirror, new_mirror, tmp_path, container):
    donor = new_mirror().set("archive", container=container)
    donor.run("import", folder(tmp_path / "box", {"a.pdf": PDF}), "--id", "box")
    [tape] = donor.containers("archive-*.xml")
    [arc] = donor.containers("*arc")
    copies = {f"1.{container}": spoiled(arc.read_bytes()), f"2.{container}": arc.read_bytes()}
    mirror.run("import", folder(tmp_path / "batch", {tape.name: tape.read_bytes(), **copies}))
    assert exported(mirror, "box") == {"a.pdf": PDF}


def test_a_lone_crawl_that_is_damaged_near_its_start_is_refused(mirror, tmp_path):
    files = folder(tmp_path, {"crawl.warc.gz": spoiled(packed(warc_record(PDF)))})
    assert "CRC" in refused(mirror, files / "crawl.warc.gz")
