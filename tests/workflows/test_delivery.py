"""Delivery to a Connector API: another mirror, and servers that answer as the three real ones do."""

import re
import threading
import time
from urllib.parse import unquote

import pytest
from lxml import etree

from mirror.formats import xml

from support.mirror_driver import select, soon
from support.outside_tools import valid
from support.producer import Answer, Site
from support.sample_packages import digests, work, works

WORKS = works(3)


class Target(Site):
    """Keeps each entity's SIPs, and answers in the way of `fedora`, `roda` or `doms`."""

    def __init__(self, kind):
        super().__init__(self._answer)
        self.kind, self.entities, self.states = kind, {}, {}

    def _answer(self, ask):
        route, _, name = unquote(ask.path).removeprefix("/scape/").partition("/")
        if ask.method == "GET":
            if route == "sru" and self.kind == "roda":
                renamed = (
                    re.sub(rb'OBJID="[^"]*"', f'OBJID="{key}"'.encode(), sips[-1])
                    for key, sips in self.entities.items()
                )
                return Answer(b"<entity-list>" + b"".join(renamed) + b"</entity-list>")
            if route == "lifecycle" and self.states.get(name):
                states = self.states[name]
                return Answer(
                    f'<lifecycleState lifecyclestate="{states.pop(0) if states[1:] else states[0]}">why</lifecycleState>'.encode()
                )
            return (
                Answer(self.entities[name][-1]) if route == "entity" and name in self.entities else Answer(status=404)
            )
        if ask.headers["Content-Type"] != ("text/xml" if self.kind == "fedora" else "application/xml"):
            return Answer(status=415)
        if ask.method == "PUT":
            self.entities[name].append(ask.body)
            return {"fedora": Answer(), "roda": Answer(ask.body, 201), "doms": Answer(b"2")}[self.kind]
        name = (
            f"roda:{len(self.asked)}:{time.monotonic_ns()}"
            if self.kind == "roda"
            else etree.fromstring(ask.body).get("OBJID")
        )
        if name in self.entities:
            return Answer(status=409 if self.kind == "doms" else 500)
        self.entities[name] = [ask.body]
        if route == "entity-async":
            name = f"status/{name}" if self.kind == "roda" else name
            self.states[name] = ["INGESTING", "OTHER", "INGESTED"]
        return Answer(name.encode() + b"\n", 200 if self.kind == "doms" or route == "entity-async" else 201)

    def histories(self):
        return sorted(
            [select(etree.fromstring(sip), "string(//@version-number)") for sip in sips]
            for sips in self.entities.values()
        )


@pytest.fixture
def stocked(press, mirror):
    """Three assets: the first in two versions, the second deleted."""
    press.publish(*WORKS)
    mirror.run("harvest")
    press.publish(work(0, edition=2))
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    return mirror


ALL = [["1"], ["1", "1"], ["1", "2"]]
SERVERS = [("fedora", "sync"), ("fedora", "async"), ("roda", "sync"), ("roda", "async"), ("doms", "sync")]


@pytest.mark.parametrize(("kind", "mode"), SERVERS)
@pytest.mark.parametrize("loses_answers", [False, True])
@pytest.mark.slow
def test_a_later_target_gets_everything_once_and_in_order(stocked, new_site, kind, mode, loses_answers):
    target = new_site(kind, kind=Target)
    if loses_answers:
        target.fault = lambda ask, answer: Answer(b"lost", stop_after=0) if ask.body and answer.status < 300 else answer
    assert stocked.deliver_to(target, mode=mode, connections=1).pending() == 5
    assert "mirror serve" in stocked.run("deliver", expect=3).err
    assert target.asked == []
    with stocked.serving():
        statuses = [stocked.run("deliver", expect=(0, 3)).status for _ in range(6 if loses_answers else 1)]
    assert statuses[-1] == 0
    assert stocked.pending() == 0
    assert target.histories() == ALL
    assert all(ask.headers["Authorization"] for ask in target.asked)


def test_the_sip_is_valid_and_carries_identifiers_digests_provenance_and_the_deletion(dspace, new_mirror, new_site):
    dspace.checksum, target = "MD5", new_site("doms", kind=Target)
    dspace.publish(WORKS[0])
    with new_mirror().follow(dspace).deliver_to(target).serving() as mirror:
        assert "remote: 1 delivered" in mirror.run("harvest").out
        dspace.withdraw(WORKS[0])
        mirror.run("harvest")
    [(name, sips)] = target.entities.items()
    first, second = (valid(etree.fromstring(sip)) for sip in sips)
    assert re.fullmatch(r"[a-z0-9-]+", name)
    assert mirror.run("show", WORKS[0].id, "--json").json["delivered_to"] == {"remote": name}
    assert {WORKS[0].id, WORKS[0].doi} <= set(select(first, "mets:dmdSec[1]//dc:identifier/text()"))
    assert sorted(select(first, "//@CHECKSUM")) == digests(WORKS[0])
    assert select(first, "//premis:messageDigestAlgorithm[. = 'MD5']")
    assert select(first, "//p:baseURL/text()") == [mirror.url + "/oai", dspace.url]
    assert [select(sip, "//premis:premis/premis:event/premis:eventType/text()") for sip in (first, second)] == [
        [],
        ["deletion"],
    ]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_the_daemon_delivers_restricted_files_to_another_mirror_after_an_outage(
    stocked, press, bare, new_repository, mode
):
    remote = new_repository()
    bare.publish(unchecked := work(9))
    stocked.follow(bare, "bare").run("harvest", "bare")
    stocked.follow(press, access="restricted").set("server", require_login=True).deliver_to(
        remote, schedule="0.1s", mode=mode
    )
    with stocked.serving():
        assert "cannot connect" in stocked.run("deliver", expect=3).err
        with remote.serving():
            soon(lambda: stocked.pending() == 0)
            assert sorted(remote.offered(user="writer").values()) == sorted(
                map(digests, [work(0, 2), *WORKS[1:], unchecked])
            )
    assert remote.counts("connector") == (4, 0, 6)
    assert remote.verified(stocked.run("show", unchecked.id, "--json").json["delivered_to"]["remote"]) == [
        "none",
        "none",
    ]


def test_signed_urls_expire_and_open_one_file_and_lasting_ones_need_a_login(press, mirror, new_site):
    target = new_site("doms", kind=Target)
    press.publish(WORKS[0])
    with mirror.follow(press, access="restricted").deliver_to(target, url_lifetime="1s").serving():
        mirror.run("harvest")
        url, other = select(etree.fromstring(target.asked[-1].body), "//mets:FLocat/@xlink:href")
        forged = [other.partition("?")[0] + url[url.index("?") :], url.replace("expires=", "expires=9"), url + "é"]
        assert [mirror.get(each).status_code for each in (url, *forged)] == [200, 401, 401, 401]
        soon(lambda: mirror.get(url).status_code == 401)
        press.publish(WORKS[1])
        mirror.deliver_to(target, file_urls="lasting").run("harvest")
        url = select(etree.fromstring(target.asked[-1].body), "string(//mets:FLocat/@xlink:href)")
        assert ("?" in url) is False
        assert mirror.get(url).status_code == 401
        assert mirror.get(url, mirror.login("reader")).status_code == 200


def test_a_refusal_is_listed_holds_up_only_its_asset_and_can_be_dismissed(stocked, new_site):
    target = new_site("fedora", kind=Target)
    answer = target.answer
    target.answer = lambda ask: (
        Answer(b"virus found", 422) if WORKS[0].parts[0].sha256.encode() in ask.body else answer(ask)
    )
    with stocked.deliver_to(target).set("targets.remote", retry_wait=60).serving():
        assert "3 delivered, 1 refused, 2 pending" in stocked.run("deliver", expect=1).out
        assert stocked.failed("remote") == {WORKS[0].id: "refused"}
        assert "virus found" in stocked.run("failures").out
        stocked.run("harvest")  # it waits for its backoff
        stocked.run("dismiss", "remote", WORKS[0].id, "--reason", "infected")
        stocked.run("deliver")
    assert target.histories() == [["1"], ["1", "1"], ["2"]]
    assert stocked.pending() == 0


def test_a_failed_asynchronous_ingest_is_a_refusal_and_is_sent_again(press, mirror, new_repository):
    remote = new_repository().set("connector", allow_hosts=[])
    press.publish(WORKS[0])
    with mirror.deliver_to(remote, mode="async").serving():
        with remote.serving():
            assert "forbidden-location" in mirror.run("harvest", expect=1).err
            assert mirror.run("status", "--json").json["targets"]["remote"]["last_success"] is None
        with remote.set("connector", allow_hosts=["127.0.0.1"]).serving():
            mirror.run("deliver")
    assert remote.held() == digests(WORKS[0])


def test_a_kill_while_the_target_ingests_doubles_nothing(stocked, new_site):
    target, release = new_site("roda", kind=Target), threading.Event()
    target.fault = lambda ask, answer: (ask.body and answer.status < 300 and release.wait(30), answer)[1]
    with stocked.deliver_to(target).serving():
        process = stocked.spawn("deliver")
        soon(lambda: len(target.entities) == 3)
        process.kill()
        process.wait()
        release.set()
        stocked.run("deliver")
    assert target.histories() == ALL


def test_a_target_gets_only_its_sources_and_a_mirror_may_be_its_own_target(press, dspace, new_repository):
    press.publish(WORKS[0])
    dspace.publish(WORKS[1])
    mirror = new_repository().follow(press).follow(dspace, "other")
    with mirror.deliver_to(mirror, sources=["press"]).serving():
        mirror.run("harvest")
        assert mirror.counts("connector") == (1, 0, 1)
        for _ in range(2):
            mirror.deliver_to(mirror, sources=[]).run("deliver")
    assert mirror.counts("connector") == (2, 0, 2)
    assert mirror.pending() == 0


LOGIN_PAGE = Answer(b"<!DOCTYPE html><html><title>Welcome</title></html>", headers={"Content-Type": "text/html"})


@pytest.mark.parametrize("method", ["POST", "PUT"])
@pytest.mark.parametrize(
    ("status", "said"),
    [
        (200, LOGIN_PAGE),
        (200, Answer(b"<script>location = '/door'</script>", headers={"Content-Type": "text/html"})),
        (200, Answer(b'{"error": "the token has expired"}', headers={"Content-Type": "application/json"})),
        (200, Answer(b"<Envelope><Body><Fault/></Body></Envelope>", headers={"Content-Type": "text/xml"})),
        (200, Answer(b"Down for the night.\nCome back tomorrow.")),
        (200, Answer(b"Please sign in")),
        (302, Answer(b"Please sign in")),
        (303, Answer(b"Please sign in")),
    ],
)
@pytest.mark.slow
def test_the_answer_of_a_gateway_is_no_receipt(press, mirror, new_site, method, status, said):
    target = new_site("doms", kind=Target)

    def gateway(ask):
        if ask.path == "/door" or (ask.method == method and status == 200):
            return said
        return Answer(status=status, headers={"Location": "/door"}) if ask.method == method else target._answer(ask)

    for edition in (1, 2):
        press.publish(work(0, edition=edition))
        mirror.run("harvest")
    with mirror.deliver_to(new_site(gateway)).serving():
        assert "may want a login" in mirror.run("deliver", expect={"POST": 3, "PUT": 1}[method]).err
        assert mirror.pending() == {"POST": 2, "PUT": 1}[method]
        method = None
        mirror.run("deliver")
    assert target.histories() == [["1", "2"]]


def test_a_target_may_answer_each_write_with_a_redirect_to_a_page(stocked, new_site):
    target = new_site("doms", kind=Target)
    done = Answer(status=303, headers={"Location": "/done"})
    target.fault = lambda ask, answer: (
        LOGIN_PAGE if ask.path == "/done" else done if ask.body and answer.status < 300 else answer
    )
    with stocked.deliver_to(target).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


@pytest.mark.parametrize(("mode", "says_the_id"), [("sync", True), ("sync", False), ("async", True)])
def test_a_target_that_redirects_may_choose_its_own_ids(stocked, new_site, mode, says_the_id):
    target = new_site("roda", kind=Target)

    def redirected(ask, answer):
        if ask.path == "/receipt":
            return Answer(ask.query["id"].encode()) if says_the_id else LOGIN_PAGE
        if "/sru/" in ask.path and mode == "sync" and says_the_id:
            return Answer(status=404)
        if ask.method == "POST" and answer.status < 300:
            return Answer(status=303, headers={"Location": f"/receipt?id={answer.body.decode().strip()}"})
        return answer

    target.fault = redirected
    with stocked.deliver_to(target, mode=mode).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


@pytest.mark.parametrize("said", [b"Stored, thank you.", b"<ok/>"])
def test_a_target_may_answer_a_put_in_words_of_its_own(stocked, new_site, said):
    target = new_site("doms", kind=Target)
    target.fault = lambda ask, answer: Answer(said) if ask.method == "PUT" and answer.status < 300 else answer
    with stocked.deliver_to(target).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


def test_a_target_may_answer_each_put_with_status_204(stocked, new_site):
    target = new_site("fedora", kind=Target)
    target.fault = lambda ask, answer: Answer(status=204) if ask.method == "PUT" and answer.status < 300 else answer
    with stocked.deliver_to(target, timeout="1s").serving():
        stocked.run("deliver")
    assert target.histories() == ALL


@pytest.mark.parametrize("method", ["POST", "PUT"])
@pytest.mark.parametrize("said", [Answer(b"Unauthorized"), Answer(status=202), Answer(b"queued", 202)])
@pytest.mark.slow
def test_a_word_or_a_promise_is_no_receipt(press, mirror, new_site, method, said):
    target = new_site("doms", kind=Target)
    gateway = new_site(lambda ask: said if ask.method == method else target._answer(ask))
    for edition in (1, 2):
        press.publish(work(0, edition=edition))
        mirror.run("harvest")
    with mirror.deliver_to(gateway, timeout="0.5s").serving():
        assert "does not show that version" in mirror.run("deliver", expect={"POST": 3, "PUT": 1}[method]).err
        assert mirror.pending() == {"POST": 2, "PUT": 1}[method]
        method = None
        mirror.run("deliver")
    assert target.histories() == [["1", "2"]]


@pytest.mark.parametrize("kind", ["doms", "roda"])
def test_a_target_that_answers_202_gets_time_to_ingest(stocked, new_site, kind):
    target = new_site(kind, kind=Target)

    def later(ask):
        if ask.method == "GET" or ask.headers["Content-Type"] != "application/xml":
            return target._answer(ask)
        threading.Timer(0.2, target._answer, [ask]).start()
        return Answer(status=202)

    with stocked.deliver_to(new_site(later)).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


@pytest.mark.parametrize(("kind", "status"), [("doms", 200), ("doms", 201), ("roda", 200)])
def test_a_word_of_thanks_is_not_taken_for_an_id(stocked, new_site, kind, status):
    target = new_site(kind, kind=Target)
    said = Answer(b"OK" if status == 200 else b"The entity was created.", status)
    target.fault = lambda ask, answer: said if ask.body and answer.status < 300 else answer
    with stocked.deliver_to(target).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


def test_a_gateway_that_stops_one_sip_holds_up_only_its_asset(stocked, new_site):
    target = new_site("doms", kind=Target)
    stopped = WORKS[0].parts[0].sha256.encode()
    gateway = new_site(lambda ask: LOGIN_PAGE if stopped in ask.body else target._answer(ask))
    with stocked.deliver_to(gateway, connections=1).serving():
        assert "3 delivered, 1 refused, 2 pending" in stocked.run("deliver", expect=1).out
    assert stocked.failed("remote") == {WORKS[0].id: "refused"}


def without_search(target):
    """A server that chooses its own ids, names them with status 200, and has no SRU."""

    def answer(ask):
        said = Answer(status=404) if "/sru/" in ask.path else target._answer(ask)
        return Answer(said.body) if ask.method == "POST" and said.status == 201 else said

    return answer


@pytest.mark.parametrize("status", [404, 500, 503])
def test_an_id_is_kept_if_the_look_for_its_entity_fails(press, mirror, new_site, status):
    target = new_site("roda", kind=Target)
    site = new_site(without_search(target))
    site.fault = lambda ask, answer: Answer(status=status) if ask.method == "GET" else answer
    press.publish(WORKS[0])
    mirror.run("harvest")
    with mirror.deliver_to(site).serving():
        mirror.run("deliver", expect=3)
        site.fault = lambda _ask, answer: answer
        mirror.run("deliver")
    assert target.histories() == [["1"]]


def test_a_target_may_fail_on_an_id_that_it_does_not_know(stocked, new_site):
    target = new_site("roda", kind=Target)
    site = new_site(without_search(target))
    site.fault = lambda _ask, answer: Answer(status=500) if answer.status == 404 else answer
    with stocked.deliver_to(site).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


def test_an_error_from_lifecycle_doubles_no_ingest(press, mirror, new_site):
    target = new_site("roda", kind=Target)

    def still_ingesting(ask, answer):
        is_hidden = "/sru/" in ask.path and any(states[1:] for states in target.states.values())
        return Answer(b"<entity-list/>") if is_hidden else answer

    target.fault = lambda ask, answer: Answer(status=500) if "/lifecycle/" in ask.path else answer
    press.publish(WORKS[0])
    mirror.run("harvest")
    with mirror.deliver_to(target, mode="async").serving():
        mirror.run("deliver", expect=3)
        target.fault = still_ingesting
        mirror.run("deliver")
    assert target.histories() == [["1"]]


@pytest.mark.parametrize("status", [200, 204])
def test_silence_is_no_receipt_for_a_new_entity(press, mirror, new_site, status):
    gateway = new_site(lambda ask: Answer(status=status if ask.body else 404))
    press.publish(WORKS[0])
    mirror.run("harvest")
    with mirror.deliver_to(gateway).serving():
        assert "does not show that version" in mirror.run("deliver", expect=3).err
    assert mirror.pending() == 1


def test_versions_that_keep_failing_do_not_pass_for_an_outage(press, mirror, new_site):
    target = new_site("doms", kind=Target)
    *stopped, last = works(11)
    gateway = new_site(lambda ask: LOGIN_PAGE if ask.body and last.id.encode() not in ask.body else target._answer(ask))
    for some in (stopped, [last]):
        press.publish(*some)
        mirror.run("harvest")
    with mirror.deliver_to(gateway, connections=1).serving():
        mirror.run("deliver", expect=3)
        assert "1 delivered, 10 refused" in mirror.run("deliver", expect=1).out


def test_a_huge_entity_in_an_answer_stops_no_delivery(stocked, new_site, monkeypatch):
    monkeypatch.setattr("mirror.clients.connector.MAX_ANSWER_SIZE", 2000)
    target = new_site("roda", kind=Target)
    with stocked.deliver_to(target).serving():
        stocked.run("deliver")
    assert target.histories() == ALL


def test_a_targets_search_result_is_read_off_the_event_loop(press, mirror, new_site, monkeypatch):
    target = new_site("roda", kind=Target)
    parse = xml.parse
    readers = []

    def noting_the_thread(data, *more, **options):
        if data.startswith(b"<entity-list>"):
            readers.append(threading.current_thread())
        return parse(data, *more, **options)

    press.publish(WORKS[0])
    mirror.run("harvest")
    monkeypatch.setattr(xml, "parse", noting_the_thread)
    with mirror.deliver_to(target, mode="async").serving():
        mirror.run("deliver")
    assert readers
    assert threading.main_thread() not in readers


@pytest.mark.parametrize("status", [500, 503])
def test_an_acknowledged_ingest_is_found_by_its_id_with_no_search(press, mirror, new_site, status):
    target = new_site("roda", kind=Target)
    site = new_site(without_search(target))
    site.fault = lambda ask, answer: Answer(status=status) if "/lifecycle/" in ask.path else answer
    press.publish(WORKS[0])
    mirror.run("harvest")
    with mirror.deliver_to(site, mode="async").serving():
        mirror.run("deliver", expect=3)
        site.fault = lambda _ask, answer: answer
        mirror.run("deliver")
    assert target.histories() == [["1"]]
