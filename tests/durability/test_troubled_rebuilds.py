"""A rebuild gives up the old catalog only for damage, and then only its damaged rows."""

import re
import subprocess
import sys
import tarfile
import threading

import pytest
from obstore.exceptions import GenericError

from mirror.archive.maintenance.salvage import Salvage
from mirror.archive.storage.bucket import Bucket
from mirror.archive.storage.durable import Step
from mirror.model.events import ACCESS_KINDS

from support.crash_points import die_at
from support.damage import change_catalog, flip, lose, lose_catalog, rewrite
from support.mirror_driver import ROOT, soon, without_privileges
from support.outside_tools import needs
from support.sample_packages import works

pytestmark = pytest.mark.slow


WORKS = works(3)
_FULL_DURING_SALVAGE = """
import resource
from mirror.archive.maintenance.salvage import Salvage
from mirror.cli import main
def take_from(*arguments, real=Salvage.take_from):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, resource.RLIM_INFINITY))
    real(*arguments)
    resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
Salvage.take_from = take_from
main()
"""
_BAD_SECTOR = r"""
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
ssize_t pread64(int fd, void *to, size_t size, off64_t at) {
    struct stat file;
    if (at < 4096 && !fstat(fd, &file) && file.st_ino == strtoull(getenv("BAD_INODE"), 0, 10)) return errno = EIO, -1;
    return ((ssize_t (*)(int, void *, size_t, off64_t))dlsym(RTLD_NEXT, "pread64"))(fd, to, size, at);
}
"""


def is_withdrawn(mirror):
    return "withdrawn" in mirror.run("export", WORKS[1].id, mirror.folder / "out", expect=(0, 1)).err


def lose_the_withdrawals_tape(mirror):
    (tape,) = (path for path in mirror.containers("events-*") if b"a court order" in path.read_bytes())
    for path in tape.parent.glob(f"{tape.name}*"):
        path.unlink()


@pytest.fixture
def harvested(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    return mirror


@pytest.mark.parametrize("where", ["spool", "new catalog"])
def test_a_write_that_fails_during_salvage_is_not_blamed_on_the_old_catalog(harvested, where):
    many = "WITH RECURSIVE n(i) AS (SELECT 1000 UNION ALL SELECT i + 1 FROM n WHERE i < 30000) "
    if where == "spool":
        visits = f"SELECT i, 'urn:x:' || i, '{ACCESS_KINDS[0]}', '2026-01-01T00:00:00Z', 'x', '[]', '', 0, 0, 0 FROM n"
        columns = "sequence, id, kind, at, subject, details, container, start, length, damaged"
        change_catalog(harvested, f"{many} INSERT INTO events ({columns}) {visits}")
    else:
        notes = "SELECT 'steady ' || hex(randomblob(100)), 'true' FROM n"
        change_catalog(harvested, f"{many} INSERT INTO facts (name, value) {notes}")
    harvested.run("withdraw", WORKS[1].id, "--reason", "a court order")
    lose_the_withdrawals_tape(harvested)
    status = harvested.spawn("reindex", program=[sys.executable, "-c", _FULL_DURING_SALVAGE]).wait(60)
    assert (status, is_withdrawn(harvested), "old catalog gives no more" in harvested.output()) == (3, True, False)


@needs("cc")
def test_a_bad_sector_at_the_start_of_the_old_catalog_stops_no_rebuild(harvested, tmp_path):
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "bad.so"], input=_BAD_SECTOR.encode(), check=True
    )
    env = {"LD_PRELOAD": str(tmp_path / "bad.so"), "BAD_INODE": str((harvested.state / "catalog.sqlite").stat().st_ino)}
    assert harvested.spawn("reindex", env=env).wait(60) == 0, harvested.output()


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE facts SET value = 'q' WHERE name = 'commits'",
        "INSERT INTO facts VALUES ('owed closings', '[[')",
    ],
)
def test_no_damaged_row_stops_a_rebuild(harvested, damage):
    change_catalog(harvested, damage)
    harvested.run("reindex")


def test_a_row_that_is_no_utf8_costs_that_row_only(harvested):
    harvested.run("audit")
    harvested.run("withdraw", WORKS[1].id, "--reason", "a court order")
    lose_the_withdrawals_tape(harvested)
    change_catalog(harvested, "UPDATE events SET at = CAST(x'b2' AS TEXT) || substr(at, 2) WHERE sequence = 1")
    harvested.run("reindex", expect=1)
    assert is_withdrawn(harvested)


def test_an_old_catalog_is_not_given_up_for_being_read_only(new_mirror):
    mirror = new_mirror()
    with tarfile.open(ROOT / "tests/released/format-1.tar.xz") as state:
        state.extractall(mirror.folder, filter="data")
    (mirror.state / "catalog.sqlite").chmod(0o444)
    status = without_privileges(mirror, "reindex")
    assert "nothing is taken" not in mirror.output(), (status, mirror.output())


def test_a_query_that_is_cancelled_in_a_rebuild_does_not_cost_the_database(press, mirror, postgres, monkeypatch):
    import psycopg

    press.publish(*WORKS)
    mirror.keep_in(postgres).run("harvest")
    mirror.run("withdraw", WORKS[1].id, "--reason", "a court order")
    lose_the_withdrawals_tape(mirror)
    url = mirror.tables["archive"]["catalog"]
    waiting = "FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"

    def cancel():
        with psycopg.connect(url, autocommit=True) as database:
            soon(lambda: database.execute(f"SELECT pg_cancel_backend(pid) {waiting}").fetchall())

    def take_from(*arguments, real=Salvage.take_from):
        with psycopg.connect(url) as database:
            database.execute("LOCK TABLE events")
            (cancelling := threading.Thread(target=cancel)).start()
            try:
                real(*arguments)
            finally:
                cancelling.join()

    monkeypatch.setattr(Salvage, "take_from", take_from)
    mirror.run("reindex", expect=(1, 3))
    assert is_withdrawn(mirror)


def test_a_rebuild_takes_in_no_uncommitted_tail_that_it_could_not_set_aside(press, mirror):
    press.publish(*WORKS)
    die_at(mirror, Step.TAPES_SYNCED)
    (mirror.state / "set-aside").mkdir(0o555)
    without_privileges(mirror, "reindex")
    (mirror.state / "set-aside").chmod(0o755)
    mirror.run("harvest")
    assert len(mirror.log("OK")) == 2 * len(WORKS)


def test_a_flipped_bit_in_the_catalogs_header_gets_advice_after_a_crash(press, mirror):
    press.publish(*WORKS)
    die_at(mirror, Step.SEAL_CUT)
    change_catalog(mirror, "PRAGMA wal_checkpoint(TRUNCATE)")
    flip(mirror.state / "catalog.sqlite", 18)  # SQLite now takes the file for read-only.
    (mirror.state / "catalog.sqlite").chmod(0o644)
    assert "move it away" in mirror.run("reindex", expect=3).err
    lose_catalog(mirror)
    mirror.run("reindex")


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE runs SET started = CAST(started AS BLOB)",  # One bit in a row's header tells text from bytes.
        "UPDATE events SET at = CAST(at AS BLOB)",
    ],
)
def test_a_rebuild_mends_a_catalog_with_a_damaged_value(harvested, damage):
    harvested.run("withdraw", WORKS[1].id, "--reason", "a court order")
    if "events" in damage:
        lose_the_withdrawals_tape(harvested)
    change_catalog(harvested, damage)
    harvested.run("reindex", expect=(0, 1))
    harvested.run("status", expect=(0, 1))


def test_a_checksum_file_that_cannot_be_read_is_not_replaced(harvested):
    harvested.run("withdraw", WORKS[1].id, "--reason", "a court order")
    harvested.run("reindex")  # It reads the tape back, which gives it a checksum file.
    (tape,) = (path for path in harvested.containers("events-*") if b"a court order" in path.read_bytes())
    rewrite(tape, re.sub(rb"(?s)<ta:tapeRecord>.*</ta:tapeRecord>\s*", b"", tape.read_bytes()))
    tape.with_name(f"{tape.name}.sha256").chmod(0)
    lose_catalog(harvested)
    statuses = [without_privileges(harvested, command) for command in ("reindex", "audit")]
    assert any(statuses), harvested.output()


def test_a_rebuild_takes_in_no_commit_that_it_could_not_void(press, mirror, s3, monkeypatch):
    press.publish(*WORKS)
    die_at(mirror.keep_in(s3=s3), Step.TAPES_SYNCED)
    (tape,) = mirror.containers("harvest-*")
    lose(mirror, tape)  # It died between two uploads.

    def refuse(bucket, name, *, is_ours):
        with bucket._errors():
            raise GenericError("503 Slow Down")

    with monkeypatch.context() as patch:
        patch.setattr(Bucket, "void", refuse)
        mirror.run("reindex", expect=(0, 1, 3))
    mirror.run("harvest")
    assert len(mirror.log("OK")) == 2 * len(WORKS)


def test_a_short_outage_in_a_rebuild_does_not_cost_the_database(press, mirror, postgres, monkeypatch):
    press.publish(*WORKS)
    mirror.keep_in(postgres).run("harvest")
    mirror.run("withdraw", WORKS[1].id, "--reason", "a court order")
    lose_the_withdrawals_tape(mirror)
    name = mirror.tables["archive"]["catalog"].rpartition("/")[2]
    admin = postgres.url("postgres")

    def take_from(salvage, old, real=Salvage.take_from):
        postgres.run(admin, f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        writer = old._locked[1].info.backend_pid
        others = f"FROM pg_stat_activity WHERE datname = '{name}' AND pid <> {writer}"
        postgres.run(admin, f"SELECT pg_terminate_backend(pid) {others}")
        soon(lambda: old._server.outage)
        try:
            real(salvage, old)
        finally:
            postgres.run(admin, f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
            soon(lambda: not old._server.outage)

    monkeypatch.setattr(Salvage, "take_from", take_from)
    done = mirror.run("reindex", expect=(0, 1, 3))
    assert is_withdrawn(mirror), done


def test_a_flipped_bit_in_the_catalogs_schema_stops_no_rebuild(harvested):
    catalog = harvested.state / "catalog.sqlite"
    flip(catalog, catalog.read_bytes().index(b"TABLE deliveries"), 7)
    catalog.chmod(0o644)
    harvested.run("reindex")
