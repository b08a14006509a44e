"""Bags in a watched folder, an OCFL root and WARC exports, as other people's programs judge them."""

import errno
import hashlib
import json
import os
import shutil
import signal
import tarfile

import bagit
import ocfl
import pytest
from warcio import ArchiveIterator

from mirror.archive.storage.durable import DeliveryStep
from mirror.formats.packages.ocfl import object_path
from mirror.workflows.deliver import durable_files, to_bags, to_ocfl

from support.crash_points import at_step, frozen_at, signalling_at
from support.damage import change_catalog, lose_catalog, rot
from support.sample_packages import Part, Work, work
from support.simulated_disk import Disk

FIRST, OTHER = work(0), work(1)
SECOND = Work(FIRST.name, [FIRST.parts[0], work(0, edition=2).parts[1]])


def with_shelf(mirror, kind, **values):
    mirror.set("targets.shelf", folder="shelf", format=kind, **values)
    return mirror.folder / "shelf"


def good_objects(shelf):
    root = ocfl.StorageRoot(root=str(shelf))
    assert root.validate(check_digests=True), root.log
    assert root.good_objects == root.num_objects, root.errors
    return root.good_objects


def inventory_of(shelf, published):
    return json.loads((shelf / object_path(published.id) / "inventory.json").read_text())


def harvest(press, mirror, *published, **options):
    press.wait(days=1)
    press.publish(*published)
    return mirror.run("harvest", **options)


def pending(mirror):
    return mirror.run("status", "--json").json["targets"]["shelf"]["pending"]


def test_an_object_holds_each_file_once_and_a_deletion_is_a_version(press, mirror):
    shelf = with_shelf(mirror, "ocfl")
    harvest(press, mirror, FIRST)
    harvest(press, mirror, SECOND)
    press.withdraw(FIRST)
    mirror.run("harvest")
    harvest(press, mirror, FIRST)
    inventory = inventory_of(shelf, FIRST)
    assert good_objects(shelf) == 1
    assert [len(version["state"]) for version in inventory["versions"].values()] == [3, 3, 0, 3]
    assert len(list(shelf.rglob("text.pdf"))) == 1
    assert FIRST.parts[0].sha256 in inventory["fixity"]["sha256"]
    assert object_path(FIRST.id) in mirror.run("withdraw", FIRST.id, "--reason", "asked").out


@pytest.mark.parametrize("identifier", ["object-01", "..hor/rib:le-$id", "Århus " * 30 + "x"])
def test_an_objects_path_is_the_one_that_the_layout_prescribes(tmp_path, identifier):
    root = ocfl.StorageRoot(root=str(tmp_path / "root"), layout_name="0003-hash-and-id-n-tuple-storage-layout")
    assert object_path(identifier) == root.layout.identifier_to_path(identifier)


@pytest.mark.parametrize("step", list(DeliveryStep))
@pytest.mark.parametrize("earlier", [[], [FIRST]], ids=["new object", "new version"])
@pytest.mark.slow
def test_the_run_after_a_kill_leaves_the_root_valid(press, mirror, step, earlier):
    shelf = with_shelf(mirror, "ocfl")
    harvest(press, mirror, OTHER, *earlier)
    press.wait(days=1)
    press.publish(SECOND)
    assert signalling_at(mirror, step, signal.SIGKILL, "harvest").wait(60) == -signal.SIGKILL
    mirror.run("deliver")
    assert good_objects(shelf) == 2
    assert inventory_of(shelf, SECOND)["head"] == f"v{len(earlier) + 1}"
    assert len(list((shelf / "extensions").iterdir())) == 1


@pytest.mark.parametrize("step", list(DeliveryStep))
@pytest.mark.slow
def test_a_bag_appears_once_though_it_is_taken_away_after_a_kill(press, mirror, step):
    shelf = with_shelf(mirror, "bagit")
    press.publish(FIRST)
    assert signalling_at(mirror, step, signal.SIGKILL, "harvest").wait(60) == -signal.SIGKILL
    taken = [marker.parent.rename(mirror.folder / "taken") for marker in shelf.glob("*/bagit.txt")]
    mirror.run("status")
    lose_catalog(mirror)
    mirror.run("reindex")
    mirror.run("deliver")
    [bag] = [*taken, *shelf.iterdir()]
    assert bagit.Bag(str(bag)).is_valid()
    assert pending(mirror) == 0


@pytest.mark.parametrize(("kind", "step"), [("ocfl", DeliveryStep.PLACED), ("bagit", DeliveryStep.STAGED)])
@pytest.mark.slow
def test_what_a_kill_has_left_is_tidied_though_nothing_is_due(press, mirror, kind, step):
    shelf = with_shelf(mirror, kind)
    harvest(press, mirror, FIRST)
    press.wait(days=1)
    press.publish(SECOND)
    assert signalling_at(mirror, step, signal.SIGKILL, "harvest").wait(60) == -signal.SIGKILL
    assert "on its way to the target shelf" in mirror.run("withdraw", FIRST.id, "--reason", "asked").out
    mirror.run("deliver")
    assert (good_objects(shelf) if kind == "ocfl" else len(list(shelf.iterdir()))) == 1


@pytest.mark.parametrize("lost", ["v2", "v?"])
def test_a_damaged_object_is_refused_and_holds_up_no_other(press, mirror, lost):
    shelf = with_shelf(mirror, "ocfl")
    harvest(press, mirror, FIRST)
    harvest(press, mirror, SECOND)
    for folder in (shelf / object_path(FIRST.id)).glob(lost):
        shutil.rmtree(folder)
    assert "1 delivered, 1 refused" in harvest(press, mirror, FIRST, OTHER, expect=1).out


def test_a_withdrawal_names_every_bag(press, mirror):
    shelf = with_shelf(mirror, "bagit")
    harvest(press, mirror, FIRST)
    harvest(press, mirror, SECOND)
    said = mirror.run("withdraw", FIRST.id, "--reason", "asked").out
    assert [bag.name in said for bag in shelf.iterdir()] == [True, True]


def test_an_empty_mount_point_gets_no_bag(press, mirror):
    shelf = with_shelf(mirror, "bagit")
    harvest(press, mirror, FIRST)
    change_catalog(mirror, f"UPDATE facts SET value = '{shelf.resolve()}' WHERE name LIKE 'mount point of %'")
    assert "Mount its disk" in harvest(press, mirror, OTHER, expect=3).err


def test_the_settings_shape_a_bag(press, mirror, tmp_path):
    tags = {"Contact-Name": "Åse\nPayload-Oxum: 0.0"}
    profile = "https://library.example/profile.json"
    shelf = with_shelf(
        mirror, "bagit", bag_tar=True, bag_algorithms=["MD5", "sha-512"], bag_info=tags, bag_profile=profile
    )
    harvest(press, mirror, Work("odd", [Part("ø/50% done.pdf", b"%PDF-odd")]))
    [packed] = shelf.iterdir()
    with tarfile.open(packed) as archive:
        archive.extractall(tmp_path / "out", filter="data")
    bag = bagit.Bag(str(tmp_path / "out" / packed.stem))
    assert bag.is_valid()
    assert sorted(bag.algorithms) == ["md5", "sha512"]
    assert (bag.info["BagIt-Profile-Identifier"], bag.info["Payload-Oxum"]) == (profile, "8.1")


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_a_missing_disk_keeps_everything_pending(press, mirror, kind):
    shelf = with_shelf(mirror, kind)
    harvest(press, mirror, FIRST)
    shutil.rmtree(shelf)
    assert "has gone" in harvest(press, mirror, OTHER, expect=3).err
    assert pending(mirror) == 1
    assert not shelf.exists()


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_a_damaged_file_reaches_no_folder_and_holds_up_no_other_asset(press, mirror, kind):
    harvest(press, mirror, FIRST, OTHER)
    rot(mirror, "*.arc", FIRST.parts[0].data)
    shelf = with_shelf(mirror, kind)
    assert "1 delivered, 1 refused" in mirror.run("deliver", expect=1).out
    assert [path.read_bytes() for path in shelf.rglob("text.pdf")] == [OTHER.parts[0].data]


def test_a_folder_with_other_content_is_not_made_a_storage_root(press, mirror):
    shelf = with_shelf(mirror, "ocfl")
    shelf.mkdir()
    (shelf / "notes.txt").write_text("mine")
    assert "notes.txt" in harvest(press, mirror, FIRST, expect=3).err
    assert [path.name for path in shelf.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ({"folder": "shelf"}, "needs format"),
        ({"format": "ocfl"}, "either url"),
        ({"folder": "shelf", "format": "ocfl", "bag_tar": True}, "bag_tar"),
        ({"folder": "shelf", "format": "bagit", "bag_algorithms": ["crc32"]}, "sha512"),
        ({"folder": "shelf", "format": "bagit", "bag_info": {"Payload-Oxum": "1.1"}}, "mirror writes"),
    ],
)
def test_wrong_settings_are_named(mirror, table, named):
    assert named in mirror.set("targets.shelf", **table).run("deliver", expect=2).err


@pytest.mark.parametrize("name", ["out.warc", "out.warc.gz"])
def test_a_warc_has_each_file_under_its_original_url(press, mirror, tmp_path, name):
    harvest(press, mirror, FIRST)
    mirror.run("export", FIRST.id, tmp_path / name, "--format", "warc")
    with (tmp_path / name).open("rb") as file:
        found = {
            record.rec_headers["WARC-Target-URI"]: hashlib.sha256(record.content_stream().read()).hexdigest()
            for record in ArchiveIterator(file, check_digests="raise")
            if record.rec_type == "resource"
        }
    assert found == {press.origin + press.path(FIRST, part): part.sha256 for part in FIRST.parts}


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_what_is_delivered_survives_a_power_cut(press, mirror, monkeypatch, kind):
    shelf = with_shelf(mirror, kind)
    shelf.mkdir()
    many_files = Work("book", [Part(f"{number}.pdf", b"%%PDF-%d" % number) for number in range(40)])
    with Disk(shelf) as disk:
        monkeypatch.setattr(os, "fsync", disk.note_fsync)
        harvest(press, mirror, FIRST, many_files)
        harvest(press, mirror, SECOND)
        survivors = disk.after_a_cut()
    written = {path.relative_to(shelf): path.read_bytes() for path in shelf.rglob("*") if path.is_file()}
    assert len(written) > 50
    assert written.items() <= survivors.items()


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_an_asset_without_files_that_is_withdrawn_during_a_run_does_not_leave(press, mirror, kind):
    harvest(press, mirror, FIRST)
    harvest(press, mirror, described := Work("described"))
    shelf = with_shelf(mirror, kind, connections=1)
    with frozen_at(mirror, DeliveryStep.STAGED, "deliver"):
        mirror.run("withdraw", described.id, "--reason", "asked")
    assert len(list(shelf.rglob("didl.xml"))) == 1


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_a_disk_that_goes_during_a_run_leaves_its_mount_point_empty(press, mirror, monkeypatch, kind):
    shelf = with_shelf(mirror, kind, connections=1)
    target = to_bags._WatchedFolder if kind == "bagit" else to_ocfl._StorageRoot
    send = target._send

    def send_and_unmount(*arguments):
        name = send(*arguments)
        if not (mirror.folder / "disk").exists():
            shelf.rename(mirror.folder / "disk")
            shelf.mkdir()
        return name

    monkeypatch.setattr(target, "_send", send_and_unmount)
    harvest(press, mirror, FIRST, OTHER, expect=3)
    assert not list(shelf.iterdir())
    assert pending(mirror) == 1


def limit_writes(monkeypatch, number, is_refused):
    def write(descriptor, data):
        if is_refused(descriptor, data):
            raise OSError(number, os.strerror(number))
        os.write(descriptor, data)

    monkeypatch.setattr(durable_files, "write_all", write)


@pytest.mark.parametrize("kind", ["bagit", "ocfl"])
def test_a_file_too_large_for_the_file_system_holds_up_no_other_asset(press, mirror, monkeypatch, kind):
    with_shelf(mirror, kind, connections=1)
    limit_writes(monkeypatch, errno.EFBIG, lambda _, data: data == FIRST.parts[0].data)
    assert "1 delivered, 1 refused" in harvest(press, mirror, FIRST, OTHER, expect=1).out


def test_what_was_staged_does_not_keep_a_disk_full(press, mirror, monkeypatch):
    shelf = with_shelf(mirror, "ocfl")
    harvest(press, mirror, FIRST)
    press.wait(days=1)
    press.publish(Work(FIRST.name, [Part("film.pdf", b"%PDF-" + bytes(100_000))]))
    assert signalling_at(mirror, DeliveryStep.STAGED, signal.SIGKILL, "harvest").wait(60) == -signal.SIGKILL
    limit_writes(monkeypatch, errno.ENOSPC, lambda *_: sum(p.stat().st_size for p in shelf.rglob("*.pdf")) > 100_000)
    mirror.run("deliver", expect=3)
    assert not list(shelf.rglob("film.pdf"))


def test_an_object_is_finished_after_a_power_cut_though_nothing_is_due(press, mirror, monkeypatch):
    shelf = with_shelf(mirror, "ocfl")
    shelf.mkdir()
    images = []
    with Disk(shelf) as disk, monkeypatch.context() as patch:
        patch.setattr(os, "fsync", disk.note_fsync)
        harvest(press, mirror, FIRST)
        with at_step(DeliveryStep.PLACED, lambda: images.append(disk.after_a_cut())):
            harvest(press, mirror, SECOND)
    shutil.rmtree(shelf)
    for path, data in images[0].items():
        (shelf / path).parent.mkdir(parents=True, exist_ok=True)
        (shelf / path).write_bytes(data)
    mirror.run("deliver")
    assert good_objects(shelf) == 1
