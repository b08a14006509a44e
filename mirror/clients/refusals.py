"""Tells a bot wall, and a refusal to give us a file, from other failed requests."""

from collections.abc import Awaitable, Callable

from aiohttp import ClientResponse

from mirror.formats import error_messages
from mirror.model.errors import Code, PackageRejected

REFUSALS = (401, 403, 451)

StartOf = Callable[[ClientResponse, int], Awaitable[bytes]]
"""The fetcher's `start_of`."""


def bot_wall(host: str | None) -> PackageRejected:
    return PackageRejected(Code.BOT_CHALLENGE, f"{host or 'the site'} answers with a challenge that is for browsers")


def raise_if_headers_show_a_bot_wall(response: ClientResponse) -> None:
    """Cloudflare and Amazon's firewall say so in a header, under various statuses."""
    action = response.headers.get("cf-mitigated") or response.headers.get("x-amzn-waf-action", "")
    if action.lower() in ("challenge", "captcha"):
        raise bot_wall(response.url.host)


async def raise_if_page_shows_a_bot_wall(response: ClientResponse, start_of: StartOf) -> None:
    """Read the start of a refusal, which may be a challenge in disguise."""
    if response.status not in REFUSALS or "html" not in response.content_type:
        return
    if error_messages.is_bot_challenge(await start_of(response, error_messages.LONGEST_CHALLENGE)):
        raise bot_wall(response.url.host)
