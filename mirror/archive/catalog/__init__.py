"""The database that indexes the containers: its schema, its migrations, and SQLite or PostgreSQL behind it."""
