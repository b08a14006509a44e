"""Servers that stall, refuse, compress or send something else."""

import gzip
import socket
import ssl
import threading
import time
import zlib
from contextlib import suppress
from email.utils import formatdate
from unittest.mock import patch

import pytest

from support.keys import key
from support.producer import Answer
from support.sample_packages import Part, Work, digests, work, works

WORKS = works(8)
CURSED = WORKS[4]


@pytest.fixture
def press(dspace):
    dspace.publish(*WORKS)
    return dspace


def when(press, condition, reply, times=10**9):
    """Spoils the first so many answers that meet the condition."""
    left = [times]

    def fault(ask, answer):
        if not condition(ask, answer) or left[0] <= 0:
            return answer
        left[0] -= 1
        return reply(answer) if callable(reply) else reply

    press.fault = fault


@pytest.mark.parametrize(
    ("status", "value"), [(429, lambda: "1"), (503, lambda: formatdate(time.time() + 2, usegmt=True))]
)
def test_retry_after_pauses_every_connection_to_the_host(press, mirror, status, value):
    press.page_size = 100

    def busy(ask, answer):
        if len(press.fetched()) == 1 and not ask.verb:
            return Answer(status=status, headers={"Retry-After": value()})
        time.sleep(0 if ask.verb else 0.1)
        return answer

    press.fault = busy
    mirror.follow(press, connections=2, retries=0, request_rate=50).run("harvest")
    first, _, *later = (ask.at for ask in press.asked if not ask.verb)
    assert min(later) - first >= 0.95
    assert mirror.held() == digests(*WORKS)


def test_a_long_wait_ends_the_run_blames_nobody_and_is_remembered(press, mirror):
    when(press, lambda ask, _: not ask.verb, Answer(status=503, headers={"Retry-After": "7200"}), times=1)
    assert "wait until" in mirror.run("harvest", expect=3).err
    press.asked.clear()
    assert "wait until" in mirror.run("reconcile", expect=3).err
    assert press.asked == []
    assert mirror.failed() == {}


def test_a_request_rate_spaces_the_requests(press, mirror):
    mirror.follow(press, request_rate=40).run("harvest")
    assert press.asked[-1].at - press.asked[0].at >= 0.9 * (len(press.asked) - 1) / 40


def test_post_and_a_cookie_from_an_earlier_answer(press, mirror):
    def picky(ask, answer):
        if ask.verb and ask.method != "POST":
            return Answer(status=405)
        if ask.headers["Cookie"] != "pass=a/b=":
            return Answer(status=307, headers={"Location": ask.target, "Set-Cookie": "pass=a/b=; Path=/"})
        return answer

    press.fault = picky
    mirror.follow(press, method="POST").run("harvest")
    assert mirror.held() == digests(*WORKS)


def test_a_private_ca_and_a_client_certificate(new_press, new_mirror):
    mirror, authority = new_mirror(), ("TLS CA", "p256", None, True)
    server, client = key("127.0.0.1", issuer=authority), key("Library", issuer=authority)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cadata=key(*authority).pem.decode())
    context.load_cert_chain(mirror.folder / mirror.write("server.pem", server.pem + server.private_pem))
    context.verify_mode = ssl.CERT_REQUIRED
    press = new_press("mets", tls=context)
    press.publish(CURSED)
    assert "ca_file" in mirror.follow(press).run("harvest", expect=3).err
    mirror.follow(press, ca_file=mirror.write("ca.pem", key(*authority).pem)).run("harvest", expect=3)
    mirror.set(
        "sources.press",
        client_cert=mirror.write("c.pem", client.pem),
        client_key=mirror.write("k.pem", client.private_pem),
    )
    mirror.run("harvest")
    assert mirror.held() == digests(CURSED)


def test_a_proxy_carries_every_request_and_the_guard_still_holds(press, mirror, new_site):
    proxy = new_site(press.answer)
    press.publish(inner := Work("inner", [Part("f", b"", url=proxy.origin.replace("127.0.0.1", "localhost") + "/f")]))
    mirror.follow(press, proxy=proxy.origin).run("harvest", expect=1)
    assert press.asked == []
    assert all(ask.target.startswith(press.origin) for ask in proxy.asked)
    assert mirror.held() == digests(*WORKS)
    assert mirror.failed() == {inner.id: "forbidden-location"}


def test_a_proxy_is_not_given_a_name_with_a_private_address_among_its_public_ones(dspace, new_mirror, new_site):
    async def resolve(_self, _host, _port, _family):
        return [{"host": "203.0.113.1"}, {"host": "10.0.0.1"}]

    proxy = new_site(dspace.answer)
    dspace.publish(mixed := Work("mixed", [Part("f", b"", url="http://both.invalid/f")]))
    mirror = new_mirror().follow(dspace, proxy=proxy.origin, allow_hosts=["203.0.113.0/24"])
    with patch("aiohttp.ThreadedResolver.resolve", resolve):
        mirror.run("harvest", expect=1)
    assert not any("both.invalid" in ask.target for ask in proxy.asked)
    assert mirror.failed() == {mixed.id: "forbidden-location"}


def test_a_stalled_or_dripping_download_is_given_up(press, mirror):
    def drip(pause):
        for _ in range(60):
            time.sleep(pause)
            yield b"%"

    paths = {press.path(WORKS[0], WORKS[0].parts[0]): 1, press.path(WORKS[1], WORKS[1].parts[0]): 0.1}
    press.fault = lambda ask, answer: Answer(drip(paths[ask.path])) if ask.path in paths else answer
    mirror.follow(press, timeout="0.15s", retries=0).run("harvest", expect=1)
    details = {row["identifier"]: row["detail"] for row in mirror.log("notOK")}
    assert "silent" in details[WORKS[0].id]
    assert "bytes a second" in details[WORKS[1].id]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["GET", "POST"])
def test_headers_that_drip_are_given_up(dspace, new_mirror, method):
    def drip():
        with server.accept()[0] as connection, suppress(OSError):
            connection.sendall(b"HTTP/1.1 200 OK\r\nX-Note: ")
            for _ in range(200):
                time.sleep(0.04)
                connection.sendall(b"a")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=drip, daemon=True).start()
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a"
        dspace.publish(Work("a", [Part("a.pdf", b"%PDF-", url=url)]))
        mirror = new_mirror().follow(dspace, timeout="0.15s", retries=0, allow_hosts=["127.0.0.1"])
        if method == "POST":
            mirror.set("sources.press", url=url, method=method)
        assert "headers of the answer do not end" in mirror.run("harvest", expect={"GET": 1, "POST": 3}[method]).err


@pytest.mark.parametrize("server", ["resumes", "ignores-range", "resumes-wrongly", "changed-meanwhile"])
def test_a_large_download_that_breaks_is_resumed_or_started_over(press, mirror, server):
    press.entries.clear()
    press.publish(big := Work("big", work(1, size=1_500_000).parts[:1]))
    data = big.parts[0].data

    def flaky(ask, answer):
        if ask.verb:
            return answer
        if len(press.fetched()) == 1:
            return Answer(data[::-1] if server == "changed-meanwhile" else data, stop_after=1_000_000)
        if not ask.headers["Range"] or server == "ignores-range":
            return answer
        start = int(ask.headers["Range"][6:-1]) - (server == "resumes-wrongly")
        return Answer(data[start:], 206, {"Content-Range": f"bytes {start}-{len(data) - 1}/{len(data)}"})

    press.fault = flaky
    mirror.follow(press, retries=2).run("harvest")
    ranges = [bool(ask.headers["Range"]) for ask in press.asked if not ask.verb]
    assert mirror.held() == digests(big)
    assert ranges == [False, True] + [False] * (server not in ("resumes", "ignores-range"))


def test_a_download_that_nothing_could_check_is_not_resumed(bare, new_mirror):
    bare.publish(big := Work("big", work(1, size=1_500_000).parts[:1]))
    when(bare, lambda ask, _: not ask.verb, lambda answer: Answer(answer.body, stop_after=1_000_000), times=1)
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    assert mirror.held() == digests(big)
    assert not any(ask.headers["Range"] for ask in bare.asked)


@pytest.mark.parametrize("producer", ["dspace", "bare"])
def test_content_encoding_is_judged_by_the_digest_or_else_by_the_type(request, new_mirror, producer):
    press, packed = request.getfixturevalue(producer), gzip.compress(b"rows " * 99)
    press.entries.clear()
    cases = {
        "mislabelled": (Part("a.tgz", packed, "application/x-gzip"), packed, "gzip"),
        "by-name": (Part("b.csv.gz", packed + packed, "application/octet-stream"), packed + packed, "gzip"),
        "packed-again": (Part("c.gz", packed * 3, "application/gzip"), gzip.compress(packed * 3), "gzip"),
        "unasked": (Part("d.pdf", b"%PDF-d"), gzip.compress(b"%PDF-d"), "x-gzip"),
        "deflated": (Part("e.pdf", b"%PDF-e"), zlib.compress(b"%PDF-e"), "deflate"),
        "bare-deflate": (Part("g.pdf", b"%PDF-g"), zlib.compress(b"%PDF-g")[2:-4], "deflate"),
        "other-archive": (Part("h.zip", b"PK-h", "application/x-zip-compressed"), gzip.compress(b"PK-h"), "gzip"),
        "only-in-name": (Part("f.pdf", b"%PDF-f"), b"%PDF-f", "gzip"),
    }
    for name, (part, sent, label) in cases.items():
        press.publish(published := Work(name, [part]))
        press.files[press.path(published, part)] = Answer(sent, headers={"Content-Encoding": label})
    mirror = new_mirror().follow(press)
    mirror.run("harvest")
    assert mirror.held() == sorted(part.sha256 for part, _, _ in cases.values())


@pytest.mark.parametrize("producer", ["dspace", "bare"])
def test_a_login_page_is_not_taken_for_the_file(request, new_mirror, producer):
    press = request.getfixturevalue(producer)
    press.entries.clear()
    page = b"\n<!-- sso --><!DOCTYPE html><title>Sign in</title>"
    real_page = Work("real", [Part("index.html", page, "text/html")])
    press.publish(*WORKS[:2], real_page)
    press.files[press.path(WORKS[0], WORKS[0].parts[0])] = Answer(page, headers={"Content-Type": "application/pdf"})
    press.files[press.path(WORKS[1], WORKS[1].parts[1])] = Answer(b"<form>", headers={"Content-Type": "text/html"})
    mirror = new_mirror().follow(press)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {WORKS[0].id: "unexpected-content", WORKS[1].id: "unexpected-content"}
    assert mirror.held() == digests(real_page)


@pytest.mark.parametrize(
    "page",
    [
        b"Notice: x<br><html>",
        b"Denied. <a href='/'>Log in</a>",
        b"\xef\xbb\xbf<meta http-equiv=refresh>",
        b"<script>go()</script>",
    ],
)
@pytest.mark.parametrize("part", [Part("download.xhtml", b""), Part("a.doc", b"", "application/msword")])
def test_a_login_page_is_known_in_other_shapes(bare, new_mirror, page, part):
    bare.publish(walled := Work("walled", [part]))
    bare.files[bare.path(walled, part)] = Answer(page, headers={"Content-Type": "text/html"})
    mirror = new_mirror().follow(bare)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {walled.id: "unexpected-content"}


def test_a_long_wait_at_anothers_host_costs_only_its_packages_and_is_remembered(press, mirror, new_site):
    other = new_site(lambda _ask: Answer(status=503, headers={"Retry-After": "86400"}))
    press.publish(far := Work("far", [Part("f", b"", url=other.origin.replace("127.0.0.1", "localhost") + "/f")]))
    mirror.follow(press, allow_hosts=["localhost"]).run("harvest", expect=1)
    assert "wait until" in mirror.run("retry", expect=1).err
    assert mirror.held() == digests(*WORKS)
    assert list(mirror.failed()) == [far.id]
    assert len(other.asked) == 1


def test_two_editions_of_a_file_are_never_joined(bare, new_mirror):
    old, new = (work(1, edition, size=1_500_000 + edition).parts[0].data for edition in (1, 2))
    bare.publish(big := Work("big", [Part("a.pdf", new)]))

    def ignores_if_range(ask, answer):
        if ask.headers["Range"]:
            start = int(ask.headers["Range"][6:-1])
            return Answer(new[start:], 206, {"Content-Range": f"bytes {start}-{len(new) - 1}/{len(new)}"})
        return (
            Answer(old, headers={"Last-Modified": formatdate(0)}, stop_after=1_000_000)
            if len(bare.fetched()) == 1 and not ask.verb
            else answer
        )

    bare.fault = ignores_if_range
    mirror = new_mirror().follow(bare, retries=2)
    mirror.run("harvest")
    assert mirror.held() == digests(big)


def test_several_empty_files_may_come_with_status_204(dspace, new_mirror):
    dspace.publish(*(Work(name, [Part("empty.txt", b"", "text/plain")]) for name in "abc"))
    dspace.fault = lambda ask, answer: answer if ask.verb else Answer(status=204)
    assert "3 stored" in new_mirror().follow(dspace, timeout="1s", retries=0).run("harvest").out
