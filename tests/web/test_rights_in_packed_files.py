"""A restriction holds inside a file that is kept whole, and on a bag's tag files."""

import base64
import zipfile

import pytest

from support.sample_imports import PDF, bag, folder, mets_file, mets_of, zipped
from support.sample_rights import CLOSED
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
    monkeypatch.setattr("mirror.workflows.importing.bundles.MAX_DOCUMENT_SIZE", 100)
    inner = zipped(tmp_path / "t.zip", CLOSED_PACKAGE).read_bytes()
    bring(mirror, zipped(tmp_path / "box.zip", {"t.zip": inner}, compression=method))
    assert status(mirror, inner) == 401
