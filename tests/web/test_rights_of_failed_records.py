"""An older record ends neither the failure of a later one, nor the restriction in it."""

import threading
import time
from types import SimpleNamespace

import pytest

from support.mirror_driver import PASSWORD
from support.producer import Answer, Entry
from support.sample_imports import PDF
from support.sample_packages import descriptor, didl_around, dublin_core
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


def thesis(press, name="t.pdf", rights="", title="Thesis", more=""):
    press.files |= {"/t.pdf": Answer(THESIS), "/closed/t.pdf": Answer(status=403)}
    resource = f'<Resource mimeType="application/pdf" ref="{press.origin}/{name}"/>'
    return didl_around(f"{more}{descriptor(dublin_core(title))}<Component>{rights}{resource}</Component>")


def embargo(press, hours=24, **options):
    press.wait(hours=hours)
    press.offer("a", thesis(press, "closed/t.pdf", descriptor(CLOSED), **options))


def from_a_cache(press, record, file_status=None, *, get_record_fails=False):
    def fault(ask, answer):
        if ask.verb == "ListRecords":
            return press.page(f"<ListRecords>{record}</ListRecords>")
        if get_record_fails and ask.verb == "GetRecord":
            return Answer(status=500)
        return Answer(status=file_status) if file_status and not ask.verb else answer

    press.fault = fault


def test_a_cached_record_that_once_fails_lifts_no_embargo(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    old = bare._written("a", bare.entries["a"])
    embargo(bare)
    mirror.run("harvest", expect=1)
    from_a_cache(bare, old, file_status=500)
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_cached_record_of_the_same_day_lifts_no_embargo(new_mirror, bare):
    bare.days_only = True
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    old = bare._written("a", bare.entries["a"])
    bare.wait(hours=2)
    bare.offer("a", thesis(bare, "closed/t.pdf", descriptor(CLOSED)))
    mirror.run("harvest", expect=1)
    assert status(mirror) == 401
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_cached_record_opens_nothing_when_the_embargo_came_first(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    old = bare._written("a", bare.entries["a"])
    embargo(bare)
    mirror.run("harvest", expect=1)
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    assert list(mirror.failed()) == ["a"]
    assert status(mirror) != 200


def test_an_older_record_for_the_same_asset_lifts_no_embargo(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    bare.offer("a", thesis(bare, more=DOI))
    bare.offer("b", thesis(bare, more=DOI))
    mirror.run("harvest")
    embargo(bare, more=DOI)
    mirror.run("harvest", expect=1)
    assert status(mirror) == 401
    mirror.run("harvest", "--full", expect=1)
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_relay_that_lags_lifts_no_embargo_of_the_origin(new_mirror, bare):
    relay = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    relay.run("harvest")
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    with relay.serving():
        mirror.run("harvest", "relay")
        bare.wait(days=1)
        bare.offer("a", thesis(bare, title="Thesis, corrected"))
        relay.run("harvest")
        embargo(bare)
        mirror.run("harvest", "press", expect=1)
        assert status(mirror) == 401
        mirror.run("harvest", "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_cached_record_ends_no_failure_of_a_later_one_that_could_not_be_had(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    old = bare._written("a", bare.entries["a"])
    bare.wait(days=1)
    bare.offer("a", thesis(bare, title="Thesis, corrected"))
    bare.wait(days=1)
    bare.fault = lambda ask, answer: Answer(status=500) if ask.verb in ("ListRecords", "GetRecord") else answer
    mirror.run("harvest", expect=1)
    assert list(mirror.failed()) == ["a"]
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    bare.fault = lambda _ask, answer: answer
    mirror.run("harvest", expect=(0, 1))
    assert mirror.counts()[2] == 2 or "a" in mirror.failed()


def test_a_cached_correction_of_the_same_day_lifts_no_embargo(new_mirror, bare):
    bare.days_only = True
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    bare.wait(days=1)
    bare.offer("a", thesis(bare, title="Thesis, corrected"))
    old = bare._written("a", bare.entries["a"])
    embargo(bare, hours=2)
    mirror.run("harvest", expect=1)
    assert status(mirror) == 401
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_cached_correction_ends_no_failure_of_a_later_record_that_could_not_be_had(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    bare.wait(days=1)
    bare.offer("a", thesis(bare, title="Thesis, corrected"))
    old = bare._written("a", bare.entries["a"])
    embargo(bare)
    bare.wait(days=3)
    bare.fault = lambda ask, answer: Answer(status=500) if ask.verb in ("ListRecords", "GetRecord") else answer
    mirror.run("harvest", expect=1)
    assert list(mirror.failed()) == ["a"]
    from_a_cache(bare, old)
    mirror.run("harvest", expect=(0, 1))
    bare.fault = lambda _ask, answer: answer
    mirror.run("harvest", expect=(0, 1))
    mirror.run("retry", expect=(0, 1))
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_cached_tombstone_ends_no_failure_of_a_later_record(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    bare.wait(days=1)
    old = bare._written("a", Entry(bare.now, (), None))
    bare.wait(days=1)
    bare.offer("a", thesis(bare, "late.pdf"))
    bare.wait(days=3)
    mirror.run("harvest", expect=1)
    from_a_cache(bare, old, get_record_fails=True)
    mirror.run("harvest", expect=(0, 1))
    assert list(mirror.failed()) == ["a"]


def test_a_cached_record_opens_nothing_when_the_embargo_came_first_and_get_record_fails(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    old = bare._written("a", bare.entries["a"])
    embargo(bare)
    mirror.run("harvest", expect=1)
    from_a_cache(bare, old, get_record_fails=True)
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) != 200


def test_a_relay_that_lags_opens_nothing_when_the_embargo_came_first(new_mirror, bare):
    relay = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    relay.run("harvest")
    embargo(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    with relay.serving():
        mirror.run("harvest", "press", expect=1)
        mirror.run("harvest", "relay", expect=(0, 1))
    assert list(mirror.failed()) == ["a"]
    assert status(mirror) != 200


@pytest.mark.parametrize("has_a_metadata_file", [False, True])
def test_a_relay_that_lags_by_hours_lifts_no_embargo(new_mirror, bare, has_a_metadata_file):
    bare.days_only = True
    bare.files["/licence.txt"] = Answer(b"You may read this. " * 20)
    more = f'<Descriptor><Statement mimeType="text/plain" ref="{bare.origin}/licence.txt"/></Descriptor>'
    more *= has_a_metadata_file
    relay = new_mirror().follow(bare)
    bare.offer("a", thesis(bare, more=more))
    relay.run("harvest")
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    with relay.serving():
        mirror.run("harvest", "relay")
        bare.wait(days=1)
        bare.offer("a", thesis(bare, title="Thesis, corrected", more=more))
        relay.run("harvest")
        embargo(bare, hours=2, more=more)
        mirror.run("harvest", "press", expect=1)
        assert status(mirror) == 401
        mirror.run("harvest", "relay")
    assert status(mirror) == 401


def test_an_older_twin_lifts_no_embargo_in_the_same_commit(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    bare.offer("a", thesis(bare, more=DOI))
    bare.offer("b", thesis(bare, more=DOI))
    mirror.run("harvest")
    embargo(bare, more=DOI.replace("10.1/x", "10.1/y"))
    refused = threading.Event()

    def fault(ask, answer):
        if ask.path == "/closed/t.pdf":
            refused.set()
        elif ask.path == "/t.pdf":
            refused.wait(5)
            time.sleep(0.05)
        return answer

    bare.fault = fault
    mirror.run("harvest", "--full", expect=1)
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_an_embargo_that_a_relay_brought_first_ends(new_mirror, bare):
    relay = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    relay.run("harvest")
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    with relay.serving():
        mirror.run("harvest", "relay")
        bare.wait(days=1)
        bare.offer("a", thesis(bare, title="Corrected"))
        mirror.run("harvest", "press")
        bare.wait(days=1)
        bare.files["/new.pdf"] = Answer(PDF + b"new")
        bare.offer("a", thesis(bare, "new.pdf", descriptor(CLOSED), title="Corrected"))
        relay.run("harvest")
        mirror.run("harvest", "relay", expect=1)
        assert status(mirror) == 401
        bare.wait(days=1)
        bare.offer("a", thesis(bare, title="Corrected"))
        relay.run("harvest")
        for source in ("press", "relay"):
            mirror.run("harvest", source)
        mirror.run("harvest", "--full")
    assert mirror.failed("relay") == mirror.failed() == {}
    assert status(mirror) == 200, mirror.run("status").out


def test_an_embargo_that_is_lifted_on_its_day_ends_in_a_list_of_every_version(new_mirror, bare):
    bare.days_only = True
    relay = new_mirror().follow(bare)
    bare.offer("a", thesis(bare))
    relay.run("harvest")
    mirror = new_mirror().follow(relay, url=relay.url + "/oai/packages")
    with relay.serving():
        mirror.run("harvest")
        bare.wait(days=1)
        bare.files["/new.pdf"] = Answer(PDF + b"new")
        bare.offer("a", thesis(bare, "new.pdf", descriptor(CLOSED)))
        relay.run("harvest")
        mirror.run("harvest", expect=1)
        bare.wait(hours=2)
        bare.files["/open.pdf"] = Answer(PDF + b"open")
        bare.offer("a", thesis(bare, "open.pdf"))
        relay.run("harvest")
        mirror.run("harvest", expect=(0, 1))
        mirror.run("retry", expect=(0, 1))
    assert status(relay, PDF + b"open") == 200
    assert status(mirror, PDF + b"open") == 200, (mirror.failed(), mirror.counts())


A = SimpleNamespace(id="a")


def same_day(press, *files, **options):
    press.wait(days=-1, minutes=5)
    offer(press, *files, **options)


def test_a_failed_embargo_closes_the_file_that_an_older_copy_brings_later(new_mirror, bare):
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_ABSTRACT)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    bare.wait(days=1)
    bare.withdraw(A)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    offer(bare, OPEN_ABSTRACT, OPEN_THESIS)
    relay.run("harvest")
    offer(bare, OPEN_ABSTRACT, REFUSED_THESIS)
    mirror.run("harvest", "press", expect=1)
    pass_on(relay, mirror, "relay")
    assert list(mirror.failed()) == ["a"]
    assert status(mirror) != 200


def test_a_lagging_relay_lifts_no_embargo_because_another_file_is_closed(new_mirror, bare):
    bare.days_only = True
    contract = ("contract.pdf", ABSTRACT + b"contract", True)
    relay = new_mirror().follow(bare)
    relay.login("reader")
    login = {"username": "reader", "password_file": "password"}
    mirror = new_mirror().follow(relay, "relay", **login).follow(bare)
    mirror.write("password", PASSWORD)
    offer(bare, OPEN_THESIS, contract)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    offer(bare, OPEN_THESIS, contract, title="Corrected")
    relay.run("harvest")
    same_day(bare, REFUSED_THESIS, contract)
    mirror.run("harvest", "press", expect=1)
    assert status(mirror) == 401
    pass_on(relay, mirror, "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_an_earlier_version_of_the_same_day_lifts_no_embargo_in_a_list_of_every_version(new_mirror, bare):
    bare.days_only = True
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, url=relay.url + "/oai/packages")
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror)
    same_day(bare, ("thesis.pdf", THESIS + b"2", True))
    relay.run("harvest")
    pass_on(relay, mirror, expect=1)
    assert status(mirror) == 401
    with relay.serving():
        first = relay.oai("ListIdentifiers", "/oai/packages", metadataPrefix="didl").findtext(".//{*}identifier")
        mirror.run("retry", "press", "--id", first, expect=(0, 1))
    assert status(mirror) == 401


def test_an_edit_at_a_relay_lifts_no_embargo(new_mirror, new_repository, bare):
    relay = new_repository().follow(bare)
    mirror = new_mirror().follow(relay, "relay").follow(bare)
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror, "relay")
    offer(bare, REFUSED_THESIS)
    mirror.run("harvest", "press", expect=1)
    assert status(mirror) == 401
    with relay.serving():
        entity = relay.get("/entity/a", "writer").text
        assert relay.send("PUT", "/entity/a", entity.replace("Thesis", "Corrected")).status_code == 200
        mirror.run("harvest", "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_failure_that_is_mended_leaves_no_wait_on_the_asset_of_another_record(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_ABSTRACT, more=DOI)
    bare.entries["b"] = bare.entries.pop("a")
    offer(bare, REFUSED_THESIS, more=DOI)
    bare.entries["b"] = bare.entries.pop("b")
    mirror.run("harvest", expect=1)
    offer(bare, CLOSED_THESIS, more=DOI.replace("/x", "/y"))
    mirror.run("harvest")
    mirror.run("harvest", "--full")
    assert (status(mirror, ABSTRACT), mirror.failed()) == (200, {})


def test_a_lagging_relay_that_knows_the_origin_by_another_url_lifts_no_embargo(new_mirror, bare):
    relay = new_mirror().follow(bare, url=bare.origin + "/oai/request")
    answer = bare.answer

    def at_both_paths(ask):
        ask.path = ask.path.removesuffix("/request")
        return answer(ask)

    bare.answer = at_both_paths
    mirror = new_mirror().follow(bare).follow(relay, "relay", speaks_for=["press"])
    offer(bare, OPEN_THESIS)
    mirror.run("harvest", "press")
    offer(bare, OPEN_THESIS, title="Corrected")
    relay.run("harvest")
    offer(bare, REFUSED_THESIS)
    mirror.run("harvest", "press", expect=1)
    assert status(mirror) == 401
    pass_on(relay, mirror, "relay")
    assert (status(mirror), list(mirror.failed())) == (401, ["a"])


def test_a_full_harvest_that_stops_early_lifts_no_embargo_of_the_same_day(new_mirror, bare):
    bare.days_only = True
    relay = new_mirror().follow(bare)
    mirror = new_mirror().follow(relay, url=relay.url + "/oai/packages")
    offer(bare, OPEN_THESIS)
    relay.run("harvest")
    pass_on(relay, mirror)
    time.sleep(1.1)
    same_day(bare, ("thesis.pdf", THESIS + b"2", True))
    relay.run("harvest")
    pass_on(relay, mirror, expect=1)
    assert status(mirror) == 401
    with relay.serving():
        first = relay.oai("ListIdentifiers", "/oai/packages", metadataPrefix="didl").findtext(".//{*}datestamp")
        mirror.run("harvest", "--full", "--until", first, expect=(0, 1))
    assert status(mirror) == 401
