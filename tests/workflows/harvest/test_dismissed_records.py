"""A dismissal is of one record, and hides no later one."""

import pytest

from support.producer import Answer
from support.sample_packages import didl_around


def no_records(ask, answer):
    return Answer(status=500) if ask.verb in ("ListRecords", "GetRecord") else answer


def no_fault(_ask, answer):
    return answer


@pytest.fixture
def mirror(new_mirror, bare):
    bare.offer("a", "<unknown/>")
    return new_mirror().follow(bare)


def dismiss(mirror):
    mirror.run("harvest", expect=1)
    mirror.run("dismiss", "press", "a", "--reason", "No package")


@pytest.mark.parametrize(
    "faults", [(no_fault, no_records), (no_records, no_fault)], ids=["cannot be had", "comes at last"]
)
def test_a_later_record_that_fails_is_open(mirror, bare, faults):
    bare.fault = faults[0]
    dismiss(mirror)
    bare.wait(days=1)
    bare.offer("a", didl_around(f'<Component><Resource mimeType="text/plain" ref="{bare.origin}/log"/></Component>'))
    bare.fault = faults[1]
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {"a": "fetch-failed"}
    bare.fault = no_fault
    bare.files["/log"] = Answer(b"calm seas")
    mirror.run("retry")
    assert mirror.counts() == (1, 0, 1)


@pytest.mark.parametrize("first", [no_fault, no_records])
def test_the_same_record_stays_dismissed_when_it_cannot_be_had(mirror, bare, first):
    bare.fault = first
    dismiss(mirror)
    bare.fault = no_records
    mirror.run("reconcile")
    assert mirror.failed() == {}


def failures_after_each_rebuild(mirror):
    for path in mirror.state.glob("catalog.sqlite*"):
        path.unlink()
    found = []
    for _ in range(2):  # The second has an old catalog.
        mirror.run("reindex")
        found.append(mirror.failed())
    return found


def test_a_rebuild_does_not_bring_back_a_dismissal_that_has_ended(mirror, bare):
    dismiss(mirror)
    bare.wait(days=1)
    bare.offer("a", "<other/>")
    bare.fault = no_records
    mirror.run("harvest", expect=1)
    assert failures_after_each_rebuild(mirror) == [{"a": "fetch-failed"}] * 2
    mirror.run("dismiss", "press", "a", "--reason", "Gone")
    assert failures_after_each_rebuild(mirror) == [{}] * 2
