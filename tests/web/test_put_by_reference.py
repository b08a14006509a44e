"""An entity that was fetched with `useReferences=yes` can be put back, and loses nothing."""

import hashlib
import re

import pytest

from support.sample_rights import CLOSED, METS_FORMS, Pair, mets_with_rights
from support.sample_sips import described, sip


def whatever_the_version(repository):
    return re.sub(r'/\d"|version-number="\d"', "", repository.get("/entity/e", "writer").text)


def by_reference(repository):
    return repository.get("/entity/e", "writer", useReferences="yes").text


@pytest.mark.parametrize("form", ["xmlData", "binData", "mdRef"])
def test_it_is_the_same_as_putting_back_the_records(new_repository, dspace, files, form):
    def put(data):
        files.content["/terms"] = data
        return files.origin + "/terms"

    files.content |= {"/closed": b"%PDF-closed", "/open": b"%PDF-open"}
    urls = Pair(files.origin + "/closed", files.origin + "/open")
    dspace.offer("e", mets_with_rights("e", "Log", urls, METS_FORMS[form](CLOSED, put), "file"))
    found = []
    for use_references in ("no", "yes"):
        mirror = new_repository().follow(dspace, allow_hosts=["127.0.0.1"]).set("connector", allow_hosts=[])
        mirror.run("harvest")
        with mirror.serving():
            answer = mirror.send("PUT", "/entity/e", mirror.get("/entity/e", useReferences=use_references).text)
            assert answer.ok, answer.text
            found.append(whatever_the_version(mirror).replace(mirror.url, ""))
            digests = (hashlib.sha256(files.content[path]).hexdigest() for path in ("/closed", "/open"))
            assert [mirror.get(f"/datastreams/{digest}").status_code for digest in digests] == [401, 200]
    assert found[0] == found[1]


def test_a_link_gives_the_record_of_its_own_version(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/log", rights=CLOSED)).ok
    first = by_reference(repository)
    assert repository.send("PUT", "/metadata/e/DESCRIPTIVE", described("Another")).ok
    assert repository.send("PUT", "/entity/e", first).ok
    assert "Harbour log" in whatever_the_version(repository)
    assert len(repository.newest("e")["datastreams"]) == 1


def test_a_link_to_no_record_is_refused_with_the_cause(repository, files):
    assert repository.send("POST", "/entity", sip(files.origin + "/log")).ok
    answer = repository.send("PUT", "/entity/e", by_reference(repository).replace("/DESCRIPTIVE", "/SOURCE"))
    assert answer.status_code == 415
    assert "/metadata/e/1/SOURCE is no record of this entity" in answer.text
