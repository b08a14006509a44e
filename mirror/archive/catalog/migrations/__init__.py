"""Alembic owns the catalog's schema. A released revision never changes."""
