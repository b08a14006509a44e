"""A ContextObject: read from a request, and written as a link."""

from dataclasses import dataclass
from urllib.parse import urlencode

from aiohttp import web

from mirror.web.request_bodies import encoded_form_of, fields_in

VERSION = "Z39.88-2004"
DIP = "info:pathways/svc/dip"
BOOTSTRAP = "info:pathways/svc/bootstrap"
FORMAT = "info:pathways/dip."
SERVICE = "info:oai-mirror/svc/"  # a name follows each
MAX_IDENTIFIERS = 100
MAX_REPEATED_LENGTH = 2000  # of what each link of a page repeats
# The names that aDORe's resolver has for the same services.
_ADORE_SERVICES = {
    "info:lanl-repo/svc/ims-cp": FORMAT + "ims-cp",
    "info:lanl-repo/svc/table_of_contents": SERVICE + "contents",
    "info:lanl-repo/svc/marc_2_mods": SERVICE + "mods",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class ContextObject:
    resolver: str
    identifiers: tuple[str, ...]
    service: str = ""
    aip: str = ""
    version: str = ""
    arg: str = ""
    entities: str = ""  # the requester and the like, which links hand on, form-encoded

    def link(self, service: str, aip: str, arg: str = "") -> str:
        referent = {"rft_id": self.identifiers[0], "rft_val_fmt": "info:ofi/fmt:kev:mtx:pathways", "rft.aip": aip}
        pairs = {"url_ver": VERSION, **referent, "rft.arg": arg, "svc_id": service}.items()
        return f"{self.resolver}?{urlencode([pair for pair in pairs if pair[1]])}{self.entities and '&'}{self.entities}"


async def read_context_object(request: web.Request, resolver: str) -> ContextObject:
    form = await encoded_form_of(request)
    declared = dict(fields_in(form.decode("latin-1"), "latin-1")).get("ctx_enc", "")
    encoding = "latin-1" if "ISO-8859-1" in declared else "utf-8"
    pairs = fields_in(form.decode(encoding, "replace"), encoding)
    pairs += [pair for pair in fields_in(dict(pairs).get("url_ctx_val", ""), encoding) if pair[1]]
    values = {key: value.strip() for key, value in pairs}
    if values.get("url_ver", VERSION) != VERSION:
        raise web.HTTPBadRequest(text=f"url_ver must be {VERSION}.\n")
    if "url_ctx_ref" in values:
        raise web.HTTPBadRequest(text="A ContextObject is never fetched; send it inline or as url_ctx_val.\n")
    if not (identifiers := tuple(value.strip() for key, value in pairs if key == "rft_id" and value.strip())):
        raise web.HTTPBadRequest(text="rft_id must name an asset, a package, its content or a datastream.\n")
    aip, version, arg = (values.get(f"rft.{key}") or values.get(key, "") for key in ("aip", "version", "arg"))
    entities = urlencode([pair for pair in pairs if pair[0].startswith(("req", "rfr", "rfe")) and pair[1]])
    service = values.get("svc_id", "")
    if len(identifiers) > MAX_IDENTIFIERS:
        raise web.HTTPBadRequest(text=f"rft_id may be given {MAX_IDENTIFIERS} times.\n")
    if max(len(service), len(arg)) > MAX_REPEATED_LENGTH:
        raise web.HTTPBadRequest(text=f"svc_id and rft.arg may have {MAX_REPEATED_LENGTH:,} characters each.\n")
    return ContextObject(
        resolver=resolver,
        identifiers=identifiers,
        service=_ADORE_SERVICES.get(service, service),
        aip=aip,
        version=version,
        arg=arg.removeprefix("#"),
        entities=entities if len(entities) <= MAX_REPEATED_LENGTH else "",
    )
