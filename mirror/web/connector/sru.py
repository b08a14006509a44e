"""SRU 1.2 over entities, representations and files: by GET, by POST, and in a SOAP envelope."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from urllib.parse import urlsplit

from aiohttp import web

from mirror.archive.archive import Archive
from mirror.archive.tables.search import Hit, search
from mirror.archive.tables.withdrawals import Withdrawn
from mirror.common.tasks import stop_if_abandoned
from mirror.formats import cql, namespaces, xml
from mirror.formats.cql import Diagnostic
from mirror.formats.metadata import dublin_core
from mirror.formats.metadata.rights import restricts_plainly
from mirror.formats.scape import documents, edits
from mirror.formats.scape.entities import files_of
from mirror.formats.xml import leaf, tag
from mirror.model.errors import Damaged, NoSuchEntity, PackageRejected, StorageError
from mirror.model.package import Datastream, Item
from mirror.web.auth import is_logged_in, require_for_metadata
from mirror.web.connector.entity_view import View, load, xml_response
from mirror.web.context import CONTEXT
from mirror.web.request_bodies import MAX_FORM_SIZE, form_of, read_body
from mirror.web.threads import costly

DEFAULT_RECORDS = 25
MAX_RECORDS = 200
MAX_PAGE_CHARACTERS = 16 << 20

_SRW = "http://www.loc.gov/zing/srw/"
_SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
_ZEEREX = "http://explain.z3950.org/dtd/2.0/"
_DC_SCHEMA = "info:srw/schema/1/dc-v1.1"
_DIAGNOSTICS = "info:srw/schema/1/diagnostics-v1.1"
_SCHEMAS = {
    "entities": ("mets", namespaces.METS),
    "representations": ("scape", namespaces.SCAPE),
    "files": ("scape", namespaces.SCAPE),
}
_KNOWN = (
    "operation",
    "version",
    "query",
    "startRecord",
    "maximumRecords",
    "recordPacking",
    "recordSchema",
    "resultSetTTL",
)
_UNSUPPORTED = {
    "sortKeys": (80, "Sort not supported"),
    "recordXPath": (72, "XPath retrieval unsupported"),
    "stylesheet": (110, "Stylesheets not supported"),
}

_log = logging.getLogger(__name__)


async def sru(request: web.Request) -> web.Response:
    await require_for_metadata(request)
    is_soap = request.method == "POST" and request.content_type.endswith("xml")
    arguments = _from_soap(await read_body(request, MAX_FORM_SIZE)) if is_soap else dict(await form_of(request))
    service = _Service(request.app[CONTEXT].archive, request.match_info["kind"], arguments, await is_logged_in(request))
    answer = await costly(request, service.answer)
    if is_soap:
        answer = tag("soap:Envelope", {"xmlns:soap": _SOAP}, tag("soap:Body", None, answer))
    return xml_response(f'<?xml version="1.0" encoding="UTF-8"?>\n{answer}')


def _from_soap(body: bytes) -> dict[str, str]:
    try:
        call = next(xml.parse(body).iterfind("{*}Body/*"))
    except (PackageRejected, StopIteration):
        raise web.HTTPBadRequest(text="The body is not a SOAP envelope.\n") from None
    return {xml.local(node): xml.text(node) for node in xml.children(call)} | {
        "operation": xml.local(call).removesuffix("Request")
    }


@dataclass(frozen=True, slots=True)
class _Service:
    archive: Archive
    kind: str
    arguments: dict[str, str]
    is_logged_in: bool

    def answer(self) -> str:
        operation = self.arguments.get("operation") or ("searchRetrieve" if "query" in self.arguments else "explain")
        is_search = operation == "searchRetrieve"
        try:
            self._check(operation)
            content = self._search() if is_search else [self._explain()]
        except Diagnostic as problem:
            content = [leaf("srw:numberOfRecords", 0) if is_search else self._explain(), _diagnostics(problem)]
        version = leaf("srw:version", "1.1" if self.arguments.get("version") == "1.1" else "1.2")
        return tag(
            "srw:searchRetrieveResponse" if is_search else "srw:explainResponse", {"xmlns:srw": _SRW}, version, *content
        )

    def _check(self, operation: str) -> None:
        if operation not in ("searchRetrieve", "explain"):
            raise Diagnostic(4, "Unsupported operation", operation)
        # SCAPE's own clients send version 1, or none.
        if self.arguments.get("version", "1") not in ("1", "1.1", "1.2"):
            raise Diagnostic(5, "Unsupported version", "1.2")
        if self.arguments.get("recordPacking", "xml") not in ("xml", "string"):
            raise Diagnostic(71, "Unsupported record packing", self.arguments["recordPacking"])
        for name, value in self.arguments.items():
            if value and name not in _KNOWN and not name.startswith("x-"):
                raise Diagnostic(*_UNSUPPORTED.get(name, (8, "Unsupported parameter")), name)

    def _number(self, name: str, default: int, least: int) -> int:
        if (number := xml.whole_number(self.arguments.get(name, str(default)))) is None or number < least:
            raise Diagnostic(6, "Unsupported parameter value", name)
        return number

    def _search(self) -> list[str]:
        if not self.arguments.get("query", "").strip():
            raise Diagnostic(7, "Mandatory parameter not supplied", "query")
        start = self._number("startRecord", default=1, least=1)
        limit = min(self._number("maximumRecords", default=DEFAULT_RECORDS, least=0), MAX_RECORDS)
        wanted = self.arguments.get("recordSchema", "")
        name, schema = _SCHEMAS[self.kind]
        if self.kind == "entities" and wanted in ("dc", _DC_SCHEMA):
            schema = _DC_SCHEMA
        elif wanted not in ("", name, schema, "entitylist.xsd"):  # the last is what SCAPE's test kit asks for
            raise Diagnostic(66, "Unknown schema for retrieval", wanted)
        query = cql.read_cql(self.arguments["query"])
        for term in cql.doubtful_terms(query):
            if not search(self.archive.catalog, self.kind, term, 0, 0)[0]:
                raise Diagnostic(28, "Masking character not supported", f"in the whole value {term.value}")
        count, hits = search(self.archive.catalog, self.kind, query, start - 1, limit)
        found = []
        size = 0
        for position, data in enumerate(self._page(hits, schema), start):
            found.append(self._record(*data, position))
            if (size := size + len(found[-1])) > MAX_PAGE_CHARACTERS:  # The answer is held in memory.
                break
        content = [leaf("srw:numberOfRecords", count), tag("srw:records", None, *found) if found else ""]
        if found and start + len(found) <= count:
            content.append(leaf("srw:nextRecordPosition", start + len(found)))
        if start > max(count, 1):
            content.append(_diagnostics(Diagnostic(61, "First record position out of range")))
        return content

    def _page(self, hits: list[Hit], schema: str) -> Iterator[tuple[str, str]]:
        """Give the schema and the data of each hit. An asset's hits stand together, so its package is loaded once."""
        for place, (asset, group) in enumerate(groupby(hits, key=lambda hit: hit.asset), 1):
            waiting = deque(group)
            try:
                entity = _Entity(load(self.archive, asset, is_logged_in=self.is_logged_in))
                while waiting:
                    yield self._data(entity, waiting[0], schema, place)
                    waiting.popleft()
            except (NoSuchEntity, Withdrawn):
                yield from (_surrogate(65, "Record does not exist", asset) for _ in waiting)
            except Damaged:
                yield from (_surrogate(64, "Record temporarily unavailable", asset) for _ in waiting)
            except StorageError:
                raise  # It is no fault of this record's.
            except Exception as error:  # noqa: BLE001 - whatever a record holds, it costs that record only
                _log.error("%s cannot be served: %s", asset, error)
                yield from (_surrogate(63, "System error in retrieving records", asset) for _ in waiting)

    def _data(self, entity: "_Entity", hit: Hit, schema: str, place: int) -> tuple[str, str]:
        stop_if_abandoned()
        view = entity.view
        parts = entity.parts(hit)
        if parts is None:
            return _surrogate(65, "Record does not exist", hit.asset)
        if not self.is_logged_in and entity.restricts(parts):
            return _surrogate(68, "Not authorised to send record", hit.asset)
        match parts:
            case [Item() as representation, Datastream() as file]:
                return schema, documents.write_file(file, view.file_url(representation, file))
            case [Item() as representation]:
                return schema, view.representation(representation)
        if schema != _DC_SCHEMA:
            return schema, view.mets(place=place)
        fields = dublin_core.describe(view.version.package, view.id)
        declared = {"xmlns:srw_dc": "info:srw/schema/1/dc-schema", "xmlns:dc": namespaces.DC}
        return schema, tag("srw_dc:dc", declared, *(leaf(f"dc:{name}", value) for name, value in fields))

    def _record(self, schema: str, data: str, position: int | None = None) -> str:
        packing = "string" if self.arguments.get("recordPacking") == "string" else "xml"
        content = tag("srw:recordData", None, xml.escape(data) if packing == "string" else data)
        place = leaf("srw:recordPosition", position) if position else ""
        return "\n" + tag(
            "srw:record", None, leaf("srw:recordSchema", schema), leaf("srw:recordPacking", packing), content, place
        )

    def _explain(self) -> str:
        settings = self.archive.settings
        url = urlsplit(settings.server.url)
        server = {
            "host": url.hostname,
            "port": url.port or (443 if url.scheme == "https" else 80),
            "database": f"{url.path}/sru/{self.kind}"[1:],
        }
        sets = (tag("set", {"name": name, "identifier": uri}) for name, uri in cql.CONTEXT_SETS.items())
        indexes = (
            tag("index", None, leaf("title", index), tag("map", None, leaf("name", name, {"set": prefix})))
            for index in cql.INDEXES
            for prefix, name in [index.split(".")]
        )
        offered = [_SCHEMAS[self.kind], *([("dc", _DC_SCHEMA)] if self.kind == "entities" else [])]
        explain = tag(
            "explain",
            {"xmlns": _ZEEREX},
            tag(
                "serverInfo",
                {"protocol": "SRU", "version": "1.2", "transport": url.scheme},
                *(leaf(*pair) for pair in server.items()),
            ),
            tag("databaseInfo", None, leaf("title", f"{settings.archive.name}: {self.kind}")),
            tag("indexInfo", None, *sets, *indexes),
            tag(
                "schemaInfo",
                None,
                *(tag("schema", {"name": name, "identifier": uri}, leaf("title", name)) for name, uri in offered),
            ),
            tag(
                "configInfo",
                None,
                leaf("default", DEFAULT_RECORDS, {"type": "numberOfRecords"}),
                leaf("setting", MAX_RECORDS, {"type": "maximumRecords"}),
            ),
        )
        return self._record(_ZEEREX, explain)


class _Entity:
    """Finds the parts of one entity that a page names, without going through all of them for each."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._representations = {child.id: child for child in view.package.root.children if isinstance(child, Item)}
        self._files: dict[str, dict[str, Datastream]] = {}
        self._restricting: dict[int, bool] = {}

    def parts(self, hit: Hit) -> list[edits.Part] | None:
        if not hit.representation:
            return []
        if (representation := self._representations.get(hit.representation)) is None:
            return None
        if not hit.file:
            return [representation]
        if representation.id not in self._files:
            files = reversed(files_of(self.view.package, representation))
            self._files[representation.id] = {file.id: file for file in files}
        file = self._files[representation.id].get(hit.file)
        return [representation, file] if file else None

    def restricts(self, parts: list[edits.Part]) -> bool:
        holders = (self.view.package.root, *parts) if parts else ()
        for part in (part for part in holders if id(part) not in self._restricting):
            self._restricting[id(part)] = restricts_plainly(part.metadata)
        return any(self._restricting[id(part)] for part in holders)


def _surrogate(number: int, message: str, asset: str) -> tuple[str, str]:
    return _DIAGNOSTICS, _diagnostic(Diagnostic(number, message, asset))


def _diagnostic(problem: Diagnostic) -> str:
    details = problem.details and leaf("details", problem.details[:300])
    uri = leaf("uri", f"info:srw/diagnostic/1/{problem.number}")
    return tag(
        "diagnostic", {"xmlns": "http://www.loc.gov/zing/srw/diagnostic/"}, uri, details, leaf("message", problem)
    )


def _diagnostics(problem: Diagnostic) -> str:
    return tag("srw:diagnostics", None, _diagnostic(problem))
