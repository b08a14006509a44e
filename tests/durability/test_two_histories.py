"""An archive goes on from a back-up, and then the tapes that the back-up lacked turn up."""

import signal
from functools import partial

import pytest

from mirror.archive.storage.durable import Step
from mirror.model import times

from support.ageing import clock, folder_with
from support.crash_points import signalling_at
from support.damage import lose_catalog, rot
from support.mirror_driver import select
from support.sample_theses import CLOSED_THESIS, OPEN_THESIS, status
from support.two_histories import fork, harvest, withdraw


@pytest.fixture
def mirror(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    with clock(days=-9):
        harvest(mirror, bare, OPEN_THESIS)
    return mirror


@pytest.mark.parametrize(("is_deleted", "has_its_catalog"), [(False, True), (True, True), (False, False)])
def test_a_version_from_the_future_opens_nothing_that_a_later_one_closed(mirror, bare, has_its_catalog, is_deleted):
    def mislaid():
        harvest(mirror, bare, OPEN_THESIS, "Second")
        harvest(mirror, bare, OPEN_THESIS, "Third")

    fork(mirror, mislaid, lambda: harvest(mirror, bare, CLOSED_THESIS, is_deleted=is_deleted), days=365)
    if not has_its_catalog:
        lose_catalog(mirror)
    assert "a has changed in two histories" in mirror.run("reindex", expect=1).out
    assert status(mirror) == 401
    mirror.run("reindex")
    assert status(mirror) == 401
    mirror.run("harvest")
    assert mirror.run("show", "a", "--json").json["deleted"] if is_deleted else mirror.newest("a")["title"] == "Thesis"
    harvest(mirror, bare, OPEN_THESIS, "Last")
    lose_catalog(mirror)
    mirror.run("reindex")
    assert status(mirror) == 200


def test_a_stamp_is_in_doubt_even_after_its_time_has_come(mirror, bare):
    def later():
        with clock(days=-5):
            harvest(mirror, bare, CLOSED_THESIS)

    fork(mirror, lambda: harvest(mirror, bare, OPEN_THESIS, "Second"), later, days=-1)
    mirror.run("reindex", expect=1)
    assert status(mirror) == 401


def test_the_source_can_confirm_a_version_that_is_in_doubt(mirror, bare):
    def later():
        newest = bare.entries["a"]
        harvest(mirror, bare, CLOSED_THESIS)
        bare.entries["a"] = newest

    fork(mirror, lambda: harvest(mirror, bare, OPEN_THESIS, "Second"), later, days=365)
    mirror.run("reindex", expect=1)
    mirror.run("harvest", "--full")
    assert status(mirror) == 200


def test_an_import_settles_the_doubt_about_an_imported_asset(mirror):
    def bring(text):
        mirror.run("import", folder_with(mirror, "letters", text), "--id", "letters", "--access", "public")

    fork(mirror, lambda: bring("draft"), lambda: bring("final"), days=365)
    mirror.run("reindex", expect=1)
    assert status(mirror, b"draft") == 401
    bring("final")
    assert (status(mirror, b"draft"), status(mirror, b"final")) == (401, 200)


@pytest.mark.parametrize("is_the_same_asset", [True, False])
def test_no_doubt_comes_of_a_right_clock_or_of_other_assets(mirror, bare, is_the_same_asset):
    def later():
        if is_the_same_asset:
            harvest(mirror, bare, OPEN_THESIS, "Third")
        else:
            mirror.run("import", folder_with(mirror, "letters", "dear"))

    fork(mirror, lambda: harvest(mirror, bare, OPEN_THESIS, "Second"), later, days=-1 if is_the_same_asset else 365)
    mirror.run("reindex")
    assert status(mirror) == 200


@pytest.mark.parametrize("is_repaired", [False, True])
@pytest.mark.parametrize("is_one_stamp", [False, True], ids=["later stamp", "one stamp for both histories"])
def test_rot_in_a_renumbered_version_does_not_make_it_the_newest(mirror, bare, is_one_stamp, is_repaired):
    def bring(*texts):
        for text in texts:
            mirror.run("import", folder_with(mirror, "letters", text), "--id", "letters")

    def stop_the_stamps():
        with clock(days=365):
            bring("from the future")

    def later():
        stop_the_stamps()
        harvest(mirror, bare, OPEN_THESIS, "Rotting")
        harvest(mirror, bare, CLOSED_THESIS)

    if is_one_stamp:
        with clock(days=400):
            bring("first")
    fork(mirror, lambda: bring("one", "two", "three"), later, days=-1)
    mirror.run("reindex", expect=(0, 1))
    assert status(mirror) == 401
    rot(mirror, "archive-*", "Rotting")
    if is_repaired:
        with clock(days=500):
            mirror.run("audit", "--repair")
        lose_catalog(mirror)
    mirror.run("reindex", expect=(0, 1))
    mirror.run("audit", "--repair", expect=(0, 1))
    assert mirror.newest("a")["title"] == "Thesis"
    assert status(mirror) == 401


def test_a_reinstatement_from_the_future_does_not_undo_a_later_withdrawal(mirror):
    fork(mirror, lambda: (withdraw(mirror), withdraw(mirror, "--undo")), lambda: withdraw(mirror), days=365)
    assert "a was opened in one history" in mirror.run("reindex", expect=1).out
    assert status(mirror) == 410
    lose_catalog(mirror)
    mirror.run("reindex")
    assert status(mirror) == 410
    withdraw(mirror, "--undo")
    mirror.run("reindex")
    assert status(mirror) == 200


def test_a_reinstatement_that_turns_up_undoes_a_withdrawal_from_before_the_back_up(mirror):
    withdraw(mirror)
    fork(mirror, lambda: withdraw(mirror, "--undo"), lambda: mirror.run("audit"), days=365)
    mirror.run("reindex")
    assert status(mirror) == 200


@pytest.mark.parametrize("step", [Step.CONTAINER_REGISTERED, Step.TAPES_SYNCED])
@pytest.mark.parametrize("is_withdrawn", [True, False])
def test_a_kill_after_the_new_catalog_is_in_place_loses_no_closing(mirror, bare, is_withdrawn, step):
    if is_withdrawn:
        fork(mirror, lambda: (withdraw(mirror), withdraw(mirror, "--undo")), lambda: withdraw(mirror), days=365)
    else:
        second = partial(harvest, mirror, bare, OPEN_THESIS, "Second")
        fork(mirror, second, lambda: harvest(mirror, bare, CLOSED_THESIS), days=365)
    assert signalling_at(mirror, step, signal.SIGKILL, "reindex").wait(30) == -signal.SIGKILL
    if is_withdrawn:
        mirror.run("export", "a", mirror.folder / "out", expect=1)
    if step is Step.TAPES_SYNCED:
        assert "a is closed" in mirror.run("reindex").err
    assert status(mirror) == (410 if is_withdrawn else 401)
    lose_catalog(mirror)
    mirror.run("reindex", expect=(0, 1))
    assert status(mirror) == (410 if is_withdrawn else 401)
    if is_withdrawn:
        withdraw(mirror, "--undo")
        assert status(mirror) == 200


@pytest.mark.parametrize("earlier", [1, 2])
def test_a_history_whose_clock_jumped_ahead_halfway_is_in_doubt_too(mirror, bare, earlier):
    def mislaid():
        with clock(days=-370):
            for number in range(earlier):
                mirror.run("import", folder_with(mirror, f"letter{number}", "dear"))
        harvest(mirror, bare, OPEN_THESIS, "After the jump")
        harvest(mirror, bare, OPEN_THESIS, "Later still")

    fork(mirror, mislaid, lambda: harvest(mirror, bare, CLOSED_THESIS), days=365)
    said = mirror.run("reindex", expect=(0, 1)).out
    assert status(mirror) == 401
    assert "a has changed in two histories" in said


def listed_since(mirror, since, **arguments):
    with mirror.serving():
        page = mirror.oai("ListIdentifiers", metadataPrefix="didl", **{"from": since}, **arguments)
    return select(page, "//o:identifier/text()")


def response_date(mirror):
    with mirror.serving():
        return select(mirror.oai("Identify"), "string(o:responseDate)")


@pytest.mark.parametrize("is_withdrawn", [False, True], ids=["a version", "a withdrawal"])
def test_a_partner_hears_of_what_turns_up_and_of_nothing_else(mirror, bare, is_withdrawn):
    with clock(days=-5):
        mirror.run("import", folder_with(mirror, "letters", "dear"))
    mislaid = partial(withdraw, mirror) if is_withdrawn else partial(harvest, mirror, bare, OPEN_THESIS, "Second")
    fork(mirror, mislaid, lambda: None, days=-1)
    since = times.now()
    mirror.run("reindex")
    assert listed_since(mirror, since) == listed_since(mirror, since, set="press") == ["a"]
    with clock(days=1):
        tomorrow = response_date(mirror)
        mirror.run("reindex")
        assert listed_since(mirror, tomorrow) == []
        lose_catalog(mirror)
        mirror.run("reindex")
        assert listed_since(mirror, tomorrow) == []
        assert listed_since(mirror, since) == ["a"]


@pytest.mark.parametrize("is_undone", [False, True], ids=["a withdrawal", "its undoing"])
def test_a_partner_hears_of_what_turns_up_though_the_asset_has_a_later_version(mirror, bare, is_undone):
    def later():
        with clock(days=-1):
            harvest(mirror, bare, OPEN_THESIS, "Second")

    if is_undone:
        with clock(days=-3):
            withdraw(mirror)
    fork(mirror, partial(withdraw, mirror, *["--undo"] * is_undone), later, days=-2)
    since = times.now()
    mirror.run("reindex")
    assert listed_since(mirror, since) == ["a"]
    with clock(days=1):
        tomorrow = response_date(mirror)
        mirror.run("reindex")
        assert listed_since(mirror, tomorrow) == []


def test_with_no_old_catalog_a_partner_hears_once_of_both_histories(mirror, bare):
    def later():
        with clock(days=-1):
            mirror.run("import", folder_with(mirror, "letters", "dear"), "--id", "letters")

    fork(mirror, lambda: harvest(mirror, bare, OPEN_THESIS, "Second"), later, days=-2)
    since = times.now()
    lose_catalog(mirror)
    mirror.run("reindex")
    assert listed_since(mirror, since) == ["a", "letters"]
    with clock(days=1):
        tomorrow = response_date(mirror)
        lose_catalog(mirror)
        mirror.run("reindex")
        assert listed_since(mirror, tomorrow) == []


def test_a_partner_hears_of_what_a_killed_rebuild_took_in(mirror, bare):
    fork(mirror, lambda: harvest(mirror, bare, OPEN_THESIS, "Second"), lambda: None, days=-1)
    assert signalling_at(mirror, Step.CONTAINER_REGISTERED, signal.SIGKILL, "reindex").wait(30) == -signal.SIGKILL
    assert listed_since(mirror, times.now()) == ["a"]
