"""Producers whose pages or records are broken."""

import base64
import gzip
import hashlib
import re
import zlib

import pytest

from support.mirror_driver import select
from support.producer import OAI, Answer, Entry
from support.sample_imports import PDF
from support.sample_packages import descriptor, didl_around, digests, dublin_core, works

pytestmark = pytest.mark.slow

WORKS = works(8)
CURSED = WORKS[4]


@pytest.fixture
def press(dspace):
    dspace.publish(*WORKS)
    return dspace


def on_pages(press, change, **headers):
    press.fault = lambda ask, answer: Answer(change(answer.body), headers=headers) if ask.verb else answer


def when(press, condition, reply, times=10**9):
    """Spoils the first so many answers that meet the condition."""
    left = [times]

    def fault(ask, answer):
        if not condition(ask, answer) or left[0] <= 0:
            return answer
        left[0] -= 1
        return reply(answer) if callable(reply) else reply

    press.fault = fault


def second_page(ask, _answer):
    return ask.verb == "ListRecords" and ask.offset == 3


def holds_cursed(ask, answer):
    return ask.verb and b"no. 4<" in answer.body


def recode(encoding, name=None):
    return lambda page: page.decode().replace("UTF-8", name or encoding).encode(encoding, "xmlcharrefreplace")


def prefixed(page):
    page = re.sub(
        rb"<(/?)(OAI-PMH|ListRecords|record|header|identifier|datestamp|metadata|resumptionToken)\b", rb"<\1q:\2", page
    )
    return page.replace(b"<q:OAI-PMH ", f'<q:OAI-PMH xmlns:q="{OAI}" '.encode())


XLINK = b' xmlns:xlink="http://www.w3.org/1999/xlink"'
ODD_PAGES = {
    "mark-and-blank-lines": lambda page: b"\xef\xbb\xbf\r\n\r\n" + page,
    "script-warnings": lambda page: b"<b>Notice</b>: a < b \xff\n" + page + b"\n<br>Done in 3 s",
    "doctype": lambda page: page.replace(b"?>", b"?><!DOCTYPE OAI-PMH>", 1),
    "latin-1": recode("iso-8859-1"),
    "warning-then-latin-1": lambda page: b"Warning\n" + recode("windows-1252")(page),
    "utf-16": recode("utf-16"),
    "utf-16-without-mark": recode("utf-16-be", "UTF-16"),
    "utf-16-only-in-name": recode("utf-8", "UTF-16"),
    "gzip": gzip.compress,
    "gzip-twice": lambda page: gzip.compress(gzip.compress(page)),
    "deflate": zlib.compress,
    "prefixes": prefixed,
    "namespaces-on-envelope": lambda page: page.replace(XLINK, b"").replace(b"<OAI-PMH", b"<OAI-PMH" + XLINK),
    "unescaped-envelope": lambda page: page.replace(b"</request>", b"?a=1&b=\x01</request>").replace(
        b"&amp;%41", b"&%41"
    ),
    "indented-token": lambda page: re.sub(rb'(completeListSize="\d+">)', rb"\1\n    ", page),
    "empty-datestamps": lambda page: re.sub(rb"<datestamp>[^<]*", b"<datestamp>", page),
    "odd-datestamps": lambda page: page.replace(b"T12:00:00Z</datestamp>", b"T14:00:00.5+02:00</datestamp>"),
    "record-in-a-comment": lambda page: page.replace(b"<ListRecords>", b"<ListRecords><!-- <record> -->"),
    "wrong-list-size": lambda page: page.replace(b'completeListSize="8"', b'completeListSize="2" cursor="x"'),
}


@pytest.mark.parametrize("change", ODD_PAGES.values(), ids=ODD_PAGES)
def test_an_odd_page_gives_the_same_archive(press, mirror, change):
    on_pages(press, change, **{"Content-Type": "text/html; charset=koi8-r"})
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS)
    assert mirror.newest(CURSED.id)["title"] == CURSED.title
    assert len(mirror.taped("harvest")) == len(WORKS)
    assert not press.queries("GetRecord")


def test_the_http_charset_counts_when_nothing_else_does(press, mirror):
    on_pages(
        press, lambda page: recode("latin-1")(page).partition(b"?>")[2], **{"Content-Type": "text/xml; charset=latin-1"}
    )
    mirror.run("harvest")
    assert mirror.newest(CURSED.id)["title"] == CURSED.title


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (f' xmlns="{OAI}"', "", "no namespace"),
        (f'xmlns="{OAI}"', f'xmlns="https{OAI[4:]}"', "https://"),
        ('Size="8"', 'Size="80"', "promised 80"),
    ],
)
def test_some_pages_read_with_a_warning(press, mirror, old, new, warning):
    on_pages(press, lambda page: page.replace(old.encode(), new.encode()))
    assert warning in mirror.run("harvest").err
    assert mirror.held() == digests(*WORKS)


@pytest.mark.parametrize(
    "poison", [b"\x0b", b"\xc3(", b"R&D", b"&nbsp;", b"<i>", b"<record>", b"<!--", b"<![CDATA[", b"<q:x/>", b"]]>"]
)
def test_a_broken_record_costs_only_itself_and_its_bytes_are_kept(press, mirror, poison):
    on_pages(
        press, lambda page: page.replace(b"no. 4<", poison + b"<").replace(b"no. 5</title>", b"no. 5</title><!-- -->")
    )
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.held() == digests(*WORKS[:4], *WORKS[5:])
    [kept] = [text for record in mirror.taped("harvest") for text in select(record, ".//m:malformed/text()")]
    assert poison in base64.b64decode(kept)


def test_a_record_with_a_broken_or_missing_header_is_still_logged(press, mirror):
    on_pages(press, lambda page: page.replace(b":w4</id", b":w4&x</id").replace(b"oai:harbour.example:w5", b""))
    mirror.run("harvest", expect=1)
    [named, unnamed] = sorted(mirror.failed())
    assert named == CURSED.id + "&x"
    assert "unnamed" in unnamed
    assert "dismissed" in mirror.run("retry", expect=1).err


def test_a_live_header_without_metadata_leaves_the_earlier_version(press, mirror):
    mirror.run("harvest")
    press.wait(days=1)
    press.entries[CURSED.id] = Entry(press.now, (), "")
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.counts() == (8, 0, 8)


BROKEN_PAGES = {
    "cut off": lambda answer: Answer(answer.body[: answer.body.index(b"</record>") + 9]),
    "Are you human": Answer(b"<html><script>x</script><h1>Are you human?</h1></html>"),
    "an empty body": Answer(b""),
    "closed before the end": lambda answer: Answer(answer.body, stop_after=100),
    "HTTP 502": Answer(b"Bad gateway", 502),
    "neither an answer nor an error": Answer(f'<OAI-PMH xmlns="{OAI}"></OAI-PMH>'.encode()),
}


@pytest.mark.parametrize("reply", BROKEN_PAGES.values(), ids=BROKEN_PAGES)
def test_a_page_that_breaks_once_is_asked_for_again(press, mirror, reply):
    when(press, second_page, reply, times=1)
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS)
    assert len(press.queries("ListRecords")) == 4


@pytest.mark.parametrize(("said", "reply"), BROKEN_PAGES.items(), ids=BROKEN_PAGES)
def test_an_outage_stops_the_run_says_what_came_and_loses_nothing(press, mirror, said, reply):
    press.wait(days=9)

    def outage(ask, answer):
        if second_page(ask, answer):
            return reply(answer) if callable(reply) else reply
        return Answer(b"", 500) if ask.verb and any(ask.offset for ask in press.asked) else answer

    press.fault = outage
    assert said in mirror.run("harvest", expect=3).err
    assert mirror.held() == digests(*WORKS[:3])
    assert mirror.failed() == {}
    press.fault = lambda _ask, answer: answer
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS)


@pytest.mark.parametrize(
    "reply", [Answer(b"NullPointerException", 500), lambda answer: Answer(answer.body.partition(b"no. 4")[0])]
)
@pytest.mark.parametrize("page_size", [3, 100])
def test_a_record_that_cannot_be_exported_is_gone_around(press, mirror, reply, page_size):
    press.page_size = page_size
    when(press, holds_cursed, reply)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "fetch-failed"}
    assert mirror.held() == digests(*WORKS[:4], *WORKS[5:])
    assert len(press.fetched()) == 14
    press.asked.clear()
    mirror.run("harvest", expect=1)
    assert "from" in press.queries("ListRecords")[0]
    assert press.fetched() == []


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_oversized_page_is_refused_by_name(press, mirror, pack):
    when(press, lambda ask, _: ask.verb == "ListRecords", lambda answer: Answer(pack(answer.body + b" " * 2_000_000)))
    assert "max_page_size" in mirror.follow(press, max_page_size="1MB").run("harvest", expect=3).err
    assert len(press.queries("ListRecords")) == 1


def test_a_record_that_we_hold_can_be_the_one_that_breaks_its_page(press, mirror):
    mirror.run("harvest")
    broken = Answer(b"<html>")
    press.fault = lambda ask, answer: broken if holds_cursed(ask, answer) or ask.verb == "Identify" else answer
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "fetch-failed"}


def test_a_record_that_an_unclosed_cdata_section_swallows_is_not_lost(press, mirror):
    press.edit(CURSED, "Tides", "<![CDATA[Tides")
    press.edit(WORKS[5], "Tides", "<![CDATA[Tides]]>")
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.held() == digests(*WORKS[:4], *WORKS[5:])


@pytest.mark.parametrize("start", [b"<!-- <next> --><record><header>", b"<record> <!-- next --> <header>"])
def test_comments_around_records_hide_no_swallowed_record(press, mirror, start):
    press.edit(CURSED, "Tides", "<![CDATA[Tides")
    press.edit(WORKS[5], "Tides", "<![CDATA[Tides]]>")
    on_pages(press, lambda body: body.replace(b"<record><header>", start))
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.held() == digests(*WORKS[:4], *WORKS[5:])


@pytest.mark.parametrize("is_denied", [False, True])
def test_a_record_that_quotes_others_is_stored_or_fails(press, mirror, is_denied):
    quoted = "".join(f"<record><header><identifier>{name}</identifier></header></record>" for name in "xy")
    press.edit(CURSED, "<xmlData>", f"<xmlData>{quoted}")
    press.fault = lambda ask, answer: press.error("idDoesNotExist") if is_denied and ask.verb == "GetRecord" else answer
    mirror.run("harvest", expect=int(is_denied))
    assert mirror.failed() == ({CURSED.id: "fetch-failed"} if is_denied else {})
    assert mirror.counts()[0] == len(WORKS) - is_denied


@pytest.mark.parametrize("poison", ["<header>", "<![CDATA["])
def test_a_bare_deleted_header_after_a_broken_record_is_not_lost(press, mirror, poison):
    press.page_size = len(WORKS)
    mirror.run("harvest")
    press.edit(CURSED, "Tides", poison)
    press.withdraw(WORKS[5])
    press.edit(WORKS[6], "Tides", "<![CDATA[Tides]]>")
    on_pages(press, lambda body: re.sub(rb"<record>(<header status.*?)</record>", rb"\1<!-- gone -->", body))
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.counts()[:2] == (len(WORKS) - 1, 1)


@pytest.mark.parametrize("between", [b"</record><?next?>", b"</record>Notice: no index<br/>", b""])
def test_a_swallowed_record_is_found_whatever_stands_before_it(press, mirror, between):
    press.edit(CURSED, "Tides", "<![CDATA[Tides")
    press.edit(WORKS[5], "Tides", "<![CDATA[Tides]]>")
    on_pages(press, lambda body: re.sub(rb"(?s)(CDATA\[Tides[^\]].*?)</record>(?=\s*<record>)", rb"\1" + between, body))
    mirror.run("harvest", expect=1)
    assert mirror.failed() == {CURSED.id: "malformed"}
    assert mirror.held() == digests(*WORKS[:4], *WORKS[5:])


def test_a_record_that_quotes_one_whole_needs_no_get_record(press, mirror):
    quoted = "<record><header><identifier>x</identifier></header><![CDATA[x]]></record>"
    press.edit(CURSED, "<xmlData>", f"<xmlData>{quoted}")
    press.fault = lambda ask, answer: press.error("idDoesNotExist") if ask.verb == "GetRecord" else answer
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS)


def test_a_bare_deleted_header_after_a_record_with_no_end_is_not_lost(press, mirror):
    press.page_size = len(WORKS)
    mirror.run("harvest")
    press.edit(CURSED, "Tides", "Ebbs")
    press.withdraw(WORKS[5])
    on_pages(press, lambda body: re.sub(rb"</record>\s*<record>(<header status.*?)</record>", rb"\1", body))
    mirror.run("harvest", expect=1)
    assert mirror.counts()[:2] == (len(WORKS) - 1, 1)


def test_a_record_that_quotes_another_in_cdata_is_stored_once_get_record_confirms_it(press, mirror):
    press.edit(CURSED, "<xmlData>", "<xmlData><![CDATA[<record><header><identifier>x</identifier></header></record>]]>")
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS)


THESIS = PDF + b"thesis"


def status(mirror, content=THESIS):
    with mirror.serving():
        return mirror.get(f"/datastreams/{hashlib.sha256(content).hexdigest()}").status_code


def thesis(press, name="t.pdf", rights=""):
    resource = f'<Resource mimeType="application/pdf" ref="{press.origin}/{name}"/>'
    return didl_around(f"{descriptor(dublin_core('Thesis'))}<Component>{rights}{resource}</Component>")


def on_lists(press, verb, change):
    press.fault = lambda ask, answer: Answer(change(answer.body)) if ask.verb == verb else answer


def test_a_bare_deleted_header_inside_the_record_before_it_is_not_lost(press, mirror):
    press.page_size = 50
    mirror.run("harvest")
    press.withdraw(WORKS[5])
    on_lists(press, "ListRecords", lambda body: re.sub(rb"</record>\s*<record>(?=<header status)", b"", body))
    mirror.run("harvest", expect=(0, 1))
    assert mirror.counts()[1] == 1 or WORKS[5].id in mirror.failed()


def test_two_records_in_one_element_are_both_stored_or_failed(press, mirror):
    press.page_size = 50
    on_lists(press, "ListRecords", lambda body: re.sub(rb"</record>\s*<record>", b"", body, count=1))
    mirror.run("harvest", expect=(0, 1))
    mirror.run("retry", expect=(0, 1))
    assert mirror.held() == digests(*WORKS)


def test_a_header_with_no_end_costs_no_other_header(press, mirror):
    press.page_size = 50
    on_lists(press, "ListIdentifiers", lambda body: body.replace(b"</header>", b"", 1))
    mirror.run("reconcile", expect=(0, 1))
    assert mirror.held() == digests(*WORKS)


@pytest.mark.parametrize("between", [b"</record>", b"</record>Notice: no index<br/>"])
def test_a_swallowed_record_with_marc_in_it_is_found(press, mirror, between):
    press.edit(WORKS[4], "Tides", "<![CDATA[Tides")
    press.edit(WORKS[5], "Tides", "<![CDATA[Tides]]>")
    marc = '<record xmlns="http://www.loc.gov/MARC21/slim"><leader>x</leader></record>'
    press.edit(WORKS[5], "<xmlData>", f"<xmlData>{marc}")
    pattern = rb"(?s)(CDATA\[Tides[^\]].*?)</record>(?=\s*<record>)"
    on_lists(press, "ListRecords", lambda body: re.sub(pattern, rb"\1" + between, body))
    mirror.run("harvest", expect=(0, 1))
    assert (mirror.failed(), mirror.held()) == ({WORKS[4].id: "malformed"}, digests(*WORKS[:4], *WORKS[5:]))


def test_a_deleted_header_in_the_record_before_it_counts_though_get_record_denies_it(new_mirror, dspace):
    first, second = works(2)
    dspace.publish(first, second)
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest")
    dspace.withdraw(second)

    def fault(ask, answer):
        if ask.verb == "GetRecord" and ask.query["identifier"] == second.id:
            return dspace.error("idDoesNotExist")
        return Answer(re.sub(rb"</record>\s*<record>(?=<header status)", b"", answer.body)) if ask.verb else answer

    dspace.fault = fault
    mirror.run("harvest", expect=(0, 1))
    assert mirror.counts()[1] == 1 or second.id in mirror.failed()


def test_a_record_that_is_only_quoted_is_not_taken_from_another_set(new_mirror, dspace):
    wanted, other = works(2)
    other.sets = ("land",)
    dspace.publish(wanted, other)
    quoted = f"<![CDATA[<record><header><identifier>{other.id}</identifier></header></record>]]>"
    dspace.edit(wanted, "<xmlData>", f"<xmlData>{quoted}")
    mirror = new_mirror().follow(dspace, sets=["sea"])
    mirror.run("harvest")
    assert mirror.counts()[0] == 1


def test_a_quoted_identifier_that_the_producer_calls_illegal_is_no_failure(new_mirror, dspace):
    [work] = works(1)
    dspace.publish(work)
    dspace.edit(work, "<xmlData>", "<xmlData><![CDATA[<record><header><identifier>x</identifier></header></record>]]>")
    dspace.fault = lambda ask, answer: dspace.error("badArgument") if ask.query.get("identifier") == "x" else answer
    mirror = new_mirror().follow(dspace)
    mirror.run("harvest", expect=(0, 1))
    assert mirror.failed() == {}


def run_together(body):
    return re.sub(rb"</record>\s*<record>", b"", body)


@pytest.mark.parametrize("trouble", ["none", "a set that no header names", "an error that denies nothing"])
def test_a_swallowed_record_is_stored_or_fails(new_mirror, dspace, trouble):
    first, second = works(2)
    dspace.publish(first, second)
    mirror = new_mirror().follow(dspace, sets=["sea"])

    def fault(ask, answer):
        if not ask.verb:
            return answer
        if trouble == "an error that denies nothing" and ask.query.get("identifier") == second.id:
            return dspace.error("internalServerError")
        if trouble == "a set that no header names":
            return Answer(run_together(re.sub(rb"<setSpec>sea[^<]*", b"<setSpec>col_1", answer.body)))
        return Answer(run_together(answer.body))

    dspace.fault = fault
    done = mirror.run("harvest", expect=(0, 1))
    assert mirror.counts()[0] == 2 or second.id in mirror.failed(), done
