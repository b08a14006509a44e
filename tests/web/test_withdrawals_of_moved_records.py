"""A withdrawal follows its record to another asset, and reaches nothing else."""

import shutil
from types import SimpleNamespace

import pytest

from support.damage import lose_catalog
from support.sample_theses import (
    ABSTRACT,
    DOI,
    OPEN_ABSTRACT,
    OPEN_THESIS,
    THESIS,
    is_offered,
    offer,
    pass_on,
    status,
)

pytestmark = pytest.mark.slow


def named(letter):
    return {"title": "Libel", "more": DOI.replace("/x", f"/{letter}")}


def edition(number):
    return "thesis.pdf", THESIS + b"%d" % number, False


@pytest.mark.parametrize("tapes", ["all", "archive", "harvest"])
@pytest.mark.parametrize("moves", ["y", "yz"])
def test_a_withdrawal_follows_its_record_through_an_import(new_mirror, bare, moves, tapes):
    mirror, donor = (new_mirror().follow(bare, identify_by="content") for _ in range(2))
    offer(bare, edition(0), **named("x"))
    mirror.run("harvest")
    mirror.run("withdraw", "info:doi/10.1/x", "--reason", "an order")
    for number, letter in enumerate(moves, 1):
        offer(bare, edition(number), **named(letter))
        donor.run("harvest")
    for kind in {"all": (), "archive": ("harvest",), "harvest": ("archive",)}[tapes]:
        shutil.rmtree(donor.state / "tapes" / kind)
    mirror.run("import", donor.state, "--access", "public", expect=(0, 1))
    before = is_offered(mirror, "Libel")
    mirror.run("harvest")
    assert (before, is_offered(mirror, "Libel")) == (False, False)


@pytest.mark.parametrize("way", ["withdrawn after the move", "undone before the move", "both undone", "new one undone"])
def test_an_import_withdraws_nothing_that_the_other_mirror_shows(new_mirror, bare, way):
    mirror, donor = (new_mirror().follow(bare, identify_by="content") for _ in range(2))
    offer(bare, edition(0), **named("x"))
    donor.run("harvest")
    x, y = (("withdraw", f"info:doi/10.1/{letter}", "--reason", "an order") for letter in "xy")
    if way != "withdrawn after the move":
        donor.run(*x)
    if way == "undone before the move":
        donor.run(*x, "--undo")
    offer(bare, edition(1), **named("y"))
    donor.run("harvest")
    if way == "withdrawn after the move":
        donor.run(*x)
    if way == "both undone":
        donor.run(*x, "--undo")
    if way in ("both undone", "new one undone"):
        donor.run(*y, "--undo")
    assert is_offered(donor, "Libel")
    mirror.run("import", donor.state, "--access", "public", expect=(0, 1))
    mirror.run("harvest")
    assert is_offered(mirror, "Libel")


@pytest.mark.parametrize("way", ["rebuilt", "deleted, tapes lost", "stale", "reconciled", "failed first"])
def test_a_withdrawal_follows_its_record(new_mirror, bare, way):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, edition(0), **named("x"))
    mirror.run("harvest")
    mirror.run("withdraw", "info:doi/10.1/x", "--reason", "an order")
    if way == "deleted, tapes lost":
        bare.wait(days=1)
        bare.withdraw(SimpleNamespace(id="a"))
        mirror.run("harvest")
        shutil.rmtree(mirror.state / "tapes/harvest")
        mirror.run("reindex", expect=(0, 1))
    if way == "reconciled":
        bare.entries.clear()
        mirror.run("reconcile", "press", "--confirm-deletions")
    if way in ("rebuilt", "reconciled"):
        lose_catalog(mirror)
        mirror.run("reindex")
    if way == "failed first":
        offer(bare, ("thesis.pdf", None, True), **named("y"))
        mirror.run("harvest", expect=1)
    offer(bare, edition(1), **named("y"))
    mirror.run("harvest")
    assert not is_offered(mirror, "Libel")
    lose_catalog(mirror)
    mirror.run("reindex", expect=(0, 1))
    assert not is_offered(mirror, "Libel")


A = SimpleNamespace(id="a")


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


def test_a_withdrawal_does_not_spread_to_another_producers_record(mirror, new_mirror, new_press):
    one, other = new_press("didl"), new_press("didl")
    donor = new_mirror().follow(one, "one", identifier_prefix="x:").follow(other, "other", identifier_prefix="y:")
    offer(one, OPEN_THESIS, title="Libel")
    offer(other, OPEN_ABSTRACT, title="Harmless")
    donor.run("harvest", "one")
    donor.run("harvest", "other")
    donor.run("withdraw", "x:a", "--reason", "an order")
    done = mirror.run("import", donor.state, "--access", "public")
    assert status(mirror, ABSTRACT) == 200, done.err


def test_a_withdrawal_follows_a_record_whose_version_came_through_a_relay(new_mirror, bare):
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    mirror.run("harvest", "press")
    mirror.run("withdraw", "a", "--reason", "court order")
    closed = status(mirror)
    assert closed != 200
    mirror.follow(bare, identify_by="content")
    offer(bare, ("thesis.pdf", THESIS + b"2", False), more=DOI)
    mirror.run("harvest", "press")
    assert status(mirror, THESIS + b"2") == closed


@pytest.mark.parametrize("way", ["undone there", "withdrawn there after the move"])
def test_our_own_withdrawal_follows_whatever_the_other_mirror_did(new_mirror, bare, way):
    mirror, donor = (new_mirror().follow(bare, identify_by="content") for _ in range(2))
    x = ("withdraw", "info:doi/10.1/x", "--reason", "an order")
    offer(bare, edition(0), **named("x"))
    mirror.run("harvest")
    donor.run("harvest")
    mirror.run(*x)
    if way == "undone there":
        donor.run(*x)
        donor.run(*x, "--undo")
    offer(bare, edition(1), **named("y"))
    donor.run("harvest")
    if way != "undone there":
        donor.run(*x)
    done = mirror.run("import", donor.state, "--access", "public", expect=(0, 1))
    mirror.run("harvest")
    assert not is_offered(mirror, "Libel"), done.err


@pytest.mark.parametrize("way", ["source under a new name", "imported before the source was set"])
def test_a_withdrawal_follows_a_record_that_gains_a_doi(new_mirror, bare, way):
    mirror = new_mirror()
    offer(bare, edition(0), title="Libel", more=DOI.replace("info:doi/10.1/x", "a"))
    if way == "source under a new name":
        mirror.follow(bare, "old", identify_by="content").run("harvest")
        del mirror.tables["sources.old"]
    else:
        donor = new_mirror().follow(bare, identify_by="content")
        donor.run("harvest")
        mirror.run("import", donor.state, "--access", "public")
    mirror.follow(bare, identify_by="content").run("harvest")
    mirror.run("withdraw", "a", "--reason", "an order")
    assert not is_offered(mirror, "Libel")
    offer(bare, edition(1), **named("y"))
    done = mirror.run("harvest")
    assert not is_offered(mirror, "Libel"), done.err


@pytest.mark.parametrize("way", ["same source", "source under a new name", "imported before the source was set"])
def test_a_withdrawal_follows_a_record_that_is_deleted_and_comes_back_with_a_doi(new_mirror, bare, way):
    mirror = new_mirror()
    offer(bare, ("thesis.pdf", THESIS, False), title="Libel", more=DOI.replace("info:doi/10.1/x", "a"))
    if way == "source under a new name":
        mirror.follow(bare, "old", identify_by="content").run("harvest")
        del mirror.tables["sources.old"]
    elif way != "same source":
        donor = new_mirror().follow(bare, identify_by="content")
        donor.run("harvest")
        mirror.run("import", donor.state, "--access", "public")
    mirror.follow(bare, identify_by="content").run("harvest")
    mirror.run("withdraw", "a", "--reason", "an order")
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    mirror.run("harvest")
    offer(bare, ("thesis.pdf", THESIS + b"1", False), title="Libel", more=DOI)
    done = mirror.run("harvest")
    assert not is_offered(mirror, "Libel"), done.err
