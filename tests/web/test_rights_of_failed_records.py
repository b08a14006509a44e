"""An older record ends neither the failure of a later one, nor the restriction in it."""

import pytest

from support.producer import Answer
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED
from support.sample_theses import DOI, THESIS, status

pytestmark = pytest.mark.slow


def thesis(press, name="t.pdf", rights="", title="Thesis", more=""):
    press.files |= {"/t.pdf": Answer(THESIS), "/closed/t.pdf": Answer(status=403)}
    resource = f'<Resource mimeType="application/pdf" ref="{press.origin}/{name}"/>'
    return didl_around(f"{more}{descriptor(dublin_core(title))}<Component>{rights}{resource}</Component>")


def embargo(press, identifier="a", **options):
    press.wait(days=1)
    press.offer(identifier, thesis(press, "closed/t.pdf", descriptor(CLOSED), **options))


def from_a_cache(press, record, file_status=None):
    def fault(ask, answer):
        if ask.verb == "ListRecords":
            return press.page(f"<ListRecords>{record}</ListRecords>")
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
