"""A source's embargo or deletion reaches its record's asset, whatever name an import has given that."""

import shutil
from functools import partial
from types import SimpleNamespace

import pytest

from support import sample_theses as theses
from support.sample_packages import Part, Work, descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED
from support.sample_tapes import DELETED, WITH_A_DOI, bring_tape, record
from support.sample_theses import DOI, THESIS, by_value, status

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


def test_a_withdrawal_follows_the_asset_to_our_name(mirror, new_mirror, bare):
    theses.offer(bare, theses.OPEN_THESIS, title="Libel")
    (donor := new_mirror().follow(bare)).run("harvest")
    donor.run("withdraw", "a", "--reason", "an order")
    mirror.follow(bare, identifier_prefix="x:").run("import", donor.state)
    theses.offer(bare, ("thesis.pdf", THESIS + b"2", False), title="Libel")
    mirror.run("harvest")
    assert status(mirror, THESIS + b"2") != 200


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
