"""A producer's content may hold a tape record. No damage makes it one of ours."""

import pytest

from mirror.formats.containers import scanning, tape

from support.damage import lose_catalog, rewrite
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_theses import OPEN_THESIS, offer

HEAD = tape.write_head("tape", "harvest", "writer", "2020-01-01")


def record(name, payload=b"<a/>"):
    return tape.write_record(name, "2020-01-01", [], payload)


QUOTING = record("quoting", b"<a><![CDATA[" + HEAD + record("one") + record("two") + tape.FOOTER + b"]]></a>")


def found_in(*records, from_the_head=False):
    data = HEAD + b"".join(records)
    start = 0 if from_the_head else len(HEAD)
    stretches = scanning.stretches(lambda at, length: data[at : at + length], start, len(data))
    return [tape.read_record(each.data).identifier for each in stretches if each.data]


@pytest.mark.parametrize(
    "damaged",
    [
        QUOTING.replace(b'length="0', b'length="1', 1),
        QUOTING.replace(b'length="000000001', b'length="000000000', 1),
        QUOTING.replace(b"m:fixity", b"m:fixitx", 1),
        bytes(300) + QUOTING[300:],
    ],
)
def test_damage_to_a_header_costs_that_record_and_gives_no_other(damaged):
    assert damaged != QUOTING
    assert found_in(record("a"), damaged, record("b"), QUOTING) == ["a", "b", "quoting"]


def test_a_write_that_was_broken_off_gives_no_record():
    for length in range(len(QUOTING)):
        assert found_in(record("a"), QUOTING[:length]) == ["a"]


@pytest.mark.parametrize("first", [b"", bytes(len(record("a"))), record("a")[:20] + bytes(512) + b"Record>\n"])
def test_records_between_two_damaged_places_are_not_taken_for_content(first):
    assert found_in(first, record("b"), b"?" + record("c")[1:], record("d"), from_the_head=True) == ["b", "d"]
    assert found_in(first, record("b"), b"?" + record("c")[1:], record("d")) == ["b", "d"]


def test_a_rebuild_takes_no_version_from_a_quoted_tape(new_mirror, bare, new_press):
    offer(elsewhere := new_press("didl"), OPEN_THESIS)
    (other := new_mirror().follow(elsewhere)).run("harvest")
    [quoted] = other.containers("harvest-*.xml")
    sample = f'<sample xmlns="urn:example"><![CDATA[{quoted.read_text()}]]></sample>'
    bare.offer("manual", didl_around(descriptor(dublin_core("On tapes")) + descriptor(sample)))
    (mirror := new_mirror().follow(bare)).run("harvest")
    [ours] = mirror.containers("harvest-*.xml")
    rewrite(ours, ours.read_bytes().replace(b'length="0', b'length="1', 1))
    lose_catalog(mirror)
    mirror.run("reindex", expect=1)
    assert mirror.counts() == (1, 0, 1)


def test_changed_line_ends_do_not_make_each_record_cost_the_whole_tape():
    data = (HEAD + record("a") * 3).replace(b"\n", b"\r\n")
    looks = []

    def peek(at, length):
        looks.append(length)
        return data[at : at + length]

    assert len(list(scanning.stretches(lambda at, length: data[at : at + length], 0, len(data), peek))) == 4
    assert sum(looks) < len(data)
