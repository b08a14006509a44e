"""Folders, archives, packages and bags come in whole or not at all, and reach nothing outside themselves."""

import hashlib
import os
import re
import shutil
import tarfile
import zipfile

import bagit
import pytest

from support.mirror_driver import SHARED, needs_shared, soon
from support.sample_imports import folder, imported, refused, tarred, zipped
from support.sample_packages import Part, Work, didl, dublin_core, mets, mets_around

FILES = {"log.txt": b"calm", "Pläne/map 1+2 100%.png": b"north", "empty": b""}
DESCRIBED = Work("w", [Part(name, data) for name, data in FILES.items()])


@pytest.fixture
def home(new_mirror):
    return new_mirror()


def in_code_page(path):
    zipped(path, {name.replace("ä", "~"): data for name, data in FILES.items()})
    path.write_bytes(path.read_bytes().replace(b"Pl~ne", b"Pl\x84ne"))
    return path


@pytest.mark.parametrize(
    "pack",
    [
        lambda p: folder(p / "log", FILES | {".DS_Store": b"x"}),
        lambda p: folder(p / "log", {os.fsdecode(n.encode("latin-1")): d for n, d in FILES.items()}),
        lambda p: zipped(p / "log.zip", {f"log/{n}": d for n, d in FILES.items()} | {"__MACOSX/log/._a": b"x"}),
        lambda p: zipped(p / "log.zip", {n.replace("/", "\\").replace("ä", "a\u0308"): d for n, d in FILES.items()}),
        lambda p: in_code_page(p / "log.zip"),
        lambda p: tarred(p / "log.tgz", {f"./{n}": d for n, d in FILES.items()}, encoding="latin-1"),
    ],
)
def test_files_as_people_pack_them_and_a_second_import_changes_nothing(home, tmp_path, pack):
    assert imported(home, path := pack(tmp_path)) == ("urn:oai-mirror:import:log", FILES)
    before = home.containers()
    assert "0 stored, 1 unchanged" in home.run("import", path).out
    assert home.containers() == before
    assert home.verified("urn:oai-mirror:import:log") == ["none"] * 3


def test_a_changed_folder_is_a_version_and_a_namesake_is_another_asset(home, tmp_path):
    for place, data in (("a", "1"), ("a", "2"), ("b", "3"), ("b", "4")):
        home.run("import", folder(tmp_path / place / "scans", {"page": data}))
    assert home.counts("import") == (2, 0, 4)


def test_dublin_core_names_it_and_access_follows_the_last_word(home, tmp_path):
    record = dublin_core("Fog").replace(
        "</o:dc>", '<identifier xmlns="http://purl.org/dc/elements/1.1/">urn:x:1</identifier></o:dc>'
    )
    path, route = (
        folder(tmp_path / "f", {"dc.xml": record.encode("utf-16"), "a": "b"}),
        "/datastreams/" + hashlib.sha256(b"b").hexdigest(),
    )
    with home.serving():
        for access, status in ((None, 401), ("public", 200), (None, 200), ("restricted", 401)):
            home.run("import", path, *(["--access", access] if access else []))
            assert home.get(route).status_code == status
    assert home.newest("urn:x:1")["title"] == "Fog"
    assert "dc.xml: not well-formed" in home.run("import", folder(path, {"dc.xml": "<a>"}), expect=1).err


def test_a_harvested_asset_is_not_overwritten(press, mirror, tmp_path):
    press.publish(DESCRIBED)
    mirror.run("harvest")
    assert (
        "identifier-conflict" in mirror.run("import", folder(tmp_path / "f", FILES), "--id", DESCRIBED.id, expect=1).err
    )


@pytest.mark.parametrize("spelling", ["{}", "file://./{}", "file:///./{}", "file://{}", "./{}"])
@pytest.mark.parametrize("write", [mets, didl])
def test_a_package_with_its_files_beside_it(home, tmp_path, write, spelling):
    document = write(DESCRIBED, lambda part: spelling.format(part.name))
    path = folder(tmp_path / "sip", FILES | {"package.xml": document, "other": "not named"})
    assert imported(home, path / "package.xml") == (DESCRIBED.doi, FILES)
    assert imported(home, path) == (DESCRIBED.doi, FILES | {"other": b"not named"})


def test_a_rosetta_deposit(home, tmp_path):
    inside = {f"content/streams/{name}": data for name, data in FILES.items()}
    inside |= {"content/ie1.xml": mets(DESCRIBED, lambda part: f"file://{part.name}"), "dc.xml": b"<x/>"}
    assert imported(home, zipped(tmp_path / "d.zip", inside))[1] == FILES | {"dc.xml": b"<x/>"}


@pytest.mark.parametrize("is_zipped", [True, False])
@pytest.mark.parametrize("harm", [None, b"cold", "lost"])
def test_an_e_ark_representations_own_digests_are_checked(home, tmp_path, harm, is_zipped):
    inner = mets(Work("r", [Part("log.txt", b"calm")]), lambda _: "data%2Flog.txt").encode()
    files = {"METS.xml": mets(Work("s", [Part("m", inner)]), lambda _: "representations%2Frep+1%2FMETS.xml")}
    files |= {"representations/rep 1/METS.xml": inner}
    files |= {} if harm == "lost" else {"representations/rep 1/data/log.txt": harm or b"calm"}
    path = zipped(tmp_path / "sip.zip", {f"sip/{name}": data for name, data in files.items()})
    path = path if is_zipped else folder(tmp_path / "sip", files) / "METS.xml"
    if harm:
        assert "log.txt" in refused(home, path)
    else:
        identifier, found = imported(home, path)
        assert found == {n: d for n, d in files.items() if n != "METS.xml"}
        assert home.verified(identifier) == ["checksum"] * 2


@pytest.mark.parametrize("harm", [None, "changed", "lost", "added", "tag"])
def test_a_bag(home, tmp_path, harm):
    path = folder(tmp_path / "bag", FILES)
    bagit.make_bag(str(path), {"External-Identifier": "urn:x:bag"}, checksums=["md5", "sha512"])
    if harm is None:
        assert imported(home, shutil.make_archive(tmp_path / "b", "zip", tmp_path, "bag")) == ("urn:x:bag", FILES)
        assert home.verified("urn:x:bag") == ["checksum"] * 3
        return
    name = {"added": "data/more", "tag": "bag-info.txt"}.get(harm, "data/log.txt")
    (path / name).unlink() if harm == "lost" else (path / name).write_bytes(b"cold")
    assert name in refused(home, path)


@needs_shared
def test_kopals_own_example_meets_the_profile(home, tmp_path):
    document = (SHARED / "samples/mets/kopal-uof-lmer.xml").read_text()
    document = re.sub(
        r'CHECKSUM="\w+"', f'CHECKSUM="{hashlib.sha1(b"x").hexdigest()}"', re.sub(r'SIZE="\d+"', 'SIZE="1"', document)
    )
    files = dict.fromkeys(("d1/973908904.pdf", "d1/ddbmd5.txt", "meta.txt"), b"x")
    assert imported(home, zipped(tmp_path / "k.zip", files | {"mets.xml": document})) == (
        "urn:nbn:de:hbz:385-2902",
        files,
    )


@pytest.mark.parametrize(
    "reference", ["../secret", "%2E%2E%2Fsecret", "..\\secret", "file://./../secret", "{}", "file://{}", "link"]
)
def test_no_reference_or_link_leads_outside(home, tmp_path, reference):
    secret = folder(tmp_path, {"secret": "s"}) / "secret"
    file = f'<fileGrp><file ID="f"><FLocat xlink:href="{reference.format(secret)}"/></file></fileGrp>'
    path = folder(tmp_path / "sip", {"mets.xml": mets_around(files=file)})
    (path / "link").symlink_to(secret)
    for named in (path / "mets.xml", path):
        assert "forbidden-location" in refused(home, named)


@pytest.mark.parametrize(
    ("pack", "said"),
    [
        (lambda p: zipped(p / "a.zip", {"a/../../b": b"x"}), "outside the package"),
        (lambda p: zipped(p / "a.zip", {"C:\\b": b"x"}), "outside the package"),
        (lambda p: tarred(p / "a.tar", {"/b": b"x"}), "outside the package"),
        (lambda p: tarred(p / "a.tar", {"a": b"x"}, (tarfile.SYMTYPE, str(p))), "not a plain file"),
        (lambda p: tarred(p / "a.tar", {"a": b"x"}, (tarfile.LNKTYPE, "../b")), "outside the package"),
        (lambda p: tarred(p / "a.tar", {"a": b"x", "./a": b"y"}), "two files are named a"),
        (lambda p: folder(p, {"a.zip": zipped(p / "z", FILES).read_bytes()[:-30]}) / "a.zip", "cut off"),
        (lambda p: folder(p, {"a.tar": tarred(p / "t", FILES).read_bytes()[:1024]}) / "a.tar", "cut off"),
        (
            lambda p: folder(p, {"a.zip": zipped(p / "z", FILES).read_bytes().replace(b"calm", b"cold")}) / "a.zip",
            "CRC",
        ),
        (lambda p: zipped(p / "a.zip", {}), "no file"),
    ],
)
def test_a_bad_archive_is_refused_with_its_cause(home, tmp_path, pack, said):
    assert said in refused(home, pack(tmp_path))


def test_bombs_and_crowds_are_refused_before_any_member_is_read(home, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w") as packed:
        packed.writestr("zeros", b"0")
        packed.infolist()[0].file_size = 1 << 40
    assert "expands past the limit" in refused(home, tmp_path / "bomb.zip")
    monkeypatch.setattr("mirror.workflows.importing.members.MAX_MEMBERS", 2)
    for path in (zipped(tmp_path / "a.zip", FILES), tarred(tmp_path / "a.tar", FILES), folder(tmp_path / "a", FILES)):
        assert "more than 2 members" in refused(home, path)


def test_the_inbox_publishes_unattended(home, new_mirror):
    inbox, partner = home.folder / "inbox", new_mirror().follow(home)
    folder(inbox, {"bad.zip": "no", "slow/page.part": "half"})
    folder(inbox / "log", FILES)
    with home.set("inbox", folder="inbox", access="public", quiet_time="0.2s").serving():
        soon(lambda: (inbox / "done/log").exists() and (inbox / "failed/bad.zip.txt").exists())
        partner.run("harvest")
    assert "no ZIP" in (inbox / "failed/bad.zip.txt").read_text()
    assert (inbox / "slow").exists()
    assert partner.counts() == (1, 0, 1)
    assert {s["name"] for s in partner.newest("urn:oai-mirror:import:log")["datastreams"]} == set(FILES)


def test_two_paths_of_one_run_never_replace_each_other(home, tmp_path):
    paths = [folder(tmp_path / name / "scan", {name: "same", "desktop.ini": ""}) for name in "ab"]
    for _ in range(2):
        home.run("import", *paths, "--plain")
    assert home.counts("import") == (2, 0, 2)
    assert len(home.held()) == 2
    for path in paths:
        bagit.make_bag(str(path), {"External-Identifier": "urn:x:1"})
    assert "has this identifier too" in home.run("import", *paths, expect=1).err


def test_a_zip_under_another_suffix_is_unpacked_only_if_it_is_a_package(home, tmp_path):
    assert list(imported(home, zipped(tmp_path / "book.epub", FILES))[1]) == ["book.epub"]
    packed = zipped(tmp_path / "book.sip", FILES | {"mets.xml": mets(DESCRIBED, lambda part: part.name)})
    assert imported(home, packed)[1] == FILES
