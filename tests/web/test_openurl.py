"""The OpenURL resolver."""

import hashlib
from urllib.parse import urlencode

import pytest
from lxml import etree

from support.mirror_driver import run, select
from support.sample_packages import Part, Work, work

DIP, BOOTSTRAP, OURS = "info:pathways/svc/dip", "info:pathways/svc/bootstrap", "info:oai-mirror/svc/"
FIRST, SECOND, OTHER = work(1), work(1, edition=2), work(2)
MARC = (
    b'<record xmlns="http://www.loc.gov/MARC21/slim"><leader>00000nam</leader>'
    b'<datafield tag="100"><subfield code="a">Berg, Ada,</subfield><subfield code="d">1850-1920</subfield></datafield>'
    b'<datafield tag="245"><subfield code="a">Tides &amp; fog :</subfield><subfield code="b">a log /</subfield></datafield>'
    b'<datafield tag="650"><subfield code="a">Tides</subfield><subfield code="z">Norway</subfield></datafield></record>'
)
MIXED = Work(
    "mixed",
    [Part("m.xml", MARC, "text/xml"), Part("x.xml", b"<x>y</x>", "text/xml"), Part("t.txt", b"calm", "text/plain")],
)


@pytest.fixture
def stocked(press, mirror):
    press.publish(FIRST, OTHER, MIXED)
    mirror.run("harvest")
    press.wait(days=1)
    press.publish(SECOND)
    mirror.run("harvest")
    mirror.login("reader")
    return mirror


def ask(mirror, identifier, service=None, user=None, **more):
    return mirror.get("/openurl", user, url_ver="Z39.88-2004", rft_id=identifier, svc_id=service, **more)


def links(answer):
    return {a.text: a.get("href") for a in etree.fromstring(answer.content).iter("{http://www.w3.org/1999/xhtml}a")}


def test_lists_lead_to_versions_and_then_to_formats_or_datastreams(stocked):
    with stocked.serving():
        newer, older = links(ask(stocked, FIRST.doi, BOOTSTRAP, req_id="mailto:a@b.example")).values()
        assert "req_id=mailto" in older
        for link, published in ((newer, SECOND), (older, FIRST)):
            offered = links(stocked.get(link))
            assert [stocked.get(offered[f"{p.name}: bytes"]).content for p in published.parts] == [
                p.data for p in published.parts
            ]
        formats = links(ask(stocked, stocked.newest(FIRST.id)["package"], DIP))
        roots = {name: stocked.xml(link) for name, link in formats.items()}
        assert [etree.QName(root).localname for root in roots.values()] == ["DIDL", "mets", "dc", "manifest"]
        files = [stocked.get(file.get("href")).content for file in roots["ims-cp"].iter("{*}file")]
        assert files == [part.data for part in SECOND.parts]


def test_every_way_to_name_a_datastream(stocked):
    old = stocked.run("show", FIRST.id, "--json").json["versions"][0]
    arg, data = old["datastreams"][0]["id"], FIRST.parts[0].data
    inline = urlencode({"rft_id": FIRST.doi, "rft.version": 1, "rft.arg": arg})
    with stocked.serving():
        answers = [
            ask(stocked, f"{old['package']}#{arg}"),
            ask(stocked, FIRST.id, OURS + "bytes", aip=old["package"], arg=arg),
            ask(stocked, ["info:doi/unknown", FIRST.doi], version=1, arg=arg),
            ask(stocked, "urn:sha256:" + hashlib.sha256(data).hexdigest()),
            stocked.request("POST", "/openurl", data=inline),
            stocked.get("/openurl", url_ctx_val=inline),
        ]
        assert [answer.content for answer in answers] == [data] * 6
        for status, more in (
            (404, {"version": 9}),
            (404, {"arg": "no"}),
            (400, {"service": "x"}),
            (400, {"url_ctx_ref": "x"}),
        ):
            assert ask(stocked, FIRST.id, **more).status_code == status
        assert ask(stocked, "none", DIP).status_code == 404
        assert ask(stocked, "").status_code == 400


def test_the_contents_are_readable_and_the_original_verifies_without_us(stocked, tmp_path):
    with stocked.serving():
        contents = ask(stocked, FIRST.doi)
        assert etree.fromstring(contents.content).findtext(".//{*}h1") == FIRST.title
        (tmp_path / "record.xml").write_bytes(stocked.get(links(contents)["the producer's own record"]).content)
    (package,) = run("inspect", tmp_path / "record.xml", "--trust", stocked.folder / "press.pem", "--json").json[
        "packages"
    ]
    assert [signature["valid"] for signature in package["signatures"]] == [True] * 3


def test_restrictions_and_withdrawals_hold_here_too(press, stocked):
    with stocked.follow(press, access="restricted").serving():
        offered = links(ask(stocked, MIXED.id, BOOTSTRAP, version=1))
        closed = [link for name, link in offered.items() if name != "table of contents"]
        closed.append(f"/openurl?rft_id=urn:sha256:{MIXED.parts[0].sha256}")
        assert [(stocked.get(link).status_code, stocked.get(link, "reader").status_code) for link in closed] == [
            (401, 200)
        ] * 6
        stocked.run("withdraw", MIXED.id, "--reason", "a court order")
        assert {stocked.get(link, "reader").status_code for link in (*closed, *offered.values())} == {410}
        located = stocked.oai("GetRecord", "/oai/locator", metadataPrefix="locator", identifier=MIXED.doi)
        assert select(located, "//o:header/@status") == ["deleted"]


def test_a_post_may_be_in_latin_1(press, mirror):
    press.publish(named := Work("tides", FIRST.parts, doi="info:doi/10.5555/marée"))
    mirror.run("harvest")
    form = urlencode({"ctx_enc": "info:ofi/enc:ISO-8859-1", "rft_id": named.doi}, encoding="latin-1")
    with mirror.serving():
        assert mirror.get(f"/openurl?{form}").status_code == 200
        assert mirror.request("POST", "/openurl", data=form).status_code == 200
