"""A clock that was wrong for a while drops no change, hides none from a partner, and stops no schedule or audit."""

from datetime import UTC, datetime

import pytest

from mirror.archive.archive import Archive
from mirror.config.loading import load_settings

from support.ageing import clock, folder_with
from support.damage import lose_catalog, rot
from support.mirror_driver import select, soon
from support.producer import Answer
from support.sample_packages import work

ONE, OTHER = work(0), work(1)


def listed(mirror, **query):
    return select(mirror.oai("ListIdentifiers", metadataPrefix="didl", **query), "//o:identifier/text()")


def test_a_changed_import_is_stored_and_passed_on_after_the_clock_went_back(new_mirror):
    mirror = new_mirror()
    with clock(days=2):
        mirror.run("import", folder_with(mirror, "letters", "first"), "--id", "a", "--access", "public")
    first = mirror.newest("a")
    mirror.run("import", folder_with(mirror, "letters", "second"), "--id", "a")
    assert mirror.counts("import") == (1, 0, 2)
    assert mirror.newest("a")["origin"]["datestamp"] >= first["origin"]["datestamp"]


@pytest.mark.parametrize("change", ["version", "withdrawal"])
def test_no_stamp_is_below_a_response_date_that_was_given(press, mirror, change):
    press.publish(ONE)
    with clock(days=-10):
        mirror.run("harvest")
    with mirror.serving():
        last_visit = select(mirror.oai("Identify"), "string(o:responseDate)")
    press.publish(OTHER)
    with clock(days=-1):
        mirror.run("harvest") if change == "version" else mirror.run("withdraw", ONE.id, "--reason", "order")
    with mirror.serving():
        assert listed(mirror, **{"from": last_visit}) == [OTHER.id if change == "version" else ONE.id]


def test_a_list_until_today_has_what_was_stamped_in_the_future(press, mirror):
    press.publish(ONE)
    mirror.run("harvest")
    press.publish(OTHER, work(2))
    with clock(days=300):
        mirror.run("harvest")
    assert "was once ahead" in mirror.run("status").err
    with mirror.set("server", page_size=2).serving():
        first = mirror.oai("ListIdentifiers", metadataPrefix="didl", until=f"{datetime.now(UTC):%Y-%m-%d}")
        rest = mirror.oai("ListIdentifiers", resumptionToken=select(first, "string(//o:resumptionToken)"))
        assert listed(mirror, until="2020-01-01") == []
    assert [len(select(page, "//o:header")) for page in (first, rest)] == [2, 1]


def test_an_audit_in_the_future_vouches_for_nothing(press, mirror):
    press.publish(ONE)
    with clock(days=365):
        mirror.run("harvest")
        mirror.run("audit")
    assert mirror.run("status", "--json").json["audit"]["last_success"] is None
    rot(mirror, "*.arc", ONE.parts[0].data)
    mirror.run("audit", "--older-than", "90d", expect=1)


@pytest.mark.parametrize(("days", "status"), [(1, 0), (30, 1)], ids=["carried on", "begun again"])
def test_an_audit_that_was_stopped_long_ago_begins_again(press, mirror, days, status):
    press.publish(ONE)
    with clock(days=-days):
        mirror.run("harvest")
        mirror.run("audit")
        with Archive(load_settings(mirror.save())) as archive:  # It was stopped just before its end.
            archive.runs.note("audit", "all", succeeded="", bookmark="0")
    rot(mirror, "*.arc", ONE.parts[0].data)
    mirror.run("audit", expect=status)


@pytest.mark.parametrize("at_once", [None, 1], ids=["timetable", "rota"])
def test_the_daemon_harvests_after_a_run_in_the_future(press, mirror, at_once):
    with clock(days=365):
        mirror.run("harvest")
    press.publish(ONE)
    mirror.set("sources.press", schedule="3h").set("archive", **{"sources_at_once": at_once} if at_once else {})
    with mirror.serving():
        soon(lambda: listed(mirror))


def test_a_running_daemon_goes_on_when_its_clock_is_put_back(press, mirror):
    with clock(days=365):
        serving = mirror.set("sources.press", schedule="3h").serving()
        serving.__enter__()
        soon(lambda: mirror.run("status", "--json").json["sources"]["press"]["last_success"])
    try:
        press.publish(ONE)
        soon(lambda: listed(mirror))
    finally:
        serving.__exit__(None, None, None)


def test_a_source_whose_last_run_is_in_the_future_is_stale(mirror):
    with clock(days=365):
        mirror.set("sources.press", schedule="1h").run("harvest")
    assert "in the future" in mirror.run("status", "--check", expect=1).out


def test_a_wait_that_was_noted_in_the_future_is_over(press, mirror):
    press.fault = lambda _ask, _answer: Answer(b"", 503, {"Retry-After": "3600"})
    with clock(days=3):
        mirror.run("harvest", expect=3)
    press.fault = lambda _ask, answer: answer
    mirror.run("harvest")


def test_a_rebuild_knows_the_order_of_commits_that_share_a_stamp(press, mirror):
    with clock(days=365):
        mirror.run("import", folder_with(mirror, "letters", "first"))
    for edition in range(1, 4):
        press.wait(days=1)
        press.publish(published := work(0, edition=edition))
        press.spoil(published)
        mirror.run("harvest", expect=1)
        press.publish(published)
        mirror.run("retry")
    lose_catalog(mirror)
    mirror.run("reindex")
    assert mirror.failed() == {}


def test_a_node_whose_clock_is_ahead_of_the_database_still_waits_when_asked(press, mirror, postgres):
    press.fault = lambda _ask, _answer: Answer(b"", 503, {"Retry-After": "86400"})
    mirror.keep_in(postgres)
    with clock(hours=2):
        mirror.run("harvest", expect=3)
        mirror.run("harvest", expect=3)
    assert len(press.asked) == 1


def test_a_dismissal_outlasts_a_rebuild_while_the_stamps_stand_in_the_future(press, mirror):
    with clock(days=365):
        mirror.run("import", folder_with(mirror, "letters", "first"))
    press.publish(work(0))
    press.spoil(work(0))
    mirror.run("harvest", expect=1)
    mirror.run("dismiss", "press", work(0).id, "--reason", "known")
    with clock(hours=1):
        mirror.run("reindex")
        assert mirror.failed() == {}


@pytest.mark.parametrize("year", [1971, 2200])
def test_an_asset_stored_in_a_year_that_zip_lacks_can_be_downloaded_and_exported(new_mirror, year):
    mirror = new_mirror()
    with clock(days=(datetime(year, 1, 1, tzinfo=UTC) - datetime.now(UTC)).days):
        mirror.run("import", folder_with(mirror, "letters", "first"), "--id", "a", "--access", "public")
    with mirror.serving():
        answer = mirror.get("/browse/asset.zip", id="a")
    assert answer.status_code == 200
    assert b"first" in answer.content
    mirror.run("export", "a", mirror.folder / "a.zip", "--format", "uof")
