"""An edit through the Connector API loses and opens nothing that its client did not mean to change."""

import re
import tarfile

import pytest

from support.mirror_driver import ROOT, select
from support.producer import Answer
from support.sample_packages import carried, descriptor, didl_around, dublin_core, mets_around, section
from support.sample_rights import ALLOWED, CLOSED
from support.sample_sips import RESTRICTION, TEXT_MD, described, file_document, representation_document, sip
from support.sample_theses import ABSTRACT, OPEN_THESIS, offer, status

pytestmark = pytest.mark.slow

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


COAR = "http://purl.org/coar/access_right/"


def openaire(press, *files, is_closed=False, more=""):
    press.files |= {path: Answer(content) for path, content in files}
    named = "".join(f'<file accessRightsURI="{COAR}c_abf2">{press.origin}{path}</file>' for path, _ in files)
    rights = f'<rights rightsURI="{COAR}c_16ec"/>' * is_closed
    press.wait(days=1)
    press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{more}{rights}{named}</resource>')


def test_an_entity_that_is_put_back_keeps_its_landing_page(new_repository, new_press):
    press = new_press("oai_openaire")
    mirror = new_repository().follow(press)
    link = (
        f'<identifier xmlns="http://datacite.org/schema/kernel-4" identifierType="URL">{press.origin}/page</identifier>'
    )
    openaire(press, ("/a.pdf", ABSTRACT), more=link)
    mirror.run("harvest")
    with mirror.serving():
        assert "landingPage" in listed(mirror)
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text).ok
        assert "landingPage" in listed(mirror)


MODS = (
    '<mods xmlns="http://www.loc.gov/mods/v3"><titleInfo><title>Log</title></titleInfo>'
    '<extension><shelf xmlns="urn:x">SHELF-MARK</shelf></extension></mods>'
)


def test_mending_the_type_of_an_open_file_keeps_its_description_whole(new_repository, bare):
    bare.files["/t.xml"] = Answer(b"<text>" + b"calm seas " * 500 + b"</text>")
    resource = f'<Resource mimeType="text/xml" ref="{bare.origin}/t.xml"/>'
    bare.offer("a", didl_around(f'<Component id="f">{descriptor(MODS)}{resource}</Component>'))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert "SHELF-MARK" in listed(mirror)
        shown = mirror.get("/representation/a/original", "writer").text
        assert mirror.send("PUT", "/representation/a/original", shown.replace("text/xml", "application/tei+xml")).ok
        assert "SHELF-MARK" in mirror.get("/entity/a", "writer").text


@pytest.mark.parametrize("edit", ["dc.xml is renamed", "dc.xml is dropped", "entity", "another file by entity"])
def test_lifted_full_text_stays_hidden_after_any_edit(new_repository, bare, files, edit):
    name = "dc.xml" if "dc.xml" in edit else "article.xml"
    on_the_item, on_the_file = (descriptor(ARTICLE), "") if name == "dc.xml" else ("", descriptor(ARTICLE))
    bare.files[f"/{name}"] = Answer(ARTICLE.encode())
    resource = f'<Resource mimeType="text/xml" ref="{bare.origin}/{name}"/>'
    bare.offer("a", didl_around(f'{on_the_item}<Component id="f">{on_the_file}{resource}</Component>'))
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        assert "THE-FULL-TEXT" not in listed(mirror)
        route = "/entity/a" if "entity" in edit else "/representation/a/original"
        body = mirror.get(route, "writer").text.replace("dc.xml", "article.xml")
        if "dropped" in edit:
            body = representation_document("Scan", "original", file_document(files.origin + "/map", "g", "files"))
        if "another" in edit:
            body = re.sub(r' (SIZE|CHECKSUM|CHECKSUMTYPE)="[^"]*"', "", body).replace(
                'MIMETYPE="text/xml" ', 'MIMETYPE="image/png" '
            )
            body = body.replace(f"{mirror.url}/file/a/original/f/1", files.origin + "/map")
        assert mirror.send("PUT", route, body).ok
        assert "THE-FULL-TEXT" not in listed(mirror)


def test_the_end_of_an_embargo_lifts_no_rights_that_another_file_shows(new_repository, dspace, files):
    rights = (
        f"<amdSec>{section('rightsMD', 'R', CLOSED)}{section('rightsMD', 'E', RESTRICTION.format('embargo'))}</amdSec>"
    )
    both = "".join(
        f'<file ID="{name}" ADMID="{link}" MIMETYPE="text/plain"><FLocat xlink:href="{files.origin}/{path}"/></file>'
        for name, link, path in (("f", "E", "log"), ("g", "R", "map"))
    )
    maps = '<structMap><div><div ADMID="R"><fptr FILEID="f"/></div><div><fptr FILEID="g"/></div></div></structMap>'
    dspace.offer(
        "a", mets_around(section("dmdSec", "d", described("Log")) + rights, f'<fileGrp ID="r">{both}</fileGrp>', maps)
    )
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text.replace("embargo", "allow")).ok
        assert mirror.get("/file/a/r/f").status_code == 401


def test_a_second_edit_of_a_numbered_description_shows_in_oai_dc(new_repository, bare):
    offer(bare, OPEN_THESIS)
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        for title in ("Tpyo", "Mended"):
            assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE-2", described(title)).ok
            assert title in mirror.get("/oai", verb="ListRecords", metadataPrefix="oai_dc").text


def test_a_closed_file_stays_closed_when_a_put_gives_its_id_to_another(new_repository, files):
    def entity(*paths, rights=""):
        link = ' ADMID="x"' * bool(rights)
        named = "".join(
            f'<file ID="f{n}" MIMETYPE="text/plain"{link}><FLocat xlink:href="{files.origin}/{path}"/></file>'
            for n, path in enumerate(paths)
        )
        pointers = "".join(f'<fptr FILEID="f{n}"/>' for n in range(len(paths)))
        top = f'<structMap><div TYPE="Intellectual entity"><div ID="r" TYPE="Representation">{pointers}</div></div></structMap>'
        sections = section("dmdSec", "d", described("Log")) + (
            rights and f"<amdSec>{section('rightsMD', 'x', rights)}</amdSec>"
        )
        return mets_around(sections, f"<fileGrp>{named}</fileGrp>", top, "e")

    repository = new_repository()
    with repository.serving():
        assert repository.send("POST", "/entity", entity("log", rights=CLOSED)).ok
        assert repository.get("/file/e/r/f0").status_code == 401
        assert repository.send("PUT", "/entity/e", entity("map", "log")).ok
    assert status(repository, b"calm seas") == 401


def test_an_empty_list_for_the_only_description_is_no_server_error(new_repository, dspace, files):
    held = f'<fileGrp><file ID="f"><FLocat xlink:href="{files.origin}/log"/></file></fileGrp>'
    dspace.offer("a", mets_around("", held))
    mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE-1", "<technical/>").status_code < 500


def with_a_copy(bare, name, record=ARTICLE, content=ARTICLE):
    on_the_item, on_the_file = (descriptor(record), "") if name == "dc.xml" else ("", descriptor(record))
    bare.files[f"/{name}"] = Answer(content.encode())
    resource = f'<Resource mimeType="text/xml" ref="{bare.origin}/{name}"/>'
    bare.offer("a", didl_around(f'{on_the_item}<Component id="f">{on_the_file}{resource}</Component>'))


@pytest.mark.parametrize("route", ["/entity/a", "/metadata/a/DESCRIPTIVE-2"])
def test_a_lifted_dc_xml_stays_hidden_when_its_title_is_mended(new_repository, bare, route):
    with_a_copy(bare, "dc.xml")
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        assert "THE-FULL-TEXT" not in listed(mirror)
        assert mirror.send("PUT", route, mirror.get(route, "writer").text.replace(">Log<", ">Logbook<")).ok
        assert "THE-FULL-TEXT" not in listed(mirror)


def test_a_lifted_dc_xml_is_hidden_when_an_edit_closes_it(new_repository, bare):
    with_a_copy(bare, "dc.xml")
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text).ok
        assert mirror.send("PUT", "/metadata/a/RIGHTS", CLOSED).ok
        assert mirror.get("/file/a/original/f").status_code == 401
        assert "THE-FULL-TEXT" not in listed(mirror)


@pytest.mark.parametrize("name", ["dc.xml", "t.xml"])
def test_an_edit_keeps_a_restricted_assets_description_whole_for_readers(new_repository, bare, name):
    with_a_copy(bare, name, MODS, dublin_core("Log") if name == "dc.xml" else "<t>" + "calm seas " * 500 + "</t>")
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        shown = mirror.get("/entity/a", "writer").text
        assert "SHELF-MARK" in shown
        if name == "t.xml":
            shown = re.sub(r"(<mets:file [^>]*)text/xml", r"\1application/octet-stream", shown)
        assert mirror.send("PUT", "/entity/a", shown).ok
        assert "SHELF-MARK" in mirror.get("/entity/a", "writer").text


def entity_of(*files):
    """A file is its URL and the id of its rights, if any."""
    named = "".join(
        f'<file ID="f{n}" MIMETYPE="text/plain"{f" ADMID={chr(34)}{rights}{chr(34)}" * bool(rights)}>'
        f'<FLocat xlink:href="{url}"/></file>'
        for n, (url, rights) in enumerate(files)
    )
    pointers = "".join(f'<fptr FILEID="f{n}"/>' for n in range(len(files)))
    top = f'<structMap><div TYPE="Intellectual entity"><div ID="r" TYPE="Representation">{pointers}</div></div></structMap>'
    known = {"closed": CLOSED, "licence": '<licence xmlns="urn:x">CC BY</licence>'}
    used = "".join(section("rightsMD", name, known[name]) for _, name in files if name)
    return mets_around(
        section("dmdSec", "d", described("Log")) + f"<amdSec>{used}</amdSec>", f"<fileGrp>{named}</fileGrp>", top, "e"
    )


def test_a_closed_reference_stays_closed_when_a_put_gives_its_id_to_another(new_repository):
    signed = "https://files.invalid/t.pdf?token=hunter2"
    with new_repository().set("connector", storage="referenced").serving() as repository:
        assert repository.send("POST", "/entity", entity_of((signed, "closed"))).ok
        assert "hunter2" not in listed(repository)
        assert repository.send("PUT", "/entity/e", entity_of(("https://files.invalid/cover.pdf", ""), (signed, ""))).ok
        assert "hunter2" not in listed(repository)


def test_a_closed_file_stays_closed_under_the_id_of_one_with_a_licence(new_repository, files):
    repository = new_repository()
    with repository.serving():
        assert repository.send(
            "POST", "/entity", entity_of((files.origin + "/log", "closed"), (files.origin + "/map", "licence"))
        ).ok
        assert repository.get("/file/e/r/f0").status_code == 401
        shown = repository.get("/representation/e/r", "writer").text
        swapped = re.sub(r">f([01])<", lambda found: f">f{1 - int(found[1])}<", shown)
        assert repository.send("PUT", "/representation/e/r", swapped).ok
    assert status(repository, b"calm seas") == 401


def test_a_put_lifts_the_restriction_of_a_closed_record_with_no_file(new_repository, new_press, files):
    press = new_press("oai_openaire")
    closed = '<rights rightsURI="http://purl.org/coar/access_right/c_16ec"/>'
    press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{closed}</resource>')
    mirror = new_repository().follow(press)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.send("PUT", "/metadata/a/RIGHTS", ALLOWED).ok
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text.replace("disallow", "allow")).ok
        added = representation_document("Scan", "r", file_document(files.origin + "/map", "g", "files"))
        assert mirror.send("POST", "/representation/a", added).ok
        assert mirror.get("/file/a/r/g").status_code == 200


def test_a_closed_reference_stays_closed_under_another_id_with_a_fresh_signature(new_repository):
    signed = "https://files.invalid/t.pdf?token=hunter"
    with new_repository().set("connector", storage="referenced").serving() as repository:
        assert repository.send("POST", "/entity", entity_of((signed + "2", "closed"))).ok
        assert repository.send(
            "PUT", "/entity/e", entity_of(("https://files.invalid/c.pdf", ""), (signed + "3", ""))
        ).ok
        assert "hunter3" not in listed(repository)
