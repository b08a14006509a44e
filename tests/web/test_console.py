"""The console over plain HTTP; the metrics; and the monitoring probe."""

import os
import re
import signal
import subprocess
import threading

import pytest
import requests
from lxml import html

from mirror.formats import csv_logs
from mirror.web.html import render
from mirror.web.monitoring.metrics import HELP

from support.damage import rot
from support.mirror_driver import MIRROR, ROOT, soon
from support.outside_tools import needs
from support.sample_packages import work, works

WORKS = works(3)
SCRIPT = '<script>alert("x")</script>'


@pytest.fixture
def failing(press, mirror):
    press.publish(*WORKS)
    press.spoil(WORKS[1])
    mirror.run("harvest", expect=1)
    press.spoil(WORKS[1])  # and so mended
    mirror.login("operator")
    with mirror.serving():
        yield mirror


def text(mirror, path, **query):
    answer = mirror.get(path, "operator", **query)
    assert answer.status_code == 200, answer.text
    return " ".join(html.fromstring(answer.text).find(".//main").text_content().split())


def press_button(mirror, path, headers=None, **fields):
    token = html.fromstring(mirror.get("/", "operator").text).xpath("//input[@name='token']/@value")[0]
    return mirror.request("POST", f"/console/{path}", "operator", headers, {"token": token} | fields)


def test_only_operators_get_in_and_the_first_page_says_how_to_add_one(mirror):
    with mirror.serving():
        assert "mirror user add" in mirror.get("/").text
        for role in ("operator", "writer"):
            mirror.login(role)
        for path in (
            "/",
            "/metrics",
            "/console/failures",
            "/console/failures.csv",
            "/console/search",
            "/console/asset",
        ):
            assert [mirror.get(path, user).status_code for user in (None, "writer")] == [401, 403]


def test_forged_actions_do_nothing(failing):
    fields = {"source": "press", "identifier": WORKS[1].id, "reason": "x", "job": "press harvest"}
    for path in ("retry", "dismiss", "start"):
        assert press_button(failing, path, token="é", **fields).status_code == 403
        for header in ({"Origin": "http://other.example"}, {"Sec-Fetch-Site": "cross-site"}):
            assert press_button(failing, path, header, **fields).status_code == 403
        assert failing.get(f"/console/{path}", "operator", **fields).status_code == 405
    assert list(failing.failed()) == [WORKS[1].id]


def test_failures_are_filtered_downloaded_and_dismissed_and_stay_text(press, failing, tmp_path):
    press.offer("=" + SCRIPT, "<none/>")
    failing.run("reconcile", expect=1)
    assert SCRIPT in text(failing, "/console/failures", error="malformed", source="press")
    assert "No failure matches" in text(failing, "/console/failures", text="walrus")
    assert "<script" not in failing.get("/console/failures", "operator", text=SCRIPT).text
    assert "'=<script" in failing.get("/console/failures.csv", "operator").text
    assert press_button(failing, "dismiss", source="press", identifier="=" + SCRIPT, reason=" ").status_code == 400
    assert press_button(failing, "dismiss", source="press", identifier="=" + SCRIPT, reason="junk").status_code == 303
    assert not failing.failed()
    assert "Dismissed: junk" in text(failing, "/console/failures", dismissed="on")


def test_the_buttons_start_runs_and_the_overview_follows_them(press, failing):
    release = threading.Event()
    press.wait(days=1)
    press.publish(later := work(0, edition=2))
    press.fault = lambda ask, answer: answer if ask.path == "/oai" or release.wait(30) else None
    assert press_button(failing, "start", job="press harvest").status_code == 303
    soon(lambda: "<progress" in failing.get("/", "operator").text)
    release.set()
    soon(lambda: "<progress" not in failing.get("/", "operator").text)
    assert "Changed: chart.png, text.pdf" in text(failing, "/console/asset", id=later.doi)
    assert "By signature 6 (100.0%)" in text(failing, "/")
    rot(failing, "*.arc", WORKS[2].parts[0].data)
    press_button(failing, "start", job="audit")
    soon(lambda: "Known damage1" in text(failing, "/"))
    assert "damaged" in text(failing, "/console/asset", id=WORKS[2].id)
    assert press_button(failing, "start", job="nonsense").status_code == 404


def test_search(failing):
    assert "2 assets" in text(failing, "/console/search", q="århus TIDES")
    assert WORKS[2].title in text(failing, "/console/search")
    for odd in ('"', "NOT", "z* (", SCRIPT, "\0"):
        assert "0 assets" in text(failing, "/console/search", q=odd)
    assert "asset?id=oai" in failing.get("/console/search", "operator", q=WORKS[0].doi).headers["Location"]
    assert failing.get("/console/asset", "operator", id="none").status_code == 404


def test_the_probe_and_the_metrics_agree(failing):
    assert failing.run("status", "--check", expect=1).out.startswith("WARNING: press: 1 open")
    assert 'mirror_source_open_failures{source="press"} 1.0' in failing.get("/metrics", "operator").text
    failing.run("retry")
    assert failing.run("status", "--check").out.startswith("OK")
    assert 'mirror_datastreams{verified="signature"} 6.0' in failing.get("/metrics", "operator").text
    assert [name for name in HELP if f"`mirror_{name}`" not in (ROOT / "docs/reference/metrics.md").read_text()] == []


@needs("promtool")
def test_promtool_accepts_the_metrics_and_the_rules(failing):
    subprocess.run(["promtool", "check", "metrics"], input=failing.get("/metrics", "operator").content, check=True)
    subprocess.run(["promtool", "check", "rules", rules := ROOT / "config/alerts.yml"], check=True)
    assert set(re.findall(r"mirror_(\w+)", rules.read_text())) <= set(HELP)


@pytest.mark.slow
def test_the_demo_leaves_a_console_with_something_in_it(mirror, tmp_path):
    process = mirror.spawn("demo", "--serve", "--dir", tmp_path / "demo")
    try:
        url, password = soon(
            lambda: re.search(r"(?s)console is at (\S+).*password (\S+)\n.*Ctrl-C", mirror.output())
        ).groups()
        assert "1 open failure" in requests.get(url, auth=("demo", password), timeout=30).text
    finally:
        process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0


def test_the_shell_completes_commands():
    asking = {"_MIRROR_COMPLETE": "complete_bash", "COMP_WORDS": "mirror re", "COMP_CWORD": "1"}
    assert subprocess.check_output(MIRROR, env=os.environ | asking, text=True).split() == [
        "reconcile",
        "retry",
        "report",
        "reindex",
    ]


def test_pages_that_grow_with_the_archive_are_not_written_on_the_event_loop(press, mirror, monkeypatch):
    def off_the_loop(write):
        def checked(*arguments, **options):
            assert threading.current_thread().name.startswith("costly")
            return write(*arguments, **options)

        return checked

    press.publish(published := work(0))
    mirror.run("harvest")
    mirror.login("operator")
    with mirror.serving():
        monkeypatch.setattr("mirror.web.html.render", off_the_loop(render))
        monkeypatch.setattr(csv_logs, "write_rows", off_the_loop(csv_logs.write_rows))
        for path in ("asset", "failures", "failures.csv"):
            assert mirror.get(f"/console/{path}", "operator", id=published.id).status_code == 200
