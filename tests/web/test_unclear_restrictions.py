"""If we cannot tell which file a restriction means, every file that its document does not name needs a login."""

import pytest

from support.sample_imports import CRAWLED, PDF, bag, folder, mets_file, mets_of
from support.sample_rights import CLOSED
from support.sample_theses import ABSTRACT, THESIS, status

RIGHTS = (
    f'<amdSec><rightsMD ID="R"><mdWrap MDTYPE="PREMIS:RIGHTS"><xmlData>{CLOSED}</xmlData></mdWrap></rightsMD></amdSec>'
)


def closing(reference, data=None):
    return mets_of(mets_file(reference, data, 'ADMID="R"'), sections=RIGHTS)


UNCLEAR = {
    "renamed and moved": {"s/mets.xml": closing("t.pdf"), "other/u.pdf": THESIS},
    "a namesake": {"s/mets.xml": closing("t.pdf"), "s/u.pdf": THESIS, "other/t.pdf": PDF},
    "a namesake with other bytes": {"s/mets.xml": closing("t.pdf", THESIS), "s/u.pdf": THESIS, "other/t.pdf": PDF},
    "a namesake of its URL": {"s/mets.xml": closing(CRAWLED, THESIS), "s/u.pdf": THESIS, "s/a.pdf": PDF},
    "no location": {"s/mets.xml": mets_of('<file ID="f" ADMID="R"/>', sections=RIGHTS), "s/t.pdf": THESIS},
    "no location, and rights on the whole": {"METS": mets_of('<file ID="f"/>', sections=RIGHTS), "t.pdf": THESIS},
    "marked as deleted": {
        "s/mets.xml": mets_of(mets_file("t.pdf", THESIS, 'ADMID="R" USE="deleted"'), sections=RIGHTS),
        "s/u.pdf": THESIS,
    },
    "marked as deleted by the top document": {
        "mets.xml": mets_of(mets_file("t.pdf", THESIS, 'ADMID="R" USE="deleted"'), mets_file("a.pdf"), sections=RIGHTS),
        "a.pdf": PDF,
        "u.pdf": THESIS,
    },
    "a broken document": {"s/mets.xml": closing("../other/t.pdf")[:-5], "other/t.pdf": THESIS},
    "no file named": {"METS": mets_of(sections=RIGHTS), "t.pdf": THESIS},
    "no file named, in a folder of its own": {"about/mets.xml": mets_of(sections=RIGHTS), "t.pdf": THESIS},
    "no file named, in a tag file": bag({"t.pdf": THESIS}) | {"mets.xml": mets_of(sections=RIGHTS)},
}
CLEAR = {
    "where it says": closing("../files/t.pdf"),
    "proved by a digest": closing("C:/work/t.pdf", THESIS),
    "one of its locations": closing("../files/t.pdf").replace(b"</file>", b'<FLocat xlink:href="gone.pdf"/></file>'),
}


@pytest.fixture
def mirror(new_mirror):
    return new_mirror()


@pytest.mark.parametrize("case", UNCLEAR)
def test_any_file_may_be_the_one(mirror, tmp_path, case):
    said = mirror.run("import", folder(tmp_path / "box", UNCLEAR[case]), "--access", "public").err
    assert status(mirror) == 401
    assert "need a login" in said


@pytest.mark.parametrize("case", CLEAR)
def test_a_file_that_is_found_closes_no_other(mirror, tmp_path, case):
    box = folder(tmp_path / "bag", bag({"s/mets.xml": CLEAR[case], "files/t.pdf": THESIS, "s/a.pdf": ABSTRACT}))
    said = mirror.run("import", box, "--access", "public").err
    assert (status(mirror), status(mirror, ABSTRACT)) == (401, 200)
    assert "need a login" not in said


def test_the_files_that_it_names_stay_open(mirror, tmp_path):
    mets = mets_of(mets_file("t.pdf", more='ADMID="R"'), mets_file("a.pdf"), sections=RIGHTS)
    box = folder(tmp_path / "bag", bag({"s/mets.xml": mets, "s/a.pdf": ABSTRACT}))
    assert "need a login" not in mirror.run("import", box, "--access", "public").err
    assert status(mirror, ABSTRACT) == 200
