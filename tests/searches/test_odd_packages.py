"""Whatever its ids, and wherever it uses our vocabulary, a package that we accept reads back as the same package."""

import hashlib
from dataclasses import replace

import pytest

from mirror.formats import xml
from mirror.formats.containers import tape, tape_payloads
from mirror.formats.metadata.rights import restricted_datastreams
from mirror.formats.packages.didl_writer import write_didl
from mirror.formats.packages.mets_writer import write_mets
from mirror.formats.packages.registry import read_package
from mirror.model.errors import PackageRejected
from mirror.model.versions import Custody, Version

from support.fuzzing import LINEAGE
from support.odd_packages import COVERED, SITE, collected, locate, odd_package, read_file
from support.sample_rights import ALLOWED, CLOSED
from support.soak_settings import seeds

PACKAGES_FOR_EACH_SEED = 400
CUSTODY = Custody(source="s", owner="s", owner_origin=SITE, access="public")
RIGHTS_FILE = hashlib.sha256(CLOSED.encode()).hexdigest().encode()


def accepted(document):
    try:
        return collected(read_package(xml.parse(document)))
    except PackageRejected:
        return None


def from_tape(package):
    record = tape_payloads.write_version(Version(lineage=LINEAGE, custody=CUSTODY, package=package), {})
    return tape_payloads.read_version(tape.read_record(record)).package


def without_urls(package):
    """We expose a managed file at a URL of our own."""
    return package.with_datastreams(lambda file: replace(file, urls=()) if file.holding == "managed" else file)


def check_round_trips(package):
    """Equal packages have the same files and records, and so the same restricted files."""
    assert from_tape(package) == package
    for write in (write_didl, write_mets):
        exposed = read_package(xml.parse(write(package, LINEAGE, locate).encode()))
        assert (exposed.lineage, exposed.signatures) == (LINEAGE, [])
        assert without_urls(exposed.package) == without_urls(package)


def check_still_closed(package):
    covered = {file.id for file in package.managed() if read_file(file) == COVERED}
    assert not covered or covered & restricted_datastreams(package, read_file)


@pytest.mark.parametrize("seed", seeds(4, rounds_for_each=3))
def test_an_odd_package_reads_back_the_same_and_keeps_its_rights(seed):
    taken = 0
    for number in range(seed * PACKAGES_FOR_EACH_SEED, (seed + 1) * PACKAGES_FOR_EACH_SEED):
        rights = CLOSED if number % 3 else ALLOWED
        only_additions = number % 2 == 0
        document = odd_package(number, rights, only_additions=only_additions)
        if (package := accepted(document)) is None:
            continue
        taken += 1
        try:
            check_round_trips(package)
            # A wrapper may hide the reference to a rights file, which is then not fetched.
            if only_additions and rights is CLOSED and RIGHTS_FILE not in document:
                check_still_closed(package)
        except Exception as error:
            error.add_note(f"package {number}: {document.decode()}")
            raise
    assert taken > PACKAGES_FOR_EACH_SEED * 0.8
