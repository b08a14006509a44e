"""To speak of PREMIS rights is not to have any."""

import hashlib
from xml.sax.saxutils import escape

import pytest

from support.keys import b64
from support.producer import Answer
from support.sample_packages import didl_around
from support.sample_rights import CLOSED, DIDL_FORMS

SCHEMA = (
    '<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><xs:element name="rightsGranted"/>'
    '<xs:element ref="premis:rightsGranted"/></xs:schema>'
)
TEXTS = {
    "prose": ("How rightsGranted governs dissemination in PREMIS.", 200),
    "schema": (SCHEMA, 200),
    "cut off": (CLOSED[: CLOSED.index("rightsGranted") + len("rightsGranted")], 401),
    "quoted": (f"<note>{escape(CLOSED)}</note>", 401),
    "JSON": ('{"rightsGranted": {"act": "disseminate", "restriction": "disallow"}}', 401),
}


@pytest.mark.parametrize("form", ["text", "ref"])
@pytest.mark.parametrize("kind", TEXTS)
def test_only_the_use_of_a_grant_closes(new_mirror, bare, form, kind):
    def put(data):
        bare.files["/notes"] = Answer(data)
        return bare.origin + "/notes"

    text, expected = TEXTS[kind]
    resource = f'<Resource mimeType="text/plain" encoding="base64">{b64(b"calm seas")}</Resource>'
    bare.offer("a", didl_around(f"{DIDL_FORMS[form](text, put)}<Component>{resource}</Component>"))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert mirror.get(f"/datastreams/{hashlib.sha256(b'calm seas').hexdigest()}").status_code == expected
