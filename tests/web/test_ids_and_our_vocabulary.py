"""Neither the ids in a package nor its use of our vocabulary makes it unreadable, or leads its rights astray."""

import hashlib
import tracemalloc
from itertools import product

import pytest

from mirror.formats import xml
from mirror.formats.metadata.rights import restricted_datastreams
from mirror.formats.packages.registry import only_package, read_package

from support.keys import b64
from support.producer import Answer
from support.sample_packages import descriptor, didl_around, mets_around, section
from support.sample_rights import ALLOWED, CLOSED, DIDL_FORMS, METS_FORMS
from support.sample_sips import described, file_document, representation_document, sip

OURS = 'xmlns:m="urn:oai-mirror:format:1"'
LOG, MAP = (f"/datastreams/{hashlib.sha256(data).hexdigest()}" for data in (b"calm seas", b"north"))
DESCRIBED = section("dmdSec", "d", described("Log"))


def file(name, data, inner=""):
    return f'<file ID="{name}" MIMETYPE="text/plain"><FContent><binData>{b64(data)}</binData></FContent>{inner}</file>'


def book(files, target, rights, sections=DESCRIBED):
    division = f'<div ID="r" TYPE="Representation" ADMID="R"><fptr FILEID="{target}"/></div>'
    maps = f'<structMap><div TYPE="Intellectual entity">{division}</div></structMap>'
    return mets_around(sections + section("rightsMD", "R", rights), f"<fileGrp>{files}</fileGrp>", maps, "e")


def harvested(new_mirror, press, package, expect=0):
    press.offer("a", package)
    mirror = new_mirror().follow(press)
    mirror.run("harvest", expect=expect)
    return mirror


CATALOGUED = '<dmdSec ID="d"><mdRef MDTYPE="MARC" xlink:href="urn:x:1"/></dmdSec>'
CLASHES = {
    "an id that we would make up": (file("ds1", b"calm seas") + file("ds2", b"north"), "ds1", CATALOGUED, 200),
    "two files": (file("f", b"north") + file("f", b"calm seas"), "f", DESCRIBED, 401),
    "a stream and a file": (file("g", b"north", '<stream ID="f"/>') + file("f", b"calm seas"), "f", DESCRIBED, 401),
}


@pytest.mark.parametrize("name", CLASHES)
@pytest.mark.parametrize("rights", [CLOSED, ALLOWED], ids=["closed", "allowed"])
def test_rights_find_a_file_whose_id_clashes(new_mirror, dspace, name, rights):
    files, target, sections, other = CLASHES[name]
    with harvested(new_mirror, dspace, book(files, target, rights, sections)).serving() as mirror:
        found = [mirror.get(url).status_code for url in (LOG, MAP)]
    assert found == ([401, other] if rights is CLOSED else [200, 200])


@pytest.mark.parametrize("name", ["an id that we would make up", "a stream and a file"])
def test_rights_find_a_deposited_file_whose_id_clashes(repository, name):
    files, target, sections, _ = CLASHES[name]
    assert repository.send("POST", "/entity", book(files, target, CLOSED, sections)).ok
    assert repository.get(LOG).status_code == 401


def test_a_nameless_bitstream_takes_no_id_of_a_file(repository):
    files = file("f", b"north") + file("f-1", b"calm seas")
    first = '<div TYPE="File"><fptr FILEID="f"/><div TYPE="Bitstream"/></div>'
    document = book(files, "f-1", ALLOWED).replace('<fptr FILEID="f-1"/>', first + first.replace('"f"', '"f-1"'))
    assert repository.send("POST", "/entity", document).ok
    assert repository.get("/file/e/r/f-1").content == b"calm seas"


def test_a_record_that_looks_like_one_of_our_parts_stays_a_record(new_mirror, dspace):
    record = f'<m:part {OURS} holding="x">{CLOSED}</m:part>'
    mirror = harvested(new_mirror, dspace, book(file("f", b"calm seas"), "f", record))
    mirror.run("reindex")
    with mirror.serving():
        assert [mirror.get(url).status_code for url in ("/entity/a", LOG)] == [200, 401]


def test_a_map_that_holds_a_file_is_refused_but_can_be_read_if_stored(new_mirror, dspace, monkeypatch):
    facts = section("techMD", "p", f'<m:package {OURS} asset="a" version="1"/>')
    facts += section("techMD", "i", f'<m:item {OURS} kind="map"/>')
    maps = '<structMap><div><div ADMID="i"><fptr FILEID="f"/></div></div></structMap>'
    package = mets_around(facts, f"<fileGrp>{file('f', b'calm seas')}</fileGrp>", maps)
    assert harvested(new_mirror, dspace, package, expect=1).failed() == {"a": "malformed"}
    with monkeypatch.context() as patch:
        patch.setattr("mirror.formats.packages.mirror_mets_reader.split_off_maps", lambda root: (root, ()))
        mirror = harvested(new_mirror, dspace, package)
    mirror.run("reindex")
    with mirror.serving():
        assert mirror.get("/file/a/original/f").content == b"calm seas"


def test_rights_in_a_file_whose_id_is_not_unique_are_refused(new_mirror, bare):
    record = f'<Descriptor><Statement {OURS} m:role="rights" m:file="f"/></Descriptor>'
    texts = (CLOSED, "calm seas")
    files = "".join(f'<Component id="f"><Resource mimeType="text/xml">{text}</Resource></Component>' for text in texts)
    assert harvested(new_mirror, bare, didl_around(record + files), expect=1).failed() == {"a": "malformed"}


def test_rights_inside_our_text_element_hold_in_the_mets_that_we_expose(new_mirror, bare):
    rights = f"<m:text {OURS}>{CLOSED}</m:text>"
    content = f'<Component>{descriptor(rights)}<Resource mimeType="text/plain">north</Resource></Component>'
    content += '<Component><Resource mimeType="text/plain">calm seas</Resource></Component>'
    with harvested(new_mirror, bare, didl_around(content)).serving() as mirror:
        exposed = mirror.get("/oai?verb=GetRecord&metadataPrefix=mets&identifier=a").content
    package = read_package(only_package(xml.parse(exposed))).package
    assert restricted_datastreams(package, None) == {"ds1"}


def test_rights_beside_one_of_our_parts_hold_on_an_item(new_mirror, bare):
    part = f"<Descriptor>{descriptor(CLOSED)}<Statement><m:part {OURS}/></Statement></Descriptor>"
    content = part + '<Component><Resource mimeType="text/plain">calm seas</Resource></Component>'
    with harvested(new_mirror, bare, didl_around(content)).serving() as mirror:
        assert mirror.get(LOG).status_code == 401


def test_a_record_with_no_id_is_not_stored_again_for_each_link(new_mirror, bare):
    first = f'<Descriptor><Statement {OURS} m:role="technical" m:key="1">{"x" * 200_000}</Statement></Descriptor>'
    mirror = harvested(new_mirror, bare, didl_around(first + descriptor(f'<m:same {OURS} as="1"/>') * 100))
    [tape] = mirror.containers("archive-*.xml")
    assert tape.stat().st_size < 10 << 20
    mirror.run("show", "a")


def test_a_representation_that_is_put_back_keeps_records_that_are_not_inline_xml(repository, files):
    files.content["/notes.xml"] = b"<notes/>"
    sections = f'<techMD ID="u"><mdRef xlink:href="{files.origin}/notes.xml"/></techMD>'
    sections += f'<techMD ID="v"><mdWrap><binData>{b64(b"tide")}</binData></mdWrap></techMD></amdSec>'
    document = sip(files.origin + "/log", streams="").replace('ADMID="t"', 'ADMID="u v"').replace("</amdSec>", sections)
    assert repository.send("POST", "/entity", document).ok
    assert repository.send("PUT", "/representation/e/r", repository.get("/representation/e/r").text).ok
    for part in ("r", "r/f"):
        found = {repository.get(f"/metadata/e/{part}/TECHNICAL-{place}").content for place in (1, 2)}
        assert found == {b"<notes/>", b"tide"}


def test_rights_in_base64_in_a_representation_hold(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/map")).ok
    inner = f'<m:text {OURS} encoding="base64">{b64(CLOSED.encode())}</m:text>'
    inner += file_document(files.origin + "/log", "g", "files")
    assert repository.send("POST", "/representation/e", representation_document("Scan", "s", inner)).ok
    assert [repository.get(url).status_code for url in (LOG, MAP)] == [401, 200]


def test_an_annotation_finds_a_component_whose_id_clashes(new_mirror, bare):
    first, second = (f'<Resource mimeType="text/plain">{text}</Resource>' for text in ("north", "calm seas"))
    annotation = f'<Annotation target="#ds1">{descriptor(CLOSED)}</Annotation>'
    content = f'<Item><Component>{first}</Component>{annotation}</Item><Component id="ds1">{second}</Component>'
    with harvested(new_mirror, bare, didl_around(content)).serving() as mirror:
        assert mirror.get(LOG).status_code == 401


def test_a_section_that_many_files_link_takes_little_memory(new_mirror, dspace):
    files = "".join(file(f"f{n}", b"calm seas").replace("<file", '<file ADMID="R"') for n in range(300))
    package = book(files, "f0", f"<notes>{'x' * 500_000}</notes>")
    tracemalloc.start()
    try:
        harvested(new_mirror, dspace, package)
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()


def test_an_entity_with_mets_in_a_record_can_be_put_back(repository, bare):
    record = descriptor(book(file("f", b"north"), "f", ALLOWED))
    bare.offer(
        "a", didl_around(f'{record}<Component id="f"><Resource mimeType="text/plain">tide</Resource></Component>')
    )
    repository.follow(bare).run("harvest")
    answer = repository.send("PUT", "/entity/a", repository.get("/entity/a?useReferences=no").text)
    assert answer.ok, answer.text


def test_a_record_that_quotes_our_facts_costs_no_file(new_mirror, bare):
    record = descriptor(f'{described("Log")}<m:datastream {OURS} holding="link"/>')
    content = f'<Component>{record}<Resource mimeType="text/plain">calm seas</Resource></Component>'
    with harvested(new_mirror, bare, didl_around(content)).serving() as mirror:
        assert mirror.get(LOG).content == b"calm seas"


def test_rights_hold_if_another_map_stands_before_a_mirrors_map_of_contents(new_mirror, dspace):
    facts = section("techMD", "p", f'<m:package {OURS} asset="a" version="1"/>') + section("rightsMD", "R", CLOSED)
    facts += section("techMD", "i", f'<m:item {OURS} kind="group" records="R"/>')
    maps = '<structMap><div><fptr FILEID="f"/></div></structMap>'
    maps += '<structMap TYPE="contents"><div><div ADMID="i"><fptr FILEID="f"/></div></div></structMap>'
    package = mets_around(facts, f"<fileGrp>{file('f', b'calm seas')}</fileGrp>", maps)
    with harvested(new_mirror, dspace, package).serving() as mirror:
        assert mirror.get(LOG).status_code == 401


def test_encoded_rights_hold_inside_a_record_of_any_form(new_mirror, bare):
    def put(data):
        path = f"/{len(bare.files)}.xml"
        bare.files[path] = Answer(data)
        return bare.origin + path

    expected = {}
    for outer, inner, rights in product(DIDL_FORMS, ("escaped", "binData"), (CLOSED, ALLOWED)):
        name = f"{outer}-{inner}-{len(expected)}"
        record = DIDL_FORMS[outer](mets_around(f'<rightsMD ID="R">{METS_FORMS[inner](rights, put)}</rightsMD>'), put)
        bare.offer(
            name, didl_around(f'{record}<Component><Resource mimeType="text/plain">{name}</Resource></Component>')
        )
        expected[name] = 401 if rights is CLOSED else 200
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        urls = {name: f"/datastreams/{hashlib.sha256(name.encode()).hexdigest()}" for name in expected}
        assert {name: mirror.get(url).status_code for name, url in urls.items()} == expected


@pytest.mark.parametrize("references", ["yes", "no"])
def test_a_record_that_looks_like_our_facts_survives_being_put_back(repository, references):
    record = f'<m:fragments {OURS}><m:item label="high tide"/></m:fragments>'
    document = book(file("f", b"calm seas"), "f", ALLOWED, DESCRIBED + section("techMD", "t", record))
    assert repository.send("POST", "/entity", document.replace('ADMID="R"', 'ADMID="R t"')).ok
    answer = repository.send("PUT", "/entity/e", repository.get(f"/entity/e?useReferences={references}").text)
    assert answer.ok, answer.text
    assert "high tide" in repository.get("/metadata/e/r/TECHNICAL").text


@pytest.mark.parametrize("kind", ["record", "rights", "file"])
def test_what_stands_beside_our_facts_of_a_part_is_kept(new_mirror, bare, kind):
    bare.files["/terms.xml"] = Answer(CLOSED.encode())
    beside = {
        "record": '<Statement mimeType="text/plain">high tide</Statement>',
        "rights": f'<Statement mimeType="text/xml" ref="{bare.origin}/terms.xml"/>',
        "file": '<Component><Resource mimeType="text/plain">north</Resource></Component>',
    }[kind]
    both = f'<Descriptor>{beside}<Statement mimeType="text/xml"><m:part {OURS} id="p"/></Statement></Descriptor>'
    package = didl_around(f'<Component>{both}<Resource mimeType="text/plain">calm seas</Resource></Component>')
    with harvested(new_mirror, bare, package).serving() as mirror:
        assert mirror.get(LOG).status_code == (401 if kind == "rights" else 200)
        assert mirror.get(MAP).status_code == (200 if kind == "file" else 404)
        assert ("high tide" in "".join(mirror.record("a").itertext())) == (kind == "record")
