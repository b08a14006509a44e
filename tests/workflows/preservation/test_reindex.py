"""The catalog is rebuilt from the containers, and a back-up is restored as the manual says."""

import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from support.damage import change_catalog, lose_catalog, outside_view, rewrite, rot
from support.mirror_driver import ROOT, soon
from support.sample_packages import digests, work, works
from support.sample_theses import OPEN_ABSTRACT, OPEN_THESIS, offer, status

WORKS = works(5)


@pytest.fixture
def lived_in(press, mirror, dspace, new_repository):
    """Two editions, a deletion, a withdrawal, one undone, a dismissal, a repair, deliveries and a closed source."""
    press.publish(*WORKS)
    press.spoil(WORKS[4])
    dspace.publish(work(9))
    mirror.follow(dspace, "dspace", access="restricted").login("operator")
    with new_repository().serving() as target:
        mirror.deliver_to(target, sources=["press"]).run("harvest", expect=1)
        press.wait(days=1)
        press.publish(work(0, edition=2))
        press.withdraw(WORKS[1])
        mirror.run("dismiss", "press", WORKS[4].id, "--reason", "broken at the source")
        mirror.run("harvest")
        for number, undo in ((2, []), (3, []), (3, ["--undo"])):
            mirror.run("withdraw", WORKS[number].id, "--reason", "a court order", *undo)
        rot(mirror, "*.arc", WORKS[3].parts[0].data)
        mirror.run("audit", "--repair")
        with mirror.serving():
            mirror.run("deliver")
        yield mirror


def both_views(mirror):
    with mirror.serving():
        view = outside_view(mirror)
        view["closed"] = mirror.get(f"/datastreams/{work(9).parts[0].sha256}").status_code
    view["shown"] = [mirror.run("show", each.id, "--json").json for each in WORKS[:4]]
    dismissed = mirror.run("failures", "--dismissed", "--json").json["failures"]
    return view | {"counts": (mirror.counts(), mirror.pending(), mirror.failed(), [f["identifier"] for f in dismissed])}


@pytest.mark.parametrize("catalog", ["kept", "lost", "garbled"])
@pytest.mark.slow
def test_nobody_sees_a_difference(lived_in, catalog):
    before = both_views(lived_in)
    assert before["shown"][0]["delivered_to"]
    assert before["closed"] == 401
    assert all(before.values())
    if catalog != "kept":
        lose_catalog(lived_in)
    if catalog == "garbled":
        (lived_in.state / "catalog.sqlite").write_bytes(b"rubbish" * 999)
    lived_in.run("reindex")
    assert both_views(lived_in) == before
    taped = len(lived_in.taped("archive"))
    lived_in.run("harvest")
    lived_in.run("audit")
    assert len(lived_in.taped("archive")) == taped


@pytest.fixture
def stocked(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    return mirror


def test_without_a_catalog_every_other_command_refuses(stocked):
    lose_catalog(stocked)
    for command in ("harvest", "status", "audit", "serve", "retry", "reconcile", "failures", "cert", "user list"):
        assert "mirror reindex" in stocked.run(*command.split(), expect=3).err
    assert not (stocked.state / "catalog.sqlite").exists()


@pytest.mark.parametrize("harm", ["record", "tape", "arc"])
def test_it_works_around_damage_and_the_repair_finishes_the_job(stocked, harm):
    if harm == "record":
        rot(stocked, "archive-*", "no. 2")
    else:
        stocked.containers("*.arc" if harm == "arc" else "archive-*")[0].unlink()
    lose_catalog(stocked)
    assert "damaged: " in stocked.run("reindex", expect=1).out
    assert stocked.counts() == (5, 0, 5)
    stocked.run("audit", "--repair", expect=1 if harm == "tape" else 0)  # A lost tape may have held a deposit too.
    with stocked.serving():
        assert stocked.offered() == {each.id: digests(each) for each in WORKS}


@pytest.mark.parametrize("change", ["length = length + 1", f"sha256 = '{'0' * 64}'"])
def test_it_takes_over_no_error_from_the_old_catalog(stocked, change):
    change_catalog(stocked, f"UPDATE containers SET {change}")
    stocked.run("audit", expect=1)
    stocked.run("reindex", expect=(0, 1))
    stocked.run("audit")


def test_a_newer_tape_is_refused_and_the_old_catalog_stays(stocked):
    (tape,) = stocked.containers("archive-*")
    rewrite(tape, tape.read_bytes().replace(b'format="1"', b'format="2"', 1))
    assert "from a newer release" in stocked.run("reindex", expect=2).err
    assert stocked.counts() == (5, 0, 5)
    assert not list(stocked.state.glob("catalog.new*"))


def test_it_refuses_while_the_daemon_runs(stocked):
    with stocked.serving():
        assert "the daemon is running" in stocked.run("reindex", expect=3).err


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.slow
def test_the_manuals_backup_and_restore(press, stocked, tmp_path):
    manual = (ROOT / "docs/how-to/backup.md").read_text()
    places = {"STATE": str(stocked.state), "BACKUP": str(tmp_path / "backup"), "MIRROR_CONFIG": str(stocked.file)}
    places["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

    def follow(heading):
        steps = re.search(rf"(?s)## {heading}\n.*?```sh\n(.*?)```", manual)[1]
        subprocess.run(["sh", "-ec", steps], env=os.environ | places, check=True, capture_output=True)

    stocked.login("operator")
    certificate = stocked.run("cert").out
    with stocked.serving():
        before = outside_view(stocked)
    press.wait(days=1)
    press.publish(late := work(8))
    with stocked.follow(press, schedule="0.1s").serving():
        soon(lambda: stocked.containers("archive-*.open"))
        follow("Back up")
        rewrite(stocked.containers("*.arc")[0], b"")
        follow("Back up")  # must keep the good copy
    shutil.rmtree(stocked.state)
    stocked.follow(press).save()
    follow("Restore")
    with stocked.serving():
        assert outside_view(stocked) | {"FixityCheck": []} == before
    assert stocked.run("cert").out == certificate
    stocked.run("harvest")
    assert stocked.held() == digests(*WORKS, late)


KILLED_HALFWAY = """
import signal
from mirror.archive.maintenance.catalog_builder import Builder
from mirror.cli import main
Builder.add_records = lambda _self: signal.raise_signal(signal.SIGKILL)
main()
"""


def test_a_rebuild_that_was_killed_is_not_in_the_way_of_the_next(stocked):
    lose_catalog(stocked)
    assert stocked.spawn("reindex", program=[sys.executable, "-c", KILLED_HALFWAY]).wait(30) == -signal.SIGKILL
    stocked.run("reindex")
    assert not list(stocked.state.glob("spool/*"))


def spoil_table(mirror, name):
    path = mirror.state / "catalog.sqlite"
    with closing(sqlite3.connect(path)) as catalog:
        [page] = catalog.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (name,)).fetchone()
        [size] = catalog.execute("PRAGMA page_size").fetchone()
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)


@pytest.mark.parametrize("harm", ["a log", "log_outbox", "facts"])
def test_an_old_catalog_that_can_only_be_read_still_gives_its_withdrawal(new_mirror, bare, harm):
    mirror = new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    mirror.run("withdraw", "a", "--reason", "court order")
    rot(mirror, "events-*", "court order")
    if harm == "a log":
        (log := mirror.state / "logs/press/OK.csv").unlink()
        log.mkdir()
        offer(bare, OPEN_THESIS, OPEN_ABSTRACT)
        mirror.run("harvest", expect=3)
        mirror.run("reindex", expect=3)
        log.rmdir()
    else:
        spoil_table(mirror, harm)
    mirror.run("reindex", expect=1)
    assert status(mirror) == 410


def test_it_says_so_if_the_old_catalog_is_of_no_use(stocked):
    spoil_table(stocked, "alembic_version")
    assert "nothing is taken from the old catalog" in stocked.run("reindex").err


def test_a_rebuild_drops_no_row_that_waits_for_its_log(press, mirror):
    (log := mirror.state / "logs/press/OK.csv").mkdir(parents=True)
    press.publish(work(0))
    mirror.run("harvest", expect=3)
    assert "OK.csv" in mirror.run("reindex", expect=3).err
    log.rmdir()
    mirror.run("reindex")
    assert len(mirror.log("OK")) == len(work(0).parts)


@pytest.mark.parametrize("row", ["'press', 'OJ', 0, x'41'", "'press', 'OK', 'nought', x'41'"])
def test_a_damaged_row_that_waits_for_its_log_stops_no_rebuild(stocked, row):
    change_catalog(stocked, f"INSERT INTO log_outbox (source, log, start, rows) VALUES ({row})")
    assert "old catalog" in stocked.run("reindex").err
