"""A restriction holds where a package breaks its schema, or links it in a way that few packages do."""

import hashlib
import time

import pytest

from support import sample_rights
from support.keys import b64
from support.producer import Answer
from support.sample_packages import descriptor, didl_around, mets_around, section
from support.sample_rights import ALLOWED, CLOSED, DECLARED, METS_FORMS
from support.sample_sips import described, file_document, representation_document, sip

pytestmark = pytest.mark.slow

LOG, MAP = (f"/datastreams/{hashlib.sha256(data).hexdigest()}" for data in (b"calm seas", b"north"))
INCLUDED = '<include xmlns="http://www.w3.org/2001/XInclude" href="rights.xml"/>'
ARC = (
    '<smLinkGrp><smLocatorLink xlink:href="#chapter" xlink:label="c"/><smLocatorLink xlink:href="#page" xlink:label="p"/>'
    '<smArcLink xlink:from="c" xlink:to="p"/></smLinkGrp>'
)


def enveloped(rights):
    return f'<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><Object>{rights}</Object></Signature>'


def file(name, data, links=""):
    return f'<file ID="{name}" MIMETYPE="text/plain" {links}><FContent><binData>{b64(data)}</binData></FContent></file>'


def book(sections, *, on_map="", area="", chapter="", links=""):
    """The page shows the log. The chapter has the map as a file of its own."""
    group = f"<fileGrp>{file('f', b'calm seas')}{file('g', b'north', on_map)}</fileGrp>"
    page = f'<div ID="page"><fptr><area FILEID="f" {area}/></fptr></div>'
    part = f'<div><div ID="chapter" {chapter}><fptr FILEID="g"/></div></div>'
    divisions = f'<div ID="r" TYPE="Representation">{page}</div><div ID="s" TYPE="Representation">{part}</div>'
    top = f'<div TYPE="Intellectual entity" DMDID="d">{divisions}</div>'
    maps = f"<structMap>{top}</structMap>" + (links and f"<structLink>{links}</structLink>")
    return mets_around(section("dmdSec", "d", described("Log")) + f'<amdSec ID="A">{sections}</amdSec>', group, maps)


def linked(rights, **places):
    return book(section("rightsMD", "R", rights), **places)


def declared(content):
    return book(f'<rightsMD ID="R"><mdWrap {DECLARED}><xmlData>{content}</xmlData></mdWrap></rightsMD>')


def article(inside="", beside=""):
    resource = f'<Resource mimeType="text/plain" encoding="base64">{b64(b"calm seas")}</Resource>'
    return didl_around(f"{descriptor(described('Log'))}{inside}<Component>{resource}</Component>", beside)


BOOKS = {
    "no mdWrap": lambda rights: book(f'<rightsMD ID="R">{rights}</rightsMD>'),
    "no section": lambda rights: book(f"<mdWrap><xmlData>{rights}</xmlData></mdWrap>"),
    "inside a signature": lambda rights: linked(enveloped(rights)),
    "area, shared": lambda rights: linked(rights, on_map='ADMID="R"', area='ADMID="R"'),
    "area, by amdSec": lambda rights: linked(rights, on_map='ADMID="A"', area='ADMID="A"'),
    "area, by MDID": lambda rights: linked(rights, on_map='MDID="R"', area='MDID="R"'),
    "fileSec": lambda rights: linked(rights, on_map='ADMID="R"').replace("<fileSec>", '<fileSec ADMID="R">'),
    "smLink": lambda rights: linked(
        rights, chapter='ADMID="R"', links='<smLink xlink:from="chapter" xlink:to="page"/>'
    ),
    "smLinkGrp": lambda rights: linked(rights, chapter='ADMID="R"', links=ARC),
}
ARTICLES = {
    "no Statement": lambda rights: article(f"<Descriptor>{rights}</Descriptor>"),
    "no Descriptor": lambda rights: article(f'<Statement mimeType="text/xml">{rights}</Statement>'),
    "outside the Item": lambda rights: article(beside=descriptor(rights)),
    "inside a signature": lambda rights: article(descriptor(enveloped(rights))),
    "Base64": lambda rights: article(
        f'<Descriptor><Statement mimeType="text/xml" encoding="Base64">{b64(rights.encode())}</Statement></Descriptor>'
    ),
    "file in an Annotation": lambda rights: article(
        '<Annotation><Descriptor><Component><Resource mimeType="text/xml" encoding="base64">'
        f"{b64(rights.encode())}</Resource></Component></Descriptor></Annotation>"
    ),
}
VERDICTS = pytest.mark.parametrize(("rights", "expected"), [(CLOSED, 401), (ALLOWED, 200)], ids=["closed", "allowed"])


def status_after_harvest(new_mirror, press, package):
    press.offer("a", package)
    mirror = new_mirror().follow(press)
    mirror.run("harvest")
    with mirror.serving():
        return mirror.get(LOG).status_code


@VERDICTS
@pytest.mark.parametrize("place", BOOKS)
def test_in_harvested_mets(new_mirror, dspace, place, rights, expected):
    assert status_after_harvest(new_mirror, dspace, BOOKS[place](rights)) == expected


@pytest.mark.parametrize("place", BOOKS)
def test_in_a_sip(repository, place):
    assert repository.send("POST", "/entity", BOOKS[place](CLOSED)).ok
    assert repository.get(LOG).status_code == 401


@VERDICTS
@pytest.mark.parametrize("place", ARTICLES)
def test_in_harvested_didl(new_mirror, bare, place, rights, expected):
    assert status_after_harvest(new_mirror, bare, ARTICLES[place](rights)) == expected


@pytest.mark.parametrize(
    "content",
    [INCLUDED, f'<rights xmlns="info:lc/xmlns/premis-v2">{INCLUDED}</rights>', f"<value><![CDATA[{CLOSED}]]></value>"],
    ids=["included", "partly included", "quoted"],
)
def test_declared_rights_in_xml_that_cannot_be_read(new_mirror, dspace, content):
    assert status_after_harvest(new_mirror, dspace, declared(content)) == 401


def test_in_a_wrapper_in_a_representation(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/map")).ok
    inner = f"<scape:rights>{CLOSED}</scape:rights>" + file_document(files.origin + "/log", "g", "files")
    assert repository.send("POST", "/representation/e", representation_document("Scan", "s", inner)).ok
    assert [repository.get(url).status_code for url in (LOG, MAP)] == [401, 200]


@VERDICTS
def test_added_to_the_mets_of_a_mirror(new_mirror, new_press, bare, rights, expected):
    bare.offer("a", article())
    first = new_mirror().follow(bare)
    first.run("harvest")
    with first.serving():
        document = first.get("/openurl", rft_id="a", svc_id="info:pathways/dip.mets").text
        added = f'<rightsMD xmlns="http://www.loc.gov/METS/"><mdWrap><xmlData>{rights}</xmlData></mdWrap></rightsMD>'
        press = new_press("mets")
        press.offer("a", document.replace("</mets:amdSec>", f"{added}</mets:amdSec>"))
        second = new_mirror().follow(press, allow_hosts=["127.0.0.1"])
        second.run("harvest")
    with second.serving():
        assert second.get(LOG).status_code == expected


REFERENCES = {
    "Component in an Annotation": (
        '<Annotation><Descriptor><Component><Resource mimeType="text/xml" {}/></Component></Descriptor></Annotation>'
    ),
    "Anchor in an Annotation": (
        '<Annotation><Anchor><Descriptor><Statement mimeType="text/xml" {}/></Descriptor></Anchor></Annotation>'
    ),
    "Selection": '<Choice><Selection><Descriptor><Statement mimeType="text/xml" {}/></Descriptor></Selection></Choice>',
    "reference with a label": (
        '<Annotation><Descriptor><Component><Resource mimeType="text/xml" {}>Terms</Resource></Component></Descriptor>'
        "</Annotation>"
    ),
    "no type": "<Annotation><Descriptor><Statement {}/></Descriptor></Annotation>",
    "type in capitals": '<Descriptor><Component><Resource mimeType="text/XML" {}/></Component></Descriptor>',
}


@VERDICTS
@pytest.mark.parametrize("place", REFERENCES)
def test_referred_to_in_didl(new_mirror, bare, files, place, rights, expected):
    files.content["/terms"] = rights.encode()
    bare.offer("a", article(REFERENCES[place].format(f'ref="{files.origin}/terms"')))
    mirror = new_mirror().follow(bare, allow_hosts=["127.0.0.1"])
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get(LOG).status_code == expected


@pytest.mark.parametrize("place", ["Component in an Annotation", "Selection"])
@pytest.mark.parametrize("path", ["/gone", "/notes", "/forbidden", "/no-address"])
def test_a_file_that_may_be_rights_is_no_part_of_a_signed_package(mirror, press, files, place, path):
    press.files["/notes"] = Answer(b"<notes/>")
    url = {"/forbidden": files.origin + "/log", "/no-address": "urn:x:notes"}.get(path, press.origin + path)
    press.offer("a", article(REFERENCES[place].format(f'ref="{url}"')))
    mirror.run("harvest")
    assert mirror.verified("a") == ["signature"]
    assert files.asked == []
    with mirror.serving():
        assert mirror.get(LOG).status_code == 200


@pytest.mark.parametrize(
    "remark",
    [
        '<Component><Resource mimeType="image/png" ref="{}">A picture</Resource></Component>',
        '<Component><Resource mimeType="image/png">{}</Resource></Component>',
        '<Component><Resource mimeType="text/plain" encoding="base64">not * so</Resource></Component>',
    ],
    ids=["reference with a label", "address as text", "broken base64"],
)
def test_a_resource_in_an_annotation_that_carries_no_file_fails_no_record(new_mirror, bare, remark):
    annotation = f"<Annotation><Descriptor>{remark.format(bare.origin + '/gone')}</Descriptor></Annotation>"
    assert status_after_harvest(new_mirror, bare, article(annotation)) == 200


def test_a_statement_that_only_claims_to_be_in_base64_fails_no_record(new_mirror, bare):
    statement = '<Descriptor><Statement mimeType="text/plain" encoding="Base64">not * so</Statement></Descriptor>'
    assert status_after_harvest(new_mirror, bare, article(statement)) == 200


def annotated(url):
    return article(REFERENCES["no type"].format(f'ref="{url}"'))


@pytest.mark.parametrize("answer", [Answer(status=404), Answer(b"<!DOCTYPE html><html>Log in</html>")])
def test_a_file_named_like_rights_restricts_if_it_cannot_be_read(new_mirror, bare, answer):
    bare.files["/rights.xml"] = answer
    assert status_after_harvest(new_mirror, bare, annotated(bare.origin + "/rights.xml")) == 401


def test_rights_that_are_referred_to_hold_until_they_are_read_to_allow(mirror, press):
    for answer, expected in [
        (Answer(CLOSED.encode()), 401),
        (Answer(status=404), 401),
        (Answer(ALLOWED.encode()), 200),
    ]:
        press.files["/terms"] = answer
        press.wait(days=1)
        press.offer("a", annotated(press.origin + "/terms"))
        mirror.run("harvest")
        with mirror.serving():
            assert mirror.get(LOG).status_code == expected


@pytest.mark.parametrize(
    ("rights", "expected"), [(CLOSED, 401), (ALLOWED, 200), ("", 200)], ids=["closed", "open", "gone"]
)
def test_referred_to_in_imported_didl(new_mirror, rights, expected):
    mirror = new_mirror()
    (mirror.folder / "book").mkdir()
    mirror.write("book/didl.xml", annotated("terms"))
    if rights:
        mirror.write("book/terms", rights)
    mirror.run("import", mirror.folder / "book", "--id", "a", "--access", "public")
    with mirror.serving():
        assert mirror.get(LOG).status_code == expected


@VERDICTS
def test_rights_that_were_referred_to_outlast_a_repair(new_mirror, bare, rights, expected):
    bare.files["/terms"] = Answer(rights.encode())
    bare.offer("a", annotated(bare.origin + "/terms"))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    [tape] = mirror.containers("archive-*.xml")
    tape.chmod(0o644)
    tape.write_bytes(tape.read_bytes().replace(b">Log<", b">Lag<"))
    mirror.run("audit", "--repair")
    with mirror.serving():
        assert mirror.get(LOG).status_code == expected


def test_a_sip_whose_links_spread_records_too_far_is_refused(repository, files, monkeypatch):
    monkeypatch.setattr("mirror.formats.metadata.rights._MOST_STEPS_ALONG_LINKS", 2)
    sections = f'<rightsMD ID="R">{METS_FORMS["mdRef"](ALLOWED, lambda _data: files.origin + "/log")}</rightsMD>'
    document = book(sections, chapter='ADMID="R"', links='<smLink xlink:from="chapter" xlink:to="page"/>')
    answer = repository.send("POST", "/entity", document)
    assert answer.status_code == 415
    assert "structLink links metadata over 2 times" in answer.text
    assert files.asked == []


def test_an_office_document_that_an_annotation_refers_to_is_not_collected(new_mirror, bare):
    kind = "application/vnd.openxmlformats-officedocument.wordprocessingml.document"
    statement = f'<Statement mimeType="{kind}" ref="{bare.origin}/gone"/>'
    package = article(f"<Annotation><Descriptor>{statement}</Descriptor></Annotation>")
    assert status_after_harvest(new_mirror, bare, package) == 200


@VERDICTS
@pytest.mark.parametrize("form", ["xmlData", "mdRef"])
@pytest.mark.parametrize("own", ["", 'ADMID="P" '], ids=["bare page", "page with rights that allow"])
def test_a_link_in_a_sip_carries_what_the_rights_say(repository, files, own, form, rights, expected):
    def put(data):
        files.content[path := f"/{len(data)}.xml"] = data
        return files.origin + path

    sections = f'<rightsMD ID="R">{METS_FORMS[form](rights, put)}</rightsMD>'
    sections += own and f'<rightsMD ID="P">{METS_FORMS["mdRef"](ALLOWED, put)}</rightsMD>'
    document = book(sections, chapter='ADMID="R"', links='<smLink xlink:from="chapter" xlink:to="page"/>')
    assert repository.send("POST", "/entity", document.replace('<file ID="f"', f'<file {own}ID="f"')).ok
    assert repository.get(LOG).status_code == expected


@pytest.mark.parametrize("case", ["flattens a group", "flattens the group of an area", "drops the file", "renames it"])
def test_an_edit_closes_no_more_than_the_rights_did(new_repository, files, case):
    mirror = new_repository()
    (folder := mirror.folder / "book").mkdir()
    contents = {"closed.pdf": b"%PDF-closed", "open.pdf": b"%PDF-open"}
    for name, data in contents.items():
        (folder / name).write_bytes(data)
    wrapped = sample_rights.METS_FORMS["xmlData"](sample_rights.CLOSED, None)
    urls = sample_rights.Pair(*contents)
    document = sample_rights.mets_with_rights("e", "Log", urls, wrapped, "pointer to the group")
    if "area" in case:
        document = document.replace('<fptr FILEID="inner"/>', '<fptr><area FILEID="inner"/></fptr>')
    (folder / "mets.xml").write_text(document)
    mirror.run("import", folder, "--access", "public")
    with mirror.serving():
        same = mirror.get("/representation/e/r", "writer").text
        files.content["/again"] = contents["closed.pdf"]
        renamed = file_document(files.origin + "/again", "h", "files") if "renames" in case else ""
        sent = same if "flattens" in case else representation_document("Scan", "r", renamed)
        assert mirror.send("PUT", "/representation/e/r", sent).ok
        answers = [mirror.get(f"/datastreams/{hashlib.sha256(data).hexdigest()}", None) for data in contents.values()]
    assert [answer.status_code for answer in answers] == [401, 200]


CHAIN = "".join(f'<smLink xlink:from="c{number}" xlink:to="c{number + 1}"/>' for number in range(5000))
LOCATORS = "".join(f'<smLocatorLink xlink:href="#c{number}"/>' for number in range(4700, 5001))


@pytest.mark.parametrize(
    ("links", "first"),
    [(CHAIN, 0), (f"<smLinkGrp>{LOCATORS}{'<smArcLink/>' * 200}</smLinkGrp>", 4999)],
    ids=["chain", "arcs between all"],
)
def test_many_links_cost_no_more_than_their_number(new_mirror, dspace, links, first):
    divisions = "".join(f'<div ID="c{n}"' + ' ADMID="R"' * (n >= first) + "/>" for n in range(5000))
    last = '<div ID="c5000"><fptr FILEID="f"/></div>'
    document = linked(CLOSED, links=links).replace('<div ID="chapter"', f'{divisions}{last}<div ID="chapter"')
    started = time.process_time()
    assert status_after_harvest(new_mirror, dspace, document) == 401
    assert time.process_time() - started < 10
