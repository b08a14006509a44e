"""What a restricted asset's metadata must not give away, however deep it lies."""

import base64
import gzip
import random
import time

import pytest
import requests

from mirror.web.threads import COSTLY_ON_ONE_ROUTE

from support.keys import b64
from support.sample_packages import descriptor, didl_around
from support.sample_sips import described

DC = 'xmlns:dc="http://purl.org/dc/elements/1.1/"'
MODS = 'xmlns="http://www.loc.gov/mods/v3"'
SIGNED = b64(b"https://example.invalid/a.pdf?signature=SECRET")
ZIPPED = gzip.compress(b"Kept https://files.invalid/a.pdf?signature=SECRET")


def carried(document):
    return f'<Component><Resource mimeType="text/xml">{document}</Resource></Component>'


def shown_to_a_stranger(new_mirror, bare, statement):
    """Return the base64 of this Statement of a restricted asset, as /oai has it."""
    bare.offer("a", didl_around(f"<Descriptor>{statement}</Descriptor>{carried('<text/>')}"))
    mirror = new_mirror().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        [shown] = (node.text for node in mirror.record("a").iter("{*}Statement") if node.get("encoding"))
    return shown


@pytest.mark.parametrize(
    ("content", "hidden"),
    [
        (
            carried(f"<mods {MODS}><part><detail>Kept</detail><extension><p>SECRET</p></extension></part></mods>"),
            "SECRET",
        ),
        (carried(f"<text {DC}><dc:date.issued>Kept</dc:date.issued><dc:body>SECRET</dc:body></text>"), "SECRET"),
        (
            f'<Annotation id="Kept"><Descriptor><Statement mimeType="text/plain" encoding="base64">{SIGNED}'
            f"</Statement></Descriptor></Annotation>{carried('<text/>')}",
            SIGNED,
        ),
    ],
    ids=["extension in a part", "no term of Dublin Core", "signed URL in base64 in XML"],
)
def test_a_stranger_gets_the_description_and_no_more(new_mirror, bare, content, hidden):
    bare.offer("a", didl_around(descriptor(described("Log")) + content))
    mirror = new_mirror().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        record = mirror.get("/oai", verb="GetRecord", identifier="a", metadataPrefix="didl").text
    assert "Kept" in record
    assert hidden not in record


def test_a_failed_record_does_not_show_the_title_of_a_withdrawn_asset(new_repository, bare):
    mirror = new_repository().follow(bare, identifier_prefix="press:")
    title = descriptor(described("SECRET"))
    bare.offer("a", didl_around(title + carried("<text/>")))
    mirror.run("harvest")
    bare.wait(days=1)
    lost = f'<Component><Resource mimeType="text/plain" ref="{bare.origin}/lost"/></Component>'
    bare.offer("a", didl_around(title + lost))
    bare.offer("b", didl_around(descriptor(described("Kept")) + lost))
    mirror.run("harvest", expect=1)
    mirror.run("withdraw", "press:a", "--reason", "court order")
    with mirror.serving():
        for path in ("/console/failures", "/console/source"):
            page = mirror.get(path, "operator", name="press").text
            assert "Kept" in page
            assert "SECRET" not in page


@pytest.mark.parametrize(
    "packed",
    [ZIPPED, ZIPPED + b"\n", ZIPPED[:-4], ZIPPED[:-8] + bytes(8), gzip.compress(b"") * 100_000 + ZIPPED],
    ids=["whole", "with a line end", "cut off", "wrong checksum", "many members"],
)
def test_a_signed_url_in_a_gzipped_record_is_not_shown(new_mirror, bare, packed):
    started = time.process_time()
    note = b64(packed)
    statement = f'<Statement mimeType="application/gzip" encoding="base64">{note}</Statement>'
    shown = shown_to_a_stranger(new_mirror, bare, statement)
    assert gzip.decompress(base64.b64decode(shown)) == b"Kept https://files.invalid/a.pdf?signature=REDACTED"
    assert time.process_time() - started < 8


def test_the_search_for_secrets_ends_when_its_client_goes(new_mirror, bare):
    note = b64(gzip.compress(random.Random(0).randbytes(300_000) + b"?a=b " * 2_500_000))
    statement = f'<Statement mimeType="application/gzip" encoding="base64">{note}</Statement>'
    bare.offer("a", didl_around(f"<Descriptor>{statement}</Descriptor>{carried('<text/>')}"))
    mirror = new_mirror().follow(bare, access="restricted")
    mirror.run("harvest")
    with mirror.serving():
        for _ in range(COSTLY_ON_ONE_ROUTE):
            with pytest.raises(requests.Timeout):
                requests.get(f"{mirror.url}/oai?verb=GetRecord&identifier=a&metadataPrefix=didl", timeout=0.3)
        assert requests.get(f"{mirror.url}/oai?verb=ListSets", timeout=5).ok


def test_a_password_in_base64_with_escaped_line_ends_is_not_shown(new_mirror, bare):
    note = base64.encodebytes(b"x" * 99 + b" http://me:hunter2@files.invalid/a").decode().replace("\n", "&#13;\n")
    statement = f'<Statement mimeType="text/plain" encoding="base64">{note}</Statement>'
    bare.offer("a", didl_around(f"<Annotation><Descriptor>{statement}</Descriptor></Annotation>"))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        [shown] = (node.text for node in mirror.record("a").iter("{*}Statement") if node.get("encoding"))
    assert base64.b64decode(shown).endswith(b" http://files.invalid/a")


@pytest.mark.parametrize(
    "document",
    [
        "<mets><binData>{}</binData></mets>",
        "<mets><binData> <![CDATA[{}]]> </binData></mets>",
        "<Statement encoding = 'base64'>{}</Statement>",
    ],
)
def test_a_signed_url_in_base64_within_base64_is_not_shown(new_mirror, bare, document):
    kept = b64(document.format(SIGNED).encode())
    statement = f'<Statement mimeType="text/xml" encoding="base64">{kept}</Statement>'
    shown = shown_to_a_stranger(new_mirror, bare, statement)
    hidden = b64(b"https://example.invalid/a.pdf?signature=REDACTED")
    assert base64.b64decode(shown).decode() == document.format(hidden)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("https://files.invalid/Århus?name=voilà.pdf&signature={}", "REDACTED"),
        ("https://{}files.invalid/a.pdf", ""),
    ],
    ids=["signature", "password"],
)
def test_a_letter_outside_ascii_hides_no_secret_in_base64(new_mirror, bare, encoding, written, expected):
    note = b64(written.format("SECRET" if expected else "Åse:SECRET@").encode(encoding))
    statement = f'<Statement mimeType="text/plain" encoding="base64">{note}</Statement>'
    shown = shown_to_a_stranger(new_mirror, bare, statement)
    assert base64.b64decode(shown).decode(encoding) == written.format(expected)
