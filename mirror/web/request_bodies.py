"""What the routes share in reading requests and shaping answers."""

from urllib.parse import parse_qsl

from aiohttp import web

MAX_FORM_SIZE = 1 << 16
MAX_FORM_FIELDS = 1000

# Other people's content must not run as a page of ours.
UNTRUSTED_CONTENT = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


async def read_body(request: web.Request, limit: int) -> bytes:
    too_large = web.HTTPRequestEntityTooLarge(limit, 0, text=f"A request body here may have {limit:,} bytes.\n")
    if (request.content_length or 0) > limit:
        raise too_large
    body = bytearray()
    try:
        async for chunk in request.content.iter_any():
            body += chunk
            if len(body) > limit:
                raise too_large
    except web.RequestPayloadError:
        raise web.HTTPBadRequest(text="The request body is broken.\n") from None
    return bytes(body)


async def form_of(request: web.Request) -> list[tuple[str, str]]:
    """Return the arguments in the query and, of a POST, in the body."""
    return fields_in((await encoded_form_of(request)).decode(errors="replace"), "utf-8")


async def encoded_form_of(request: web.Request) -> bytes:
    """The body can be read only once."""
    body = await read_body(request, MAX_FORM_SIZE) if request.method == "POST" else b""
    query = request.rel_url.raw_query_string.encode(errors="surrogateescape")
    return b"&".join([query, body.strip()])


def fields_in(form: str, encoding: str) -> list[tuple[str, str]]:
    """They are read on the event loop, so their number is limited."""
    try:
        return parse_qsl(form.strip("&"), keep_blank_values=True, encoding=encoding, max_num_fields=MAX_FORM_FIELDS)
    except ValueError:
        raise web.HTTPBadRequest(text=f"A request may have {MAX_FORM_FIELDS:,} arguments.\n") from None
