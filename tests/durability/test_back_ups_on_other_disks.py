"""The manual's back-up and restore, and a repair, with a folder that is a link to another disk."""

import os
import re
import shutil
import subprocess

import pytest

from support.damage import flip, rewrite, rot
from support.mirror_driver import ROOT, without_privileges
from support.sample_packages import work, works

pytestmark = pytest.mark.slow


WORKS = works(3)


@pytest.fixture
def harvested(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    return mirror


def by_the_manual(mirror, number, change=lambda recipe: recipe):
    """Runs a recipe of the manual, without its `mirror` commands."""
    recipe = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/how-to/backup.md").read_text())[number]
    places = {"STATE": str(mirror.state), "BACKUP": str(mirror.folder / "backup")}
    recipe = change(re.sub(r"(?m)^mirror .*", "", recipe))
    return subprocess.run(["sh", "-ec", recipe], env=os.environ | places, capture_output=True, text=True, check=False)


def on_a_large_disk(mirror):
    disk = (mirror.state / "arcs").rename(mirror.folder / "large disk")
    (mirror.state / "arcs").symlink_to(disk)
    return disk


def test_the_manuals_back_up_mends_one_that_has_only_the_link(harvested):
    disk = on_a_large_disk(harvested)
    by_the_manual(harvested, 0, lambda recipe: recipe.replace("-aRk", "-aR"))  # This copies only the link.
    done = by_the_manual(harvested, 0)
    shutil.rmtree(disk)
    assert done.returncode or list(harvested.folder.glob("backup/arcs/*/*.arc")), done


def test_the_manuals_back_up_fails_if_a_disk_is_not_there(harvested):
    on_a_large_disk(harvested).rename(harvested.folder / "not mounted")
    done = by_the_manual(harvested, 0)
    assert done.returncode or done.stderr, done


@pytest.mark.parametrize("why", ["not mounted", "closed"])
def test_a_back_up_behind_a_link_that_cannot_be_followed_is_no_loss_to_accept(press, harvested, why):
    disk = harvested.folder / "other disk"
    shutil.copytree(harvested.state / "arcs", disk / "arcs")
    (backup := harvested.folder / "backup").mkdir()
    (backup / "arcs").symlink_to(disk / "arcs")
    disk.chmod(0) if why == "closed" else disk.rename(harvested.folder / "elsewhere")
    rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    without_privileges(harvested, "audit", "--repair", "--backup", backup, "--accept-loss", "no copy")
    assert "its loss is accepted" not in harvested.output(), harvested.output()


def test_the_manuals_back_up_copies_files_that_are_on_another_disk(harvested):
    disk = on_a_large_disk(harvested)
    assert by_the_manual(harvested, 0).returncode == 0
    shutil.rmtree(disk)
    assert list(harvested.folder.glob("backup/arcs/*/*.arc"))


def test_a_restore_keeps_a_link_to_a_new_empty_disk(harvested):
    disk = on_a_large_disk(harvested)
    by_the_manual(harvested, 0)
    shutil.rmtree(disk)
    done = by_the_manual(harvested, 1)
    assert done.returncode or (harvested.state / "arcs").is_symlink(), done.stderr


@pytest.mark.parametrize("part", ["logs", "keys", "arcs/*", "tapes", "tapes/archive"])
def test_a_restore_keeps_any_link_that_the_back_up_follows(press, harvested, part):
    harvested.run("cert")
    link = next(harvested.state.glob(part))
    link.symlink_to(link.rename(harvested.folder / "other disk"))
    assert by_the_manual(harvested, 0).returncode == 0
    press.wait(days=1)
    press.publish(work(7))
    harvested.run("harvest")
    harvested.run("audit")
    assert by_the_manual(harvested, 1).returncode == 0
    said = harvested.run("reindex", expect=(0, 1))
    audit = harvested.run("audit", expect=(0, 1))
    assert link.is_symlink(), (said.err, audit.out)


@pytest.mark.parametrize("harm", ["cut", "rot, dates not kept"])
def test_a_restore_puts_no_damaged_copy_over_a_good_file(harvested, harm):
    by_the_manual(harvested, 0)
    copy = next(harvested.folder.glob("backup/arcs/*/*.arc"))
    before = copy.stat()
    if harm == "cut":
        rewrite(copy, copy.read_bytes()[:500])
        os.utime(copy, ns=(before.st_atime_ns, before.st_mtime_ns))
    else:
        flip(copy, copy.read_bytes().index(WORKS[1].parts[0].data[:30]) + 5)
        os.utime(copy, (before.st_atime, before.st_mtime + 86400))
    shutil.rmtree(harvested.state / "tapes")
    by_the_manual(harvested, 1)
    harvested.run("reindex", expect=(0, 1))
    harvested.run("audit")


def test_a_restore_keeps_the_log_rows_of_what_is_still_held(press, harvested):
    by_the_manual(harvested, 0)
    press.wait(days=1)
    press.publish(work(7))
    harvested.run("harvest")
    rows = len(harvested.log("OK"))
    by_the_manual(harvested, 1)
    harvested.run("reindex")
    harvested.run("harvest")
    assert harvested.counts()[0] == 4
    assert len(harvested.log("OK")) == rows


@pytest.fixture
def saved(press, mirror):
    press.publish(*works(2))
    mirror.run("harvest")
    mirror.run("cert")
    mirror.login("reader")
    assert by_the_manual(mirror, 0).returncode == 0
    return mirror


def test_a_restore_brings_back_the_key_after_the_daemon_started_on_an_empty_disk(saved):
    cert = saved.run("cert").out
    shutil.rmtree(saved.state)
    with saved.serving():
        pass
    assert by_the_manual(saved, 1).returncode == 0
    saved.run("reindex")
    saved.run("audit")
    assert saved.run("cert").out == cert


@pytest.mark.parametrize("name", ["keys/signing.pem", "logins.json"])
def test_a_restore_mends_a_damaged_key_or_logins(saved, name):
    good = (saved.state / name).read_bytes()
    (saved.state / name).write_bytes(good[:40])
    assert by_the_manual(saved, 1).returncode == 0
    assert (saved.state / name).read_bytes() == good


def test_a_restore_from_a_missing_back_up_fails(saved):
    shutil.rmtree(saved.folder / "backup")
    assert by_the_manual(saved, 1).returncode
