"""Judges a package's own rights file where no digest can: an error may come in its place, or it may change."""

from collections.abc import Mapping

from mirror.archive.spool.spool import Spooled
from mirror.archive.tables.versions import Versions
from mirror.formats.metadata import referred_rights, rights
from mirror.model.errors import Code, Damaged, Problem
from mirror.model.package import Datastream, Form, Package
from mirror.model.redaction import redact
from mirror.workflows.verify.possible_rights import NOT_THE_FILE


def stand_ins(
    package: Package, fetched: Mapping[str, Spooled], last: Package | None, versions: Versions
) -> dict[str, Problem]:
    """Return them by datastream. A file counts as rights by its name, or if the last one from its URL restricted."""
    in_files = (record for record in package.records() if record.form is Form.FILE)
    declares_nothing = {record.content: not record.attributes for record in in_files}
    held = {stream.receipt.url: stream for stream in (last.managed() if last else ()) if stream.receipt}
    found = {}
    for stream in package.managed():
        receipt = stream.receipt
        content = fetched.get(stream.sha256)
        if stream.id not in declares_nothing or stream.digests or not (content and receipt and receipt.url):
            continue
        is_named_so = declares_nothing[stream.id] and rights.is_named_like_rights(stream.name)
        before = held.get(redact(receipt.url))
        replaced = before if before and before.sha256 != stream.sha256 else None
        if not (is_named_so or replaced) or content.size > rights.MAX_RIGHTS_FILE_SIZE:
            continue
        data = b"".join(content.chunks())
        if not referred_rights.may_stand_in_for_the_file(data):
            continue
        if (is_named_so and referred_rights.surely_stands_in_for_the_file(data)) or _restricted(replaced, versions):
            found[stream.id] = Problem(Code.UNEXPECTED_CONTENT, NOT_THE_FILE, receipt.xpath, receipt.url)
    return found


def newly_restricts(fresh: Spooled, held: Datastream, versions: Versions) -> bool:
    if fresh.size > rights.MAX_RIGHTS_FILE_SIZE:
        return False
    return rights.restricts_as_document(b"".join(fresh.chunks())) and not _restricted(held, versions)


def _restricted(stream: Datastream | None, versions: Versions) -> bool:
    if stream is None or (stream.size or 0) > rights.MAX_RIGHTS_FILE_SIZE:
        return False
    try:
        return rights.restricts_as_document(b"".join(versions.read_whole(stream.sha256)))
    except Damaged:
        return True
