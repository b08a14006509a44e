"""An asset stays closed while any failed record of it may restrict, and no longer."""

from types import SimpleNamespace

import pytest

from support.mirror_driver import PASSWORD
from support.producer import Answer
from support.sample_rights import CLOSED
from support.sample_theses import (
    ABSTRACT,
    CLOSED_THESIS,
    DOI,
    OPEN_ABSTRACT,
    OPEN_THESIS,
    REFUSED_THESIS,
    THESIS,
    offer,
    pass_on,
    status,
)

pytestmark = pytest.mark.slow


A = SimpleNamespace(id="a")
OTHER_DOI = DOI.replace("/x", "/y")


def offer_as(press, identifier, *files, **options):
    before = press.entries.pop("a", None)
    offer(press, *files, **options)
    entry = press.entries.pop("a")
    press.entries |= ({"a": before} if before else {}) | {identifier: entry}


def test_the_origins_own_record_ends_the_wait_for_a_relays_copy_of_it(new_mirror, bare):
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_ABSTRACT, CLOSED_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror, "relay", expect=1)
    mirror.run("harvest", "press")
    with relay.serving():
        mirror.run("retry", "relay")
    mirror.run("retry", "press", "--id", "a")
    assert mirror.failed() == mirror.failed("relay") == {}
    assert (status(mirror), status(mirror, ABSTRACT)) == (401, 200)


def test_later_versions_end_the_wait_for_a_relays_edit_in_a_list_of_every_version(new_mirror, new_repository, bare):
    relay = new_repository().follow(bare)
    mirror = new_mirror().follow(relay, url=relay.url + "/oai/packages")
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    with relay.serving():
        assert relay.send("PUT", "/metadata/a/RIGHTS", CLOSED).ok
        mirror.run("harvest", expect=(0, 1))
    assert mirror.failed()
    for title in ("Second", "Third"):
        offer(bare, OPEN_ABSTRACT, title=title)
        relay.run("harvest")
        pass_on(relay, mirror, expect=(0, 1))
    assert (status(relay, ABSTRACT), status(mirror, ABSTRACT)) == (200, 200)


def test_a_twin_that_is_mended_lifts_no_embargo_of_the_assets_own_record(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, more=DOI)
    mirror.run("harvest")
    offer(bare, REFUSED_THESIS, more=DOI)
    bare.wait(days=3)
    mirror.run("harvest", expect=1)
    offer_as(bare, "b", ("other.pdf", None, True), more=DOI)
    mirror.run("harvest", expect=1)
    assert status(mirror) == 401
    offer_as(bare, "b", OPEN_ABSTRACT, more=OTHER_DOI)
    mirror.run("harvest", expect=(0, 1))
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_relays_old_deletion_lifts_no_later_embargo(new_mirror, bare):
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, "relay", url=relay.url + "/oai/packages").follow(bare)
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    bare.wait(days=1)
    bare.withdraw(A)
    relay.run("harvest")
    offer(bare, OPEN_THESIS, title="Back")
    relay.run("harvest")
    offer(bare, REFUSED_THESIS)
    mirror.run("harvest", "press", expect=1)
    assert status(mirror) == 401
    pass_on(relay, mirror, "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_relays_mended_record_lifts_no_embargo_of_the_same_day(new_mirror, bare):
    bare.days_only = True
    contract = ("contract.pdf", ABSTRACT + b"contract", True)
    relay = new_mirror().follow(bare)
    relay.login("reader")
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_THESIS, contract)
    relay.run("harvest")
    pass_on(relay, mirror, "relay", expect=1)
    bare.wait(days=-1, minutes=5)
    offer(bare, REFUSED_THESIS, contract)
    mirror.run("harvest", "press", expect=1)
    mirror.follow(relay, "relay", username="reader", password_file=mirror.write("password", PASSWORD))
    with relay.serving():
        mirror.run("retry", "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_deleted_twin_leaves_no_wait_on_the_asset_of_another_record(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_ABSTRACT, more=DOI)
    mirror.run("harvest")
    offer_as(bare, "b", REFUSED_THESIS, more=DOI)
    mirror.run("harvest", expect=1)
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="b"))
    mirror.run("harvest")
    mirror.run("retry", "press", "--id", "a")
    assert (status(mirror, ABSTRACT), mirror.failed()) == (200, {})


def test_a_stale_record_under_another_name_lifts_no_embargo(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, more=DOI)
    mirror.run("harvest")
    offer(bare, REFUSED_THESIS, more=DOI)
    bare.wait(days=5)
    mirror.run("harvest", expect=1)
    offer(bare, REFUSED_THESIS, more=OTHER_DOI)
    moved = bare.entries.pop("a")
    offer_as(bare, "b", OPEN_ABSTRACT, more=OTHER_DOI)
    bare.entries["a"] = moved
    bare.fault = lambda ask, answer: Answer(status=500) if ask.verb == "GetRecord" else answer
    bare.page_size = 1
    mirror.run("harvest", expect=(0, 1))
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


def test_an_asset_opens_once_both_of_its_failed_records_have_ended(new_mirror, bare):
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_ABSTRACT, CLOSED_THESIS)
    relay.run("harvest")
    good, bare.files["/thesis.pdf"] = bare.files["/thesis.pdf"], Answer(status=404)
    mirror.run("harvest", "press", expect=1)
    pass_on(relay, mirror, "relay", expect=1)
    bare.files["/thesis.pdf"] = good
    mirror.run("retry", "press")
    with relay.serving():
        mirror.run("retry", "relay")
        mirror.run("harvest")
    assert mirror.failed() == mirror.failed("relay") == {}
    assert (status(mirror), status(mirror, ABSTRACT)) == (401, 200)


def test_a_relays_old_copy_lifts_no_embargo_of_a_record_deleted_since(new_mirror, bare):
    relay = new_mirror().follow(bare, identify_by="content")
    mirror = new_mirror().follow(relay, "relay").follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, more=DOI)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    offer(bare, REFUSED_THESIS, more=DOI)
    mirror.run("harvest", "press", expect=1)
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    mirror.run("harvest", "press")
    assert status(mirror) == 401
    pass_on(relay, mirror, "relay", "--full")
    assert status(mirror) == 401


def test_a_twin_in_the_same_commit_leaves_a_dropped_embargoed_file_closed(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, more=DOI)
    mirror.run("harvest")
    offer_as(bare, "b", OPEN_THESIS, more=DOI)
    twin = bare.entries.pop("b")
    offer(bare, REFUSED_THESIS, more=DOI)
    mirror.run("harvest", expect=1)
    offer(bare, OPEN_ABSTRACT, more=DOI)
    bare.files["/thesis.pdf"] = Answer(THESIS)
    bare.entries = {"0": twin, "a": bare.entries["a"]}
    mirror.run("harvest", "--full")
    assert (status(mirror), status(mirror, ABSTRACT)) == (401, 200)
