"""Rights hold where a package's format has no place for them, in whichever form they are."""

import hashlib
from xml.sax.saxutils import escape

import pytest

from support.keys import b64
from support.sample_packages import didl_around, mets_around
from support.sample_rights import ALLOWED, CLOSED, DECLARED

BODY = b"calm seas"


def mets(sections):
    file = f'<file ID="f" MIMETYPE="text/plain"><FContent><binData>{b64(BODY)}</binData></FContent></file>'
    return "mets", mets_around(sections, f"<fileGrp>{file}</fileGrp>")


def didl(inner="", info=""):
    resource = f'<Resource mimeType="text/plain" encoding="base64">{b64(BODY)}</Resource>'
    return "didl", didl_around(f"{inner}<Component>{resource}</Component>", info)


def binary(text):
    return f"<binData>{b64(text.encode())}</binData>"


def statement(text):
    return f'<Statement encoding="base64">{b64(text.encode())}</Statement>'


PLACES = {
    "under amdSec": lambda rights: mets(f"<amdSec><mdWrap {DECLARED}>{binary(rights)}</mdWrap></amdSec>"),
    "under the root": lambda rights: mets(f"<mdWrap {DECLARED}>{binary(rights)}</mdWrap>"),
    "in an unknown element": lambda rights: mets(f"<amdsec><mdWrap {DECLARED}>{binary(rights)}</mdWrap></amdsec>"),
    "quoted": lambda rights: mets(f"<amdSec><mdWrap><xmlData>{escape(rights)}</xmlData></mdWrap></amdSec>"),
    "with no mdWrap": lambda rights: mets(f"<amdSec><rightsMD>{binary(rights)}</rightsMD></amdSec>"),
    "second in mdWrap": lambda rights: mets(f"<rightsMD><mdWrap>{binary('CC0')}{binary(rights)}</mdWrap></rightsMD>"),
    "with no Descriptor": lambda rights: didl(statement(rights)),
    "second in DIDLInfo": lambda rights: didl(info=f"<DIDLInfo>{statement('CC0')}{statement(rights)}</DIDLInfo>"),
}
CASES = {
    **{f"closed {name}": (*place(CLOSED), 401) for name, place in PLACES.items()},
    **{f"open {name}": (*place(ALLOWED), 200) for name, place in PLACES.items()},
    "declared reference": (*mets(f'<amdSec><mdRef {DECLARED} xlink:href="r.xml"/></amdSec>'), 401),
    "named reference": (*mets('<amdSec><mdRef MDTYPE="PREMIS" xlink:href="rights.xml"/></amdSec>'), 401),
    "other reference": (*mets('<amdSec><mdRef MDTYPE="METSRIGHTS" xlink:href="rights.xml"/></amdSec>'), 200),
    "broken and declared": (*mets(f"<amdSec><mdWrap {DECLARED}><binData>!</binData></mdWrap></amdSec>"), 401),
    "broken": (*mets("<amdSec><mdWrap><binData>!</binData></mdWrap></amdSec>"), 200),
    "empty": (*mets(f"<rightsMD><mdWrap {DECLARED}>{binary(ALLOWED)}<xmlData/></mdWrap></rightsMD>"), 200),
    "named Statement": (*didl('<Statement ref="rights.xml"/>'), 401),
    "other Statement": (*didl('<Statement ref="dc.xml"/>'), 200),
}


@pytest.mark.parametrize("name", CASES)
def test_rights_out_of_place(new_mirror, new_press, name):
    prefix, package, expected = CASES[name]
    press = new_press(prefix)
    press.offer("a", package)
    mirror = new_mirror().follow(press)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get(f"/datastreams/{hashlib.sha256(BODY).hexdigest()}").status_code == expected
