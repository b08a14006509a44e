"""Partners and targets hear which files are closed, also of those that the newest version lacks."""

from types import SimpleNamespace

import pytest

from support.producer import Answer
from support.sample_packages import descriptor, didl_around, dublin_core, mets_around
from support.sample_rights import CLOSED
from support.sample_sips import described
from support.sample_theses import ABSTRACT, THESIS, status

pytestmark = pytest.mark.slow


COAR = "http://purl.org/coar/access_right/"
SIGNED = "https://files.invalid/t.pdf?token=hunter2"


def listed(mirror):
    return mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text


def openaire(press, *files, is_closed=False, more=""):
    press.files |= {path: Answer(content) for path, content in files}
    named = "".join(f'<file accessRightsURI="{COAR}c_abf2">{press.origin}{path}</file>' for path, _ in files)
    rights = f'<rights rightsURI="{COAR}c_16ec"/>' * is_closed
    press.wait(days=1)
    press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{more}{rights}{named}</resource>')


def deliver(mirror, target, expect=0):
    with target.serving(), mirror.serving():
        mirror.run("harvest", expect=expect)
        mirror.run("deliver")
    assert mirror.pending() == 0


def one_file(press, name, rights=""):
    press.files |= {"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT), "/closed/t.pdf": Answer(status=403)}
    resource = f'<Resource mimeType="application/pdf" ref="{press.origin}/{name}"/>'
    press.wait(days=1)
    press.offer("a", didl_around(f"{descriptor(dublin_core('Thesis'))}<Component>{rights}{resource}</Component>"))


def groups(press, original, others):
    press.files |= {"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT)}

    def files(names):
        return "".join(
            f'<file ID="{n}" MIMETYPE="application/pdf"><FLocat xlink:href="{press.origin}/{n}.pdf"/></file>'
            for n in names
        )

    press.wait(days=1)
    press.offer(
        "a",
        mets_around(
            "", f'<fileGrp USE="ORIGINAL">{files(original)}</fileGrp><fileGrp USE="ABSTRACT">{files(others)}</fileGrp>'
        ),
    )


def test_a_target_closes_the_file_that_is_dropped_after_a_failed_embargo(new_mirror, new_repository, bare):
    target = new_repository()
    mirror = new_mirror().follow(bare).deliver_to(target)
    one_file(bare, "t.pdf")
    deliver(mirror, target)
    one_file(bare, "closed/t.pdf", descriptor(CLOSED))
    deliver(mirror, target, expect=1)
    one_file(bare, "a.pdf")
    deliver(mirror, target)
    assert [status(mirror), status(target)] == [401, 401]


@pytest.mark.parametrize("closing", ["failed embargo", "embargo", "deletion"])
def test_a_partner_hears_with_the_next_version_that_a_dropped_file_is_closed(new_mirror, bare, closing):
    mirror = new_mirror().follow(bare)
    partner = new_mirror().follow(mirror)
    one_file(bare, "t.pdf")
    mirror.run("harvest")
    with mirror.serving():
        partner.run("harvest")
    if closing == "deletion":
        bare.wait(days=1)
        bare.withdraw(SimpleNamespace(id="a"))
    else:
        one_file(bare, "closed/t.pdf" if "failed" in closing else "t.pdf", descriptor(CLOSED))
    mirror.run("harvest", expect=(0, 1))
    one_file(bare, "a.pdf")
    mirror.run("harvest")
    with mirror.serving():
        partner.run("harvest")
    assert [status(mirror), status(partner)] == [401, 401]


def test_a_deletion_closes_at_the_target_the_file_of_an_emptied_group(new_mirror, new_repository, dspace):
    target = new_repository()
    mirror = new_mirror().follow(dspace).deliver_to(target)
    for original in ("t", ""):
        groups(dspace, original, "a")
        deliver(mirror, target)
    dspace.wait(days=1)
    dspace.withdraw(SimpleNamespace(id="a"))
    deliver(mirror, target)
    assert [status(mirror), status(target, ABSTRACT), status(target)] == [401, 401, 401]


def test_a_signed_url_in_a_closed_records_first_version_is_hidden_at_the_target(new_mirror, new_repository, new_press):
    press = new_press("oai_openaire")
    target = new_repository()
    mirror = new_mirror().follow(press).deliver_to(target)
    link = f'<relation xmlns="http://purl.org/dc/elements/1.1/">{SIGNED}</relation>'
    openaire(press, ("/a.pdf", ABSTRACT), is_closed=True, more=link)
    deliver(mirror, target)
    with target.serving(), mirror.serving():
        assert "token=REDACTED" in listed(mirror)
        assert "hunter2" not in listed(target)


MODS = (
    '<mods xmlns="http://www.loc.gov/mods/v3"><titleInfo><title>Log</title></titleInfo>'
    '<extension><shelf xmlns="urn:x">SHELF-MARK</shelf></extension></mods>'
)


@pytest.mark.parametrize("prefix", ["didl", "mets"])
def test_a_partner_of_a_target_keeps_the_open_file_open(new_mirror, new_repository, new_press, prefix):
    press = new_press("oai_openaire")
    target = new_repository()
    mirror = new_mirror().follow(press).deliver_to(target)
    partner = new_mirror().follow(target, metadata_prefix=prefix)
    for held in ([("/t.pdf", THESIS), ("/a.pdf", ABSTRACT)], [("/a.pdf", ABSTRACT)]):
        openaire(press, *held, is_closed=len(held) == 1)
        deliver(mirror, target)
        with target.serving():
            partner.run("harvest")
    assert [(status(each), status(each, ABSTRACT)) for each in (mirror, target, partner)] == [(401, 200)] * 3


def test_a_target_gets_the_whole_description_of_a_restricted_asset_with_a_dc_xml(new_mirror, new_repository, bare):
    bare.files["/dc.xml"] = Answer(dublin_core("Log").encode())
    resource = f'<Resource mimeType="text/xml" ref="{bare.origin}/dc.xml"/>'
    bare.offer("a", didl_around(f"{descriptor(dublin_core('Log'))}{descriptor(MODS)}<Component>{resource}</Component>"))
    target = new_repository().set("connector", access="restricted")
    deliver(new_mirror().follow(bare, access="restricted").deliver_to(target), target)
    with target.serving():
        assert "SHELF-MARK" in target.get("/oai", "reader", verb="ListRecords", metadataPrefix="didl").text


def test_an_asset_with_no_file_that_returns_with_one_is_open_at_the_target(new_mirror, new_repository, bare):
    target = new_repository()
    mirror = new_mirror().follow(bare).deliver_to(target)
    bare.offer("a", didl_around(descriptor(described("Log"))))
    deliver(mirror, target)
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    deliver(mirror, target)
    one_file(bare, "t.pdf")
    deliver(mirror, target)
    assert status(target) == 200


def test_a_target_opens_again_what_a_closed_record_had_dropped(new_mirror, new_repository, new_press):
    press = new_press("oai_openaire")
    target = new_repository()
    mirror = new_mirror().follow(press).deliver_to(target)
    both = [("/t.pdf", THESIS), ("/a.pdf", ABSTRACT)]
    for held in (both, both[1:], both):
        openaire(press, *held, is_closed=len(held) == 1)
        deliver(mirror, target)
    assert status(target) == status(mirror) == 200
