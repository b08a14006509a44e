"""`list`, `report`, dry runs, bulk export, and a change of our key."""

import csv
import io
import json
import shutil

import pytest

from support.ageing import clock, go_on_from
from support.damage import lose_catalog, rot
from support.sample_packages import Part, Work, work, works

WORKS = works(3)
BARE = Work("bare", [], "=A record without files", sets=("land",))


@pytest.fixture(
    params=["sqlite", pytest.param("postgres", marks=[pytest.mark.servers, pytest.mark.xdist_group("servers")])]
)
def held(request, press, mirror):
    """It holds two works and a record without files. One more work has failed."""
    if request.param == "postgres":
        mirror.keep_in(request.getfixturevalue("postgres"))
    press.publish(*WORKS, BARE)
    press.spoil(WORKS[1])
    mirror.run("harvest", expect=1)
    return mirror


def listed(mirror, *options):
    return [json.loads(line) for line in mirror.run("list", "--json", *options).out.splitlines()]


def names(mirror, *options):
    return sorted(row["identifier"].rpartition(":")[2] for row in listed(mirror, *options))


def test_each_filter_narrows_the_list(held):
    assert names(held) == ["bare", "w0", "w2"]
    assert names(held, "--set", "sea") == ["w0", "w2"]
    assert names(held, "--without-files") == ["bare"]
    assert names(held, "--verified", "signature", "bergen", "2") == ["w2"]
    assert names(held, "--until", "2001-01-01") == []
    assert [row["name"] for row in listed(held, "--files", "--media-type", "image/*")] == ["chart.png"] * 2


def test_the_csv_holds_no_formula(held):
    rows = csv.DictReader(io.StringIO(held.run("list", "--csv", "--without-files").out.lstrip("\ufeff")))
    assert [row["title"] for row in rows] == ["'=A record without files"]


def test_the_report_names_what_is_lacking(held):
    source = held.run("report", "--json").json["sources"]["press"]
    assert (source["assets"], source["listed"], source["files"]) == (3, 4, 4)
    assert [record["identifier"] for record in source["lacking_records"]] == [WORKS[1].id]
    assert "3 of the producer's 4" in held.run("report").out


def test_the_counts_follow_every_change_and_a_rebuild_agrees(press, held):
    press.wait(days=1)
    press.publish(Work("w0", [Part("text.pdf", b"%PDF-new")]))
    press.withdraw(BARE)
    held.run("harvest", expect=(0, 1))
    held.run("withdraw", WORKS[2].id, "--reason", "asked")

    def view():
        source = held.run("report", "--json").json["sources"]["press"]
        return listed(held), source["media_types"], source["sets"], source["without_files"]

    before = view()
    assert before[1:] == ({"application/pdf": {"files": 1, "bytes": 8}}, {"sea": 1, "sea:tides": 1}, 0)
    if "catalog" not in held.tables["archive"]:
        lose_catalog(held)
    held.run("reindex")
    assert view() == before


def test_a_dry_run_fetches_and_changes_nothing(press, mirror):
    press.publish(*WORKS)
    assert "3 records to take" in mirror.run("harvest", "--dry-run").out
    assert press.fetched() == []
    mirror.run("harvest")
    del press.entries[WORKS[0].id]
    assert WORKS[0].id in mirror.run("reconcile", "--dry-run", expect=1).out
    assert mirror.counts() == (3, 0, 3)


def test_failures_are_retried_and_dismissed_by_cause(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[1])
    press.offer("junk", "<none/>")
    mirror.run("harvest", expect=1)
    press.spoil(WORKS[1])
    mirror.run("dismiss", "press", "--error", "malformed", "--reason", "junk")
    assert list(mirror.failed()) == [WORKS[1].id]
    mirror.run("retry", "--error", "digest-mismatch")
    assert mirror.failed() == {}


def test_a_bulk_export_names_what_it_leaves_out_and_resumes(press, mirror, tmp_path):
    press.publish(*WORKS)
    mirror.run("harvest")
    mirror.run("withdraw", WORKS[0].id, "--reason", "asked")
    rot(mirror, "*.arc", WORKS[1].parts[0].data)
    first = mirror.run("export", "--all", tmp_path / "out", expect=1)
    assert f"{WORKS[0].id} is left out" in first.err
    assert f"{WORKS[1].id} was not exported" in first.err
    mirror.run("audit", "--repair", expect=(0, 1))
    assert "1 asset checked and written, 1 there already" in mirror.run("export", "--all", tmp_path / "out").out
    with (tmp_path / "out/index.csv").open(encoding="utf-8-sig") as index:
        paths = {row["identifier"]: row["path"] for row in csv.DictReader(index)}
    assert sorted(paths) == [WORKS[1].id, WORKS[2].id]
    assert (tmp_path / "out" / paths[WORKS[1].id] / "text.pdf").read_bytes() == WORKS[1].parts[0].data


def test_a_bulk_export_does_not_take_another_version_with_the_same_number_for_done(press, mirror, tmp_path):
    def harvest(edition):
        press.wait(days=1)
        press.publish(work(0, edition))
        with clock(minutes=edition):
            mirror.run("harvest")

    harvest(1)
    backup = shutil.copytree(mirror.state, mirror.folder / "backup")
    harvest(2)
    mirror.run("export", "--all", out := tmp_path / "out")
    go_on_from(mirror, backup)
    harvest(3)
    assert "another version 2" in mirror.run("export", "--all", out, expect=1).err
    [entry] = out.glob("*-v2")
    entry.rename(tmp_path / "aside")
    mirror.run("export", "--all", out)
    assert (entry / "text.pdf").read_bytes() == work(0, 3).parts[0].data
    assert "1 there already" in mirror.run("export", "--all", out).out


@pytest.mark.parametrize(("overlap", "status"), [("90d", 0), ("0", 1)])
def test_partners_with_the_old_certificate_harvest_during_the_overlap(press, mirror, new_mirror, overlap, status):
    press.publish(work(0))
    mirror.run("harvest")
    old_partner = new_mirror().follow(mirror)
    mirror.run("rotate-key", "--overlap", overlap)
    new_partner = new_mirror().follow(mirror)
    with mirror.serving():
        old_partner.run("harvest", expect=status)
        new_partner.run("harvest")
    assert new_partner.verified(work(0).id) == ["signature"] * 2
