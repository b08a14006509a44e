"""The routes that write. Each success is one new version."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aiohttp import web

from mirror.archive.archive import Archive
from mirror.common.tasks import stop_if_abandoned
from mirror.formats import namespaces, xml
from mirror.formats.metadata import premis
from mirror.formats.packages.base_reader import xml_record
from mirror.formats.packages.registry import find_packages
from mirror.formats.scape import documents, edits, metadata_records, sip_reader
from mirror.formats.scape.carry_over import with_what_was_unsaid
from mirror.formats.scape.own_references import with_records_wrapped
from mirror.formats.scape.sip_reader import InvalidSip
from mirror.formats.xml import Element
from mirror.model.events import Event, PlanExecuted
from mirror.model.jobs import DEPOSITS, JobId
from mirror.model.package import Form, Metadata, Role
from mirror.model.users import UserRole
from mirror.model.versions import Version
from mirror.web.auth import require
from mirror.web.connector.entity_view import etag_of, load, segments, url_of
from mirror.web.content.visits import agent_of
from mirror.web.context import CONTEXT
from mirror.web.request_bodies import UNTRUSTED_CONTENT, read_body
from mirror.web.threads import costly
from mirror.workflows.deposit import Draft

# curl labels any body as a form unless it is told otherwise.
_NOT_NAMED = ("application/octet-stream", "application/x-www-form-urlencoded", "text/plain")


async def create_entity(request: web.Request) -> web.Response:
    body = await _body(request)
    version = await request.app[CONTEXT].depositor.create(body, agent_of(request), partial(costly, request))
    return _created(request, version, "entity")


async def accept_entity(request: web.Request) -> web.Response:
    body = await _body(request)
    context = request.app[CONTEXT]
    entity_id = await context.depositor.accept(body, agent_of(request), partial(costly, request))
    context.controls.start(JobId(DEPOSITS))
    return web.Response(text=entity_id, headers=UNTRUSTED_CONTENT)


async def update_entity(request: web.Request) -> web.Response:
    [entity_id] = segments(request, 1, 1)
    body = await _body(request)
    body = await costly(request, _with_linked_records, request.app[CONTEXT].archive, entity_id, body)
    sip = await costly(request, sip_reader.read_sip, body)
    if (named := sip.element.get("OBJID", "").strip()) and named != entity_id:
        raise InvalidSip(f"the OBJID is {named}, but the path names {entity_id}")

    def replacing(old: Version) -> Draft:
        # The OBJID only repeats the entity's id, so a DOI that the old version had is kept.
        package = sip.package if sip.lineage else with_what_was_unsaid(sip.package, old.package)
        return Draft(replace(package, root=replace(package.root, identifiers=old.package.identifiers)), sip)

    return _updated(await _change(request, entity_id, replacing))


def _with_linked_records(archive: Archive, entity_id: str, sip: bytes) -> bytes:
    def records_of(number: str) -> dict[str, Metadata]:
        stop_if_abandoned()
        return load(archive, entity_id, number, is_logged_in=True).records_by_url()

    start = url_of(archive.settings.server.url, "metadata", [entity_id, ""])
    return with_records_wrapped(sip, start, records_of, archive.settings.connector.max_request_size)


async def create_representation(request: web.Request) -> web.Response:
    [entity_id] = segments(request, 1, 1)
    new = await costly(request, documents.read_representation, await _document(request, "representation"))
    new = replace(new, id=new.id or documents.new_id("representation"))
    version = await _change(request, entity_id, lambda old: Draft(edits.add_representation(old.package, new)))
    return _created(request, version, "representation", new.id)


async def update_representation(request: web.Request) -> web.Response:
    entity_id, wanted = segments(request, 2, 2)
    new = await costly(request, documents.read_representation, await _document(request, "representation"))

    def replacing(old: Version) -> Draft:
        if new.id not in ("", edits.find_representation(old.package, wanted).id):
            raise InvalidSip(f"the representation's identifier is {new.id}, but the path names {wanted}")
        return Draft(edits.replace_representation(old.package, wanted, new))

    return _updated(await _change(request, entity_id, replacing))


async def create_file(request: web.Request) -> web.Response:
    entity_id, wanted = segments(request, 2, 2)
    file = await costly(request, documents.read_file, await _document(request, "file", "files"))
    version = await _change(request, entity_id, lambda old: Draft(edits.add_file(old.package, wanted, file)))
    return _created(request, version, "file", wanted, file.id)


async def update_metadata(request: web.Request) -> web.Response:
    entity_id, *ids, name = segments(request, 2, 5)
    element = await _document(request)

    def read(role: Role) -> list[Metadata]:
        is_mets = xml.local(element) == "mets" and find_packages(element) == [element]
        return sip_reader.records_in(element, ids, role) if is_mets else metadata_records.read_records(element, role)

    def putting(old: Version) -> Draft:
        if not ids:
            return Draft(edits.put_entity_records(old.package, name, read, is_deposited=bool(old.custody.agent)))
        return Draft(edits.change_records(old.package, ids, lambda held: edits.put_records(held, name, read)))

    return _updated(await _change(request, entity_id, putting))


async def add_provenance(request: web.Request) -> web.Response:
    entity_id, wanted = segments(request, 2, 2)
    element = await _document(request, "event", "premis")
    events, written = await costly(request, _read_events, element)

    def adding(old: Version) -> Draft:
        name = edits.find_representation(old.package, wanted).id
        package = edits.change_records(
            old.package, [name], lambda held: premis.with_events(held, [r.content for r in written], name)
        )
        return Draft(
            package, events=tuple(filter(None, (_plan_event(request, entity_id, name, event) for event in events)))
        )

    return _updated(await _change(request, entity_id, adding), status=201)


def _read_events(element: Element) -> tuple[list[Element], list[Metadata]]:
    events = [element] if xml.local(element) == "event" else list(xml.children(element, "event"))
    written = [xml_record(event) for event in events]
    reasons = [] if events else ["the document holds no PREMIS event"]
    reasons += [
        f"an event has no {name}"
        for name in ("eventIdentifier", "eventType", "eventDateTime")
        if not all(xml.child_text(e, name) for e in events)
    ]
    if "premis" not in xml.namespace(element) or any(record.form is not Form.XML for record in written):
        reasons.append(f"the event must be in the namespace {namespaces.PREMIS}, and use no relative one")
    if reasons:
        raise InvalidSip(*reasons)
    return events, written


def _plan_event(request: web.Request, entity_id: str, representation: str, event: Element) -> Event | None:
    if (plan := premis.executed_plan(event)) is None:
        return None
    outcomes = list(event.iterchildren(f"{{{namespaces.PREMIS}}}eventOutcomeInformation"))
    executed = PlanExecuted(
        plan=plan or "unknown",
        representation=representation,
        outcome_xml=xml_record(*outcomes).content,
        time=xml.child_text(event, "eventDateTime"),
    )
    return executed.about(entity_id, agent=agent_of(request))


async def _body(request: web.Request) -> bytes:
    await require(request, UserRole.WRITER)
    if not (request.content_type.endswith(("/xml", "+xml")) or request.content_type in _NOT_NAMED):
        raise InvalidSip(f"the Content-Type is {request.content_type}; send text/xml")
    # A browser sends a stored login along with any form, from any site. Only a browser sends Origin.
    if request.headers.get("Sec-Fetch-Site") == "cross-site" or (
        "Origin" in request.headers and request.content_type in _NOT_NAMED
    ):
        raise web.HTTPForbidden(text="A page of another site may not write here.\n")
    return await read_body(request, request.app[CONTEXT].settings.connector.max_request_size)


async def _document(request: web.Request, *roots: str) -> Element:
    return await costly(request, sip_reader.parse, await _body(request), *roots)


async def _change(request: web.Request, entity_id: str, edit: Callable[[Version], Draft]) -> Version:
    def accepts(number: int) -> bool:
        tags = [tag.strip() for tag in request.headers.get("If-Match", "*").split(",")]
        return any(tag in ("*", etag_of(number), str(number)) for tag in tags)

    depositor = request.app[CONTEXT].depositor
    return await depositor.change(entity_id, edit, agent_of(request), partial(costly, request), accepts)


def _updated(version: Version, status: int = 200) -> web.Response:
    """Answer with the version number. One of the real clients fails on 204."""
    number = version.lineage.number
    return web.Response(status=status, text=str(number), headers={"ETag": etag_of(number)})


def _created(request: web.Request, version: Version, route: str, *ids: str) -> web.Response:
    path = (version.lineage.asset, *ids)
    location = url_of(request.app[CONTEXT].settings.server.url, route, path)
    headers = UNTRUSTED_CONTENT | {"Location": location, "ETag": etag_of(version.lineage.number)}
    return web.Response(status=201, text=path[-1], headers=headers)
