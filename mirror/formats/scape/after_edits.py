"""A restriction goes with a file's id, and a client may give the same file another id."""

from mirror.formats.metadata import rights
from mirror.model.package import Datastream, Package, Role
from mirror.model.redaction import redact


def with_closed_files_closed(new: Package, old: Package) -> Package:
    """Both are entities, and the files of the new one are collected."""
    if any(record.role is Role.PROVENANCE for record in new.root.metadata) and new.root.metadata != old.root.metadata:
        return new  # A mirror's delivery says all that there is to say of rights.
    closed = {_content_of(file) for file in old.datastreams() if rights.is_plainly_restricted(file)}
    known = {(file.id, _content_of(file)) for file in old.datastreams()}
    earlier_records = {record.content for file in old.datastreams() for record in file.metadata}

    def has_lost_its_rights(file: Datastream) -> bool:
        content = _content_of(file)
        if content not in closed or (file.id, content) in known or rights.is_plainly_restricted(file):
            return False
        return all(record.content in earlier_records for record in file.metadata if record.role is Role.RIGHTS)

    return new.with_datastreams(lambda file: rights.restricted(file) if has_lost_its_rights(file) else file)


def _content_of(file: Datastream) -> str | tuple[str, ...]:
    return file.sha256 or tuple(map(redact, file.urls))
