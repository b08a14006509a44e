"""A tape has lost records that no catalog knows. It is never called made good, and nothing of it is thrown away."""

import shutil
import signal

import pytest

from mirror.archive.storage.durable import Step

from support.ageing import copy_live, folder_with, go_on_from, restore_catalog, save_catalog
from support.crash_points import at_step, signalling_at
from support.damage import back_up, flip, lose_catalog, rewrite, rot
from support.mirror_driver import soon
from support.sample_packages import work, works
from support.sample_sips import sip

ONE = work(0)
each_catalog = pytest.mark.parametrize("set_back", [lose_catalog, restore_catalog], ids=["lost", "older"])


@pytest.fixture
def stocked(press, mirror):
    press.publish(ONE)
    mirror.run("harvest")
    save_catalog(mirror)
    return mirror


@pytest.fixture
def left_open(stocked):
    """A withdrawal was acknowledged, and its tape was never sealed. The saved catalog knows the tape, but no record."""

    def copy_once():
        if not (stocked.folder / "copy").exists():
            copy_live(stocked)

    with at_step(Step.TAPES_SYNCED, lambda: save_catalog(stocked)), at_step(Step.SEAL_CUT, copy_once):
        stocked.run("withdraw", ONE.id, "--reason", "court order")
    go_on_from(stocked, stocked.folder / "copy")
    return stocked


def assert_stays_listed(mirror, tape):
    said = mirror.run("audit", "--repair", expect=1).out
    assert f"cannot be repaired: {tape.name.removesuffix('.open')}" in said
    assert "has a good copy" not in said


@each_catalog
@pytest.mark.parametrize("kind", ["events", "archive"])
def test_a_damaged_tape_that_the_catalog_never_knew(stocked, set_back, kind):
    stocked.run("withdraw", ONE.id, "--reason", "events that matter")
    stocked.run("import", folder_with(stocked, "letters", "dear"), "--id", "archive that matters")
    tape = rot(stocked, f"{kind}-*", f"{kind} that matter")
    set_back(stocked)
    for _ in range(2):
        assert "nothing else knows of" in stocked.run("reindex", expect=1).out
        assert_stays_listed(stocked, tape)
    stocked.run("audit", "--repair", "--accept-loss", "there is no back-up")
    stocked.run("reindex")


def test_a_damaged_tape_that_an_older_catalog_knew_is_made_good(stocked):
    stocked.run("withdraw", ONE.id, "--reason", "court order")
    save_catalog(stocked)
    stocked.run("import", folder_with(stocked, "letters", "dear"))
    rot(stocked, "events-*", "court order")
    restore_catalog(stocked)
    assert "nothing else knows of" not in stocked.run("reindex", expect=1).out
    assert "has a good copy" in stocked.run("audit", "--repair").out


@pytest.mark.parametrize("harm", ["lost", "cut", "flipped"])
def test_a_tape_that_ends_in_a_deposit(new_repository, press, files, harm):
    press.publish(ONE)
    mirror = new_repository().follow(press, schedule=0.05)
    with mirror.serving():
        soon(lambda: mirror.log("OK"))
        mirror.send("POST", "/entity", sip(files.origin + "/map", "deposit"))
    mirror.run("audit")
    tape = rot(mirror, "archive-*", "no. 0")
    data = tape.read_bytes()
    if harm == "lost":
        tape.unlink()
    elif harm == "cut":
        rewrite(tape, data[: data.rindex(b"<ta:tapeRecord>")])
    else:
        flip(tape, len(data) - 100)
    lose_catalog(mirror)
    mirror.run("reindex", expect=1)
    assert_stays_listed(mirror, tape)
    assert mirror.newest(ONE.id)


def test_a_damaged_last_record_that_a_harvest_tape_accounts_for_is_made_good(press, mirror):
    press.publish(*works(2))
    mirror.run("harvest")
    [tape] = mirror.containers("archive-*")
    flip(tape, tape.stat().st_size - 100)
    lose_catalog(mirror)
    mirror.run("reindex", expect=1)
    assert "has a good copy" in mirror.run("audit", "--repair").out


@each_catalog
@pytest.mark.parametrize("needle", ["court order", 'length="0', "</ta:tapeRecord>"])
def test_a_rebuild_keeps_the_damaged_last_record_of_an_open_tape(left_open, set_back, needle):
    tape = rot(left_open, "events-*.open", needle)
    data = tape.read_bytes()
    set_back(left_open)
    assert "withdrawals may be among them" in left_open.run("reindex", expect=1).out
    assert tape.with_suffix("").read_bytes().startswith(data)
    assert_stays_listed(left_open, tape)


@pytest.mark.parametrize("has_its_marks", [True, False])
def test_a_writer_keeps_it_too(left_open, has_its_marks):
    tape = rot(left_open, "events-*.open", "court order")
    restore_catalog(left_open)
    if not has_its_marks:
        shutil.rmtree(left_open.state / "marks")
    assert_stays_listed(left_open, tape)
    [copy] = left_open.state.glob("set-aside/*")
    assert b"court orde" in copy.read_bytes()
    assert "withdrawals may be among them" in left_open.run("reindex", expect=1).out


@pytest.mark.parametrize("length", [5, 100, -1])
def test_a_write_that_was_broken_off_is_no_loss(left_open, length):
    [tape] = left_open.containers("events-*.open")
    data = tape.read_bytes()
    tape.write_bytes(data + data[data.rindex(b"<ta:tapeRecord>") :][:length])
    lose_catalog(left_open)
    left_open.run("reindex")
    assert not list(left_open.state.glob("set-aside/*"))


@pytest.mark.parametrize("is_rebuilt_again", [False, True])
def test_a_rebuild_that_is_killed_once_its_catalog_is_in_place_forgets_no_loss(stocked, is_rebuilt_again):
    stocked.run("withdraw", ONE.id, "--reason", "court order")
    backup = back_up(stocked)
    tape = rot(stocked, "events-*", "court order")
    lose_catalog(stocked)
    assert signalling_at(stocked, Step.CONTAINER_REGISTERED, signal.SIGKILL, "reindex").wait(30) == -signal.SIGKILL
    stocked.run("status", "--check", expect=1)
    if is_rebuilt_again:
        assert "nothing else knows of" in stocked.run("reindex", expect=1).out
    assert_stays_listed(stocked, tape)
    stocked.run("audit", "--repair", "--backup", backup, expect=1)
    stocked.run("reindex")
    assert "withdrawn" in stocked.run("export", ONE.id, stocked.folder / "out", expect=1).err


def zeroed_start(data):
    """A disk has lost the first blocks."""
    end = data.index(b"court order") + 4096
    return bytes(end) + data[end:]


def cut_to_the_length_of_a_footer(data):
    return data[: data.index(b"<ta:tapeRecord>") + len(b"</ta:tape>\n")]


def start_cut_out(data):
    return data[data.index(b"</ta:tape>") :]


def cut_out_from_within_the_head(data):
    return data[: data.index(b"<m:tape ")] + start_cut_out(data)


@pytest.mark.parametrize(
    "harm", [zeroed_start, cut_to_the_length_of_a_footer, start_cut_out, cut_out_from_within_the_head]
)
def test_lost_records_pass_for_no_damaged_head_or_footer(stocked, harm):
    stocked.run("withdraw", ONE.id, "--reason", "court order" + ", with reasons" * 400)
    [tape] = stocked.containers("events-*")
    rewrite(tape, harm(tape.read_bytes()))
    lose_catalog(stocked)
    assert "withdrawals may be among them" in stocked.run("reindex", expect=1).out
    assert_stays_listed(stocked, tape)


def test_a_head_that_has_only_rotted_is_made_good(stocked):
    stocked.run("withdraw", ONE.id, "--reason", "court order")
    rot(stocked, "events-*", "<?xml")
    lose_catalog(stocked)
    assert "nothing else knows of" not in stocked.run("reindex", expect=1).out
    assert "has a good copy" in stocked.run("audit", "--repair").out


def test_an_open_tape_whose_start_is_cut_out_is_reported(left_open):
    [tape] = left_open.containers("events-*.open")
    data = tape.read_bytes()
    tape.write_bytes(data[data.index(b"<ta:tapeRecord>") :])  # Nothing tells this record from a second one.
    lose_catalog(left_open)
    assert "withdrawals may be among them" in left_open.run("reindex", expect=1).out
    assert_stays_listed(left_open, tape)


def test_an_open_tape_that_is_all_zeros_is_reported(left_open):
    [tape] = left_open.containers("events-*.open")
    rewrite(tape, bytes(tape.stat().st_size))
    tape.chmod(0o644)
    lose_catalog(left_open)
    assert "withdrawals may be among them" in left_open.run("reindex", expect=1).out
    assert_stays_listed(left_open, tape)


def test_a_tape_with_a_whole_record_cut_out_is_not_made_good(new_mirror):
    mirror = new_mirror()
    mirror.run("import", folder_with(mirror, "letters", "dear"), "--id", "letters")
    mirror.run("withdraw", "letters", "--reason", "a court order")
    [tape] = (path for path in mirror.containers("events-*.xml") if b"a court order" in path.read_bytes())
    rewrite(tape, tape.read_bytes().partition(b"<ta:tapeRecord>")[0] + b"</ta:tape>\n")
    lose_catalog(mirror)
    for _ in range(2):
        assert "withdrawals may be among them" in mirror.run("reindex", expect=1).out
        mirror.run("audit", "--repair", expect=1)
    mirror.run("audit", "--repair", "--accept-loss", "no back-up")
    lose_catalog(mirror)
    mirror.run("reindex")
