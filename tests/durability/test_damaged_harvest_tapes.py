"""What a source has sent, and what has failed, outlasts damage to a harvest tape and a rebuild."""

import pytest

from support.damage import lose_catalog, rot
from support.sample_packages import works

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
