"""A file that we hold is never traded for less, and a record that changes oddly is noticed."""

import hashlib
import itertools
import json
import tomllib
from dataclasses import replace

import pytest

from support.mirror_driver import run
from support.platforms import Journal, Repository, html, oai_dc, pdf
from support.producer import Answer

RESTRICTED = "http://purl.org/coar/access_right/c_16ec"


def streams(mirror, asset):
    return [(stream["name"], stream["holding"]) for stream in mirror.newest(asset)["datastreams"]]


def sha(content):
    return hashlib.sha256(content).hexdigest()


def shas(mirror, asset):
    return [stream["sha256"] for stream in mirror.newest(asset)["datastreams"]]


def jpcoar(url, date):
    available = f'<datacite:date dateType="Available">{date}</datacite:date>' if date else ""
    return f"""<jpcoar xmlns="https://github.com/JPCOAR/schema/blob/master/1.0/"
          xmlns:dcterms="http://purl.org/dc/terms/" xmlns:datacite="https://schema.datacite.org/meta/kernel-4/"
          xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
        <dcterms:accessRights rdf:resource="{RESTRICTED}">restricted access</dcterms:accessRights>
        <file><URI>{url}</URI><mimeType>application/pdf</mimeType>{available}</file>
      </jpcoar>"""


@pytest.mark.parametrize("date", ["", "2019-04-01"])
def test_restricted_jpcoar_is_not_public(new_site, new_mirror, date):
    repository = new_site("jpcoar", kind=Repository)
    repository.offer("oai:w:1", jpcoar(repository.put("/f/a.pdf", pdf("campus")), date))
    mirror = new_mirror().follow(repository, withheld_files="wait")
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get(f"/datastreams/{sha(pdf('campus'))}").status_code == 401


@pytest.mark.parametrize("how", ["403", "login"])
def test_refused_linkset_keeps_held_files(site, new_mirror, how):
    a, b = site.put("/f/a.pdf", pdf("a")), site.put("/f/b.pdf", pdf("b"))
    page = site.landing_page(
        "/p/1", f'<meta name="citation_pdf_url" content="{a}">', Link=f'<{site.origin}/ls>; rel="linkset"'
    )
    site.put(
        "/ls",
        json.dumps({"linkset": [{"anchor": page, "item": [{"href": a}, {"href": b}]}]}),
        "application/linkset+json",
    )
    site.offer("oai:r:1", oai_dc(identifier=page))
    mirror = new_mirror().follow(site, withheld_files="wait")
    mirror.run("harvest")
    assert len(streams(mirror, "oai:r:1")) == 2
    if how == "403":
        site.put("/ls", "no", status=403)
    else:
        site.put("/ls", html(title="Login"), "text/html")
    site.put("/f/b.pdf", "no", status=403)
    mirror.run("harvest", "--full", expect=1)
    assert len(streams(mirror, "oai:r:1")) == 2


def test_page_hides_one_of_two_held_files(site, new_mirror):
    a, b = site.put("/f/a.pdf", pdf("a")), site.put("/f/b.pdf", pdf("b"))
    page = site.landing_page("/p/1", f'<link rel="item" href="{a}"><link rel="item" href="{b}">')
    site.offer("oai:r:1", oai_dc(identifier=page))
    mirror = new_mirror().follow(site, withheld_files="wait")
    mirror.run("harvest")
    site.landing_page("/p/1", f'<link rel="item" href="{a}">')
    site.put("/f/b.pdf", "no", status=403)
    mirror.run("harvest", "--full", expect=1)
    assert len(streams(mirror, "oai:r:1")) == 2


LOGIN = html(title="Login | Harbour", body='<form><input name="u"><input type="password" name="p"></form>')


@pytest.mark.parametrize("how", ["inline", "subscriptions"])
def test_login_page_does_not_replace_html_galley(journal, new_mirror, how):
    asset = journal.article(1, more={"format": ["text/html"]}, h=b"x")
    text = html(title="Tides", body="<p>full text</p>" * 900).encode()
    journal.put(journal.galley(1, "h"), text, "text/html")
    mirror = new_mirror().follow(journal, withheld_files="wait")
    mirror.run("harvest")
    assert shas(mirror, asset) == [sha(text)]
    if how == "inline":
        journal.put(journal.galley(1, "h"), LOGIN, "text/html")
    else:
        to = journal.put(
            journal.base + "/about/subscriptions",
            html(title="Subscriptions", body="<p>A subscription is required</p>"),
            "text/html",
        )
        journal.put(journal.galley(1, "h"), b"", status=302, Location=to)
    mirror.run("harvest", "--full", expect=1)
    assert shas(mirror, asset) == [sha(text)]


def test_maintenance_page_is_no_embargo(journal, new_mirror):
    journal.article(1, a=b"x")
    journal.put(
        journal.galley(1, "a"),
        html(title="Harbour Journal", body='<nav><a href="/login">Login</a></nav><h1>Down for maintenance</h1>'),
        "text/html",
    )
    mirror = new_mirror().follow(journal, withheld_files="wait")
    done = mirror.run("harvest", expect=(0, 1))
    assert done.status == 1


@pytest.mark.parametrize(
    "name,page", [("jp", "/index"), ("jp", "/issue/view/3"), ("harbour", "/announcement"), ("harbour", "/index")]
)
def test_add_finds_the_journal_not_the_whole_site(new_site, tmp_path, name, page):
    journal = new_site(name, kind=Journal)
    journal.article(1, pdf=pdf("a"))
    journal.landing_page(journal.base + page)
    own = journal.answer
    journal.answer = lambda ask: own(replace(ask, path=journal.oai_path) if ask.path == "/index.php/index/oai" else ask)
    settings = tmp_path / "mirror.toml"
    run("source", "add", journal.home + page, "--config", settings)
    assert [t["url"] for t in tomllib.loads(settings.read_text())["sources"].values()] == [journal.url]


def test_key_in_url_is_not_in_identifiers(journal, tmp_path, new_mirror):
    journal.article(1, pdf=pdf("a"))
    mirror = new_mirror()
    settings = mirror.save()
    run("source", "add", journal.url + "?apikey=S3CRET", "--config", settings)
    mirror.tables |= {f"sources.{n}": t for n, t in tomllib.loads(settings.read_text())["sources"].items()}
    mirror.run("harvest")
    with mirror.serving():
        body = mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text
    assert "article/1" in body
    assert "S3CRET" not in body


def test_a_rebuild_remembers_that_a_run_of_changes_has_ended(journal, new_mirror):
    asset = journal.article(1, a=pdf("v0"))
    mirror = new_mirror().follow(journal)
    for edition in ("v0", "v1", "v2", "v2"):
        journal.put(journal.galley(1, "a"), pdf(edition))
        mirror.run("harvest", "--full")
    mirror.run("reindex")
    journal.put(journal.galley(1, "a"), pdf("v3"))
    mirror.run("harvest", "--full")
    assert shas(mirror, asset) == [sha(pdf("v3"))]


def test_corrections_that_are_not_in_a_row_are_taken(journal, new_mirror):
    asset = journal.article(1, a=pdf("v0"))
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    for n in (1, 2, 3):
        journal.files[journal.galley(1, "a")].body = pdf(f"v{n}")
        done = mirror.run("harvest", "--full")
        mirror.run("harvest", "--full")
        mirror.run("harvest", "--full")
        assert shas(mirror, asset) == [sha(pdf(f"v{n}"))], (n, done)


def test_marked_file_that_we_hold_is_no_false_alarm(new_site, new_mirror):
    repository = new_site("oai_openaire", kind=Repository)
    url = repository.put("/f/a.pdf", pdf("a"))

    def record(title):
        return f"""<resource xmlns="http://namespace.openaire.eu/schema/oaire/">
            <titles><title>{title}</title></titles>
            <file accessRightsURI="{RESTRICTED}" mimeType="application/pdf">{url}</file>
          </resource>"""

    repository.offer("oai:r:1", record("A"))
    mirror = new_mirror().follow(repository, withheld_files="wait")
    mirror.run("harvest")
    mirror.run("retry")
    assert streams(mirror, "oai:r:1")[0][1] == "managed"
    repository.wait(days=1)
    repository.offer("oai:r:1", record("B"))
    repository.asked.clear()
    done = mirror.run("harvest", expect=(0, 1))
    assert done.status == 0


def test_same_disposition_names_export(journal, new_mirror, tmp_path):
    journal.article(1, a=b"x", b=b"x")
    for g in "ab":
        journal.put(journal.galley(1, g), pdf(g), Content_Disposition='attachment; filename="../x.pdf"')
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    mirror.run("export", "oai:ojs.pkp.sfu.ca:article/1", tmp_path / "out")
    assert {pdf("a"), pdf("b")} <= {p.read_bytes() for p in (tmp_path / "out").rglob("*") if p.is_file()}


def test_changing_link_same_bytes_no_version(site, new_mirror):
    a = site.put("/f/a.pdf", pdf("a"))
    mirror = new_mirror().follow(site)
    site.offer("oai:r:1", oai_dc(identifier=site.origin + "/p/1"))
    for n in range(3):
        site.landing_page("/p/1", f'<meta name="citation_pdf_url" content="{a}?t=17000{n}">')
        mirror.run("harvest", "--full")
    assert mirror.counts() == (1, 0, 1)


def test_stamping_site_with_nightly_datestamps(journal, new_mirror):
    mirror = new_mirror().follow(journal)
    downloads = itertools.count()
    journal.fault = lambda ask, a: (
        Answer(pdf("a") + str(next(downloads)).encode(), headers=a.headers) if "/download/" in ask.path else a
    )
    for _ in range(5):
        journal.wait(days=1)
        journal.article(1, a=b"x")
        journal.wait(hours=5)
        done = mirror.run("harvest")
    assert mirror.counts()[2] == 1
    assert "stamp" in done.err


def test_held_file_refused_at_a_new_address(journal, new_mirror):
    asset = journal.article(1, a=pdf("a"))
    mirror = new_mirror().follow(journal, withheld_files="wait")
    mirror.run("harvest")
    journal.wait(days=1)
    old = journal.galley(1, "a")
    journal.article(1, slug=403)
    del journal.files[old]
    mirror.run("harvest", expect=1)
    assert streams(mirror, asset)[0][1] == "managed"


def test_idle_poll_with_now_datestamps_and_one_failure(journal, new_mirror):
    mirror = new_mirror().follow(journal, withheld_files="wait")
    for _ in range(2):
        journal.wait(days=1)
        journal.article(1, a=pdf("a"))
        journal.article(2, a=403)
        journal.article(3)
        journal.asked.clear()
        mirror.run("harvest")
    assert journal.fetched() == []


def test_rename_keeps_incomplete_and_outlasts_reindex(journal, new_mirror):
    asset = journal.article(1, a=pdf("a"), b=403)
    mirror = new_mirror().follow(journal, withheld_files="wait")
    mirror.run("harvest")
    mirror.run("source", "rename", "press", "new")
    mirror.tables["sources.new"] = mirror.tables.pop("sources.press")
    mirror.run("reindex")
    journal.put(journal.galley(1, "b"), pdf("b"))
    mirror.run("retry")
    assert [holding for _, holding in streams(mirror, asset)] == ["managed"] * 2


@pytest.mark.parametrize(
    "header", [{"Digest": "adler32=03da0195"}, {"Content_MD5": "junk"}, {"Repr_Digest": "sha-256=::"}]
)
def test_unusable_header_is_no_checksum(journal, new_mirror, header):
    asset = journal.article(1, a=b"x")
    journal.put(journal.galley(1, "a"), pdf("a"), **header)
    mirror = new_mirror().follow(journal)
    mirror.run("harvest")
    assert mirror.verified(asset) == ["none"]
