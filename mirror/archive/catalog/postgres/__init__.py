"""The catalog on PostgreSQL, which several nodes share. Needs the extra `postgres`."""
