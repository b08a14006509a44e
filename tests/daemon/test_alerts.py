"""What the operator is told, and how often."""

import json
import sys

from support.mirror_driver import soon
from support.producer import Answer


def test_the_operator_is_told_once_of_failing_stale_and_recovered(press, mirror, new_site):
    hook, told = new_site(lambda _ask: Answer(status=204)), mirror.folder / "told"
    script = "import os, sys; print(os.environ['MIRROR_EVENT'], file=open(sys.argv[1], 'a'))"
    mirror.set("alerts", webhook=hook.origin, command=[sys.executable, "-c", script, str(told)])
    press.fault = lambda _ask, _answer: Answer(b"$(down) `now`", 500)
    with mirror.follow(press, schedule="0.2s", stale_after="1s").serving():
        soon(lambda: len(hook.asked) == 2)
        press.fault = lambda _ask, answer: answer
        soon(lambda: len(hook.asked) == 3)
    alerts = [json.loads(ask.body) for ask in hook.asked]
    assert [alert["event"] for alert in alerts] == told.read_text().split() == ["failing", "stale", "recovered"]
    assert alerts[0]["source"] == "press"
    assert "$(down)" in alerts[0]["detail"]


def test_an_alert_that_reached_nobody_is_sent_again(press, mirror, new_site):
    hook = new_site(lambda _ask: Answer(status=404 if len(hook.asked) == 1 else 200))
    press.offer("a", "<none/>")
    mirror.set("alerts", webhook=hook.origin)
    assert "[alerts] webhook: HTTP 404" in mirror.run("harvest", expect=1).err
    for _ in range(2):
        mirror.run("harvest", expect=1)
    assert [json.loads(ask.body)["event"] for ask in hook.asked] == ["records-failing"] * 2


def test_a_login_page_in_place_of_the_webhook_is_no_receipt(press, mirror, new_site):
    page = Answer(b"<html><title>Sign in</title></html>", headers={"Content-Type": "text/html"})
    hook = new_site(lambda ask: page if ask.path == "/door" else Answer(status=303, headers={"Location": "/door"}))
    press.offer("a", "<none/>")
    mirror.set("alerts", webhook=hook.origin)
    assert "[alerts] webhook: it redirects to a web page" in mirror.run("harvest", expect=1).err


def test_a_webhook_that_has_moved_may_label_its_answer_as_html(press, mirror, new_site):
    done = Answer(b"ok", headers={"Content-Type": "text/html; charset=utf-8"})
    hook = new_site(lambda ask: done if ask.path == "/hook/" else Answer(status=308, headers={"Location": "/hook/"}))
    press.offer("a", "<none/>")
    mirror.set("alerts", webhook=hook.origin + "/hook")
    for _ in range(2):
        assert "[alerts]" not in mirror.run("harvest", expect=1).err
    assert [ask.path for ask in hook.asked] == ["/hook", "/hook/"]
