"""The changes that the Connector API makes to an entity. Each takes a package and gives a new one."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from mirror.formats.metadata import rights
from mirror.formats.metadata.reach import Reach
from mirror.formats.scape import metadata_records
from mirror.formats.scape.entities import files_of, from_xml_id, representations_of
from mirror.model.errors import IdTaken, NoSuchEntity
from mirror.model.package import Datastream, Form, Item, Metadata, Package, Pointer, Role

Part = Item | Datastream

_MADE_UP = "made-up-description"  # the id of a record


def descend(package: Package, ids: Sequence[str]) -> list[Part]:
    """Return the representation, file and bitstream with these ids, as far as they name any."""
    found: list[Part] = []
    choices: Sequence[Part] = representations_of(package)
    for wanted in ids:
        named = (choice for name in (wanted, from_xml_id(wanted)) for choice in choices if choice.id == name)
        if (part := next(named, None)) is None:
            break
        found.append(part)
        if isinstance(part, Item):
            choices = files_of(package, part)
        else:
            choices = list(part.all_parts()) if len(found) == 2 else []
    return found


def find(package: Package, ids: Sequence[str]) -> list[Part]:
    if len(found := descend(package, ids)) < len(ids):
        kind = ("representation", "file", "bitstream", "part")[len(found)]
        raise NoSuchEntity(f"there is no {kind} {ids[len(found)]}")
    return found


def find_representation(package: Package, wanted: str) -> Item:
    [found] = find(package, [wanted])
    assert isinstance(found, Item)
    return found


def add_representation(package: Package, representation: Item) -> Package:
    return _checked(_with_children(package, (*package.root.children, representation)))


def replace_representation(package: Package, wanted: str, sent: Item) -> Package:
    """Put the representation that a client has sent in place of the old one.

    If it drops a file that another representation shares, that other one holds the file from now on.
    """
    old = find_representation(package, wanted)
    before = {stream.id: stream for stream in Package(old).datastreams()}
    held_elsewhere = {stream.id for stream in package.datastreams()} - before.keys()
    shared = held_elsewhere & {pointer.target for pointer in old.pointers}
    own = [file for file in sent.children if isinstance(file, Datastream) and file.id not in shared]
    files = _keeping_restrictions([_keeping_unsaid(file, before.get(file.id)) for file in own], before)
    # A record in a file is not shown. If it restricts, a plain one is, and the client may mean to lift that.
    lasting = set() if rights.restricts_plainly(old.metadata) else held_elsewhere | {file.id for file in files}
    unsaid = [
        record
        for record in old.metadata
        if record.role not in metadata_records.REPRESENTATION_ROLES
        or (record.form is Form.FILE and record.content in lasting)
    ]
    pointers = tuple(Pointer(target=file.id) for file in sent.children if file.id in shared)
    new = replace(old, label=sent.label, metadata=(*sent.metadata, *unsaid), pointers=pointers, children=tuple(files))
    kept = {file.id for file in files}
    dropped = {name: stream for name, stream in before.items() if name not in kept}
    representations = [
        new if other.id == old.id else _adopting(other, dropped) for other in representations_of(package)
    ]
    inner_groups = {node.id: node for node in old.walk() if isinstance(node, Item) and node.id and node is not old}
    maps = tuple(_pointing_past(inner_groups, view) for view in package.maps) if inner_groups else package.maps
    edited = _checked(replace(_with_children(package, representations), maps=maps))
    is_any_closed = any(rights.restricts_plainly(node.metadata) for node in old.walk())
    return _without_stranded_rights(edited, package) if maps and is_any_closed else edited


def _pointing_past(groups: dict[str, Item], division: Item) -> Item:
    """The document has no inner groups. So whatever pointed at one of those points at its files from now on."""

    def past(pointers: Iterable[Pointer]) -> Iterator[Pointer]:
        for pointer in pointers:
            group = groups.get(pointer.target)
            targets = [file.id for file in Package(group).datastreams()] if group else [pointer.target]
            inner = tuple(past(pointer.children))
            yield from (replace(pointer, target=target, children=inner) for target in targets)

    children = (_pointing_past(groups, child) if isinstance(child, Item) else child for child in division.children)
    return replace(division, pointers=tuple(past(division.pointers)), children=tuple(children))


def _without_stranded_rights(new: Package, old: Package) -> Package:
    """The rights of a division go with its last file. Left behind, they would close every other file.

    They pass to the new files, since one of those may be the old one renamed.
    """
    now = Reach(new)
    before = Reach(old)

    def cleared(division: Item, was: Item) -> Item:
        records = division.metadata
        if now.stands_for_the_whole(division) and not before.stands_for_the_whole(was):
            records = tuple(record for record in records if not rights.may_close(record))
        children = (
            cleared(child, other) if isinstance(child, Item) and isinstance(other, Item) else child
            for child, other in zip(division.children, was.children, strict=True)
        )
        return replace(division, metadata=records, children=tuple(children))

    maps = tuple(map(cleared, new.maps, old.maps))
    if maps == new.maps:
        return new
    known = {file.id for file in old.datastreams()}
    return replace(new, maps=maps).with_datastreams(
        lambda file: file if file.id in known or rights.is_plainly_restricted(file) else rights.restricted(file)
    )


def _adopting(representation: Item, dropped: dict[str, Datastream]) -> Item:
    """Move the files that the representation points at from `dropped` into it."""
    children = list(representation.children)
    adopted = set()
    for pointer in representation.pointers:
        if pointer.target in dropped:
            children.append(dropped.pop(pointer.target))
            adopted.add(pointer.target)
    pointers = tuple(pointer for pointer in representation.pointers if pointer.target not in adopted)
    return replace(representation, pointers=pointers, children=tuple(children))


def add_file(package: Package, wanted: str, file: Datastream) -> Package:
    old = find_representation(package, wanted)
    return _checked(_with_representation(package, replace(old, children=(*old.children, file))))


def change_records(
    package: Package, ids: Sequence[str], change: Callable[[tuple[Metadata, ...]], tuple[Metadata, ...]]
) -> Package:
    """Change the records of the entity, or of the part that the ids name."""
    if not ids:
        return replace(package, root=replace(package.root, metadata=change(package.root.metadata)))
    *above, part = find(package, ids)
    if isinstance(part, Item):
        return _with_representation(package, replace(part, metadata=change(part.metadata)))

    def changed(stream: Datastream) -> Datastream:
        if stream.id == part.id and stream.holding is part.holding:
            return replace(stream, metadata=change(stream.metadata))
        return replace(stream, parts=tuple(map(changed, stream.parts)))

    file_id = (*above, part)[1].id
    return package.with_datastreams(lambda stream: changed(stream) if stream.id == file_id else stream)


def put_records(held: tuple[Metadata, ...], name: str, read: Callable[[Role], list[Metadata]]) -> tuple[Metadata, ...]:
    """Replace the records that the name stands for."""
    role, old = metadata_records.named(held, name)
    if not (role or old):
        raise NoSuchEntity(f"there is no metadata record {name}")
    new = read(role or old[0].role)
    if not role and len(new) == 1:
        new = [replace(new[0], id=old[0].id)]
    place = held.index(old[0]) if old else len(held)
    return (*held[:place], *new, *(record for record in held[place:] if record not in old))


def put_entity_records(
    package: Package, name: str, read: Callable[[Role], list[Metadata]], *, is_deposited: bool
) -> Package:
    """The numbers in names count a description that we have made up. It is kept then, so that they stay the same."""
    held = package.root.metadata
    if name.upper().startswith("DESCRIPTIVE-"):
        made_up = metadata_records.made_up_records(package, is_deposited=is_deposited)
        held = (*(replace(record, id=_MADE_UP) for record in made_up), *held)
    records = put_records(held, name, read)
    is_still_made_up = bool(held and records) and records[0] is held[0] and held[0].id == _MADE_UP
    own = tuple(replace(each, id="") if each.id == _MADE_UP else each for each in records[is_still_made_up:])
    edited = change_records(package, (), lambda _held: own)
    if not is_still_made_up:
        return edited
    made_anew = replace(metadata_records.derived_description(edited), id=_MADE_UP)
    return change_records(package, (), lambda _held: (made_anew, *own))


def _keeping_restrictions(files: list[Datastream], before: dict[str, Datastream]) -> list[Datastream]:
    """The document does not show a file's rights, so no edit of it lifts them. A new file may be an old one renamed."""
    closed = {name for name, file in before.items() if rights.is_plainly_restricted(file)}
    has_dropped_one = not closed <= {file.id for file in files}

    def lacks_its_restriction(file: Datastream) -> bool:
        needs_one = file.id in closed if file.id in before else has_dropped_one
        return needs_one and not rights.is_plainly_restricted(file)

    return [rights.restricted(file) if lacks_its_restriction(file) else file for file in files]


def _keeping_unsaid(new: Datastream, old: Datastream | None) -> Datastream:
    """A file's document has no place for byte ranges or for records other than inline technical ones."""
    if old is None:
        return new
    before = {part.id: part for part in old.all_parts()}
    parts = tuple(
        replace(before[part.id], metadata=_with_unsaid(part, before[part.id]), parts=()) if part.id in before else part
        for part in new.parts
    )
    metadata = _with_unsaid(new, old)
    is_same_reference = not old.sha256 and new.urls == old.urls[:1]
    return replace(
        old if is_same_reference else new,
        name=new.name,
        media_type=new.media_type,
        attributes=old.attributes,
        metadata=metadata,
        parts=parts,
    )


def _with_unsaid(new: Datastream, old: Datastream) -> tuple[Metadata, ...]:
    unsaid = (record for record in old.metadata if record.role is not Role.TECHNICAL or record.form is Form.FILE)
    return (*new.metadata, *unsaid)


def _with_children(package: Package, children: Sequence[Part]) -> Package:
    return replace(package, root=replace(package.root, children=tuple(children)))


def _with_representation(package: Package, new: Item) -> Package:
    return _with_children(package, [new if child.id == new.id else child for child in package.root.children])


def _checked(package: Package) -> Package:
    parts = [part for stream in package.datastreams() for part in stream.with_parts()]
    ids = Counter(part.id for part in (*package.root.children, *parts))
    if twice := [name for name, count in ids.items() if count > 1]:
        raise IdTaken(f"the id {twice[0]} is taken within the entity")
    return package
