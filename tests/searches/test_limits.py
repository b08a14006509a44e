"""Each row of docs/reference/limits.md, just below and just above.

Below, a record is stored, shown, exported, served and rebuilt, and a partner takes it or loses that record only. Above,
it is refused by a process whose memory is capped. The limits that take seconds to reach are lowered, but not in a soak.
"""

import gzip
import hashlib
import re
import resource
import zipfile
from dataclasses import dataclass
from datetime import UTC, datetime
from unittest.mock import patch

import pytest

from mirror.clients import fetcher, oai
from mirror.formats import compression
from mirror.formats.oai import records
from mirror.formats.packages import mets_reader, partner_limits
from mirror.signatures.trust import Trust
from mirror.web.connector import read_routes
from mirror.web.content import transforms
from mirror.workflows import inspect
from mirror.workflows.importing import members
from mirror.workflows.verify import download_digests, record

from support.doc_examples import PAGES
from support.keys import BASE64, EXCLUSIVE, b64, c14n, key, step, xpath2
from support.mirror_driver import select
from support.producer import THE_PACKAGE, Answer
from support.sample_packages import descriptor, didl_around, mets_around, section, work
from support.sample_sips import described, sip
from support.soak_settings import IS_SOAKING

MEMORY_CAP = 1 << 30  # of address space, which is what the manual states for a refusal
COVERED = set()


def row(start):
    """Mark a case as that of the row of docs/reference/limits.md that starts so."""
    COVERED.add(start)
    return lambda case: case


def lowered(low, real):
    return real if IS_SOAKING else low


RECORD, EXPANSION, TRANSFORMED = lowered(1 << 20, 128 << 20), lowered(3 << 20, 1 << 30), lowered(1 << 18, 64 << 20)
LINKS, FILE = lowered(900, 1_000_000), 2 * EXPANSION
LOWERED = [
    (records, "MAX_RECORD_SIZE", RECORD),
    (record, "MAX_RECORD_SIZE", RECORD),
    (partner_limits, "MAX_RECORD_SIZE", RECORD),
    (compression, "FREE_EXPANSION", EXPANSION),
    (download_digests, "MAX_TRANSFORMED_SIZE", TRANSFORMED),
    (mets_reader, "MAX_METADATA_LINKS", LINKS),
    (partner_limits, "_MANY_LINKS", LINKS // 2),
]


@pytest.fixture
def lower_limits(monkeypatch):
    for module, name, value in LOWERED:
        monkeypatch.setattr(module, name, value)


@dataclass
class Offered:
    package: str
    about: str = ""
    identifier: str = ""
    sets: tuple = ()


def component(press, name, data, more="", signature=""):
    press.files[f"/{name}"] = data if isinstance(data, Answer) else Answer(data)
    return f'<Component>{signature}<Resource mimeType="text/csv" ref="{press.origin}/{name}"{more}/></Component>'


def nested(name, depth, inner=""):
    return f"<{name}>" * depth + inner + f"</{name}>" * depth


def signed(*steps):
    package = didl_around(descriptor(described("Log")))
    return Offered(package, f"<about>{key().sign(c14n(package), '', *steps)}</about>")


# Each takes the press, and how far past the limit to go: 0 or 1.


@row("A record")
def record_size(press, past):
    return Offered(didl_around(descriptor("x" * (RECORD - 450 + 450 * past))))


@row("A datastream")
def datastream_size(press, past):
    size = 5000 + past  # Its source is set to that.
    return Offered(didl_around(component(press, f"sized{past}", bytes(size))))


@row("Decompression")
def expansion(press, past):
    data = gzip.compress(bytes(EXPANSION + past))
    return Offered(didl_around(component(press, f"zipped{past}", data, ' contentEncoding="gzip"')))


@row("A file that its signature")
def transformed_size(press, past):
    text = b64(bytes(TRANSFORMED // 4 * 3)).replace("\n", "").encode() + b"\n" * past
    signature = key().sign(bytes(TRANSFORMED // 4 * 3), f"{press.origin}/encoded{past}", step(BASE64))
    return Offered(didl_around(component(press, f"encoded{past}", text, signature=descriptor(signature))))


@row("XML nesting")
def xml_depth(press, past):
    return Offered(didl_around(descriptor(nested("a", 256 - 6 + past))))


@row("Nesting of items")
def item_depth(press, past):
    return Offered(didl_around(nested("Item", 99 + past, component(press, "deep", b"deep"))))


def division_depth(press, past):
    return Offered(mets_around(maps=f"<structMap>{nested('div', 100 + past)}</structMap>"))


def group_depth(press, past):
    press.files["/grouped"] = Answer(b"grouped")
    return Offered(
        mets_around(files=nested("fileGrp", 99 + past, f'<file><FLocat xlink:href="{press.origin}/grouped"/></file>'))
    )


def pointer_depth(press, past):
    return Offered(mets_around(maps=f"<structMap><div><fptr>{nested('seq', 99 + past)}</fptr></div></structMap>"))


@row("Links from a METS")
def links(press, past):
    side = int(LINKS**0.5)
    sections = "".join(section("techMD", f"t{n}", f"<a>{n}</a>") for n in range(side))
    file = '<file ADMID="{}"><FContent><binData>AA==</binData></FContent></file>'
    files = file.format("all") * side + file.format("t0") * past
    return Offered(mets_around(f'<amdSec ID="all">{sections}</amdSec>', f"<fileGrp>{files}</fileGrp>"))


@row("An identifier")
def identifier_length(press, past):
    return Offered(didl_around(""), identifier="oai:" + "&é" * 665 + "x" * (1 + past))


@row("Hops of provenance")
def hops(press, past):
    hop = "<originDescription><baseURL>http://127.0.0.1:1/oai</baseURL><datestamp>2020-01-01</datestamp>"
    chain = hop * (50 + past) + "</originDescription>" * (50 + past)
    return Offered(didl_around(""), f'<about><provenance xmlns="urn:x">{chain}</provenance></about>')


@row("A signature's XPath")
def xpath_length(press, past):
    return signed(
        xpath2(intersect=THE_PACKAGE.replace("/*", "/" + " " * (1000 + past - len(THE_PACKAGE)) + "*")), step(EXCLUSIVE)
    )


def xpath_depth(press, past):
    return signed(xpath2(intersect="(" * (19 + past) + THE_PACKAGE + ")" * (19 + past)), step(EXCLUSIVE))


@row("Nodes that a record's signatures")
def visited_nodes(press, past):
    """Going through all nodes for each node takes the square of their number in steps."""
    package = didl_around(descriptor(nested("a", 1, "<b/>" * (800 if past else 200))))
    selection = xpath2(intersect=f"{THE_PACKAGE}[count(.//*[count(../*) > 0]) > 0]")
    return Offered(package, f"<about>{key().sign(c14n(package), '', selection, step(EXCLUSIVE))}</about>")


@row("Transforms in a Reference")
def transform_count(press, past):
    return signed(*[xpath2(intersect=THE_PACKAGE)] * (9 + past), step(EXCLUSIVE))


@row("Redirects")
def redirects(press, past):
    for number in range(10 + past):
        press.files[f"/hop{past}-{number + 1}"] = Answer(b"", 302, {"Location": f"/hop{past}-{number}"})
    component(press, f"hop{past}-0", b"arrived")
    return Offered(
        didl_around(
            f'<Component><Resource mimeType="text/csv" ref="{press.origin}/hop{past}-{10 + past}"/></Component>'
        )
    )


@row("Short `Retry-After`")
def pauses(press, past):
    waits, fault = [Answer(b"", 503, {"Retry-After": "0"})] * (10 + past), press.fault
    press.fault = lambda ask, answer: waits.pop() if ask.path == f"/busy{past}" and waits else fault(ask, answer)
    return Offered(didl_around(component(press, f"busy{past}", b"at last")))


LOWERED_CASES = (record_size, expansion, transformed_size, links)
CASES = (
    *LOWERED_CASES, datastream_size, xml_depth, item_depth, division_depth, group_depth, pointer_depth,
    identifier_length, hops, xpath_length, xpath_depth, visited_nodes, transform_count, redirects, pauses,
)  # fmt: skip


def offer(new_press, mirror, cases, past):
    """Return the identifier of each case. A good record stands after them all."""
    press, small, names = new_press("didl"), new_press("didl"), {}
    press.page_size = 1 if IS_SOAKING else 50
    for case in cases:
        its_press = small if case is datastream_size else press
        offered = case(its_press, past)
        names[case.__name__] = offered.identifier or f"oai:limit:{case.__name__}"
        its_press.offer(names[case.__name__], offered.package, offered.sets, offered.about)
    press.publish(work(0))
    mirror.follow(press, max_datastream_size=FILE, retries=0).follow(small, "small", max_datastream_size=5000)
    return names


def test_just_below_each_limit_a_record_is_ours_for_good(new_press, new_mirror, lower_limits, tmp_path):
    mirror = new_mirror()
    names = offer(new_press, mirror, CASES, past=0)
    warnings = mirror.run("harvest").err
    mirror.run("reindex")
    mirror.run("audit")
    for case, name in names.items():
        assert "damage" not in mirror.newest(name)
        mirror.run("export", name, tmp_path / case, "--format", "bagit")
    warned = {name for name in names.values() if f"{name} is stored, but another mirror will refuse it" in warnings}
    lost = set()
    with mirror.serving():
        for prefix in ("didl", "mets"):
            partner = new_mirror().follow(mirror, "library", metadata_prefix=prefix, max_datastream_size=FILE)
            partner.run("harvest", expect=(0, 1))
            failed = partner.failed("library")
            assert set(failed.values()) == {"too-large"}
            assert partner.counts("library")[0] + len(failed) == len(names) + 1
            lost |= set(failed)
    assert lost == warned
    copy = new_mirror()
    copy.run("import", mirror.state)
    assert copy.counts("import")[0] == len(names) + 1


def with_memory_capped(mirror, *command):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))

    return mirror.spawn(*command, preexec_fn=cap).wait(600)


def test_just_above_each_limit_only_that_record_is_refused_under_a_memory_cap(new_press, new_mirror):
    mirror = new_mirror()
    names = offer(new_press, mirror, [case for case in CASES if IS_SOAKING or case not in LOWERED_CASES], past=1)
    assert with_memory_capped(mirror, "harvest") == 1, mirror.output()
    errors = mirror.failed("press") | mirror.failed("small")
    [names["identifier_length"]] = [name for name in errors if not name.startswith("oai:limit:")]  # It is cut short.
    found = {case: errors.get(name) for case, name in names.items()}
    assert found == dict.fromkeys(names, "too-large") | {"redirects": "fetch-failed", "pauses": "fetch-failed"}
    assert len(errors) == len(names)
    assert mirror.counts()[0] == 1


def test_just_above_each_lowered_limit_only_that_record_is_refused(new_press, new_mirror, lower_limits):
    mirror = new_mirror()
    names = offer(new_press, mirror, LOWERED_CASES, past=1)
    mirror.run("harvest", expect=1)
    assert mirror.failed() == dict.fromkeys(names.values(), "too-large")
    assert mirror.counts()[0] == 1


@row("An OAI-PMH response")
@pytest.mark.parametrize("past", [0, 1])
def test_the_size_of_a_page(bare, new_mirror, past):
    bare.offer("oai:limit:page", didl_around(descriptor("x" * 5000)))
    bare.publish(work(0))
    bare.page_size = 1
    new_mirror().follow(bare).run("harvest")
    sizes = [len(bare.answer(ask).body) for ask in bare.asked if ask.verb == "ListRecords"]
    bare.offer("oai:limit:page", didl_around(descriptor("y" * (5000 + 300 * past))))
    mirror = new_mirror().follow(bare, max_page_size=max(sizes))
    mirror.run("harvest", expect=past)
    assert mirror.failed() == ({"oai:limit:page": "too-large"} if past else {})


@row("The slowest download")
@pytest.mark.parametrize(("size", "status"), [(500, 0), (1, 1)])
def test_the_slowest_download(bare, new_mirror, size, status):
    def dripping():
        for _ in range(25):
            yield b"x" * size
            fetcher.time.sleep(0.01)

    bare.offer("oai:limit:slow", didl_around(component(bare, "slow", Answer(dripping()))))
    started, monotonic = fetcher.time.monotonic(), fetcher.time.monotonic
    with patch.object(fetcher, "time", wraps=fetcher.time) as clock:
        clock.monotonic = lambda: (monotonic() - started) * 100  # A drip of a quarter of a second takes 25.
        new_mirror().follow(bare, timeout=0.5, retries=0).run("harvest", expect=status)


@row("Empty pages in a row")
@pytest.mark.parametrize(("past", "status"), [(0, 0), (1, 3)])
def test_empty_pages_in_a_row(bare, new_mirror, monkeypatch, past, status):
    monkeypatch.setattr(oai, "MAX_EMPTY_PAGES", limit := lowered(20, 2000))
    tokens = [f"<resumptionToken>{number}</resumptionToken>" for number in range(limit - 1 + past)]
    bare.fault = lambda ask, answer: (
        bare.page(f"<ListRecords>{tokens.pop() if tokens else ''}</ListRecords>")
        if ask.verb == "ListRecords"
        else answer
    )
    new_mirror().follow(bare).run("harvest", expect=status)


@row("A file for `inspect`")
def test_a_file_too_large_to_inspect_is_refused_unread(new_mirror, tmp_path, monkeypatch):
    mirror, file = new_mirror(), tmp_path / "large.xml"
    with file.open("wb") as sparse:
        sparse.truncate((512 << 20) + 1)
    monkeypatch.setattr(f"{__name__}.MEMORY_CAP", 500 << 20)
    assert with_memory_capped(mirror, "inspect", file) == 1
    assert "too-large" in mirror.output()


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("past", [0, 1])
def test_the_size_of_a_file_to_inspect(tmp_path, monkeypatch, pack, past):
    monkeypatch.setattr(inspect, "MAX_FILE_SIZE", 5000)
    (tmp_path / "file").write_bytes(pack(didl_around("").ljust(5000 + past).encode()))
    found = inspect.inspect_file(tmp_path / "file", Trust([], datetime.now(UTC)))
    assert [error.error for error in found.errors] == ["too-large"] * past


@row("Members of an imported")
@pytest.mark.parametrize("past", [0, 1])
def test_the_members_of_an_import(new_mirror, monkeypatch, tmp_path, past):
    monkeypatch.setattr(members, "MAX_MEMBERS", limit := lowered(30, 100_000))
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as packed:
        for number in range(limit + past):
            packed.writestr(f"{number // 1000}/{number}.txt", str(number))
    mirror = new_mirror()
    assert ("too-large" in mirror.run("import", tmp_path / "many.zip", "--id", "many", expect=past).err) == past
    mirror.run("reindex")
    mirror.run("export", "many", tmp_path / "out", expect=past)


@row("An imported METS")
@pytest.mark.parametrize("past", [0, 1])
def test_the_size_of_an_imported_document(new_mirror, monkeypatch, tmp_path, past):
    monkeypatch.setattr(members, "MAX_DOCUMENT_SIZE", RECORD)
    package = didl_around(descriptor("{}"))
    (tmp_path / "didl.xml").write_text(package.format("x" * (RECORD + past + 2 - len(package))))
    mirror = new_mirror()
    assert ("too-large" in mirror.run("import", tmp_path / "didl.xml", "--id", "large", expect=past).err) == past
    mirror.run("reindex")
    mirror.run("show", "large", expect=past)


@row("A datastream that a service")
@row("A setSpec")
@row("Arguments of an OAI-PMH")
@row("An OpenURL")
def test_the_limits_of_arguments(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/log")).ok

    def status(*pairs):
        return repository.request("POST", "/openurl", data=[("rft_id", "e"), *pairs]).status_code

    assert [status(*[("x", "y")] * count) for count in (999, 1000)] == [200, 400]
    assert [status(*[("rft_id", "e")] * count) for count in (99, 100)] == [200, 400]
    assert [status(("rft.arg", "x" * length)) for length in (2000, 2001)] == [404, 400]


@row("The body of an OAI-PMH")
@row("The body of a Connector")
@row("Entities in one")
@row("A CQL query")
@row("Records in one SRU")
@row("What is searchable")
def test_the_limits_of_requests(bare, new_repository, files, monkeypatch):
    monkeypatch.setattr(read_routes, "MAX_LISTED", listed := lowered(5, 10_000))
    monkeypatch.setattr(transforms, "MAX_INPUT_SIZE", 60)
    document = sip(files.origin + "/log", title="first " + "x " * 9995 + "last beyond")
    mirror = new_repository().follow(bare).set("connector", max_request_size=len(document))
    marc = '<record xmlns="http://www.loc.gov/MARC21/slim"/>'
    records = (
        f'<Component id="m{n}"><Resource mimeType="text/xml" encoding="base64">{b64(marc.ljust(60 + n).encode())}</Resource></Component>'
        for n in (0, 1)
    )
    many = '<Component><Resource mimeType="text/plain">x</Resource></Component>' * 201
    bare.offer("oai:limit:sets", didl_around("".join(records) + many), ("s" * 1000, "t" * 1001))
    mirror.run("harvest")

    def status(path, body):
        return mirror.request("POST", path, data=body).status_code

    def search(query, kind="entities", **more):
        page = mirror.xml(f"/sru/{kind}", query=query, **more)
        return select(page, "string(//*[local-name() = 'uri' and contains(., 'diagnostic')])") or len(
            select(page, "//srw:record")
        )

    with mirror.serving():
        assert [mirror.send("POST", "/entity", document + " " * past).status_code for past in (1, 0)] == [413, 201]
        assert [status("/oai", "verb=Identify".ljust((64 << 10) + past)) for past in (0, 1)] == [200, 413]
        assert [status("/entity-list", "e\n" * (listed + past)) for past in (0, 1)] == [200, 400]
        assert status("/entity-list", "e".ljust((4 << 20) + 1)) == 413
        assert search('"first' + " " * 1993 + '"') == search(" or ".join(["first"] * 40)) == 1
        assert "diagnostic" in search('"first' + " " * 1994 + '"')
        assert "diagnostic" in search(" or ".join(["first"] * 41))
        assert [search("cql.allRecords=1", "files", maximumRecords=asked) for asked in (200, 201)] == [200, 200]
        assert [search("last"), search("beyond")] == [1, 0]
        converting = {"rft_id": "oai:limit:sets", "svc_id": "info:oai-mirror/svc/mods"}
        assert [mirror.get("/openurl", arg=f"m{past}", **converting).status_code for past in (0, 1)] == [200, 400]
        specs = select(mirror.record("oai:limit:sets"), "//o:setSpec/text()")
    assert "press:" + "s" * 1000 in specs
    assert any(spec.endswith(hashlib.sha256(b"t" * 1001).hexdigest()[:32]) for spec in specs)


def test_every_row_has_its_case():
    table = PAGES["limits.md"].partition("\n## ")[0]
    rows = re.findall(r"(?m)^\| (?!What \|)([^|]+) \|", table)
    assert [name for name in rows if not name.startswith(tuple(COVERED))] == []
    assert len(rows) == len(COVERED)
