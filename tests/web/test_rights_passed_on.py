"""Partners and targets hear which files are closed, also of those that the newest version lacks."""

from types import SimpleNamespace

import pytest

from support.producer import Answer
from support.sample_packages import descriptor, didl_around, dublin_core, mets_around
from support.sample_rights import CLOSED
from support.sample_sips import described
from support.sample_theses import ABSTRACT, CLOSED_THESIS, OPEN_ABSTRACT, OPEN_THESIS, THESIS, offer, status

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


def relay(mirror, partner):
    mirror.run("harvest")
    with mirror.serving():
        partner.run("harvest")


def link(url):
    return descriptor(described("Link", relation=url))


@pytest.mark.parametrize("closing", ["embargo", "deletion"])
def test_a_partner_takes_a_version_that_differs_only_in_closing_dropped_files(new_mirror, bare, closing):
    mirror = new_mirror().follow(bare)
    partner = new_mirror().follow(mirror)
    for held in ([OPEN_THESIS, OPEN_ABSTRACT], [OPEN_ABSTRACT]):
        offer(bare, *held)
        relay(mirror, partner)
    if closing == "deletion":
        bare.wait(days=1)
        bare.withdraw(SimpleNamespace(id="a"))
    else:
        offer(bare, OPEN_ABSTRACT, more=descriptor(CLOSED))
    mirror.run("harvest")
    offer(bare, OPEN_ABSTRACT)
    relay(mirror, partner)
    assert [status(mirror), status(partner)] == [401, 401]


def test_a_target_takes_an_embargo_whose_record_has_the_word_redacted(new_mirror, new_repository, bare):
    target = new_repository()
    mirror = new_mirror().follow(bare).deliver_to(target)
    offer(bare, OPEN_THESIS, more=link("https://files.invalid/t.pdf?token=hunter2"))
    deliver(mirror, target)
    offer(bare, CLOSED_THESIS, more=link("https://files.invalid/Thesis_REDACTED.pdf"))
    done = deliver(mirror, target)
    assert (mirror.pending(), status(target)) == (0, 401), done.err


def test_a_target_takes_an_embargo_whose_url_a_relay_has_masked(new_mirror, new_repository, bare):
    target = new_repository()
    first = new_mirror().follow(bare)
    mirror = new_mirror().follow(first).deliver_to(target)
    closed_nothing = f"<Item>{descriptor(CLOSED)}</Item>"
    for expires, held, more in ((1, [OPEN_THESIS], ""), (2, [], closed_nothing)):
        offer(bare, *held, more=link(f"https://files.invalid/t.pdf?expires={expires}&amp;token=hunter2") + more)
        first.run("harvest")
        with first.serving():
            done = deliver(mirror, target)
    assert (status(mirror), mirror.pending(), status(target)) == (401, 0, 401), done.err


def test_a_partner_hears_that_a_dropped_reference_is_closed(new_mirror, bare):
    mirror = new_mirror().follow(bare, referenced="all")
    partner = new_mirror().follow(mirror, referenced="all")
    signed = "thesis.pdf?token=hunter2"
    offer(bare, (signed, THESIS, False))
    relay(mirror, partner)
    offer(bare, (signed, THESIS, True))
    mirror.run("harvest")
    offer(bare, OPEN_ABSTRACT)
    relay(mirror, partner)
    with mirror.serving(), partner.serving():
        assert [
            "hunter2" in each.get("/oai/packages", verb="ListRecords", metadataPrefix="didl").text
            for each in (mirror, partner)
        ] == [False, False]


@pytest.mark.parametrize("left", ["nothing", "a held file"])
def test_a_partner_hears_that_the_last_reference_is_dropped_and_closed(new_mirror, bare, left):
    mirror = new_mirror().follow(bare, referenced="all")
    partner = new_mirror().follow(mirror, referenced="all")
    signed = "thesis.pdf?token=hunter2"
    offer(bare, (signed, THESIS, False))
    mirror.run("harvest")
    with mirror.serving():
        partner.run("harvest")
    offer(bare, (signed, THESIS, True))
    mirror.run("harvest")
    carried = '<Component><Resource mimeType="text/plain">Under embargo</Resource></Component>'
    offer(bare, more="" if left == "nothing" else carried)
    mirror.run("harvest")
    with mirror.serving():
        partner.run("harvest")
        assert "hunter2" not in mirror.get("/oai/packages", verb="ListRecords", metadataPrefix="didl").text
    with partner.serving():
        assert "hunter2" not in partner.get("/oai/packages", verb="ListRecords", metadataPrefix="didl").text
