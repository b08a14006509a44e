"""SCAPE's dialect has no place for most rights, so a plain PREMIS restriction is added wherever one would be lost."""

from collections.abc import Collection
from dataclasses import replace

from mirror.formats.metadata import rights
from mirror.formats.metadata.rights import RESTRICTION, has_rights_record
from mirror.formats.scape.entities import as_entity, files_of, from_xml_id, representations_of
from mirror.model.package import Item, Package, Role


def as_restricted_entity(package: Package, read_file: rights.ReadFile, also_closed: Collection[str]) -> Package:
    """Each layer of rights gets a restriction of its own, so that a client who lifts one lifts no other."""
    entity = as_entity(package)
    closed = rights.closed_in(package, read_file)
    if not (closed.files or closed.is_whole or also_closed):
        return entity
    representations = representations_of(entity)
    plain = [each for each in representations if has_rights_record(each.metadata)]
    shown = [r for each in plain for r in each.metadata if r.role is Role.RIGHTS and rights.restricts_plainly([r])]
    below = rights.closed_in(package, read_file, ignored=shown) if shown else closed
    ids = {*below.by_parts, *also_closed, *(pointer.target for each in plain for pointer in each.pointers)}
    ids |= set(map(from_xml_id, ids))
    marked = tuple(_with_restrictions(entity, each, ids) for each in representations)
    entity = replace(entity, root=replace(entity.root, children=marked))
    if not closed.is_whole or has_rights_record(entity.root.metadata):
        return entity
    return with_restriction_on_representations(replace(entity, root=_restricted(entity.root)))


def with_restriction_on_representations(entity: Package) -> Package:
    """Repeat a restriction of the whole entity where SCAPE's library reads it."""
    if not has_rights_record(entity.root.metadata):
        return entity
    representations = (
        each if has_rights_record(each.metadata) else _restricted(each) for each in representations_of(entity)
    )
    return replace(entity, root=replace(entity.root, children=tuple(representations)))


def _with_restrictions(entity: Package, representation: Item, closed: set[str]) -> Item:
    own = Package(representation).datastreams()
    unmarked = {file.id for file in own if file.id in closed and not rights.is_plainly_restricted(file)}
    if not unmarked:
        return representation
    if all(file.id in closed for file in files_of(entity, representation)):
        # SCAPE's library reads rights on a representation only.
        if not has_rights_record(representation.metadata):
            return _restricted(representation)
        if any(rights.RESTRICTION_NAME in record.content for record in representation.metadata):
            return representation  # An earlier edit has added it.
    return representation.with_datastreams(lambda file: rights.restricted(file) if file.id in unmarked else file)


def _restricted(item: Item) -> Item:
    return replace(item, metadata=(*item.metadata, RESTRICTION))
