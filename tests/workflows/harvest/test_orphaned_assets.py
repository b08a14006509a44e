"""A record that now names another asset ends the one that it named before, unless that is still named."""

import pytest

from support.crash_points import die_at
from support.sample_packages import Part, Work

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
