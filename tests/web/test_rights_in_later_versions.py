"""Only the same bytes open a file that a later version has closed."""

import pytest

from support.producer import Answer
from support.sample_packages import mets_around
from support.sample_rights import CLOSED, METS_FORMS
from support.sample_theses import ABSTRACT, THESIS, status

pytestmark = pytest.mark.slow


COAR = "http://purl.org/coar/access_right/"


def openaire(press, *files, term=""):
    """A file is its path, its bytes, and its own term."""
    press.files |= {path: Answer(content) for path, content, _ in files}
    listed = "".join(
        f"""<file{f' accessRightsURI="{COAR}{own}"' * bool(own)}>{press.origin}{path}</file>"""
        for path, _, own in files
    )
    rights = f'<rights rightsURI="{COAR}{term}"/>' * bool(term)
    press.wait(days=1)
    press.offer("a", f'<resource xmlns="http://namespace.openaire.eu/schema/oaire/">{rights}{listed}</resource>')


@pytest.mark.parametrize("keeps_the_link", [True, False])
def test_a_record_that_becomes_metadata_only_closes_its_file(new_mirror, new_press, keeps_the_link):
    press = new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    openaire(press, ("/t.pdf", THESIS, ""), term="c_abf2")
    mirror.run("harvest")
    openaire(press, *[("/t.pdf", THESIS, "")] * keeps_the_link, term="c_14cb")
    mirror.run("harvest")
    assert status(mirror) == 401


def test_dropping_a_closed_file_does_not_open_the_one_that_it_replaced(new_mirror, new_press):
    press = new_press("oai_openaire")
    mirror = new_mirror().follow(press)
    abstract = ("/3/download", ABSTRACT, "c_abf2")
    openaire(press, ("/1/download", THESIS, "c_abf2"))
    mirror.run("harvest")
    openaire(press, ("/2/download", THESIS + b", corrected", "c_16ec"), abstract)
    mirror.run("harvest")
    assert status(mirror) == 401
    openaire(press, abstract)
    mirror.run("harvest")
    assert status(mirror) == 401


def groups(press, original, others, *, is_closed=False):
    press.files |= {"/t.pdf": Answer(THESIS), "/a.pdf": Answer(ABSTRACT)}

    def files(pairs):
        return "".join(
            f'<file ID="{key}" MIMETYPE="application/pdf"><FLocat xlink:href="{press.origin}/{name}"/></file>'
            for key, name in pairs
        )

    rights = f'<amdSec><rightsMD ID="R">{METS_FORMS["xmlData"](CLOSED, None)}</rightsMD></amdSec>' * is_closed
    link = ' ADMID="R"' * is_closed
    both = f'<fileGrp USE="ORIGINAL"{link}>{files(original)}</fileGrp><fileGrp USE="ABSTRACT">{files(others)}</fileGrp>'
    press.wait(days=1)
    press.offer("a", mets_around(rights, both))


@pytest.mark.parametrize("kind", ["closed record", "emptied group"])
def test_an_edit_does_not_open_a_dropped_file(new_repository, new_press, dspace, kind):
    press = dspace if kind == "emptied group" else new_press("oai_openaire")
    mirror = new_repository().follow(press)
    if kind == "emptied group":
        groups(press, [("FILE_0001", "t.pdf")], [])
        mirror.run("harvest")
        groups(press, [], [("FILE_0001", "a.pdf")], is_closed=True)
    else:
        openaire(press, ("/1/download", THESIS, "c_abf2"))
        mirror.run("harvest")
        openaire(press, ("/2/download", ABSTRACT, "c_abf2"), term="c_16ec")
    mirror.run("harvest")
    assert status(mirror) == 401
    with mirror.serving():
        entity = mirror.get("/entity/a", "writer")
        assert entity.status_code == 200, entity.text
        answer = mirror.send("PUT", "/entity/a", entity.text)
        assert answer.status_code == 200, answer.text
    assert status(mirror) == 401
