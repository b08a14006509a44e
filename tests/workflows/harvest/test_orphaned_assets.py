"""A record that now names another asset ends the one that it named before, unless that is still named."""

import hashlib

import pytest

from support.crash_points import die_at
from support.producer import Answer
from support.sample_packages import Part, Work, descriptor
from support.sample_rights import CLOSED

OLD, NEW = "info:doi/10.5555/wrong", "info:doi/10.5555/right"


def work(name, doi):
    return Work(name, [Part("log", b"calm seas")], doi=doi)


def harvest(mirror, press, *works):
    press.wait(days=1)
    press.publish(*works)
    mirror.follow(press, identify_by="content").run("harvest")


def live(mirror):
    with mirror.serving():
        return {asset for asset, files in mirror.offered().items() if files}


def test_a_crash_loses_no_deletion(press, mirror):
    harvest(mirror, press, work("a", OLD))
    press.publish(work("a", NEW))
    die_at(mirror, "catalog-committed")
    mirror.run("harvest")
    assert live(mirror) == {NEW}


@pytest.mark.parametrize(("second", "expected"), [(NEW, {NEW}), (OLD, {OLD, NEW})])
def test_the_last_record_to_leave_ends_it(press, mirror, second, expected):
    harvest(mirror, press, work("a", OLD), work("b", OLD))
    harvest(mirror, press, work("a", NEW), work("b", second))
    assert live(mirror) == expected


def test_two_records_may_swap_their_assets(press, mirror):
    harvest(mirror, press, work("a", OLD), work("b", NEW))
    harvest(mirror, press, work("a", NEW), work("b", OLD))
    assert live(mirror) == {OLD, NEW}


@pytest.mark.parametrize("command", ["harvest", "reconcile"])
def test_two_records_that_go_at_once_end_it(press, mirror, command):
    works = work("a", OLD), work("b", OLD)
    harvest(mirror, press, *works, work("c", NEW), work("d", NEW))
    press.wait(days=1)
    for each in works:
        press.withdraw(each) if command == "harvest" else press.entries.pop(each.id)
    mirror.run(command)
    assert live(mirror) == {NEW}


def test_a_record_that_is_listed_after_a_later_one_ends_its_old_asset(press, mirror):
    harvest(mirror, press, work("b", NEW), work("a", OLD))
    press.wait(days=1)
    press.publish(work("a", NEW))
    harvest(mirror, press, work("b", NEW))
    assert live(mirror) == {NEW}
    mirror.run("reindex")
    harvest(mirror, press, work("b", "info:doi/10.5555/third"))
    assert live(mirror) == {NEW, "info:doi/10.5555/third"}


def test_an_old_copy_from_a_cache_ends_nothing(press, mirror):
    harvest(mirror, press, first := work("a", OLD))
    cached = press._written(first.id, press.entries[first.id])
    harvest(mirror, press, work("a", NEW))
    before = mirror.counts()
    press.fault = lambda ask, answer: (
        press.page(f"<ListRecords>{cached}</ListRecords>") if ask.verb == "ListRecords" else answer
    )
    mirror.run("harvest")
    assert mirror.counts() == before
    assert live(mirror) == {NEW}


def test_a_record_that_becomes_an_echo_ends_its_old_asset(press, new_press, mirror):
    origin = new_press("didl")
    origin.publish(work("b", NEW))
    mirror.follow(origin, "origin", identify_by="content")
    harvest(mirror, press, work("a", OLD))
    press.wait(days=1)
    press.publish(moved := work("a", NEW))
    hop = f"<originDescription><baseURL>{origin.url}</baseURL></originDescription>"
    press.entries[moved.id].xml += f"<about><provenance>{hop}</provenance></about>"
    mirror.run("harvest")
    assert live(mirror) == {NEW}


def test_a_restriction_in_a_record_that_moves_and_fails_closes_its_old_asset(bare, mirror):
    harvest(mirror, bare, work("a", OLD))
    bare.wait(days=1)
    bare.publish(moved := work("a", NEW))
    bare.edit(moved, "<Item>", "<Item>" + descriptor(CLOSED))
    bare.files[bare.path(moved, moved.parts[0])] = Answer(status=403)
    mirror.run("harvest", expect=1)
    with mirror.serving():
        assert mirror.get(f"/datastreams/{hashlib.sha256(b'calm seas').hexdigest()}").status_code == 401
    harvest(mirror, bare, moved)
    mirror.run("status", "--check")
    assert live(mirror) == {NEW}


@pytest.mark.parametrize("holder", ["press", "other"])
def test_a_restriction_in_a_record_that_fails_to_join_another_asset_closes_its_old_one(new_press, bare, mirror, holder):
    other = bare if holder == "press" else new_press("didl")
    other.publish(Work("b", [Part("log", b"north")], doi=NEW))
    mirror.follow(other, holder, identify_by="content")
    harvest(mirror, bare, work("a", OLD))
    bare.wait(days=1)
    bare.publish(moved := work("a", NEW))
    bare.edit(moved, "<Item>", "<Item>" + descriptor(CLOSED))
    bare.files[bare.path(moved, moved.parts[0])] = Answer(status=403)
    mirror.run("harvest", expect=1)
    mirror.run("reindex")
    with mirror.serving():
        found = [mirror.get(f"/datastreams/{hashlib.sha256(data).hexdigest()}") for data in (b"calm seas", b"north")]
    assert [answer.status_code for answer in found] == [401, 401 if other is bare else 200]


def test_a_record_that_moves_twice_in_one_list_leaves_no_asset_behind(press, mirror):
    harvest(mirror, press, work("a", OLD))
    press.wait(days=1)
    press.publish(between := work("a", "info:doi/10.5555/between"))
    listed = press._written(between.id, press.entries[between.id]).encode()
    press.fault = lambda _ask, answer: Answer(answer.body.replace(b"<ListRecords>", b"<ListRecords>" + listed))
    harvest(mirror, press, work("a", NEW))
    assert live(mirror) == {NEW}
