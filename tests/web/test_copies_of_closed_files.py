"""A copy of a closed file stays out of open metadata after an edit, also on the next hop."""

import re

import pytest

from support.mirror_driver import PASSWORD
from support.producer import Answer
from support.sample_packages import descriptor, didl_around
from support.sample_rights import CLOSED
from support.sample_sips import described, file_document, representation_document, sip
from support.sample_theses import (
    OPEN_ABSTRACT,
    THESIS,
    offer,
)

pytestmark = pytest.mark.slow


TEXT = "THE-FULL-TEXT " * 200
DC = "http://purl.org/dc/elements/1.1/"
ARTICLE = f'<article xmlns="urn:x" xmlns:dc="{DC}"><dc:title>Log</dc:title><body>{TEXT}</body></article>'
MODS = f'<mods xmlns="http://www.loc.gov/mods/v3"><titleInfo><title>Log</title></titleInfo><extension><body xmlns="urn:x">{TEXT}</body></extension></mods>'
OAI_DC = f'<dc xmlns="http://www.openarchives.org/OAI/2.0/oai_dc/" xmlns:dc="{DC}"><dc:title>Log</dc:title><body xmlns="urn:x">{TEXT}</body></dc>'


def shows(mirror, word="THE-FULL-TEXT", path="/oai"):
    return word in mirror.get(path, verb="ListRecords", metadataPrefix="didl").text


def with_a_copy(bare, name, record=ARTICLE, rights="", more="", content=None):
    on_the_item, on_the_file = (descriptor(record), "") if name == "dc.xml" else ("", descriptor(record))
    bare.files[f"/{name}"] = Answer((content or record).encode())
    resource = f'<Resource mimeType="text/xml" ref="{bare.origin}/{name}"/>'
    bare.wait(days=1)
    bare.offer("a", didl_around(f'{on_the_item}<Component id="f">{rights}{on_the_file}{resource}</Component>{more}'))


def put_back(mirror, route="/entity/a"):
    assert mirror.send("PUT", route, mirror.get(route, "writer").text).ok


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize("way", ["partner", "bag", "tapes"])
def test_a_copy_stays_hidden_at_the_next_mirror(new_repository, new_mirror, bare, tmp_path, way, is_edited):
    with_a_copy(bare, "dc.xml", rights=descriptor(CLOSED))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    other = new_mirror()
    with mirror.serving():
        if is_edited:
            put_back(mirror)
        assert not shows(mirror)
        if way == "partner":
            other.follow(mirror, username="reader", password_file=other.write("password", PASSWORD)).run("harvest")
    if way == "bag":
        mirror.run("export", "a", tmp_path / "bag", "--format", "bagit")
        other.run("import", tmp_path / "bag", "--access", "public")
    if way == "tapes":
        other.run("import", mirror.state, "--access", "public")
    with other.serving():
        assert other.get("/file/a/original/f").status_code == 401
        assert not shows(other)


@pytest.mark.parametrize("record", [MODS, OAI_DC], ids=["mods", "oai_dc"])
@pytest.mark.parametrize("name", ["dc.xml", "t.xml"])
def test_a_copy_in_a_known_schema_stays_hidden_when_it_is_put_back(new_repository, bare, name, record):
    with_a_copy(bare, name, record)
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        assert not shows(mirror)
        put_back(mirror)
        assert not shows(mirror)


def test_a_target_gets_no_copy_of_a_closed_file_that_an_edit_has_dropped(new_repository, bare):
    bare.files["/a.pdf"] = Answer(THESIS)
    other = f'<Component id="g"><Resource mimeType="application/pdf" ref="{bare.origin}/a.pdf"/></Component>'
    with_a_copy(bare, "dc.xml", rights=descriptor(CLOSED), more=other)
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        kept = file_document(f"{mirror.url}/file/a/original/g/1", "g", "files")
        assert mirror.send("PUT", "/representation/a/original", representation_document("S", "original", kept)).ok
        assert not shows(mirror)
        mirror.run("deliver")
        assert not shows(target)


def test_a_target_hides_the_copy_of_a_file_that_is_closed_later(new_repository, bare):
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    with mirror.serving(), target.serving():
        for rights in ("", descriptor(CLOSED)):
            with_a_copy(bare, "dc.xml", rights=rights)
            mirror.run("harvest")
            mirror.run("deliver")
        assert not shows(mirror, path="/oai/packages")
        assert not shows(target, path="/oai/packages")


def test_a_copy_in_a_delivered_entity_stays_hidden_when_its_file_is_replaced(new_repository, bare, files):
    with_a_copy(bare, "t.xml")
    target = new_repository().set("connector", access="restricted")
    mirror = new_repository().follow(bare).deliver_to(target)
    with mirror.serving(), target.serving():
        mirror.run("harvest")
        mirror.run("deliver")
        assert not shows(target)
        [entity] = target.offered(user="reader")
        body = representation_document("Scan", "original", file_document(files.origin + "/map", "f", "files"))
        assert target.send("PUT", f"/representation/{entity}/original", body).ok
        assert not shows(target)


def test_a_copy_stays_hidden_when_an_old_version_is_put_back(new_repository, bare):
    with_a_copy(bare, "dc.xml")
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    offer(bare, OPEN_ABSTRACT)
    mirror.run("harvest")
    with mirror.serving():
        assert not shows(mirror, path="/oai/packages")
        assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a/1", "writer").text).ok
        assert not shows(mirror)


def test_a_copy_stays_hidden_when_a_put_drops_its_file_and_leaves_its_section(new_repository, bare):
    with_a_copy(bare, "t.xml")
    mirror = new_repository().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        body = re.sub(r"<mets:file .*?</mets:file>|<mets:fptr [^>]*/>", "", mirror.get("/entity/a", "writer").text)
        assert mirror.send("PUT", "/entity/a", body).ok
        assert not shows(mirror)


@pytest.mark.parametrize("way", ["didl", "mets", "delivery"])
def test_a_copy_in_a_known_schema_stays_hidden_after_a_hop(new_repository, new_mirror, bare, way):
    with_a_copy(bare, "t.xml", OAI_DC, rights=descriptor(CLOSED) if way != "delivery" else "")
    other = new_repository()
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    if way == "delivery":
        with mirror.deliver_to(other).serving(), other.serving():
            mirror.run("deliver")
            with_a_copy(bare, "t.xml", OAI_DC, rights=descriptor(CLOSED))
            mirror.run("harvest")
            mirror.run("deliver")
    else:
        login = {"username": "reader", "password_file": other.write("password", PASSWORD)}
        with mirror.serving():
            other.follow(mirror, metadata_prefix=way, **login).run("harvest")
    with mirror.serving(), other.serving():
        assert not shows(mirror, path="/oai/packages")
        assert not shows(other, path="/oai/packages")


def test_a_copy_in_a_deposit_stays_hidden_when_its_file_is_renamed(new_repository, files):
    files.content["/dc.xml"] = ARTICLE.encode()
    sent = sip(files.origin + "/dc.xml", streams="").replace("log.txt", "dc.xml").replace("text/plain", "text/xml")
    with new_repository().set("connector", access="restricted").serving() as repository:
        assert repository.send("POST", "/entity", sent.replace(described("Harbour log"), ARTICLE)).ok
        assert not shows(repository)
        shown = repository.get("/entity/e", "writer").text
        assert repository.send("PUT", "/entity/e", shown.replace("dc.xml", "article.xml")).ok
        assert not shows(repository)


OAI = "http://www.openarchives.org/OAI/2.0/oai_dc/"
GENUINE = '<mods xmlns="http://www.loc.gov/mods/v3"><titleInfo><title>Log</title></titleInfo><extension><degree xmlns="urn:etd">THE-DEGREE</degree></extension></mods>'


def pdf(bare, rights=""):
    bare.files["/a.pdf"] = Answer(THESIS)
    return f'<Component id="g">{rights}<Resource mimeType="application/pdf" ref="{bare.origin}/a.pdf"/></Component>'


def replace_the_file(mirror, files, entity="a"):
    body = representation_document("Scan", "original", file_document(files.origin + "/map", "f", "files"))
    assert mirror.send("PUT", f"/representation/{entity}/original", body).ok


@pytest.mark.parametrize("way", ["get", "delivery", "edit"])
def test_a_genuine_record_of_an_open_asset_is_not_altered(new_repository, bare, way):
    with_a_copy(bare, "tei.xml", GENUINE, content="<TEI/>")
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        if way == "get":
            assert "mayCopyAFile" not in mirror.get("/metadata/a/original/f/DESCRIPTIVE").text
        elif way == "delivery":
            mirror.run("deliver")
            assert not shows(target, "mayCopyAFile")
        else:
            assert mirror.send("POST", "/representation/a", representation_document("S", "r")).ok
            assert not shows(mirror, "mayCopyAFile")


def test_an_open_dc_xml_costs_no_description(new_repository, bare):
    first = f'<dc xmlns="{OAI}" xmlns:dc="{DC}"><dc:title>Log</dc:title></dc>'
    with_a_copy(bare, "dc.xml", first, more=descriptor(GENUINE) + pdf(bare, descriptor(CLOSED)))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get("/file/a/original/f").status_code == 200
        assert shows(mirror, "THE-DEGREE")


def test_a_target_gets_the_whole_description_once_an_embargo_has_ended(new_repository, bare):
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    for rights in (descriptor(CLOSED), ""):
        with_a_copy(bare, "dc.xml", GENUINE, more=pdf(bare, rights), content="<dc/>")
        mirror.run("harvest")
    with mirror.serving(), target.serving():
        assert [mirror.get(f"/file/a/original/{name}").status_code for name in "fg"] == [200, 200]
        mirror.run("deliver")
        [entity] = target.offered(user="reader")
        assert "THE-DEGREE" in target.get(f"/entity/{entity}", "writer").text


@pytest.mark.parametrize("then", ["delivery", "edit"])
def test_a_copy_that_came_by_way_of_mets_stays_hidden(new_repository, bare, files, then):
    with_a_copy(bare, "t.xml", OAI_DC, rights=descriptor(CLOSED))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    other, target = new_repository(), new_repository()
    login = {"username": "reader", "password_file": other.write("password", PASSWORD)}
    with mirror.serving():
        other.follow(mirror, metadata_prefix="mets", **login).deliver_to(target).run("harvest")
    with other.serving(), target.serving():
        assert not shows(other)
        if then == "edit":
            replace_the_file(other, files)
            assert not shows(other)
        else:
            other.run("deliver")
            [entity] = target.offered(user="reader")
            assert "THE-FULL-TEXT" not in target.get(f"/entity/{entity}", "writer").text


@pytest.mark.parametrize("is_edited", [False, True])
@pytest.mark.parametrize("record", [ARTICLE, OAI_DC], ids=["article", "oai_dc"])
def test_a_copy_of_dc_xml_stays_hidden_after_a_hop_in_mets(new_repository, bare, record, is_edited):
    with_a_copy(bare, "dc.xml", record, rights=descriptor(CLOSED))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    other = new_repository()
    login = {"username": "reader", "password_file": other.write("password", PASSWORD)}
    with mirror.serving():
        if is_edited:
            assert mirror.send("PUT", "/entity/a", mirror.get("/entity/a", "writer").text).ok
        other.follow(mirror, metadata_prefix="mets", **login).run("harvest")
    with other.serving():
        assert not shows(other)


def test_a_marked_copy_stays_hidden_when_an_open_file_takes_the_place_of_its_own(new_repository, bare, files):
    with_a_copy(bare, "t.xml", rights=descriptor(CLOSED))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        body = mirror.get("/entity/a", "writer").text.replace(
            f"{mirror.url}/file/a/original/f/1", files.origin + "/map"
        )
        body = re.sub(r' (SIZE|CHECKSUM|CHECKSUMTYPE|m:\w+)="[^"]*"', "", body)
        body = re.sub(r"<(\w+:)?restriction>.*?</(\w+:)?restriction>", "", body)
        answer = mirror.send("PUT", "/entity/a", body)
        assert answer.ok, answer.text
        assert mirror.get("/file/a/original/f/1").status_code == 401
        assert not shows(mirror)


def edit(mirror):
    assert mirror.send("POST", "/representation/a", representation_document("S", "r")).ok


def delivered(mirror, target):
    mirror.run("deliver")
    [entity] = target.offered(user="reader")
    return target.get(f"/entity/{entity}", "writer").text


@pytest.mark.parametrize("where", ["oai", "target"])
def test_an_edit_costs_no_description_if_only_a_pdf_is_closed(new_repository, bare, where):
    on_the_xml = GENUINE.replace("THE-DEGREE", "other")
    with_a_copy(bare, "tei.xml", on_the_xml, content="<TEI/>", more=descriptor(GENUINE) + pdf(bare, descriptor(CLOSED)))
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        assert shows(mirror, "THE-DEGREE")
        edit(mirror)
        assert mirror.get("/file/a/original/f").status_code == 200
        kept = shows(mirror, "THE-DEGREE") if where == "oai" else "THE-DEGREE" in delivered(mirror, target)
        assert kept


@pytest.mark.parametrize("where", ["edit", "target"])
def test_the_record_of_an_open_mods_file_stays_whole_beside_a_closed_pdf(new_repository, bare, where):
    with_a_copy(bare, "mods.xml", GENUINE, more=pdf(bare, descriptor(CLOSED)))
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        assert shows(mirror, "THE-DEGREE")
        edit(mirror) if where == "edit" else mirror.run("deliver")
        assert mirror.get("/file/a/original/f").status_code == 200
        kept = shows(mirror if where == "edit" else target, "THE-DEGREE")
        assert kept


def test_a_description_that_an_editor_wrote_reaches_the_target_whole(new_repository, bare):
    on_the_xml = GENUINE.replace("THE-DEGREE", "other")
    with_a_copy(bare, "tei.xml", on_the_xml, content="<TEI/>")
    target = new_repository()
    mirror = new_repository().follow(bare, access="restricted").deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        assert mirror.send("PUT", "/metadata/a/DESCRIPTIVE", GENUINE).ok
        assert "THE-DEGREE" in mirror.get("/entity/a", "writer").text
        kept = "THE-DEGREE" in delivered(mirror, target)
        assert kept


@pytest.mark.parametrize("change", ["replace"])
def test_a_copy_of_a_file_in_utf_16_stays_hidden_at_the_next_mirror(new_repository, new_mirror, bare, files, change):
    name = "dc.xml" if change == "put_back" else "t.xml"
    with_a_copy(bare, name, rights=descriptor(CLOSED))
    bare.files[f"/{name}"] = Answer(('<?xml version="1.0" encoding="UTF-16"?>\n' + ARTICLE).encode("utf-16"))
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    other = new_mirror()
    with mirror.serving():
        assert not shows(mirror)
        if change == "put_back":
            put_back(mirror)
        else:
            body = representation_document("Scan", "original", file_document(files.origin + "/map", "f", "files"))
            assert mirror.send("PUT", "/representation/a/original", body).ok
        hidden_here = not shows(mirror)
        assert hidden_here
        other.follow(mirror, username="reader", password_file=other.write("password", PASSWORD)).run("harvest")
    with other.serving():
        leaks = shows(other)
        assert not leaks


def test_the_mods_of_a_wholly_open_asset_gets_no_foreign_attribute(new_repository, bare):
    with_a_copy(bare, "mods.xml", GENUINE)
    mirror = new_repository().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert "mayCopyAFile" not in mirror.get("/metadata/a/original/f/DESCRIPTIVE").text


def test_an_edit_costs_no_description_once_an_embargo_has_ended(new_repository, bare):
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    for rights in (descriptor(CLOSED), ""):
        with_a_copy(bare, "dc.xml", GENUINE, more=pdf(bare, rights))
        mirror.run("harvest")
    with mirror.serving(), target.serving():
        edit(mirror)
        assert [mirror.get(f"/file/a/original/{name}").status_code for name in "fg"] == [200, 200]
        kept = "THE-DEGREE" in delivered(mirror, target)
        assert kept


def test_a_copy_that_an_edit_has_moved_with_no_mark_stays_hidden(new_repository, bare):
    with_a_copy(bare, "t.xml")
    target = new_repository()
    mirror = new_repository().follow(bare, access="restricted").deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        body = re.sub(r"<mets:file .*?</mets:file>|<mets:fptr [^>]*/>", "", mirror.get("/entity/a", "writer").text)
        body, marks = re.subn(r' \w+:mayCopyAFile="\w+"', "", body)
        assert marks
        assert mirror.send("PUT", "/entity/a", body).ok
        assert not shows(mirror)
        mirror.run("deliver")
        [entity] = target.offered(user="reader")
        assert "THE-FULL-TEXT" not in target.get(f"/entity/{entity}", "writer").text


@pytest.mark.parametrize("where", ["oai", "target"])
@pytest.mark.parametrize("size", ["same", "tiny"])
def test_a_description_is_whole_once_an_edit_ends_the_embargo(new_repository, bare, where, size):
    with_a_copy(
        bare,
        "t.xml",
        GENUINE,
        rights=descriptor(CLOSED),
        content="<TEI>" + "x" * (30000 if size == "tiny" else 300) + "</TEI>",
    )
    target = new_repository()
    mirror = new_repository().follow(bare).deliver_to(target)
    mirror.run("harvest")
    with mirror.serving(), target.serving():
        body = mirror.get("/entity/a", "writer").text
        body = re.sub(r"<(\w+:)?restriction>.*?</(\w+:)?restriction>", "", body)
        assert ("mayCopyAFile" in body) == (size == "same")
        body = re.sub(r' m:(?!mayCopy)\w+="[^"]*"', "", body)
        body = re.sub(r"<mets:rightsMD.*?</mets:rightsMD>", "", body, flags=re.S)
        body = re.sub(r' ADMID="[^"]*"', "", body)
        answer = mirror.send("PUT", "/entity/a", body)
        assert answer.ok, answer.text
        assert mirror.get("/file/a/original/f").status_code == 200, body
        kept = shows(mirror, "THE-DEGREE") if where == "oai" else "THE-DEGREE" in delivered(mirror, target)
        assert kept
