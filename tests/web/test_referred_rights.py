"""Rights that a package only refers to hold when their file, or the record, cannot be had."""

import hashlib

import pytest

from support.keys import b64
from support.producer import Answer
from support.sample_packages import descriptor, didl_around
from support.sample_rights import ALLOWED, CLOSED
from support.sample_sips import described

LOG = f"/datastreams/{hashlib.sha256(b'calm seas').hexdigest()}"
RESOURCE = f'<Resource mimeType="text/plain" encoding="base64">{b64(b"calm seas")}</Resource>'
STATEMENT = '<Descriptor><Statement mimeType="text/xml" ref="{}"/></Descriptor>'
ANNOTATION = f"<Annotation>{STATEMENT}</Annotation>"


def offer(press, inside, resource=RESOURCE):
    press.wait(days=1)
    press.offer("a", didl_around(f"{descriptor(described('Log'))}{inside}<Component>{resource}</Component>"))


def status(mirror):
    with mirror.serving():
        return mirror.get(LOG).status_code


@pytest.fixture
def annotation(bare):
    return ANNOTATION.format(bare.origin + "/terms")


@pytest.fixture
def closed(new_repository, bare, annotation):
    bare.files["/terms"] = Answer(CLOSED.encode())
    offer(bare, annotation)
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    return mirror


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        ("", 401),
        ('{"error": "unauthorized"}', 401),
        ("<Error><Code>AccessDenied</Code></Error>", 401),
        (CLOSED[:50], 401),
        ("<terms>Free for all</terms>", 200),
    ],
    ids=["empty", "JSON", "XML", "cut off", "another schema"],
)
def test_what_comes_in_place_of_the_file_lifts_nothing(closed, bare, annotation, answer, expected):
    bare.files["/terms"] = Answer(answer.encode())
    offer(bare, annotation)
    closed.run("harvest")
    assert status(closed) == expected


def test_they_hold_after_an_edit(closed, bare, annotation):
    with closed.serving():
        assert closed.send("PUT", "/entity/a", closed.get("/entity/a", "writer").text).ok
    del bare.files["/terms"]
    offer(bare, annotation)
    closed.run("harvest")
    assert status(closed) == 401


def test_they_hold_when_another_source_takes_over(closed, new_press, annotation):
    successor = new_press("didl")
    successor.wait(days=5)
    offer(successor, annotation)
    closed.follow(successor, "successor", speaks_for=["press"]).run("harvest", "successor")
    assert status(closed) == 401


@pytest.mark.parametrize(("rights", "expected"), [(CLOSED, 401), (ALLOWED, 200)], ids=["closed", "allowed"])
@pytest.mark.parametrize("place", [ANNOTATION, STATEMENT], ids=["annotation", "statement"])
def test_they_are_read_though_the_embargo_has_taken_the_location_of_a_file(new_mirror, bare, place, rights, expected):
    offer(bare, "")
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    bare.files["/terms"] = Answer(rights.encode())
    offer(bare, place.format(bare.origin + "/terms"), '<Resource mimeType="application/pdf"/>')
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {"a": "unresolvable-location"}
    assert status(mirror) == expected
