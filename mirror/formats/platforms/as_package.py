"""A platform's record as a package: the record is its metadata, and the files that it leads to are its datastreams."""

from collections.abc import Iterable

from mirror.formats import xml
from mirror.formats.file_names import name_from
from mirror.formats.identifiers import is_persistent
from mirror.formats.metadata import dublin_core, rights
from mirror.formats.packages.base_reader import Location, ParsedPackage, Reader, xml_record
from mirror.formats.platforms.listing import Access, ListedFile, Listing, first_web_address
from mirror.formats.platforms.registry import RecordFormat
from mirror.formats.xml import Element
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import (
    AVAILABLE_FROM,
    CLOSES_DROPPED_FILES,
    LANDING_PAGE,
    Datastream,
    Holding,
    Item,
    Metadata,
    Package,
)
from mirror.model.resolution import Link, Resolution
from mirror.model.values import replace

MAX_FILES = 50_000
_THE_RECORD = "//*[local-name()='metadata']"


def read_record(syntax: RecordFormat, element: Element, today: str, resolution: Resolution | None) -> ParsedPackage:
    """`today` decides whether an embargo still runs."""
    listing = syntax.read(element)
    details_url = listing.details_url
    if resolution and resolution.document and syntax.read_details:
        listing = syntax.read_details(resolution.url, resolution.document)
    files = listing.files + _files_behind(resolution.links if resolution else ())
    reader = _FileReader(syntax.name, element, stored=False)
    # A site often restricts a file by hiding its link, and we may hold that file.
    is_closed = listing.access.is_closed_on(today)
    attributes = {CLOSES_DROPPED_FILES: "true" if is_closed else "", LANDING_PAGE: listing.landing_page}
    root = Item(
        identifiers=tuple(dict.fromkeys(filter(is_persistent, listing.identifiers))),
        attributes=tuple(pair for pair in attributes.items() if pair[1]),
        metadata=_records(listing, element),
        children=reader.datastreams(files, listing.access, today),
    )
    parsed = reader.reading
    parsed.package = Package(root)
    parsed.is_package = False
    parsed.details_url = details_url
    parsed.warnings += listing.warnings
    return parsed


def add_linked_files(parsed: ParsedPackage, links: Iterable[Link]) -> None:
    """Add to a DIDL or METS package the files that only its landing page names."""
    reader = _FileReader(parsed.format, parsed.element, stored=False)
    reader.reading = parsed
    root = parsed.package.root
    added = reader.datastreams(_files_behind(links), Access(), today="")
    parsed.package = replace(parsed.package, root=replace(root, children=(*root.children, *added)))


def landing_page_of(parsed: ParsedPackage) -> str:
    package = parsed.package
    if not parsed.is_package:
        return dict(package.root.attributes).get(LANDING_PAGE, "")
    links = (url for stream in package.datastreams() if stream.holding is Holding.LINK for url in stream.urls)
    files = {url for stream in package.managed() for url in stream.urls}
    named = (value for term, value in dublin_core.describe(package) if term == "identifier" and value not in files)
    return first_web_address(links) or first_web_address(named)


def _files_behind(links: Iterable[Link]) -> list[ListedFile]:
    return [ListedFile(url=link.url, media_type=link.media_type) for link in links]


def _records(listing: Listing, element: Element) -> tuple[Metadata, ...]:
    record = listing.record or xml_record(element)
    if not listing.fields:
        return (record,)
    fields = [(term, tidy) for term, value in listing.fields if (tidy := " ".join(value.split()))]
    return xml_record(xml.parse_own(dublin_core.write_oai_dc(fields))), record


class _FileReader(Reader):
    def datastreams(self, files: list[ListedFile], access: Access, today: str) -> tuple[Datastream, ...]:
        """`access` is that of the record as a whole. A repeated URL makes one datastream, closed if any is."""
        if len(files) > MAX_FILES:
            raise PackageRejected(Code.TOO_LARGE, f"the record leads to more than {MAX_FILES:,} files")
        known = {location.url for locations in self.reading.locations.values() for location in locations}
        closed = {file.url: file for file in reversed(files) if (file.access or access).is_closed_on(today)}
        streams = []
        for file in files:
            if not (file.url and file.url in known):
                known.add(file.url)
                streams.append(self._datastream(closed.get(file.url, file) if file.url else file, access, today))
        return tuple(streams)

    def _datastream(self, file: ListedFile, of_the_record: Access, today: str) -> Datastream:
        access = file.access or of_the_record
        stream_id = self.claim_id(file.id, _THE_RECORD)
        # A record that is closed as a whole may still have open files, so those are asked for.
        is_marked = file.access is not None and file.access.is_closed_on(today)
        self.add_location(stream_id, Location(_THE_RECORD, file.url, file.data, is_marked_closed=is_marked))
        urls = self.urls_of(stream_id)
        attributes = {AVAILABLE_FROM: access.until, "USE": file.role}
        stream = Datastream(
            id=stream_id,
            name=xml.as_legal_text(file.name) or name_from(urls),
            media_type=file.media_type,
            urls=urls,
            size=file.size,
            digests=tuple(sorted(set(file.digests))),
            attributes=tuple(sorted(pair for pair in attributes.items() if pair[1])),
        )
        return rights.restricted(stream) if access.is_closed_on(today) else stream
