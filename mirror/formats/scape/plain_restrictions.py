"""SCAPE's dialect has no place for most rights, so a plain PREMIS restriction is added wherever one would be lost."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from mirror.formats.metadata import rights
from mirror.formats.metadata.rights import RESTRICTION, has_rights_record
from mirror.formats.scape.entities import as_entity, files_of, from_xml_id, representations_of
from mirror.model.package import Datastream, Item, Kind, Metadata, Package

_DROPPED_FILES = "restricted-earlier-files"  # the id of a representation


def as_restricted_entity(package: Package, read_file: rights.ReadFile, also_closed: Collection[str]) -> Package:
    """Rights that a client is not shown get a restriction of their own, so that lifting others does not lift them."""
    entity = as_entity(package)
    closed = rights.closed_in(package, read_file)
    if not (closed.files or closed.is_whole or also_closed):
        return entity
    shown = _shown_restrictions(entity)
    hidden = rights.closed_in(package, read_file, ignored=shown) if shown else closed
    # A representation's rights also close the files that it only points at.
    uncovered = _in_both_spellings(closed.by_parts) - _plainly_covered(entity)
    ids = _in_both_spellings({*hidden.by_parts, *also_closed}) | uncovered
    marked = tuple(_with_restrictions(entity, each, ids) for each in representations_of(entity))
    entity = replace(entity, root=replace(entity.root, children=marked))
    root = entity.root
    if (hidden.is_whole and not _has_ours(root.metadata)) or (closed.is_whole and not has_rights_record(root.metadata)):
        return with_restriction_on_representations(replace(entity, root=_restricted(root)))
    return entity


def with_restriction_on_representations(entity: Package) -> Package:
    """Repeat a restriction of the whole entity where SCAPE's library reads it."""
    if not has_rights_record(entity.root.metadata):
        return entity
    representations = (
        each if has_rights_record(each.metadata) else _restricted(each) for each in representations_of(entity)
    )
    return replace(entity, root=replace(entity.root, children=tuple(representations)))


def with_restriction_on_dropped_files(entity: Package) -> Package:
    """A restricted representation with no file closes no file of this version, and so means those that it lacks."""
    without_files = (each for each in representations_of(entity) if not files_of(entity, each))
    if any(has_rights_record(holder.metadata) for holder in (entity.root, *without_files)):
        return entity
    empty = Item(kind=Kind.GROUP, id=_DROPPED_FILES, metadata=(RESTRICTION,))
    return as_entity(replace(entity, root=replace(entity.root, children=(*entity.root.children, empty))))


def _shown_restrictions(entity: Package) -> list[Metadata]:
    holders = (entity.root, *entity.root.children)
    records = [record for holder in holders for record in holder.metadata]
    records += (record for file in entity.datastreams() for record in _records_of(file))
    shown = {id(record): record for record in records}
    top = set(map(id, holders))
    for node in entity.walk():
        if isinstance(node, Item) and id(node) not in top:  # It is hidden, and may link one of those records too.
            for record in node.metadata:
                shown.pop(id(record), None)
    return [record for record in shown.values() if has_rights_record([record])]


def _plainly_covered(entity: Package) -> set[str]:
    """Return the ids of the files that are restricted themselves, or are held by a representation that is."""
    covered = {file.id for file in entity.datastreams() if rights.is_plainly_restricted(file)}
    for representation in representations_of(entity):
        if has_rights_record(representation.metadata):
            covered.update(file.id for file in Package(representation).datastreams())
    return covered


def _with_restrictions(entity: Package, representation: Item, closed: set[str]) -> Item:
    own = Package(representation).datastreams()
    unmarked = {file.id for file in own if file.id in closed and not _has_ours(_records_of(file))}
    if not unmarked:
        return representation
    if all(file.id in closed for file in files_of(entity, representation)):
        # SCAPE's library reads rights on a representation only.
        if not has_rights_record(representation.metadata):
            return _restricted(representation)
        if _has_ours(representation.metadata):
            return representation
    return representation.with_datastreams(lambda file: rights.restricted(file) if file.id in unmarked else file)


def _has_ours(records: Iterable[Metadata]) -> bool:
    """Tell whether an earlier edit has added the restriction already."""
    return has_rights_record(record for record in records if rights.RESTRICTION_NAME in record.content)


def _records_of(file: Datastream) -> list[Metadata]:
    return [record for part in file.with_parts() for record in part.metadata]


def _in_both_spellings(ids: set[str]) -> set[str]:
    return ids | set(map(from_xml_id, ids))


def _restricted(item: Item) -> Item:
    return replace(item, metadata=(*item.metadata, RESTRICTION))
