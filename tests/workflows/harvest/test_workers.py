"""Workers give the verdicts that we would, keep to the host's limits, and cost no record when they die."""

import os
import signal
import threading
import time

import pytest

from mirror.clients.download import FetchedAhead
from mirror.workflows.verify import worker_pool

from support import eager_workers
from support.keys import key
from support.producer import Answer
from support.sample_packages import digests, work, works

pytestmark = pytest.mark.slow

WORKS = works(12, size=20)


@pytest.fixture
def pools(monkeypatch):
    return eager_workers.install(monkeypatch.setattr)


@pytest.fixture
def brought(monkeypatch):
    """The files that the parent took from its workers."""
    taken = []
    spooled = FetchedAhead.spooled
    monkeypatch.setattr(FetchedAhead, "spooled", lambda ahead, *rest: taken.append(ahead) or spooled(ahead, *rest))
    return taken


def test_what_workers_verify_and_fetch_is_still_judged(press, mirror, pools, brought):
    press.publish(*WORKS)
    press.edit(WORKS[0], "Tides", "Times")
    press.spoil(WORKS[1])
    mirror.follow(press, "wary", trust=[mirror.write("stranger.pem", key("stranger").pem)], identifier_prefix="w:")
    mirror.run("harvest", expect=1)
    assert pools[0].records_verified_by_workers == 2 * len(WORKS)
    assert [row["error"] for row in mirror.log("notOK")] == ["package-altered", "digest-mismatch"]
    assert {row["error"] for row in mirror.log("notOK", "wary")} == {"untrusted-signer"}
    assert mirror.held() == digests(*WORKS[2:])
    assert len(press.fetched()) == len(set(press.fetched())) == 2 * len(WORKS[1:])
    assert brought


def test_no_worker_fetches_what_we_hold_or_would_refuse(press, new_press, mirror, monkeypatch, brought):
    press.publish(*WORKS[:2])
    mirror.run("harvest")
    press.wait(hours=1)
    press.publish(*WORKS[:2])
    press.asked.clear()
    rival = new_press("didl", key())
    rival.publish(work(0, edition=2))
    pools = eager_workers.install(monkeypatch.setattr, count=1)
    mirror.follow(rival, "rival").run("harvest", expect=1)
    assert pools[0].records_verified_by_workers == 3
    assert press.fetched() == rival.fetched() == brought == []


def test_parent_and_workers_together_keep_to_the_connections(press, mirror, pools, brought):
    press.publish(*works(24, size=20))
    busy = []
    counts = []

    def slowly(ask, answer):
        busy.append(ask)
        counts.append(len(busy))
        time.sleep(0.01)
        busy.pop()
        return answer

    press.fault = slowly
    mirror.follow(press, connections=3).run("harvest")
    assert max(counts) <= 3
    assert brought


def test_a_pause_that_a_worker_is_asked_for_holds_for_all(press, mirror, pools):
    press.page_size = 25
    published = works(50, size=20)
    press.publish(*published)
    refused = []
    once = threading.Lock()

    def busy_once(ask, answer):
        if ask.path == press.path(published[1], published[1].parts[0]) and once.acquire(blocking=False):
            refused.append(ask.at)
            return Answer(b"", 429, {"Retry-After": "2"})
        time.sleep(0.05)
        return answer

    press.fault = busy_once
    mirror.follow(press, connections=3).run("harvest")
    assert not [ask for ask in press.asked if 1 < ask.at - refused[0] < 1.9]
    assert mirror.held() == digests(*published)


def test_a_long_wait_that_a_worker_is_asked_for_ends_the_run(press, mirror, pools):
    press.publish(WORKS[0])
    press.fault = lambda ask, answer: answer if ask.verb else Answer(b"", 503, {"Retry-After": "86400"})
    assert "asked us to wait" in mirror.follow(press, connections=1).run("harvest", expect=3).err
    assert len(press.fetched()) == 1
    assert not mirror.log("notOK")


@pytest.mark.parametrize("fault", ["redirect", "cut off", "large", "another host"])
def test_the_parent_fetches_what_is_not_plain(press, mirror, files, pools, brought, fault):
    published = work(1, size=300_000 if fault == "large" else 20)
    part = published.parts[0]
    path = press.path(published, part)
    published.parts[1:] = []
    files.content["/moved"] = part.sent
    part.url = files.origin + "/moved" if fault == "another host" else None
    press.publish(published)
    faults = {
        "redirect": [Answer(b"", 302, {"Location": files.origin + "/moved"})] * 2,
        "cut off": [Answer(part.sent, stop_after=5)],
    }.get(fault, [])
    press.fault = lambda ask, answer: faults.pop() if ask.path == path and faults else answer
    mirror.follow(press, allow_hosts=["127.0.0.1"]).run("harvest")
    assert mirror.held() == digests(published)
    assert not brought


@pytest.mark.parametrize("status", [202, 500, 503])
def test_a_file_that_a_worker_could_not_get_is_asked_for_again_only_after_a_wait(press, mirror, pools, status):
    press.publish(WORKS[0])
    faults = [Answer(b"", status)]
    press.fault = lambda ask, answer: faults.pop() if faults and not ask.verb else answer
    mirror.follow(press, connections=1, retry_wait=0.3).run("harvest")
    first, second, _ = (ask.at for ask in press.asked if not ask.verb)
    assert second - first >= 0.3


@pytest.mark.parametrize(("number", "said"), [(signal.SIGKILL, "died (signal 9)"), (signal.SIGSTOP, "been silent")])
def test_a_dead_or_stuck_worker_costs_no_record_and_is_reported(press, mirror, pools, monkeypatch, number, said):
    start = worker_pool.WorkerProcess.start

    async def impatient_once_started(process):
        monkeypatch.setattr(worker_pool, "PATIENCE_SECONDS", 60)
        await start(process)
        monkeypatch.setattr(worker_pool, "PATIENCE_SECONDS", 60 if number == signal.SIGKILL else 3)

    monkeypatch.setattr(worker_pool.WorkerProcess, "start", impatient_once_started)
    press.publish(*WORKS)
    once = threading.Lock()

    def kill_them(ask, answer):
        if not ask.verb and once.acquire(blocking=False):
            for process in list(pools[0].ready):
                os.kill(process.pid, number)
        return answer

    press.fault = kill_them
    assert f"a worker process has {said}" in mirror.run("harvest").err
    assert mirror.held() == digests(*WORKS)
    assert not mirror.log("notOK")


@pytest.mark.parametrize(("count", "workers", "started"), [(99, 2, 0), (100, 2, 1), (100, 0, 0)])
def test_only_a_long_list_starts_a_worker(bare, new_mirror, monkeypatch, count, workers, started):
    starts = []
    start = worker_pool.WorkerProcess.start
    monkeypatch.setattr(worker_pool.WorkerProcess, "start", lambda process: starts.append(process) or start(process))
    bare.page_size = 100
    bare.publish(*works(count, size=1))
    new_mirror().set("archive", workers=workers).follow(bare).run("harvest")
    assert len(starts) == started
