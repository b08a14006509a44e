"""Material whose files are all there and sound is taken, and checked, however oddly it is described."""

import hashlib
import re

import pytest

from support.mirror_driver import soon
from support.sample_imports import PDF, bag, checksum_list, crawl, folder, imported, refused, warc_record


def test_a_payload_manifest_may_list_tag_files_too(mirror, tmp_path):
    files = bag({"a.pdf": PDF}, "Contact-Name: Ann\n")
    files["manifest-sha256.txt"] = checksum_list({name: files[name] for name in files if "manifest" not in name})
    assert "bag-info.txt" in refused(mirror, folder(tmp_path / "bag", files | {"bag-info.txt": "Contact-Name: Bo\n"}))
    assert imported(mirror, folder(tmp_path / "bag", files))[1] == {"a.pdf": PDF}


@pytest.mark.parametrize(("name", "end"), [("a.pdf", " \n"), ("100%25.pdf", "\n")])
def test_a_file_that_was_fetched_into_its_bag_is_found(mirror, tmp_path, name, end):
    files = bag({name: PDF}) | {"fetch.txt": f"http://127.0.0.1/a - data/{name}{end}"}
    assert imported(mirror, folder(tmp_path / "bag", files))[1] == {name: PDF}


def test_a_digest_in_another_algorithm_is_not_taken_for_sha256(mirror, tmp_path):
    listed = f"SHA3-256 (a.pdf) = {hashlib.sha3_256(PDF).hexdigest()}\n"
    assert (
        "nothing was checked" in mirror.run("import", folder(tmp_path / "box", {"a.pdf": PDF, "CHECKSUMS": listed})).err
    )


@pytest.mark.parametrize("label", ["MD5", "SHA256", "SHA2-256", "SHA-512"])
def test_a_digest_that_names_its_algorithm_is_checked(mirror, tmp_path, label):
    value = hashlib.new(label.replace("SHA2-", "SHA").replace("-", "").lower(), PDF).hexdigest()
    files = {"a.pdf": PDF + b"rot", "CHECKSUMS": f"{label}(a.pdf)= {value}\n"}
    assert "digest-mismatch" in refused(mirror, folder(tmp_path / "box", files))


def test_a_lone_digest_in_a_text_file_is_checked(mirror, tmp_path):
    files = {"a.pdf": PDF + b"rot", "a.pdf.md5.txt": hashlib.md5(PDF).hexdigest()}
    assert "digest-mismatch" in refused(mirror, folder(tmp_path / "box", files))


def test_a_crawl_is_kept_whole_though_a_server_broke_off_its_chunks(mirror, tmp_path):
    body = b"ff\r\ncalm seas"
    digest = f"WARC-Payload-Digest: sha1:{hashlib.sha1(body).hexdigest()}\r\n"
    warc = warc_record(body, "Transfer-Encoding: chunked\r\n", fields=digest)
    assert "Digest" in refused(mirror, folder(tmp_path, {"c.warc": warc.replace(b"calm", b"palm")}) / "c.warc")
    assert imported(mirror, folder(tmp_path, {"c.warc": warc}) / "c.warc")[1] == {"c.warc": warc}


@pytest.mark.parametrize("algorithm", ["blake2b", "blake2s", "sha3_256", "sha3_512"])
@pytest.mark.parametrize("is_of_tapes", [False, True])
def test_a_list_in_an_unnamed_algorithm_is_checked(mirror, tmp_path, algorithm, is_of_tapes):
    files = crawl(warc_record(PDF)) if is_of_tapes else {"a.pdf": PDF}
    listed = {"checksums.txt": checksum_list(files, algorithm)}
    rotten = {name: data.replace(b"thesis", b"theses") for name, data in files.items()}
    assert "digest-mismatch" in refused(mirror, folder(tmp_path / "box", rotten | listed))
    mirror.run("import", folder(tmp_path / "box", files | listed))
    assert hashlib.sha256(PDF).hexdigest() in mirror.held()


@pytest.mark.parametrize("name", ["manifest-files.txt", "manifest-2019.txt"])
def test_a_list_of_contents_is_no_manifest_of_a_bag(mirror, tmp_path, name):
    files = {"a.pdf": PDF, name: b"a.pdf\n"}
    assert imported(mirror, folder(tmp_path / "box", files))[1] == files


def test_a_manifest_outside_a_bag_may_have_comments(mirror, tmp_path):
    files = {"a.pdf": PDF, "manifest-md5.txt": b"# by Ann\n" + checksum_list({"a.pdf": PDF}, "md5")}
    assert "digest-mismatch" in refused(mirror, folder(tmp_path / "box", files | {"a.pdf": PDF + b"rot"}))
    assert imported(mirror, folder(tmp_path / "box", files))[1] == files


def test_a_very_long_name_does_not_stop_the_inbox(mirror):
    name = "ä" * 125 + ".zip"
    inbox = folder(mirror.folder / "inbox", {name: "broken", f"failed/{name}": "earlier", "ö.pdf": PDF})
    with mirror.set("inbox", folder="inbox", quiet_time=0.05).serving():
        soon(lambda: (inbox / "done/ö.pdf").exists() and not (inbox / name).exists(), 5)
    assert sorted(path.suffix for path in (inbox / "failed").iterdir()) == [".txt", ".zip", ".zip"]


def test_a_package_may_have_its_default_namespace_from_its_tape(mirror, tmp_path):
    files = crawl(warc_record(PDF))
    didl = b'xmlns="urn:mpeg:mpeg21:2002:02-DIDL-NS"'
    assert didl in files["tape.xml"]
    tape = files["tape.xml"].replace(didl, b"").replace(b"<tape xmlns=", b"<tape " + didl + b" xmlns:t=")
    tape = re.sub(rb"<(/?)(tape|identifier|date|record)", rb"<\1t:\2", tape)
    mirror.run("import", folder(tmp_path / "box", files | {"tape.xml": tape}))
    assert mirror.held() == [hashlib.sha256(PDF).hexdigest()]
