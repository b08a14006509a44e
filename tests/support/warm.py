"""The tests run thousands of commands in one process. This keeps two libraries from preparing anew for each."""

from functools import cache

import sqlalchemy
import typer.main

from mirror.archive.catalog import sqlite

_compiled, _dialects = {}, []


def _engine_with_statements_compiled(*arguments, **options):
    engine = sqlalchemy.create_engine(*arguments, **options)
    _dialects[:] = _dialects or [engine.dialect]
    engine.dialect = _dialects[0]  # a compiled statement serves only the dialect object that made it
    engine.update_execution_options(compiled_cache=_compiled)
    return engine


def keep_warm():
    sqlite.create_engine = _engine_with_statements_compiled
    typer.main.get_command = cache(typer.main.get_command)
