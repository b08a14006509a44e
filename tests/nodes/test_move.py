"""From one machine to PostgreSQL and S3."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support.damage import lose_catalog, outside_view, rot
from support.doc_examples import blocks, commands_in
from support.mirror_driver import soon
from support.sample_packages import Part, Work, digests, work, works
from support.servers import POSTGRES

WORKS = works(4)


@pytest.fixture
def stocked(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[3])
    mirror.run("harvest", expect=1)
    mirror.run("dismiss", "press", WORKS[3].id, "--reason", "broken at the source")
    mirror.run("withdraw", WORKS[2].id, "--reason", "a court order")
    mirror.run("audit")
    mirror.login("operator")
    return mirror


def everything(mirror):
    with mirror.serving():
        return outside_view(mirror), mirror.run("cert").out, mirror.log("OK"), mirror.log("notOK"), mirror.counts()


def test_the_manuals_move(press, stocked, new_mirror, postgres, s3):
    before, settings = everything(stocked), dict(stocked.tables["archive"])
    stocked.keep_in(postgres, s3)
    for command in ("status", "reindex", "cert"):
        assert "run `mirror move`" in stocked.run(command, expect=2).err
    move, audit = commands_in(blocks("sh")["nodes.md: Move up"])
    assert "copied and verified" in stocked.run(*move[1:]).out
    assert "already" in stocked.run("move").out
    node = new_mirror().join(stocked)
    stocked.tables["archive"] = settings
    for command in ("harvest", "reindex", "cert"):  # the old settings do not carry on alone
        assert "has moved" in stocked.run(command, expect=2).err
    shutil.rmtree(stocked.state)
    with node.set("server", listen=stocked.url[7:]).serving():
        assert (outside_view(stocked), node.run("cert").out, node.log("OK"), node.log("notOK"), node.counts()) == before
    press.asked.clear()
    press.publish(work(5))
    node.run("harvest")
    assert len(press.fetched()) == 2
    assert "no damage" in node.run(*audit[1:]).out
    written = [node.run(*words[1:-2]).out for words in commands_in(blocks("sh")["nodes.md: Logs"])]
    assert [len(text.splitlines()) for text in written] == [9, 2]


@pytest.mark.parametrize("order", [("postgres", "s3"), ("s3", "postgres")])
def test_one_half_can_move_before_the_other(stocked, postgres, s3, order):
    for half in order:
        stocked.keep_in(**{half: postgres if half == "postgres" else s3})
        assert "`mirror move`" in stocked.run("status", expect=2).err
        stocked.run("move")
        assert stocked.counts() == (3, 0, 3)
        assert "no damage" in stocked.run("audit").out
    assert stocked.held() == digests(*WORKS[:3])
    assert len(stocked.log("OK")) == 6


def test_a_move_that_is_killed_carries_on_and_uploads_nothing_twice(press, mirror, new_mirror, postgres, s3):
    press.publish(*works(25))
    mirror.set("archive", container_size=1).run("harvest")
    journal, process = mirror.state / "moved.txt", mirror.keep_in(postgres, s3).spawn("move")
    soon(lambda: journal.exists() and journal.read_text())
    process.kill()
    assert process.wait() == -signal.SIGKILL
    assert "`mirror move`" in mirror.run("status", expect=2).err
    for command in ("status", "reindex"):
        assert "on its way" in new_mirror().join(mirror).run(command, expect=2).err
    done = journal.read_text().splitlines()
    assert "100 containers" in mirror.run("move").out
    assert len(done) < 100 == len(journal.read_text().splitlines())
    assert mirror.held() == digests(*works(25))


def test_damage_is_moved_as_it_is_and_a_bad_upload_is_found(stocked, postgres, s3):
    damaged = rot(stocked, "*.arc", WORKS[0].parts[0].data)
    tape = stocked.containers("archive-*")[0]
    stocked.keep_in(postgres, s3).bucket.put(key := str(tape.relative_to(stocked.state)), tape.read_bytes()[::-1])
    assert f"{tape.name} reads back differently" in stocked.run("move", expect=3).err
    stocked.bucket.delete(key)
    assert f"{damaged.name} has changed" in stocked.run("move", expect=1).out
    assert "repaired the datastream" in stocked.run("audit", "--repair").out


@pytest.mark.parametrize("harm", ["is missing", "has changed"])
def test_damage_that_no_audit_has_seen_is_not_called_verified(press, mirror, s3, harm):
    press.publish(*WORKS)
    mirror.run("harvest")
    damaged = rot(mirror, "*.arc", WORKS[0].parts[0].data)
    if harm == "is missing":
        damaged.unlink()
    said = mirror.keep_in(s3=s3).run("move", expect=1).out
    assert f"{damaged.name} {harm}" in said
    assert "move: 2 containers" in said


def test_damage_that_only_a_checksum_file_shows_is_not_called_verified(press, mirror, s3):
    press.publish(Work("large", [Part("a.pdf", b"%PDF-" + bytes(300_000))]))  # too large to be read back
    mirror.run("harvest")
    mirror.run("audit")
    damaged = rot(mirror, "*.arc", "application/pdf")
    for path in list(mirror.state.rglob("events-*")):
        path.unlink()
    lose_catalog(mirror)
    mirror.run("reindex")
    assert f"{damaged.name} has changed" in mirror.keep_in(s3=s3).run("move", expect=1).out


def test_a_login_that_is_removed_between_two_moves_stays_removed(stocked, postgres):
    old = dict(stocked.tables["archive"])
    stocked.keep_in(postgres).run("move")
    new, stocked.tables["archive"] = stocked.tables["archive"], old
    (stocked.state / "catalog.moved.sqlite").rename(stocked.state / "catalog.sqlite")
    stocked.run("user", "remove", "operator")
    stocked.tables["archive"] = new
    stocked.run("move")
    assert "operator" not in stocked.run("user", "list").out


def test_what_is_harvested_between_two_tries_comes_along(press, stocked, postgres, s3):
    old = dict(stocked.tables["archive"])
    (blocker := stocked.state / "catalog.moved.sqlite").mkdir()  # the last step fails
    stocked.keep_in(postgres, s3).run("move", expect=3)
    blocker.rmdir()
    new, stocked.tables["archive"] = stocked.tables["archive"], old
    press.publish(work(7))
    stocked.run("harvest")
    stocked.tables["archive"] = new
    stocked.run("move")
    assert stocked.counts() == (4, 0, 4)
    assert "no damage" in stocked.run("audit").out
    del stocked.tables["archive"]["storage"]  # the old folder lacks that audit's tape
    assert "storage is not where" in stocked.run("reindex", expect=2).err


def test_another_archive_is_never_overwritten(press, stocked, new_mirror, postgres, s3):
    other = new_mirror().follow(press).keep_in(postgres, s3)
    other.run("harvest", expect=1)
    assert "set [archive] catalog or storage" in stocked.run("move", expect=2).err
    stocked.set("archive", storage=other.tables["archive"]["storage"])
    assert "of another archive" in stocked.run("move", expect=2).err
    stocked.set("archive", catalog=other.tables["archive"]["catalog"])
    assert "holds an archive already" in stocked.run("move", expect=2).err
    assert "no damage" in other.run("audit").out


def test_the_manuals_backup_of_the_database(press, node, new_mirror, postgres):
    press.publish(*WORKS)
    node.run("harvest")
    node.login("operator")
    before, folders = everything(node), (Path(POSTGRES).parent, Path(sys.executable).parent, os.environ["PATH"])

    def follow(name):
        environment = {"CATALOG": node.tables["archive"]["catalog"], "PATH": os.pathsep.join(map(str, folders))}
        environment["MIRROR_CONFIG"] = str(node.save())
        subprocess.run(["bash", "-ec", blocks("sh")[name]], cwd=node.folder, env=os.environ | environment, check=True)

    follow("nodes.md: Back up")
    node.set("archive", catalog=postgres.new_database())
    follow("nodes.md: Back up (2)")
    assert everything(node) == before
    assert "no signing key" in node.set("archive", catalog=postgres.new_database()).run("reindex").err
    forgetful = new_mirror().set("archive", storage=node.tables["archive"]["storage"])
    assert "set [archive] catalog" in forgetful.run("reindex", expect=2).err
