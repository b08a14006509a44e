"""No client holds up the rest."""

import asyncio
import hashlib
import http.client
import io
import socket
import threading
import time
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import requests

from mirror.archive.archive import Archive
from mirror.archive.storage.base import ExtentFile
from mirror.archive.tables.versions import Versions
from mirror.clients.credentials import basic
from mirror.common.tasks import ABANDONED
from mirror.config.loading import load_settings
from mirror.formats import xml
from mirror.web import auth
from mirror.web.connector import file_routes, read_routes, sru
from mirror.workflows import deposit

from support import loop_guard
from support.mirror_driver import soon
from support.sample_packages import Part, Work, mets_around, section, works
from support.sample_sips import TEXT_MD, described, event, file_document, representation_document, sip


@pytest.fixture
def loads(monkeypatch):
    """The packages that are loaded. While `gate` is closed, each load waits."""
    load = Versions.load

    class Loads(list):
        gate = threading.Event()

    def counting(versions, listing):
        version = load(versions, listing)
        seen.append(listing.asset)
        assert seen.gate.wait(30)
        return version

    seen = Loads()
    seen.gate.set()
    monkeypatch.setattr(Versions, "load", counting)
    yield seen
    seen.gate.set()


def hanging_request(mirror, target):
    client = socket.create_connection(("127.0.0.1", int(mirror.url.rpartition(":")[2])))
    client.sendall(f"GET {target} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
    return client


def test_a_page_of_files_loads_their_package_once(dspace, new_mirror, loads):
    dspace.publish(Work("book", [Part(f"{n}.tif", b"%d" % n, by="base64") for n in range(30)]))
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest")
    with mirror.serving():
        page = mirror.get("/sru/files", query="cql.allRecords=1", maximumRecords=30).text
    assert page.count("<scape:file ") == 30
    assert len(loads) == 1


def test_costly_requests_hold_up_no_download_and_end_when_their_clients_go(dspace, new_mirror, loads):
    dspace.publish(*(published := works(6)))
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest")
    with mirror.serving():
        loads.gate.clear()
        clients = [hanging_request(mirror, "/sru/entities?query=cql.allRecords%3D1") for _ in range(20)]
        soon(lambda: len(loads) == 2)
        assert mirror.get(f"/datastreams/{published[0].parts[0].sha256}").status_code == 200
        assert mirror.get("/oai", verb="Identify").status_code == 200
        for client in clients:
            client.close()
        for _ in range(3):  # By the last answer the daemon has seen them go.
            assert mirror.get("/healthz").status_code == 200
        loads.gate.set()
        assert mirror.get("/sru/entities", query="cql.allRecords=1", maximumRecords=1).status_code == 200
    assert len(loads) == 3


def test_of_forty_wrong_passwords_at_once_few_are_checked(repository, monkeypatch):
    monkeypatch.setattr(auth, "_LONGEST_WAIT", 0.6)
    hashes, scrypt = [], hashlib.scrypt
    all_are_sent = threading.Event()

    def slowly(*given, **named):
        hashes.append(all_are_sent.wait(30))
        return scrypt(*given, **named)

    monkeypatch.setattr(hashlib, "scrypt", slowly)
    with ThreadPoolExecutor(40) as pool:
        url = repository.url + "/report"
        tries = [pool.submit(requests.get, url, auth=("operator", str(n)), timeout=30) for n in range(40)]
        soon(lambda: sum(each.done() for each in tries) >= 30)
        all_are_sent.set()
    assert {each.result().status_code for each in tries} == {401, 429}
    assert len(hashes) < 10


def test_a_client_cannot_rename_itself_where_the_proxy_adds_a_line_of_its_own(repository):
    start = time.monotonic()
    for number in range(5):
        with closing(http.client.HTTPConnection(repository.url.removeprefix("http://"), timeout=30)) as connection:
            connection.putrequest("GET", "/report")
            connection.putheader("Authorization", basic("operator", str(number)))
            connection.putheader("X-Forwarded-For", f"192.0.2.{number}")
            connection.putheader("X-Forwarded-For", "198.51.100.1")
            connection.endheaders()
            assert connection.getresponse().status == 401
    assert time.monotonic() - start >= 0.7


def test_the_guard_notices_a_catalog_call_on_the_event_loop(mirror):
    async def ask(archive):
        archive.versions.last_key()

    with Archive(load_settings(mirror.save())) as archive, pytest.raises(AssertionError, match="event loop"):
        asyncio.run(ask(archive))
    loop_guard.offences.clear()


def seconds_of_processor(work):
    start = time.process_time()
    answer = work()
    return answer, time.process_time() - start


def test_each_masked_word_of_a_phrase_counts_as_a_term(repository):
    answers = [repository.get("/sru/entities", query=f'"{"a* " * count}"').text for count in (40, 41)]
    assert ["info:srw/diagnostic/1/30" in answer for answer in answers] == [False, True]


def test_a_list_of_nothing_but_comments_is_not_read_on_the_event_loop(repository, monkeypatch):
    threads = []
    read = read_routes._listed_in
    monkeypatch.setattr(
        read_routes, "_listed_in", lambda *given: threads.append(threading.current_thread()) or read(*given)
    )
    assert repository.request("POST", "/entity-list", data=b"#\n" * 1000).status_code == 400
    assert threads[0].name.startswith("costly")


def test_spaces_in_accept_encoding_are_not_tried_one_by_one(repository):
    def ask(accepted):
        return [repository.get("/oai", headers={"Accept-Encoding": accepted}, verb="Identify") for _ in range(10)]

    _, usual = seconds_of_processor(lambda: ask("gzip;q=0"))
    answers, spaced = seconds_of_processor(lambda: ask("gzip" + " " * 8000 + ";q=0"))
    assert "Content-Encoding" not in answers[0].headers
    assert spaced < 2 * usual + 0.1


def test_a_form_has_a_limited_number_of_fields(repository):
    assert repository.request("POST", "/oai", data=b"a&" * 30_000).status_code == 400


def test_a_context_object_cannot_swell_every_link_of_a_page(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/log")).ok
    asked = {"rft_id": "e", "rfr_id": "x" * 60_000}
    assert len(repository.request("POST", "/openurl", data=asked).text) < 30_000
    asked = {"rft_id": "e", "svc_id": "info:pathways/svc/dip", "rft.arg": "x" * 60_000}
    assert repository.request("POST", "/openurl", data=asked).status_code == 400
    assert repository.get("/openurl", rft_id=[f"e#{number}" for number in range(101)]).status_code == 400


def test_references_to_many_records_cost_about_what_the_records_do(repository):
    sections = "".join(section("dmdSec", f"d{number}", described(number)) for number in range(2000))
    assert repository.send("POST", "/entity", mets_around(sections)).ok
    _, wrapped = seconds_of_processor(lambda: repository.get("/entity/thing"))
    answer, referred = seconds_of_processor(lambda: repository.get("/entity/thing", useReferences="yes"))
    assert "/DESCRIPTIVE-2000" in answer.text
    assert referred < 3 * wrapped + 0.3


def test_a_long_name_of_a_referenced_record_does_not_stop_the_daemon(repository):
    reference = f'<amdSec><techMD ID="t"><mdRef xlink:href="urn:x/{"rights" * 30_000}"/></techMD></amdSec>'
    document = mets_around(section("dmdSec", "d", described("Log")) + reference)
    answer, seconds = seconds_of_processor(lambda: repository.send("POST", "/entity", document))
    assert answer.ok
    assert seconds < 1.5


def test_a_query_stops_when_its_client_goes(repository, monkeypatch):
    started, ended = threading.Event(), threading.Event()
    counting = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 100000000) SELECT max(i) FROM n"

    def long_search(catalog, *_given):
        try:
            with catalog.reading() as connection:
                started.set()
                connection.exec_driver_sql(counting).all()
        finally:
            ended.set()

    with monkeypatch.context() as patched:
        patched.setattr(sru, "search", long_search)
        with hanging_request(repository, "/sru/entities?query=a"):
            assert started.wait(30)
        assert ended.wait(3)
    assert "<srw:numberOfRecords>0<" in repository.get("/sru/entities", query="a").text


def test_the_search_of_a_warc_file_stops_when_its_client_goes(repository, files, monkeypatch):
    record = b"WARC/1.0\r\nWARC-Type: resource\r\nContent-Length: 100000\r\n\r\n" + b"x" * 100_000 + b"\r\n\r\n"
    files.content["/crawl"] = record * 30
    assert repository.send("POST", "/entity", sip(files.origin + "/crawl")).ok
    reads, ended = [], threading.Event()
    read, find = ExtentFile.readinto, file_routes.find_member

    def reading(file, buffer):
        reads.append(ABANDONED.get().wait(30))
        return read(file, buffer)

    def finding(*given):
        try:
            reads.append("start")
            return find(*given)
        finally:
            ended.set()

    monkeypatch.setattr(ExtentFile, "readinto", reading)
    monkeypatch.setattr(file_routes, "find_member", finding)
    with hanging_request(repository, "/bitstream/e/r/f/absent"):
        soon(lambda: reads)
    assert ended.wait(30)
    assert len(reads) <= 2


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA], ids=["bzip2", "lzma"])
def test_an_entry_of_a_zip_file_expands_no_further_than_it_says(repository, files, method):
    size, text = 30 << 20, b"calm seas" * 200_000
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as container:
        container.writestr("log", text)
        container.writestr("zeros", bytes(size))
    files.content["/zip"] = packed.getvalue().replace(size.to_bytes(4, "little"), (9).to_bytes(4, "little"))
    assert repository.send("POST", "/entity", sip(files.origin + "/zip")).ok
    assert repository.get("/bitstream/e/r/f/log").content == text
    tracemalloc.start()
    try:
        assert repository.get("/bitstream/e/r/f/zeros").status_code == 422
        assert tracemalloc.get_traced_memory()[1] < size / 2
    finally:
        tracemalloc.stop()


def test_an_lzma_entry_that_needs_too_much_memory_is_refused(repository, files, monkeypatch):
    monkeypatch.setattr("mirror.formats.containers.zip_entries._MAX_LZMA_MEMORY", 1 << 20)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_LZMA) as container:
        container.writestr("log", b"calm seas" * 200_000)
    usual, huge = (b"\x05\x00\x5d" + size.to_bytes(4, "little") for size in (8 << 20, 1 << 30))  # the dictionary
    files.content["/zip"] = packed.getvalue().replace(usual, huge)
    assert repository.send("POST", "/entity", sip(files.origin + "/zip")).ok
    answer = repository.get("/bitstream/e/r/f/log")
    assert answer.status_code == 422
    assert "Memory usage limit" in answer.text


@pytest.mark.parametrize("route", ["/entity", "/entity-async"])
def test_deposits_take_turns_with_those_of_other_clients(repository, monkeypatch, route):
    gate, parsing = threading.Event(), []
    read = deposit.read_sip

    def slowly(data):
        if data == b"<slow/>":
            parsing.append(data)
            assert gate.wait(30)
        return read(data)

    monkeypatch.setattr(deposit, "read_sip", slowly)
    document = mets_around(section("dmdSec", "d", described("Log")))
    with ThreadPoolExecutor(8) as pool:
        try:
            flood = [pool.submit(repository.send, "POST", route, "<slow/>") for _ in range(7)]
            soon(lambda: len(parsing) >= 2)
            other = pool.submit(repository.send, "POST", route, document, **{"X-Forwarded-For": "192.0.2.1"})
            assert other.result(10).ok
            assert len(parsing) == 2
        finally:
            gate.set()
    assert {each.result().status_code for each in flood} == {415}


def test_no_record_is_read_or_written_on_the_event_loop(repository, files, monkeypatch):
    assert repository.send("POST", "/entity", sip(files.origin + "/log")).ok
    loops = []

    def watched(work):
        return lambda *given: loops.append(asyncio._get_running_loop()) or work(*given)

    for name in ("standalone", "parse_fragments"):
        monkeypatch.setattr(xml, name, watched(getattr(xml, name)))
    technical = TEXT_MD.format("en")
    file = file_document(files.origin + "/map").replace("<scape:uri>", technical + "<scape:uri>")
    assert repository.send("POST", "/representation/e", representation_document("Scan", "s", technical)).ok
    assert repository.send("PUT", "/representation/e/s", representation_document("Scans", "s", technical)).ok
    assert repository.send("POST", "/file/e/s", file).ok
    assert repository.send("POST", "/provenance/e/r", event()).ok
    assert repository.get("/metadata/e/DESCRIPTIVE").ok
    assert set(loops) == {None}


@pytest.mark.parametrize("route", ["/browse/asset", "/browse/asset.zip"])
def test_an_old_version_does_not_load_the_later_ones_for_each_file(dspace, new_mirror, loads, monkeypatch, route):
    monkeypatch.setattr("mirror.archive.restrictions._VERSIONS_REMEMBERED", 2)
    mirror = new_mirror().follow(dspace)
    pages = [Part(f"{n}.tif", b"%d" % n, by="base64") for n in range(30)]
    for number, parts in enumerate([pages, pages[:1], pages[:1], pages[:1]]):
        dspace.publish(book := Work("book", parts, f"Edition {number}"))
        mirror.run("harvest")
    with mirror.serving():
        loads.clear()
        assert mirror.get(route, id=book.id, version=1).status_code == 200
    assert len(loads) < 10
