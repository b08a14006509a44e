"""Any package as an intellectual entity: each top file group is a representation, and each datastream a file."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import chain, count

from mirror.formats import namespaces
from mirror.model.package import Datastream, Holding, Item, Kind, Metadata, Package, Pointer, Role

LOOSE_FILES = "original"  # the representation of whatever is in no file group

_XLINK_LABEL = f"{{{namespaces.XLINK}}}label"
_ESCAPED = re.compile(r"_x([0-9A-F]{4,6})_")
_PLACE_MARK = "_x0000_"  # No character is written so.
_PLACE = re.compile(rf"(?<=.){_PLACE_MARK}[0-9]+$")


def representations_of(package: Package) -> list[Item]:
    return [child for child in as_entity(package).root.children if isinstance(child, Item)]


def files_of(package: Package, representation: Item) -> list[Datastream]:
    """A file that two representations share is held by the first, and pointed at by the second."""
    own = Package(representation).datastreams()
    return own + package.datastreams_named({pointer.target for pointer in representation.pointers})


def as_entity(package: Package) -> Package:
    """Return the same content with only representations at the top, each with an id. Doing it again changes nothing."""
    if view := next((view for view in package.maps if _top_of(view)), None):
        package = _from_scape_map(package, view)
    groups = [child for child in package.root.children if isinstance(child, Item) and child.kind is Kind.GROUP]
    if loose := tuple(c for c in package.root.children if not (isinstance(c, Item) and c.kind is Kind.GROUP)):
        groups.insert(0, Item(kind=Kind.GROUP, id=LOOSE_FILES, children=loose))
    taken = {stream.id for stream in package.datastreams()}
    named: list[Item] = []
    for group in groups:
        numbered = (f"rep{number}" for number in count(len(named) + 1))
        name = next(name for name in chain((group.id, group.type), numbered) if name.strip() and name not in taken)
        taken.add(name)
        named.append(group if group.id == name else replace(group, id=name, label=group.label or group.type))
    return replace(package, root=replace(package.root, children=tuple(named)))


def xml_id(name: str) -> str:
    """Real ids have colons and leading digits, which an XML ID may not. Those become `_x003A_` and the like."""
    return re.sub(r"^[0-9.-]|[^A-Za-z0-9._-]|_(?=x[0-9A-F]{4,6}_)", lambda found: f"_x{ord(found[0]):04X}_", name)


def with_place(name: str, place: int) -> str:
    """Make an XML ID unique in a list of entities. `from_xml_id` takes this off again."""
    return name if place == 1 else f"{name}{_PLACE_MARK}{place}"


def from_xml_id(name: str) -> str:
    def unescape(found: re.Match[str]) -> str:
        code = int(found[1], 16)
        return chr(code) if 0x20 <= code < 0xD800 or 0xE000 <= code < 0xFFFE or 0xFFFF < code < 0x110000 else found[0]

    return _ESCAPED.sub(unescape, _PLACE.sub("", name)) if "_x" in name else name


def _is(division: Item | Datastream, kind: str) -> bool:
    return isinstance(division, Item) and division.type.replace(" ", "").lower() == kind


def is_entity_division(division: Item) -> bool:
    """Tell whether it is the top of a structural map in either SCAPE dialect."""
    return _is(division, "intellectualentity")


def _top_of(view: Item) -> Item | None:
    return next((top for top in view.children if isinstance(top, Item) and is_entity_division(top)), None)


def _records(division: Item) -> Iterator[Metadata]:
    """Give the division's own records, and in the profile's dialect, those of child divs that only carry one."""
    yield from division.metadata
    for child in division.children:
        if isinstance(child, Item) and not any(_is(child, kind) for kind in ("representation", "file", "bitstream")):
            yield from child.metadata


def _with_division(stream: Datastream, division: Item, file_ids: Container[str]) -> Datastream:
    """Take in what a File div says: records, and bitstreams."""
    parts = {part.id: part for part in stream.parts}
    for number, child in enumerate((c for c in division.children if isinstance(c, Item) and _is(c, "bitstream")), 1):
        areas = [area for pointer in child.pointers for area in pointer.children]
        name = from_xml_id(child.id) or f"{stream.id}-{number}"
        while name in file_ids or xml_id(name) in file_ids:
            name += f"-{number}"
        part = parts.get(name) or Datastream(
            id=name, holding=Holding.STREAM, name=child.label, attributes=areas[0].attributes if areas else ()
        )
        parts[name] = replace(part, metadata=tuple(dict.fromkeys((*part.metadata, *_records(child)))))
    return replace(
        stream, metadata=tuple(dict.fromkeys((*stream.metadata, *_records(division)))), parts=tuple(parts.values())
    )


def _with_real_ids(stream: Datastream) -> Datastream:
    return replace(stream, id=from_xml_id(stream.id), parts=tuple(map(_with_real_ids, stream.parts)))


def _from_scape_map(package: Package, view: Item) -> Package:
    """In both SCAPE dialects the structural map, not the file groups, says what a representation holds."""
    top = _top_of(view)
    assert top is not None
    streams = {stream.id: stream for stream in package.datastreams()}
    placed: set[str] = set()
    representations = []
    for division in top.children:
        if isinstance(division, Item) and _is(division, "representation"):
            files = _files_of_division(division, streams)
            representations.append(_as_representation(division, files, placed))
            placed.update(files)
    unplaced = [stream for name, stream in streams.items() if name not in placed]
    own = dict.fromkeys((*package.root.metadata, *_records(top)))
    records = [record for record in own if not is_version_record(record)]
    root = replace(package.root, metadata=tuple(records), children=(*representations, *unplaced))
    entity = replace(package, root=root, maps=tuple(other for other in package.maps if other is not view))
    return _with_left_out_records(entity, package.root, top)


def _files_of_division(division: Item, streams: dict[str, Datastream]) -> dict[str, Datastream]:
    """Return, by their ids in the METS, the files that the division points at."""
    files: dict[str, Datastream] = {}
    for holder in division.walk():
        if not isinstance(holder, Item):
            continue
        for name in (name for pointer in holder.pointers for name in pointer.targets() if name in streams):
            file = files.get(name) or _with_real_ids(streams[name])
            files[name] = _with_division(file, holder, streams) if _is(holder, "file") else file
    return files


def _as_representation(division: Item, files: dict[str, Datastream], placed: set[str]) -> Item:
    """A file that an earlier representation holds is only pointed at."""
    return Item(
        kind=Kind.GROUP,
        id=from_xml_id(division.id),
        label=dict(division.attributes).get(_XLINK_LABEL) or division.label,
        metadata=tuple(_records(division)),
        pointers=tuple(Pointer(target=file.id) for name, file in files.items() if name in placed),
        children=tuple(file for name, file in files.items() if name not in placed),
    )


def _with_left_out_records(entity: Package, *holders: Item) -> Package:
    """An entity has no place for file groups and inner divisions, so their records go to the files in them.

    Those of a division with no file go to the entity itself.
    """
    kept = {record for node in entity.walk() for record in node.metadata}
    kept.update(record for file in entity.datastreams() for part in file.all_parts() for record in part.metadata)
    covering = _covering_records(entity)
    by_file: dict[str, list[Metadata]] = defaultdict(list)
    of_no_file: list[Metadata] = []
    for record, file_ids in _records_with_their_files(holders):
        if not file_ids and record not in kept:
            of_no_file.append(record)
        for name in file_ids:
            # One record may be linked from two places, so having it elsewhere is not enough.
            is_covered = any(record in records for records in covering.get(name, [kept]))
            if not is_covered:
                by_file[name].append(record)
    if not (by_file or of_no_file):
        return entity
    entity = replace(entity, root=replace(entity.root, metadata=(*entity.root.metadata, *of_no_file)))
    return entity.with_datastreams(
        lambda file: replace(file, metadata=(*file.metadata, *by_file[from_xml_id(file.id)]))
    )


def _records_with_their_files(holders: tuple[Item, ...]) -> Iterator[tuple[Metadata, set[str]]]:
    """Give each record of a group or division, with the ids of the files in that."""
    for holder in holders:
        for item in holder.walk():
            if isinstance(item, Item) and item.metadata:
                file_ids = set(map(from_xml_id, _file_ids(item)))
                yield from ((record, file_ids) for record in item.metadata if not is_version_record(record))


def _covering_records(entity: Package) -> dict[str, list[set[Metadata]]]:
    """Return, by file, its own records and those of its representations and of the entity."""
    of_the_entity = set(entity.root.metadata)
    covering = {
        from_xml_id(file.id): [of_the_entity, {record for part in file.with_parts() for record in part.metadata}]
        for file in entity.datastreams()
    }
    for representation in (child for child in entity.root.children if isinstance(child, Item)):
        its_records = set(representation.metadata)
        for file in files_of(entity, representation):
            covering[from_xml_id(file.id)].append(its_records)
    return covering


def _file_ids(item: Item) -> Iterator[str]:
    for node in item.walk():
        if isinstance(node, Datastream):
            yield node.id
        else:
            yield from (name for pointer in node.pointers for name in pointer.targets())


def is_version_record(record: Metadata) -> bool:
    return record.role is Role.DESCRIPTIVE and re.match(r"<(\w+:)?versionMD[ >]", record.content) is not None
