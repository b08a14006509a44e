"""`audit --repair` and `compare`."""

import hashlib
import re

import pytest

from support.damage import back_up, events, flip, lose_catalog, rot
from support.mirror_driver import select
from support.producer import Answer
from support.sample_packages import Part, Work, digests, work, works

WORKS = works(3)
WHOLE = {each.id: digests(each) for each in WORKS}


@pytest.fixture
def stocked(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    mirror.login("operator")
    return mirror


@pytest.fixture
def peer(press, stocked, new_mirror):
    other = new_mirror().follow(press)
    other.run("harvest")
    stocked.set("peers.bergen", url=other.url, retries=0)
    with other.serving():
        yield other


def go_down(press):
    press.fault = lambda _ask, _answer: Answer(status=404)


def assert_mended(mirror, *options, whole=WHOLE):
    before = {path: path.read_bytes() for path in mirror.containers()}
    said = mirror.run("audit", "--repair", *options).out
    if "--backup" not in options:
        assert before == {path: path.read_bytes() for path in before}
    for _ in range(2):
        mirror.run("audit")
        with mirror.serving():
            assert mirror.offered() == whole
            assert events(mirror, "Repair")
        lose_catalog(mirror)
        mirror.run("reindex")
    return said


def test_bytes_come_again_from_the_producer(press, stocked):
    rot(stocked, "*.arc", WORKS[1].parts[0].data)
    press.asked.clear()
    assert "from the producer" in assert_mended(stocked)
    assert press.fetched() == [press.path(WORKS[1], WORKS[1].parts[0])]


def test_bytes_that_came_by_value_come_from_the_harvest_tape(press, mirror):
    press.publish(inline := Work("inline", [Part("a.pdf", b"%PDF-by value", by="base64")]))
    mirror.run("harvest")
    mirror.login("operator")
    rot(mirror, "*.arc", inline.parts[0].data)
    go_down(press)
    assert "from the harvest tape" in assert_mended(mirror, whole={inline.id: digests(inline)})


def test_a_lost_arc_comes_from_a_peer(press, stocked, peer):
    stocked.containers("*.arc")[0].unlink()
    go_down(press)
    assert assert_mended(stocked).count("from the peer bergen") == 6


def test_wrong_bytes_are_never_taken_and_the_loss_can_be_accepted(press, stocked):
    rot(stocked, "*.arc", WORKS[1].parts[0].data)
    press.spoil(WORKS[1])
    assert f"cannot be repaired: {WORKS[1].id} version 1" in stocked.run("audit", "--repair", expect=1).out
    assert len(stocked.containers("*.arc")) == 1
    stocked.run("audit", "--repair", "--accept-loss", "no copy is left")
    stocked.run("audit")
    with stocked.serving():
        assert stocked.get(f"/datastreams/{WORKS[1].parts[0].sha256}").status_code == 500
    rot(stocked, "*.arc", WORKS[2].parts[0].data)
    assert WORKS[2].id in stocked.run("audit", expect=1).out


@pytest.mark.parametrize("is_lost", [False, True])
def test_every_kind_of_container_comes_back_from_a_backup(press, stocked, is_lost):
    stocked.run("audit")
    backup, good = back_up(stocked), {path: path.read_bytes() for path in stocked.containers()}
    for path in good:
        path.unlink() if is_lost else flip(path, len(good[path]) // 2)
    go_down(press)
    assert assert_mended(stocked, "--backup", backup).count("restored from") == len(good) == 4
    assert good == {path: path.read_bytes() for path in good}
    assert len(list(stocked.state.glob("damaged/*"))) == (0 if is_lost else 4)


def test_a_backup_that_turns_up_later_mends_an_accepted_loss(press, stocked):
    backup = back_up(stocked)
    rot(stocked, "*.arc", WORKS[0].parts[0].data)
    go_down(press)
    stocked.run("audit", "--repair", "--accept-loss", "no copy is left")
    assert "restored from" in assert_mended(stocked, "--backup", backup)


def test_a_damaged_backup_is_not_used(press, stocked):
    backup = back_up(stocked)
    flip(next(backup.glob("arcs/*/*.arc")), -5)
    found = hashlib.sha256((path := rot(stocked, "*.arc", WORKS[0].parts[0].data)).read_bytes()).digest()
    go_down(press)
    assert "is damaged too" in stocked.run("audit", "--repair", "--backup", backup, expect=1).err
    assert hashlib.sha256(path.read_bytes()).digest() == found


@pytest.mark.parametrize(
    ("lost", "origin"),
    [
        (["archive-*"], "the harvest tape"),
        (["harvest-*"], "the producer"),
        (["events-*"], "the catalog"),
        (["archive-*", "harvest-*"], "the producer"),
        (["*"], "the producer"),
    ],
)
@pytest.mark.slow
def test_a_lost_tape_is_made_again(stocked, lost, origin):
    stocked.run("audit")
    before = [stocked.newest(each.id) for each in WORKS]
    for path in (path for pattern in lost for path in stocked.containers(pattern)):
        path.unlink()
    assert f"from {origin}" in assert_mended(stocked)
    for old, new in zip(before, (stocked.newest(each.id) for each in WORKS), strict=True):
        assert all(old[key] == new[key] for key in ("package", "version", "stored", "title", "verified"))


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_package_that_is_made_again_keeps_its_place_in_search_results(stocked, is_rebuilt):
    def found():
        with stocked.serving():
            return select(stocked.xml("/sru/entities", "operator", query="tides"), "//mets:mets/@OBJID")

    before = found()
    rot(stocked, "archive-*", f"<ta:identifier>{stocked.newest(before[0])['package']}")
    if is_rebuilt:
        lose_catalog(stocked)
        stocked.run("reindex", expect=1)
    stocked.run("audit", "--repair")
    assert found() == before
    assert len(before) == 3


def test_a_package_comes_from_a_peer_when_nothing_else_remains(press, stocked, peer):
    for pattern in ("archive-*", "harvest-*"):
        stocked.containers(pattern)[0].unlink()
    go_down(press)
    said = stocked.run("audit", "--repair", expect=1).out
    assert said.count("from the peer bergen") == said.count("the harvested record") == 3
    with stocked.serving():
        assert stocked.offered() == WHOLE


def test_a_later_edition_does_not_stand_in_for_a_lost_package(press, stocked):
    for pattern in ("archive-*", "harvest-*"):
        stocked.containers(pattern)[0].unlink()
    press.wait(days=1)
    press.publish(work(1, edition=2))
    left = [line for line in stocked.run("audit", "--repair", expect=1).out.splitlines() if " version " in line]
    assert len(left) == 2
    assert all(WORKS[1].id in line for line in left)


def test_compare_lists_what_differs_on_either_side_and_moves_no_content(press, stocked, peer):
    assert not stocked.run("compare", "bergen").out
    press.wait(days=1)
    press.publish(work(0, edition=2), work(7))
    press.withdraw(WORKS[1])
    stocked.run("harvest")
    del press.entries[work(7).id], press.entries[WORKS[0].id], press.entries[WORKS[1].id]
    press.publish(work(8))
    peer.run("harvest")
    assert stocked.run("compare", "bergen", expect=1).out.splitlines() == [
        f"{WORKS[0].id}: different files",
        f"{WORKS[1].id}: deleted here",
        f"{work(7).id}: missing at bergen",
        f"{work(8).id}: missing here",
    ]
    assert work(8).parts[0].sha256 not in stocked.held()


def test_compare_says_why_it_cannot(stocked, new_site):
    assert "[peers.oslo]" in stocked.run("compare", "oslo", expect=2).err
    stocked.set("peers.oslo", url=new_site(lambda _ask: Answer(b"<html>")).origin, retries=0)
    assert "not a mirror's inventory" in stocked.run("compare", "oslo", expect=3).err


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_an_accepted_loss_does_not_cover_the_next_one(press, stocked, is_rebuilt):
    backup = back_up(stocked)
    (arc,) = stocked.containers("*.arc")
    arc.unlink()
    go_down(press)
    stocked.run("audit", "--repair", "--accept-loss", "no copy is left")
    stocked.run("audit", "--repair", "--backup", backup)
    arc.unlink()
    if is_rebuilt:
        stocked.run("reindex", expect=1)
    assert WORKS[0].id in stocked.run("audit", expect=1).out


def test_damage_that_was_made_good_counts_again_when_the_good_copy_is_gone(stocked):
    damaged = rot(stocked, "*.arc", WORKS[0].parts[0].data)
    stocked.run("audit", "--repair")
    (good,) = set(stocked.containers("*.arc")) - {damaged}
    for path in good.parent.glob(f"{good.name}*"):
        path.unlink()
    lose_catalog(stocked)
    stocked.run("reindex", expect=(0, 1))
    assert WORKS[0].id in stocked.run("audit", expect=1).out
    assert_mended(stocked)


def test_an_imported_tape_leads_a_repair_to_no_private_address(new_mirror, press):
    press.publish(work(1))
    (first := new_mirror()).follow(press).run("harvest")
    (mirror := new_mirror()).run("import", first.state)
    for path in mirror.containers("*.arc"):
        path.unlink()
    press.asked.clear()
    mirror.run("audit", "--repair", expect=1)
    assert not press.asked
    mirror.follow(press).run("audit", "--repair")


@pytest.mark.parametrize("has_its_catalog", [True, False])
def test_a_damaged_header_among_repaired_copies_can_be_made_good_after_a_rebuild(press, stocked, has_its_catalog):
    stocked.containers("*.arc")[0].unlink()
    stocked.run("audit", "--repair")
    [copies] = stocked.containers("*.arc")
    flip(copies, re.search(rb"[0-9a-f]{64}", copies.read_bytes()).start() - 2, 6)
    if not has_its_catalog:
        lose_catalog(stocked)
    stocked.run("reindex", expect=1)
    press.asked.clear()
    stocked.run("audit", "--repair")
    assert len(press.fetched()) == (1 if has_its_catalog else len(digests(*WORKS)))
    stocked.run("audit")
