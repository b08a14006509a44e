"""HTTP Basic logins and roles."""

import asyncio
import base64
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from mirror.model.users import User, UserRole
from mirror.web.site import SITE

USER: web.RequestKey[User | None] = web.RequestKey("user")

_LONGEST_WAIT = 15
# Hashing a password takes memory and time by design, so strangers get no more than this to tie up.
_HASHING = ThreadPoolExecutor(1, "passwords")


async def require(request: web.Request, role: UserRole) -> User:
    user = await authenticate(request)
    if user is None:
        challenge = {"WWW-Authenticate": 'Basic realm="mirror", charset="UTF-8"'}
        raise web.HTTPUnauthorized(text=f"This needs a login with the role {role}.\n", headers=challenge)
    if not user.role.includes(role):
        raise web.HTTPForbidden(text=f"This needs the role {role}.\n")
    return user


async def require_for_metadata(request: web.Request) -> None:
    if request.app[SITE].settings.server.require_login:
        await require(request, UserRole.READER)


async def authenticate(request: web.Request) -> User | None:
    if USER not in request:
        login = _credentials(request)
        request[USER] = await _check(request, *login) if login else None
    return request[USER]


def client_address(request: web.Request) -> str:
    """A proxy on this machine may say for whom it asks. Nobody else is believed."""
    forwarded = request.headers.get("X-Forwarded-For", "").rpartition(",")[2].strip()
    return (request.remote in ("127.0.0.1", "::1") and forwarded.isascii() and forwarded[:60]) or request.remote or ""


async def _check(request: web.Request, name: str, password: str) -> User | None:
    site, who = request.app[SITE], (client_address(request), name[:100])
    if (wait := site.throttle.book_turn(who, _LONGEST_WAIT)) is None:
        raise web.HTTPTooManyRequests(text="Too many failed logins.\n", headers={"Retry-After": str(_LONGEST_WAIT)})
    if wait:
        await asyncio.sleep(wait)
    logins = site.logins
    # Requests that arrive together wait for one hash, not one each.
    user = logins.remembered(name, password) or await asyncio.get_running_loop().run_in_executor(
        _HASHING, lambda: logins.remembered(name, password) or logins.check(name, password)
    )
    site.throttle.note(who, succeeded=user is not None)
    return user


def _credentials(request: web.Request) -> tuple[str, str] | None:
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    try:
        data = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        return None
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # what many clients still send
    name, colon, password = text.partition(":")
    return (name, password) if scheme.lower() == "basic" and colon else None
