"""From a record to its files: landing pages, Dataverse's JSON, robots.txt and bot walls."""

import base64
import gzip
import hashlib
import json
import threading
import time

import pytest

from support.damage import lose
from support.platforms import Journal, html, oai_dc, pdf
from support.producer import Answer, Entry

PAPER, DATA = pdf("paper"), pdf("data")


def sha256s(*contents):
    return sorted(hashlib.sha256(content).hexdigest() for content in contents)


def offer_page(site, head="", **headers):
    site.put("/items/1/paper.pdf", PAPER)
    site.offer("a", oai_dc(identifier=site.landing_page("/items/1", head, **headers)))


def test_a_linkset_wins_and_only_its_context_for_the_page_counts(site, new_mirror):
    contexts = [
        {
            "anchor": site.origin + "/items/1",
            "item": [{"href": site.put("/data", DATA)}, {"href": "/items/1/paper.pdf"}],
        },
        {"anchor": site.origin + "/items/2", "item": [{"href": "/other"}]},
    ]
    site.put("/linkset", json.dumps({"linkset": contexts}), "application/linkset+json")
    offer_page(site, '<meta name="citation_pdf_url" content="/other">', Link="</linkset>; rel=linkset")
    mirror = new_mirror().follow(site)
    mirror.run("harvest")
    assert mirror.held() == sha256s(PAPER, DATA)
    assert "linkset" in next(ask for ask in site.asked if ask.path == "/linkset").headers["Accept"]


@pytest.mark.parametrize(("status", "failed"), [(404, {}), (502, {"a": "fetch-failed"})])
def test_a_linkset_is_passed_over_only_if_it_is_gone_for_good(site, new_mirror, status, failed):
    site.put("/linkset", "", status=status)
    offer_page(site, '<link rel="item" href="1/paper.pdf">', Link="</linkset>; rel=linkset")
    mirror = new_mirror().follow(site)
    mirror.run("harvest", expect=len(failed))
    assert mirror.failed() == failed


def test_an_address_that_is_the_file_itself_gives_that_file(site, new_mirror):
    site.offer("a", oai_dc(identifier=site.put("/get/1", PAPER)))
    mirror = new_mirror().follow(site)
    mirror.run("harvest")
    assert mirror.held() == sha256s(PAPER)


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (Answer(b"", 302, {"Location": "/login?next=1"}), "unexpected-content"),
        (Answer(html(title="404 Not Found").encode()), "unexpected-content"),
        (Answer(b""), "unexpected-content"),
        (Answer(html(body='<script id="anubis_challenge"></script>').encode(), 403, {"Content-Type": "text/html"}), "bot-challenge"),
        (Answer(b"", 202, {"x-amzn-waf-action": "challenge"}), "bot-challenge"),
        (Answer(html('<link rel="item" href="file:///etc/passwd">').encode()), "forbidden-location"),
        (Answer(gzip.compress(bytes(11 << 20)), headers={"Content-Encoding": "gzip"}), "too-large"),
    ],
    ids=["login", "soft 404", "empty", "Anubis", "Amazon", "a local file", "a bomb"],
)  # fmt: skip
def test_a_page_that_is_not_the_records_own_costs_that_record_only(site, new_mirror, answer, error):
    offer_page(site)
    site.landing_page("/login")
    site.files["/items/1"] = answer
    site.offer("b", oai_dc(identifier=site.landing_page("/items/2")))
    mirror = new_mirror().follow(site, withheld_files="wait")
    said = mirror.run("harvest", expect=1).err
    assert mirror.failed() == {"a": error}
    assert "1 stored record came with no file" in said


def test_a_page_that_stops_naming_its_file_ends_it_only_if_the_operator_says_so(site, new_mirror):
    offer_page(site, '<link rel="item" href="1/paper.pdf">')
    mirror = new_mirror().follow(site)
    mirror.run("harvest")
    offer_page(site)
    mirror.run("harvest", "--full", expect=1)
    assert len(mirror.newest("a")["datastreams"]) == 1
    mirror.run("retry", "--id", "a")
    assert mirror.newest("a")["datastreams"] == []


@pytest.mark.parametrize(("when", "held"), [("never", [PAPER]), ("when-needed", [PAPER]), ("always", [PAPER, DATA])])
def test_the_setting_says_when_a_page_is_read(site, new_mirror, when, held):
    links = '<link rel="item" href="/data"><link rel="item" href="/paper.pdf">'
    site.put("/data", DATA)
    site.offer("a", oai_dc(identifier=[site.landing_page("/1", links), site.put("/paper.pdf", PAPER)]))
    mirror = new_mirror().follow(site, landing_pages=when)
    mirror.run("harvest")
    assert [stream["sha256"] for stream in mirror.newest("a")["datastreams"]] == [sha256s(each)[0] for each in held]


@pytest.mark.parametrize("kind", ["page", "json"])
def test_a_lost_package_is_made_again_with_the_producer_gone(site, dataverse, new_mirror, kind):
    offer_page(site, '<link rel="item" href="/download">')
    site.put("/download", PAPER, Content_Disposition='attachment; filename="tides.pdf"')
    doi = dataverse.data_set((1, b"a,b\n", {}), (2, b"c,d\n", {"restricted": True}))
    producer, asset = (site, "a") if kind == "page" else (dataverse, doi)
    mirror = new_mirror().follow(producer, withheld_files="wait")
    mirror.run("harvest")
    before = mirror.newest(asset)
    producer.close()
    lose(mirror, *mirror.containers("archive-*"))
    mirror.run("reindex", expect=1)
    mirror.run("audit", "--repair")
    assert mirror.newest(asset) | {"tape": ""} | undated(mirror.newest(asset)) == before | {"tape": ""} | undated(
        before
    )


def undated(version):
    return {"datastreams": [stream | {"collected_at": ""} for stream in version["datastreams"]]}


def test_a_new_version_of_a_data_set_is_found_behind_the_same_stub(dataverse, new_mirror):
    doi = dataverse.data_set((1, b"a,b\n", {}))
    mirror = new_mirror().follow(dataverse)
    mirror.run("harvest")
    dataverse.wait(days=1)
    dataverse.data_set((1, b"a,b\n", {}), (2, b"c,d\n", {}))
    mirror.run("harvest")
    assert mirror.verified(doi) == ["checksum", "checksum"]
    assert dataverse.fetched().count("/api/access/datafile/1") == 1
    assert next(ask for ask in dataverse.asked if "export" in ask.path).query == {"a": "1", "b": "2"}


def test_an_idle_poll_asks_for_nothing_where_datestamps_are_always_now(journal, new_mirror):
    journal.article(1, pdf=PAPER)
    journal.article(2)
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    journal.asked.clear()
    for _ in range(2):
        journal.wait(hours=5)
        journal.entries = {name: Entry(journal.now, (), entry.xml) for name, entry in journal.entries.items()}
        mirror.run("harvest")
    assert journal.fetched() == []


def test_a_galley_that_is_replaced_at_the_moment_of_a_poll_comes_with_the_next(journal, new_mirror):
    journal.article(1, pdf=PAPER)
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    journal.wait(days=1)
    journal.article(1, pdf=DATA)
    mirror.run("harvest")
    journal.wait(hours=3)
    mirror.run("harvest")
    assert mirror.held() == sha256s(PAPER, DATA)


@pytest.mark.parametrize(("changes", "versions"), [("with each download", 1), ("with each day", 3)])
def test_a_site_that_stamps_its_downloads_makes_no_version_on_every_run(journal, new_mirror, changes, versions):
    asset = journal.article(1, pdf=PAPER)
    mirror = new_mirror().follow(journal)

    def stamped(ask, answer):
        stamp = len(journal.asked) if changes == "with each download" else journal.now
        return Answer(PAPER + str(stamp).encode()) if "/download/" in ask.path else answer

    journal.fault = stamped
    for _ in range(5):
        journal.wait(days=1)
        said = mirror.run("harvest", "--full").err
    assert "stamp each download" in said
    assert mirror.newest(asset)["version"] == versions
    assert len(mirror.held()) == versions


def test_a_digest_in_a_header_gives_a_label_but_no_version_of_what_we_hold(journal, new_mirror):
    old = journal.article(1, pdf=PAPER)
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    new = journal.article(2, pdf=DATA)
    journal.files[journal.galley(1)].headers["Content-MD5"] = hashlib.md5(PAPER).hexdigest()  # EPrints writes hex.
    digest = base64.b64encode(hashlib.sha256(DATA).digest()).decode()
    compressed = {"Digest": f"unixsum=1, SHA-256={digest}", "Content-Encoding": "gzip"}
    journal.files[journal.galley(2)] = Answer(gzip.compress(DATA), headers=compressed)
    mirror.run("harvest", "--full")
    assert mirror.newest(old)["version"] == 1
    assert mirror.verified(new) == ["checksum"]


def test_robots_txt_is_asked_at_each_host_of_a_redirect(journal, new_site, new_mirror):
    other = new_site(lambda ask: Answer(b"User-agent: *\nDisallow: /\n" if ask.path == "/robots.txt" else PAPER))
    asset = journal.article(1, pdf=PAPER)
    journal.files[journal.galley(1)] = Answer(status=302, headers={"Location": other.origin + "/a.pdf"})
    mirror = new_mirror().follow(journal, allow_hosts=["127.0.0.1"])
    assert f"{other.origin}/robots.txt forbids /a.pdf" in mirror.run("harvest", expect=1).err
    assert mirror.failed() == {asset: "disallowed"}
    assert [ask.path for ask in other.asked] == ["/robots.txt"]


def test_a_robots_txt_that_fails_allows_nothing_for_now(journal, new_mirror):
    asset = journal.article(1, pdf=PAPER)
    journal.put("/robots.txt", "", status=500)
    mirror = new_mirror().follow(journal)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {asset: "fetch-failed"}
    assert journal.fetched() == []


@pytest.mark.parametrize("dripping", ["robots.txt", "refusal of the file", "refusal of the page"])
@pytest.mark.slow
def test_no_answer_may_drip_for_ever(journal, new_mirror, dripping):
    def drip():
        for _ in range(200):
            time.sleep(0.04)
            yield b" "

    def fault(ask, answer):
        is_a_file = "/download/" in ask.path
        kind = "refusal of the file" if is_a_file else "refusal of the page"
        if ask.verb or dripping != ("robots.txt" if ask.path == "/robots.txt" else kind):
            return answer
        return Answer(drip(), 200 if dripping == "robots.txt" else 403, {"Content-Type": "text/html"})

    journal.article(1, pdf=PAPER)
    journal.fault = fault
    mirror = new_mirror().follow(journal, timeout="0.15s", retries=0, landing_pages="always", withheld_files="fail")
    assert "bytes a second" in mirror.run("harvest", expect=1).err


def test_the_crawl_delay_is_kept_between_files(journal, new_mirror):
    journal.article(1, a=PAPER, b=DATA, c=pdf("c"))
    journal.put("/robots.txt", "User-agent: *\nCrawl-delay: 0.3\n")
    started = time.monotonic()
    new_mirror().follow(journal).run("harvest")
    assert max(ask.at for ask in journal.asked if "/download/" in ask.path) - started >= 0.6


def test_sources_at_one_host_share_its_connections(new_site, new_mirror):
    journal = new_site(kind=Journal)
    for number in range(8):
        journal.article(number, sets=("odd" if number % 2 else "even",), pdf=pdf(str(number)))
    at_once, counts = set(), []

    def slowly(ask, answer):
        at_once.add(id(ask))
        counts.append(len(at_once))
        threading.Event().wait(0.03)
        at_once.remove(id(ask))
        return answer

    journal.fault = slowly
    mirror = new_mirror().follow(journal, "odd", sets=["odd"], connections=2)
    mirror.follow(journal, "even", sets=["even"], connections=2).run("harvest")
    assert len(mirror.held()) == 8
    assert max(counts) == 2


def test_a_description_in_place_of_a_package_ends_no_file(bare, new_mirror):
    bare.offer("a", oai_dc())
    mirror = new_mirror().follow(bare)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {"a": "malformed"}
