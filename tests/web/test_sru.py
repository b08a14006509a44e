"""SRU and CQL."""

import subprocess

import pytest
import sruthi
from lxml import etree

from support.mirror_driver import select
from support.outside_tools import needs
from support.sample_packages import work
from support.sample_sips import described, sip

HARVESTED = work(1)


@pytest.fixture
def catalog():
    return None


@pytest.fixture
def stocked(new_repository, press, files, catalog):
    press.publish(HARVESTED, work(2))
    repository = new_repository(catalog).follow(press)
    repository.run("harvest")
    press.withdraw(work(2))
    repository.run("harvest")
    with repository.serving():
        for name, title, more in [
            ("a", "Harbour log", {"creator": "Holm, Åse", "date": "1907-03-02"}),
            ("b", "Superseded", {}),
            ("c", "Lighthouse log", {"date": "c. 1911", "subject": "Harbour"}),
        ]:
            repository.send("POST", "/entity", sip(files.origin + "/log", name, title, **more))
        repository.send("PUT", "/metadata/b/DESCRIPTIVE", described("Log of harbour dues", date="1908"))
        yield repository


def search(repository, query, kind="entities", **more):
    return repository.xml(f"/sru/{kind}", **{"version": "1.2", "operation": "searchRetrieve", "query": query} | more)


def test_queries_find_what_they_should(stocked):
    for query, expected in {
        "HARBOUR": "abch",
        "dc.title = harbour": "ab",
        'title = "harbour log"': "a",
        'dc.title all "log harbour"': "ab",
        'dc.title any "dues lighthouse"': "bc",
        'dc.title == "harbour LOG"': "a",
        "dc.title == harbour": "",
        'dc.title <> "Harbour log"': "bch",
        "light*": "c",
        '"harb* du*"': "b",
        "light\\*": "",
        "dc.creator = åse and ase": "a",
        "log not (dues or dc.subject = harbour)": "a",
        "superseded": "",
        "tides": "h",
        "transcript": "abc",
        f'dc.identifier = "{HARVESTED.doi}"': "h",
        "rec.identifier == a": "a",
        'mediaType = "image/png"': "h",
        'mediaType = "text/*" and source = connector': "abc",
        "source = press": "h",
        "dc.date = 1907": "a",
        "dc.date > 1907": "bc",
        "dc.date <= 1908": "ab",
        'dc.date within "1907-04 1910" or tides': "bh",
        "rec.lastModificationDate >= 2001-01-01T00:00:00Z not log": "h",
        "cql.allRecords = 1 not dc.date < 1911": "ch",
        '> x = "info:srw/cql-context-set/1/dc-v1.1" x.title = dues': "b",
        '"a\\" OR whole : NEAR(b \' ;--"': "",
        "*": "abch",
    }.items():
        found = search(stocked, query)
        names = "".join(sorted(name.replace(HARVESTED.id, "h") for name in select(found, "//mets:mets/@OBJID")))
        assert names == expected, query
        assert select(found, "srw:numberOfRecords/text()") == [str(len(expected))], query
        assert not select(found, "srw:diagnostics"), query
    assert select(search(stocked, "chart.png", "files"), "//scape:file/@mimetype") == ["image/png"]
    assert len(select(search(stocked, "dc.title = transcript", "representations"), "//scape:representation")) == 3


class TestOnPostgres:
    @pytest.fixture
    def catalog(self, postgres):
        return postgres

    def test_queries_find_what_they_should(self, stocked):
        test_queries_find_what_they_should(stocked)


def test_paging_packing_and_diagnostics(stocked):
    page = search(stocked, "*", startRecord=2, maximumRecords=2, recordPacking="string", recordSchema="dc")
    assert select(page, "//srw:recordPosition/text() | srw:nextRecordPosition/text()") == ["2", "3", "4"]
    assert select(etree.fromstring(select(page, "string(//srw:recordData)")), "dc:title/text()") == ["Harbour log"]
    assert not select(search(stocked, "*", maximumRecords=0), "srw:records")
    for number, query, more in [
        (4, "a", {"operation": "scan"}), (5, "a", {"version": "2.0"}), (6, "a", {"startRecord": 0}), (7, "", {}), (8, "a", {"x": 1}),
        (10, "a = (", {}), (10, "a b", {}), (10, '"', {}), (12, "a" * 3000, {}), (15, '> a = "urn:b" c', {}), (16, "dc.colour = a", {}),
        (19, "dc.title > a", {}), (20, "dc.title =/stem a", {}), (27, 'dc.title = ""', {}), (28, "a?", {}), (31, "^a", {}),
        (35, "-", {}), (36, "dc.date > soon", {}), (37, "a prox b", {}), (38, " or ".join("a" * 99), {}), (46, "a and/x b", {}), (49, "*log", {}),
        (61, "log", {"startRecord": 9}), (66, "a", {"recordSchema": "marc"}), (71, "a", {"recordPacking": "json"}), (80, "a sortby b", {}),
    ]:  # fmt: skip
        assert select(search(stocked, query, **more), "//*[local-name() = 'uri']/text()") == [
            f"info:srw/diagnostic/1/{number}"
        ], query
    assert select(stocked.xml("/sru/entities", query="(" * 900 + "dues" + ")" * 900), "//mets:mets/@OBJID") == ["b"]


def test_sruthi_searches_and_explains(stocked):
    url = stocked.url + "/sru/entities"
    found = sruthi.searchretrieve(url, query="log", maximum_records=2, record_schema="dc")
    assert found.count == 3
    assert [record["title"] for record in found] == ["Harbour log", "Lighthouse log", "Log of harbour dues"]
    explained = sruthi.explain(url)
    assert "title" in explained.index["dc"]
    assert set(explained.schema) == {"mets", "dc"}


@needs("yaz-client")
@pytest.mark.parametrize("method", ["get", "post", "soap"])
def test_yaz_client_searches(stocked, method):
    script = f"sru {method} 1.2\nopen {stocked.url}/sru/entities\nquerytype cql\nfind dc.title = harbour\nshow 2\nexplain\nquit\n"
    said = subprocess.run(
        ["yaz-client"], input=script, capture_output=True, text=True, timeout=60, cwd=stocked.folder
    ).stdout
    assert "Number of hits: 2" in said
    assert "Log of harbour dues" in said
    assert "indexInfo" in said


def test_a_page_of_large_records_is_cut_short_and_says_where_to_go_on(new_repository, files, monkeypatch):
    monkeypatch.setattr("mirror.web.connector.sru.MAX_PAGE_CHARACTERS", 150_000)
    with new_repository().serving() as repository:
        for name in "abc":
            repository.send("POST", "/entity", sip(files.origin + "/log", name, description="tide " * 20_000))
        first = search(repository, "*")
        second = search(repository, "*", startRecord=select(first, "string(srw:nextRecordPosition)") or 1)
    assert [select(page, "//mets:mets/@OBJID") for page in (first, second)] == [["a", "b"], ["c"]]
