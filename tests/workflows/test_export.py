"""Assets go out verified, and come back the same."""

import os
import re
import subprocess
import zipfile

import bagit
import pytest
from lxml import etree
from warcio import ArchiveIterator

from mirror.workflows.exporting import to_files

from support.damage import rot
from support.mirror_driver import MIRROR, select
from support.outside_tools import valid
from support.producer import Answer
from support.sample_packages import Part, Work, digests, work
from support.simulated_disk import Disk

FIRST, SECOND = work(1), work(1, edition=2)


@pytest.fixture
def stocked(press, mirror):
    for edition in (FIRST, SECOND):
        press.wait(days=1)
        press.publish(edition)
        mirror.run("harvest")
    return mirror


def essence(mirror):
    newest = mirror.newest(FIRST.id)
    files = [(s["id"], s["name"], s["media_type"], s["digests"]) for s in newest["datastreams"]]
    with mirror.serving():
        records = select(mirror.record(FIRST.id), "//didl:Statement//dc:*/text()")
    return newest["content_identifiers"], newest["origin"], files, records


@pytest.mark.parametrize("shape", ["uof", "bagit"])
def test_didl_to_mets_to_a_file_to_didl(stocked, new_mirror, tmp_path, shape):
    second, third = new_mirror().follow(stocked, metadata_prefix="mets"), new_mirror()
    with stocked.serving():
        second.run("harvest")
    second.run("export", FIRST.doi, tmp_path / "out", "--format", shape)
    third.run("import", tmp_path / "out")
    assert essence(third) == essence(stocked)
    assert third.verified(FIRST.id) == ["checksum"] * 2
    assert "0 stored" in stocked.run("import", tmp_path / "out").out
    if shape == "bagit":
        bagit.Bag(str(tmp_path / "out")).validate()


def test_an_edit_to_a_bags_record_counts(stocked, new_mirror, tmp_path):
    stocked.run("export", FIRST.id, bag := tmp_path / "bag", "--format", "bagit")
    (bag / "metadata/dc.xml").write_text((bag / "metadata/dc.xml").read_text().replace("Tides", "Fogs"))
    bagit.Bag(str(bag)).save()
    (other := new_mirror()).run("import", bag)
    assert other.newest(FIRST.id)["title"].startswith("Fogs")


def repacked(path, change):
    with zipfile.ZipFile(path) as packed:
        files = {name: packed.read(name) for name in packed.namelist()}
    with zipfile.ZipFile(path, "w") as packed:
        for name, data in files.items():
            packed.writestr(name, change(data.decode()) if name == "mets.xml" else data)
    return path


def test_a_uof_package_is_mets_1_4_with_its_history_and_an_edit_counts(stocked, new_mirror, tmp_path):
    stocked.run("export", FIRST.id, path := tmp_path / "a.zip", "--format", "uof")
    mets = etree.fromstring(text := zipfile.ZipFile(path).read("mets.xml"))
    # METS 1.4 demands a schema for whatever it wraps, and LMER's are not to be had.
    valid(etree.fromstring(re.sub(rb"(?s)<mets:xmlData>.*?</mets:xmlData>", b"<mets:binData/>", text)), "mets-1.4")
    assert (
        mets.findtext(".//{*}oldObjectIdentifier")
        == stocked.run("show", FIRST.id, "--json").json["versions"][0]["package"]
    )
    (other := new_mirror()).run("import", repacked(path, lambda text: text.replace("Tides of", "Fogs of")))
    assert other.newest(FIRST.doi)["title"].startswith("Fogs of")
    assert other.held() == digests(SECOND)


@pytest.mark.parametrize("named", ["", "mets.xml"])
def test_broken_base64_in_a_uof_package_costs_only_that_package(stocked, new_mirror, tmp_path, named):
    stocked.run("export", FIRST.id, path := tmp_path / "a.zip", "--format", "uof")
    with zipfile.ZipFile(repacked(path, lambda text: text.replace("<mets:binData>", "<mets:binData>é"))) as packed:
        packed.extractall(tmp_path / "unpacked")
    said = (other := new_mirror()).run("import", tmp_path / "unpacked" / named, expect=1).err
    assert "malformed: cannot read the package that mets.xml embeds" in said
    assert not other.held()


def test_every_breach_of_the_profile_is_listed(stocked, new_mirror, tmp_path):
    stocked.run("export", FIRST.id, path := tmp_path / "a.zip", "--format", "uof")
    breaches = {
        (' CREATED="', ' USE="'): "f2 has no CREATED",
        ("file://./text", "text"): "does not start with file://./",
        ("numberOfFiles>2", "numberOfFiles>3"): "numberOfFiles is 3",
        ('<mets:fptr FILEID="f1"/>', ""): "no fptr for the file f1",
        (' ROLE="ARCHIVIST"', ""): "no agent",
        (' REGISTRYNAME="IANA"', ""): "no REGISTRYNAME",
        ("digiprovMD1 techMD1", "techMD1 digiprovMD1"): "techMD last",
        (' DMDID="dmdSec1"', ""): "leaves out dmdSec1",
    }
    for old, new in breaches:
        repacked(path, lambda text, old=old, new=new: text.replace(old, new))
    said = (other := new_mirror()).run("import", path, expect=1).err
    assert [words for words in breaches.values() if words not in said] == []
    assert not other.held()


def test_dias(stocked, new_mirror, tmp_path):
    assert (
        "needs a URN" in stocked.run("export", FIRST.id, tmp_path / "a.zip", "--format", "uof", "--dias", expect=1).err
    )
    stocked.run("import", stocked.folder / "press.pem", "--id", "urn:nbn:x")
    stocked.run("export", "urn:nbn:x", tmp_path / "a.zip", "--format", "uof", "--dias")
    text = zipfile.ZipFile(tmp_path / "a.zip").read("mets.xml").decode()
    assert re.search(r'(?s)OBJID="".*REGISTRYNAME="DIAS".*CHECKSUMTYPE="SHA-1"', text)
    assert "urn:nbn:x: stored" in new_mirror().run("import", tmp_path / "a.zip").out


@pytest.mark.parametrize("shape", ["files", "uof", "bagit"])
def test_damage_leaves_nothing_behind_and_nothing_is_overwritten(stocked, tmp_path, shape):
    rot(stocked, "*.arc", SECOND.parts[1].data)
    (out := tmp_path / "out").mkdir()
    assert "nothing was exported" in stocked.run("export", FIRST.id, out / "a", "--format", shape, expect=1).err
    assert not list(out.iterdir())
    for status in (0, 2):
        stocked.run("export", FIRST.id, out / "a", "--format", shape, "--version", 1, expect=status)
    assert shape != "files" or (out / "a/text.pdf").read_bytes() == FIRST.parts[0].data
    assert "versions 1 to 2" in stocked.run("export", FIRST.id, out / "b", "--version", 3, expect=1).err


def test_a_withdrawal_stops_an_export_that_is_under_way(press, mirror, monkeypatch):
    press.publish(work(1))
    mirror.run("harvest")
    write_file = to_files.write_file

    def write_and_withdraw(path, chunks):
        write_file(path, chunks)
        assert mirror.spawn("withdraw", work(1).id, "--reason", "asked").wait(30) == 0

    monkeypatch.setattr(to_files, "write_file", write_and_withdraw)
    assert "withdrawn" in mirror.run("export", work(1).id, mirror.folder / "out", expect=1).err
    assert not (mirror.folder / "out").exists()


@pytest.mark.parametrize("is_the_same_name", [False, True])
def test_an_export_leaves_alone_what_another_has_written_meanwhile(stocked, tmp_path, monkeypatch, is_the_same_name):
    folder = tmp_path / "new"
    other = folder / ("text.pdf" if is_the_same_name else "other.warc")
    write_file = to_files.write_file

    def overtaken(path, chunks):
        if not other.exists():
            command = ["export", FIRST.id, other, "--format", "warc", "--config", stocked.file]
            subprocess.run([*MIRROR, *command], check=True, capture_output=True)
        if not is_the_same_name:
            raise OSError(28, "No space left on device")
        write_file(path, chunks)

    monkeypatch.setattr(to_files, "write_file", overtaken)
    stocked.run("export", FIRST.id, folder, expect=2 if is_the_same_name else 3)
    assert list(folder.iterdir()) == [other]
    assert other.read_bytes().startswith(b"WARC/")


def test_no_url_in_a_warc_stands_for_two_files(bare, new_mirror, tmp_path):
    parts = [Part(name, b"%PDF-" + name.encode(), url=f"{bare.origin}/get?token={name}") for name in "ab"]
    bare.fault = lambda ask, answer: Answer(b"%PDF-" + ask.query["token"].encode()) if ask.path == "/get" else answer
    bare.publish(published := Work("w", parts))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    mirror.run("export", published.id, tmp_path / "a.warc", "--format", "warc")
    with (tmp_path / "a.warc").open("rb") as file:
        found = {r.rec_headers["WARC-Target-URI"]: r.content_stream().read() for r in ArchiveIterator(file)}
    for part in parts:
        assert found[f"urn:sha256:{part.sha256}"] == part.data
    mirror.run("export", published.id, tmp_path / ("a" * 250 + ".warc"), "--format", "warc")


@pytest.mark.parametrize("chosen", ["--all", FIRST.id])
def test_an_export_survives_a_power_cut(stocked, monkeypatch, chosen):
    (shelf := stocked.folder / "shelf").mkdir()
    with Disk(shelf) as disk:
        monkeypatch.setattr(os, "fsync", disk.note_fsync)
        stocked.run("export", chosen, str(shelf / "new" / "bag"), "--format", "bagit")
        survivors = disk.after_a_cut()
    written = {path.relative_to(shelf): path.read_bytes() for path in shelf.rglob("*") if path.is_file()}
    assert len(written) > 5
    assert written.items() <= survivors.items()
