"""What a source has sent, and what has failed, outlasts damage to a harvest tape and a rebuild."""

from dataclasses import replace

import pytest

from support.ageing import copy_live, go_on_from, restore_catalog, save_catalog
from support.damage import change_catalog, lose, lose_catalog, rot
from support.mirror_driver import soon
from support.sample_packages import work, works

pytestmark = pytest.mark.slow


WORKS = works(3)


@pytest.fixture
def harvested(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    return mirror


@pytest.mark.parametrize("is_repaired", [True, False])
def test_a_record_that_vanishes_is_deleted_after_its_harvest_tape_was_damaged(press, harvested, is_repaired):
    rot(harvested, "harvest-*", "no. 1")
    if is_repaired:
        assert "has a good copy" in harvested.run("audit", "--repair").out
    harvested.run("reindex", expect=0 if is_repaired else 1)
    del press.entries[WORKS[1].id]
    harvested.run("reconcile", "press", "--confirm-deletions")
    assert harvested.counts()[:2] == (2, 1)


@pytest.mark.parametrize("is_damaged", [True, False])
@pytest.mark.parametrize("identify_by", ["content", None])
def test_a_deletion_is_taken_after_its_harvest_tape_was_repaired(press, mirror, identify_by, is_damaged):
    if identify_by:
        mirror.set("sources.press", identify_by=identify_by)
    press.publish(*WORKS)
    mirror.run("harvest")
    if is_damaged:
        rot(mirror, "harvest-*", "no. 1")
    mirror.run("audit", "--repair")
    mirror.run("reindex")
    press.wait(days=1)
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    assert mirror.counts()[:2] == (2, 1)


def test_an_open_failure_outlasts_damage_to_its_harvested_record(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[1])
    mirror.run("harvest", expect=1)
    rot(mirror, "harvest-*", "no. 1")
    mirror.run("audit", "--repair")
    mirror.run("reindex")
    assert list(mirror.failed()) == [WORKS[1].id]


def test_a_rebuild_with_no_catalog_knows_a_lost_record_from_the_provenance(press, harvested):
    rot(harvested, "harvest-*", "no. 1")
    lose_catalog(harvested)
    harvested.run("reindex", expect=1)
    del press.entries[WORKS[1].id]
    harvested.run("reconcile", "press", "--confirm-deletions")
    assert harvested.counts()[:2] == (2, 1)


def keep_catalog(mirror):
    """Returns what puts it back."""
    kept = (mirror.state / "catalog.sqlite").read_bytes()

    def put_back():
        lose_catalog(mirror)
        (mirror.state / "catalog.sqlite").write_bytes(kept)

    return put_back


def hurt_another_record(mirror):
    rot(mirror, "harvest-*", "no. 0")
    assert "has a good copy" in mirror.run("audit", "--repair", expect=(0, 1)).out


def test_an_intact_harvested_record_outranks_a_damaged_row(press, harvested):
    hurt_another_record(harvested)
    change_catalog(harvested, "UPDATE records SET asset = replace(asset, ':w1', ':w9')")  # one bit
    harvested.run("reindex")
    press.wait(days=1)
    press.withdraw(WORKS[1])
    harvested.run("harvest")
    assert harvested.counts()[0] == 2


def test_an_older_catalog_does_not_undo_the_return_of_a_record(press, harvested):
    hurt_another_record(harvested)
    del press.entries[WORKS[1].id]
    harvested.run("reconcile", "press")
    put_back = keep_catalog(harvested)
    press.wait(days=30)
    press.publish(WORKS[1])
    harvested.run("harvest")
    put_back()
    harvested.run("reindex")
    del press.entries[WORKS[1].id]
    harvested.run("reconcile", "press")
    assert harvested.counts()[:2] == (2, 1)


def test_an_older_catalog_does_not_undo_a_move_of_the_same_day(press, mirror):
    press.days_only = True
    mirror.set("sources.press", identify_by="content")
    press.publish(*WORKS)
    mirror.run("harvest")
    hurt_another_record(mirror)
    put_back = keep_catalog(mirror)
    press.publish(replace(WORKS[1], doi="info:doi/10.5555/corrected"))
    mirror.run("harvest")
    put_back()
    mirror.run("reindex")
    press.wait(days=1)
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    assert mirror.counts()[0] == 2


def test_an_older_catalog_does_not_bring_back_a_mended_failure(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[1])
    mirror.run("harvest", expect=1)
    hurt_another_record(mirror)
    put_back = keep_catalog(mirror)
    press.spoil(WORKS[1])
    mirror.run("retry", "press")
    put_back()
    mirror.run("reindex")
    assert not mirror.failed()


def test_a_deletion_finds_the_asset_that_a_lost_record_had_moved_to(press, mirror):
    mirror.set("sources.press", identify_by="content")
    press.publish(*WORKS)
    mirror.run("harvest")
    press.wait(days=1)
    press.publish(replace(WORKS[1], doi="info:doi/10.5555/corrected", title="With its true DOI"))
    mirror.run("harvest")
    rot(mirror, "harvest-*", "With its true DOI")
    lose_catalog(mirror)
    mirror.run("reindex", expect=(0, 1))
    press.wait(days=1)
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    mirror.run("reconcile", "press")
    assert mirror.counts()[0] == 2


def test_reconcile_deletes_a_returned_record_whose_harvested_copy_is_lost(press, harvested):
    press.wait(days=1)
    press.withdraw(WORKS[1])
    harvested.run("harvest")
    press.wait(days=1)
    press.publish(replace(WORKS[1], title="It is back"))
    harvested.run("harvest")
    rot(harvested, "harvest-*", "It is back")
    lose_catalog(harvested)
    harvested.run("reindex", expect=(0, 1))
    del press.entries[WORKS[1].id]
    harvested.run("harvest")
    harvested.run("reconcile", "press")
    assert harvested.counts()[:2] == (2, 1)


def test_a_failure_of_a_backdated_record_outlasts_damage(press, harvested):
    press.wait(days=-3)
    press.publish(backdated := replace(work(1, 2), title="It went back"))
    press.spoil(backdated)
    press.wait(days=4)
    harvested.run("harvest", "--full", expect=1)
    assert harvested.failed()
    while any(b"It went back" in tape.read_bytes() for tape in harvested.containers("harvest-*")):
        rot(harvested, "harvest-*", "It went back")
    harvested.run("reindex", expect=1)
    assert harvested.failed()


def test_a_catalog_that_lacks_only_an_audit_keeps_the_failure_of_a_lost_record(press, harvested):
    press.wait(days=1)
    press.publish(second := replace(work(1, 2), title="The second edition"))
    press.spoil(second)
    harvested.run("harvest", expect=1)
    put_back = keep_catalog(harvested)
    harvested.run("audit")
    while any(b"The second edition" in tape.read_bytes() for tape in harvested.containers("harvest-*")):
        rot(harvested, "harvest-*", "The second edition")
    put_back()
    harvested.run("reindex", expect=1)
    assert list(harvested.failed()) == [WORKS[1].id]


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_rebuild_does_not_revive_a_record_that_reconcile_found_gone(press, mirror, is_rebuilt):
    mirror.set("sources.press", identify_by="content")
    twin = replace(work(7), doi=WORKS[1].doi)
    press.publish(*WORKS)
    mirror.run("harvest")
    press.wait(days=1)
    press.publish(twin)  # The producer has given the work a new record, and drops the old one.
    del press.entries[WORKS[1].id]
    mirror.run("harvest")
    mirror.run("reconcile", "press")
    assert mirror.counts()[:2] == (3, 0)
    if is_rebuilt:
        mirror.run("reindex")
    press.wait(days=1)
    press.withdraw(twin)
    mirror.run("harvest")
    assert mirror.counts()[:2] == (2, 1)


def test_a_rebuild_does_not_reopen_a_failure_that_reconcile_has_closed(press, harvested):
    press.wait(days=1)
    press.publish(second := work(1, 2))
    press.spoil(second)
    harvested.run("harvest", expect=1)
    del press.entries[second.id]
    harvested.run("reconcile", "press", expect=(0, 1))
    assert not harvested.failed()
    harvested.run("reindex")
    assert not harvested.failed()


def test_a_row_with_a_damaged_identifier_keeps_no_asset_alive(press, mirror):
    mirror.set("sources.press", identify_by="content")
    press.publish(*WORKS)
    mirror.run("harvest")
    rot(mirror, "harvest-*", "no. 0")
    mirror.run("audit", "--repair")
    change_catalog(mirror, "UPDATE records SET identifier = replace(identifier, ':w1', ':w9')")  # one bit
    mirror.run("reindex")
    press.wait(days=1)
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    assert mirror.counts()[0] == 2


def test_an_older_catalog_that_has_gone_on_brings_back_no_mended_failure(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[1])
    with mirror.set("sources.press", schedule=0.05).serving():
        soon(lambda: len(mirror.log("OK")) == 4 and mirror.log("notOK"))
        save_catalog(mirror)
        press.wait(days=1)
        press.publish(work(1, 2))
        soon(lambda: len(mirror.log("OK")) == 6)
        copy = copy_live(mirror)
    go_on_from(mirror, copy)
    restore_catalog(mirror)
    for _ in range(4):  # Each makes a commit.
        mirror.run("audit", expect=1)
    rot(mirror, "harvest-*", "no. 0")
    mirror.run("reindex", expect=1)
    assert not mirror.failed()


def tape_of(mirror, *command, expect=0):
    """Runs the command, and returns the harvest tape that it wrote."""
    before = set(mirror.containers("harvest-*"))
    mirror.run(*command, expect=expect)
    (tape,) = set(mirror.containers("harvest-*")) - before
    return tape


def test_a_failure_outlasts_its_tape_though_the_same_record_was_once_taken(press, mirror):
    press.prefix, press.signer, press.checksum = "mets", None, None
    mirror.follow(press)
    press.publish(*WORKS)
    mirror.run("harvest")
    del press.files[press.path(WORKS[1], WORKS[1].parts[0])]
    tape = tape_of(mirror, "harvest", "--full", expect=1)
    assert list(mirror.failed()) == [WORKS[1].id]
    lose(mirror, tape)
    mirror.run("reindex", expect=1)
    assert list(mirror.failed()) == [WORKS[1].id]


def test_a_record_that_was_taken_at_its_second_try_outlasts_its_tape(press, mirror):
    mirror.set("sources.press", identify_by="content")
    twin = replace(work(7), doi=WORKS[1].doi)
    press.publish(twin)
    press.spoil(twin)
    mirror.run("harvest", expect=1)
    press.spoil(twin)
    tape = tape_of(mirror, "harvest")
    press.wait(days=1)
    press.publish(WORKS[1])
    mirror.run("harvest")
    lose(mirror, tape)
    mirror.run("reindex", expect=1)
    press.wait(days=1)
    press.withdraw(WORKS[1])
    press.publish(twin)
    press.spoil(twin)  # Its next record fails.
    mirror.run("harvest", expect=(0, 1))
    assert mirror.counts()[:2] == (1, 0)
