"""A mirror's METS into the package model. One structural map holds the datastreams; the file groups only repeat it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from mirror.formats import xml
from mirror.formats.metadata import rights
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.base_reader import check_depth, split_off_maps
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Datastream, Holding, Item, Kind, Metadata, Package
from mirror.model.values import replace


@dataclass(frozen=True, slots=True)
class MirrorMetsReader:
    facts_of: Callable[[Element], Element | None]  # our element that a METS element links
    records_of: Callable[[Element], tuple[Metadata, ...]]  # those that one of our elements names

    def package(self, about: Element, maps: list[Element], files: Mapping[str, Datastream], count: int) -> Package:
        """`files` go by their IDs in the XML. The file groups have `count` files."""
        without_facts = [view for view in maps if self.facts_of(view) is None]
        holder = min(without_facts, key=lambda view: view.get("TYPE") != "contents", default=None)
        top = None if holder is None else xml.child(holder, "div")
        if top is None:
            raise PackageRejected(Code.MALFORMED, "the package comes from a mirror but has no map of its contents")
        root = self._item(top, dict(files), 0)
        if len(Package(root).datastreams()) != count:
            raise PackageRejected(
                Code.MALFORMED, "the package comes from a mirror but its map of contents leaves out a file"
            )
        root, inner_views = split_off_maps(root)
        views = [replace(self._item(view, {}, -1), kind=Kind.MAP) for view in maps if view is not holder]
        return Package(root, (*inner_views, *views), mirror_vocabulary.read_attributes(about), self.records_of(about))

    def datastream(self, facts: Element, urls: tuple[str, ...], *, is_part: bool) -> Datastream:
        stream = mirror_vocabulary.read_datastream(facts, stored=False, is_part=is_part)
        stream = replace(stream, metadata=self.records_of(facts))
        return replace(stream, urls=urls) if stream.holding is Holding.MANAGED else stream

    def _item(self, element: Element, unplaced: dict[str, Datastream], depth: int) -> Item:
        check_depth(depth)
        children: list[Item | Datastream] = []
        for node in xml.children(element, "fptr", "div"):
            if xml.local(node) == "fptr":
                if stream := unplaced.pop(node.get("FILEID", ""), None):
                    children.append(stream)
                continue
            item = self._item(node, unplaced, depth + 1)
            # A div without facts is only there to satisfy the schema.
            children += item.children if self.facts_of(node) is None else [item]
        if (ours := self.facts_of(element)) is None:
            return Item(children=tuple(children))
        return replace(mirror_vocabulary.read_item(ours), metadata=self.records_of(ours), children=tuple(children))


def with_added_rights(package: Package, records: Iterable[Metadata]) -> Package:
    """No mirror leaves one of the document's records out of its facts, but someone may have added rights since."""
    kept = set(map(id, package.records()))
    added = [record for record in records if id(record) not in kept and rights.may_close(record)]
    return replace(package, root=replace(package.root, metadata=(*package.root.metadata, *added)))
