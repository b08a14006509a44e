"""The one access check for bytes."""

from dataclasses import dataclass

from sqlalchemy import and_, or_, select

from mirror.archive import schema
from mirror.archive.store import Archive
from mirror.model.history import Extent


@dataclass(frozen=True, slots=True)
class Servable:
    sha256: str
    extent: Extent
    media_type: str
    name: str
    is_public: bool


def find_datastream(archive: Archive, sha256: str) -> Servable | None:
    """Bytes are public if a live asset has them in a version from a public source.

    A version is stored only once its source has supplied every byte, so naming a digest opens nothing.
    """
    uses, versions, assets, sources = schema.datastream_uses, schema.versions, schema.assets, archive.settings.sources
    public_sources = [name for name, source in sources.items() if source.access == "public"]
    is_public = and_(
        ~assets.c.deleted,
        or_(
            versions.c.source.in_(public_sources),
            and_(versions.c.source.not_in(sources), versions.c.access == "public"),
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
    if use is None or (extent := archive.holdings.places([sha256]).get(sha256)) is None:
        return None
    return Servable(sha256, extent, use.media_type, use.name, public is not None)
