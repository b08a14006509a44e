"""The one access check for bytes, and the signed URLs that are the one way past it without a login."""

import hmac
import time
from dataclasses import dataclass

from sqlalchemy import and_, exists, or_, select

from mirror.archive.catalog import schema
from mirror.archive.store import Archive
from mirror.model.errors import Damaged
from mirror.model.history import Extent, Version


@dataclass(frozen=True, slots=True)
class Servable:
    sha256: str
    extent: Extent
    media_type: str
    name: str
    is_public: bool


def find_datastream(archive: Archive, sha256: str) -> Servable | None:
    """Bytes are public if a live asset has them in a version from a public source, and its rights do not object.

    A version is stored only once its source has supplied every byte, so naming a digest opens nothing.
    Raises Withdrawn or Damaged for bytes that nobody may have.
    """
    uses, versions, assets, access = (
        schema.datastream_uses,
        schema.versions,
        schema.assets,
        archive.settings.access_by_source,
    )
    public_sources, newest = [name for name in access if access[name] == "public"], uses.alias()
    last = versions.alias()
    is_still_public = exists().where(
        last.c.sequence == assets.c.sequence, (last.c.access == "public") | last.c.source.in_(public_sources)
    )
    is_public = and_(
        ~assets.c.deleted,
        ~uses.c.restricted,
        ~exists().where(newest.c.sha256 == sha256, newest.c.sequence == assets.c.sequence, newest.c.restricted),
        or_(
            versions.c.source.in_(public_sources),
            and_(versions.c.source.not_in(access), versions.c.access == "public", is_still_public),
        ),
    )
    query = (
        select(uses.c.media_type, uses.c.name)
        .join(versions, versions.c.sequence == uses.c.sequence)
        .join(assets, assets.c.identifier == versions.c.asset)
        .where(uses.c.sha256 == sha256)
        .limit(1)
    )
    with archive.catalog.reading() as connection:
        public = connection.execute(query.where(is_public)).first()
        use = public or connection.execute(query).first()
    if use is None:
        return None
    archive.withdrawals.check_bytes(sha256)
    if (extent := archive.holdings.places([sha256]).get(sha256)) is None:
        raise Damaged(f"every copy of the datastream {sha256} is known to be damaged")
    return Servable(sha256, extent, use.media_type, use.name, public is not None)


def is_from_public_source(archive: Archive, version: Version) -> bool:
    return archive.settings.access_by_source.get(version.custody.source, version.custody.access) == "public"


def signed_query(archive: Archive, sha256: str, lifetime: float) -> str:
    expires = str(int(time.time() + lifetime) + 1)
    return f"expires={expires}&signature={_signature(archive, sha256, expires)}"


def is_signed(archive: Archive, sha256: str, expires: str, signature: str) -> bool:
    is_genuine = (
        expires.isascii()
        and signature.isascii()
        and hmac.compare_digest(signature, _signature(archive, sha256, expires))
    )
    return is_genuine and time.time() <= int(expires)


def _signature(archive: Archive, sha256: str, expires: str) -> str:
    return hmac.digest(archive.secret, f"url {sha256} {expires}".encode(), "sha256").hex()
