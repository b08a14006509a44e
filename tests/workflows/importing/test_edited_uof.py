"""Our own UOF package comes back as it was exported, so an edit to its mets.xml must not pass unnoticed."""

import zipfile

import pytest

from support.sample_imports import PDF, folder, refused

NOTE = '<mets:digiprovMD ID="n"><mets:mdWrap MDTYPE="OTHER"><mets:xmlData><note>Scanned again</note>'
EDITS = {
    "MIMETYPE": ('MIMETYPE="application/pdf"', 'MIMETYPE="text/plain"'),
    "LABEL": ("<mets:div ", '<mets:div LABEL="Thesis" '),
    "objectVersion": ("objectVersion>1<", "objectVersion>7<"),
    "note": ("</mets:amdSec>", f"{NOTE}</mets:xmlData></mets:mdWrap></mets:digiprovMD></mets:amdSec>"),
}


@pytest.fixture
def edited(new_mirror, tmp_path):
    def edited(old, new, *options):
        donor = new_mirror()
        for text in ("first", "second") if old == new else ("first",):
            donor.run("import", folder(tmp_path / "box", {"a b.pdf": PDF, "log": text}), "--id", "box")
        donor.run("export", "box", tmp_path / "box.zip", "--format", "uof", *options)
        with zipfile.ZipFile(tmp_path / "box.zip") as packed:
            files = {name: packed.read(name) for name in packed.namelist()}
        assert old.encode() in files["mets.xml"]
        return folder(tmp_path / "edited", files | {"mets.xml": files["mets.xml"].replace(old.encode(), new.encode())})

    return edited


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_is_not_kept_is_named(new_mirror, edited, name):
    assert name in new_mirror().run("import", edited(*EDITS[name])).err.partition("not kept")[2]


@pytest.mark.parametrize("options", [(), ("--sign",), ("--dias", "--urn", "urn:nbn:de:1")])
def test_an_unchanged_package_earns_no_warning(new_mirror, edited, options):
    assert not new_mirror().run("import", edited("", "", *options)).err


def test_nor_does_one_that_was_only_indented(new_mirror, edited):
    assert not new_mirror().run("import", edited("><mets:", ">\n  <mets:")).err


def test_a_signed_package_that_was_edited_is_refused(new_mirror, edited):
    assert "package-altered" in refused(new_mirror(), edited(*EDITS["LABEL"], "--sign"))
