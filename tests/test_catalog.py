"""The catalog's schema, and what happens when it is not the one we expect."""

import sqlite3
from contextlib import closing

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine

from mirror.archive import schema



def test_the_migrations_give_the_schema_that_the_code_uses(mirror):
    mirror.run("status")
    with create_engine(f"sqlite:///{mirror.state}/catalog.sqlite").connect() as connection:
        context = MigrationContext.configure(
            connection, opts={"include_name": lambda name, *_: not (name or "").startswith("search_")}
        )
        assert (compare_metadata(context, schema.tables), context.get_current_revision()) == ([], schema.REVISION)


def test_a_catalog_from_a_newer_release_is_refused(mirror):
    mirror.run("status")
    with closing(sqlite3.connect(mirror.state / "catalog.sqlite")) as catalog, catalog:
        catalog.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "newer release" in mirror.run("harvest", expect=2).err
