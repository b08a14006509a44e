"""Kills, I/O errors, power cuts and a full disk. What was acknowledged is whole, and nothing is lost or doubled."""

import errno
import itertools
import json
import os
import resource
import shutil
import sqlite3
import sys
import tarfile
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

from mirror.archive.storage.durable import Step
from mirror.archive.tables.containers import Containers

from support.crash_points import assert_recovers, at_step, die_at
from support.damage import back_up, rot
from support.mirror_driver import ROOT, select, soon
from support.producer import Answer
from support.sample_packages import digests, work, works
from support.simulated_disk import path_of, power_cuts

WORKS = works(2)
_FILLING_AFTER_THE_BUILD = """
import resource
from mirror.archive.maintenance import reindex
from mirror.cli import main
def build(*arguments, real=reindex._build):
    real(*arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
reindex._build = build
main()
"""
_FAILING_AT_THE_SWAP = """
import os, resource
from mirror.archive.maintenance import reindex
from mirror.cli import main
def replace(*arguments, real=reindex._replace):
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
    reindex.sync_folder = lambda folder: os.fsync(1 << 20)
    real(*arguments)
reindex._replace = replace
main()
"""


@pytest.mark.parametrize("step", Step)
def test_a_kill_at_any_step(press, mirror, step):
    press.publish(*WORKS)
    die_at(mirror, step)
    assert_recovers(mirror, WORKS)


@pytest.mark.parametrize("step", [Step.DATASTREAMS_SYNCED, Step.TAPES_SYNCED, Step.CATALOG_COMMITTED])
def test_a_kill_leaves_no_worker_behind(press, mirror, step):
    def is_a_worker_of_ours(process):
        with suppress(OSError):
            return f"MIRROR_CONFIG={mirror.file}".encode() in (process / "environ").read_bytes()

    press.publish(*WORKS)
    die_at(mirror, step, with_workers=True)
    soon(lambda: not any(map(is_a_worker_of_ours, Path("/proc").glob("[0-9]*"))))
    assert_recovers(mirror, WORKS)


@pytest.mark.parametrize("step", [step for step in Step if step.startswith(("seal", "log"))])
def test_a_second_kill_at_any_step_of_the_recovery(press, mirror, step):
    press.publish(*WORKS)
    die_at(mirror, Step.CATALOG_COMMITTED)
    press.asked.clear()
    die_at(mirror, step)
    assert not press.asked
    assert_recovers(mirror, WORKS)
    assert not press.fetched()


class Failing:
    """Fails the one call with this number. A write gets half-way first."""

    def __init__(self, number):
        self.has_failed, self._calls = False, itertools.count(-number)

    def _is_due(self):
        self.has_failed |= (is_due := next(self._calls) == 0)
        return is_due

    def call(self, real, descriptor, *data):
        if "/state/" in f"{path_of(descriptor)}/" and self._is_due():
            if data:
                real(descriptor, data[0][: len(data[0]) // 2])
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(descriptor, *data)

    def commit(self, _connection):
        if self._is_due():
            raise sqlite3.OperationalError("disk I/O error")


@pytest.mark.parametrize("call", ["write", "fsync", "commit"])
def test_an_io_error_at_each_write_fsync_and_transaction(press, mirror, tmp_path, call):
    press.publish(*WORKS)
    mirror.run("status")
    empty = shutil.copytree(mirror.state, tmp_path / "empty")
    for number in itertools.count():
        failing = Failing(number)
        with pytest.MonkeyPatch.context() as patch:
            if call == "commit":
                event.listen(Engine, "commit", failing.commit)
            else:
                patch.setattr(os, call, partial(failing.call, getattr(os, call)))
            try:
                done = mirror.run("harvest", expect=(0, 3))
            finally:
                if call == "commit":
                    event.remove(Engine, "commit", failing.commit)
        if not failing.has_failed:
            break
        assert "I/O error" in done.err or "Input/output error" in done.err, number
        assert done.status == 3 or mirror.counts() == (2, 0, 2)
        assert_recovers(mirror, WORKS)
        shutil.rmtree(mirror.state)
        shutil.copytree(empty, mirror.state)
    assert number >= 6


@pytest.mark.parametrize("with_workers", [False, True])
def test_a_power_cut_at_any_moment(press, mirror, with_workers):
    press.publish(*WORKS)
    rows = []
    for _ in power_cuts(mirror, with_workers=with_workers):
        rows.append(len(mirror.log("OK")))
        assert_recovers(mirror, WORKS)
    assert len(rows) > 12
    assert rows[0] == 0
    assert rows[-1] == 4


@pytest.mark.parametrize("unsynced", [".arc.open", "/archive-"])
def test_the_simulated_cut_shows_a_missing_fsync(press, mirror, unsynced):
    press.publish(*WORKS)
    list(power_cuts(mirror, unsynced))
    assert WORKS[0].id in mirror.run("audit", expect=1).out


def limit_files(process, size):
    """The kernel then refuses to let a file grow, as it does on a full disk."""
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.mark.parametrize(("size", "room"), [(600, 40_000), (400_000, 1_000_000), (3_000_000, 1_000_000)])
def test_a_full_disk_stops_the_run_and_blames_no_package(press, mirror, size, room):
    """The catalog, an ARC file and the spool fill up in turn."""
    press.publish(*(published := works(2, size=size)))
    mirror.run("status")
    limit_files(process := mirror.spawn("harvest"), room)
    assert process.wait(30) == 3
    assert "cannot " in mirror.output()
    assert not mirror.failed()
    assert_recovers(mirror, published)


def test_the_daemon_warns_keeps_serving_and_carries_on(press, mirror, new_site):
    press.publish(first := work(0))
    mirror.run("harvest")
    hook = new_site(lambda _ask: Answer())
    mirror.set("archive", low_space="900000TB").set("alerts", webhook=hook.origin)
    with mirror.follow(press, schedule="0.2s").daemon() as process:
        assert json.loads(soon(lambda: hook.asked)[0].body)["event"] == "space-low"
        limit_files(process, 20_000)
        press.wait(days=1)
        press.publish(second := work(1, size=50_000))
        soon(lambda: "could not finish" in mirror.output())
        assert mirror.offered() == {first.id: digests(first)}
        limit_files(process, resource.RLIM_INFINITY)
        soon(lambda: len(mirror.offered()) == 2)
    assert_recovers(mirror, [first, second])


def test_nothing_is_cut_while_a_failed_transaction_may_still_land(press, mirror):
    """After a failed fsync it is whole in SQLite's journal, where the next process finds it."""

    def commit(connection):
        if connection.connection.driver_connection.in_transaction:
            raise sqlite3.OperationalError("disk I/O error")

    press.publish(*WORKS)
    with at_step(Step.TAPES_SYNCED, lambda: event.listen(Engine, "commit", commit)):
        try:
            mirror.run("harvest", expect=3)
        finally:
            event.remove(Engine, "commit", commit)
    assert len(mirror.containers("*.open")) == 3
    assert_recovers(mirror, WORKS)


def test_a_disk_that_fills_at_the_end_of_a_rebuild_leaves_the_old_catalog(press, mirror):
    """The new catalog is then whole only together with its journal."""
    press.publish(*WORKS)
    mirror.run("harvest")
    assert mirror.spawn("reindex", program=[sys.executable, "-c", _FILLING_AFTER_THE_BUILD]).wait(30) == 3
    assert mirror.counts() == (2, 0, 2)
    assert not list(mirror.state.glob("catalog.new*"))


def test_the_old_catalog_is_never_parted_from_a_journal_that_it_needs(press, mirror):
    press.publish(*WORKS)
    mirror.run("audit")
    die_at(mirror, Step.CATALOG_COMMITTED)
    assert mirror.spawn("reindex", program=[sys.executable, "-c", _FAILING_AT_THE_SWAP]).wait(30) == 3
    assert mirror.counts() == (2, 0, 2)
    assert_recovers(mirror, WORKS)


def test_nothing_is_cut_while_a_dead_writers_transaction_may_still_land(press, mirror):
    """Those who have the catalog open do not see it in the journal. Only a later transaction rules it out."""

    def look():
        with closing(sqlite3.connect(mirror.state / "catalog.sqlite")) as catalog:
            seen.append(catalog.execute("SELECT count(*) FROM facts WHERE name = 'failed commit'").fetchone()[0])

    seen = []
    press.publish(*WORKS)
    die_at(mirror, Step.TAPES_SYNCED)
    with at_step(Step.SEAL_RENAMED, look):
        assert_recovers(mirror, WORKS)
    assert seen[0]


def test_a_rebuild_does_not_give_up_an_old_catalog_for_a_write_that_fails(new_mirror, monkeypatch):
    """It may be all that knows of a withdrawal."""
    mirror = new_mirror()
    with tarfile.open(ROOT / "tests/released/format-1.tar.xz") as state:
        state.extractall(mirror.folder)
    failures = [OSError(errno.EIO, os.strerror(errno.EIO))]

    def fail_once(_folder):
        if failures:
            raise failures.pop()

    monkeypatch.setattr("mirror.archive.catalog.sqlite.sync_folder", fail_once)
    mirror.run("reindex", expect=3)
    assert "nothing is taken" not in mirror.run("reindex").err


def test_a_restore_that_fails_half_way_leaves_no_asset_out_of_search(press, mirror):
    """The good tape is in place by then, so the next repair finds nothing to restore."""

    def fail(*_arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    press.publish(*WORKS)
    mirror.run("harvest")
    backup = back_up(mirror)
    rot(mirror, "archive-*", WORKS[1].id)
    mirror.run("reindex", expect=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Containers, "note_shape", fail)
        mirror.run("audit", "--repair", "--backup", backup, expect=3)
    mirror.run("audit")
    with mirror.serving():
        assert len(select(mirror.xml("/sru/entities", query="tides"), "//mets:mets")) == 2
