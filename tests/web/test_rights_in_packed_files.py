"""A restriction holds inside a file that is kept whole, and on a bag's tag files."""

import base64
import zipfile

import pytest

from support.sample_imports import PDF, bag, folder, mets_file, mets_of, zipped
from support.sample_rights import ALLOWED, CLOSED
from support.sample_theses import THESIS, bring, status

RIGHTS = (
    f'<amdSec><rightsMD ID="R"><mdWrap MDTYPE="PREMIS:RIGHTS"><xmlData>{CLOSED}</xmlData></mdWrap></rightsMD></amdSec>'
)
CLOSED_PACKAGE = {"mets.xml": mets_of(mets_file("t.pdf", more='ADMID="R"'), sections=RIGHTS), "t.pdf": THESIS}


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_restricted_tag_file_is_not_shown(mirror, tmp_path, is_zipped):
    tags = CLOSED_PACKAGE
    if is_zipped:
        tags = {"t.zip": zipped(tmp_path / "t.zip", tags, compression=zipfile.ZIP_DEFLATED).read_bytes()}
    bring(mirror, folder(tmp_path / "bag", bag({"a.pdf": PDF}) | {f"more/{name}": tags[name] for name in tags}))
    with mirror.serving():
        shown = mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text
    assert "a.pdf" in shown
    assert base64.b64encode(tags["t.zip" if is_zipped else "t.pdf"]).decode() not in "".join(shown.split())


def test_an_entry_that_cannot_be_read_hides_no_restriction_after_it(mirror, tmp_path):
    inner = (
        zipped(tmp_path / "t.zip", {"README": "read me", **CLOSED_PACKAGE}).read_bytes().replace(b"read", b"reed", 1)
    )
    bring(mirror, folder(tmp_path / "box", {"t.zip": inner}))
    assert status(mirror, inner) == 401


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_large_zip_in_a_zip_stays_closed(mirror, tmp_path, monkeypatch, method):
    monkeypatch.setattr("mirror.workflows.importing.manifests.packed_rights.MAX_DOCUMENT_SIZE", 100)
    monkeypatch.setattr("mirror.workflows.importing.manifests.packed_rights._MAX_SIZE_IN_MEMORY", 100)
    monkeypatch.setattr("mirror.workflows.importing.members.MAX_DOCUMENT_SIZE", 100)
    inner = zipped(tmp_path / "t.zip", CLOSED_PACKAGE).read_bytes()
    bring(mirror, zipped(tmp_path / "box.zip", {"t.zip": inner}, compression=method))
    assert status(mirror, inner) == 401


@pytest.mark.parametrize(
    ("rights", "is_shown"),
    [
        (CLOSED, False),
        (mets_of(sections=RIGHTS), False),
        (f"<record>{CLOSED}</record>", False),
        (b'<m:tape xmlns:m="http://library.lanl.gov/2005-08/aDORe/XMLtape/"><tapeRecord/></m:tape>', False),
        (ALLOWED, True),
    ],
    ids=["PREMIS", "METS", "a record", "a mirror's tape", "no restriction"],
)
def test_a_bag_with_no_payload_shows_no_restricted_tag_file(mirror, tmp_path, rights, is_shown):
    box = folder(tmp_path / "bag", bag({}) | {"r.xml": rights, "deed.txt": "The donor asks"})
    mirror.run("import", box, "--access", "public", expect=(0, 1))
    with mirror.serving():
        shown = mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").content
    assert (base64.b64encode(b"The donor asks") in shown) is is_shown


def test_a_premis_file_needs_no_extension(mirror, tmp_path):
    bring(mirror, folder(tmp_path / "box", {"t.pdf": THESIS, "rights": CLOSED}))
    assert status(mirror) == 401


def test_a_closed_file_stays_closed_under_another_name(mirror, tmp_path):
    mets = mets_of(mets_file("t.pdf", more='ADMID="R"'), mets_file("a.pdf"), sections=RIGHTS)
    bring(mirror, folder(tmp_path / "bag", bag({"s/mets.xml": mets, "s/T.PDF": THESIS, "s/a.pdf": PDF})))
    assert (status(mirror), status(mirror, PDF)) == (401, 200)


@pytest.mark.parametrize(
    ("document", "reference", "name"),
    [("s/mets.xml", "t.pdf", "s/u.pdf"), ("about/mets.xml", "../s/t.pdf", "s/u.pdf"), ("METS", "t.pdf", "u.pdf")],
)
def test_so_does_a_packages_only_file(mirror, tmp_path, document, reference, name):
    mets = mets_of(mets_file(reference, more='ADMID="R"'), sections=RIGHTS)
    bring(mirror, folder(tmp_path / "box", {document: mets, name: THESIS, "other/a.pdf": PDF}))
    assert (status(mirror), status(mirror, PDF)) == (401, 401)


@pytest.mark.parametrize("section", ["rightsMD", "digiprovMD"])
@pytest.mark.parametrize("is_held", [False, True])
def test_a_restriction_added_to_our_own_uof_package_holds(mirror, new_mirror, tmp_path, section, is_held):
    donor = mirror if is_held else new_mirror()
    donor.run("import", folder(tmp_path / "box", {"t.pdf": THESIS}), "--id", "urn:x:t", "--access", "public")
    donor.run("export", "urn:x:t", tmp_path / "t.zip", "--format", "uof")
    with zipfile.ZipFile(tmp_path / "t.zip") as packed:
        mets = packed.read("mets.xml").decode()
    added = RIGHTS.replace("<amdSec>", '<amdSec xmlns="http://www.loc.gov/METS/">').replace("rightsMD", section)
    mets = mets.replace("<mets:fileSec>", f"{added}<mets:fileSec>").replace('"f1" ADMID="', '"f1" ADMID="R ')
    bring(mirror, zipped(tmp_path / "edited.zip", {"mets.xml": mets, "t.pdf": THESIS}))
    assert status(mirror) == 401


def test_a_partly_closed_uof_package_comes_back_as_it_was(mirror, new_mirror, tmp_path):
    mets = mets_of(mets_file("t.pdf", more='ADMID="R"'), mets_file("a.pdf"), sections=RIGHTS)
    bring(donor := new_mirror(), folder(tmp_path / "box", {"mets.xml": mets, "t.pdf": THESIS, "a.pdf": PDF}))
    donor.run("export", "urn:x:box", tmp_path / "t.zip", "--format", "uof")
    bring(mirror, tmp_path / "t.zip")
    assert (status(mirror), status(mirror, PDF)) == (401, 200)
    assert "0 stored" in donor.run("import", tmp_path / "t.zip").out
