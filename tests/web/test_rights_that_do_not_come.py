"""A server's trouble with a file that may be rights opens nothing in silence."""

import gzip
import hashlib
import zlib

import pytest

from support.keys import b64
from support.producer import Answer
from support.sample_packages import descriptor, didl_around
from support.sample_rights import ALLOWED, CLOSED
from support.sample_sips import described

LOG = f"/datastreams/{hashlib.sha256(b'calm seas').hexdigest()}"
LOGIN = b"<html><body>Log in</body></html>"
STAND_INS = {"empty": b"", "words": b"Database error, try again", "page": LOGIN, "half": CLOSED.encode()[:55]}
HELD = '<Descriptor><Statement mimeType="text/xml" ref="{}"/></Descriptor>'
ANNOTATED = f"<Annotation>{HELD}</Annotation>"


@pytest.fixture
def mirror(new_mirror, bare):
    return new_mirror().follow(bare)


@pytest.fixture
def offer(bare):
    def offer(form, path, answer):
        resource = f'<Resource mimeType="text/plain" encoding="base64">{b64(b"calm seas")}</Resource>'
        reference = form.format(bare.origin + path)
        bare.files[path] = answer
        bare.wait(days=1)
        bare.offer("a", didl_around(f"{descriptor(described('Log'))}{reference}<Component>{resource}</Component>"))

    return offer


def status(mirror):
    with mirror.serving():
        return mirror.get(LOG).status_code


@pytest.mark.parametrize("kind", STAND_INS)
def test_an_error_in_place_of_new_rights_closes_until_they_come(mirror, offer, kind):
    offer("", "/rights.xml", None)
    mirror.run("harvest")
    offer(HELD, "/rights.xml", Answer(STAND_INS[kind]))
    mirror.run("harvest", expect=1)
    assert (mirror.failed(), status(mirror)) == ({"a": "unexpected-content"}, 401)
    offer(HELD, "/rights.xml", Answer(ALLOWED.encode()))
    mirror.run("retry")
    assert status(mirror) == 200


@pytest.mark.parametrize("body", [b"", LOGIN, b"Back soon"], ids=["empty", "page", "any words"])
def test_an_error_in_place_of_rights_that_restricted_lifts_nothing(mirror, offer, body):
    offer(HELD, "/terms", Answer(CLOSED.encode()))
    mirror.run("harvest")
    offer(HELD, "/terms", Answer(body))
    assert "retry --id" in mirror.run("harvest", expect=1).err
    assert (mirror.counts(), status(mirror)) == ((1, 0, 1), 401)
    assert "may be rights" in mirror.run("retry", "press", "--id", "a").err
    assert status(mirror) == 200


@pytest.mark.parametrize(
    ("path", "body"),
    [("/rights.xml", b"All rights reserved."), ("/rights.xml", b"<terms>Smith & Sons</terms>"), ("/notes.xml", b"")],
    ids=["licence", "broken XML of another kind", "empty notes"],
)
def test_a_harmless_file_is_held(mirror, offer, path, body):
    for content in (b"<terms/>", body):
        offer(HELD, path, Answer(content))
        mirror.run("harvest")
    assert status(mirror) == 200


def test_a_record_waits_for_a_file_that_is_unavailable_for_now(mirror, offer, bare):
    offer(ANNOTATED, "/terms", Answer(status=503))
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {"a": "fetch-failed"}
    bare.files["/terms"] = Answer(CLOSED.encode())
    mirror.run("retry")
    assert status(mirror) == 401


def test_the_operator_may_do_without_it(mirror, offer):
    offer(ANNOTATED, "/terms", Answer(status=503))
    assert "may be rights" in mirror.run("retry", "press", "--id", "a").err
    assert status(mirror) == 200


def test_a_long_wait_ends_the_run(mirror, offer):
    offer(ANNOTATED, "/terms", Answer(status=503, headers={"Retry-After": "99999"}))
    mirror.run("harvest", expect=3)
    assert status(mirror) == 404


@pytest.mark.parametrize(("path", "expected"), [("/terms", 200), ("/rights.xml", 401)])
@pytest.mark.parametrize("answer", [Answer(status=404), Answer(b"")], ids=["gone", "empty"])
def test_a_file_that_is_not_read_earns_a_warning(mirror, offer, answer, path, expected):
    offer(ANNOTATED, path, answer)
    assert f"{path} may be rights" in mirror.run("harvest").err
    assert status(mirror) == expected


@pytest.mark.parametrize(
    ("path", "coding", "body"),
    [("/terms", "deflate", zlib.compress(CLOSED.encode())), ("/rights.xml", "gzip", gzip.compress(LOGIN))],
    ids=["rights", "page"],
)
def test_a_compressed_answer_is_read(mirror, offer, path, coding, body):
    offer(ANNOTATED, path, Answer(body, headers={"Content-Encoding": coding}))
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize(
    ("form", "path", "answer"),
    [(HELD, "/rights.xml", Answer(b"")), (ANNOTATED, "/terms", Answer(status=503))],
    ids=["held", "referred to"],
)
def test_no_retry_of_many_does_without_the_rights(mirror, offer, form, path, answer):
    offer(form, path, answer)
    log = mirror.state / "logs/press/notOK.csv"
    for command in (["harvest"], ["harvest", "--full"], ["retry"], ["retry", "--log", log], ["reconcile"]):
        mirror.run(*command, expect=1)
    assert status(mirror) == 404


def test_a_compressed_page_is_no_rights_file(mirror, offer):
    offer(HELD, "/rights.xml", Answer(gzip.compress(b"Database error"), headers={"Content-Encoding": "gzip"}))
    mirror.run("harvest", expect=1)


def test_a_new_restriction_is_no_mere_stamp(mirror, offer, bare):
    def stamp(ask, answer):
        return Answer(answer.body + f"<!-- {len(bare.asked)} -->".encode()) if ask.path == "/terms" else answer

    bare.fault = stamp
    offer(HELD, "/terms", Answer(ALLOWED.encode()))
    mirror.run("harvest")
    bare.files["/terms"] = Answer(CLOSED.encode())
    mirror.run("harvest", "--full")
    assert status(mirror) == 401
    mirror.run("harvest", "--full")
    assert mirror.counts() == (1, 0, 2)
