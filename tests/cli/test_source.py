"""The commands under `source`."""

import tomllib

import pytest

from mirror.formats.oai.pages import read_page

from support.damage import lose_catalog
from support.mirror_driver import SHARED, needs_shared, run, select
from support.platforms import Journal, Repository, oai_dc, pdf
from support.producer import Answer
from support.sample_packages import digests, work, works
from support.sample_theses import OPEN_THESIS, offer, status

SETTINGS = """\
# Ours.
[sources.press]  # the first
url = "https://press.example/oai"

[sources.press.rewrite]
"a" = "https://b.example/"

# Where it goes.
[targets.shelf]
url = "https://shelf.example"
sources = ["press"]  # only
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "mirror.toml"


def as_saved(mirror):
    """The driver writes its own tables before each command, so it must hear of the change."""
    sources = tomllib.loads(mirror.file.read_text())["sources"]
    kept = {name: table for name, table in mirror.tables.items() if not name.startswith("sources.")}
    mirror.tables = kept | {f"sources.{name}": table for name, table in sources.items()}
    return mirror


@pytest.mark.parametrize("page", ["", "/", "/issue/view/3", "/en/about"])
def test_a_journal_is_added_from_any_of_its_pages_with_no_settings_yet(new_site, file, page):
    journal = new_site(kind=Journal)
    journal.article(1, pdf=pdf("one"))
    said = run("source", "add", journal.home + page, "--config", file).out
    assert "Chosen: oai_dc, with 1 record" in said
    assert "Estimate: 1 file" in said
    table = tomllib.loads(file.read_text())["sources"]["harbour"]
    assert table["url"] == journal.url
    assert table.keys() >= {"identifier_prefix", "full_schedule", "withheld_files", "connections", "request_rate"}
    assert "1 stored" in run("harvest", "--config", file).out
    assert "harvests" in run("source", "add", journal.url, "--config", file, expect=2).err


@pytest.mark.parametrize("path", ["/server/oai/request", "/cgi/oai2", "/do/oai/", "/oai2d", "/api/oai/"])
def test_the_usual_paths_are_tried(new_site, file, path):
    site = new_site("oai_dc", path, kind=Repository)
    site.offer("oai:r.example:1", oai_dc())
    run("source", "add", site.landing_page("/home"), "--name", "r", "--config", file)
    table = tomllib.loads(file.read_text())["sources"]["r"]
    assert table["url"] == site.url
    assert "identifier_prefix" not in table


@pytest.mark.parametrize(("path", "is_warned"), [("/index.php/index/oai", True), ("/index.php/tides/oai", False)])
def test_the_fall_back_to_a_whole_site_is_told(new_site, file, path, is_warned):
    site = new_site("oai_dc", path, kind=Repository)
    site.offer("oai:r.example:1", oai_dc())
    done = run("source", "add", site.landing_page("/index.php/tides"), "--name", "r", "--config", file)
    assert ("every journal of the site" in done.err) == is_warned


def test_the_format_with_digests_is_chosen(dspace, file):
    dspace.publish(*works(2))
    as_dc = dspace.page(
        "<ListRecords><record><header><identifier>a</identifier></header>"
        f"<metadata>{oai_dc(identifier=dspace.origin + '/a.pdf')}</metadata></record></ListRecords>"
    )
    dspace.fault = lambda ask, answer: as_dc if ask.query.get("metadataPrefix") == "oai_dc" else answer
    said = run("source", "add", dspace.url, "--name", "r", "--config", file).out
    assert "oai_dc: sampled 1 record with 1 file" in said
    table = tomllib.loads(file.read_text())["sources"]["r"]
    assert table["metadata_prefix"] == "mets"
    assert "full_schedule" not in table


def test_robots_txt_and_the_data_policy_are_told_at_once(new_site, file):
    site = new_site("dataverse_json", kind=Repository)
    site.data_set((1, b"a", {}))
    site.put("/robots.txt", "User-agent: *\nDisallow: /\n")
    policy = (
        b"<description><eprints><dataPolicy><text>No robots.</text></dataPolicy></eprints></description></Identify>"
    )
    site.fault = lambda _ask, answer: Answer(answer.body.replace(b"</Identify>", policy), answer.status)
    done = run("source", "add", site.origin, "--config", file)
    assert "No robots." in done.out
    assert 'robots = "ignore" is for use with the producer\'s permission' in done.err
    assert set(site.fetched()) == {"/"}
    assert "robots" not in tomllib.loads(file.read_text())["sources"]["producer"]


@needs_shared
@pytest.mark.parametrize("name", ["ojs3-emquestao", "dataverse", "zenodo"])
def test_recorded_answers_to_identify_are_understood(new_site, name):
    site = new_site("marcxml", kind=Repository)
    identify = (SHARED / f"platforms/identify/{name}-identify.xml").read_bytes()
    formats = (SHARED / "platforms/identify/zenodo-listmetadataformats.xml").read_bytes()
    recorded = {"Identify": Answer(identify), "ListMetadataFormats": Answer(formats)}
    site.fault = lambda ask, answer: recorded.get(ask.verb, answer)
    said = run("probe", site.url).out
    assert read_page(identify, 10**6).body.findtext("{*}repositoryName") in said
    assert tomllib.loads(said)["sources"]["producer"]["metadata_prefix"] == "marcxml"


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_the_file_stays_as_its_owner_saved_it(new_site, file, encoding, newline):
    file.write_text(SETTINGS, encoding, newline=newline)
    file.chmod(0o640)
    run("source", "add", new_site(kind=Journal).home, "--config", file)
    run("source", "rename", "press", "old.press", "--config", file)
    renamed = SETTINGS.replace("sources.press", 'sources."old.press"').replace('["press"]', '["old.press"]')
    assert file.read_bytes().startswith(renamed.replace("\n", newline).encode(encoding))
    assert file.stat().st_mode & 0o777 == 0o640
    assert list(run("source", "list", "--json", "--config", file).json["sources"]) == ["old.press", "harbour"]


def test_sources_in_an_inline_table_are_edited_too(new_site, file):
    file.write_text('sources = { press = { url = "https://press.example/oai" } }\n')
    run("source", "add", new_site(kind=Journal).home, "--config", file)
    run("source", "rename", "press", "new", "--config", file)
    assert tomllib.loads(file.read_text())["sources"].keys() == {"new", "harbour"}


@pytest.mark.parametrize("catalog", ["sqlite", pytest.param("postgres", marks=pytest.mark.servers)])
def test_a_rename_keeps_everything_and_outlasts_a_rebuild(request, press, mirror, new_mirror, catalog):
    mirror.keep_in(request.getfixturevalue("postgres") if catalog == "postgres" else None).login("operator")
    good, broken, dismissed = works(3)
    good.sets = ("tides",)
    press.publish(good, broken, dismissed)
    press.spoil(broken)
    press.spoil(dismissed)
    mirror.run("harvest", expect=1)
    mirror.run("dismiss", "press", dismissed.id, "--reason", "lost")
    for old, new in (("press", "typo"), ("typo", "press"), ("press", "university")):
        mirror.run("source", "rename", old, new)
        as_saved(mirror)
    for is_rebuilt in (False, True):
        if is_rebuilt:
            lose_catalog(mirror)
            mirror.run("reindex")
        assert list(mirror.run("status", "--json").json["sources"]) == ["university"]
        assert mirror.failed("university") == {broken.id: "digest-mismatch"}
        assert len(mirror.log("OK", "university")) == 2
        with mirror.serving():
            assert mirror.offered() == {good.id: digests(good)}
            for spec in ("press", "press:tides", "university:tides"):
                assert spec in select(
                    mirror.oai("ListIdentifiers", metadataPrefix="didl", set=spec), "//o:setSpec/text()"
                )
            found = mirror.xml("/sru/entities", "operator", query="mirror.source=university")
            assert select(found, "//mets:mets/@OBJID") == [good.id]
    press.wait(days=1)
    press.publish(work(0, edition=2))
    mirror.run("harvest", expect=1)
    assert mirror.counts("university") == (1, 0, 2)


def test_a_name_that_was_or_is_in_use_is_refused(press, dspace, mirror):
    press.publish(work(1))
    mirror.follow(dspace, "other").run("harvest")
    assert "already" in mirror.run("source", "rename", "press", "other", expect=2).err
    assert "a set of our own" in mirror.run("source", "rename", "press", "import", expect=2).err
    assert "did you mean press" in mirror.run("source", "rename", "pres", "new", expect=2).err
    mirror.run("source", "rename", "press", "new")
    assert "has been renamed to new" in mirror.run("harvest", "press", expect=2).err  # The driver has put it back.
    mirror.run("source", "rename", "press", "new")
    assert as_saved(mirror).counts("new") == (1, 0, 1)


def test_the_list_has_sources_that_only_the_archive_knows(press, mirror):
    press.publish(work(1))
    mirror.run("harvest")
    del mirror.tables["sources.press"]
    assert "no longer in the settings" in mirror.run("source", "list").out


@pytest.mark.parametrize("is_catalog_lost", [False, True])
def test_a_restriction_that_comes_with_a_new_name_outlasts_a_rebuild(new_mirror, bare, is_catalog_lost):
    mirror = new_mirror().follow(bare, access="restricted")
    mirror.run("harvest")
    offer(bare, OPEN_THESIS)
    mirror.set("sources.press", access="public").run("harvest")
    mirror.tables["sources.new"] = mirror.tables.pop("sources.press") | {"access": "restricted"}
    mirror.run("source", "rename", "press", "new")
    del mirror.tables["sources.new"]
    if is_catalog_lost:
        lose_catalog(mirror)
    mirror.run("reindex")
    assert status(mirror) == 401


def test_a_source_takes_no_access_from_an_earlier_one_of_its_new_name(new_mirror, bare):
    mirror = new_mirror().follow(bare, name="trial")
    mirror.run("harvest")
    del mirror.tables["sources.trial"]
    offer(bare, OPEN_THESIS)
    mirror.follow(bare).run("harvest")
    mirror.set("sources.press", access="restricted").run("harvest")
    del mirror.tables["sources.press"]
    mirror.run("source", "rename", "press", "trial")
    assert status(mirror) == 401
