"""The one redaction."""

import pytest

from mirror.common.wording import excerpt
from mirror.formats.csv_logs import redact_rows
from mirror.model.redaction import public_address, redact


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("http://lib:p@ss@host/a@b", "http://host/a@b"),
        ("(http://h/f?expires=1&signature=ab12)", "(http://h/f?expires=1&signature=REDACTED)"),
        (
            "<u>http://h/f?a=1&amp;X-Amz-Signature=ab&amp;b=2</u>",
            "<u>http://h/f?a=1&amp;X-Amz-Signature=REDACTED&amp;b=2</u>",
        ),
        ("https://h/f?sv=2020&sig=a%2Bb%3D", "https://h/f?sv=2020&sig=REDACTED"),
        ("http://h/f?md5=_e4Nc3iduzkWRm01TBBNYw&expires=2147483647", "http://h/f?md5=REDACTED&expires=2147483647"),
        ("http://h/f;jsessionid=A1B2?x=1", "http://h/f;jsessionid=REDACTED"),
        ("http://proxy/login?url=http%3A%2F%2Fh%2Ff%3Ftoken%3Dab", "http://proxy/login?url=REDACTED"),
        ("files/a.pdf?access_token=ab#page=2", "files/a.pdf?access_token=REDACTED#page=2"),
        (r'"http:\/\/u:pw@h\/f?a=1\u0026sig=ab\u0026b=2"', r'"http:\/\/h\/f?a=1\u0026sig=REDACTED\u0026b=2"'),
        ("http://h/f?a=1&#38;token=ab", "http://h/f?a=1&#38;token=REDACTED"),
        ("http://h/f?name=a b.pdf&sig=ab&c=1", "http://h/f?name=a b.pdf&sig=REDACTED&c=1"),
        ('<u>http://h/f?name="a"&#38;sig=ab</u>', '<u>http://h/f?name="a"&#38;sig=REDACTED</u>'),
        (r'"http://h/f?name=a b\u0026sig=ab"', r'"http://h/f?name=a b\u0026sig=REDACTED"'),
        ("http://h/f?e=1&n=a b c&md5=0123456789abcdef", "http://h/f?e=1&n=a b c&md5=REDACTED"),
        ('http://h/f?md5=0123456789abcdef&n="a"&e=1', 'http://h/f?md5=REDACTED&n="a"&e=1'),
        ("<!--http://h/f?sig=ab--><?p a&sig=ab?>", "<!--http://h/f?sig=REDACTED--><?p a&sig=REDACTED?>"),
        ("<!--http://h/f%3Fsig%3Dab-->", "<!--http://h/f%3Fsig%3DREDACTED-->"),
        ("<a href='http://h/f?sig=ab'/>", "<a href='http://h/f?sig=REDACTED'/>"),
        ("http://h/f?sig=ab--", "http://h/f?sig=REDACTED"),
        ("https://TOKEN@host/ and ftp://u:pw@host/", "https://host/ and ftp://host/"),
        ("(http://h/f?expires%3D1%26signature%3Dab12)", "(http://h/f?expires%3D1%26signature%3DREDACTED)"),
        ("<u>http://h/f%3fsig%3dab</u>", "<u>http://h/f%3fsig%3dREDACTED</u>"),
        ("http://h/f?token%253Dab#page=2", "http://h/f?token%253DREDACTED#page=2"),
        ("http://proxy/http%3A%2F%2Fu%3Apw%40h%2Ff", "http://proxy/http%3A%2F%2Fh%2Ff"),
        ("http://p/?u=f%3Fmd5%3D_e4Nc3iduzkWRm01TBBNYw%26e%3D1", "http://p/?u=f%3Fmd5%3DREDACTED%26e%3D1"),
        ("http://p/?u=q%3Fu%3Dh%253Ftoken%253Dab", "http://p/?u=q%3Fu%3Dh%253Ftoken%253DREDACTED"),
    ],
)
def test_a_secret_is_taken_out(text, expected):
    assert redact(text) == expected
    assert redact(expected) == expected


@pytest.mark.parametrize(
    "text",
    [
        "http://h/bitstream/1/a.pdf?sequence=1&isAllowed=y",
        "http://h/search?author=Smith&design=plain&key=17",
        "oai:example.org:17, or write to archive@example.org",
        "Is x=1? Then y=2.",
        "http://h/f?e=1 and http://h/g?a=1&id=0123456789abcdef",
        "Types &amp; tokens=5, or &quot;password=x&quot;",
        "Authorization: Basic Concepts",
        "ssh://git@example.org/code",
        "http://h/sru?query=dc.title%3Dtokens%26page%3D2",
        "http://p/?u=http%3A%2F%2Fh%2Fpeople%2Fa%40b.org",
        "http://h/f?md5=d41d8cd98f00b204e9800998ecf8427e",
    ],
)
def test_other_text_stays_as_it_is(text):
    assert redact(text) is text


def test_a_message_quotes_no_login_header():
    assert excerpt("bad line b'Authorization: Basic bGliOnB3'") == "bad line b'Authorization: Basic REDACTED'"


def test_sources_that_differ_in_their_keys_stay_apart():
    one, other = (public_address(f"http://h/oai?token={key}") for key in ("north", "south"))
    assert one != other
    assert "north" not in one
    assert public_address(one) == one


def test_a_cut_leaves_no_half_of_a_password():
    assert "S3C" not in excerpt("cannot get http://lib:S3CRET@host/", limit=26)


def test_a_log_keeps_its_identifiers_and_its_cells():
    row = b'http://h/a?token=1,"x,y",http://lib:pw@h/f?token=2,2020,"see http://h/?sig=3, ""twice"""\r\n'
    assert (
        redact_rows(row)
        == b'http://h/a?token=1,"x,y",http://h/f?token=REDACTED,2020,"see http://h/?sig=REDACTED, ""twice"""\r\n'
    )


@pytest.mark.parametrize("url", ["http://h/a;jsessionid=SECRET", "http://h/go/http%3A%2F%2Fme:SECRET%40h%2Fa"])
def test_an_old_log_loses_a_secret_with_no_question_mark(url):
    assert b"SECRET" not in redact_rows(f"a,/x,{url},2020\r\n".encode())
