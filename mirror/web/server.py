"""Every route, and the listening socket."""

import logging
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import unquote, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from mirror.config.loading import read_named_file
from mirror.config.settings import Settings
from mirror.config.values import split_host
from mirror.model.errors import Damaged, MirrorError, StorageError, UsageError
from mirror.web import datastreams
from mirror.web.oai import routes as oai
from mirror.web.site import SITE, Site

_SHUTDOWN_SECONDS = 3

_log = logging.getLogger(__name__)


async def _health(request: web.Request) -> web.Response:
    request.app[SITE].archive.holdings.last_key()
    return web.Response(text="ok\n")


ROUTES: list[tuple[str, str, Handler]] = [
    ("GET", "/healthz", _health),
    ("GET POST", "/oai", oai.newest_versions),
    ("GET POST", "/oai/packages", oai.all_versions),
    ("GET", "/datastreams/{sha256:[0-9a-fA-F]{64}}", datastreams.by_digest),
]


@web.middleware
async def _storage_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """The cause goes to the log: it names our files."""
    try:
        return await handler(request)
    except Damaged as error:
        _log.error("%s cannot be served: %s", request.path, error)
        return web.Response(status=500, text="Our copy of this is damaged, so it is not served.\n")
    except StorageError as error:
        _log.error("%s", error)
        return web.Response(status=503, text="The archive cannot be used just now.\n", headers={"Retry-After": "60"})


def make_app(site: Site) -> web.Application:
    app = web.Application(middlewares=[_storage_errors])
    app[SITE] = site
    # A proxy in front may or may not take the base URL's path off.
    for prefix in {"", unquote(urlsplit(site.settings.server.url).path)}:
        for methods, path, handler in ROUTES:
            app.add_routes(web.route(method, prefix + path, handler) for method in methods.split())
    return app


def tls_context(settings: Settings, context: ssl.SSLContext | None = None) -> ssl.SSLContext | None:
    """Loads the server's certificate, into `context` if one is given."""
    server, where = settings.server, f"{settings.file}: [server]"
    if not (server.tls_cert and server.tls_key):
        return None
    read_named_file(server.tls_cert, f"{where} tls_cert")
    read_named_file(server.tls_key, f"{where} tls_key")
    context = context or ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(server.tls_cert, server.tls_key, password="")
    except ssl.SSLError:
        raise UsageError(
            f"{where} tls_cert and tls_key: expected a PEM certificate and its key, without a password"
        ) from None
    return context


@asynccontextmanager
async def listening(site: Site, tls: ssl.SSLContext | None = None) -> AsyncIterator[None]:
    runner = web.AppRunner(make_app(site), access_log=None, shutdown_timeout=_SHUTDOWN_SECONDS)
    await runner.setup()
    try:
        address = site.settings.server.listen
        try:
            await web.TCPSite(runner, *split_host(address), ssl_context=tls).start()
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error
            raise MirrorError(f"{site.settings.file}: [server] listen: cannot listen on {address}: {reason}") from None
        yield
    finally:
        await runner.cleanup()
