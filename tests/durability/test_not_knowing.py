"""Not knowing is not "fine", and a fault of ours is not the producer's."""

import errno
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from mirror.archive.tables import search_index
from mirror.formats.packages import didl_reader, registry

from support.ageing import clock
from support.damage import back_up, flip, lose_catalog, rot
from support.mirror_driver import select, soon, without_privileges
from support.producer import Answer
from support.sample_packages import descriptor, didl_around, work, works

pytestmark = pytest.mark.slow

ONE = work(0)


def test_a_rebuild_stops_at_a_folder_that_it_cannot_read(press, mirror):
    press.publish(ONE)
    mirror.run("harvest")
    lose_catalog(mirror)
    [month] = mirror.state.glob("tapes/archive/*")
    month.chmod(0)
    status = without_privileges(mirror, "reindex")
    month.chmod(0o755)
    assert status == 3
    assert str(month) in mirror.output()


def test_a_link_to_a_disk_that_is_not_there_is_no_empty_folder(mirror):
    mirror.run("status")
    (mirror.state / "arcs").symlink_to(mirror.folder / "not mounted")
    assert "arcs" in mirror.run("reindex", expect=3).err


def test_a_read_only_state_folder_can_be_asked_and_exported(press, mirror, files, tmp_path):
    press.publish(ONE)
    mirror.run("harvest")
    mirror.deliver_to(files)
    subprocess.run(["chmod", "-R", "a-w", mirror.state], check=True)
    commands = (["status"], ["export", ONE.id, tmp_path / "out"], ["harvest"])
    statuses = [without_privileges(mirror, *command) for command in commands]
    subprocess.run(["chmod", "-R", "u+w", mirror.state], check=True)
    assert statuses == [0, 0, 3]
    assert "remote        1" in mirror.output()
    assert "is read-only" in mirror.output()


@pytest.mark.parametrize("has_the_catalog", [True, False])
def test_a_failure_with_no_record_outlasts_a_rebuild(press, mirror, has_the_catalog):
    press.publish(*works(2))
    press.fault = lambda ask, answer: Answer(b"", 500) if ONE.id == ask.query.get("identifier") else answer
    mirror.run("reconcile", expect=1)
    if not has_the_catalog:
        lose_catalog(mirror)
    mirror.run("reindex")
    assert mirror.failed() == {ONE.id: "fetch-failed"}
    press.fault = lambda _ask, answer: answer
    mirror.run("retry")
    mirror.run("reindex")
    assert mirror.failed() == {}


def test_a_rebuild_applies_no_old_dismissal_to_a_new_failure(press, mirror):
    def failing(ask, answer):
        return Answer(b"", 500) if ask.verb == "GetRecord" else answer

    press.publish(ONE)
    with clock(days=-1):
        press.fault = failing
        mirror.run("reconcile", expect=1)
        mirror.run("dismiss", "press", ONE.id, "--reason", "later")
        press.fault = lambda _ask, answer: answer
        mirror.run("retry", "--id", ONE.id)
    press.fault = failing
    mirror.run("retry", "--id", ONE.id, expect=1)
    mirror.run("reindex")
    assert mirror.failed() == {ONE.id: "fetch-failed"}


def test_a_lost_signing_key_is_replaced_only_when_the_operator_says_so(mirror):
    before = mirror.run("cert").out
    shutil.rmtree(mirror.state / "keys")
    assert "is gone" in mirror.run("cert", expect=3).err
    assert "is gone" in mirror.run("status", "--check", expect=1).out
    (mirror.state / "certificate.pem").unlink()
    assert mirror.run("cert").out != before


def test_a_source_that_the_settings_no_longer_name_is_named_and_counted(press, mirror):
    press.publish(*works(2))
    press.spoil(ONE)
    mirror.run("harvest", expect=1)
    mirror.tables["sources.renamed"] = mirror.tables.pop("sources.press") | {"sets": ["none"]}
    assert "source press" in mirror.run("harvest").err
    assert "press: 1 open failure" in mirror.run("status", "--check", expect=1).out
    mirror.run("dismiss", "press", ONE.id, "--reason", "moved")
    assert "source press" in mirror.run("status", "--check").err


def test_a_source_that_is_gone_keeps_the_access_that_it_last_had(press, mirror):
    press.publish(ONE)
    mirror.run("harvest")
    mirror.set("sources.press", access="restricted").run("harvest")
    del mirror.tables["sources.press"]
    lose_catalog(mirror)
    mirror.run("reindex")
    with mirror.serving():
        assert mirror.get(f"/datastreams/{ONE.parts[0].sha256}").status_code == 401


def test_a_source_of_which_everything_failed_has_had_no_success(press, mirror):
    press.publish(ONE)
    press.spoil(ONE)
    mirror.run("harvest", expect=1)
    assert mirror.run("status", "--json").json["sources"]["press"]["last_success"] is None


def test_a_record_with_no_files_is_counted(press, mirror):
    press.offer("bare", didl_around(""))
    assert "1 stored record came with no file" in mirror.run("harvest").err


def test_running_out_of_memory_is_our_fault_and_costs_one_record(bare, new_mirror):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (500 << 20, 500 << 20))

    bare.offer("heavy", didl_around(descriptor("<a>" + '<b c=""/>' * 2_000_000 + "</a>")))
    bare.publish(ONE)
    mirror = new_mirror().follow(bare)
    assert mirror.spawn("harvest", preexec_fn=cap).wait(120) == 1, mirror.output()
    assert mirror.failed() == {"heavy": "internal-error"}
    assert mirror.counts()[0] == 1


def failing_for(asset, function, argument=0):
    def call(*arguments, **options):
        if asset in repr(arguments[argument]):
            raise ZeroDivisionError
        return function(*arguments, **options)

    return call


def test_a_fault_of_ours_in_a_commit_costs_one_record(press, mirror, monkeypatch):
    press.publish(*works(5))
    with monkeypatch.context() as broken:
        broken.setattr(search_index, "_documents", failing_for(work(2).id, search_index._documents))
        mirror.run("harvest", expect=1)
    assert mirror.failed() == {work(2).id: "internal-error"}
    assert mirror.counts()[0] == 4
    mirror.run("audit")
    mirror.run("retry")


def test_a_fault_of_ours_in_a_list_costs_one_record(press, mirror, monkeypatch):
    press.publish(*works(3))
    mirror.run("harvest")
    monkeypatch.setattr(registry, "write_didl", failing_for(ONE.id, registry.write_didl, 1))
    with mirror.serving():
        page = mirror.oai("ListRecords", metadataPrefix="didl")
    assert [len(select(page, f"//o:{part}")) for part in ("header", "metadata")] == [3, 2]


def test_a_stored_record_that_cannot_be_read_costs_a_rebuild_that_record(press, mirror, monkeypatch):
    press.publish(*works(3))
    mirror.run("harvest")
    read_lineage = didl_reader.mirror_vocabulary.read_lineage

    def refusing(facts):
        if facts.get("asset") == ONE.id and facts.getparent().tag.endswith("DIDLInfo"):
            raise ValueError("unreadable")
        return read_lineage(facts)

    monkeypatch.setattr(didl_reader.mirror_vocabulary, "read_lineage", refusing)
    assert ONE.id in mirror.run("reindex", expect=1).out
    assert mirror.counts()[0] == 3


def test_many_sources_fit_in_few_open_files(bare, new_mirror):
    def cap():
        resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))

    mirror = new_mirror().set("archive", gather_time=0)
    for number in range(80):
        mirror.follow(bare, f"s{number}", schedule="3h")
    with mirror.daemon(preexec_fn=cap):
        soon(lambda: mirror.output().count("(harvest)") == 80 or "error" in mirror.output(), 60)
    assert "error" not in mirror.output()


WORKS = works(3)


@pytest.fixture
def harvested(press, mirror):
    press.publish(*WORKS)
    mirror.run("harvest")
    return mirror


def test_a_container_that_cannot_be_opened_is_named_and_the_rest_are_checked(press, harvested):
    for number in range(3, 8):
        press.wait(days=1)
        press.publish(work(number, size=100))
        harvested.run("harvest")
    rot(harvested, "*arc", work(7, size=100).parts[0].sent[:20])
    max(harvested.containers(), key=lambda path: path.stat().st_size).chmod(0)
    status = without_privileges(harvested, "audit")
    assert (status, work(7).id in harvested.output()) == (1, True), harvested.output()


def test_a_backup_that_cannot_be_read_leaves_the_repair_to_the_producer(harvested):
    backup = back_up(harvested)
    damaged = rot(harvested, "*arc", WORKS[0].parts[0].sent[:20])
    next(backup.rglob(damaged.name)).chmod(0)
    assert without_privileges(harvested, "audit", "--repair", "--backup", backup) == 0, harvested.output()


def test_a_back_up_that_cannot_be_read_just_now_is_no_loss_to_accept(press, harvested):
    backup = shutil.copytree(harvested.state / "arcs", harvested.folder / "backup")
    damaged = rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    next(backup.rglob(damaged.name)).chmod(0)
    status = without_privileges(harvested, "audit", "--repair", "--backup", backup, "--accept-loss", "no copy")
    assert status != 0, harvested.output()


def test_a_tape_that_cannot_be_read_stops_no_other_repair(press, mirror):
    press.publish(WORKS[0])
    mirror.run("harvest")
    (closed,) = mirror.containers("harvest-*")
    press.publish(*WORKS[1:])
    mirror.run("harvest")
    rot(mirror, "archive-*", "no. 0")
    rot(mirror, "archive-*", "no. 2")
    closed.chmod(0)
    status = without_privileges(mirror, "audit", "--repair")
    assert (status, mirror.output().count("repaired the package")) == (1, 2), mirror.output()


def test_a_back_up_folder_that_cannot_be_read_is_no_loss_to_accept(press, harvested):
    backup = shutil.copytree(harvested.state / "arcs", harvested.folder / "backup")
    damaged = rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    next(backup.rglob(damaged.name)).parent.chmod(0)
    status = without_privileges(harvested, "audit", "--repair", "--backup", backup, "--accept-loss", "no copy")
    assert (status, "its loss is accepted" in harvested.output()) == (1, False), harvested.output()


def test_a_harvest_tape_that_cannot_be_read_is_no_loss_to_accept(press, harvested):
    (closed,) = harvested.containers("harvest-*")
    rot(harvested, "archive-*", "no. 1")
    press.entries.clear()
    closed.chmod(0)
    without_privileges(harvested, "audit", "--repair", "--accept-loss", "no copy")
    closed.chmod(0o444)
    assert "repaired the package" in harvested.run("audit", "--repair").out, harvested.output()


def test_a_good_back_up_is_used_though_its_checksum_file_cannot_be_read(press, harvested):
    harvested.run("audit")  # The catalog knows the digest.
    backup = shutil.copytree(harvested.state / "arcs", harvested.folder / "backup")
    damaged = rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    next(backup.rglob(f"{damaged.name}.sha256")).chmod(0)
    assert without_privileges(harvested, "audit", "--repair", "--backup", backup) == 0, harvested.output()


@pytest.mark.parametrize("command", [("reindex",), ("audit", "--repair")])
def test_a_bad_sector_under_a_checksum_file_is_damage_like_any_other(harvested, monkeypatch, command):
    harvested.run("audit")
    (arc,) = harvested.containers("*.arc")
    if "--repair" in command:
        rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    bad = Path(f"{arc}.sha256").stat().st_ino

    def read_bytes(path, real=Path.read_bytes):
        if path.suffix == ".sha256" and path.exists() and path.stat().st_ino == bad:
            raise OSError(errno.EIO, "Input/output error")
        return real(path)

    monkeypatch.setattr(Path, "read_bytes", read_bytes)
    harvested.run(*command, expect=(0, 1))


def test_a_back_up_behind_a_link_is_no_loss_to_accept(press, harvested):
    disk = shutil.copytree(harvested.state / "arcs", harvested.folder / "other disk")
    (backup := harvested.folder / "backup").mkdir()
    (backup / "arcs").symlink_to(disk)
    rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    done = harvested.run("audit", "--repair", "--backup", backup, "--accept-loss", "no copy", expect=(0, 1))
    assert "restored from" in done.out, done


def test_lost_and_found_on_the_back_up_disk_stops_no_acceptance(press, harvested):
    (harvested.folder / "backup/lost+found").mkdir(parents=True, mode=0)
    rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    without_privileges(harvested, "audit", "--repair", "--backup", harvested.folder / "backup", "--accept-loss", "x")
    assert "its loss is accepted" in harvested.output(), harvested.output()


@pytest.mark.parametrize("command", ["status", "harvest", "audit"])
def test_a_flipped_bit_in_the_schema_is_told_as_damage(harvested, command):
    catalog = harvested.state / "catalog.sqlite"
    flip(catalog, catalog.read_bytes().index(b"TABLE deliveries"), 7)
    catalog.chmod(0o644)
    assert "mirror reindex" in harvested.run(command, expect=3).err


def test_a_restore_is_recorded_though_our_own_checksum_file_cannot_be_read(press, harvested):
    harvested.run("audit")
    backup = shutil.copytree(harvested.state / "arcs", harvested.folder / "backup")
    damaged = rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    press.files.clear()
    damaged.with_name(f"{damaged.name}.sha256").chmod(0)
    without_privileges(harvested, "audit", "--repair", "--backup", backup)
    assert (harvested.state / "damaged").exists() == ("restored from" in harvested.output()), harvested.output()


def test_a_repair_goes_on_though_a_checksum_file_cannot_be_read(press, harvested):
    harvested.run("audit")
    damaged = rot(harvested, "*.arc", WORKS[1].parts[0].data[:30])
    rot(harvested, "harvest-*", "no. 1")
    damaged.with_name(f"{damaged.name}.sha256").chmod(0)
    code = without_privileges(harvested, "audit", "--repair")
    assert harvested.output().count("has a good copy") == 2, (code, harvested.output())
