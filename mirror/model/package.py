"""The one package model. Every format reads into it and writes out of it.

`Package.root` is a tree that holds each datastream exactly once. `Package.maps` are further views of the same
datastreams, such as METS structural maps, and only point at them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

from mirror.model.redaction import redact_fields
from mirror.model.values import replace

Attributes = tuple[tuple[str, str], ...]
"""A producer's own attributes, with names as `{namespace}local`."""

LANDING_PAGE = "landingPage"  # an attribute of the root
CLOSES_DROPPED_FILES = "closesDroppedFiles"  # an attribute of the root: the files that only earlier versions have
AVAILABLE_FROM = "availableFrom"  # an attribute of a datastream: the day on which its embargo ends


class Verified(StrEnum):
    """How bytes were verified, weakest first."""

    NONE = "none"
    CHECKSUM = "checksum"
    SIGNATURE = "signature"


_STRENGTH = {level: rank for rank, level in enumerate(Verified)}


def weakest(*levels: Verified) -> Verified:
    return min(levels, key=_STRENGTH.__getitem__)


def strongest(*levels: Verified) -> Verified:
    return max(levels, key=_STRENGTH.__getitem__)


class Holding(StrEnum):
    MANAGED = "managed"  # we hold the bytes
    REFERENCED = "referenced"  # content of which we only know the URL
    WITHHELD = "withheld"  # content that the producer refuses us for now
    LINK = "link"  # not content: a landing page, for example
    MEMBER = "member"  # a file inside another datastream
    STREAM = "stream"  # a bitstream inside another datastream


class Role(StrEnum):
    DESCRIPTIVE = "descriptive"
    TECHNICAL = "technical"
    RIGHTS = "rights"
    SOURCE = "source"
    PROVENANCE = "provenance"
    HEADER = "header"
    STRUCTURE = "structure"


class Form(StrEnum):
    """What `Metadata.content` holds."""

    XML = "xml"  # one or more elements, each declaring its own namespaces
    TEXT = "text"
    BASE64 = "base64"
    FILE = "file"  # the id of the datastream that holds the record


class Kind(StrEnum):
    ITEM = "item"
    CONTAINER = "container"
    GROUP = "group"
    MAP = "map"
    DIVISION = "division"


@dataclass(frozen=True, order=True)
class Digest:
    algorithm: str  # as hashlib names it
    value: str  # lower-case hex


@dataclass(frozen=True, kw_only=True)
class Metadata:
    content: str
    form: Form = Form.XML
    role: Role = Role.DESCRIPTIVE
    media_type: str = "application/xml"
    id: str = ""
    attributes: Attributes = ()


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """Where and when this mirror collected a datastream."""

    xpath: str
    url: str
    at: str
    etag: str = ""
    last_modified: str = ""
    digest: str = ""  # the one that came in an HTTP header and matched, as `md5:` and hex
    replacements: int = 0  # how often in a row the file has changed under an unchanged record

    def __post_init__(self) -> None:
        redact_fields(self, "url")


@dataclass(frozen=True, kw_only=True)
class Datastream:
    id: str
    holding: Holding = Holding.MANAGED
    media_type: str = ""
    name: str = ""
    urls: tuple[str, ...] = ()  # as the producer gave them
    size: int | None = None
    digests: tuple[Digest, ...] = ()  # the producer's
    sha256: str = ""  # ours, once collected
    verified: Verified = Verified.NONE
    encoding: str = ""  # a compression that is still on the bytes that we hold
    identifiers: tuple[str, ...] = ()
    attributes: Attributes = ()
    metadata: tuple[Metadata, ...] = ()
    parts: tuple[Datastream, ...] = ()
    receipt: Receipt | None = None

    def with_parts(self) -> Iterator[Datastream]:
        yield self
        yield from self.all_parts()

    def all_parts(self) -> Iterator[Datastream]:
        """Give its parts, and theirs, in document order."""
        for part in self.parts:
            yield from part.with_parts()


@dataclass(frozen=True)
class Pointer:
    """A METS `fptr`, `area`, `par`, `seq` or `mptr`. `target` is a datastream's id."""

    kind: str = "fptr"
    target: str = ""
    attributes: Attributes = ()
    children: tuple[Pointer, ...] = ()

    def targets(self) -> Iterator[str]:
        if self.target:
            yield self.target
        for child in self.children:
            yield from child.targets()


@dataclass(frozen=True, kw_only=True)
class Item:
    kind: Kind = Kind.ITEM
    id: str = ""
    type: str = ""  # of a file group, its USE
    label: str = ""
    identifiers: tuple[str, ...] = ()
    attributes: Attributes = ()
    metadata: tuple[Metadata, ...] = ()
    pointers: tuple[Pointer, ...] = ()
    children: tuple[Item | Datastream, ...] = ()

    def walk(self) -> Iterator[Item | Datastream]:
        """Give this item and everything below it, in document order."""
        yield self
        for child in self.children:
            if isinstance(child, Item):
                yield from child.walk()
            else:
                yield child

    def with_datastreams(self, change: Callable[[Datastream], Datastream]) -> Item:
        children = (c.with_datastreams(change) if isinstance(c, Item) else change(c) for c in self.children)
        return replace(self, children=tuple(children))


@dataclass(frozen=True)
class Package:
    root: Item = Item()
    maps: tuple[Item, ...] = ()
    attributes: Attributes = ()
    metadata: tuple[Metadata, ...] = ()  # about the package, not about its content

    @property
    def identifiers(self) -> tuple[str, ...]:
        """Return the content identifiers: DII Identifiers or OBJID. A lone wrapper stands for what it wraps."""
        item = self.root
        while not item.identifiers and len(item.children) == 1 and item.kind is Kind.CONTAINER:
            if not isinstance(inner := item.children[0], Item):
                break
            item = inner
        return item.identifiers

    def walk(self) -> Iterator[Item | Datastream]:
        """Give everything in the root, and then in each map."""
        for top in (self.root, *self.maps):
            yield from top.walk()

    def linked_records(self) -> Iterator[Metadata]:
        """Give the metadata of each item, file and part of a file. A shared record comes once for each."""
        parts = (part for stream in self._datastreams for part in stream.all_parts())
        for node in (*self.walk(), *parts):
            yield from node.metadata

    def records(self) -> list[Metadata]:
        """Return those about the package itself, and then the linked ones."""
        return [*self.metadata, *self.linked_records()]

    def ids_of_record_files(self) -> set[str]:
        """Return the ids of the datastreams that hold a metadata record."""
        return {record.content for record in self.records() if record.form is Form.FILE}

    def datastreams(self) -> list[Datastream]:
        return list(self._datastreams)

    def managed(self) -> list[Datastream]:
        return [stream for stream in self._datastreams if stream.holding is Holding.MANAGED]

    def withheld(self) -> list[Datastream]:
        return [stream for stream in self._datastreams if stream.holding is Holding.WITHHELD]

    def datastreams_named(self, ids: set[str]) -> list[Datastream]:
        """Return those that have one of these ids, in document order."""
        places = sorted(place for name in ids for place in self._places_by_id.get(name, ()))
        return [self._datastreams[place] for place in places]

    @cached_property
    def _places_by_id(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, stream in enumerate(self._datastreams):
            places.setdefault(stream.id, []).append(place)
        return places

    @cached_property
    def _datastreams(self) -> tuple[Datastream, ...]:
        """A commit asks for them a dozen times, and the package is walked once."""
        return tuple(node for node in self.root.walk() if isinstance(node, Datastream))

    def with_datastreams(self, change: Callable[[Datastream], Datastream]) -> Package:
        return replace(self, root=self.root.with_datastreams(change))
