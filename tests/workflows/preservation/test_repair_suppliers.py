"""A repair asks the right supplier, and takes nothing from it that would open a closed file."""

import base64
import re
import shutil
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import pytest

from mirror.formats.containers import tape, tape_payloads

from support.damage import change_catalog, lose_catalog, rewrite, rot
from support.producer import Answer
from support.sample_packages import descriptor, dublin_core, mets_around, section, work
from support.sample_rights import CLOSED
from support.sample_sips import sip
from support.sample_theses import ABSTRACT, CLOSED_THESIS, OPEN_ABSTRACT, OPEN_THESIS, THESIS, bring, offer, status

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("has_both", [True, False])
@pytest.mark.parametrize("is_rebuilt", [True, False])
def test_a_peers_older_copy_with_the_same_datestamp_lifts_no_restriction(new_mirror, bare, has_both, is_rebuilt):
    mirror, peer = new_mirror().follow(bare), new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    for each in (peer, mirror) if has_both else (peer,):
        each.run("harvest")
    datestamp = bare.entries["a"].datestamp
    offer(bare, CLOSED_THESIS, title="Rotting")
    closed = bare.entries["a"]
    closed.datestamp = datestamp
    mirror.run("harvest", "--full")
    rot(mirror, "archive-*", "Rotting")
    rot(mirror, "harvest-*", "Rotting")
    if is_rebuilt:
        mirror.run("reindex", expect=1)
    del bare.entries["a"]
    mirror.set("peers.bergen", url=peer.url)
    with peer.serving():
        assert "repaired the package" not in mirror.run("audit", "--repair", expect=1).out
    assert status(mirror) != 200
    bare.entries["a"] = closed
    mirror.run("audit", "--repair")
    assert status(mirror) == 401


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_peers_copy_with_the_same_restriction_is_taken(new_mirror, bare, is_rebuilt):
    mirror, peer = new_mirror().follow(bare), new_mirror().follow(bare)
    offer(bare, CLOSED_THESIS, OPEN_ABSTRACT, title="Rotting")
    for each in (mirror, peer):
        each.run("harvest")
    rot(mirror, "archive-*", "Rotting")
    rot(mirror, "harvest-*", "Rotting")
    if is_rebuilt:
        mirror.run("reindex", expect=1)
    del bare.entries["a"]
    mirror.set("peers.bergen", url=peer.url)
    with peer.serving():
        assert "repaired the package" in mirror.run("audit", "--repair", expect=(0, 1)).out
    assert (status(mirror), status(mirror, ABSTRACT)) == (401, 200)


def test_a_harvest_tape_alone_says_which_files_a_copy_must_restrict(new_mirror, bare):
    mirror, peer = new_mirror().follow(bare), new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    peer.run("harvest")
    stale = bare.entries["a"]
    offer(bare, CLOSED_THESIS, title="Rotting")
    bare.entries["a"].datestamp = stale.datestamp
    mirror.run("harvest")
    rot(mirror, "archive-*", "Rotting")
    lose_catalog(mirror)
    mirror.run("reindex", expect=1)
    rot(mirror, "harvest-*", "Rotting")
    mirror.run("reindex", expect=1)
    bare.entries["a"] = stale
    with peer.serving():
        said = mirror.set("peers.bergen", url=peer.url).run("audit", "--repair", expect=1).out
    assert "repaired the package" not in said
    assert status(mirror) != 200


@pytest.mark.parametrize(("rights", "expected"), [(CLOSED, 401), ("<notes/>", 200)], ids=["closed", "open"])
def test_a_harvest_tape_that_is_imported_alone_keeps_the_rights_that_were_referred_to(
    new_mirror, bare, rights, expected
):
    bare.files["/terms"] = Answer(rights.encode())
    resource = f'<Resource mimeType="application/pdf" encoding="base64">{base64.b64encode(THESIS).decode()}</Resource>'
    terms = f'<Descriptor><Statement mimeType="text/xml" ref="{bare.origin}/terms"/></Descriptor>'
    offer(bare, more=f"<Component>{resource}</Component><Annotation>{terms}</Annotation>")
    (first := new_mirror().follow(bare)).run("harvest")
    bring(mirror := new_mirror(), *first.containers("harvest-*.xml"))
    assert status(mirror) == expected


def test_a_source_that_moved_and_was_removed_is_asked_at_each_of_its_addresses(new_mirror, new_press):
    mirror = new_mirror()
    for number in (1, 2):
        (press := new_press("didl")).publish(work(number))
        mirror.follow(press).run("harvest")
    del mirror.tables["sources.press"]
    for path in mirror.containers("*.arc"):
        path.unlink()
    mirror.run("audit", "--repair")


def test_an_imported_address_that_cannot_be_asked_stops_no_repair(new_mirror, bare):
    offer(bare, OPEN_THESIS)
    (first := new_mirror().follow(bare)).run("harvest")
    [path] = first.containers("archive-*")
    data = path.read_bytes()
    start = data.index(b"<ta:tapeRecord>")
    record = tape.read_record(data[start : -len(tape.FOOTER)])
    version = tape_payloads.read_version(record)
    version = replace(version, provenance=(replace(version.provenance[0], base_url="urn:x:repository"),))
    odd = tape_payloads.write_version(version, tape_payloads.read_places(record))
    (folder := first.folder / "tapes").mkdir()
    (folder / path.name).write_bytes(data[:start] + odd + tape.FOOTER)
    shutil.copy(first.containers("*.arc")[0], folder)
    (mirror := new_mirror()).run("import", folder)
    rot(mirror, "*.arc", THESIS)
    with first.serving():
        assert "from the peer" in mirror.set("peers.bergen", url=first.url).run("audit", "--repair").out


@pytest.mark.parametrize("is_imported_last", [True, False])
def test_bytes_that_assets_share_come_from_the_one_that_has_a_producer(new_mirror, bare, is_imported_last):
    mirror = new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    (folder := mirror.folder / "gift").mkdir()
    (folder / "copy.pdf").write_bytes(THESIS)
    commands = [("harvest",), ("import", folder)]
    for command in commands if is_imported_last else reversed(commands):
        mirror.run(*command)
    rot(mirror, "*.arc", THESIS)
    assert "from the producer" in mirror.run("audit", "--repair").out


def damage_the_record(mirror, *, is_rebuilt):
    rot(mirror, "archive-*", "Rotting")
    rot(mirror, "harvest-*", "Rotting")
    if is_rebuilt:
        mirror.run("reindex", expect=1)


@contextmanager
def early_summaries():
    """Summaries are written as release 0.1 wrote them."""
    write = tape_payloads.write_summary

    def without_marks(version):
        return re.sub(r' rules="2"| marks="1"| restricted="\w+"|<m:restricts/>', "", write(version))

    with patch.object(tape_payloads, "write_summary", without_marks):
        yield


def offer_with_a_licence(producer, rights=""):
    producer.files |= {"/thesis.pdf": Answer(THESIS), "/license.txt": Answer(b"You may read this.")}
    licence = f'<mdRef MDTYPE="OTHER" MIMETYPE="text/plain" xlink:href="{producer.origin}/license.txt"/>'
    amd = f'<amdSec><rightsMD ID="L">{licence}</rightsMD>{rights and section("rightsMD", "R", rights)}</amdSec>'
    linked = 'ADMID="R"' if rights else ""
    files = f'<fileGrp><file ID="f" {linked}><FLocat xlink:href="{producer.origin}/thesis.pdf"/></file></fileGrp>'
    maps = '<structMap><div DMDID="d" ADMID="L"><fptr FILEID="f"/></div></structMap>'
    producer.offer("a", mets_around(section("dmdSec", "d", dublin_core("Rotting")) + amd, files, maps))


@pytest.mark.parametrize("rights", ["", CLOSED], ids=["open", "closed"])
@pytest.mark.parametrize("known_by", ["its summary", "its summary alone", "the catalog"])
def test_a_licence_file_neither_stops_a_repair_nor_stands_in_for_a_restriction(new_mirror, dspace, rights, known_by):
    mirror, peer = new_mirror().follow(dspace), new_mirror().follow(dspace)
    offer_with_a_licence(dspace)
    peer.run("harvest")
    offer_with_a_licence(dspace, rights)
    with early_summaries() if known_by == "the catalog" else nullcontext():
        mirror.run("harvest")
    damage_the_record(mirror, is_rebuilt=known_by == "its summary alone")
    del dspace.entries["a"]
    with peer.serving():
        said = mirror.set("peers.bergen", url=peer.url).run("audit", "--repair", expect=(0, 1)).out
    assert ("repaired the package" in said, status(mirror) == 200) == (not rights, not rights)


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_an_older_copy_shows_no_signed_url_of_a_closed_reference(new_mirror, bare, is_rebuilt):
    mirror = new_mirror().follow(bare, referenced="all")
    offer(bare, ("thesis.pdf?X-Amz-Signature=SECRET", THESIS, False))
    stale = bare.entries["a"]
    offer(bare, ("thesis.pdf?X-Amz-Signature=SECRET", THESIS, True), title="Rotting")
    closed = bare.entries["a"]
    closed.datestamp = stale.datestamp
    mirror.run("harvest")
    damage_the_record(mirror, is_rebuilt=is_rebuilt)
    bare.entries["a"] = stale
    assert "repaired the package" not in mirror.run("audit", "--repair", expect=1).out
    bare.entries["a"] = closed
    mirror.run("audit", "--repair")
    with mirror.serving():
        assert "SECRET" not in mirror.get("/oai", verb="GetRecord", identifier="a", metadataPrefix="didl").text


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_version_with_no_file_still_closes_the_earlier_ones(new_mirror, bare, is_rebuilt):
    mirror = new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    offer(bare)
    stale = bare.entries["a"]
    offer(bare, title="Rotting", more=descriptor(CLOSED))
    closed = bare.entries["a"]
    closed.datestamp = stale.datestamp
    mirror.run("harvest")
    assert status(mirror) == 401
    damage_the_record(mirror, is_rebuilt=is_rebuilt)
    bare.entries["a"] = stale
    mirror.run("audit", "--repair", expect=(0, 1))
    assert status(mirror) == 401
    bare.entries["a"] = closed
    mirror.run("audit", "--repair")
    assert status(mirror) == 401


@pytest.mark.parametrize("is_early", [True, False])
@pytest.mark.parametrize("is_rebuilt", [False, True])
@pytest.mark.parametrize("is_earned", [False, True])
def test_no_copy_earns_the_bytes_that_a_writer_only_named(
    new_repository, new_mirror, bare, files, is_early, is_rebuilt, is_earned
):
    mirror = new_repository().follow(bare, access="restricted")
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    content = files.content["/log"] = ABSTRACT if is_earned else THESIS
    peer = new_mirror().follow(mirror, sets=["connector"])
    with mirror.serving():
        assert mirror.send("POST", "/entity", sip(files.origin + "/log", title="Rotting")).status_code == 201
        peer.run("harvest")
    [path] = [path for path in mirror.containers("archive-*") if b"Rotting" in path.read_bytes()]
    if not is_earned:
        take_out_the_receipts(path)
    lose_catalog(mirror)
    with early_summaries() if is_early else nullcontext():
        mirror.run("reindex")
    if is_early:
        change_catalog(mirror, "UPDATE datastream_uses SET restricted = 0")
    rot(mirror, "archive-*", "Rotting")
    if is_rebuilt:
        mirror.run("reindex", expect=1)
    with peer.serving():
        assert "repaired the package" in mirror.set("peers.bergen", url=peer.url).run("audit", "--repair").out
    assert status(mirror, content) == (200 if is_earned else 401)


def take_out_the_receipts(path):
    """Of a tape with one record."""
    data = path.read_bytes()
    start = data.index(b"<ta:tapeRecord>")
    record = tape.read_record(data[start : -len(tape.FOOTER)])
    version = tape_payloads.read_version(record)
    version = replace(version, package=version.package.with_datastreams(lambda each: replace(each, receipt=None)))
    rewrite(path, data[:start] + tape_payloads.write_version(version, tape_payloads.read_places(record)) + tape.FOOTER)
    path.with_name(path.name + ".sha256").unlink(missing_ok=True)
