"""Answers a search from the full-text index. Results come in the order of ingest."""

from dataclasses import dataclass

from sqlalchemy import ColumnElement, and_, column, func, or_, select, table, true

from mirror.archive import schema
from mirror.archive.catalog import Catalog
from mirror.archive.search_index import whole_value_token
from mirror.model.queries import Between, Both, Everything, Phrase, Query, Whole

_documents = schema.documents


@dataclass(frozen=True, slots=True)
class Hit:
    asset: str
    representation: str = ""
    file: str = ""


def search(catalog: Catalog, kind: str, query: Query, offset: int, limit: int) -> tuple[int, list[Hit]]:
    """How many match, and one page of them."""
    if (expression := _as_match(query)) is not None:
        # The index alone can count and page, whatever the size of the other tables.
        words = table(f"search_{kind}", column("rowid"))
        matching = select(words.c.rowid).where(column(words.name).match(expression)).order_by(words.c.rowid)
    else:
        matching = (
            select(_documents.c.id)
            .where(_documents.c.kind == kind, _as_condition(query, kind))
            .order_by(_documents.c.id)
        )
    with catalog.reading() as connection:
        withdrawn = select(_documents.c.id).where(_documents.c.asset.in_(select(schema.withdrawals.c.asset)))
        if connection.scalar(withdrawn.limit(1)):
            matching = matching.where(matching.selected_columns[0].not_in(withdrawn))
        count = connection.scalar(select(func.count()).select_from(matching.order_by(None).subquery())) or 0
        ids = list(connection.scalars(matching.offset(offset).limit(limit)))
        rows = connection.execute(select(_documents).where(_documents.c.id.in_(ids)).order_by(_documents.c.id))
        return count, [Hit(row.asset, *row.part.split("\n", 1)) for row in rows]


def _as_match(query: Query) -> str | None:
    """The query in FTS5's own syntax, if all of it can be said there. Every word is quoted, so none is an operator."""
    match query:
        case Phrase(field, words):
            quoted = (
                f'"{word.rstrip("*").replace(chr(34), " ")}"{" *" * word.endswith("*")}' for word in words or ("",)
            )
            return f"{field or '-whole'} : ({' + '.join(quoted)})".replace("\0", " ")
        case Whole(field, value):
            return f'whole : "{whole_value_token(field, value)}"'
        case Both(operator, left, right):
            sides = _as_match(left), _as_match(right)
            return None if None in sides else f"({sides[0]} {operator} {sides[1]})"
    return None


def _as_condition(query: Query, kind: str) -> ColumnElement[bool]:
    if (expression := _as_match(query)) is not None:
        words = table(f"search_{kind}", column("rowid"))
        return _documents.c.id.in_(select(words.c.rowid).where(column(words.name).match(expression)))
    if isinstance(query, Between):
        return and_(_documents.c[query.field] >= (query.start or "0"), _documents.c[query.field] < query.stop)
    if isinstance(query, Both):
        left, right = _as_condition(query.left, kind), _as_condition(query.right, kind)
        return or_(left, right) if query.operator == "OR" else and_(left, ~right if query.operator == "NOT" else right)
    assert isinstance(query, Everything)
    return true()
