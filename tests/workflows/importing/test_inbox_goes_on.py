"""A deposit that cannot be read or moved holds up no other."""

import os
import subprocess
from pathlib import Path

import pytest

from support.mirror_driver import soon
from support.sample_imports import PDF, checksum_list, folder, mets_file, mets_of
from support.sample_rights import CLOSED
from support.sample_theses import THESIS

pytestmark = pytest.mark.slow


@pytest.fixture
def mirror(new_mirror):
    return new_mirror().set("inbox", folder="inbox", quiet_time=0.05)


@pytest.fixture
def inbox(mirror):
    others = {"m.xml": mets_of(mets_file("z.pdf")), "z.pdf": PDF, "z.md5": checksum_list({"z.pdf": PDF}, "md5")}
    yield (top := folder(mirror.folder / "inbox", others))
    subprocess.run(["rm", "-rf", top], check=True)  # Python cannot remove the deepest folders.


def loop_in(path):
    path.mkdir()
    (path / "loop").symlink_to("loop")


ODD = {
    "a path that is too long": lambda path: subprocess.run(
        ["mkdir", "-p", f"{path}{('/' + 'a' * 200) * 25}"], check=True
    ),
    "folders that are too deep": lambda path: subprocess.run(["mkdir", "-p", f"{path}{'/a' * 1100}/f"], check=True),
    "a loop of links": loop_in,
    "a link that cannot be followed": lambda path: path.symlink_to("a" * 300),
    "a pipe": os.mkfifo,
    "a long character reference": lambda path: path.write_bytes(
        mets_of(mets_file("QQ")).replace(b"QQ", b"&#" + b"0" * 5000 + b"65;")
    ),
}


@pytest.mark.parametrize("case", ODD)
def test_an_odd_deposit_fails_alone(mirror, inbox, case):
    ODD[case](inbox / "a.zip")
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
        soon((inbox / "failed/a.zip.txt").exists, 5)


@pytest.mark.parametrize(("content", "end"), [(b"<notes/>", "done"), (CLOSED, "failed")])
def test_a_document_with_an_odd_name_is_judged_by_what_it_says(mirror, content, end):
    inbox = folder(mirror.folder / "inbox", {"C:\\Users\\ann\\a.xml": content, "z.pdf": PDF})
    with mirror.serving():
        soon((inbox / end / "z.pdf").exists, 5)


def test_a_folder_that_cannot_be_moved_is_imported_once(mirror, inbox, monkeypatch):
    rename = Path.rename
    refusals = []

    def refuse(path, to):
        if path.name == "a":  # as for a folder that only its maker may write to
            refusals.append(path)
            raise PermissionError(13, "Permission denied", str(path))
        return rename(path, to)

    monkeypatch.setattr(Path, "rename", refuse)
    folder(inbox, {"a/mets.xml": mets_of(mets_file("t.pdf")), "a/t.pdf": THESIS})
    with mirror.serving():
        soon((inbox / "done/z.pdf").exists)
        refusals.clear()
        soon(lambda: len(refusals) > 2, 5)
        monkeypatch.setattr(Path, "rename", rename)
        soon((inbox / "done/a").exists, 5)
    assert len(mirror.run("show", "urn:x:box", "--json").json["versions"]) == 2
