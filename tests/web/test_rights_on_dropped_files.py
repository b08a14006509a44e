"""A version that restricts, and lacks the files that it means, closes them in the earlier versions."""

import time

import pytest

from support.damage import lose_catalog
from support.producer import Answer
from support.sample_imports import PDF
from support.sample_packages import descriptor, didl_around, dublin_core, mets_around, section
from support.sample_rights import CLOSED, DIDL_FORMS, METS_FORMS
from support.sample_sips import described
from support.sample_theses import ABSTRACT, THESIS, status

pytestmark = pytest.mark.slow


def thesis(press, name="t.pdf", rights=""):
    resource = f'<Resource mimeType="application/pdf" ref="{press.origin}/{name}"/>'
    return didl_around(f"{descriptor(dublin_core('Thesis'))}<Component>{rights}{resource}</Component>")


def putter(press):
    def put(content):
        press.files["/terms"] = Answer(content)
        return press.origin + "/terms"

    return put


@pytest.mark.parametrize("place", ["whole", "info"])
@pytest.mark.parametrize("form", DIDL_FORMS)
def test_didl_that_restricts_and_drops_every_file_closes_the_earlier_ones(new_mirror, bare, form, place):
    mirror = new_mirror().follow(bare)
    bare.files["/t.pdf"] = Answer(THESIS)
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    bare.wait(days=1)
    rights, title = DIDL_FORMS[form](CLOSED, putter(bare)), descriptor(dublin_core("Thesis"))
    info = f"<DIDLInfo>{rights.strip().removeprefix('<Descriptor>').removesuffix('</Descriptor>')}</DIDLInfo>"
    bare.offer("a", didl_around(title + rights) if place == "whole" else didl_around(title, info))
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("place", ["unlinked", "top division", "inner division", "empty group"])
@pytest.mark.parametrize("form", ["xmlData", "binData", "escaped", "mdRef"])
def test_mets_that_restricts_and_drops_every_file_closes_the_earlier_ones(new_mirror, dspace, form, place):
    mirror = new_mirror().follow(dspace)
    dspace.files["/t.pdf"] = Answer(THESIS)
    title = section("dmdSec", "d", described("Thesis"))
    file = f'<file ID="f" MIMETYPE="application/pdf"><FLocat xlink:href="{dspace.origin}/t.pdf"/></file>'
    maps = '<structMap><div DMDID="d"><div><fptr FILEID="f"/></div></div></structMap>'
    dspace.offer("a", mets_around(title, f'<fileGrp ID="r" USE="ORIGINAL">{file}</fileGrp>', maps))
    mirror.run("harvest")
    dspace.wait(days=1)

    def on(name):
        return ' ADMID="R"' if name == place else ""

    rights = f'<amdSec><rightsMD ID="R">{METS_FORMS[form](CLOSED, putter(dspace))}</rightsMD></amdSec>'
    group = '<fileGrp ID="r" USE="ORIGINAL" ADMID="R"/>' if place == "empty group" else ""
    maps = f'<structMap><div DMDID="d"{on("top division")}><div{on("inner division")}/></div></structMap>'
    dspace.offer("a", mets_around(title + rights, group, maps))
    mirror.run("harvest")
    assert status(mirror) == 401


def test_a_failed_record_that_restricts_and_names_no_file_closes_the_earlier_ones(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.files |= {"/t.pdf": Answer(THESIS), "/notes": Answer(status=503)}
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    bare.wait(days=1)
    note = (
        f'<Annotation><Descriptor><Statement mimeType="text/xml" ref="{bare.origin}/notes"/></Descriptor></Annotation>'
    )
    bare.offer("a", didl_around(descriptor(dublin_core("Thesis")) + descriptor(CLOSED) + note))
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


def oai_dc(*fields):
    said = "".join(f"<dc:{name}>{value}</dc:{name}>" for name, value in (("title", "Thesis"), *fields))
    return f'<dc xmlns="http://www.openarchives.org/OAI/2.0/oai_dc/" xmlns:dc="http://purl.org/dc/elements/1.1/">{said}</dc>'


def landing_page(head=""):
    page = f"<html><head><title>Thesis</title>{head}</head><body><h1>Thesis</h1><p>On tides.</p></body></html>"
    return Answer(page.encode(), headers={"Content-Type": "text/html"})


@pytest.mark.parametrize("page", ["none", "names no file", "refused", "names the file"])
def test_a_platform_record_that_becomes_restricted_and_hides_its_file_closes_it(new_mirror, new_press, page):
    press = new_press("oai_dc")
    mirror = new_mirror().follow(press)
    press.files["/t.pdf"] = Answer(THESIS)
    press.files["/item/1"] = landing_page(f'<meta name="citation_pdf_url" content="{press.origin}/t.pdf">')
    address = ("identifier", press.origin + ("/t.pdf" if page == "none" else "/item/1"))
    press.offer("a", oai_dc(address, ("rights", "info:eu-repo/semantics/openAccess")))
    mirror.run("harvest")
    assert status(mirror) == 200
    press.wait(days=1)
    press.files["/t.pdf"] = Answer(status=403)
    if page != "names the file":
        press.files["/item/1"] = Answer(status=403) if page == "refused" else landing_page()
    press.offer("a", oai_dc(*[address] * (page != "none"), ("rights", "info:eu-repo/semantics/restrictedAccess")))
    press.wait(hours=1)
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


def test_rights_on_the_whole_close_a_file_whose_group_is_now_empty(new_mirror, dspace):
    mirror = new_mirror().follow(dspace)
    dspace.files |= {"/t.pdf": Answer(THESIS), "/licence.pdf": Answer(PDF + b"licence")}

    def file(name):
        return f'<file ID="{name}" MIMETYPE="application/pdf"><FLocat xlink:href="{dspace.origin}/{name}.pdf"/></file>'

    rights = f'<amdSec><rightsMD ID="R">{METS_FORMS["xmlData"](CLOSED, None)}</rightsMD></amdSec>'
    for sections, original, link in [("", file("t"), ""), (rights, "", ' ADMID="R"')]:
        groups = f'<fileGrp USE="ORIGINAL">{original}</fileGrp><fileGrp USE="LICENSE">{file("licence")}</fileGrp>'
        dspace.wait(days=1)
        dspace.offer("a", mets_around(sections, groups, f"<structMap><div{link}/></structMap>"))
        mirror.run("harvest")
    assert [status(mirror, PDF + b"licence"), status(mirror)] == [401, 401]


def on_lists(press, verb, change):
    press.fault = lambda ask, answer: Answer(change(answer.body)) if ask.verb == verb else answer


def test_a_closed_openaire_record_that_keeps_an_open_file_closes_the_one_that_it_drops(new_mirror, new_press):
    press = new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    press.files |= {"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT)}
    coar = "http://purl.org/coar/access_right/"
    for names, rights in (("ta", ""), ("a", f'<rights rightsURI="{coar}c_16ec"/>')):
        files = "".join(f'<file accessRightsURI="{coar}c_abf2">{press.origin}/{name}.pdf</file>' for name in names)
        press.wait(days=1)
        press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{rights}{files}</resource>')
        mirror.run("harvest")
    assert [status(mirror, ABSTRACT), status(mirror)] == [200, 401]


def test_a_cached_list_lifts_no_embargo_that_failed_its_record(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    bare.files |= {"/t.pdf": Answer(THESIS), "/closed/t.pdf": Answer(status=403)}
    bare.offer("a", thesis(bare))
    mirror.run("harvest")
    old = bare._written("a", bare.entries["a"])
    bare.wait(days=1)
    bare.offer("a", thesis(bare, "closed/t.pdf", descriptor(CLOSED)))
    mirror.run("harvest", expect=1)
    assert status(mirror) == 401
    bare.wait(days=1)
    on_lists(bare, "ListRecords", lambda _body: bare.page(f"<ListRecords>{old}</ListRecords>").body)
    mirror.run("harvest", expect=(0, 1))
    bare.fault = lambda _ask, answer: answer
    mirror.run("harvest", expect=(0, 1))
    assert (status(mirror), mirror.failed()) == (401, {"a": "fetch-failed"})
    lose_catalog(mirror)
    mirror.run("reindex")
    assert (status(mirror), mirror.failed()) == (401, {"a": "fetch-failed"})


@pytest.mark.parametrize("others", [0, 12])
def test_an_embargo_that_fails_later_in_the_same_list_closes_the_file(new_mirror, bare, others):
    mirror = new_mirror().follow(bare, connections=1)
    bare.files |= {"/t.pdf": Answer(THESIS), "/closed/t.pdf": Answer(status=403)}
    bare.page_size = 50
    bare.offer("a", thesis(bare))
    for number in range(others):
        bare.files[f"/slow{number}.pdf"] = Answer(PDF + bytes([number]))
        bare.offer(f"other{number}", thesis(bare, f"slow{number}.pdf"))
    bare.wait(minutes=5)
    bare.offer("again", thesis(bare, "closed/t.pdf", descriptor(CLOSED)))

    def fault(ask, answer):
        time.sleep(0.3 if "slow" in ask.path else 0)
        return Answer(answer.body.replace(b">again<", b">a<")) if ask.verb else answer

    bare.fault = fault
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {"a": "fetch-failed"}
    assert status(mirror) == 401


COAR = "http://purl.org/coar/access_right/"


def openaire(press, *files, is_closed=False):
    """A file is its path, its bytes, and whether it is marked as open."""
    press.files |= {path: Answer(content) for path, content, _ in files}
    marks = {True: f' accessRightsURI="{COAR}c_abf2"', False: ""}
    listed = "".join(f"<file{marks[is_open]}>{press.origin}{path}</file>" for path, _, is_open in files)
    rights = f'<rights rightsURI="{COAR}c_16ec"/>' * is_closed
    press.wait(days=1)
    press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{rights}{listed}</resource>')


def test_a_closed_record_with_an_open_and_a_closed_file_closes_the_one_that_it_drops(new_mirror, new_press):
    press = new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    openaire(press, ("/t.pdf", THESIS, True), ("/data.pdf", PDF + b"data", True))
    mirror.run("harvest")
    openaire(press, ("/a.pdf", ABSTRACT, True), ("/data2.pdf", PDF + b"more data", False), is_closed=True)
    mirror.run("harvest")
    assert status(mirror) == 401


def test_a_closed_record_closes_a_dropped_file_though_its_open_one_has_the_same_route(new_mirror, new_press):
    press = new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    openaire(press, ("/1/download", THESIS, True))
    mirror.run("harvest")
    openaire(press, ("/2/download", ABSTRACT, True), is_closed=True)
    mirror.run("harvest")
    assert status(mirror) == 401


def groups(press, original, others, *, is_closed=False):
    """A file is its ID and its name."""
    press.files |= {"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT)}

    def files(pairs):
        return "".join(
            f'<file ID="{key}" MIMETYPE="application/pdf"><FLocat xlink:href="{press.origin}/{name}"/></file>'
            for key, name in pairs
        )

    rights = f'<amdSec><rightsMD ID="R">{METS_FORMS["xmlData"](CLOSED, None)}</rightsMD></amdSec>' * is_closed
    link = ' ADMID="R"' * is_closed
    both = f'<fileGrp USE="ORIGINAL"{link}>{files(original)}</fileGrp><fileGrp USE="ABSTRACT">{files(others)}</fileGrp>'
    press.wait(days=1)
    press.offer("a", mets_around(rights, both))


def test_rights_on_an_emptied_group_close_its_file_though_another_has_taken_its_id(new_mirror, dspace):
    mirror = new_mirror().follow(dspace)
    groups(dspace, [("FILE_0001", "t.pdf")], [])
    mirror.run("harvest")
    groups(dspace, [], [("FILE_0001", "a.pdf")], is_closed=True)
    mirror.run("harvest")
    assert status(mirror) == 401


def two_versions(press, kind):
    if kind == "emptied group":
        yield groups(press, [("t", "t.pdf")], [("a", "a.pdf")])
        yield groups(press, [], [("a", "a.pdf")], is_closed=True)
    else:
        yield openaire(press, ("/t.pdf", THESIS, True), ("/a.pdf", ABSTRACT, True))
        yield openaire(press, *[("/a.pdf", ABSTRACT, True)] * (kind == "closed record"), is_closed=True)


KINDS = ["emptied group", "closed record", "closed record with no file"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_target_closes_the_file_that_a_restricting_version_drops(new_mirror, new_repository, new_press, dspace, kind):
    press = dspace if kind == "emptied group" else new_press("oai_openaire")
    target = new_repository()
    mirror = new_mirror().follow(press).deliver_to(target)
    for expected, _ in zip((200, 401), two_versions(press, kind), strict=True):
        with target.serving(), mirror.serving():
            mirror.run("harvest")
            mirror.run("deliver")
        assert mirror.pending() == 0
        assert [status(mirror), status(target)] == [expected, expected]


@pytest.mark.parametrize("prefix", ["didl", "mets"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_partner_closes_the_file_that_a_restricting_version_drops(new_mirror, new_press, dspace, kind, prefix):
    press = dspace if kind == "emptied group" else new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    partner = new_mirror().follow(mirror, metadata_prefix=prefix)
    for _ in two_versions(press, kind):
        mirror.run("harvest")
        with mirror.serving():
            partner.run("harvest")
    assert [status(mirror), status(partner)] == [401, 401]
