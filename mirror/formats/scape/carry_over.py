"""SCAPE's dialect has no place for page order, nesting and the like. An entity that is put back keeps all that."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from mirror.formats import xml
from mirror.formats.metadata import rights
from mirror.formats.packages.comparison import without_mark
from mirror.formats.scape import metadata_records
from mirror.model.package import Datastream, Form, Item, Metadata, Package, Pointer, Role

_DIALECTS_OWN_ATTRIBUTES = {("SEQ", "0")}


def with_what_was_unsaid(new: Package, old: Package) -> Package:
    """Both are entities. A package that brings structural maps of its own says it all, and comes back as it is.

    A representation's restriction is left behind: the client was shown it, and may have meant to lift it. SCAPE's
    library drops rights in any other place, so there only a new rights record lifts one.
    """
    if new.maps:
        return new
    return _Merger(new, old).merged()


class _Merger:
    def __init__(self, new: Package, old: Package) -> None:
        self._new = new
        self._old = old
        self._files = {part.id for file in new.datastreams() for part in file.with_parts()}
        old_ids = {file.id for file in old.datastreams()}
        self._keeps_structure = not old_ids or not old_ids.isdisjoint(self._files)  # It is about the old files.
        self._targets = self._files | {node.id for node in new.root.walk()}
        # That library has no place for an entity's provenance either, which every delivery by a mirror has.
        self._may_have_dropped_rights = all(record.role is not Role.PROVENANCE for record in new.root.metadata)
        self._replaced = set(_shown_contents(old)) - set(_shown_contents(new))
        # We cannot read a rights file here, but if it restricted, the old entity would say so plainly.
        parts = (part for file in old.datastreams() for part in file.all_parts())
        self._has_restrictions = any(rights.restricts_plainly(node.metadata) for node in (*old.walk(), *parts))

    def merged(self) -> Package:
        old = self._old
        before = {file.id: file for file in old.datastreams()}
        dropped = (file for name, file in before.items() if name not in self._files)
        has_dropped_a_closed_one = any(map(rights.is_plainly_restricted, dropped))

        def file_as_kept(file: Datastream) -> Datastream:
            if file.id in before:
                return self._file(file, before[file.id])
            # It may be the closed one under another id.
            is_in_doubt = has_dropped_a_closed_one and self._may_have_lost_its_rights(_with_those_of_parts(file))
            return rights.restricted(file) if is_in_doubt else file

        new = self._new.with_datastreams(file_as_kept)
        groups = {group.id: group for group in old.root.children if isinstance(group, Item) and self._keeps_structure}
        representations = tuple(
            self._representation(child, groups[child.id]) if isinstance(child, Item) and child.id in groups else child
            for child in new.root.children
        )
        root = replace(
            new.root,
            type=new.root.type or old.root.type,
            label=new.root.label or old.root.label,
            attributes=new.root.attributes or without_mark(old).root.attributes,
            metadata=(
                *new.root.metadata,
                *self._never_shown(old.root.metadata),
                *self._dropped_restrictions(new.root.metadata, old.root.metadata),
            ),
            children=representations,
        )
        self._targets.update(node.id for node in root.walk())
        maps = tuple(self._pruned(view, {}) for view in old.maps if self._keeps_structure)
        return replace(new, root=root, maps=maps, metadata=(*new.metadata, *self._about_the_package()))

    def _about_the_package(self) -> Iterator[Metadata]:
        """A client is shown none of these. One that sends its own header, or the like, replaces the old one."""
        sent = self._new.metadata
        replaced = {record.role for record in sent if not _is_the_dialects_header(record)} - {Role.STRUCTURE}
        if not self._keeps_structure:
            replaced.add(Role.STRUCTURE)
        unsaid = (record for record in self._old.metadata if record.role not in replaced and record not in sent)
        return (record for record in unsaid if self._stays(record) and not _is_the_dialects_header(record))

    def _file(self, new: Datastream, old: Datastream) -> Datastream:
        said = dict(pair for pair in new.attributes if pair not in _DIALECTS_OWN_ATTRIBUTES)
        is_same_kind = new.media_type == old.media_type
        return replace(
            new,
            identifiers=new.identifiers or old.identifiers,
            attributes=tuple(sorted((dict(old.attributes) | said).items())) if is_same_kind else new.attributes,
            metadata=(
                *new.metadata,
                *self._never_shown(old.metadata),
                *self._dropped_restrictions(_with_those_of_parts(new), _with_those_of_parts(old)),
            ),
        )

    def _representation(self, new: Item, old: Item) -> Item:
        """The files go back into their nested items, unless the client has put them in another order."""
        held = {child.id: child for child in new.children if isinstance(child, Datastream)}
        known = [file.id for file in Package(old).datastreams() if file.id in held]
        children = new.children
        if len(held) == len(new.children) and list(held)[: len(known)] == known:
            children = (*self._pruned(old, held).children, *list(held.values())[len(known) :])
        return replace(
            new,
            type=new.type or old.type,
            identifiers=old.identifiers,
            attributes=new.attributes or old.attributes,
            metadata=(*new.metadata, *self._never_shown(old.metadata)),
            children=children,
        )

    def _pruned(self, item: Item, held: Mapping[str, Datastream]) -> Item:
        """Return the old item with the new files in it, and without what leads to a file that is gone."""
        children = (
            self._pruned(child, held) if isinstance(child, Item) else held.get(child.id) for child in item.children
        )
        return replace(
            item,
            metadata=tuple(filter(self._stays, item.metadata)),
            pointers=self._live_pointers(item.pointers),
            children=tuple(child for child in children if child is not None),
        )

    def _live_pointers(self, pointers: Iterable[Pointer]) -> tuple[Pointer, ...]:
        kept = (pointer for pointer in pointers if not pointer.target or pointer.target in self._targets)
        return tuple(replace(pointer, children=self._live_pointers(pointer.children)) for pointer in kept)

    def _dropped_restrictions(self, new: Iterable[Metadata], old: Iterable[Metadata]) -> list[Metadata]:
        if not self._may_have_lost_its_rights(new):
            return []
        return [record for record in old if record.role is Role.RIGHTS and rights.restricts_plainly([record])]

    def _may_have_lost_its_rights(self, sent: Iterable[Metadata]) -> bool:
        return self._may_have_dropped_rights and all(record.role is not Role.RIGHTS for record in sent)

    def _never_shown(self, found: Iterable[Metadata]) -> tuple[Metadata, ...]:
        return tuple(record for record in found if not _is_shown(record) and self._stays(record))

    def _stays(self, record: Metadata) -> bool:
        if record.form is Form.FILE:
            return record.content in self._files and not (record.role is Role.RIGHTS and self._has_restrictions)
        return record.content not in self._replaced and not rights.inherited_records([record])


def _with_those_of_parts(file: Datastream) -> list[Metadata]:
    return [record for part in file.with_parts() for record in part.metadata]


def _is_the_dialects_header(record: Metadata) -> bool:
    """It has only the state of the entity."""
    if record.role is not Role.HEADER or record.form is not Form.XML:
        return False
    header = xml.parse_fragments(record.content)[0]
    return xml.local(header) == "metsHdr" and not len(header) and set(header.attrib) <= {"RECORDSTATUS"}


def _is_shown(record: Metadata) -> bool:
    return record.role in metadata_records.ROLES and record.form is not Form.FILE


def _shown_contents(entity: Package) -> Iterator[str]:
    """Give the records that a client sees, and so may have replaced."""
    holders = (entity.root, *entity.root.children, *entity.datastreams())
    return (record.content for holder in holders for record in holder.metadata if _is_shown(record))
