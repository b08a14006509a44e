"""A repair asks the right supplier, and takes nothing from it that would open a closed file."""

import shutil
from dataclasses import replace

import pytest

from mirror.formats.containers import tape, tape_payloads

from support.damage import lose_catalog, rot
from support.sample_packages import work
from support.sample_theses import ABSTRACT, CLOSED_THESIS, OPEN_ABSTRACT, OPEN_THESIS, THESIS, offer, status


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
