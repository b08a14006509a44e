"""Which files a part of a package stands for, through its children, its pointers and METS's structLink."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from mirror.formats import namespaces, xml
from mirror.formats.scape.entities import is_entity_division
from mirror.formats.xml import Element
from mirror.model.package import Datastream, Form, Item, Kind, Package, Role

SHARED_ID = "ID"  # The attribute of a file that was renamed, since an earlier one has its id.

_XLINK_LABEL = f"{{{namespaces.XLINK}}}label"

Stop = int | tuple[str, str]
"""A part by its identity, or a name on the way "to" or "from" parts. Many links to many parts meet in one name."""


class Reach:
    """Works out which datastreams a part of a package holds, points at, or is linked to."""

    def __init__(self, package: Package) -> None:
        self._package = package  # Its parts must outlive their identities here.
        self._by_id: dict[str, list[Item | Datastream]] = defaultdict(list)
        self._files: dict[Stop, str] = {id(stream): stream.id for stream in package.datastreams()}
        self._next: dict[Stop, list[Stop]] = defaultdict(list)
        for start, end in structure_links(package):
            self._next["from", start].append(("to", end))
        for label, name in _link_labels(package):
            self._next["to", label].append(("to", name))
            self._next["from", name].append(("from", label))
        for node in package.walk():
            self._add(node)
        self._tops = {id(package.root), *(id(top) for view in package.maps[:1] for top in (view, *view.children))}
        self._met: set[Stop] = set()

    def _add(self, node: Item | Datastream) -> None:
        # A pointer may name a file, a part of a file or, as in E-ARK, a file group.
        ids = [node.id]
        if isinstance(node, Datastream):
            ids = [name for part in node.with_parts() for name in (part.id, dict(part.attributes).get(SHARED_ID, ""))]
        names = list(filter(None, (*ids, dict(node.attributes).get(_XLINK_LABEL))))
        for name in names:
            self._by_id[name].append(node)
            self._next["to", name].append(id(node))
        if isinstance(node, Item):
            onward = self._next[id(node)]
            onward += map(id, node.children)
            onward += (("to", target) for pointer in node.pointers for target in pointer.targets())
            onward += (("from", name) for name in names if ("from", name) in self._next)

    def named(self, name: str) -> list[Item | Datastream]:
        return self._by_id.get(name, [])

    def of(self, node: Item | Datastream) -> Iterator[str]:
        """Leave out what an earlier call has given."""
        return self.reached(node, self._met)

    def stands_for_the_whole(self, node: Item | Datastream) -> bool:
        """The root and the top of the first map do. So does a part with no file: its rights are about something."""
        if not isinstance(node, Item) or node.kind is Kind.GROUP:
            return False
        return id(node) in self._tops or is_entity_division(node) or not self.leads_to_a_file(node)

    def leads_to_a_file(self, node: Item | Datastream) -> bool:
        return id(node) in self._leading_to_files

    def reached(self, node: Item | Datastream, met: set[Stop]) -> Iterator[str]:
        return (self._files[stop] for stop in _walk(self._next, [id(node)], met) if stop in self._files)

    @cached_property
    def _leading_to_files(self) -> set[Stop]:
        """One walk back from the files answers for every part."""
        back: dict[Stop, list[Stop]] = defaultdict(list)
        for stop, onward in self._next.items():
            for end in onward:
                back[end].append(stop)
        return set(_walk(back, self._files, set()))


def _walk(ways: Mapping[Stop, list[Stop]], starts: Iterable[Stop], met: set[Stop]) -> Iterator[Stop]:
    waiting = list(starts)
    while waiting:
        stop = waiting.pop()
        if stop not in met:
            met.add(stop)
            waiting += ways.get(stop, ())
            yield stop


def structure_links(package: Package) -> Iterator[tuple[str, str]]:
    """METS ties a chapter to its pages in structLink: by their ids, or in a group of links, by labels."""
    for link in _structure_elements(package, "smLink"):
        start, end = (xml.attribute(link, side).removeprefix("#") for side in ("from", "to"))
        if start and end:
            yield start, end
    for number, group in enumerate(_structure_elements(package, "smLinkGrp")):
        for arc in xml.children(group, "smArcLink"):
            yield f"{number} {xml.attribute(arc, 'from')}", f"{number} {xml.attribute(arc, 'to')}"


def _link_labels(package: Package) -> Iterator[tuple[str, str]]:
    """Give each label, which counts within its group, with an id that has it. An arc with no label means them all."""
    for number, group in enumerate(_structure_elements(package, "smLinkGrp")):
        for locator in xml.children(group, "smLocatorLink"):
            name = xml.attribute(locator, "href").rpartition("#")[2]
            if " " not in name:  # No id has a space, and a label must not stand for labels.
                yield f"{number} {xml.attribute(locator, 'label')}", name
                yield f"{number} ", name


def _structure_elements(package: Package, name: str) -> Iterator[Element]:
    for record in package.metadata:
        if record.role is Role.STRUCTURE and record.form is Form.XML and name in record.content:
            yield from xml.parse_fragments(record.content).iter(f"{{*}}{name}")
