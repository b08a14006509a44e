"""The Connector API: each endpoint's success and its refusals."""

import email
import gzip
import hashlib
import io
import re
import subprocess
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import requests
from lxml import etree
from warcio import StatusAndHeaders, WARCWriter

from mirror.web.login_throttle import Throttle

from support.keys import key
from support.mirror_driver import PASSWORD, ROOT, SHARED, needs_shared, select, soon
from support.outside_tools import needs, valid
from support.sample_packages import digests, section, work
from support.sample_sips import (
    RESTRICTION,
    SCAPE,
    TEXT_MD,
    described,
    event,
    file_document,
    representation_document,
    sip,
)


@pytest.fixture
def log(files):
    return files.origin + "/log"


@pytest.fixture
def stocked(repository, log):
    created = repository.send("POST", "/entity", sip(log))
    assert created.status_code == 201
    assert created.text == "e"
    assert created.headers["Location"] == repository.url + "/entity/e"
    return repository


def versions(repository, entity="e"):
    return select(repository.xml(f"/entity-version-list/{entity}"), "scape:version/text()")


def state(repository, entity):
    return re.search(r'lifecyclestate="(\w+)">', repository.get(f"/lifecycle/{entity}").text)[1]


def test_every_part_comes_back_in_the_dialect_of_scapes_library(stocked, files):
    files.close()
    entity = valid(stocked.xml("/entity/e"))
    assert entity.get("PROFILE") == "scape"
    assert select(entity, "mets:metsHdr/@RECORDSTATUS") == ["INGESTED"]
    assert [etree.QName(node).localname for node in select(entity, "mets:dmdSec//mets:xmlData/*")] == [
        "dublin-core",
        "versionMD",
    ]
    assert select(
        entity, "//mets:div[@TYPE='Intellectual entity']/mets:div[@ID='r'][@xlink:label='Transcript']/mets:fptr/@FILEID"
    ) == ["f"]
    assert select(entity, "//mets:stream[@ADMID]/@ID") == ["b"]
    assert not select(entity, "//mets:mdRef")
    assert stocked.get(select(entity, "string(//mets:FLocat/@xlink:href)")).content == b"calm seas"
    assert stocked.get("/file/e/r/f").headers["Content-Type"] == "text/plain"
    assert stocked.get("/bitstream/e/r/f/b").content == b"sea"
    assert stocked.get("/bitstream/e/r/f/b/1", headers={"Range": "bytes=1-"}).content == b"ea"
    assert '<scape:identifier type="String"><scape:value>r</scape:value>' in stocked.get("/representation/e/r").text
    assert [etree.QName(node).localname for node in select(stocked.xml("/representation/e/r/1"), "scape:files/*")] == [
        "textMD",
        "bitstream",
        "uri",
        "identifier",
    ]
    for path in ("r/TECHNICAL", "r/f/techMD", "r/f/b/TECHNICAL", "r/f/1/TECHNICAL"):
        assert stocked.xml(f"/metadata/e/{path}").findtext("{*}language") == "da"
    references = select(valid(stocked.xml("/entity/e", useReferences="yes")), "//mets:mdRef/@xlink:href")
    assert [etree.QName(stocked.xml(url)).localname for url in references] == ["dublin-core", "textMD"]
    assert state(stocked, "e") == "INGESTED"
    assert stocked.offered() == {"e": [hashlib.sha256(b"calm seas").hexdigest()]}


def test_what_is_not_there_is_404(stocked):
    paths = """entity/x entity/e/2 entity/e/0 entity/e/x entity/e/99999999999999999 entity/e/1/1 entity-version-list/x lifecycle/x
    metadata/x/DESCRIPTIVE metadata/e/RIGHTS metadata/e/x/TECHNICAL metadata/e/2/DESCRIPTIVE metadata/e/r/f/b/c/TECHNICAL metadata/e
    representation/e/x representation/e file/e/r/x file/e/x/f file/e/r/f/2 bitstream/e/r/f/x"""
    assert dict.fromkeys(paths.split(), 404) == {path: stocked.get(f"/{path}").status_code for path in paths.split()}
    assert stocked.get("/entity/e", useReferences="maybe").status_code == 400


def test_every_write_has_its_refusals_and_they_store_nothing(stocked, log):
    before = stocked.containers()[0].stat().st_size
    for method, path, missing, body in [
        ("POST", "/entity", None, sip(log, "new")),
        ("POST", "/entity-async", None, sip(log, "new")),
        ("PUT", "/entity/e", "/entity/x", sip(log, "")),
        ("PUT", "/metadata/e/DESCRIPTIVE", "/metadata/e/x/TECHNICAL", described("New")),
        ("PUT", "/metadata/e/r/TECHNICAL", "/metadata/e/NONSENSE", described("New")),
        ("POST", "/representation/e", "/representation/x", representation_document("New")),
        ("PUT", "/representation/e/r", "/representation/e/x", representation_document("New")),
        ("POST", "/file/e/r", "/file/e/x", file_document(log)),
        ("POST", "/provenance/e/r", "/provenance/e/x", event()),
    ]:
        refusals = [
            (401, stocked.send(method, path, body, user=None)),
            (403, stocked.send(method, path, body, user="reader")),
            (403, stocked.send(method, path, body, **{"Sec-Fetch-Site": "cross-site"})),
            (415, stocked.send(method, path, body[:-3])),
            (415, stocked.send(method, path, '<!DOCTYPE a [<!ENTITY b "c">]>' + body)),
            (415, stocked.send(method, path, body, **{"Content-Type": "application/json"})),
        ]
        refusals += [(415, stocked.send(method, path, "<other/>"))] if "metadata" not in path else []
        refusals += (
            [(404, stocked.send(method, missing, body)), (412, stocked.send(method, path, body, **{"If-Match": '"7"'}))]
            if missing
            else []
        )
        assert [answer.status_code for _, answer in refusals] == [status for status, _ in refusals], path
    for status, method, path, body in [
        (409, "POST", "/entity", sip(log)),
        (409, "POST", "/entity-async", sip(log)),
        (409, "POST", "/representation/e", representation_document("Again", "r")),
        (409, "POST", "/file/e/r", file_document(log, "f")),
        (415, "PUT", "/entity/e", sip(log, "other")),
        (415, "PUT", "/representation/e/r", representation_document("Other", "s")),
        (415, "POST", "/file/e/r", file_document(log + "-missing")),
        (415, "POST", "/file/e/r", file_document("")),
        (415, "POST", "/provenance/e/r", event(kind="")),
    ]:
        assert stocked.send(method, path, body).status_code == status, (path, body)
    assert versions(stocked) == ["1"]
    assert stocked.containers()[0].stat().st_size == before


def test_an_invalid_sip_gets_every_reason(repository, log):
    broken = (
        sip(log)
        .replace('FILEID="f"', 'FILEID="g"')
        .replace('ADMID="t" BEGIN="5"', 'ADMID="u" BEGIN="9"')
        .replace('ID="r"', 'ID="f"')
    )
    broken = re.sub("<dmdSec>.*</dmdSec>|<FLocat[^>]*>", "", broken)
    answer = repository.send("POST", "/entity", broken)
    assert answer.status_code == 415, answer.text
    assert len(answer.text.splitlines()) == 6, answer.text


def test_files_are_fetched_through_the_guard_and_verified(repository, log, new_site):
    inner = new_site(host="127.0.0.2")
    for body, code in {
        sip(inner.origin + "/f"): "forbidden-location",
        sip("file:///nowhere"): "forbidden-location",
        sip("log.txt"): "unresolvable-location",
        sip(log + "-missing"): "fetch-failed",
        sip(log, file=f'CHECKSUM="{"0" * 32}"'): "digest-mismatch",
    }.items():
        answer = repository.send("POST", "/entity", body)
        assert answer.status_code == 415
        assert answer.text.partition(":")[0] == code
    assert inner.asked == []
    assert repository.containers() == []


def test_a_body_past_the_limit_is_refused(new_repository, log):
    with new_repository().set("connector", max_request_size=500).serving() as repository:
        assert repository.send("POST", "/entity", sip(log)).status_code == 413
        assert repository.request("POST", "/entity", "writer", data=iter([sip(log).encode()])).status_code == 413


def test_each_write_is_a_version_and_what_was_got_can_be_put_back(stocked, files):
    lists = [
        f'<scape:technical {SCAPE}><content id="A">{TEXT_MD.format("a")}</content><content id="B">{TEXT_MD.format("b")}</content></scape:technical>',
        f"<technical>{TEXT_MD.format('c')}</technical>",
    ]
    for number, (method, path, body, status) in enumerate(
        [
            ("PUT", "/entity/e", stocked.get("/entity/e").text.replace("Harbour", "Second"), 200),
            ("PUT", "/representation/e/r", stocked.get("/representation/e/r").text.replace("Transcript", "Copy"), 200),
            ("PUT", "/metadata/e/DESCRIPTIVE", described("Third"), 200),
            ("PUT", "/metadata/e/DESCRIPTIVE", described("Third"), 200),
            ("PUT", "/metadata/e/r/f/TECHNICAL", lists[0], 200),
            ("PUT", "/metadata/e/r/f/b/TECHNICAL", lists[1], 200),
            (
                "POST",
                "/representation/e",
                representation_document(
                    "Maps", "m", described("Paper") + file_document(files.origin + "/map", "m1", "files")
                ),
                201,
            ),
            ("POST", "/file/e/m", file_document(files.origin + "/map", "m2"), 201),
            ("POST", "/provenance/e/m", event(), 201),
            ("POST", "/provenance/e/m", event("validation"), 201),
        ],
        2,
    ):
        answer = stocked.send(method, path, body, **{"If-Match": stocked.get("/entity/e").headers["ETag"]})
        assert answer.status_code == status, answer.text
        assert answer.headers["ETag"] == f'"{number}"', answer.text
    assert len(versions(stocked)) == 11
    assert [ask.path for ask in files.asked] == ["/log", "/map", "/map"]
    assert [stocked.xml(f"/metadata/e/{n}/DESCRIPTIVE").findtext("{*}title") for n in (1, 2, 11)] == [
        "Harbour log",
        "Second log",
        "Third",
    ]
    assert stocked.get("/file/e/m/m2").content == b"north"
    assert stocked.get("/bitstream/e/r/f/b").content == b"sea"
    assert select(stocked.xml("/metadata/e/r/f/TECHNICAL"), "/scape:technical/content/@id") == ["A", "B"]
    assert [
        stocked.xml(f"/metadata/e/r/f/{path}").findtext("{*}language") for path in ("B", "TECHNICAL-1", "b/TECHNICAL")
    ] == ["b", "a", "c"]
    assert stocked.xml("/metadata/e/m/SOURCE").findtext("{*}title") == "Paper"
    assert select(
        valid(stocked.xml("/metadata/e/m/PROVENANCE")), "/premis:premis/premis:event/premis:eventType/text()"
    ) == ["migration", "validation"]
    assert select(valid(stocked.xml("/entity/e")), "//mets:div/@xlink:label") == ["Copy", "Maps"]


def test_writers_at_two_daemons_lose_no_update(stocked, new_mirror):
    twin = new_mirror().set("archive", state_dir=stocked.state)
    with twin.serving(), ThreadPoolExecutor(8) as pool:
        posts = [
            pool.submit((stocked, twin)[n % 2].send, "POST", "/provenance/e/r", event(f"kind{n}")) for n in range(16)
        ]
        assert {post.result().status_code for post in posts} == {201}
        puts = [
            pool.submit(
                (stocked, twin)[n % 2].send, "PUT", "/metadata/e/DESCRIPTIVE", described(n), **{"If-Match": '"17"'}
            )
            for n in range(6)
        ]
        assert sorted(put.result().status_code for put in puts) == [200] + [412] * 5
    assert len(select(stocked.xml("/metadata/e/r/PROVENANCE"), "premis:event")) == 16


def test_the_profiles_dialect_reads_and_odd_ids_survive(repository, log):
    entity, rep, file = "urn:x/1 ä+%41", "1:rep", "uuid:f"
    sections = (
        section("dmdSec", "d", described("Profile"))
        + f"<amdSec>{section('techMD', 't', '<own/>')}{section('techMD', 'u', TEXT_MD.format('nb'))}</amdSec>"
    )
    body = f"""<mets xmlns="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink" OBJID="{entity}" PROFILE="SCAPE">{sections}
    <fileSec><fileGrp><file ID="{file}"><FLocat xlink:href="{log}"/></file></fileGrp></fileSec>
    <structMap><div TYPE="IntellectualEntity" DMDID="d">
      <div ID="{rep}" TYPE="Representation" LABEL="One"><div TYPE="techMD" ADMID="t"/>
        <div TYPE="File"><fptr FILEID="{file}"/><div ID="9" TYPE="Bitstream"><div TYPE="techMD" ADMID="u"/></div></div></div>
      <div ID="twin" TYPE="Representation"><fptr FILEID="{file}"/></div></div></structMap></mets>"""
    assert repository.send("POST", "/entity", body).text == entity
    e = quote(entity, safe="")
    for _ in range(2):
        assert (
            repository.get(f"/file/{e}/{rep}/{file}").content
            == repository.get(f"/file/{e}/twin/{file}").content
            == b"calm seas"
        )
        assert etree.QName(repository.xml(f"/metadata/{e}/{rep}/TECHNICAL")).localname == "own"
        assert repository.xml(f"/metadata/{e}/{rep}/{file}/9/TECHNICAL").findtext("{*}language") == "nb"
        got = valid(repository.xml(f"/entity/{e}"))
        assert not select(got, "//mets:div[@TYPE='Representation']/@ADMID")
        assert repository.send("PUT", f"/entity/{e}", etree.tostring(got).decode()).status_code == 200
    assert repository.send("PUT", f"/representation/{e}/{rep}", representation_document("Empty")).status_code == 200
    assert repository.get(f"/file/{e}/twin/{file}").content == b"calm seas"
    assert repository.send("POST", "/entity", sip(log, "")).text.startswith("entity-")


def test_referenced_content_is_never_fetched_and_answers_with_a_redirect(new_repository, files, log):
    with new_repository().set("connector", storage="referenced", access="restricted").serving() as repository:
        assert repository.send("POST", "/entity", sip(log)).status_code == 201
        for path in ("/file/e/r/f", "/bitstream/e/r/f/b"):
            answer = repository.get(path, "reader")
            assert repository.get(path).status_code == 401
            assert answer.status_code == 307
            assert answer.headers["Location"] == log
        assert repository.send("POST", "/entity", sip("javascript://%0Aalert(1)", "x")).status_code == 415
    assert files.asked == []


def zipped():
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as container:
        container.writestr("other", "no")
        container.writestr("http://h/a b", "found")
    return out.getvalue()


def warc(compressed):
    writer = WARCWriter(out := io.BytesIO(), gzip=compressed)
    headers = StatusAndHeaders(
        "200 OK", [("Content-Type", "text/plain"), ("Transfer-Encoding", "chunked")], protocol="HTTP/1.1"
    )
    writer.write_record(writer.create_warc_record("http://h/other", "resource", io.BytesIO(b"no"), 2))
    writer.write_record(
        writer.create_warc_record(
            "http://h/a", "response", io.BytesIO(b"2\r\nfo\r\n3\r\nund\r\n0\r\n\r\n"), 20, http_headers=headers
        )
    )
    return out.getvalue()


ARC = b"filedesc://a 0.0.0.0 20200101000000 text/plain 3\n1 0\n\nhttp://h/a b 0.0.0.0 20200101000000 text/plain 24\nHTTP/1.0 200 OK\r\n\r\nfound\n"


def test_a_bitstream_is_found_by_name_in_a_container(repository, files):
    containers = {"zip": zipped(), "warc": warc(False), "warcgz": warc(True), "arc": ARC, "arcgz": gzip.compress(ARC)}
    for name, files.content[f"/{name}"] in containers.items():
        inner = "http://h/a" if "warc" in name else "http://h/a b"
        repository.send(
            "POST",
            "/entity",
            sip(f"{files.origin}/{name}", name, streams=f'<stream ID="b" OWNERID="{inner}"/><stream ID="c"/>'),
        )
        for wanted in ("b", quote(inner, safe="")):
            assert repository.get(f"/bitstream/{name}/r/f/{wanted}").content == b"found", name
        assert repository.get(f"/bitstream/{name}/r/f/c").status_code == 404


@pytest.mark.parametrize(
    ("field", "status", "cause"), [("WARC-Truncated: time\r\n", 200, "cut it short"), ("", 404, "answered 404")]
)
def test_a_capture_that_is_not_the_whole_file_is_no_bitstream(repository, files, field, status, cause):
    block = f"HTTP/1.1 {status} -\r\n\r\nfou"
    head = f"WARC/1.0\r\nWARC-Type: response\r\nWARC-Target-URI: http://h/a\r\n{field}Content-Length: {len(block)}"
    faulty = f"{head}\r\n\r\n{block}\r\n\r\n".encode()
    for name, files.content[f"/{name}"] in {"alone": faulty, "again": faulty + warc(False)}.items():
        repository.send("POST", "/entity", sip(f"{files.origin}/{name}", name))
    wanted = quote("http://h/a", safe="")
    refusal = repository.get(f"/bitstream/alone/r/f/{wanted}")
    assert refusal.status_code == 422
    assert cause in refusal.text
    assert repository.get(f"/bitstream/again/r/f/{wanted}").content == b"found"


def test_a_list_of_entities_is_multipart_or_one_document(stocked, log):
    stocked.send("POST", "/entity", sip(log, "a/b"))
    stocked.send("PUT", "/metadata/e/DESCRIPTIVE", described("Second"))
    wanted = f"# these\r\n{stocked.url}/entity/e/1\r\n\r\na/b\r\n{stocked.url}/entity/a%2Fb\r\ne"
    answer = stocked.request("POST", "/entity-list", data=wanted)
    parts = email.message_from_bytes(
        f"Content-Type: {answer.headers['Content-Type']}\n\n".encode() + answer.content
    ).get_payload()
    as_xml = etree.fromstring(
        stocked.request("POST", "/entity-list", headers={"Accept": "application/xml"}, data=wanted).content
    )
    for entities in (
        [etree.fromstring(part.get_payload(decode=True)) for part in parts],
        select(as_xml, "/scape:entity-list/*"),
    ):
        assert [(e.get("OBJID"), *select(e, ".//@version-number")) for e in entities] == [
            ("e", "1"),
            ("a/b", "1"),
            ("a/b", "1"),
            ("e", "2"),
        ]
    assert [stocked.request("POST", "/entity-list", data=body).status_code for body in ("e\nx", "")] == [404, 400]


def test_an_asynchronous_ingest_survives_a_kill_and_reports_its_failure(new_repository, files, log):
    repository, release = new_repository(), threading.Event()
    files.fault = lambda _ask, answer: (release.wait(30), answer)[1]
    with pytest.raises(AssertionError), repository.daemon() as process:
        accepted = [
            repository.request("POST", "/entity-async", "writer", data=sip(url, name))
            for name, url in (("a b", log), ("bad", log + "x"))
        ]
        early = state(repository, "a+b"), repository.send("POST", "/entity", sip(log, "bad")).status_code
        process.kill()
    assert [(a.status_code, a.text) for a in accepted] == [(200, "a b"), (200, "bad")]
    assert early == ("INGESTING", 409)
    release.set()
    with repository.serving():
        soon(lambda: (state(repository, "a b"), state(repository, "bad")) == ("INGESTED", "INGEST_FAILED"))
        assert "fetch-failed" in repository.get("/lifecycle/bad").text
        assert versions(repository, "a b") == ["1"]
        assert repository.send("POST", "/entity", sip(log, "bad")).status_code == 201


def test_a_change_to_a_harvested_asset_is_ours_and_opens_nothing(new_repository, press, files, new_mirror):
    press.publish(published := work(1))
    repository, e = new_repository().follow(press, access="restricted"), quote(published.id, safe="")
    repository.run("harvest")
    partner = new_mirror()
    partner.follow(repository, username="reader", password_file=partner.write("password", PASSWORD))
    with repository.serving():
        assert repository.xml(f"/metadata/{e}/DESCRIPTIVE").findtext("{*}title") == published.title
        assert (
            repository.send("POST", f"/file/{e}/original", file_document(files.origin + "/map", "added")).status_code
            == 201
        )
        assert [repository.get(f"/file/{e}/original/{name}").status_code for name in ("ds1", "added")] == [401, 401]
        record = repository.record(published.id)
        assert press.url not in etree.tostring(record).decode()
        partner.run("harvest")
        ours = partner.newest(published.id)
        assert ours["origin"]["url"] == repository.url + "/oai"
        assert ours["verified"] == "none"
        assert partner.verified(published.id) == ["signature", "signature", "none"]
        assert repository.newest(published.id)["changed_by"] == "writer"

        press.wait(days=1)
        press.publish(second := work(1, edition=2))
        repository.run("harvest")
        assert repository.offered(user="reader") == {published.id: digests(second)}
        press.withdraw(published)
        repository.run("harvest")
        assert [repository.get(f"/entity/{e}{n}").status_code for n in ("", "/2")] == [404, 200]
        assert state(repository, e) == "OTHER"


def test_naming_our_own_url_of_restricted_bytes_does_not_publish_them(new_repository, press):
    press.publish(closed := work(1))
    repository = new_repository().follow(press, access="restricted")
    repository.run("harvest")
    with repository.serving():
        for path in (f"/datastreams/{closed.parts[0].sha256}", f"/file/{quote(closed.id, safe='')}/original/ds1"):
            answer = repository.send(
                "POST", "/entity", sip(repository.url + path, file=f'CHECKSUM="{closed.parts[0].sha256}"')
            )
            assert answer.status_code == 415
            assert "401" in answer.text


def test_rights_that_restrict_dissemination_need_a_login_on_every_route(stocked, files):
    paths = [
        "/file/e/r/f",
        "/file/e/r/f/1",
        "/bitstream/e/r/f/b",
        "/representation/e/r",
        f"/datastreams/{hashlib.sha256(b'calm seas').hexdigest()}",
    ]
    for restriction, status in (("Allow", 200), ("Disallow", 401)):
        assert stocked.send("PUT", "/metadata/e/r/RIGHTS", RESTRICTION.format(restriction)).status_code == 200
        assert {stocked.get(path).status_code for path in paths} == {status}
    assert {stocked.get(path, "reader").status_code for path in paths} == {200}
    assert "diagnostic/1/68" in stocked.get("/sru/files", query="log").text
    stocked.send("POST", "/entity", sip(files.origin + "/map", "born-closed", rights=RESTRICTION.format("staff only")))
    assert stocked.get("/file/born-closed/r/f").status_code == 401


def test_repeated_failed_logins_are_slowed_for_that_name_and_address_only():
    throttle, waits = Throttle(), []
    for _ in range(6):
        waits.append(throttle.book_turn(("a", "ada"), 15))
        throttle.note(("a", "ada"), succeeded=False)
    assert waits[:3] == [0, 0, 0]
    assert 0 < waits[3] < waits[4] < waits[5]
    assert throttle.book_turn(("b", "ada"), 15) == throttle.book_turn(("a", "bo"), 15) == 0
    booked = [throttle.book_turn(("a", "ada"), 15) for _ in range(20)]
    assert None in booked
    for _ in filter(None, booked):
        throttle.note(("a", "ada"), succeeded=True)
    assert throttle.book_turn(("a", "ada"), 15) == 0


def test_the_daemon_slows_wrong_passwords_and_hashes_a_right_one_once(repository, monkeypatch):
    hashes, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(hashlib, "scrypt", lambda *given, **named: (hashes.append(1), scrypt(*given, **named))[1])
    assert {repository.get("/report", "operator").status_code for _ in range(5)} == {200}
    assert len(hashes) == 1
    start = time.monotonic()
    assert {
        requests.get(repository.url + "/report", auth=("operator", "no"), timeout=30).status_code for _ in range(5)
    } == {401}
    assert time.monotonic() - start >= 0.7
    assert repository.get("/report", "operator").status_code == 200


def test_tls_by_setting(new_mirror):
    authority = ("TLS CA", "p256", None, True)
    mirror, server = new_mirror(), key("127.0.0.1", issuer=authority)
    mirror.set("server", tls_cert=mirror.write("c", server.pem), tls_key=mirror.write("k", server.private_pem))
    with mirror.serving():
        url = mirror.url.replace("http", "https") + "/oai"
        assert (
            url
            in requests.get(
                url + "?verb=Identify", verify=mirror.folder / mirror.write("ca", key(*authority).pem), timeout=30
            ).text
        )


@needs_shared
def test_real_entities_ingest_as_references_or_are_refused_with_the_true_cause(new_repository):
    expected = {
        "mets/scape-entity-minimal.xml": (201, "entity-1"),
        "scape/entity-noids.xml": (409, "entity-1"),
        "scape/ONB_mets_small.xml": (415, "00000001.jp2"),
        "scape/testMets.xml": (415, "has no location"),
        "scape/testMets2.xml": (415, "has no location"),
    }
    with new_repository().set("connector", storage="referenced").serving() as repository:
        for name, (status, said) in expected.items():
            answer = repository.send("POST", "/entity", (SHARED / "samples" / name).read_text())
            assert answer.status_code == status, (name, answer.text)
            assert (said in answer.text) is True, (name, answer.text)
        assert (
            repository.send(
                "PUT", "/entity/entity-1", (SHARED / "samples/scape/entity-noids.xml").read_text()
            ).status_code
            == 200
        )
        for role in ("TECHNICAL", "SOURCE", "RIGHTS", "PROVENANCE"):
            assert repository.get(f"/metadata/entity-1/representation-1/1/{role}").status_code == 200


@needs("curl")
def test_the_examples_in_the_manual_run(repository, log, tmp_path):
    [script] = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/reference/repository.md").read_text())
    names = {"MIRROR": repository.url, "LOGIN": f"operator:{PASSWORD}", "FILE": log, "PATH": "/usr/bin:/bin"}
    said = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=names, capture_output=True, text=True, check=True
    ).stdout
    assert all(text in said for text in ("\ncalm seas\ncalm\n2\n", "numberOfRecords>1<", "IngestFinished"))
