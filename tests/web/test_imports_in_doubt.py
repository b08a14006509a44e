"""An import opens nothing on the word of another mirror's clock, or of an earlier deposit in the inbox."""

import pytest

from support.ageing import clock
from support.mirror_driver import soon
from support.sample_imports import folder
from support.sample_theses import CLOSED_THESIS, OPEN_THESIS, bring, status
from support.two_histories import fork, harvest, withdraw


@pytest.fixture
def donor(new_mirror, bare):
    donor = new_mirror().follow(bare)
    with clock(days=-9):
        harvest(donor, bare, OPEN_THESIS)
    return donor


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_version_from_the_future_opens_nothing_that_another_history_closed(new_mirror, donor, bare, is_deleted):
    def mislaid():
        harvest(donor, bare, OPEN_THESIS, "Second")
        harvest(donor, bare, OPEN_THESIS, "Third")

    fork(donor, mislaid, lambda: harvest(donor, bare, CLOSED_THESIS, is_deleted=is_deleted), days=365)
    mirror = new_mirror()
    assert "two histories" in mirror.run("import", donor.state, "--access", "public").err
    assert status(mirror) == 401
    [warning] = mirror.run("import", donor.state).err.splitlines()
    assert "still need a login" in warning
    assert status(mirror) == 401
    donor.run("reindex", expect=1)
    harvest(donor, bare, OPEN_THESIS, "Last")
    bring(mirror, donor.state)
    assert status(mirror) == 200


def test_the_producers_dates_can_settle_it(new_mirror, donor, bare):
    fork(donor, lambda: harvest(donor, bare, CLOSED_THESIS), lambda: harvest(donor, bare, OPEN_THESIS, "2"), days=-1)
    bring(mirror := new_mirror(), donor.state)
    assert status(mirror) == 200


def test_a_reinstatement_from_the_future_undoes_no_withdrawal_of_another_history(new_mirror, donor):
    fork(donor, lambda: (withdraw(donor), withdraw(donor, "--undo")), lambda: withdraw(donor), days=365)
    bring(mirror := new_mirror(), donor.state)
    assert status(mirror) == 410
    withdraw(mirror, "--undo")
    bring(mirror, donor.state)
    assert status(mirror) == 200


@pytest.mark.parametrize("way", ["state", "export"])
def test_the_inbox_does_not_choose_the_access_of_what_comes_from_elsewhere(new_mirror, bare, tmp_path, way):
    donor = new_mirror().follow(bare, identifier_prefix="urn:x:")
    harvest(donor, bare, OPEN_THESIS)
    donor.run("export", "urn:x:a", tmp_path / "bag", "--format", "bagit")
    mirror = new_mirror().set("inbox", folder="inbox", quiet_time=0.05, access="public")
    record = '<dc xmlns:dc="http://purl.org/dc/elements/1.1/"><dc:identifier>urn:x:a</dc:identifier></dc>'
    deposit = folder(mirror.folder / "inbox/notes", {"dc.xml": record})
    with mirror.serving():
        soon(lambda: not deposit.exists())
    mirror.run("import", donor.state if way == "state" else tmp_path / "bag")
    assert status(mirror) == 401
