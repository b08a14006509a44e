"""Works out which OAI-PMH sets each version is in."""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection, bindparam, select

from mirror.archive.catalog import schema
from mirror.archive.catalog.base import in_chunks, upsert
from mirror.config.settings import BY_FORMAT, BY_TAPE
from mirror.formats.media_types import bare_media_type
from mirror.formats.oai.records import legal_set_spec
from mirror.model.versions import Version

_versions = schema.versions
_NEWEST_SETS = select(_versions.c.asset, _versions.c.sets).where(
    _versions.c.asset.in_(bindparam("assets", expanding=True)), _versions.c.newest
)


def without_federator_sets(specs: Sequence[str]) -> tuple[str, ...]:
    return tuple(spec for spec in specs if _top(spec) not in (BY_FORMAT, BY_TAPE))


def sets_of_each(connection: Connection, versions: Sequence[Version]) -> list[list[str]]:
    """Call it while the catalog's newest versions are still those that came before these."""
    last = _newest_sets(connection, {version.lineage.asset for version in versions if _has_a_past(version)})
    found = []
    for version in versions:
        asset = version.lineage.asset
        last[asset] = _sets_of(version, last.get(asset, []) if _has_a_past(version) else [])
        found.append(last[asset])
    return found


def index_sets(connection: Connection, versions: Sequence[Version], specs_of_each: list[list[str]]) -> None:
    members = [
        {"spec": spec, "stamp": version.lineage.stamp, "sequence": version.sequence}
        for version, specs in zip(versions, specs_of_each, strict=True)
        for spec in with_parents(specs)
    ]
    upsert(connection, schema.set_members, members)
    upsert(connection, schema.sets, [{"spec": spec} for spec in {member["spec"] for member in members}])


def _sets_of(version: Version, before: list[str]) -> list[str]:
    """Those who harvest one set must hear what becomes of its assets.

    So an asset stays in the sets of its earlier sources, and a deletion keeps the formats of the version before it.
    """
    source = version.custody.source
    below = dict.fromkeys(f"{source}:{legal_set_spec(spec)}" for spec in version.custody.sets)
    of_others = [spec for spec in without_federator_sets(before) if _top(spec) != source]
    if version.lineage.deleted:
        formats = [spec for spec in before if _top(spec) == BY_FORMAT]
    else:
        kinds = {bare_media_type(stream.media_type).lower() for stream in version.package.managed()}
        formats = [f"{BY_FORMAT}:{legal_set_spec(kind)}" for kind in sorted(kinds)]
    return [source, *below, *of_others, *formats]


def _has_a_past(version: Version) -> bool:
    """The deletion of an asset that we never held has the number 0, and does not count."""
    return version.lineage.number > (0 if version.lineage.deleted else 1)


def _newest_sets(connection: Connection, assets: Collection[str]) -> dict[str, list[str]]:
    rows = (row for chunk in in_chunks(assets) for row in connection.execute(_NEWEST_SETS, {"assets": chunk}))
    return {row.asset: row.sets.split() for row in rows}


def _top(spec: str) -> str:
    return spec.partition(":")[0]


def with_parents(specs: list[str]) -> set[str]:
    return {":".join(parts[:end]) for spec in specs for parts in [spec.split(":")] for end in range(1, len(parts) + 1)}
