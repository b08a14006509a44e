"""What another mirror's tapes bring is no more open than our own source would have it."""

import shutil
from types import SimpleNamespace

import pytest

from support.sample_packages import Part, Work, descriptor
from support.sample_rights import CLOSED
from support.sample_theses import ABSTRACT, DOI, OPEN_THESIS, THESIS, by_value, offer, status

pytestmark = pytest.mark.slow


A = SimpleNamespace(id="a")
OLD_DOI = DOI.replace("10.1/x", "10.1/old")


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.mark.parametrize("way", ["apart", "together"])
def test_two_mirrors_tapes_with_a_corrected_doi_strand_no_asset(mirror, new_mirror, bare, tmp_path, way):
    mirror.follow(bare, identify_by="content")
    for doi in (OLD_DOI, DOI):
        offer(bare, OPEN_THESIS, more=doi)
        (donor := new_mirror().follow(bare, identify_by="content")).run("harvest")
        for part in ("tapes", "arcs"):
            shutil.copytree(donor.state / part, tmp_path / "all" / part, dirs_exist_ok=True)
        if way == "apart":
            mirror.run("import", donor.state)
    if way == "together":
        mirror.run("import", tmp_path / "all")
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("way", ["control", "same day", "no harvest tapes"])
def test_an_embargo_under_another_name_closes_our_asset(mirror, new_mirror, bare, way):
    bare.offer("a", by_value())
    (first := new_mirror().follow(bare)).run("harvest")
    if way == "no harvest tapes":
        shutil.rmtree(first.state / "tapes/harvest")
    bare.wait(days=way != "same day")
    bare.offer("a", by_value(descriptor(CLOSED)))
    (second := new_mirror().follow(bare, identifier_prefix="y:")).run("harvest")
    mirror.follow(bare)
    for donor in (first, second):
        mirror.run("import", donor.state)
    assert status(mirror) == 401


def test_an_edit_at_the_other_mirror_does_not_open_a_misnamed_copy(mirror, new_mirror, bare):
    offer(bare, OPEN_THESIS)
    donor = new_mirror()
    donor.follow(bare, identifier_prefix="y:").run("harvest")
    edit(donor, "y:a")
    done = mirror.follow(bare).run("import", donor.state, "--access", "public", expect=(0, 1))
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401, done.err


def edit(donor, asset):
    donor.login("writer")
    with donor.serving():
        entity = donor.get(f"/entity/{asset}", "writer").text
        assert donor.send("PUT", f"/entity/{asset}", entity.replace("Thesis", "Corrected")).status_code == 200


def test_an_edit_does_not_open_a_restricted_sources_unchecked_copy(mirror, new_mirror, press):
    press.publish(work := Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press)).run("harvest")
    donor.login("writer")
    with donor.serving():
        entity = donor.get(f"/entity/{work.id}", "writer").text
        assert donor.send("PUT", f"/entity/{work.id}", entity).status_code == 200
    shutil.rmtree(donor.state / "tapes/harvest")
    mirror.follow(press, access="restricted").run("import", donor.state, "--access", "public", expect=(0, 1))
    assert status(mirror) == 401


def test_a_restricted_set_is_not_filed_under_the_open_source_at_the_same_url(mirror, new_mirror, bare):
    bare.offer("a", by_value(), sets=("closed",))
    donor = new_mirror()
    for each in (donor, mirror):
        each.follow(bare, "open", sets=["open"]).follow(bare, "closed", sets=["closed"], access="restricted")
    donor.run("harvest", "closed")
    assert status(donor) == 401
    mirror.run("import", donor.state)
    after_the_import = status(mirror)
    done = mirror.run("harvest", "closed", expect=(0, 1))
    assert (after_the_import, status(mirror)) == (401, 401), done.out


def test_a_second_import_of_an_unchecked_copy_named_by_content_is_no_failure(mirror, new_mirror, press):
    press.publish(Work("w", [Part("t.pdf", THESIS)]))
    (donor := new_mirror().follow(press, identify_by="content")).run("harvest")
    shutil.rmtree(donor.state / "tapes/harvest")
    for _ in range(2):
        mirror.follow(press, identify_by="content").run("import", donor.state, "--access", "public")


def test_unchecked_versions_of_one_datestamp_all_come_along(mirror, new_mirror, press):
    donor = new_mirror().follow(press)
    press.days_only = True
    for content in (ABSTRACT, THESIS):
        press.wait(hours=1)
        press.publish(Work("w", [Part("t.pdf", content)]))
        donor.run("harvest")
    assert status(donor) == 200
    shutil.rmtree(donor.state / "tapes/harvest")
    done = mirror.follow(press).run("import", donor.state, "--access", "public")
    assert status(mirror) == 200, done.out + done.err


def test_a_lost_deletion_of_a_corrected_doi_strands_no_asset(mirror, new_mirror, bare):
    donor = new_mirror().follow(bare, identify_by="content")
    for doi in (OLD_DOI, DOI):
        offer(bare, OPEN_THESIS, more=doi)
        donor.run("harvest")
    last = next(path for path in donor.containers("archive-*.xml") if b"deleted" in path.read_bytes())
    data = last.read_bytes()
    at = data.rindex(b"10.1/old")
    last.chmod(0o644)
    last.write_bytes(data[:at] + b"2" + data[at + 1 :])
    done = mirror.follow(bare, identify_by="content").run("import", donor.state, expect=1)
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401, done.out + done.err


@pytest.mark.parametrize("prefix", ["", "y:"])
def test_a_misnamed_copy_of_a_hidden_source_is_not_on_the_readers_pages(mirror, new_mirror, bare, prefix):
    offer(bare, OPEN_THESIS, title="Unlisted")
    (donor := new_mirror().follow(bare, identifier_prefix=prefix)).run("harvest")
    mirror.follow(bare, access="restricted", browse=False).run("import", donor.state, expect=1 if prefix else 0)
    with mirror.serving():
        assert "Unlisted" not in mirror.get("/browse").text


@pytest.mark.parametrize("way", ["browse = false", "withdrawn here"])
def test_an_edit_of_a_refused_copy_is_not_published(mirror, new_mirror, bare, way):
    offer(bare, OPEN_THESIS)
    (donor := new_mirror().follow(bare, identifier_prefix="y:")).run("harvest")
    edit(donor, "y:a")
    if way == "browse = false":
        mirror.follow(bare, access="restricted", browse=False)
    else:
        mirror.follow(bare).run("harvest")
        mirror.run("withdraw", "a", "--reason", "court order")
    done = mirror.run("import", donor.state, "--access", "public", expect=(0, 1))
    with mirror.serving():
        is_listed = "Corrected" in mirror.get("/browse").text
    assert (status(mirror) == 200, is_listed) == (False, False), done.out + done.err


@pytest.mark.parametrize("tapes", ["all", "harvest"])
def test_a_deletion_with_no_sets_reaches_the_source_that_has_the_record(mirror, new_mirror, bare, tapes):
    bare.offer("a", by_value(), sets=("open",))
    donor = new_mirror()
    for each in (donor, mirror):
        each.follow(bare, "open", sets=["open"])
        each.follow(bare, "closed", sets=["closed"], access="restricted", identifier_prefix="c:")
    donor.run("harvest", "open")
    mirror.run("import", donor.state)
    assert status(mirror) == 200
    bare.wait(days=1)
    bare.withdraw(A)
    donor.run("harvest", "open")
    assert status(donor) == 401
    done = mirror.run("import", donor.state if tapes == "all" else donor.state / "tapes/harvest", expect=(0, 1))
    assert status(mirror) == 401, done.out + done.err


@pytest.mark.parametrize("browse", [True, False])
def test_a_copy_goes_to_the_source_at_its_url_that_names_it_so(mirror, new_mirror, bare, browse):
    bare.offer("a", by_value())
    (donor := new_mirror().follow(bare)).run("harvest")
    mirror.follow(bare).follow(
        bare, "staff", identifier_prefix="s:", metadata_prefix="mets", access="restricted", browse=browse
    )
    done = mirror.run("import", donor.state, expect=(0, 1))
    after = status(mirror)
    harvest = mirror.run("harvest", "press", expect=(0, 1))
    assert (after, harvest.status, status(mirror)) == (200, 0, 200), done.err + harvest.out + harvest.err


def test_an_earlier_deletion_on_the_tapes_strands_no_asset(mirror, new_mirror, bare, tmp_path):
    first = new_mirror().follow(bare, identify_by="content")
    offer(bare, OPEN_THESIS, more=OLD_DOI)
    first.run("harvest")
    bare.wait(days=1)
    bare.withdraw(A)
    first.run("harvest")
    offer(bare, OPEN_THESIS, more=OLD_DOI)
    first.run("harvest")
    offer(bare, OPEN_THESIS, more=DOI)
    (second := new_mirror().follow(bare, identify_by="content")).run("harvest")
    for donor in (first, second):
        for part in ("tapes", "arcs"):
            shutil.copytree(donor.state / part, tmp_path / "all" / part, dirs_exist_ok=True)
    mirror.follow(bare, identify_by="content").run("import", tmp_path / "all")
    bare.wait(days=1)
    bare.withdraw(A)
    mirror.run("harvest")
    assert status(mirror) == 401


@pytest.mark.parametrize("first", ["press", "staff"])
def test_two_sources_at_one_url_each_get_their_own_copy(mirror, new_mirror, bare, first):
    bare.offer("a", by_value())
    donor = new_mirror()
    for each in (donor, mirror):
        each.follow(bare).follow(bare, "staff", identifier_prefix="s:", access="restricted")
    donor.run("harvest", first)
    mirror.run("import", donor.state)
    donor.run("harvest")
    done = mirror.run("import", donor.state, expect=(0, 1))
    after = status(mirror)
    harvest = mirror.run("harvest", expect=(0, 1))
    assert (done.status, after, harvest.status, status(mirror)) == (0, 200, 0, 200), (
        done.err + harvest.out + harvest.err
    )


@pytest.mark.parametrize("tapes", ["all", "harvest"])
def test_a_deletion_reaches_both_sources_at_one_url(mirror, new_mirror, bare, tapes):
    bare.offer("a", by_value())
    donor = new_mirror()
    for each in (donor, mirror):
        each.follow(bare).follow(bare, "staff", identifier_prefix="s:", access="restricted")
        each.run("harvest")
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    donor.run("harvest")
    done = mirror.run("import", donor.state if tapes == "all" else donor.state / "tapes/harvest", expect=(0, 1))
    assert status(mirror) == 401, done.out + done.err


@pytest.mark.parametrize("tapes", ["all", "harvest"])
def test_a_deletion_reaches_our_source_with_a_prefix_that_the_donor_lacks(new_mirror, bare, tapes):
    bare.offer("a", by_value(), sets=("theses",))
    donor = new_mirror().follow(bare)
    ours = (
        new_mirror()
        .follow(bare, "theses", sets=["theses"], identifier_prefix="t:")
        .follow(bare, "books", sets=["books"])
    )
    ours.run("harvest")
    assert status(ours) == 200
    donor.run("harvest")
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    donor.run("harvest")
    done = ours.run("import", donor.state if tapes == "all" else donor.state / "tapes/harvest", expect=(0, 1))
    assert status(ours) == 401, done
