"""Anyone's tapes close files as a harvest would, in whatever order they come and whatever fails."""

import os
import shutil
from functools import partial
from types import SimpleNamespace

import pytest

from support import sample_theses as theses
from support.mirror_driver import soon
from support.producer import Answer
from support.sample_imports import (
    CRAWLED,
    PDF,
    folder,
    tape_of,
    tarred,
    warc_record,
    zipped,
)
from support.sample_packages import Part, Work, descriptor, didl_around, mets_around, section
from support.sample_rights import ALLOWED, CLOSED
from support.sample_sips import described
from support.sample_tapes import (
    CLOSED_WITH_NO_FILES,
    DELETED,
    EMBARGOED,
    NO_FILES,
    OPEN,
    RESOURCE,
    TITLE,
    UNREADABLE,
    WITH_A_DOI,
    bring_tape,
    provenance,
    record,
    tape,
)
from support.sample_theses import DOI, THESIS, by_value, status

pytestmark = pytest.mark.slow

JATS = (
    '<article xmlns="http://jats.nlm.nih.gov"><front><article-meta><title-group><article-title>Tides</article-title>'
    "</title-group></article-meta></front><body><p>the full text</p></body></article>"
)


def oai_dc(url):
    return (
        '<o:dc xmlns:o="http://www.openarchives.org/OAI/2.0/oai_dc/" xmlns:d="http://purl.org/dc/elements/1.1/">'
        f"<d:title>Thesis</d:title><d:identifier>{url}</d:identifier></o:dc>"
    )


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.fixture
def bring(mirror, tmp_path):
    return partial(bring_tape, mirror, tmp_path / "batch")


def shown_to_strangers(mirror, prefix="didl"):
    with mirror.serving():
        return mirror.get("/oai", verb="ListRecords", metadataPrefix=prefix).text


@pytest.mark.parametrize("on_one_tape", [False, True])
@pytest.mark.parametrize(
    "records",
    [
        [record(2002, DELETED), record(2001, OPEN)],
        [record(2001, OPEN), record(2003, NO_FILES), record(2002, DELETED)],
        [record(2001, OPEN), record(2003, NO_FILES), record(2002, EMBARGOED)],
        [record(2001, OPEN), record(2003, NO_FILES), record(2002, CLOSED_WITH_NO_FILES)],
    ],
    ids=["early deletion", "late deletion", "late restriction", "late restriction with no files"],
)
def test_a_closing_record_counts_out_of_order(mirror, bring, records, on_one_tape):
    for batch in [records] if on_one_tape else [[each] for each in records]:
        bring(*batch)
    assert status(mirror) == 401
    before = mirror.containers()
    bring(*records)
    assert mirror.containers() == before


@pytest.mark.parametrize("fails_first", [False, True])
def test_a_failed_restriction_holds_until_a_later_record_is_taken(mirror, bring, fails_first):
    if not fails_first:
        bring(record(2001, OPEN))
    bring(record(2003, EMBARGOED), has_file=False, expect=1)
    bring(record(2002, OPEN))
    assert status(mirror) == 401
    bring(record(2004, OPEN))
    assert status(mirror) == 200


def test_the_latest_of_two_failed_restrictions_is_awaited(mirror, bring):
    bring(record(2001, OPEN))
    bring(record(2002, EMBARGOED), record(2004, EMBARGOED), has_file=False, expect=1)
    bring(record(2003, OPEN))
    assert status(mirror) == 401


def test_a_failed_restriction_counts_before_there_is_a_file_to_close(mirror, bring):
    bring(record(2001, NO_FILES))
    bring(record(2003, EMBARGOED), has_file=False, expect=1)
    bring(record(2002, OPEN))
    assert status(mirror) == 401


@pytest.mark.parametrize("closing", [EMBARGOED, DELETED], ids=["restriction", "deletion"])
def test_a_closing_record_that_changes_nothing_still_outdates_an_open_one(mirror, bring, closing):
    bring(record(2001, closing))
    bring(record(2003, closing))
    bring(record(2002, OPEN))
    assert status(mirror) == 401
    bring(record(2004, OPEN))
    assert status(mirror) == 200


def test_a_record_is_named_as_its_source_asks(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2001, didl_around(f"{DOI}{TITLE}<Component>{RESOURCE}</Component>"), bare.url))
    assert status(mirror) == 200
    refused = f'<Resource mimeType="application/pdf" ref="{bare.origin}/t.pdf"/>'
    bare.files["/t.pdf"] = Answer(status=403)
    bare.offer("a", didl_around(f"{DOI}{TITLE}<Component>{descriptor(CLOSED)}{refused}</Component>"))
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


@pytest.mark.parametrize("step", [1, -1])
def test_a_deletion_closes_an_asset_that_is_named_by_its_content(mirror, bring, bare, step):
    mirror.follow(bare, identify_by="content")
    package = didl_around(f"{DOI}{TITLE}<Component>{RESOURCE}</Component>")
    bring(*[record(2001, package, bare.url), record(2002, DELETED, bare.url)][::step])
    assert status(mirror) == 401


def test_dropping_the_file_does_not_lift_a_failed_restriction(mirror, bring):
    bring(record(2001, OPEN))
    bring(record(2002, EMBARGOED), record(2003, NO_FILES), has_file=False, expect=1)
    assert status(mirror) == 401


def test_a_failed_record_without_a_restriction_closes_nothing(mirror, bring):
    bring(record(2001, OPEN))
    bring(record(2002, OPEN), has_file=False, expect=1)
    assert status(mirror) == 200


def test_the_body_of_an_article_is_a_file(mirror, bring):
    bring(record(2001, JATS), access="restricted")
    shown = shown_to_strangers(mirror)
    assert "Tides" in shown
    assert "the full text" not in shown


def test_a_platforms_record_comes_with_its_files_or_not_at_all(mirror, bring):
    assert CRAWLED in bring(record(2001, oai_dc(CRAWLED)), has_file=False, expect=1).err
    bring(record(2001, oai_dc(CRAWLED)))
    assert status(mirror) == 200


@pytest.mark.parametrize("named", ["/t.pdf", "/landing"])
@pytest.mark.parametrize("is_harvest_tape", [False, True])
def test_a_platforms_record_without_its_files_is_left_to_the_harvest(
    mirror, bring, new_mirror, new_press, named, is_harvest_tape
):
    press = new_press("oai_dc")
    page = f'<html><head><meta name="citation_pdf_url" content="{press.origin}/t.pdf"></head></html>'
    press.files["/landing"] = Answer(page.encode(), headers={"Content-Type": "text/html"})
    press.files["/t.pdf"] = Answer(THESIS, headers={"Content-Type": "application/pdf"})
    press.offer("a", oai_dc(press.origin + named))
    mirror.follow(press)
    if is_harvest_tape:
        donor = new_mirror().follow(press)
        donor.run("harvest")
        refusal = mirror.run("import", donor.state / "tapes" / "harvest", expect=1)
    else:
        refusal = bring(record(2001, oai_dc(press.origin + named), press.url), expect=1)
    assert "unresolvable-location" in refusal.err
    mirror.run("harvest")
    assert status(mirror) == 200


@pytest.mark.parametrize("is_harvested", [False, True])
def test_a_login_in_the_origins_address_is_not_served(mirror, bring, bare, is_harvested):
    origin = "http://user:hunter2@127.0.0.1/oai?apikey=hunter3"
    if is_harvested:
        bare.offer("a", NO_FILES, about=f"<about>{provenance(origin)}</about>")
        mirror.follow(bare).run("harvest")
    else:
        bring(record(2001, OPEN, origin))
    for prefix in ("didl", "mets"):
        shown = shown_to_strangers(mirror, prefix)
        assert "apikey=REDACTED" in shown
        assert "hunter" not in shown


@pytest.mark.parametrize("has_source", [False, True])
@pytest.mark.parametrize(("rights", "expected"), [(CLOSED, 401), (ALLOWED, 200)], ids=["restriction", "permission"])
def test_a_restriction_counts_in_a_package_that_cannot_be_read(mirror, bring, bare, has_source, rights, expected):
    mirror.follow(bare, identify_by="content")
    url = bare.url if has_source else ""
    sound = didl_around(f"{DOI}{TITLE}<Component>{RESOURCE}</Component>")
    broken = didl_around(f'{DOI}<Component>{descriptor(rights)}<Resource encoding="base64">!</Resource></Component>')
    bring(record(2001, sound, url), record(2002, broken, url), expect=1)
    assert status(mirror) == expected
    bring(record(2003, sound.replace("Thesis", "Tides"), url))
    bring(record(2002, broken, url), expect=1)
    assert status(mirror) == 200


@pytest.mark.parametrize("is_undone", [False, True])
@pytest.mark.parametrize("prefix", ["", "x:"])
def test_a_withdrawal_holds_whatever_the_other_mirror_calls_the_asset(mirror, new_mirror, press, prefix, is_undone):
    press.publish(thesis := Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press, identifier_prefix=prefix)).run("harvest")
    donor.run("withdraw", prefix + thesis.id, "--reason", "an order")
    if is_undone:
        donor.run("withdraw", prefix + thesis.id, "--reason", "an appeal", "--undo")
    paths = [path for pattern in ("harvest-*", "events-*", "*.arc") for path in donor.containers(pattern)]
    mirror.run("import", *paths, "--access", "public", expect=int(bool(prefix) and not is_undone))
    assert (status(mirror) == 200) == is_undone


def drop(mirror, *records):
    mirror.set("inbox", folder="inbox", quiet_time=0.05)
    tape = f'<tape xmlns="http://library.lanl.gov/2005-08/aDORe/XMLtape/">{"".join(records)}</tape>'
    deposit = folder(mirror.folder / "inbox/batch", {"tape.xml": tape})
    with mirror.serving():
        soon(lambda: not deposit.exists())


def test_a_restriction_counts_in_a_record_that_is_refused_for_its_name(mirror, new_mirror, bare):
    donor = new_mirror().follow(bare, identifier_prefix="x:")

    def carry(expect):
        paths = [path for pattern in ("harvest-*", "events-*") for path in donor.containers(pattern)]
        mirror.run("import", *paths, "--access", "public", expect=expect)

    bare.offer("a", by_value())
    donor.run("harvest")
    carry(0)
    assert status(mirror) == 200
    bare.wait(days=1)
    bare.offer("a", by_value(descriptor(CLOSED)))
    donor.run("harvest")
    donor.run("withdraw", "x:a", "--reason", "an order")
    carry(1)
    assert status(mirror) == 401


def test_an_unreadable_record_closes_no_asset_of_another_source(mirror, bring, bare):
    bare.offer("a", by_value())
    mirror.follow(bare).run("harvest")
    mirror.set("sources.other", url=(other := f"{bare.origin}/other"))
    bring(record(2099, UNREADABLE, other), expect=1)
    assert status(mirror) == 200


def test_an_unreadable_restriction_counts_before_its_asset_has_a_name(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2002, UNREADABLE, bare.url), record(2001, WITH_A_DOI, bare.url), expect=1)
    assert status(mirror) == 401
    bring(record(2003, WITH_A_DOI.replace("Thesis", "Tides"), bare.url))
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 200


@pytest.mark.parametrize("identify_by", ["oai", "content"])
@pytest.mark.parametrize("is_harvested_first", [False, True])
@pytest.mark.parametrize("closing", [UNREADABLE, DELETED], ids=["restriction", "deletion"])
def test_a_tape_in_the_inbox_closes_no_harvested_asset(mirror, bring, bare, closing, is_harvested_first, identify_by):
    bare.offer("a", by_value())
    mirror.follow(bare, identify_by=identify_by)
    if is_harvested_first:
        mirror.run("harvest")
    drop(mirror, record(2099, closing, bare.url))
    mirror.run("harvest")
    assert status(mirror) == 200
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 200
    bring(record(2098, WITH_A_DOI, bare.url))
    assert status(mirror) == 200


def test_a_date_from_the_inbox_does_not_outlast_the_harvest_through_another_import(mirror, bring, bare):
    bare.offer("a", by_value())
    mirror.follow(bare)
    drop(mirror, record(2099, UNREADABLE, bare.url))
    bring(record(2001, WITH_A_DOI, bare.url))
    mirror.run("harvest")
    bring(record(2098, WITH_A_DOI.replace("Thesis", "Tides"), bare.url))
    assert status(mirror) == 200


def test_a_deletion_from_the_inbox_does_not_hide_that_of_the_source(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    drop(mirror, record(2000, DELETED))
    bring(record(2002, DELETED, bare.url))
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 401
    bring(record(2003, WITH_A_DOI.replace("Thesis", "Tides"), bare.url))
    assert status(mirror) == 200


@pytest.mark.parametrize("closing", [UNREADABLE, DELETED], ids=["restriction", "deletion"])
def test_the_inbox_undoes_no_closing_by_taking_its_oai_identifier(mirror, bring, bare, closing):
    mirror.follow(bare, identify_by="content")
    bring(record(2002, closing, bare.url), expect=int(closing is UNREADABLE))
    drop(mirror, record(2000, NO_FILES))
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 401
    bring(record(2003, WITH_A_DOI.replace("Thesis", "Tides"), bare.url))
    assert status(mirror) == 200


@pytest.mark.parametrize("closing", [UNREADABLE, DELETED], ids=["restriction", "deletion"])
def test_a_closing_whose_oai_identifier_is_taken_fails_and_counts_when_imported_again(mirror, bring, bare, closing):
    mirror.follow(bare, identify_by="content")
    bring(record(2000, NO_FILES))
    bring(record(2002, closing, bare.url), expect=1)
    bring(record(2001, WITH_A_DOI, bare.url))
    bring(record(2002, closing, bare.url), expect=int(closing is UNREADABLE))
    assert status(mirror) == 401


def empty_the_inbox(mirror):
    mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public")
    with mirror.serving():
        soon(lambda: {path.name for path in (mirror.folder / "inbox").iterdir()} <= {"done", "failed"})


@pytest.mark.parametrize("way", ["import", "inbox"])
def test_a_folder_of_warc_files_beside_a_restricting_tape_is_not_published(mirror, way):
    warc = warc_record(THESIS)
    top = folder(mirror.folder / "inbox", {"tape.xml": tape_of(EMBARGOED), "warcs/crawl.warc": warc})
    if way == "inbox":
        empty_the_inbox(mirror)
    else:
        mirror.run("import", top / "tape.xml", top / "warcs", "--access", "public", expect=(0, 1))
    assert status(mirror, warc) != 200


def test_the_tapes_and_arcs_of_a_mirror_as_two_paths_publish_no_embargoed_file(mirror, new_mirror, bare):
    bare.offer("a", by_value(descriptor(CLOSED)))
    (donor := new_mirror().follow(bare)).run("harvest")
    mirror.run("import", donor.state / "tapes", donor.state / "arcs", "--access", "public", expect=(0, 1))
    arc = donor.containers("*.arc")[0].read_bytes()
    assert THESIS in arc
    assert status(mirror, arc) != 200


@pytest.mark.parametrize("storage", ["empty", "s3"])
def test_a_state_folder_without_tapes_does_not_publish_its_keys(mirror, new_mirror, bare, request, storage):
    donor = new_mirror()
    if storage == "s3":
        bare.offer("a", by_value())
        donor.keep_in(s3=request.getfixturevalue("s3")).follow(bare).run("harvest")
    donor.run("cert")
    donor.login("operator")
    mirror.run("import", donor.state, "--access", "public", expect=(0, 1))
    key = next(data for path in (donor.state / "keys").iterdir() if b"PRIVATE KEY" in (data := path.read_bytes()))
    assert status(mirror, key) != 200


@pytest.mark.parametrize("closing", [EMBARGOED, DELETED], ids=["restriction", "deletion"])
@pytest.mark.parametrize("first", ["import", "inbox", "one tape"])
def test_an_older_tape_in_the_inbox_lifts_no_later_closing(mirror, bring, closing, first):
    warc = {"crawl.warc": warc_record(THESIS)}
    records = [record(2002, OPEN)]
    if first == "import":
        bring(record(2003, closing))
    elif first == "inbox":
        folder(mirror.folder / "inbox/new", {"tape.xml": tape(record(2003, closing))} | (warc if closing else {}))
        empty_the_inbox(mirror)
    else:
        records.insert(0, record(2003, closing))
    folder(mirror.folder / "inbox/old", {"tape.xml": tape(*records)} | warc)
    empty_the_inbox(mirror)
    assert status(mirror) != 200


@pytest.mark.parametrize("closing", [UNREADABLE, DELETED], ids=["restriction", "deletion"])
@pytest.mark.parametrize("taker", ["source", "writer"])
def test_nobody_undoes_a_closing_by_taking_its_oai_identifier(mirror, bring, bare, new_press, closing, taker):
    mirror.follow(bare, identify_by="content")
    bring(record(2002, closing, bare.url), expect=int(closing is UNREADABLE))
    if taker == "source":
        mirror.set("sources.other", url=(other := f"{bare.origin}/other"), schedule="manual")
        bring(record(2000, NO_FILES, other))
    else:
        mirror.login("writer")
        sip = mets_around(
            section("dmdSec", "d", described("Other")), "", '<structMap><div DMDID="d"/></structMap>', "a"
        )
        with mirror.serving():
            answer = mirror.send("POST", "/entity", sip)
        assert (answer.status_code, answer.text.strip()) == (201, "a")
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 401


@pytest.mark.parametrize("naming", [{"identifier_prefix": "x:"}, {"identify_by": "content"}], ids=["prefix", "content"])
def test_what_a_mirror_names_otherwise_than_our_source_needs_a_login(mirror, new_mirror, bare, naming):
    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare)).run("harvest")
    assert "need a login" in mirror.follow(bare, **naming).run("import", donor.state).err
    assert status(mirror) == 401


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_deletion_finds_an_asset_that_came_without_its_record(mirror, new_mirror, bare, is_rebuilt):
    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
    shutil.rmtree(donor.state / "tapes/harvest")
    mirror.follow(bare, identify_by="content").run("import", donor.state)
    if is_rebuilt:
        mirror.run("reindex")
    assert status(mirror) == 200
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    mirror.run("harvest")
    assert status(mirror) == 401


def test_another_sources_deletion_closes_no_asset_that_is_named_by_its_content(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    mirror.set("sources.other", url=(other := f"{bare.origin}/other"), schedule="manual")
    bring(record(2099, DELETED, other))
    bring(record(2001, WITH_A_DOI, bare.url))
    assert status(mirror) == 200


@pytest.mark.parametrize("is_dropped", [False, True])
def test_a_closing_from_the_inbox_ends_when_the_source_sends_a_record(mirror, new_mirror, bare, is_dropped):
    donor = new_mirror().follow(bare)
    for file in (theses.OPEN_THESIS, ("other.pdf", None, True), theses.OPEN_ABSTRACT):
        theses.offer(bare, file)
        donor.run("harvest", expect=(0, 1))
    if is_dropped:
        shutil.copytree(donor.state / "tapes/events", mirror.folder / "inbox/events")
        empty_the_inbox(mirror)
    mirror.follow(bare).run("harvest")
    assert status(mirror, theses.ABSTRACT) == 200
    theses.offer(bare, theses.OPEN_THESIS)
    mirror.run("harvest")
    assert status(mirror, theses.ABSTRACT) == 200


def test_a_mirrors_state_copied_loose_into_the_inbox_publishes_nothing_closed(mirror, new_mirror, bare):
    bare.offer("a", by_value(descriptor(CLOSED)))
    (donor := new_mirror().follow(bare)).run("harvest")
    for name in ("tapes", "arcs"):
        shutil.copytree(donor.state / name, mirror.folder / "inbox" / name)
    empty_the_inbox(mirror)
    assert status(mirror, donor.containers("*.arc")[0].read_bytes()) != 200


WARC = warc_record(THESIS)


@pytest.mark.parametrize("case", ["restriction", "deletion", "failed restriction with an origin"])
def test_an_older_tape_in_the_inbox_outdates_no_later_closing(mirror, bring, case):
    origin = "http://127.0.0.1/oai" if "origin" in case else ""
    folder(mirror.folder / "inbox/old", {"tape.xml": tape(record(2002, OPEN, origin)), "crawl.warc": WARC})
    empty_the_inbox(mirror)
    assert status(mirror) == 200
    closing = record(2003, DELETED if case == "deletion" else EMBARGOED, origin)
    bring(closing, has_file=not origin, expect=(0, 1))
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["import", "inbox"])
@pytest.mark.parametrize(("name", "pack"), [("tapes.zip", zipped), ("tapes.tgz", tarred)])
def test_warc_files_beside_packed_tapes_are_not_published(mirror, way, name, pack):
    (top := mirror.folder / "inbox").mkdir()
    paths = pack(top / name, {"tape.xml": tape_of(EMBARGOED)}), zipped(top / "warcs.zip", {"crawl.warc": WARC})
    if way == "inbox":
        empty_the_inbox(mirror)
    else:
        mirror.run("import", *paths, "--access", "public", expect=(0, 1))
    assert status(mirror, WARC) != 200


@pytest.mark.parametrize("name", ["tape.xml.part", "tapes/tape.xml.part"])
def test_a_folder_of_warc_files_waits_for_a_tape_that_is_on_its_way(mirror, name):
    mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public")
    inbox = folder(mirror.folder / "inbox", {name: tape_of(EMBARGOED), "warcs/crawl.warc": WARC, "z.pdf": PDF})
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
    assert status(mirror, WARC) != 200


@pytest.mark.parametrize("way", ["import", "inbox"])
def test_the_parts_of_a_state_folder_do_not_publish_its_keys(mirror, new_mirror, bare, way):
    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare)).run("harvest")
    donor.run("cert")
    donor.login("operator")
    if way == "inbox":
        shutil.copytree(donor.state, top := mirror.folder / "inbox")
        mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public")
        with mirror.serving():
            soon(lambda: not any((top / name).exists() for name in ("keys", "logins.json")))
    else:
        mirror.run("import", *donor.state.iterdir(), "--access", "public", expect=(0, 1))
    key = next(data for path in (donor.state / "keys").iterdir() if b"PRIVATE KEY" in (data := path.read_bytes()))
    assert 200 not in (status(mirror, key), theses.status(mirror, (donor.state / "logins.json").read_bytes()))


@pytest.mark.parametrize("prefix", ["", "x:"])
def test_a_signing_source_closes_what_came_under_another_name(mirror, new_mirror, press, prefix):
    press.publish(work := Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press)).run("harvest")
    mirror.follow(press, identifier_prefix=prefix).run("import", donor.state, "--access", "public")
    assert status(mirror) == (401 if prefix else 200)
    press.wait(days=1)
    press.withdraw(work)
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


@pytest.mark.parametrize("has_harvest_tapes", [True, False])
def test_an_old_version_from_a_mirror_does_not_end_the_failure_of_a_newer_record(
    mirror, new_mirror, bare, has_harvest_tapes
):
    theses.offer(bare, theses.OPEN_THESIS)
    (donor := new_mirror().follow(bare)).run("harvest")
    if not has_harvest_tapes:
        shutil.rmtree(donor.state / "tapes/harvest")
    theses.offer(bare, theses.OPEN_THESIS, ("errata.pdf", None, False))
    mirror.follow(bare).run("harvest", expect=1)
    assert "a" in mirror.failed()
    mirror.run("import", donor.state)
    assert "a" in mirror.failed()


@pytest.mark.parametrize("damage", ["a file is missing", "the manifest is cut"])
def test_an_export_that_fails_in_the_inbox_still_closes_its_asset(mirror, new_mirror, bare, tmp_path, damage):
    donor = new_mirror().follow(bare)
    for name, rights in (("open", ""), ("closed", descriptor(CLOSED))):
        bare.wait(days=1)
        bare.offer("a", by_value(rights))
        donor.run("harvest")
        donor.run("export", "a", tmp_path / name, "--format", "bagit")
    shutil.copytree(tmp_path / "open", mirror.folder / "inbox/open")
    empty_the_inbox(mirror)
    assert status(mirror) == 200
    if damage == "a file is missing":
        next((tmp_path / "closed/data").iterdir()).unlink()
    else:
        manifest = tmp_path / "closed/manifest-sha256.txt"
        manifest.write_bytes(manifest.read_bytes()[:40])
    shutil.copytree(tmp_path / "closed", mirror.folder / "inbox/closed")
    empty_the_inbox(mirror)
    assert status(mirror) == 401


def test_a_second_import_of_a_deletion_by_content_changes_nothing(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    records = record(2001, WITH_A_DOI, bare.url), record(2002, DELETED, bare.url)
    bring(*records)
    before = mirror.containers()
    bring(*records)
    assert mirror.containers() == before


def test_a_packed_state_folder_among_files_is_not_published(mirror, new_mirror, tmp_path):
    donor = new_mirror()
    donor.run("import", folder(tmp_path / "x", {"t.pdf": THESIS}), "--id", "a")
    donor.run("withdraw", "a", "--reason", "a court order")
    packed = zipped(tmp_path / "s.zip", {path.name: path.read_bytes() for path in donor.containers()}).read_bytes()
    theses.bring(mirror, folder(tmp_path / "box", {"backup.zip": packed, "readme.txt": "hello"}), expect=(0, 1))
    assert status(mirror, packed) != 200


@pytest.mark.parametrize(
    "naming", [{}, {"identifier_prefix": "x:"}, {"identify_by": "content"}], ids=["same", "prefix", "content"]
)
@pytest.mark.parametrize("later", ["embargo", "deletion"])
@pytest.mark.parametrize("closes_first", [True, False], ids=["closed before", "closed after"])
def test_a_mirrors_old_copy_of_a_harvested_record_is_closed_with_it(
    mirror, new_mirror, bare, naming, later, closes_first
):
    def close():
        bare.wait(days=1)
        bare.offer("a", by_value(descriptor(CLOSED))) if later == "embargo" else bare.withdraw(SimpleNamespace(id="a"))
        mirror.run("harvest", expect=(0, 1))

    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare)).run("harvest")
    mirror.follow(bare, **naming).run("harvest")
    if closes_first:
        close()
        assert status(mirror) == 401
    mirror.run("import", donor.state, expect=(0, 1))
    if not closes_first:
        close()
    assert status(mirror) == 401


@pytest.mark.parametrize("name", ["tapes.zip", "tapes.tgz", "tapes.tgz.part"])
def test_warc_files_beside_packed_tapes_that_are_cut_off_are_not_published(mirror, tmp_path, name):
    files = {"tape.xml": tape_of(EMBARGOED), "more.bin": os.urandom(200_000)}
    whole = (zipped(tmp_path / "t.zip", files) if "zip" in name else tarred(tmp_path / "t.tgz", files)).read_bytes()
    top = folder(mirror.folder / "inbox", {name: whole[:100_000], "warcs/crawl.warc": WARC})
    theses.bring(mirror, top / name, top / "warcs", expect=(0, 1))
    assert status(mirror, WARC) != 200


def test_warc_files_beside_a_tape_that_deletes_are_not_published(mirror, tmp_path):
    top = folder(
        tmp_path / "in", {"tapes/t.xml": tape(record(2001, OPEN), record(2002, DELETED)), "warcs/c.warc": WARC}
    )
    theses.bring(mirror, top / "tapes", top / "warcs", expect=(0, 1))
    assert status(mirror, WARC) != 200


def test_a_packed_state_folder_without_containers_among_files_is_not_published(mirror, new_mirror, tmp_path):
    (donor := new_mirror()).run("cert")
    donor.login("operator")
    files = {str(p.relative_to(donor.folder)): p.read_bytes() for p in donor.state.rglob("*") if p.is_file()}
    packed = zipped(tmp_path / "s.zip", files).read_bytes()
    theses.bring(mirror, folder(tmp_path / "box", {"backup.zip": packed, "readme.txt": "hello"}), expect=(0, 1))
    assert status(mirror, packed) != 200


def test_a_refused_state_folder_costs_no_later_deposit(mirror, new_mirror):
    (donor := new_mirror()).run("cert")
    shutil.copytree(donor.state, mirror.folder / "inbox/failed")
    folder(mirror.folder / "inbox", {"catalog.pdf": THESIS})
    empty_the_inbox(mirror)
    assert status(mirror) == 200


@pytest.mark.parametrize("name", ["tapes.zip", "tapes.zip.part"])
def test_warc_files_in_the_inbox_beside_half_a_zip_of_tapes_are_not_published(mirror, tmp_path, name):
    whole = zipped(tmp_path / "t.zip", {"tape.xml": tape_of(EMBARGOED), "more.bin": bytes(9000)}).read_bytes()
    mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public")
    inbox = folder(mirror.folder / "inbox", {name: whole[:-5000], "warcs/crawl.warc": WARC, "z.pdf": PDF})
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
    assert status(mirror, WARC) != 200
