"""Several nodes on one catalog and one bucket: deaths, freezes, outages and clocks that differ."""

import itertools
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from mirror.archive.storage.durable import Step
from mirror.model import times

from support.crash_points import assert_recovers, at_step, frozen_at
from support.damage import lose_catalog
from support.mirror_driver import select, soon
from support.sample_packages import Work, digests, work, works
from support.sample_sips import sip
from support.servers import POSTGRES, Line

WORKS = works(3)
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


class Partner:
    """Asks `from` the last responseDate, with no overlap, and takes each page from another node."""

    def __init__(self):
        self.seen, self._since, self._turns = set(), {}, itertools.count()

    def poll(self, nodes):
        query, started = {"metadataPrefix": "didl", **self._since}, None
        while query:
            page = nodes[next(self._turns) % len(nodes)].oai("ListIdentifiers", **query)
            started = started or select(page, "string(o:responseDate)")
            self.seen.update(select(page, "//o:identifier/text()"))
            query = (token := select(page, "string(//o:resumptionToken)")) and {"resumptionToken": token}
        self._since = {"from": started}


@pytest.mark.skipif(not FAKETIME, reason="faketime is not installed")
def test_one_of_three_is_killed_and_one_frozen_in_mid_harvest(new_mirror, new_press, postgres, s3):
    first = new_mirror().keep_in(postgres, s3).set("archive", sources_at_once=1, takeover_after=3)
    published, half_way, partner = [], threading.Event(), Partner()

    def slowly(ask, answer):
        """Each source stalls after its first six packages, until the harm is done."""
        if number := re.match(r"/files/w\d+(\d\d)/", ask.path):
            half_way.wait(60 if int(number[1]) >= 6 else 0)
            time.sleep(0.05)
        return answer

    for number in (1, 2, 3):
        press = new_press("mets")
        press.publish(*(more := [work(100 * number + n) for n in range(16)]))
        press.fault = slowly
        published += more
        first.follow(press, f"press{number}", schedule="1h", connections=2)
    nodes = killed, frozen, last = first, new_mirror().join(first), new_mirror().join(first)
    skewed = {"LD_PRELOAD": str(FAKETIME), "FAKETIME_DONT_FAKE_MONOTONIC": "1"}

    def has_seen(count, among):
        partner.poll(among)
        return len(partner.seen) >= count

    with ExitStack() as stack:
        stack.callback(half_way.set)
        doomed = stack.enter_context(killed.spawn("serve", env=skewed | {"FAKETIME": "+300"}))
        stack.callback(doomed.kill)
        sleeper = stack.enter_context(frozen.daemon(env=skewed | {"FAKETIME": "-300"}))
        stack.enter_context(last.daemon())
        soon(lambda: all(last.counts(f"press{number}")[0] for number in (1, 2, 3)))  # so each node has one source
        soon(lambda: has_seen(12, nodes))
        assert len(partner.seen) <= 18
        doomed.kill()
        sleeper.send_signal(signal.SIGSTOP)
        half_way.set()
        soon(lambda: has_seen(len(published), [last]), 60)
        sleeper.send_signal(signal.SIGCONT)
        soon(lambda: "lost touch" in frozen.output() and frozen.get("/healthz").ok)
        assert partner.seen == {each.id for each in published} == set(frozen.offered("oai_dc"))
    assert "taken over" in last.output()
    assert not re.search("Traceback|Task", frozen.output() + last.output())
    last.run("audit")
    assert last.held() == digests(*published)
    assert len(last.taped("archive")) == len(published)
    logged = Counter(row["digest"][7:] for number in (1, 2, 3) for row in killed.log("OK", f"press{number}"))
    assert logged == Counter(digests(*published))


@pytest.mark.parametrize("step", [Step.DATASTREAMS_WRITTEN, Step.TAPES_WRITTEN])
def test_a_node_that_was_frozen_in_a_commit_cannot_finish_it(press, node, new_mirror, step):
    press.publish(*WORKS)
    other = new_mirror().join(node.set("archive", takeover_after=1, gather_time=5))
    with frozen_at(node, step, "harvest") as stale:
        press.wait(days=1)
        press.publish(*(newer := works(3, edition=2)))
        other.run("harvest")
    assert stale.returncode == 3
    assert not node.log("notOK")
    assert other.counts() == (3, 0, 3)
    assert "no damage" in other.run("audit").out
    lose_catalog(other)  # whatever it uploaded on waking is void, even with no catalog to say so
    other.run("reindex")
    assert other.counts() == (3, 0, 3)
    assert sorted(stream["sha256"] for stream in other.newest(newer[0].id)["datastreams"]) == digests(newer[0])


def test_the_response_date_waits_for_another_nodes_commit(press, node, new_mirror):
    press.publish(*WORKS)
    with new_mirror().join(node.set("archive", gather_time=5)).serving() as other:
        with frozen_at(node, Step.TAPES_SYNCED, "harvest"):
            frozen_since = times.now()
            soon(lambda: times.now() > frozen_since)
            page = other.oai("ListIdentifiers", metadataPrefix="didl")
            assert not select(page, "//o:header")
        later = other.oai("ListIdentifiers", metadataPrefix="didl", **{"from": select(page, "string(o:responseDate)")})
    assert len(select(later, "//o:header")) == 3


def test_two_nodes_that_upload_the_same_bytes_at_once_store_them_once(press, dspace, node, new_mirror):
    press.publish(WORKS[0], WORKS[1])
    dspace.publish(Work("twin", WORKS[0].parts))
    other = new_mirror().join(node.follow(dspace, "dspace").set("archive", gather_time=5))
    with frozen_at(node, Step.DATASTREAMS_SYNCED, "harvest", "press") as first:
        other.run("harvest", "dspace")
    assert first.returncode == 0
    assert node.held() == digests(*WORKS[:2])
    assert node.counts() == (2, 0, 2)
    assert "no damage" in node.run("audit").out


def test_nodes_share_keys_logins_deposits_and_deliveries(new_repository, new_mirror, repository, files, postgres, s3):
    one = new_repository(postgres, s3).set("connector", access="restricted").deliver_to(repository, schedule=0.2)
    two = new_mirror().join(one)
    assert one.run("cert").out == two.run("cert").out
    with one.serving(), two.serving(), ThreadPoolExecutor(8) as pool:
        asked = [(each, sip(files.origin + "/log", name)) for name in "abcd" for each in (one, two)]
        answers = pool.map(lambda ask: ask[0].send("POST", "/entity-async", ask[1]).status_code, asked)
        assert sorted(answers) == [200] * 4 + [409] * 4
        soon(lambda: all(two.get(f"/entity/{name}", "reader").ok for name in "abcd") and not one.pending())
        assert len(files.asked) == 4
        assert repository.counts("connector") == two.counts("connector") == (4, 0, 4)
        one.run("user", "remove", "writer")
        assert two.send("POST", "/entity", sip(files.origin + "/log")).status_code == 401
        assert "on every node" in new_mirror().join(one).run("reindex", expect=3).err


def test_what_is_due_runs_on_one_node_only(press, node, new_mirror, postgres):
    press.publish(*WORKS)
    node.run("harvest")
    url, long_ago = node.tables["archive"]["catalog"], "2020-01-01T00:00:00Z"
    postgres.run(url, f"UPDATE runs SET started = '{long_ago}', succeeded = '{long_ago}' WHERE job = 'harvest'")
    postgres.run(url, f"INSERT INTO runs VALUES ('audit', 'all', '{long_ago}', '{long_ago}', '', '', '', '')")
    press.asked.clear()
    other = new_mirror().join(node.follow(press, schedule="1h"))
    with node.serving(), other.serving():
        soon(lambda: postgres.run(url, "SELECT count(*) FROM runs WHERE job = 'duty' AND bookmark = ''") == [(2,)])
        time.sleep(1.2)  # each node looks once more
    assert len(press.queries("ListRecords")) == 1
    assert postgres.run(url, "SELECT count(*) FROM events WHERE subject LIKE 'data-%'") == [
        (len(node.containers("*.arc")),)
    ]


def test_one_machine_keeps_to_sources_at_once_too(new_mirror, new_press):
    mirror, spans = new_mirror().set("archive", sources_at_once=1), []
    for number in range(3):
        (press := new_press("mets")).publish(work(number))
        press.fault = lambda _ask, answer: time.sleep(0.05) or answer
        mirror.follow(press, f"press{number}", schedule="1h")
        spans.append(press.asked)
    with mirror.serving():
        soon(lambda: all(mirror.counts(f"press{number}")[0] for number in range(3)))
    moments = [moment for span in sorted((asked[0].at, asked[-1].at) for asked in spans) for moment in span]
    assert moments == sorted(moments)


@pytest.mark.parametrize("down", ["catalog", "storage"])
def test_an_outage_is_reported_blames_no_package_and_passes(press, node, postgres, s3, monkeypatch, down):
    press.publish(WORKS[0])
    with closing(Line(postgres.port if down == "catalog" else s3.port)) as line:
        if down == "catalog":
            node.set("archive", catalog=node.tables["archive"]["catalog"].replace(str(postgres.port), str(line.port)))
        else:
            monkeypatch.setenv("AWS_ENDPOINT_URL", s3.environment(line.port)["AWS_ENDPOINT_URL"])
        node.run("harvest")
        press.wait(days=1)
        press.publish(work(0, edition=2), *WORKS[1:])
        fetching, is_cut = threading.Event(), threading.Event()
        press.fault = lambda ask, answer: answer if ask.verb else fetching.set() or (is_cut.wait(30) and answer)
        with node.follow(press, schedule="1h").set("archive", takeover_after=1).serving():
            postgres.run(
                node.tables["archive"]["catalog"],
                "INSERT INTO runs VALUES ('duty', 'press harvest', '', '', '', '', '', 'cut short')",
            )
            assert fetching.wait(30)
            with line.cut():
                is_cut.set()
                answer = soon(lambda: [found for found in [node.get("/healthz")] if found.status_code == 503])[0]
                assert answer.text == f"The {down} cannot be used just now.\n"
                assert node.get(f"/datastreams/{WORKS[0].parts[0].sha256}").status_code == 503
                assert f"cannot use the {down}" in node.run("audit", expect=3).err
                probed = node.run("status", "--check", expect=(1, 3))
                assert f"cannot use the {down}" in probed.out + probed.err
            soon(lambda: node.get("/healthz").ok and node.counts() == (3, 0, 4))
        assert not node.log("notOK")
        assert "no damage" in node.run("audit").out


def test_an_upload_that_fails_is_no_damage(press, node, s3, monkeypatch):
    press.publish(*WORKS)
    with closing(Line(s3.port)) as line, ExitStack() as outage:
        monkeypatch.setenv("AWS_ENDPOINT_URL", s3.environment(line.port)["AWS_ENDPOINT_URL"])
        with at_step(Step.DATASTREAMS_WRITTEN, lambda: outage.enter_context(line.cut())):
            node.set("archive", gather_time=5).run("harvest", expect=3)
        assert node.run("status", "--json").json["audit"]["damage"] == 0
        outage.close()
        assert_recovers(node, WORKS)


def test_a_commit_that_lands_after_its_answer_was_lost_keeps_its_bytes(press, mirror, postgres):
    press.publish(WORKS[0])
    mirror.keep_in(postgres).run("status")
    url = mirror.tables["archive"]["catalog"]
    postgres.run(
        url, "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN NULL; END'"
    )
    postgres.run(
        url,
        "CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON versions INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()",
    )
    with closing(Line(postgres.port)) as line, ThreadPoolExecutor(1) as beside:

        def drop():
            soon(lambda: postgres.run(url, "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
            with line.cut():
                pass

        beside.submit(drop)
        mirror.set("archive", catalog=url.replace(str(postgres.port), str(line.port))).run("harvest", expect=3)
        assert "no damage" in mirror.run("audit").out
        assert mirror.counts() == (1, 0, 1)
        assert mirror.held() == digests(WORKS[0])


@pytest.mark.parametrize("is_started_first", [False, True])
def test_a_database_from_a_back_up_taken_in_mid_commit_costs_no_container(press, node, postgres, is_started_first):
    dump, tools = node.folder / "dump", Path(POSTGRES).parent
    press.publish(WORKS[0])
    dumping = [tools / "pg_dump", "-f", dump, node.tables["archive"]["catalog"]]
    with at_step(Step.TAPES_SYNCED, lambda: subprocess.run(dumping, check=True)):
        node.run("harvest")
    if is_started_first:
        then = times.now()
        soon(lambda: times.now() > then)
        press.publish(WORKS[1])
        node.run("harvest")
    node.set("archive", catalog=(restored := postgres.new_database()))
    subprocess.run([tools / "psql", "-q", "-f", dump, restored], check=True, capture_output=True)
    if is_started_first:
        assert "is behind" in node.run("harvest", expect=3).err
    node.run("reindex")
    assert node.counts()[0] == 1 + is_started_first
    assert "no damage" in node.run("audit").out


def test_a_bucket_that_is_gone_is_named(node):
    node.set("archive", storage="s3://no-such-bucket/x")
    assert "NoSuchBucket" in node.run("status", expect=3).err


@pytest.mark.parametrize(
    ("key", "value", "module", "extra"),
    [("catalog", "postgresql://127.0.0.1:1/x", "psycopg", "postgres"), ("storage", "s3://b", "obstore", "s3")],
)
def test_a_missing_extra_is_named(mirror, key, value, module, extra):
    without = f"import sys; sys.modules['{module}'] = None; from mirror.cli import main; main()"
    assert mirror.set("archive", **{key: value}).spawn("status", program=[sys.executable, "-c", without]).wait(30) == 2
    assert f"pip install '.[{extra}]'" in mirror.output()


def test_slips_in_the_settings_are_named_and_show_no_password(node, new_mirror, postgres, s3, monkeypatch):
    node.run("status")
    shared, port = node.tables["archive"]["catalog"], postgres.port
    for settings, status, said in [
        ({"catalog": shared}, 2, f'set storage = "{node.tables["archive"]["storage"]}"'),
        ({"catalog": "host=127.0.0.1 password=hush"}, 2, "write a URL"),
        ({"catalog": f"postgresql://me:hush@127.0.0.1:{port}/x?colour=red"}, 2, "write a URL"),
        ({"catalog": f"postgresql://mirror:hush@127.0.0.1:{port}/nowhere"}, 3, '"nowhere" does not exist'),
        ({"catalog": postgres.new_database("TEMPLATE template0 ENCODING LATIN1")}, 2, "UTF8"),
        ({"storage": "https://bucket.example"}, 2, "s3://bucket"),
    ]:
        done = new_mirror().set("archive", **settings).run("status", expect=status)
        assert said in done.err
        assert "hush" not in done.err
    on_a_folder = new_mirror().keep_in(postgres)
    on_a_folder.run("status")
    assert "another state folder" in new_mirror().join(on_a_folder).run("status", expect=2).err
    for name, value in s3.environment().items():  # as from a file with Windows line ends
        monkeypatch.setenv(name, f"{value} \r")
    node.run("audit")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_ENDPOINT_URL", "AWS_REGION"):
        with monkeypatch.context() as slip:
            slip.setenv(name, s3.environment()[name].replace("/", "/ ") + " x")
            assert name in node.run("audit", expect=2).err
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert "SignatureDoesNotMatch" in node.run("audit", expect=3).err


@pytest.mark.parametrize("login", ["127.0.0.1:hush/hush", "127.0.0.1:1/hush", "me:x@127.0.0.1:1/hush"])
def test_a_password_that_breaks_the_catalogs_url_is_not_shown(new_mirror, login):
    pytest.importorskip("psycopg")
    said = new_mirror().set("archive", catalog=f"postgresql://{login}@127.0.0.1:1/x").run("status", expect=2).err
    assert "%XX" in said
    assert "hush" not in said
