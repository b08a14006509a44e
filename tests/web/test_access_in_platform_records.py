"""What a platform's record marks as restricted or embargoed needs a login, however it says so."""

import hashlib

import pytest

from support.producer import Answer

COAR = "http://purl.org/coar/access_right/"
OPEN, RESTRICTED, EMBARGOED, METADATA_ONLY = (COAR + term for term in ("c_abf2", "c_16ec", "c_f1cf", "c_14cb"))


def dc(*fields):
    said = "".join(f"<dc:{name}>{value}</dc:{name}>" for name, value in (("identifier", "URL"), *fields))
    spaces = 'xmlns="http://www.openarchives.org/OAI/2.0/oai_dc/" xmlns:dc="http://purl.org/dc/elements/1.1/"'
    return "oai_dc", f"<dc {spaces}>{said}</dc>"


def marc(note=(), link=()):
    def subfields(pairs):
        return "".join(f'<subfield code="{code}">{value}</subfield>' for code, value in dict(pairs).items())

    file = subfields({"u": "URL", "q": "pdf"} | dict(link))
    fields = f'<datafield tag="506">{subfields(note)}</datafield><datafield tag="856" ind1="4">{file}</datafield>'
    return "marcxml", f'<record xmlns="http://www.loc.gov/MARC21/slim">{fields}</record>'


def openaire(*terms, days=(), rights=""):
    dates = "".join(f'<date dateType="Available">{day}</date>' for day in days)
    files = "".join(f'<file accessRightsURI="{term}">URL</file>' for term in terms)
    space = "http://namespace.openaire.eu/schema/oaire/"
    return "oai_openaire", f'<resource xmlns="{space}">{rights}{dates}{files}</resource>'


def jpcoar(day):
    file = f'<file><URI>URL</URI><date dateType="Available">{day}</date></file>'
    return "jpcoar", f'<jpcoar xmlns="https://github.com/JPCOAR/schema/blob/master/2.0/">{file}</jpcoar>'


CLOSING = f'<rights rightsURI="{RESTRICTED}"/>'
ENDS = [("date", f"info:eu-repo/date/embargoEnd/{year}-01-01") for year in (2001, 2999)]
CLOSED_RECORDS = {
    "MARC's access note": marc({"a": "info:eu-repo/semantics/restrictedAccess"}),
    "MARC's access term": marc({"f": "Restricted access"}),
    "MARC's access address": marc({"u": RESTRICTED}),
    "a final slash": dc(("rights", "https://vocabularies.coar-repositories.org/access_rights/c_16ec/")),
    "a longer embargo": dc(("rights", EMBARGOED), *ENDS),
    "a second date": openaire(EMBARGOED, days=("2001-01-01", "2999-01-01")),
    "a file of metadata only": openaire(METADATA_ONLY),
    "a file that stands twice": openaire(OPEN, RESTRICTED),
    "MARC's access status": marc(link={"7": "1"}),
    "MARC's term for a file": marc(link={"l": RESTRICTED}),
    "MARC's running embargo": marc({"u": EMBARGOED, "g": "29990101"}),
    "an open file in closed MARC": marc({"u": RESTRICTED}, {"7": "0"}),
    "a file with no known term": openaire("https://creativecommons.org/licenses/by/4.0/", rights=CLOSING),
    "a term beside an unknown address": openaire("", rights='<rights rightsURI="urn:x">restricted access</rights>'),
    "a list of rights": openaire("", rights=f"<rightsList>{CLOSING}</rightsList>"),
    "a month to come": jpcoar("2999-01"),
    "a year to come": openaire(EMBARGOED, days=("2001-01-01", "2999")),
}
OPEN_RECORDS = {
    "MARC's open access": marc({"f": "Unrestricted online access"}),
    "an ended embargo": openaire(EMBARGOED, days=("2001-01-01", "2002-01-01")),
    "an open file twice": openaire(OPEN, OPEN),
    "MARC's open status": marc(link={"7": "0"}),
    "MARC's ended embargo": marc({"u": EMBARGOED, "g": "20010101"}),
    "MARC's ended embargo on a file": marc({"u": EMBARGOED, "g": "2001-01-01"}, {"l": EMBARGOED}),
    "an open file in a closed record": openaire(OPEN, rights=CLOSING),
    "a past month": jpcoar("2001-02"),
    "a past year": openaire(EMBARGOED, days=("2001",)),
}


@pytest.mark.parametrize("name", [*CLOSED_RECORDS, *OPEN_RECORDS])
def test_a_mark_of_access_holds(new_mirror, new_press, name):
    prefix, record = (CLOSED_RECORDS | OPEN_RECORDS)[name]
    press = new_press(prefix)
    press.files["/log.pdf"] = Answer(body := b"%PDF-1.4 calm seas")
    press.offer("a", record.replace("URL", press.origin + "/log.pdf"))
    mirror = new_mirror().follow(press)
    mirror.run("harvest")
    with mirror.serving():
        answer = mirror.get(f"/datastreams/{hashlib.sha256(body).hexdigest()}")
    assert answer.status_code == (401 if name in CLOSED_RECORDS else 200)


def test_a_full_harvest_heeds_a_mark_that_was_not_read_before(new_mirror, new_press, monkeypatch):
    prefix, record = CLOSED_RECORDS["MARC's access address"]
    press = new_press(prefix)
    press.files["/log.pdf"] = Answer(body := b"%PDF-1.4 calm seas")
    press.offer("a", record.replace("URL", press.origin + "/log.pdf"))
    mirror = new_mirror().follow(press)
    with monkeypatch.context() as patch:
        patch.setattr("mirror.formats.platforms.listing.Access.is_closed_on", lambda _access, _day: False)
        mirror.run("harvest")
    mirror.run("harvest", "--full")
    assert mirror.counts() == (1, 0, 2)
    with mirror.serving():
        assert mirror.get(f"/datastreams/{hashlib.sha256(body).hexdigest()}").status_code == 401


def test_a_page_that_breaks_off_in_an_article_is_not_quoted(new_mirror, new_press):
    def cut(_ask, answer):
        return Answer(answer.body.partition(b"</p>")[0])

    press = new_press("jats")
    press.offer("a", "<article><front><article-meta/></front><body><p>calm seas</p></body></article>")
    press.fault = cut
    said = new_mirror().follow(press, access="restricted").run("harvest", expect=(1, 3)).err
    assert "cut off" in said
    assert "calm seas" not in said
