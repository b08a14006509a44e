"""How the daemon starts, reloads and stops."""

import json
import signal
import threading

import pytest

from support.mirror_driver import soon
from support.sample_packages import digests, works

WORKS = works(4)


def hold(press, condition):
    """Keeps the matching answers back until the event is set."""
    release = threading.Event()
    press.fault = lambda ask, answer: (condition(ask) and release.wait(30), answer)[1]
    return release


@pytest.mark.parametrize(("command", "number", "status"), [("serve", signal.SIGTERM, 0), ("harvest", signal.SIGINT, 3)])
@pytest.mark.slow
def test_a_signal_in_mid_harvest_seals_what_is_committed(press, mirror, command, number, status):
    press.publish(*WORKS)
    release = hold(press, lambda ask: "/w3/" in ask.path)
    process = mirror.follow(press, schedule="3h").spawn(command)
    soon(lambda: len(mirror.log("OK")) == 6)
    process.send_signal(number)
    assert process.wait(30) == status
    assert mirror.held() == digests(*WORKS[:3])
    assert not mirror.containers("*.open")
    assert "Traceback" not in mirror.output()
    release.set()
    with mirror.serving():
        soon(lambda: mirror.counts()[0] == 4)


def test_sighup_reloads_good_settings_and_keeps_the_old_over_bad_ones(press, mirror, dspace):
    press.publish(WORKS[0])
    dspace.publish(WORKS[1])
    mirror.set("log", format="json").run("harvest")
    path = f"/datastreams/{WORKS[0].parts[0].sha256}"
    with mirror.daemon() as process:

        def reload(times, said):
            mirror.save()
            process.send_signal(signal.SIGHUP)
            soon(lambda: mirror.output().count(said) == times)

        mirror.follow(press, access="restricted", trust=["missing.pem"])
        reload(1, "keeping the old settings")
        mirror.follow(press, access="restricted").set("archive", state_dir="elsewhere")
        reload(1, "needs a restart")
        assert mirror.get(path).status_code == 200
        mirror.follow(dspace, "added", schedule="3h").set("archive", state_dir="state")
        reload(1, "settings reloaded")
        assert mirror.get(path).status_code == 401
        soon(lambda: "added: 1 stored" in mirror.output())
    lines = [json.loads(line) for line in mirror.output().splitlines()]
    assert {(line["level"], line["source"]) for line in lines} == {("info", None), ("error", None), ("info", "added")}


def test_a_taken_port_gets_a_plain_message(mirror):
    with mirror.serving():
        assert mirror.spawn("serve").wait(30) == 3
    assert "[server] listen" in mirror.output()
    assert "in use" in mirror.output()
