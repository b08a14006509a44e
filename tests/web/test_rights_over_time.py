"""A restriction holds from the moment that a producer states it, and through later versions and exports."""

import hashlib
import shutil
import zipfile

import pytest

from support.mirror_driver import soon
from support.producer import Answer, Entry
from support.sample_imports import PDF
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_rights import ALLOWED, CLOSED, METS_FORMS, Pair, mets_with_rights

THESIS, CORRECTED, ABSTRACT = (PDF + end for end in (b"thesis", b"corrected", b"abstract"))


@pytest.fixture
def publish(bare, new_repository):
    """Offer a version whose files are each a name, the bytes or a status, and whether it is closed; harvest it."""
    mirror = new_repository().follow(bare)

    def publish(*files, title="Thesis"):
        components = ""
        for name, content, is_closed in files:
            answer = Answer(status=content) if isinstance(content, int) else Answer(content)
            bare.files[f"/{name.partition('?')[0]}"] = answer
            resource = f'<Resource mimeType="application/pdf" ref="{bare.origin}/{name}"/>'
            components += f"<Component>{descriptor(CLOSED) if is_closed else ''}{resource}</Component>"
        bare.wait(days=1)
        bare.offer("a", didl_around(descriptor(dublin_core(title)) + components))
        mirror.run("harvest", expect=(0, 1))
        return mirror

    return publish


def status(mirror, content):
    with mirror.serving():
        return mirror.get(f"/datastreams/{hashlib.sha256(content).hexdigest()}").status_code


def test_an_embargo_that_fails_its_own_record_closes_the_file_until_it_is_lifted(publish):
    publish(("t.pdf", THESIS, False))
    mirror = publish(("t.pdf", 403, True))
    assert status(mirror, THESIS) == 401
    (mirror.state / "catalog.sqlite").unlink()
    mirror.run("reindex")
    assert status(mirror, THESIS) == 401
    publish(("t.pdf", THESIS, False))
    assert status(mirror, THESIS) == 200
    mirror.run("reindex")
    assert status(mirror, THESIS) == 200


def test_an_embargo_that_failed_its_record_outlasts_a_version_that_drops_the_file(publish, new_mirror):
    publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    publish(("t.pdf", 403, True), ("abstract.pdf", ABSTRACT, False))
    mirror = publish(("abstract.pdf", ABSTRACT, False))
    mirror.run("reindex")
    other = new_mirror()
    other.run("import", mirror.state, "--access", "public")
    for each in (mirror, other):
        assert status(each, THESIS) == 401
        assert status(each, ABSTRACT) == 200


def test_an_asset_that_is_published_again_opens_only_its_new_files(publish, bare):
    mirror = publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    bare.wait(days=1)
    bare.entries["a"] = Entry(bare.now, (), None)
    mirror.run("harvest")
    publish(("t.pdf", CORRECTED, False), ("abstract.pdf", ABSTRACT, False))
    assert [status(mirror, content) for content in (THESIS, CORRECTED, ABSTRACT)] == [401, 200, 200]


def test_a_failed_record_with_the_same_rights_closes_nothing_more(publish):
    publish(("t.pdf", THESIS, True), ("abstract.pdf", ABSTRACT, False))
    mirror = publish(("t.pdf", THESIS, True), ("abstract.pdf", ABSTRACT, False), ("data.pdf", 404, False))
    assert mirror.failed()
    assert status(mirror, ABSTRACT) == 200


def test_dropping_a_restricted_file_does_not_open_its_earlier_copy(publish):
    publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    publish(("t.pdf", CORRECTED, True), ("abstract.pdf", ABSTRACT, False))
    assert status(publish(("abstract.pdf", ABSTRACT, False)), THESIS) == 401


@pytest.mark.parametrize("others", [[], [("abstract.pdf", ABSTRACT, False)]], ids=["added", "moved"])
def test_a_file_that_takes_over_a_position_is_no_successor(publish, others):
    publish(("t.pdf", THESIS, False), *others)
    assert status(publish(("abstract.pdf", ABSTRACT, False), ("t2.pdf", CORRECTED, True)), THESIS) == 401


def test_the_earlier_copy_of_an_open_file_stays_open_beside_a_closed_one(publish):
    publish(("abstract.pdf", ABSTRACT, False))
    assert status(publish(("t.pdf", THESIS, True), ("abstract.pdf", CORRECTED, False)), ABSTRACT) == 200


def test_a_file_of_the_same_name_lifts_nothing(publish):
    publish(("1/download", THESIS, False), ("2/download", ABSTRACT, False))
    publish(("3/download", CORRECTED, True), ("2/download", ABSTRACT, False))
    assert status(publish(("2/download", ABSTRACT, False)), THESIS) == 401


def test_an_import_of_the_state_folder_keeps_an_embargo_that_failed_its_record(publish, new_mirror):
    publish(("t.pdf", THESIS, False))
    other = new_mirror()
    other.run("import", publish(("t.pdf", 403, True)).state, "--access", "public")
    assert status(other, THESIS) == 401
    other.run("import", publish(("t.pdf", THESIS, False)).state, "--access", "public")
    assert status(other, THESIS) == 200


def test_an_import_of_many_commits_keeps_a_pending_embargo(publish, bare, new_mirror):
    bare.page_size = 200
    for number in range(400):
        bare.offer(f"other-{number}", didl_around(descriptor(dublin_core("Other"))))
    publish(("t.pdf", THESIS, False))
    other = new_mirror()
    other.run("import", publish(("t.pdf", 403, True)).state, "--access", "public")
    assert status(other, THESIS) == 401


@pytest.mark.parametrize("has_failed_there", [False, True])
def test_an_import_that_loses_a_version_closes_the_asset_until_that_comes(publish, new_mirror, has_failed_there):
    publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    if has_failed_there:
        publish(("t.pdf", 403, True), ("abstract.pdf", ABSTRACT, False))
    last = ("notes.pdf", CORRECTED, False) if has_failed_there else ("t.pdf", CORRECTED, True)
    mirror = publish(last, ("abstract.pdf", ABSTRACT, False))
    [arc] = [path for path in mirror.containers("*arc") if CORRECTED in path.read_bytes()]
    away = arc.rename(mirror.folder / arc.name)
    other = new_mirror()
    other.run("import", mirror.state, "--access", "public", expect=1)
    assert status(other, THESIS) == 401
    away.rename(arc)
    other.run("import", mirror.state, "--access", "public")
    assert [status(other, content) for content in (THESIS, ABSTRACT)] == [401, 200]


def test_an_import_of_an_older_copy_lifts_no_embargo(publish, new_mirror, tmp_path):
    publish(("t.pdf", THESIS, False))
    publish(("t.pdf", 403, True))
    shutil.copytree(publish(("t.pdf", THESIS, False)).state, tmp_path / "older")
    other = new_mirror()
    other.run("import", publish(("t.pdf", 403, True)).state, "--access", "public")
    other.run("import", tmp_path / "older", "--access", "public")
    assert status(other, THESIS) == 401


def test_a_failed_embargo_closes_a_file_that_only_an_earlier_version_has(publish):
    publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    publish(("abstract.pdf", ABSTRACT, False))
    assert status(publish(("abstract.pdf", ABSTRACT, False), ("t.pdf", 403, True)), THESIS) == 401
    assert status(publish(("abstract.pdf", ABSTRACT, False)), THESIS) == 401


@pytest.mark.parametrize("is_dropped_since", [False, True])
def test_a_failed_embargo_goes_with_a_delivery_and_an_export(publish, repository, new_mirror, is_dropped_since):
    publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False))
    mirror = publish(("t.pdf", 403, True), ("abstract.pdf", ABSTRACT, False))
    if is_dropped_since:
        publish(("abstract.pdf", ABSTRACT, False))
    with mirror.deliver_to(repository).serving():
        mirror.run("deliver")
    assert repository.get(f"/datastreams/{hashlib.sha256(THESIS).hexdigest()}").status_code == 401
    mirror.run("export", "a", mirror.folder / "a.zip", "--format", "uof", "--version", "1")
    other = new_mirror()
    other.run("import", mirror.folder / "a.zip", "--access", "public")
    assert status(other, THESIS) == 401


def test_the_signed_url_of_a_file_that_a_failed_record_closed_is_not_shown(publish, bare):
    name = "t.pdf?X-Amz-Signature=SECRETSECRET"
    title = f"See {bare.origin}/{name}"
    publish((name, THESIS, False), ("abstract.pdf", ABSTRACT, False), title=title)
    publish((name, 403, True), ("abstract.pdf", ABSTRACT, False), title=title)
    with publish(("abstract.pdf", ABSTRACT, False), title=title).serving() as mirror:
        assert "SECRETSECRET" not in mirror.get("/oai", verb="GetRecord", identifier="a", metadataPrefix="didl").text


@pytest.mark.parametrize(("rights", "expected"), [(CLOSED, 401), (ALLOWED, 200)], ids=["closed", "open"])
def test_the_rights_file_of_a_failed_record_is_read(dspace, new_mirror, rights, expected):
    mirror = new_mirror().follow(dspace)
    dspace.files.update({"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT), "/gone.pdf": Answer(status=404)})
    for number, (other, said) in enumerate([("a.pdf", ALLOWED), ("gone.pdf", rights)]):
        dspace.files["/r.xml"] = Answer(said.encode())
        section = METS_FORMS["mdRef"](said, lambda _content: f"{dspace.origin}/r.xml")
        urls = Pair(f"{dspace.origin}/t.pdf", f"{dspace.origin}/{other}")
        dspace.wait(days=1)
        dspace.offer("a", mets_with_rights("a", "Thesis", urls, section, "file"))
        mirror.run("harvest", expect=number)
    assert status(mirror, THESIS) == expected


def test_the_end_of_an_embargo_reaches_a_target(publish, repository):
    mirror = publish(("t.pdf", THESIS, True), ("abstract.pdf", ABSTRACT, False)).deliver_to(repository)
    thesis = f"/datastreams/{hashlib.sha256(THESIS).hexdigest()}"
    with mirror.serving():
        mirror.run("deliver")
        assert repository.get(thesis).status_code == 401
        publish(("t.pdf", THESIS, False), ("abstract.pdf", ABSTRACT, False)).run("deliver")
        assert soon(lambda: repository.get(thesis).ok)


@pytest.mark.parametrize(("form", "name"), [("mdRef", "t.pdf"), ("xmlData", "t.pdf"), ("binData", "x.pdf")])
@pytest.mark.parametrize(("restriction", "expected"), [("disallow", 401), ("allow", 200)])
def test_an_edited_uof_export_keeps_its_restrictions(dspace, new_mirror, form, name, restriction, expected):
    """The embedded package becomes a record of the whole, so a restriction that stands in it closes every file."""
    dspace.files.update({"/t.pdf": Answer(THESIS), "/abstract.pdf": Answer(ABSTRACT)})
    said = CLOSED.replace("disallow", restriction)
    dspace.files["/r.xml"] = Answer(said.encode())
    urls = Pair(f"{dspace.origin}/t.pdf", f"{dspace.origin}/abstract.pdf")
    section = METS_FORMS[form](said, lambda _content: f"{dspace.origin}/r.xml")
    dspace.offer("a", mets_with_rights("a", "Thesis", urls, section, "file"))
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest")
    exported, edited = mirror.folder / "uof.zip", mirror.folder / "edited.zip"
    mirror.run("export", "a", exported, "--format", "uof")
    with zipfile.ZipFile(exported) as old, zipfile.ZipFile(edited, "w") as new:
        for path in old.namelist():
            content = old.read(path).replace(b"Thesis", b"Dissertation").replace(b"/t.pdf", f"/{name}".encode())
            new.writestr(name if path == "t.pdf" else path, content)
    other = new_mirror()
    other.run("import", edited, "--access", "public")
    assert status(other, THESIS) == status(other, ABSTRACT) == expected


@pytest.mark.parametrize("prolog", ["", "<!DOCTYPE rights>", '<!DOCTYPE rights [<!ENTITY a "b">]>'])
@pytest.mark.parametrize(("restriction", "expected"), [("disallow", 401), ("allow", 200)])
def test_premis_rights_among_plain_files_hold(new_mirror, tmp_path, prolog, restriction, expected):
    expected = 401 if prolog else expected  # Rights that cannot be read restrict.
    (tmp_path / "thesis/metadata").mkdir(parents=True)
    (tmp_path / "thesis/t.pdf").write_bytes(THESIS)
    (tmp_path / "thesis/metadata/premis.xml").write_text(prolog + CLOSED.replace("disallow", restriction))
    mirror = new_mirror()
    mirror.run("import", tmp_path / "thesis", "--access", "public")
    assert status(mirror, THESIS) == expected
