"""The package model as MPEG-21 DIDL, which reads back as the same model."""

from collections.abc import Callable, Iterator
from itertools import count, repeat

from mirror.formats import namespaces, xml
from mirror.formats.packages import mirror_vocabulary
from mirror.formats.packages.mirror_vocabulary import Locate
from mirror.formats.xml import leaf, tag
from mirror.model.package import Datastream, Form, Holding, Item, Kind, Metadata, Package
from mirror.model.versions import Lineage

SignDatastream = Callable[[str, str], list[str]]
"""Gives the Signatures over a URL, from the URL and its SHA-256."""

_OCTETS = "application/octet-stream"
_MOST_WRITTEN_OUT = 8 << 20  # Past so much metadata none is repeated, or a small package could fill the disk.


def write_didl(
    package: Package,
    lineage: Lineage,
    locate: Locate,
    *,
    stored: bool = False,
    sign: SignDatastream | None = None,
    signature: str = "",
) -> str:
    """`signature` is an element for a DIDLInfo of its own."""
    ids = repeat("") if stored else (f' id="{name}"' for name in part_ids(lineage))
    writer = _DidlWriter(package, locate, stored, sign, ids)
    for_partners = (
        f' xmlns:xsi="{namespaces.XSI}" xsi:schemaLocation="{namespaces.DIDL} {namespaces.DIDL_SCHEMA}"'
        f' xmlns:diext="{namespaces.ADORE_EXTENSION}" diext:DIDLDocumentCreated={xml.quote(lineage.stamp)}'
    )
    about = [mirror_vocabulary.write_package(package, lineage), *map(writer.statement, package.metadata)]
    if signature:
        about.append(signature)
    # The empty default namespace shields metadata that has none from whatever envelope the package goes in.
    return (
        f'<didl:DIDL xmlns="" xmlns:didl="{namespaces.DIDL}" xmlns:m="{namespaces.MIRROR}"'
        f"{'' if stored else for_partners} DIDLDocumentId={xml.quote(lineage.package_id)}>"
        + "".join([f"\n<didl:DIDLInfo>{info}</didl:DIDLInfo>" for info in about])
        + writer.item(package.root, may_be_container=True, maps=package.maps)
        + "\n</didl:DIDL>"
    )


def part_ids(lineage: Lineage) -> Iterator[str]:
    """Give the XML IDs of the Items and Components that we expose, in the order of `Package.walk`."""
    prefix = mirror_vocabulary.id_prefix(lineage)
    return (f"{prefix}-d{number}" for number in count(1))


def _statement(content: str) -> str:
    return f'<didl:Statement mimeType="application/xml">{content}</didl:Statement>'


def _descriptor(*content: str) -> str:
    return f"\n<didl:Descriptor>{''.join(content)}</didl:Descriptor>"


def _identifiers(identifiers: tuple[str, ...]) -> str:
    declaration = {"xmlns:dii": namespaces.DII}
    filled = filter(str.strip, identifiers)  # An empty one would read back as a record.
    return "".join([_descriptor(_statement(leaf("dii:Identifier", value, declaration))) for value in filled])


class _DidlWriter:
    def __init__(
        self, package: Package, locate: Locate, stored: bool, sign: SignDatastream | None, ids: Iterator[str]
    ) -> None:
        self._ids = ids  # each as an attribute
        self._package = package
        self._locate = locate
        self._stored = stored
        self._sign = sign
        self._keys: dict[Metadata, int] = {}
        self._written_out = 0
        self._streams: dict[str, Datastream] = {}

    def item(self, item: Item, *, may_be_container: bool, maps: tuple[Item, ...] = ()) -> str:
        # A Container holds no Components, and must list its Containers before its Items.
        is_container = may_be_container and item.kind is Kind.CONTAINER
        is_container = is_container and all(isinstance(child, Item) for child in item.children)
        name = "didl:Container" if is_container else "didl:Item"
        own_id = next(self._ids)
        content = [_identifiers(item.identifiers), _descriptor(_statement(mirror_vocabulary.write_item(item)))]
        content += [_descriptor(self.statement(record)) for record in item.metadata]
        for child in (*item.children, *maps):
            if isinstance(child, Item):
                content.append(self.item(child, may_be_container=is_container))
                is_container = is_container and content[-1].startswith("\n<didl:Container")
            else:
                content.append(self._component(child))
        return f"\n<{name}{own_id}>{''.join(content)}\n</{name}>"

    def _component(self, stream: Datastream) -> str:
        urls = self._urls(stream)
        content = [
            _identifiers(stream.identifiers),
            _descriptor(_statement(mirror_vocabulary.write_datastream(stream, stored=self._stored))),
            self._described(stream),
        ]
        if self._sign and stream.holding is Holding.MANAGED:
            content += [_descriptor(_statement(signature)) for signature in self._sign(urls[0], stream.sha256)]
        for url in urls or ("",):
            values = {"mimeType": stream.media_type or _OCTETS, "contentEncoding": stream.encoding, "ref": url}
            content.append("\n" + tag("didl:Resource", values))
        return f"\n<didl:Component{next(self._ids)}>{''.join(content)}\n</didl:Component>"

    def _described(self, stream: Datastream) -> str:
        records = [_descriptor(self.statement(record)) for record in stream.metadata]
        for part in stream.parts:
            part_facts = mirror_vocabulary.write_datastream(part, stored=self._stored, name="m:part")
            records.append(_descriptor(self._described(part), _statement(part_facts)))
        return "".join(records)

    def _urls(self, stream: Datastream) -> tuple[str, ...]:
        return (self._locate(stream),) if stream.holding is Holding.MANAGED else tuple(map(xml.as_uri, stream.urls))

    def statement(self, record: Metadata) -> str:
        values = mirror_vocabulary.metadata_attributes(record)
        if record.id or self._written_out > _MOST_WRITTEN_OUT:  # METS lets thousands of files share one section
            if key := self._keys.get(record):
                return _statement(f'<m:same as="{key}"/>')
            self._keys[record] = len(self._keys) + 1
            values["m:key"] = self._keys[record]
        content = mirror_vocabulary.shielded(record).content
        self._written_out += len(content)
        if record.form is Form.FILE:
            self._streams = self._streams or {stream.id: stream for stream in self._package.datastreams()}
            stream = self._streams.get(record.content)
            content = ""
            values["ref"] = next(iter(self._urls(stream)), "") if stream else ""
        elif record.form is Form.BASE64:
            values["encoding"] = "base64"
        elif record.form is Form.TEXT:
            content = xml.escape(content)
        elif len(xml.parse_fragments(content)) > 1:
            content = f"<m:fragments>{content}</m:fragments>"
        written = tag("didl:Statement", values, content)
        return written.replace(" ", f" mimeType={xml.quote(record.media_type)} ", 1)  # required, even when empty
