"""Mirrors of mirrors, and who may change an asset."""

import pytest

from support.mirror_driver import select
from support.sample_packages import digests, work, works

WORKS = works(5)
PROVENANCE = (
    '<about><provenance xmlns="http://www.openarchives.org/OAI/2.0/provenance"><originDescription altered="false"'
    ' harvestDate="2020-01-01"><baseURL>{}</baseURL><identifier>x</identifier><datestamp>{}</datestamp>'
    "<metadataNamespace>urn:x</metadataNamespace></originDescription></provenance></about>"
)


def relay(press, published, origin, datestamp):
    press.publish(published)
    press.entries[published.id].xml += PROVENANCE.format(origin, datestamp)


@pytest.mark.parametrize("prefix", ["didl", "mets"])
def test_two_mirrors_that_harvest_each_other_settle(press, mirror, new_mirror, prefix):
    press.publish(*WORKS)
    mirror.run("harvest")
    partner = new_mirror().follow(mirror, "library", metadata_prefix=prefix)
    mirror.follow(partner, "partner", metadata_prefix=prefix)
    with mirror.serving(), partner.serving():
        partner.run("harvest")
        press.wait(days=1)
        press.publish(work(0, edition=2))
        press.withdraw(WORKS[1])
        mirror.run("harvest", "press")
        for _ in range(2):
            mirror.run("harvest", "partner")
            partner.run("harvest")
        assert mirror.offered() == partner.offered()
        assert select(partner.record(WORKS[0].id), "//p:baseURL/text()") == [mirror.url + "/oai", press.url]
    assert mirror.counts() == partner.counts("library") == (4, 1, 6)
    assert partner.newest(WORKS[0].id)["origin"] == {"url": press.url, "datestamp": "2020-06-02T12:00:00Z"}


@pytest.mark.parametrize("prefix", ["didl", "mets"])
def test_our_signature_does_not_improve_on_the_weakest_hop(bare, dspace, new_mirror, prefix):
    bare.publish(WORKS[0])
    dspace.checksum = "MD5"
    dspace.publish(WORKS[1])
    first = new_mirror().follow(bare).follow(dspace, "dspace")
    first.run("harvest")
    second = new_mirror().follow(first, metadata_prefix=prefix)
    with first.serving():
        second.run("harvest")
        assert bare.origin + "/files" not in first.get("/oai", verb="ListRecords", metadataPrefix=prefix).text
    assert second.verified(WORKS[0].id) == ["none"] * 2
    assert second.verified(WORKS[1].id) == ["checksum"] * 2
    assert set(second.newest(WORKS[1].id)["datastreams"][0]["digests"]) == {"md5", "sha256"}


def test_harvesting_all_packages_gives_every_version_in_order(press, mirror, new_mirror):
    for edition in (1, 2, 3):
        press.wait(days=1)
        press.publish(work(0, edition), WORKS[1])
        mirror.run("harvest")
    press.withdraw(WORKS[1])
    mirror.run("harvest")
    partner = new_mirror()
    login = {"username": mirror.login("reader"), "password_file": partner.write("password", "low tide at nöon\r\n")}
    with mirror.serving():
        partner.follow(mirror, url=mirror.url + "/oai/packages", **login).run("harvest")
    versions = partner.run("show", WORKS[0].id, "--json").json["versions"]
    assert [sorted(s["sha256"] for s in version["datastreams"]) for version in versions] == [
        digests(work(0, n)) for n in (1, 2, 3)
    ]
    assert partner.counts() == mirror.counts() == (1, 1, 4)


def test_a_stranger_can_neither_change_nor_delete_an_asset(dspace, new_press, new_mirror):
    other = new_press("mets")
    dspace.publish(*WORKS)
    mirror = new_mirror().follow(dspace).follow(other, "other")
    mirror.run("harvest", "press")
    other.wait(days=9)
    other.publish(work(0, edition=2))
    other.withdraw(WORKS[1])
    relay(other, work(2, edition=2), dspace.url, "2030-01-01")
    assert "1 echoes ignored" in mirror.run("harvest", "other", expect=1).out
    assert mirror.failed("other") == {WORKS[0].id: "identifier-conflict", WORKS[1].id: "identifier-conflict"}
    assert mirror.held() == digests(*WORKS)
    assert other.fetched() == []

    mirror.follow(other, "other", speaks_for=["press"]).run("retry")
    assert mirror.counts("other") == (1, 1, 1)
    assert mirror.newest(WORKS[0].id)["version"] == 2


def test_an_identifier_prefix_keeps_two_sources_apart(dspace, new_press, new_mirror):
    other = new_press("mets")
    dspace.publish(WORKS[0])
    other.publish(work(0, edition=2))
    mirror = new_mirror().follow(dspace).follow(other, "other", identifier_prefix="urn:other:")
    mirror.run("harvest")
    other.withdraw(WORKS[0])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.offered() == {WORKS[0].id: digests(WORKS[0]), "urn:other:" + WORKS[0].id: None}


def test_the_origin_may_change_what_a_relay_brought_and_the_relays_old_copy_is_stale(dspace, new_press, new_mirror):
    aggregator = new_press("mets")
    relay(aggregator, WORKS[0], dspace.url, "2020-01-01T00:00:00Z")
    mirror = new_mirror().follow(dspace).follow(aggregator, "relay")
    mirror.run("harvest", "relay")
    dspace.publish(work(0, edition=2))
    mirror.run("harvest", "press")
    aggregator.wait(days=30)
    relay(aggregator, WORKS[0], dspace.url, "2020-01-01T00:00:00Z")
    assert "1 stale" in mirror.run("harvest", "relay").out
    assert mirror.newest(WORKS[0].id)["source"] == "press"


def test_a_deletion_of_what_we_never_held_gives_no_one_the_asset(dspace, new_press, new_mirror):
    other = new_press("mets")
    other.withdraw(WORKS[0])
    dspace.publish(WORKS[0])
    mirror = new_mirror().follow(dspace).follow(other, "other")
    mirror.run("harvest", "other")
    mirror.run("harvest", "press")
    assert mirror.counts() == (1, 0, 1)


def test_an_asset_stays_in_the_sets_of_a_source_that_another_speaks_for(dspace, new_press, new_mirror):
    def in_set(spec):
        headers = select(mirror.oai("ListIdentifiers", metadataPrefix="didl", set=spec), "//o:header")
        return [(select(header, "string(o:identifier)"), header.get("status")) for header in headers]

    heir = new_press("mets")
    dspace.publish(*WORKS[:2])
    mirror = new_mirror().follow(dspace).follow(heir, "heir", speaks_for=["press"])
    mirror.run("harvest")
    heir.wait(days=9)
    heir.publish(work(0, edition=2))
    heir.withdraw(WORKS[1])
    mirror.run("harvest", "heir")
    heir.wait(days=9)
    heir.publish(work(0, edition=3))
    mirror.run("harvest", "heir")
    expected = [(WORKS[1].id, "deleted"), (WORKS[0].id, None)]
    for command in (["status"], ["source", "rename", "press", "closed"], ["reindex"]):
        mirror.run(*command)
        if "rename" in command:
            mirror.tables["sources.closed"] = mirror.tables.pop("sources.press")
            mirror.set("sources.heir", speaks_for=["closed"])
        with mirror.serving():
            assert in_set("press:sea:tides") == in_set("heir") == expected
            assert "press:sea:tides" in select(mirror.record(WORKS[0].id), "//o:setSpec/text()")


def test_status_names_a_target_that_would_miss_the_changes_of_an_heir(press, mirror):
    mirror.follow(press, "heir", speaks_for=["press"]).set(
        "targets.shelf", folder="shelf", format="bagit", sources=["press"]
    )
    assert "the target shelf gets press but not heir" in mirror.run("status").err
    assert "heir" not in mirror.set("targets.shelf", sources=["press", "heir"]).run("status").err
