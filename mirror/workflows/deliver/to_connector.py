"""Delivers to a SCAPE Connector API.

After an unanswered attempt we look at what the target holds before we send again, so a lost answer or a crash neither
loses nor doubles an entity.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from itertools import count
from urllib.parse import quote

from mirror.archive.archive import Archive
from mirror.archive.tables.deliveries import Delivery
from mirror.clients.connector import TargetClient, TargetResponse
from mirror.clients.credentials import load_credentials
from mirror.clients.fetcher import Fetcher
from mirror.common.backoff import doubled
from mirror.common.tasks import in_thread
from mirror.config.settings import TargetSettings
from mirror.model.errors import TargetRefused, Unreachable
from mirror.workflows.deliver.sip_writer import has_been_at, marker_of, remote_id_for, write_sip
from mirror.workflows.deliver.target import Parcel, Target

_FIRST_POLL_SECONDS = 0.1
_LONGEST_POLL_SECONDS = 5
_POLLS_OF_GRACE = 5  # A server may not know of an ingest in the first moments after it has acknowledged it.
_ID_MAY_BE_TAKEN = (HTTPStatus.CONFLICT, HTTPStatus.INTERNAL_SERVER_ERROR)  # Servers differ.
_NO_RECEIPT = (
    "it answered a SIP with a web page, a message or a redirect, and does not show that version; "
    "it may want a login, so check url, username and password_file"
)
_ONLY_ACCEPTED = (
    "it answered a SIP with status 202, and still does not show that version; if it needs longer, raise timeout"
)


@asynccontextmanager
async def connect(archive: Archive, name: str) -> AsyncIterator[Target]:
    settings = archive.settings
    target = settings.targets[name]
    credentials = load_credentials(target, f"{settings.file}: [targets.{name}]")
    async with Fetcher(target, target.url, credentials, settings.contact) as fetcher:
        yield _ConnectorTarget(archive, target, TargetClient(target.url, fetcher))


@dataclass(frozen=True, slots=True)
class _ConnectorTarget:
    archive: Archive
    settings: TargetSettings
    client: TargetClient

    def needs(self, parcel: Parcel) -> bool:
        if has_been_at(parcel.content, self.archive.settings.oai_url, self.settings.url.rstrip("/") + "/oai"):
            return False
        return bool(parcel.remote_id) or not parcel.version.lineage.deleted

    async def send(self, parcel: Parcel) -> str:
        delivery = parcel.delivery
        entity_id = parcel.remote_id or remote_id_for(delivery.asset)
        exists = bool(parcel.remote_id)
        if delivery.attempts:
            if not exists and self.settings.mode == "async":
                ticket = delivery.ticket
                is_ingested = await self._is_ingested(ticket or entity_id, was_acknowledged=bool(ticket))
                if is_ingested and ticket and (own_id := await self._own_id_of_the_target(parcel, ticket, entity_id)):
                    return own_id
            elif delivery.ticket and _is_this_version(await self.client.entity(delivery.ticket), parcel):
                return delivery.ticket
            held = await self.client.entity(entity_id)
            if _is_this_version(held, parcel):
                return entity_id
            if not (held or exists) and (found := await self._search_for(parcel)):
                return found
            exists = held is not None or (exists and delivery.refusal_status != HTTPStatus.NOT_FOUND)
        return await (self._update(parcel, entity_id) if exists else self._create(parcel, entity_id))

    async def _create(self, parcel: Parcel, entity_id: str) -> str:
        is_async = self.settings.mode == "async"
        response = await self._send_sip("POST", "/entity-async" if is_async else "/entity", parcel, entity_id)
        if response.status < HTTPStatus.MULTIPLE_CHOICES:
            return await self._id_of_the_new(parcel, entity_id, response)
        held = await self.client.entity(entity_id) if response.status in _ID_MAY_BE_TAKEN else None
        if held is None:
            raise response.refusal()
        return entity_id if _is_this_version(held, parcel) else await self._update(parcel, entity_id)

    async def _id_of_the_new(self, parcel: Parcel, entity_id: str, response: TargetResponse) -> str:
        given_id = response.identifier()
        if given_id is not None and self.settings.mode == "async":  # Only /lifecycle's word counts anyway.
            return await self._await_ingest(parcel, given_id or entity_id, entity_id)
        if response.is_receipt("POST", entity_id):
            return given_id or entity_id
        if given_id and response.has_an_id():  # If this look fails, the next attempt may have no other way to find it.
            await self._note_ticket(parcel.delivery, given_id)

        async def look() -> str | None:
            return await self._showing(parcel, entity_id, given_id or entity_id) or await self._search_for(parcel)

        return await self._confirm(response, look)

    async def _update(self, parcel: Parcel, entity_id: str) -> str:
        response = await self._send_sip("PUT", f"/entity/{quote(entity_id, safe='')}", parcel, entity_id)
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            raise response.refusal()
        if response.is_receipt("PUT", entity_id):
            return entity_id
        return await self._confirm(response, lambda: self._showing(parcel, entity_id))

    async def _confirm(self, response: TargetResponse, look: Callable[[], Awaitable[str | None]]) -> str:
        """Return the id that `look` finds. Else refuse this version only, as a firewall may object to just one SIP."""
        is_promised = response.status == HTTPStatus.ACCEPTED
        deadline = asyncio.get_running_loop().time() + self.settings.timeout
        polls = count()
        while not (found := await look()):
            if not is_promised or asyncio.get_running_loop().time() > deadline:
                raise TargetRefused(_ONLY_ACCEPTED if is_promised else _NO_RECEIPT, is_fault=True)
            await asyncio.sleep(doubled(_FIRST_POLL_SECONDS, next(polls), limit=_LONGEST_POLL_SECONDS))
        return found

    async def _showing(self, parcel: Parcel, *entity_ids: str) -> str | None:
        """Return the first of these ids under which the target shows this version."""
        for entity_id in dict.fromkeys(entity_ids):
            with suppress(TargetRefused):  # A server may fail on an id that it does not know.
                if _is_this_version(await self.client.entity(entity_id), parcel):
                    return entity_id
        return None

    async def _send_sip(self, method: str, path: str, parcel: Parcel, entity_id: str) -> TargetResponse:
        sip = await asyncio.to_thread(write_sip, self.archive, self.settings, parcel.version, parcel.content, entity_id)
        return await self.client.send(method, path, sip)

    async def _search_for(self, parcel: Parcel) -> str | None:
        """Find the version at a server that gives entities ids of its own."""
        return await self.client.find(marker_of(parcel.version))

    async def _await_ingest(self, parcel: Parcel, ticket: str, entity_id: str) -> str:
        await self._note_ticket(parcel.delivery, ticket)
        if not await self._is_ingested(ticket, was_acknowledged=True):
            raise TargetRefused(f"the target no longer knows of the ingest {ticket}", is_fault=True)
        return await self._own_id_of_the_target(parcel, ticket, entity_id) or entity_id

    async def _own_id_of_the_target(self, parcel: Parcel, ticket: str, entity_id: str) -> str | None:
        """Return the id under which it has ingested the version, unless it has kept ours."""
        if ticket == entity_id or await self.client.entity(entity_id):
            return None
        return await self._search_for(parcel) or ticket

    async def _note_ticket(self, delivery: Delivery, ticket: str) -> None:
        await in_thread(self.archive.deliveries.note, delivery, ticket=ticket)

    async def _is_ingested(self, ticket: str, *, was_acknowledged: bool) -> bool:
        """Wait while the ingest runs. The failure of one that was acknowledged is a refusal."""
        deadline = asyncio.get_running_loop().time() + self.settings.timeout
        for polls in count():
            state, details = await self.client.lifecycle(ticket)
            has_failed = state.endswith("FAILED")
            if has_failed and was_acknowledged:
                raise TargetRefused(f"{state}: {details or 'no reason given'}")
            is_unknown = not state and (polls >= _POLLS_OF_GRACE or not was_acknowledged)
            if state == "INGESTED" or has_failed or is_unknown:
                break
            if asyncio.get_running_loop().time() > deadline:
                raise Unreachable(f"it is still ingesting {ticket} after {self.settings.timeout:g} s")
            await asyncio.sleep(doubled(_FIRST_POLL_SECONDS, polls, limit=_LONGEST_POLL_SECONDS))
        return state == "INGESTED"


def _is_this_version(entity: bytes | None, parcel: Parcel) -> bool:
    return entity is not None and marker_of(parcel.version).encode() in entity
