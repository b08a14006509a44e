"""A catalog from a back-up, or a copy of a live state folder."""

import hashlib
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from mirror.archive.storage.durable import Step

from support.ageing import clock, copy_live, folder_with, go_on_from, restore_catalog, save_catalog
from support.crash_points import at_step, die_at
from support.damage import lose_catalog
from support.mirror_driver import select, soon
from support.sample_packages import Part, Work, work
from support.sample_sips import sip
from support.sample_theses import (
    CLOSED_THESIS,
    OPEN_ABSTRACT,
    OPEN_THESIS,
    REFUSED_THESIS,
    THESIS,
    bring,
    offer,
    status,
)
from support.servers import POSTGRES


@pytest.fixture
def killed(new_repository, files):
    """A daemon has acknowledged two deposits and was killed. The catalog that came back knows only the first."""
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log", "first"))
        save_catalog(mirror)
        mirror.send("POST", "/entity", sip(files.origin + "/map", "second"))
        mirror.send("POST", "/entity", sip(files.origin + "/log", "with bytes that stayed"))
        copy = copy_live(mirror)
    go_on_from(mirror, copy)
    restore_catalog(mirror)
    return mirror


def test_a_rebuild_takes_in_what_an_older_catalog_lacks(killed):
    assert "mirror reindex" in killed.run("status", "--check", expect=1).out
    killed.run("reindex")
    assert killed.counts("connector") == (3, 0, 3)
    killed.run("audit")


@pytest.mark.parametrize("has_its_marks", [True, False])
def test_a_writer_cuts_none_of_it_and_the_probe_fails_until_the_rebuild(killed, has_its_marks):
    if not has_its_marks:
        shutil.rmtree(killed.state / "marks")
    assert "set-aside" in killed.run("import", folder_with(killed, "third", "text")).err
    assert "mirror reindex" in killed.run("status", "--check", expect=1).out
    killed.run("reindex")
    assert killed.counts("connector") == (3, 0, 3)
    killed.run("status", "--check")
    killed.run("audit")


def test_a_version_that_the_catalog_lacked_takes_its_place_before_a_later_one(press, mirror):
    def publish(edition):
        press.wait(days=1)
        press.publish(Work("7", [Part(f"{edition}.txt", edition.encode(), "text/plain")]))

    publish("first")
    with mirror.set("sources.press", schedule=0.05).serving():
        soon(lambda: len(mirror.log("OK")) == 1)
        save_catalog(mirror)
        publish("second")
        soon(lambda: len(mirror.log("OK")) == 2)
        copy = copy_live(mirror)
    go_on_from(mirror, copy)
    restore_catalog(mirror)
    publish("third")
    mirror.run("harvest")
    assert "now version 3" in mirror.run("reindex").err
    versions = mirror.run("show", "oai:harbour.example:7", "--json").json["versions"]
    assert [each["datastreams"][0]["name"] for each in versions] == ["first.txt", "second.txt", "third.txt"]


def test_a_withdrawal_in_a_tail_holds_at_once(press, mirror, tmp_path):
    press.publish(work(0))
    mirror.run("harvest")
    with (
        at_step(Step.CONTAINER_CREATED, lambda: save_catalog(mirror)),
        at_step(Step.SEAL_CUT, lambda: copy_live(mirror)),
    ):
        mirror.run("withdraw", work(0).id, "--reason", "court order")
    go_on_from(mirror, mirror.folder / "copy")
    restore_catalog(mirror)
    mirror.run("export", work(0).id, tmp_path / "out", expect=1)
    with mirror.serving():
        assert mirror.get(f"/datastreams/{work(0).parts[0].sha256}").status_code == 410


def test_the_restriction_of_a_source_in_a_tail_holds_at_once(press, mirror):
    press.publish(work(0))
    mirror.run("harvest")
    with (
        at_step(Step.CONTAINER_CREATED, lambda: save_catalog(mirror)),
        at_step(Step.SEAL_CUT, lambda: copy_live(mirror)),
    ):
        mirror.set("sources.press", access="restricted").run("harvest")
    go_on_from(mirror, mirror.folder / "copy")
    restore_catalog(mirror)
    del mirror.tables["sources.press"]
    with mirror.serving():
        assert mirror.get(f"/datastreams/{work(0).parts[0].sha256}").status_code == 401


def test_an_old_copy_over_the_state_folder_replaces_no_sealed_container(new_repository, files):
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log", "first"))
        copy = copy_live(mirror)
        mirror.send("POST", "/entity", sip(files.origin + "/map", "second"))
    shutil.copytree(copy, mirror.state, dirs_exist_ok=True)
    mirror.run("audit", expect=1)
    mirror.run("reindex")
    assert mirror.counts("connector") == (2, 0, 2)
    mirror.run("audit")


def test_bytes_that_a_live_copy_missed_are_stored_when_they_come_again(new_repository, files):
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log", "first"))
        early = shutil.copytree(mirror.state / "arcs", mirror.folder / "early")
        mirror.send("POST", "/entity", sip(files.origin + "/map", "second"))
        copy = copy_live(mirror)
    shutil.copytree(early, copy / "arcs", dirs_exist_ok=True)
    go_on_from(mirror, copy)
    assert "is shorter" in mirror.run("status", "--check", expect=1).out
    mirror.run("import", folder_with(mirror, "again", "north"), expect=1)
    mirror.run("export", "second", mirror.folder / "out")


def test_a_rebuild_does_not_take_missing_tapes_for_an_empty_archive(press, mirror):
    press.publish(work(0))
    mirror.run("harvest")
    shutil.rmtree(mirror.state / "tapes")
    lose_catalog(mirror)
    assert "no tape names" in mirror.run("reindex", expect=1).out


def test_the_tail_of_a_crash_can_be_imported(press, mirror):
    press.publish(work(0))
    die_at(mirror, Step.TAPES_SYNCED)
    mirror.run("audit")
    mirror.run("import", mirror.state / "set-aside")
    assert mirror.verified(work(0).id) == ["signature", "signature"]


def test_the_tail_of_a_crash_is_reported_and_stops_nothing(press, mirror):
    press.publish(work(0))
    die_at(mirror, Step.TAPES_SYNCED)
    assert "set-aside" in mirror.run("harvest").err
    assert len(list(mirror.state.glob("set-aside/*.tail"))) == 3
    mirror.run("status", "--check")


def test_a_catalog_that_lacks_a_withdrawal_neither_serves_nor_exports(press, mirror, tmp_path):
    press.publish(work(0))
    mirror.run("harvest")
    save_catalog(mirror)
    mirror.run("withdraw", work(0).id, "--reason", "court order")
    restore_catalog(mirror)
    with pytest.raises(Exception, match="mirror reindex"), mirror.serving():
        pass
    assert "withdrawn" in mirror.run("export", work(0).id, tmp_path / "out", expect=1).err


@pytest.mark.parametrize("is_beside_the_sealed_one", [False, True])
def test_a_container_that_was_copied_while_open_does_not_stay_open(new_repository, files, is_beside_the_sealed_one):
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log"))
        copy = copy_live(mirror)
    sealed = {path.name: path.read_bytes() for path in mirror.containers()}
    for path in [] if is_beside_the_sealed_one else mirror.containers():
        path.unlink()
    for folder in ("arcs", "tapes"):
        shutil.copytree(copy / folder, mirror.state / folder, dirs_exist_ok=True)
    mirror.run("audit")
    assert {p.name: p.read_bytes() for p in mirror.containers() if not p.name.startswith("events")} == sealed


def test_a_partner_is_told_of_the_versions_that_a_rebuild_takes_in(killed):
    with clock(hours=1), killed.serving():
        since = select(killed.oai("ListIdentifiers", metadataPrefix="didl"), "string(o:responseDate)")
    killed.run("reindex")
    with killed.serving():
        page = killed.oai("ListIdentifiers", metadataPrefix="didl", **{"from": since})
    assert "second" in select(page, "//o:identifier/text()")


def test_a_live_copy_that_lacks_a_whole_arc_file_says_so_and_stores_the_bytes_again(new_repository, files):
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/map"))
        copy = copy_live(mirror)
    shutil.rmtree(copy / "arcs")
    go_on_from(mirror, copy)
    assert "is shorter" in mirror.run("status", "--check", expect=1).out
    mirror.run("import", folder_with(mirror, "again", "north"), "--id", "again", expect=1)
    mirror.run("export", "again", mirror.folder / "out")


def test_damage_in_a_tail_does_not_cost_the_bytes_behind_it(new_repository, files):
    mirror = new_repository()
    files.content["/last"] = b"the last bytes"
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log", "first"))
        save_catalog(mirror)
        [arc] = mirror.containers("*arc.open")
        committed = arc.stat().st_size
        mirror.send("POST", "/entity", sip(files.origin + "/map", "second"))
        mirror.send("POST", "/entity", sip(files.origin + "/last", "third"))
        copy = copy_live(mirror)
    go_on_from(mirror, copy)
    restore_catalog(mirror)
    with arc.open("r+b") as file:
        file.seek(committed)
        file.write(b"?")
    mirror.run("import", folder_with(mirror, "more", "text"), expect=(0, 1))
    [kept] = mirror.state.glob("set-aside/*.damaged")
    assert b"the last bytes" in kept.read_bytes()


def test_a_command_does_not_hide_an_older_catalog_from_the_daemon(new_repository, files):
    mirror = new_repository()
    with mirror.serving():
        mirror.send("POST", "/entity", sip(files.origin + "/log", "first"))
        save_catalog(mirror)
        mirror.send("POST", "/entity", sip(files.origin + "/map", "second"))
        saved, live = (
            sqlite3.connect(path) for path in (mirror.folder / "saved.sqlite", mirror.state / "catalog.sqlite")
        )
        with closing(saved), closing(live):
            saved.backup(live)
        mirror.run("import", folder_with(mirror, "third", "text"), expect=(0, 3))
    assert "mirror reindex" in mirror.run("status", "--check", expect=1).out


def test_status_names_what_was_set_aside(press, mirror):
    press.publish(work(0))
    die_at(mirror, Step.TAPES_SYNCED)
    mirror.run("harvest")
    assert "set-aside holds records" in mirror.run("status").err


def test_a_database_that_lacks_only_the_last_transaction_voids_nothing(press, node):
    programs, dump, url = Path(POSTGRES).parent, node.folder / "dump.sql", node.tables["archive"]["catalog"]
    press.publish(work(0))
    node.run("harvest")
    saving = [programs / "pg_dump", "--clean", "--if-exists", "--file", dump, url]
    with at_step(Step.TAPES_SYNCED, lambda: subprocess.run(saving, check=True)):
        node.run("withdraw", work(0).id, "--reason", "court order")
    subprocess.run([programs / "psql", "--single-transaction", "--file", dump, url], check=True, capture_output=True)
    assert "mirror reindex" in node.run("status", "--check", expect=1).out
    assert "mirror reindex" in node.run("harvest", expect=3).err
    node.run("reindex")
    assert "withdrawn" in node.run("export", work(0).id, node.folder / "out", expect=1).err


def test_a_catalog_from_the_middle_of_a_withdrawal_exports_nothing_from_a_bucket(press, mirror, s3, tmp_path):
    press.publish(work(0))
    mirror.keep_in(s3=s3).run("harvest")
    with at_step(Step.TAPES_SYNCED, lambda: save_catalog(mirror)):
        mirror.run("withdraw", work(0).id, "--reason", "court order")
    restore_catalog(mirror)
    mirror.run("export", work(0).id, tmp_path / "out", expect=1)


def lose_in_a_tail(mirror, action):
    """Go on from a live copy whose catalog is from before the action's first commit."""
    saved = []
    with (
        at_step(Step.TAPES_SYNCED, lambda: saved or saved.append(save_catalog(mirror))),
        at_step(Step.SEAL_CUT, lambda: (mirror.folder / "copy").exists() or copy_live(mirror)),
    ):
        action()
    go_on_from(mirror, mirror.folder / "copy")
    restore_catalog(mirror)


def test_the_closing_of_earlier_files_in_a_tail_holds_at_once(new_mirror, bare):
    first = new_mirror().follow(bare)
    mirror = new_mirror()
    for files in ([OPEN_THESIS, OPEN_ABSTRACT], [OPEN_ABSTRACT]):
        offer(bare, *files)
        first.run("harvest")
    bring(mirror, first.state)
    for files in ([REFUSED_THESIS, OPEN_ABSTRACT], [OPEN_ABSTRACT]):
        offer(bare, *files)
        first.run("harvest", expect=(0, 1))
    lose_in_a_tail(mirror, lambda: bring(mirror, first.state))
    assert status(mirror) == 401
    mirror.run("reindex")
    assert [status(mirror), status(mirror, OPEN_ABSTRACT[1])] == [401, 200]


@pytest.mark.parametrize("thesis", [CLOSED_THESIS, REFUSED_THESIS], ids=["a version", "a failed record"])
def test_an_export_drops_no_restriction_that_the_catalog_lacks(new_mirror, bare, thesis):
    mirror = new_mirror().follow(bare)
    mirror.run("import", folder_with(mirror, "other", "text"), "--id", "other")
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    save_catalog(mirror)
    offer(bare, thesis)
    mirror.run("harvest", expect=(0, 1))
    restore_catalog(mirror)
    assert "mirror reindex" in mirror.run("export", "a", mirror.folder / "a.zip", "--format", "uof", expect=1).err
    mirror.run("export", "other", mirror.folder / "out")


def test_what_leaves_keeps_the_restriction_of_a_version_in_a_tail(new_mirror, bare, repository):
    mirror = new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    offer(bare, CLOSED_THESIS)
    lose_in_a_tail(mirror, lambda: mirror.run("harvest"))
    with mirror.deliver_to(repository).serving():
        mirror.run("deliver")
    assert repository.get(f"/datastreams/{hashlib.sha256(THESIS).hexdigest()}").status_code == 401
    mirror.run("export", "a", mirror.folder / "out", expect=1)


def test_an_export_has_no_bytes_of_another_asset_whose_withdrawal_the_catalog_lacks(new_mirror):
    mirror = new_mirror()
    for name in ("one", "two"):
        mirror.run("import", folder_with(mirror, name, "the same"), "--id", name)
    save_catalog(mirror)
    mirror.run("withdraw", "one", "--reason", "court order")
    mirror.run("export", "two", mirror.folder / "out", expect=1)
    restore_catalog(mirror)
    mirror.run("export", "two", mirror.folder / "out", expect=1)


def test_a_restriction_that_comes_with_a_new_name_in_a_tail_holds_at_once(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    offer(bare, OPEN_THESIS)
    mirror.run("harvest")
    mirror.tables["sources.new"] = mirror.tables.pop("sources.press") | {"access": "restricted"}
    lose_in_a_tail(mirror, lambda: mirror.run("source", "rename", "press", "new"))
    assert status(mirror) == 401


@pytest.mark.parametrize("is_in_a_tail", [False, True])
def test_the_withdrawal_of_a_lacked_asset_holds_for_the_bytes_that_it_shares(new_mirror, is_in_a_tail):
    mirror = new_mirror()
    other = new_mirror()
    mirror.run("import", folder_with(mirror, "one", "the same"), "--id", "one", "--access", "public")
    other.run("import", folder_with(other, "two", "the same"), "--id", "two")
    other.run("withdraw", "two", "--reason", "court order")
    if is_in_a_tail:
        with (
            at_step(Step.TAPES_SYNCED, lambda: save_catalog(mirror)),
            at_step(Step.SEAL_CUT, lambda: (mirror.folder / "copy").exists() or copy_live(mirror)),
        ):
            mirror.run("import", other.state)
        go_on_from(mirror, mirror.folder / "copy")
        restore_catalog(mirror)
    else:
        save_catalog(mirror)
        mirror.run("import", other.state)
        restore_catalog(mirror)
    mirror.run("export", "one", mirror.folder / "out", expect=1)
    if not is_in_a_tail:
        mirror.run("reindex")
    assert status(mirror, b"the same") == 410
