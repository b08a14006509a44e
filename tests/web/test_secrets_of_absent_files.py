"""What leads to a closed file stays hidden, also where we hold no bytes of it."""

from types import SimpleNamespace

import pytest

from support.sample_packages import carried, descriptor, didl_around
from support.sample_rights import CLOSED
from support.sample_sips import described, representation_document

pytestmark = pytest.mark.slow

SIGNED = "https://files.invalid/t.pdf?expires=1&amp;signature=hunter2"


def reference(url, on_it=""):
    return f'<Component id="f">{on_it}<Resource mimeType="application/pdf" ref="{url}"/></Component>'


def listed(mirror, user=None):
    return mirror.get("/oai", user, verb="ListRecords", metadataPrefix="didl").text


def test_the_original_of_a_closed_record_with_no_file_hides_its_signed_url(new_mirror, bare):
    bare.offer("a", didl_around(descriptor(described("Log", identifier=SIGNED)) + descriptor(CLOSED)))
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    with mirror.serving():
        assert "hunter2" not in listed(mirror)
        assert "hunter2" not in mirror.get("/openurl", rft_id="a", svc_id="info:oai-mirror/svc/original").text


def test_the_signed_url_of_a_closed_reference_stays_hidden_once_it_is_dropped(new_repository, bare):
    bare.offer("a", didl_around(descriptor(described("Log", source=SIGNED)) + reference(SIGNED, descriptor(CLOSED))))
    mirror = new_repository().follow(bare, referenced="all")
    mirror.run("harvest")
    with mirror.serving():
        assert "hunter2" not in listed(mirror)
        assert mirror.send("PUT", "/representation/a/original", representation_document("empty", "original")).ok
        assert "hunter2" not in listed(mirror)


def test_an_export_says_that_a_later_version_has_closed_a_reference(new_mirror, bare):
    mirror = new_mirror().follow(bare, referenced="all")
    for rights in ("", descriptor(CLOSED)):
        bare.wait(days=1)
        bare.offer("a", didl_around(descriptor(described("Log")) + reference(SIGNED, rights)))
        mirror.run("harvest")
    with mirror.serving():
        assert "hunter2" not in mirror.get("/entity/a/1").text
    mirror.run("export", "a", mirror.folder / "bag", "--format", "bagit", "--version", 1)
    other = new_mirror()
    other.run("import", mirror.folder / "bag", "--access", "public")
    with other.serving():
        assert "hunter2" not in listed(other)


def test_a_delivery_keeps_the_rights_of_a_package_with_no_file(new_mirror, new_repository, bare):
    bare.offer("a", didl_around(descriptor(described("Log", identifier=SIGNED)), f"<DIDLInfo>{CLOSED}</DIDLInfo>"))
    target = new_repository()
    mirror = new_mirror().follow(bare).deliver_to(target)
    with target.serving(), mirror.serving():
        mirror.run("harvest")
        mirror.run("deliver")
        assert "hunter2" not in listed(mirror)
        assert "hunter2" not in listed(target)


@pytest.mark.parametrize(("path", "parameter"), [("/browse", "q"), ("/openurl", "rft_id")])
def test_a_doi_does_not_lead_to_the_name_of_a_withdrawn_asset(new_mirror, bare, path, parameter):
    bare.offer(
        "oai:x:SECRET", didl_around(descriptor(described("Log", identifier="doi:10.5555/x")) + carried("f", b"calm"))
    )
    mirror = new_mirror().follow(bare)
    mirror.run("harvest")
    mirror.run("withdraw", "oai:x:SECRET", "--reason", "court order")
    with mirror.serving():
        answer = mirror.get(path, **{parameter: "10.5555/x"})
    assert "SECRET" not in f"{answer.headers} {answer.text}"


def test_a_signed_url_of_an_asset_with_no_file_is_hidden_at_the_target_once_it_is_deleted(
    new_mirror, new_repository, bare
):
    bare.offer("a", didl_around(descriptor(described("Log", identifier=SIGNED))))
    target = new_repository()
    mirror = new_mirror().follow(bare).deliver_to(target)
    mirror.run("harvest")
    bare.wait(days=1)
    bare.withdraw(SimpleNamespace(id="a"))
    mirror.run("harvest")
    with target.serving(), mirror.serving():
        mirror.run("deliver")
        assert "hunter2" not in mirror.get("/entity/a/1").text
        assert "hunter2" not in listed(target)
