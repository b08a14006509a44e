"""Rights among imported files close what they mean, however that is named or carried."""

import pytest

from support.sample_imports import PDF, folder, mets_file, mets_of, pointing_at
from support.sample_packages import descriptor
from support.sample_rights import CLOSED, DECLARED
from support.sample_theses import THESIS, by_value, status

pytestmark = pytest.mark.slow


RIGHTS = f'<amdSec><rightsMD ID="R"><mdWrap {DECLARED}><xmlData>{CLOSED}</xmlData></mdWrap></rightsMD></amdSec>'


@pytest.mark.parametrize("name", ["rep/inner.xml", "rep/METS.v2"])
def test_the_rights_of_a_followed_mets_hold_whatever_its_name(new_mirror, tmp_path, name):
    mirror = new_mirror()
    inner = mets_of(mets_file("t.pdf", THESIS, 'ADMID="R"'), sections=RIGHTS)
    files = {"mets.xml": mets_of(mets_file("a.pdf"), divisions=pointing_at(name)), "a.pdf": PDF}
    mirror.run("import", folder(tmp_path / "box", files | {name: inner, "rep/t.pdf": THESIS}), "--access", "public")
    assert status(mirror) == 401


def test_loose_rights_close_a_file_that_is_given_by_value(new_mirror, tmp_path):
    mirror = new_mirror()
    files = {"didl.xml": by_value(), "rights.xml": CLOSED}
    said = mirror.run("import", folder(tmp_path / "box", files), "--access", "public").err
    assert "all the files need a login" in said
    assert status(mirror) == 401


@pytest.mark.parametrize("damage", ["a file is missing", "the manifest is cut", "bagit.txt is missing"])
def test_an_export_that_fails_still_closes_its_asset(new_mirror, bare, tmp_path, damage):
    mirror = new_mirror()
    donor = new_mirror().follow(bare)
    for name, rights in (("open", ""), ("closed", descriptor(CLOSED))):
        bare.wait(days=1)
        bare.offer("a", by_value(rights))
        donor.run("harvest")
        donor.run("export", "a", tmp_path / name, "--format", "bagit")
    mirror.run("import", tmp_path / "open", "--access", "public")
    if damage == "a file is missing":
        next((tmp_path / "closed/data").iterdir()).unlink()
    elif damage == "bagit.txt is missing":
        (tmp_path / "closed/bagit.txt").unlink()
    else:
        manifest = tmp_path / "closed/manifest-sha256.txt"
        manifest.write_bytes(manifest.read_bytes()[:40])
    mirror.run("import", tmp_path / "closed", "--access", "public", expect=(0, 1))
    assert status(mirror) == 401
