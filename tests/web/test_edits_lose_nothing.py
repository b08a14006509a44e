"""An edit through the Connector API loses and opens nothing that its client did not mean to change."""

import tarfile

import pytest

from support.mirror_driver import ROOT, select
from support.producer import Answer
from support.sample_packages import carried, descriptor, didl_around, mets_around, section
from support.sample_rights import CLOSED
from support.sample_sips import RESTRICTION, TEXT_MD, described, file_document, representation_document, sip

DESCRIPTION = section("dmdSec", "d", described("Log"))
RIGHTS = f"<amdSec>{section('rightsMD', 'R', CLOSED)}</amdSec>"
EMBARGO = RESTRICTION.format("embargo")
SIGNED = "https://files.invalid/t.pdf?expires=1&amp;signature=hunter2"


def file(name, url):
    return f'<file ID="{name}" MIMETYPE="text/plain"><FLocat xlink:href="{url}"/></file>'


def reference(url, on_it=""):
    return f'<Component id="f">{on_it}<Resource mimeType="application/pdf" ref="{url}"/></Component>'


def listed(mirror, user=None):
    return mirror.get("/oai", user, verb="ListRecords", metadataPrefix="didl").text


@pytest.mark.parametrize("place", ["top division", "DIDLInfo"])
def test_rights_on_the_whole_package_close_a_representation_that_a_put_adds(new_repository, dspace, bare, files, place):
    if place == "DIDLInfo":
        bare.offer(
            "a", didl_around(descriptor(described("Log")) + carried("f", b"calm"), f"<DIDLInfo>{CLOSED}</DIDLInfo>")
        )
    else:
        top = '<structMap><div DMDID="d" ADMID="R"><fptr FILEID="f"/></div></structMap>'
        dspace.offer(
            "a", mets_around(DESCRIPTION + RIGHTS, f"<fileGrp>{file('f', files.origin + '/log')}</fileGrp>", top)
        )
    mirror = new_repository().follow(bare if place == "DIDLInfo" else dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        copy = f'<mets:file ID="copy" MIMETYPE="text/plain"><mets:FLocat xlink:href="{files.origin}/map"/></mets:file>'
        division = '<mets:div ID="migrated" TYPE="Representation"><mets:fptr FILEID="copy"/></mets:div>'
        entity = mirror.get("/entity/a", "writer").text.replace("</mets:fileGrp>", copy + "</mets:fileGrp>")
        entity = entity.replace("</mets:div></mets:structMap>", division + "</mets:div></mets:structMap>")
        assert mirror.send("PUT", "/entity/a", entity).ok
        assert mirror.get("/file/a/migrated/copy").status_code == 401


@pytest.mark.parametrize("route", ["/representation/a/r", "/entity/a"])
def test_the_end_of_a_representations_embargo_lifts_no_rights_of_an_inner_group(new_repository, dspace, files, route):
    rights = f"<amdSec>{section('rightsMD', 'R', CLOSED)}{section('rightsMD', 'E', EMBARGO)}</amdSec>"
    inner = f'<fileGrp ADMID="R">{file("f", files.origin + "/log")}</fileGrp><fileGrp>{file("g", files.origin + "/map")}</fileGrp>'
    dspace.offer("a", mets_around(DESCRIPTION + rights, f'<fileGrp ID="r" ADMID="E">{inner}</fileGrp>'))
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", route, mirror.get(route, "writer").text.replace("embargo", "allow")).ok
        assert [mirror.get(f"/file/a/r/{name}").status_code for name in "fg"] == [401, 200]


def test_full_text_that_the_last_release_lifted_stays_hidden_after_an_edit(new_mirror):
    mirror = new_mirror().set("server", page_size=50)
    with tarfile.open(ROOT / "tests/released/faulty/format-1.tar.xz") as state:
        state.extractall(mirror.folder)
    mirror.run("reindex")
    mirror.login("writer")
    asset = "oai:harbour.example:full"
    with mirror.serving():
        assert "THE-FULL-TEXT" not in listed(mirror)
        [name] = select(mirror.xml(f"/entity/{asset}"), "//mets:file/@ID")
        assert mirror.send("PUT", f"/metadata/{asset}/original/{name}/TECHNICAL", TEXT_MD.format("da " * 300)).ok
        assert mirror.get(f"/file/{asset}/original/{name}").status_code == 401
        assert "THE-FULL-TEXT" not in listed(mirror)


def test_an_edit_puts_our_key_on_no_new_tape(new_repository, bare):
    """An earlier release stored references as `rewrite` had made them. Here the producer sends such a one."""
    start = "http://files.invalid/get?token=hunter2"
    mirror = new_repository().follow(bare, referenced="all", rewrite={"file:///san/": start + "&file="})
    bare.offer("a", didl_around(reference(start + "&amp;file=t.pdf")))
    mirror.run("harvest")
    before = set(mirror.containers("archive-*.xml"))
    with mirror.serving():
        assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE", described("Log")).ok
    [new] = set(mirror.containers("archive-*.xml")) - before
    assert b"hunter2" not in new.read_bytes()


def test_a_numbered_record_of_a_harvested_asset_is_the_same_at_get_and_put(new_repository, dspace, files):
    records = section("dmdSec", "d", described("First")) + section("dmdSec", "e", described("Second"))
    top = '<structMap><div DMDID="d e"><fptr FILEID="f"/></div></structMap>'
    dspace.offer("a", mets_around(records, f"<fileGrp>{file('f', files.origin + '/log')}</fileGrp>", top))
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE-2", mirror.get("/metadata/a/DESCRIPTIVE-2").text).ok
        entity = mirror.get("/entity/a").text
    assert "First" in entity
    assert "Second" in entity


@pytest.mark.parametrize("name", ["my thesis.pdf", "Århus.pdf"])
def test_a_signed_url_that_we_show_escaped_survives_being_put_back(new_repository, name):
    with new_repository().set("connector", storage="referenced", access="restricted").serving() as repository:
        assert repository.send("POST", "/entity", sip(f"https://files.invalid/{name}?token=abc123")).ok
        assert repository.send("PUT", "/entity/e", repository.get("/entity/e").text).ok
        assert repository.get("/file/e/r/f", "reader").headers["Location"].endswith("token=abc123")


def test_a_record_that_was_read_without_a_login_survives_being_put_back(new_repository, files):
    with new_repository().set("connector", access="restricted").serving() as repository:
        assert repository.send("POST", "/entity", sip(files.origin + "/log", relation=SIGNED)).ok
        repository.send("PUT", "/entity/e", repository.get("/entity/e").text)
        assert "hunter2" in repository.get("/entity/e", "reader").text


@pytest.mark.parametrize("prefix", ["didl", "mets"])
def test_an_entity_that_is_put_back_keeps_the_records_about_its_package(new_repository, new_press, files, prefix):
    header = '<metsHdr><agent ROLE="CREATOR"><name>Kept</name></agent></metsHdr>'
    packages = {
        "didl": didl_around(
            descriptor(described("Log")) + carried("f", b"calm"), '<DIDLInfo><n xmlns="urn:n">Kept</n></DIDLInfo>'
        ),
        "mets": mets_around(header + DESCRIPTION, f"<fileGrp>{file('f', files.origin + '/log')}</fileGrp>"),
    }
    producer = new_press(prefix)
    producer.offer("a", packages[prefix])
    mirror = new_repository().follow(producer, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert "Kept" in listed(mirror)
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text).ok
        assert "Kept" in listed(mirror)


def test_a_masked_url_that_may_stand_for_two_is_refused(new_repository, files):
    with new_repository().set("connector", access="restricted").serving() as repository:
        twins = sip(files.origin + "/log", relation=SIGNED, source=SIGNED.replace("hunter2", "hunter3"))
        assert repository.send("POST", "/entity", twins).ok
        answer = repository.send("PUT", "/entity/e", repository.get("/entity/e").text)
        assert (answer.status_code, "with your login" in answer.text) == (415, True)


def test_a_numbered_record_that_is_put_twice_replaces_one_record(new_repository, dspace, files):
    records = section("dmdSec", "d", described("First")) + section("dmdSec", "e", described("Second"))
    top = '<structMap><div DMDID="d e"><fptr FILEID="f"/></div></structMap>'
    dspace.offer("a", mets_around(records, f"<fileGrp>{file('f', files.origin + '/log')}</fileGrp>", top))
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        for _ in range(2):
            assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE-2", described("First, mended")).ok
        assert "Second" in mirror.get("/entity/a").text


@pytest.mark.parametrize("layers", ["file and group", "entity and package"])
def test_the_end_of_one_embargo_lifts_no_other_rights(new_repository, dspace, files, layers):
    rights = f"<amdSec>{section('rightsMD', 'R', CLOSED)}{section('rightsMD', 'E', EMBARGO)}</amdSec>"
    other = file("g", files.origin + "/map")
    if layers == "file and group":
        own = file("f", files.origin + "/log").replace("<file ", '<file ADMID="E" ')
        maps = '<structMap><div><div ADMID="R"><fptr FILEID="f"/></div><div><fptr FILEID="g"/></div></div></structMap>'
    else:
        own = file("f", files.origin + "/log")
        maps = '<structMap><div ADMID="R"><fptr FILEID="f"/></div></structMap>'
    dspace.offer("a", mets_around(DESCRIPTION + rights, f'<fileGrp ID="r">{own}{other}</fileGrp>', maps))
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        entity = mirror.get("/entity/a", "writer").text
        assert "embargo" in entity
        assert mirror.send("PUT", "/entity/a", entity.replace("embargo", "allow")).ok
        assert mirror.get("/file/a/r/f").status_code == 401


@pytest.mark.parametrize("name", ["f", "new"])
def test_an_entitys_restriction_stays_when_a_put_replaces_every_file(new_repository, files, name):
    with new_repository().serving() as repository:
        closed = sip(files.origin + "/log").replace("</amdSec>", section("rightsMD", "x", CLOSED) + "</amdSec>")
        assert repository.send("POST", "/entity", closed).ok
        assert repository.get("/file/e/r/f").status_code == 401
        as_the_library_sends_it = sip(files.origin + "/log").replace('ID="f"', f'ID="{name}"')
        assert repository.send("PUT", "/entity/e", as_the_library_sends_it).ok
        assert repository.get(f"/file/e/r/{name}").status_code == 401


def test_an_entity_with_no_file_that_is_put_back_keeps_its_header(new_repository, bare):
    bare.offer("a", didl_around(descriptor(described("Log")), '<DIDLInfo><n xmlns="urn:n">Kept</n></DIDLInfo>'))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert "Kept" in listed(mirror)
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text).ok
        assert "Kept" in listed(mirror)


@pytest.mark.parametrize(
    "url",
    [
        "https://files.invalid/my thesis.pdf?token=hunter2",
        "https://files.invalid/l'eau.pdf?token=hunter2",
        "https://files.invalid/t.pdf;jsessionid=hunter2",
        "https://proxy.invalid/https%3A%2F%2Ffiles.invalid%2Ft.pdf%3Ftoken%3Dhunter2",
        "s3://bucket/t.pdf?signature=hunter2",
    ],
)
def test_any_masked_url_in_a_record_is_put_back_or_refused(new_repository, files, url):
    with new_repository().set("connector", access="restricted").serving() as repository:
        assert repository.send("POST", "/entity", sip(files.origin + "/log", relation=url)).ok
        assert "hunter2" in repository.get("/entity/e", "reader").text
        repository.send("PUT", "/entity/e", repository.get("/entity/e").text)
        assert "hunter2" in repository.get("/entity/e", "reader").text


ARTICLE = (
    '<article xmlns="urn:x" xmlns:dc="http://purl.org/dc/elements/1.1/"><dc:title>Log</dc:title>'
    f"<body>{'THE-FULL-TEXT ' * 200}</body></article>"
)


def lifted(press, name, on_the_item="", on_the_file=""):
    """An earlier release took such a file whole into the metadata. Here the producer sends it so."""
    press.files[f"/{name}"] = Answer(ARTICLE.encode())
    resource = f'<Resource mimeType="text/xml" ref="{press.origin}/{name}"/>'
    press.offer("a", didl_around(f'{on_the_item}<Component id="f">{on_the_file}{resource}</Component>'))


def test_lifted_full_text_stays_hidden_when_its_file_is_replaced_by_a_smaller_one(new_repository, bare, files):
    lifted(bare, "article.xml", on_the_file=descriptor(ARTICLE))
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        assert "THE-FULL-TEXT" not in listed(mirror)
        body = representation_document("Scan", "original", file_document(files.origin + "/map", "f", "files"))
        assert mirror.send("PUT", "/representation/a/original", body).ok
        assert "THE-FULL-TEXT" not in listed(mirror)


@pytest.mark.parametrize("route", ["/metadata/a/DESCRIPTIVE-1", "/entity/a"])
def test_a_lifted_dc_xml_stays_hidden_after_an_edit(new_repository, bare, route):
    lifted(bare, "dc.xml", on_the_item=descriptor(ARTICLE))
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        assert "THE-FULL-TEXT" not in listed(mirror)
        assert mirror.send("PUT", route, mirror.get(route, "writer").text).ok
        assert "THE-FULL-TEXT" not in listed(mirror)
