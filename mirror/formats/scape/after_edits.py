"""What was closed before an edit stays so, even if the edit takes away the means by which we knew it."""

from collections.abc import Collection
from dataclasses import replace

from mirror.formats.metadata import rights
from mirror.formats.metadata.open_fields import only_fields, without_copies_of_files
from mirror.model.package import Datastream, Form, Metadata, Package, Role
from mirror.model.redaction import with_texts_changed


def with_closed_bytes_closed(new: Package, old: Package) -> Package:
    """A restriction goes with a file's id, and a client may give the same bytes another id."""
    if any(record.role is Role.PROVENANCE for record in new.root.metadata) and new.root.metadata != old.root.metadata:
        return new  # A mirror's delivery says all that there is to say of rights.
    closed = {file.sha256 for file in old.managed() if rights.is_plainly_restricted(file)}
    known = {(file.id, file.sha256) for file in old.managed()}

    def has_lost_its_rights(file: Datastream) -> bool:
        has_rights = any(record.role is Role.RIGHTS for record in file.metadata)
        return file.sha256 in closed and (file.id, file.sha256) not in known and not has_rights

    return new.with_datastreams(lambda file: rights.restricted(file) if has_lost_its_rights(file) else file)


def without_exposed_copies(new: Package, old: Package, open_ids: Collection[str]) -> Package:
    """A copy of a closed file in the metadata is told by that file. If the file has changed, cut the copy for good."""
    copies = _descriptions(old) - _descriptions(without_copies_of_files(old, open_ids))
    exposed = copies and copies & _descriptions(without_copies_of_files(new))

    def cut(part: str | Metadata) -> str | Metadata:
        if isinstance(part, str) or part.content not in exposed:
            return part
        return replace(part, content="".join(record.content for record in only_fields(part)))

    return with_texts_changed(new, cut, Metadata) if exposed else new


def _descriptions(package: Package) -> set[str]:
    in_xml = (record for record in package.linked_records() if record.form is Form.XML)
    return {record.content for record in in_xml if record.role is Role.DESCRIPTIVE}
