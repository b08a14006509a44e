"""Formats by pygfried, and viruses by a real clamd that knows one signature, for harmless bytes."""

import gzip
import io
import json
import shutil
import socket
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from mirror.clients.clamd import read_verdict
from mirror.formats.pronom import contradicts

from support.ageing import restore_catalog, save_catalog
from support.damage import lose_catalog, rot
from support.mirror_driver import soon
from support.sample_packages import Part, Work

CLAMD = shutil.which("clamd") or shutil.which("clamd", path="/usr/sbin")
PAPER = Part("paper.pdf", b"%PDF-1.4\n1 0 obj<<>>endobj\n%%EOF\n")
FLAGGED = Part("flagged.pdf", b"%PDF-1.4\nharmless bytes that the test's own signature names\n%%EOF\n")
CLEAN, INFECTED = Work("clean", [PAPER]), Work("infected", [FLAGGED, PAPER])


@pytest.fixture(scope="module")
def clamd():
    if not CLAMD:
        pytest.skip("clamd is not installed; Debian has it in clamav-daemon")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        address = folder / "socket"
        (folder / "test.hsb").write_text(f"{FLAGGED.sha256}:{len(FLAGGED.data)}:Harmless.Test\n")
        settings = f"LocalSocket {address}\nDatabaseDirectory {folder}\nForeground yes\nStreamMaxLength 100K\n"
        (folder / "clamd.conf").write_text(settings)

        def answers():
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(str(address)) == 0

        with subprocess.Popen([CLAMD, "-c", folder / "clamd.conf"], stdout=subprocess.DEVNULL) as process:
            try:
                soon(answers)
                yield str(address)
            finally:
                process.kill()


@pytest.fixture
def guarded(press, mirror, clamd):
    press.publish(CLEAN, INFECTED)
    mirror.set("archive", clamd=clamd).run("harvest")
    return mirror


def found(mirror, published, *keys):
    streams = mirror.newest(published.id)["datastreams"]
    return {stream["name"]: tuple(stream[key] for key in keys) for stream in streams}


def names(mirror, option):
    return [json.loads(line)["name"] for line in mirror.run("list", "--json", option).out.splitlines()]


def test_formats_guesses_and_contradictions_are_told_apart_and_outlast_the_catalog(press, mirror):
    parts = [
        PAPER,
        Part("table.csv", b"a,b", "text/csv"),
        Part("noise.png", b"\1\2\3", "image/png"),
        Part("figure.png", FLAGGED.data, "image/png"),
    ]
    press.publish(mixed := Work("mixed", parts))
    mirror.run("harvest")
    assert "4 files" in mirror.run("identify").out
    lose_catalog(mirror)
    mirror.run("reindex")
    assert found(mirror, mixed, "puid", "format_note") == {
        "paper.pdf": ("fmt/18", None),
        "table.csv": ("x-fmt/18", "guessed"),
        "noise.png": (None, "unidentified"),
        "figure.png": ("fmt/18", "mismatch"),
    }
    assert (names(mirror, "--unidentified"), names(mirror, "--mismatched")) == (["noise.png"], ["figure.png"])
    assert "figure.png" in mirror.run("report").out
    assert "0 files" in mirror.run("identify").out
    assert b"DROID_SignatureFile" in b"".join(path.read_bytes() for path in mirror.containers("events-*"))


def test_a_damaged_file_gets_no_format(press, mirror):
    press.publish(INFECTED)
    mirror.run("harvest")
    rot(mirror, "*.arc", FLAGGED.data)
    mirror.run("identify", expect=1)
    assert found(mirror, INFECTED, "puid") == {"flagged.pdf": (None,), "paper.pdf": ("fmt/18",)}


def test_a_missing_extra_is_named(mirror, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygfried", None)
    assert "oai-mirror[formats]" in mirror.run("identify", expect=2).err


@pytest.mark.parametrize(
    ("declared", "types", "is_wrong"),
    [
        ("application/pdf", "text/html", True),
        ("image/png", "image/gif", True),
        ("image/jpg", "image/jpeg", False),
        ("text/plain", "application/xml, text/xml", False),
        ("application/zip", "application/epub+zip", False),
        ("application/octet-stream", "image/gif", False),
        ("image/png", "", False),
    ],
)
def test_only_another_family_of_types_is_a_contradiction(declared, types, is_wrong):
    assert contradicts(declared, types) is is_wrong


@pytest.mark.parametrize(
    ("answer", "verdict"),
    [
        ("stream: OK", "clean"),
        ("stream: Heuristics.Limits.Exceeded.MaxFileSize FOUND", "too large"),
        ("stream: Can't allocate memory ERROR", "failed"),
        ("stream: Not.OK FOUND", "quarantined"),
    ],
)
def test_only_a_plain_ok_is_clean(answer, verdict):
    assert read_verdict(answer).verdict == verdict


def test_a_file_in_quarantine_leaves_by_no_way_until_it_is_released(guarded, tmp_path):
    shelf = guarded.set("targets.shelf", folder="shelf", format="bagit", schedule="manual").folder / "shelf"
    assert "0 delivered, 0 refused, 2 pending" in guarded.run("deliver").out
    assert FLAGGED.sha256 in guarded.run("scan", expect=1).out
    lose_catalog(guarded)
    guarded.run("reindex")
    guarded.run("deliver", expect=1)
    assert [path.name for path in shelf.rglob("*.pdf")] == ["paper.pdf"]
    assert "quarantine" in guarded.run("export", INFECTED.id, tmp_path / "out", expect=1).err
    assert "quarantine" in guarded.run("status", "--check", expect=(1, 2)).out
    guarded.login("operator")
    with guarded.serving():
        for user in (None, "operator"):
            assert guarded.get(f"/datastreams/{FLAGGED.sha256}", user).status_code == 403
            assert guarded.get("/browse/asset.zip", user, id=INFECTED.id).status_code == 403
        assert "Harmless.Test" in guarded.get("/console/asset", "operator", id=INFECTED.id).text
        guarded.run("scan", "--release", FLAGGED.sha256, "--reason", "a false alarm")
        guarded.run("scan", "--all")
        assert guarded.get(f"/datastreams/{FLAGGED.sha256}").content == FLAGGED.data
    assert "1 delivered" in guarded.run("deliver").out


def test_a_catalog_that_lacks_a_quarantine_does_not_export_the_file(guarded, tmp_path):
    save_catalog(guarded)
    guarded.run("scan", expect=1)
    restore_catalog(guarded)
    assert "mirror reindex" in guarded.run("export", INFECTED.id, tmp_path / "out", expect=1).err
    guarded.run("export", CLEAN.id, tmp_path / "out")


@pytest.mark.parametrize("limit", [1000, 10**8], ids=["our limit", "clamd's limit"])
def test_a_file_that_is_too_large_is_not_called_clean_but_is_delivered(press, mirror, clamd, limit):
    press.publish(large := Work("large", [Part("film.pdf", b"%PDF-" + bytes(3_000_000))]))
    mirror.set("archive", clamd=clamd, max_scan_size=limit).set("targets.shelf", folder="shelf", format="ocfl")
    mirror.run("harvest")
    mirror.run("scan")
    assert found(mirror, large, "scan") == {"film.pdf": ("too large",)}
    assert "1 delivered" in mirror.run("deliver").out


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("member", data)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [zipped, gzip.compress])
@pytest.mark.parametrize(("size", "verdict"), [(10_000, "clean"), (10_001, "too large")])
def test_a_packed_file_counts_by_its_unpacked_size(press, mirror, clamd, pack, size, verdict):
    press.publish(packed := Work("packed", [Part("data", pack(bytes(size)), "application/zip")]))
    mirror.set("archive", clamd=clamd, max_scan_size=10_000).run("harvest")
    mirror.run("scan")
    assert found(mirror, packed, "scan") == {"data": (verdict,)}


@pytest.mark.parametrize(("count", "size"), [(3, 4_000), (10_000, 0)], ids=["too much", "too many"])
def test_a_zip_counts_with_all_its_files(press, mirror, monkeypatch, clamd, count, size):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(count):
            archive.writestr(str(number), bytes(size))
    press.publish(packed := Work("packed", [Part("data", data.getvalue(), "application/zip")]))
    # Past its MaxScanSize or MaxFiles, clamd says this too.
    monkeypatch.setattr("mirror.clients.clamd.scan", lambda _, chunks: list(chunks) and read_verdict("stream: OK"))
    mirror.set("archive", clamd=clamd, max_scan_size=max(10_000, data.tell())).run("harvest")
    mirror.run("scan")
    assert found(mirror, packed, "scan") == {"data": ("too large",)}


def test_an_infected_version_can_be_skipped(press, guarded):
    shelf = guarded.set("targets.shelf", folder="shelf", format="bagit").folder / "shelf"
    press.wait(days=1)
    press.publish(Work(INFECTED.name, [PAPER]), Work("sharing", [FLAGGED]))
    guarded.run("harvest")
    assert guarded.run("scan", expect=1).out.count(FLAGGED.sha256) == 2
    guarded.run("deliver", expect=1)
    guarded.run("dismiss", "shelf", INFECTED.id, "--reason", "replaced")
    guarded.run("deliver", expect=1)
    assert [path.name[-2:] for path in shelf.glob("*infected*")] == ["v2"]


def test_a_scanner_that_is_down_calls_nothing_clean(press, mirror):
    press.publish(CLEAN)
    mirror.set("archive", clamd="no-such-socket").run("harvest")
    assert "clamd does not answer" in mirror.run("scan", expect=3).err
    assert found(mirror, CLEAN, "scan") == {"paper.pdf": (None,)}


def test_the_daemon_checks_new_files_and_raises_an_alert(guarded):
    told = guarded.folder / "told"
    guarded.set("archive", file_check_schedule="1s").set("alerts", command=["tee", "-a", str(told)])
    with guarded.serving():
        soon(lambda: told.exists() and '"quarantine"' in told.read_text())
        soon(lambda: found(guarded, CLEAN, "puid", "scan") == {"paper.pdf": ("fmt/18", "clean")})


def test_the_checks_work_on_postgresql(press, mirror, clamd, postgres):
    press.publish(INFECTED)
    mirror.keep_in(postgres).set("archive", clamd=clamd).run("harvest")
    mirror.run("identify")
    mirror.run("scan", expect=1)
    mirror.run("reindex")
    checks = mirror.run("report", "--json").json["file_checks"]
    assert (checks["scans"], list(checks["formats"].values())) == ({"clean": 1, "quarantined": 1}, [2])
