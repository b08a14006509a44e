"""What a reader can find and open, and what a stranger cannot."""

import io
import zipfile
from urllib.parse import urljoin

import pytest
from lxml import html

from support.mirror_driver import select
from support.platforms import Journal, pdf
from support.producer import Answer, Entry
from support.sample_packages import descriptor, didl_around, mets_around

PAPER, DATA = pdf("paper"), pdf("data")


@pytest.fixture
def journal(new_site):
    return new_site(kind=Journal)


@pytest.fixture
def library(journal, new_mirror):
    """Its `asset` has two files."""
    mirror = new_mirror().follow(journal)
    described = {"creator": ["Okafor, N."], "date": ["2019-05-01"], "description": ["<script>alert(1)</script> Ebb"]}
    mirror.asset = journal.article(1, more=described, paper=PAPER, data=DATA)
    journal.article(2, more={"date": ["2021"]}, paper=pdf("other"))
    mirror.run("harvest")
    mirror.login("reader")
    return mirror


def page(mirror, path, user=None, **query):
    answer = mirror.get(path, user, **query)
    assert answer.status_code == 200, answer.text
    return html.fromstring(answer.text, base_url=answer.url)


def titles(tree):
    return tree.xpath("//main//a[contains(@href, 'browse/asset?')]/text()")


def followed(mirror, **query):
    answer = mirror.get("/resolve", **query)
    assert answer.status_code == 302
    return mirror.get(urljoin(answer.url, answer.headers["Location"]))


def test_search_and_facets_narrow_the_list(library):
    with library.serving():
        assert sorted(titles(page(library, "/browse"))) == ["Tides 1", "Tides 2"]
        assert titles(page(library, "/browse", year="2021")) == ["Tides 2"]
        assert titles(page(library, "/browse", q="okafor")) == ["Tides 1"]
        assert titles(page(library, "/browse", q="okafor", year="2021")) == []


def test_paging_gives_each_asset_once(journal, library):
    for number in range(3, 60):
        journal.article(number)
    library.run("harvest")
    found = []
    with library.serving():
        following = [library.url + "/browse"]
        while following:
            tree = page(library, following[0])
            tree.make_links_absolute()
            found += titles(tree)
            following = tree.xpath("//a[contains(., 'Next')]/@href")
    assert sorted(found) == sorted(f"Tides {number}" for number in range(1, 60))


def test_a_producers_text_stays_text(library):
    with library.serving():
        tree = page(library, "/browse/asset", id=library.asset)
    assert tree.xpath("//script") == []
    assert "<script>alert(1)</script> Ebb" in tree.text_content()


@pytest.mark.parametrize("name", ["10.5555/tides.1", "doi:10.5555/Tides.1", "https://doi.org/10.5555/TIDES.1"])
def test_a_doi_resolves_in_any_spelling(library, name):
    with library.serving():
        assert "Tides 1" in followed(library, id=name).text


def test_a_dead_link_resolves_to_the_bytes(journal, library):
    with library.serving():
        assert followed(library, url=journal.origin + journal.galley(1, "data")).content == DATA
        assert library.get("/resolve", url=journal.origin + "/other").status_code == 404


def test_a_file_without_an_extension_is_saved_with_one(journal, library):
    journal.article(3, galley=PAPER)
    journal.put(journal.galley(3, "galley"), pdf("nameless"))
    library.run("harvest")
    with library.serving():
        answer = followed(library, url=journal.origin + journal.galley(3, "galley"))
    assert answer.headers["Content-Disposition"].endswith("galley.pdf")


def test_a_zip_holds_every_file(library):
    with library.serving():
        packed = zipfile.ZipFile(io.BytesIO(library.get("/browse/asset.zip", id=library.asset).content))
    assert sorted(map(packed.read, packed.namelist())) == [DATA, PAPER]


def test_a_download_counts_once_however_many_ranges_it_takes(journal, library):
    library.login("operator")
    with library.serving():
        location = library.get("/resolve", url=journal.origin + journal.galley(1, "paper")).headers["Location"]
        for span in ("0-9", "10-19", "20-"):
            assert library.get(location[1:], headers={"Range": f"bytes={span}"}).status_code == 206
    with library.serving():
        report = library.xml(
            "/report", "operator", verb="ListRecords", metadataPrefix="premis-full-v2", set="DownloadRepresentation"
        )
    assert select(report, ".//premis:eventType/text()").count("DownloadRepresentation") == 1


def test_a_dark_source_is_hidden_from_strangers_only(library):
    library.set("sources.press", access="restricted", browse=False)
    with library.serving():
        assert "press" not in page(library, "/browse").find(".//main").text_content()
        assert titles(page(library, "/browse", q="tides")) == []
        for path in ("/browse/asset", "/browse/linkset", "/browse/asset.zip", "/resolve"):
            assert library.get(path, id=library.asset).status_code == 404
        assert len(titles(page(library, "/browse", "reader"))) == 2


def test_a_restricted_source_shows_its_descriptions_but_no_file(library):
    library.set("sources.press", access="restricted")
    with library.serving():
        assert "needs a login" in page(library, "/browse/asset", id=library.asset).text_content()
        assert library.get("/browse/asset.zip", id=library.asset).status_code == 401


def test_what_is_withdrawn_or_deleted_is_gone(journal, library):
    library.run("withdraw", library.asset, "--reason", "a secret reason")
    journal.wait(days=1)
    journal.entries["oai:ojs.pkp.sfu.ca:article/2"] = Entry(journal.now, (), None)
    library.run("harvest")
    with library.serving():
        assert titles(page(library, "/browse")) == []
        withdrawn = library.get("/browse/asset", id=library.asset)
        assert library.get("/browse/asset", id="oai:ojs.pkp.sfu.ca:article/2").status_code == 410
    assert withdrawn.status_code == 410
    assert "secret" not in withdrawn.text


@pytest.mark.parametrize("is_welcome", [False, True])
def test_search_engines_stay_out_unless_they_are_welcome(library, is_welcome):
    with library.set("server", search_engines=is_welcome).serving():
        assert ("Disallow: /browse" in library.get("/robots.txt").text) is not is_welcome
        assert ("X-Robots-Tag" in library.get("/browse").headers) is not is_welcome


def test_a_books_files_stand_in_page_order(dspace, new_mirror):
    files = divisions = ""
    for number in (10, 2, 1):
        dspace.files[f"/{number}.png"] = Answer(b"\x89PNG%d" % number)
        location = f'<FLocat LOCTYPE="URL" xlink:href="{dspace.origin}/{number}.png"/>'
        files += f'<file ID="f{number}" MIMETYPE="image/png">{location}</file>'
        divisions += f'<div TYPE="page" ORDER="{number}"><fptr FILEID="f{number}"/></div>'
    maps = f'<structMap TYPE="PHYSICAL"><div>{divisions}</div></structMap>'
    dspace.offer("book", mets_around(files=f'<fileGrp USE="DEFAULT">{files}</fileGrp>', maps=maps))
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest")
    with mirror.serving():
        tree = page(mirror, "/browse/asset", id="book")
    assert tree.xpath("//ul[@class='files']//a/text()") == ["1.png", "2.png", "10.png"]


def test_an_overlong_character_reference_does_not_break_the_page(new_mirror, bare):
    fields = "".join(f"<{name}>&amp;#{'9' * 5000};</{name}>" for name in ("description", "source"))
    record = f'<dc xmlns="http://purl.org/dc/elements/1.1/"><title>Log</title>{fields}</dc>'
    bare.offer("a", didl_around(descriptor(record)))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get("/browse/asset", id="a").status_code == 200


def test_a_link_to_a_withdrawn_file_does_not_name_its_asset(journal, library):
    library.run("withdraw", library.asset, "--reason", "court order")
    with library.serving():
        answer = library.get("/resolve", url=journal.origin + journal.galley(1, "data"))
    assert answer.status_code == 410
    assert library.asset not in answer.text
