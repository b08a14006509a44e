"""A secret that a producer's record brings goes to nobody who has no use for it."""

import pytest

from support.producer import Answer
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED
from support.sample_theses import THESIS

LOGIN = "http://user:hunter2@127.0.0.1/oai"
KEY = "http://127.0.0.1/oai?set=a&amp;apikey=hunter2"
ORIGINAL = {"url_ver": "Z39.88-2004", "rft_id": "a", "svc_id": "info:oai-mirror/svc/original"}


def offer(producer, *, origin="", on_the_file="", on_the_item=""):
    producer.files["/t.pdf"] = Answer(THESIS)
    resource = f'<Resource mimeType="application/pdf" ref="{producer.origin}/t.pdf"/>'
    about = (
        '<about><provenance xmlns="http://www.openarchives.org/OAI/2.0/provenance">'
        f'<originDescription harvestDate="2019-01-01" altered="false"><baseURL>{origin}</baseURL>'
        "<identifier>a</identifier><datestamp>2019-01-01</datestamp><metadataNamespace>urn:x</metadataNamespace>"
        "</originDescription></provenance></about>"
    )
    content = f"{descriptor(dublin_core('Thesis'))}{on_the_item}<Component>{on_the_file}{resource}</Component>"
    producer.offer("a", didl_around(content), about=about if origin else "")


@pytest.mark.parametrize("origin", [LOGIN, KEY])
def test_a_secret_in_the_provenance_is_neither_exported_nor_delivered(new_mirror, new_repository, bare, origin):
    mirror = new_mirror().follow(bare)
    target = new_repository()
    offer(bare, origin=origin)
    mirror.deliver_to(target)
    with target.serving(), mirror.serving():
        mirror.run("harvest")
        mirror.run("deliver", expect=(0, 1))
    mirror.run("export", "a", mirror.folder / "bag", "--format", "bagit")
    assert target.counts("connector") == (1, 0, 1)
    assert "hunter2" not in mirror.run("show", "a", "--json").out
    for path in (mirror.folder / "bag/metadata/didl.xml", *target.containers("*.xml")):
        assert b"hunter2" not in path.read_bytes()


@pytest.mark.parametrize(
    ("origin", "expected"),
    [(LOGIN, [401, 403, 200]), (KEY, [401, 403, 200]), ("http://127.0.0.1/oai?set=a", [200, 200, 200])],
)
def test_an_original_with_a_secret_in_its_provenance_is_for_operators(new_mirror, bare, origin, expected):
    mirror = new_mirror().follow(bare)
    offer(bare, origin=origin)
    mirror.run("harvest")
    users = (None, mirror.login("reader"), mirror.login("operator"))
    with mirror.serving():
        assert [mirror.get("/openurl", user, **ORIGINAL).status_code for user in users] == expected


def test_a_signed_url_that_is_percent_encoded_is_not_shown(new_mirror, bare):
    mirror = new_mirror().follow(bare)
    link = '<relation xmlns="http://purl.org/dc/elements/1.1/">http://127.0.0.1/t.pdf?e%3D1%26sig%3Dhunter2</relation>'
    offer(bare, on_the_file=descriptor(CLOSED), on_the_item=descriptor(link))
    mirror.run("harvest")
    with mirror.serving():
        assert "hunter2" not in mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text
        assert mirror.get("/openurl", **ORIGINAL).status_code == 401


def test_our_key_in_a_stored_reference_is_neither_exported_nor_delivered(new_mirror, new_repository, bare):
    """An earlier release stored references as `rewrite` had made them. Here the producer sends such a one."""
    start = "http://127.0.0.1/get?token=hunter2"
    mirror = new_mirror().follow(bare, referenced="all", rewrite={"file:///san/": start + "&file="})
    target = new_repository()
    resource = f'<Resource mimeType="application/pdf" ref="{start}&amp;file=t.pdf"/>'
    bare.offer("a", didl_around(f"<Component>{resource}</Component>"))
    mirror.deliver_to(target)
    with target.serving(), mirror.serving():
        mirror.run("harvest")
        mirror.run("deliver", expect=(0, 1))
    mirror.run("export", "a", mirror.folder / "bag", "--format", "bagit")
    assert target.counts("connector") == (1, 0, 1)
    for path in (mirror.folder / "bag/metadata/didl.xml", *target.containers("archive-*.xml")):
        assert b"hunter2" not in path.read_bytes()


@pytest.mark.parametrize("name", ["my thesis.pdf", "&quot;t.pdf&quot;"])
def test_a_signature_after_a_space_or_a_quote_is_not_shown(new_mirror, bare, name):
    mirror = new_mirror().follow(bare, referenced="all", access="restricted")
    url = f"{bare.origin}/t.pdf?filename={name}&amp;X-Amz-Signature=hunter2"
    bare.offer("a", didl_around(f'<Component><Resource mimeType="application/pdf" ref="{url}"/></Component>'))
    mirror.run("harvest")
    reader = mirror.login("reader")
    with mirror.serving():
        assert "hunter2" not in mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text
        assert "hunter2" in mirror.get("/oai", reader, verb="ListRecords", metadataPrefix="didl").text


@pytest.mark.parametrize("markup", ["<!--http://h/f?token=hunter2-->", "<?link a&token=hunter2?>"])
def test_a_secret_at_the_end_of_a_comment_or_an_instruction_costs_no_record(new_mirror, bare, markup):
    mirror = new_mirror().follow(bare, access="restricted")
    offer(bare, on_the_item=descriptor(f'<n xmlns="urn:n">{markup}</n>'))
    mirror.run("harvest")
    with mirror.serving():
        for shown in (mirror.get("/entity/a"), mirror.get("/oai", verb="ListRecords", metadataPrefix="didl")):
            assert markup.replace("hunter2", "REDACTED") in shown.text


def test_a_record_that_cannot_be_shown_without_its_secrets_costs_no_other_search_result(new_mirror, bare):
    mirror = new_mirror().follow(bare, access="restricted")
    twins = '<n xmlns="urn:n" xmlns:a="http://u:pw@h/" xmlns:b="http://h/" a:x="1" b:x="2"/>'
    offer(bare, on_the_item=descriptor(twins))
    bare.offer("b", didl_around(descriptor(dublin_core("Another work"))))
    mirror.run("harvest")
    with mirror.serving():
        found = mirror.get("/sru/entities", query="cql.allRecords=1").text
    assert "Another work" in found
    assert "info:srw/diagnostic/1/63" in found
