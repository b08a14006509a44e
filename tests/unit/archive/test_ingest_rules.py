"""Who may change an asset, and whether what they send is newer than what we hold."""

from dataclasses import replace

import pytest

from mirror.archive.ingest.rules import check_claim
from mirror.model.claims import Claim, Head, Outcome, Sender
from mirror.model.errors import Code
from mirror.model.repositories import same_repository
from mirror.model.versions import Hop, Origin

US = "https://us.example/oai"
PRESS = Sender("press", "https://press.example/oai", "public")
RELAY = Sender("relay", "https://relay.example/oai", "public")
HEIR = replace(RELAY, speaks_for=("press",))
OLDER, HELD_DATE, NEWER = "2020-06-01", "2020-06-02", "2020-06-03"
HELD = Head(
    identifier="a",
    sequence=7,
    number=1,
    upstream_number=0,
    deleted=False,
    source="press",
    owner="press",
    owner_origin=PRESS.url,
    origin=PRESS.url,
    origin_datestamp=HELD_DATE,
    source_datestamp=HELD_DATE,
)
CONFLICT = Code.IDENTIFIER_CONFLICT


def claim(sender, datestamp, origin=PRESS.url, **more):
    values = {"origin": origin and Origin(origin, datestamp), "horizon": "2021-01-01"} | more
    return Claim(asset="a", sender=sender, datestamp=datestamp, **values)


def hop(url):
    return Hop(base_url=url, identifier="a", datestamp=NEWER, namespace="", harvested=NEWER)


def verdict(claimed, head=HELD):
    found = check_claim(claimed, head, US)
    return getattr(found, "code", found)


CASES = {
    "the owner sends a newer record": (claim(PRESS, NEWER), None),
    "the owner sends the same datestamp": (claim(PRESS, HELD_DATE), None),
    "the owner lists an older record": (claim(PRESS, OLDER), Outcome.STALE),
    "the origin confirms an older record": (claim(PRESS, OLDER, is_asked_for=True), None),
    "the operator asks for an older record": (claim(PRESS, OLDER, is_current=True), None),
    "our copy is dated past the producer's clock": (claim(PRESS, OLDER, horizon=OLDER), None),
    "the owner deletes": (claim(PRESS, NEWER, None), None),
    "the origin comes under another name": (claim(replace(PRESS, source="renamed"), NEWER), None),
    "a relay repeats the origin": (claim(RELAY, NEWER), Outcome.ECHO),
    "a relay names itself as the origin": (claim(RELAY, NEWER, RELAY.url), CONFLICT),
    "a relay deletes": (claim(RELAY, NEWER, None), CONFLICT),
    "a relay deletes its echo": (claim(RELAY, NEWER, None, was_echo=True), Outcome.ECHO),
    "a relay that speaks for the owner sends a newer copy": (claim(HEIR, NEWER), None),
    "a relay that speaks for the owner sends the same copy": (claim(HEIR, HELD_DATE), Outcome.STALE),
    "the record has passed through us": (claim(HEIR, NEWER, provenance=(hop(RELAY.url), hop(US))), Outcome.ECHO),
    "the inbox claims the origin": (claim(PRESS, NEWER, is_imported=True, is_unattended=True), CONFLICT),
    "an edit builds on the newest version": (claim(PRESS, "", US, builds_on=7), None),
    "an edit builds on an older version": (claim(PRESS, "", US, builds_on=6), Outcome.STALE),
}


@pytest.mark.parametrize(("claimed", "expected"), CASES.values(), ids=CASES)
def test_who_may_change_an_asset(claimed, expected):
    assert verdict(claimed) == expected


@pytest.mark.parametrize("head", [None, replace(HELD, number=0, deleted=True)], ids=["unknown", "only ever deleted"])
def test_anyone_may_bring_an_asset_that_we_never_held(head):
    assert verdict(claim(RELAY, NEWER, RELAY.url), head) is None


@pytest.mark.parametrize(
    ("other", "is_same"),
    [
        ("http://PRESS.example/oai/", True),
        ("https://press.example/OAI", False),
        ("https://press.example:8443/oai", False),
    ],
)
def test_which_addresses_name_one_repository(other, is_same):
    assert same_repository(PRESS.url, other) is is_same
