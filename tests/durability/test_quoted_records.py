"""A producer's content may hold a tape record. No damage makes it one of ours."""

import pytest

from mirror.formats.containers import scanning, tape

from support.ageing import folder_with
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


def test_a_rebuild_keeps_the_records_behind_one_that_has_lost_its_end(new_mirror):
    mirror = new_mirror()
    for name in ("a", "b"):
        mirror.run("import", folder_with(mirror, name, name), "--id", name)
    mirror.run("withdraw", "a", "--reason", "a long reason " * 100)
    before = set(mirror.containers("events-*.xml"))
    mirror.run("withdraw", "b", "--reason", "a court order")
    [last] = set(mirror.containers("events-*.xml")) - before
    [long] = (data for path in before if b"a long reason" in (data := path.read_bytes()))
    start = b"<ta:tapeRecord>"
    rewrite(last, last.read_bytes().replace(start, long[long.index(start) :][:500] + start, 1))
    lose_catalog(mirror)
    mirror.run("reindex", expect=1)
    assert "withdrawn" in mirror.run("export", "b", mirror.folder / "out", expect=1).err


def test_changed_line_ends_do_not_make_each_record_cost_the_whole_tape():
    data = (HEAD + record("a") * 3).replace(b"\n", b"\r\n")
    looks = []

    def peek(at, length):
        looks.append(length)
        return data[at : at + length]

    assert len(list(scanning.stretches(lambda at, length: data[at : at + length], 0, len(data), peek))) == 4
    assert sum(looks) < len(data)


LONG = record("long", b"<a><![CDATA[x]]><!-- y -->" + b"text " * 1000 + b"</a>")


@pytest.mark.parametrize("kept", [400, len(LONG) - 30])
def test_a_record_that_has_lost_its_end_costs_no_other(kept):
    assert found_in(LONG[:kept], record("b"), record("c")) == ["b", "c"]


@pytest.mark.parametrize("first", [LONG[:-30], b"some words that were put in between"])
def test_a_lost_end_and_a_lost_start_do_not_make_one_record(first):
    assert found_in(first, record("b"), record("c"), LONG[20:], record("d")) == ["b", "c", "d"]


@pytest.mark.parametrize(
    ("before", "after"), [(b"<!--", b"-->"), (b"<?a ", b"?>"), (b'<ta:tape xmlns:ta="b">', b"</ta:tape>")]
)
def test_no_way_of_quoting_gives_a_record(before, after):
    quoting = record("quoting", b"<a>" + before + b"text " * 9 + record("one") + after + b"</a>")
    assert found_in(quoting[:-40]) == found_in(quoting[:-30]) == []
    assert found_in(quoting.replace(b"m:fixity", b"m:fixitx", 1), record("b")) == ["b"]
    assert found_in(quoting.replace(before, b"", 1), record("b")) == ["b"]


@pytest.mark.parametrize("payload", [b"<a>", b"<a><![CDATA["])
def test_many_lost_ends_do_not_each_cost_the_whole_tape(payload):
    def bytes_read(count):
        data = HEAD + (record("a", payload + b"text " * 50)[:-30] + record("b")) * count
        sizes = []

        def read(at, length):
            sizes.append(len(part := data[at : at + length]))
            return part

        assert sum(bool(each.data) for each in scanning.stretches(read, len(HEAD), len(data))) == count
        return sum(sizes)

    assert bytes_read(800) < 5 * bytes_read(200)
