"""A source's embargo or deletion reaches its record's asset, whatever name an import has given that."""

import shutil
from functools import partial
from types import SimpleNamespace

import pytest

from support import sample_theses as theses
from support.mirror_driver import soon
from support.sample_imports import folder, tape_of, warc_record, zipped
from support.sample_packages import Part, Work, descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED
from support.sample_tapes import DELETED, EMBARGOED, RESOURCE, TITLE, WITH_A_DOI, bring_tape, record
from support.sample_theses import (
    DOI,
    OPEN_THESIS,
    THESIS,
    by_value,
    is_offered,
    offer,
    status,
)

pytestmark = pytest.mark.slow


A = SimpleNamespace(id="a")


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.fixture
def bring(mirror, tmp_path):
    return partial(bring_tape, mirror, tmp_path / "batch")


@pytest.mark.parametrize("has_harvest_tapes", [True, False])
def test_a_harvested_deletion_closes_a_mirrors_copy_that_is_named_by_content(
    mirror, new_mirror, bare, has_harvest_tapes
):
    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
    if not has_harvest_tapes:
        shutil.rmtree(donor.state / "tapes/harvest")
    bare.wait(days=1)
    bare.withdraw(A)
    bare.wait(days=9)
    mirror.follow(bare, identify_by="content").run("harvest")
    mirror.run("import", donor.state, expect=(0, 1))
    mirror.run("harvest")
    assert status(mirror) == 401


def test_a_signing_source_deletes_an_unchecked_copy_that_is_named_by_content(mirror, new_mirror, press):
    press.publish(work := Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press, identify_by="content")).run("harvest")
    shutil.rmtree(donor.state / "tapes/harvest")
    mirror.follow(press, identify_by="content").run("import", donor.state, "--access", "public"), work.id
    press.wait(days=1)
    press.withdraw(work)
    mirror.run("harvest", expect=(0, 1))
    assert status(mirror) == 401


def test_a_deletion_closes_an_older_record_that_had_another_doi(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2002, WITH_A_DOI, bare.url), record(2003, DELETED, bare.url))
    assert status(mirror) == 401
    bring(record(2001, WITH_A_DOI.replace("10.1/x", "10.1/old"), bare.url), expect=(0, 1))
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["mirror", "tape"])
@pytest.mark.parametrize("is_closed", [True, False])
def test_an_old_copy_with_another_doi_does_not_replace_the_harvested_asset(
    mirror, new_mirror, bring, bare, way, is_closed
):
    bare.offer("a", old := by_value().replace("10.1/x", "10.1/old"))
    (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
    bare.wait(days=1)
    bare.offer("a", by_value(descriptor(CLOSED) if is_closed else ""))
    bare.wait(days=9)
    mirror.follow(bare, identify_by="content").run("harvest")
    mirror.run("import", donor.state, expect=(0, 1)) if way == "mirror" else bring(record(2001, old, bare.url))
    mirror.run("harvest")
    if is_closed:
        assert status(mirror) == 401
    else:
        with mirror.serving():
            assert mirror.offered()["info:doi/10.1/x"] is not None


@pytest.mark.parametrize("has_harvest_tapes", [True, False])
def test_a_copy_under_our_name_does_not_strand_one_under_another(mirror, new_mirror, bare, has_harvest_tapes):
    theses.offer(bare, theses.OPEN_THESIS)
    mirror.follow(bare, identifier_prefix="x:")
    for prefix in ("", "x:"):
        (donor := new_mirror().follow(bare, identifier_prefix=prefix)).run("harvest")
        if not has_harvest_tapes:
            shutil.rmtree(donor.state / "tapes/harvest")
        mirror.run("import", donor.state)
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["mirror", "tape"])
def test_a_deletion_closes_the_harvested_asset_after_an_old_copy_with_another_doi(mirror, new_mirror, bring, bare, way):
    theses.offer(bare, theses.OPEN_ABSTRACT, more=DOI.replace("10.1/x", "10.1/old"))
    (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
    theses.offer(bare, theses.OPEN_THESIS, more=DOI)
    bare.wait(days=9)
    mirror.follow(bare, identify_by="content").run("harvest")
    if way == "mirror":
        mirror.run("import", donor.state)
    else:
        bring(record(2001, didl_around(DOI.replace("10.1/x", "10.1/old") + descriptor(dublin_core("T"))), bare.url))
    assert status(mirror) == 200
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["control", "deleted between", "import"])
def test_a_withdrawal_follows_its_record(new_mirror, bare, way):
    mirror = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, title="Libel", more=DOI)
    mirror.run("harvest")
    mirror.run("withdraw", "info:doi/10.1/x", "--reason", "an order")
    if way == "deleted between":
        bare.wait(days=1)
        bare.withdraw(A)
        mirror.run("harvest")
    offer(bare, ("thesis.pdf", THESIS + b"2", False), title="Libel", more=DOI.replace("/x", "/y"))
    if way == "import":
        (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
        mirror.run("import", donor.state, expect=(0, 1))
    mirror.run("harvest")
    assert (is_offered(mirror, "Libel"), status(mirror, THESIS + b"2") == 200) == (False, False)


def test_a_withdrawal_follows_its_record_to_an_asset_that_it_does_not_change(new_mirror, bare):
    mirror = new_mirror().follow(bare, identify_by="content")
    other = DOI.replace("/x", "/y")
    offer(bare, ("thesis.pdf", THESIS + b"2", False), title="Libel", more=other)
    bare.entries["b"] = bare.entries.pop("a")
    offer(bare, ("t.pdf", THESIS, False), title="Libel", more=DOI)
    mirror.run("harvest")
    mirror.run("withdraw", "info:doi/10.1/x", "--reason", "an order")
    offer(bare, ("thesis.pdf", THESIS + b"2", False), title="Libel", more=other)
    done = mirror.run("harvest")
    assert "is withdrawn, since" in done.err
    assert not is_offered(mirror, "Libel")


WARC = warc_record(THESIS)
OLD = WITH_A_DOI.replace("10.1/x", "10.1/old")
CLOSED_WITH_A_DOI = didl_around(f"{DOI}{TITLE}<Component>{descriptor(CLOSED)}{RESOURCE}</Component>")


def listed(mirror):
    with mirror.serving():
        return mirror.get("/oai", verb="ListRecords", metadataPrefix="oai_dc").text


def test_a_signing_source_that_names_by_content_deletes_a_copy_named_by_its_header(mirror, new_mirror, press):
    press.publish(work := Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press)).run("harvest")
    mirror.follow(press, identify_by="content").run("import", donor.state, "--access", "public")
    mirror.run("harvest")
    press.wait(days=1)
    press.withdraw(work)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("is_later", [True, False])
def test_a_withdrawal_covers_an_imported_copy_of_its_record(mirror, new_mirror, bare, is_later):
    donor = new_mirror().follow(bare)
    mirror.follow(bare, identifier_prefix="x:")
    for number, each in enumerate((mirror, donor) if is_later else (donor, mirror)):
        theses.offer(bare, ("thesis.pdf", THESIS + b"%d" % number, False), title="Libel")
        each.run("harvest")
    mirror.run("withdraw", "x:a", "--reason", "an order")
    mirror.run("import", donor.state, expect=1)
    assert ("Libel" in listed(mirror), status(mirror, THESIS + b"%d" % is_later) == 200) == (False, False)


def test_a_withdrawal_follows_a_doi_that_a_tape_corrects(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2001, OLD, bare.url))
    mirror.run("withdraw", "info:doi/10.1/old", "--reason", "an order")
    bring(record(2002, WITH_A_DOI, bare.url))
    assert "Thesis" not in listed(mirror)


@pytest.mark.parametrize("prefix", ["", "x:"])
@pytest.mark.parametrize("holds_one", [True, False])
def test_an_embargo_that_has_failed_here_covers_an_older_copy(mirror, new_mirror, bare, holds_one, prefix):
    mirror.follow(bare, identifier_prefix=prefix)
    if holds_one:
        theses.offer(bare, theses.OPEN_THESIS)
        mirror.run("harvest")
    theses.offer(bare, theses.OPEN_THESIS, title="Revised")
    (donor := new_mirror().follow(bare)).run("harvest")
    theses.offer(bare, theses.REFUSED_THESIS)
    mirror.run("harvest", expect=1)
    mirror.run("import", donor.state)
    after_the_import = status(mirror)
    mirror.run("retry", expect=1)
    assert (after_the_import, status(mirror)) == (401, 401)


def test_a_failed_embargo_with_a_corrected_doi_closes_the_asset_that_it_leaves(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2001, OLD, bare.url))
    bring(record(2002, CLOSED_WITH_A_DOI, bare.url), has_file=False, expect=1)
    assert status(mirror) == 401


def test_an_embargo_with_a_doi_corrected_on_the_same_day_closes_the_file(mirror, bring, bare):
    mirror.follow(bare, identify_by="content")
    bring(record(2001, OLD, bare.url), record(2001, CLOSED_WITH_A_DOI, bare.url))
    assert status(mirror) == 401


@pytest.mark.parametrize("settings", [{}, {"identifier_prefix": "x:"}, {"identify_by": "content"}], ids=str)
def test_a_mirrors_later_deletion_of_the_record_closes_our_asset(mirror, new_mirror, bare, settings):
    bare.offer("a", by_value())
    mirror.follow(bare, **settings).run("harvest")
    (donor := new_mirror().follow(bare)).run("harvest")
    bare.wait(days=1)
    bare.withdraw(A)
    donor.run("harvest")
    mirror.run("import", donor.state)
    assert status(mirror) == 401


def test_two_old_copies_do_not_undo_a_harvested_deletion(mirror, new_mirror, bare):
    donors = []
    for prefix in ("", "y:"):
        theses.offer(bare, theses.OPEN_THESIS, title=f"Thesis {prefix}")
        donors.append(new_mirror().follow(bare, identifier_prefix=prefix))
        donors[-1].run("harvest")
    bare.wait(days=1)
    bare.withdraw(A)
    bare.wait(days=9)
    mirror.follow(bare).run("harvest")
    for donor in donors:
        mirror.run("import", donor.state)
    mirror.run("harvest")
    assert status(mirror) == 401


def test_two_mirrors_tapes_in_one_folder_strand_no_asset(mirror, new_mirror, bare, tmp_path):
    theses.offer(bare, theses.OPEN_THESIS)
    for prefix in ("", "x:"):
        (donor := new_mirror().follow(bare, identifier_prefix=prefix)).run("harvest")
        for part in ("tapes", "arcs"):
            shutil.copytree(donor.state / part, tmp_path / "all" / part, dirs_exist_ok=True)
    mirror.follow(bare).run("import", tmp_path / "all")
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["import", "inbox"])
def test_warc_files_in_one_folder_with_their_zipped_tapes_are_not_published(mirror, way):
    box = folder(mirror.folder / "inbox/box", {"warcs/crawl.warc": WARC})
    zipped(box / "tapes.zip", {"tape.xml": tape_of(EMBARGOED)})
    if way == "import":
        said = mirror.run("import", box / "tapes.zip", box / "warcs", "--access", "public", expect=1).err
        assert "import the folder with both" in said
        theses.bring(mirror, box, expect=(0, 1))
    else:
        with mirror.set("inbox", folder="inbox", quiet_time=0.05, access="public").serving():
            soon(lambda: not box.exists())
    assert status(mirror, WARC) != 200


@pytest.fixture
def corrected(mirror, new_mirror, bare):
    """Another mirror that has seen a DOI corrected twice, and whose state folder we have imported."""
    donor = new_mirror().follow(bare, identify_by="content")
    for doi in ("x", "old", "x"):
        theses.offer(bare, theses.OPEN_THESIS, more=DOI.replace("10.1/x", f"10.1/{doi}"))
        donor.run("harvest")
    mirror.follow(bare, identify_by="content").run("import", donor.state)
    return donor


def test_the_deletion_of_a_corrected_doi_keeps_its_package_identifier(mirror, corrected):
    ours, theirs = ({r.findtext(".//{*}identifier") for r in each.taped("archive")} for each in (mirror, corrected))
    assert ours == theirs


def test_a_second_import_of_corrected_dois_warns_of_no_login(mirror, corrected):
    assert "need a login" not in mirror.run("import", corrected.state).err
