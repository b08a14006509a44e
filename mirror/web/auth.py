"""HTTP Basic logins and roles."""

import asyncio
import base64
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web

from mirror.model.users import User, UserRole
from mirror.web.site import SITE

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
    if (login := _credentials(request)) is None:
        return None
    logins = request.app[SITE].logins
    if user := logins.remembered(*login):
        return user
    # Requests that arrive together wait for one hash, not one each.
    return await asyncio.get_running_loop().run_in_executor(
        _HASHING, lambda: logins.remembered(*login) or logins.check(*login)
    )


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
