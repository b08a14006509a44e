"""The first catalog."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
_INTEGER = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    is_postgres = op.get_bind().dialect.name == "postgresql"
    op.create_table(
        "assets",
        sa.Column("identifier", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("number", _INTEGER, nullable=False),
        sa.Column("upstream_number", _INTEGER, nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.Column("source", _TEXT, nullable=False),
        sa.Column("owner", _TEXT, nullable=False),
        sa.Column("owner_origin", _TEXT, nullable=False),
        sa.Column("origin", _TEXT, nullable=False),
        sa.Column("origin_datestamp", _TEXT, nullable=False),
        sa.Column("source_datestamp", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("identifier"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "containers",
        sa.Column("name", _TEXT, autoincrement=False, nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("sealed", sa.Boolean(), nullable=False),
        sa.Column("head_crc", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("audit_sequence", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("sha256", _TEXT, server_default="", nullable=False),
        sa.Column("found", _TEXT, server_default="", nullable=False),
        sa.Column("listed", _TEXT, server_default="", nullable=False),
        sa.Column("accepted", _TEXT, server_default="", nullable=False),
        sa.Column("fault", _TEXT, server_default="", nullable=False),
        sa.Column("audited", _TEXT, server_default="", nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_index("containers_by_state", "containers", ["sealed"], unique=False)
    op.create_table(
        "content_identifiers",
        sa.Column("identifier", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("fragment", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("identifier", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "copies",
        sa.Column("sha256", _TEXT, autoincrement=False, nullable=False),
        sa.Column("container", _TEXT, autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("header_crc", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.PrimaryKeyConstraint("sha256", "container"),
        sqlite_with_rowid=False,
    )
    op.create_index("copies_by_container", "copies", ["container", "start"], unique=False)
    op.create_index(
        "copies_damaged",
        "copies",
        ["sha256"],
        unique=False,
        sqlite_where=sa.text("damaged = 1"),
        postgresql_where=sa.text("damaged"),
    )
    op.create_table(
        "datastream_uses",
        sa.Column("sha256", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("media_type", _TEXT, nullable=False),
        sa.Column("name", _TEXT, nullable=False),
        sa.Column("verified", _TEXT, nullable=False),
        sa.Column("restricted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("sha256", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "delivered",
        sa.Column("asset", _TEXT, autoincrement=False, nullable=False),
        sa.Column("target", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("remote_id", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("asset", "target"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "deliveries",
        sa.Column("target", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("asset", _TEXT, nullable=False),
        sa.Column("attempts", _INTEGER, server_default="0", nullable=False),
        sa.Column("ticket", _TEXT, server_default="", nullable=False),
        sa.Column("refusal", _TEXT, server_default="", nullable=False),
        sa.Column("not_before", _TEXT, server_default="", nullable=False),
        sa.PrimaryKeyConstraint("target", "sequence"),
    )
    op.create_index("deliveries_by_asset", "deliveries", ["target", "asset", "sequence"], unique=False)
    op.create_table(
        "deposits",
        sa.Column("asset", _TEXT, autoincrement=False, nullable=False),
        sa.Column("at", _TEXT, nullable=False),
        sa.Column("sip", _TEXT, nullable=False),
        sa.Column("error", _TEXT, nullable=False),
        sa.Column("agent", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("asset"),
    )
    op.create_table(
        "documents",
        sa.Column("id", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("kind", _TEXT, nullable=False),
        sa.Column("asset", _TEXT, nullable=False),
        sa.Column("part", _TEXT, nullable=False),
        sa.Column("date", _TEXT, nullable=False),
        sa.Column("stamp", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("documents_by_asset", "documents", ["asset"], unique=False)
    op.create_index("documents_by_date", "documents", ["kind", "date"], unique=False)
    op.create_index("documents_by_kind", "documents", ["kind", "id"], unique=False)
    op.create_index("documents_by_stamp", "documents", ["kind", "stamp"], unique=False)
    op.create_table(
        "events",
        sa.Column("sequence", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("id", _TEXT, nullable=False),
        sa.Column("kind", _TEXT, nullable=False),
        sa.Column("at", _TEXT, nullable=False),
        sa.Column("subject", _TEXT, nullable=False),
        sa.Column("details", sa.JSON(), nullable=False),
        sa.Column("container", _TEXT, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.PrimaryKeyConstraint("sequence"),
    )
    op.create_index("events_by_container", "events", ["container", "start"], unique=False)
    op.create_index("events_by_id", "events", ["id"], unique=True)
    op.create_index("events_by_subject", "events", ["subject", "sequence"], unique=False)
    op.create_index("events_by_time", "events", ["kind", "at", "sequence"], unique=False)
    op.create_index(
        "events_damaged",
        "events",
        ["container"],
        unique=False,
        sqlite_where=sa.text("damaged = 1"),
        postgresql_where=sa.text("damaged"),
    )
    op.create_table(
        "failures",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("identifier", _TEXT, autoincrement=False, nullable=False),
        sa.Column("datestamp", _TEXT, nullable=False),
        sa.Column("sha256", _TEXT, nullable=False),
        sa.Column("gist", _TEXT, nullable=False),
        sa.Column("first_at", _TEXT, nullable=False),
        sa.Column("last_at", _TEXT, nullable=False),
        sa.Column("dismissed", _TEXT, nullable=False),
        sa.Column("attempts", _INTEGER, nullable=False),
        sa.Column("repeated", sa.Boolean(), nullable=False),
        sa.Column("problems", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("source", "identifier"),
    )
    op.create_table(
        "log_outbox",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("log", _TEXT, autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("rows", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("source", "log"),
    )
    op.create_table(
        "positions",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("url", _TEXT, autoincrement=False, nullable=False),
        sa.Column("prefix", _TEXT, autoincrement=False, nullable=False),
        sa.Column("spec", _TEXT, autoincrement=False, nullable=False),
        sa.Column("position", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("source", "url", "prefix", "spec"),
    )
    op.create_table(
        "records",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("identifier", _TEXT, autoincrement=False, nullable=False),
        sa.Column("asset", _TEXT, nullable=False),
        sa.Column("datestamp", _TEXT, nullable=False),
        sa.Column("sha256", _TEXT, nullable=False),
        sa.Column("gist", _TEXT, nullable=False),
        sa.Column("outcome", _TEXT, nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("source", "identifier"),
        sqlite_with_rowid=False,
    )
    op.create_index("records_by_asset", "records", ["source", "asset"], unique=False)
    op.create_table(
        "runs",
        sa.Column("job", _TEXT, autoincrement=False, nullable=False),
        sa.Column("name", _TEXT, autoincrement=False, nullable=False),
        sa.Column("started", _TEXT, nullable=False),
        sa.Column("succeeded", _TEXT, nullable=False),
        sa.Column("error", _TEXT, nullable=False),
        sa.Column("not_before", _TEXT, nullable=False),
        sa.Column("alerted", _TEXT, nullable=False),
        sa.Column("bookmark", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("job", "name"),
    )
    op.create_table(
        "set_members",
        sa.Column("spec", _TEXT, autoincrement=False, nullable=False),
        sa.Column("stamp", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.PrimaryKeyConstraint("spec", "stamp", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sets", sa.Column("spec", _TEXT, autoincrement=False, nullable=False), sa.PrimaryKeyConstraint("spec")
    )
    op.create_table(
        "targets",
        sa.Column("name", _TEXT, autoincrement=False, nullable=False),
        sa.Column("sources", _TEXT, nullable=False),
        sa.Column("queued_through", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "totals",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("day", _TEXT, autoincrement=False, nullable=False),
        sa.Column("assets", sa.BigInteger(), nullable=False),
        sa.Column("deleted", sa.BigInteger(), nullable=False),
        sa.Column("versions", sa.BigInteger(), nullable=False),
        sa.Column("bytes", sa.BigInteger(), nullable=False),
        sa.Column("failures", sa.BigInteger(), nullable=False),
        sa.Column("signature", sa.BigInteger(), nullable=False),
        sa.Column("checksum", sa.BigInteger(), nullable=False),
        sa.Column("none", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("source", "day"),
    )
    op.create_table(
        "versions",
        sa.Column("sequence", _INTEGER, autoincrement=False, nullable=False),
        sa.Column("package_id", _TEXT, nullable=False),
        sa.Column("asset", _TEXT, nullable=False),
        sa.Column("stamp", _TEXT, nullable=False),
        sa.Column("source", _TEXT, nullable=False),
        sa.Column("access", _TEXT, nullable=False),
        sa.Column("sets", _TEXT, nullable=False),
        sa.Column("verified", _TEXT, nullable=False),
        sa.Column("number", _INTEGER, nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.Column("newest", sa.Boolean(), nullable=False),
        sa.Column("container", _TEXT, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("datestamp", _TEXT, nullable=False),
        sa.Column("summary", _TEXT, nullable=False),
        sa.Column("files", _TEXT, nullable=False),
        sa.Column("metadata", _TEXT, nullable=False),
        sa.Column("harvest_container", _TEXT, nullable=False),
        sa.Column("harvest_start", sa.BigInteger(), nullable=False),
        sa.Column("harvest_length", sa.BigInteger(), nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.Column("harvest_damaged", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.PrimaryKeyConstraint("sequence"),
    )
    op.create_index("versions_by_asset", "versions", ["asset", "sequence"], unique=False)
    op.create_index("versions_by_container", "versions", ["container", "start"], unique=False)
    op.create_index("versions_by_datestamp", "versions", ["datestamp", "sequence"], unique=False)
    op.create_index("versions_by_harvest_container", "versions", ["harvest_container", "harvest_start"], unique=False)
    op.create_index("versions_by_package", "versions", ["package_id"], unique=not is_postgres, postgresql_using="hash")
    op.create_index("versions_by_stamp", "versions", ["stamp", "sequence"], unique=False)
    op.create_index("versions_by_tape", "versions", ["container", "datestamp", "sequence"], unique=False)
    op.create_index(
        "versions_damaged",
        "versions",
        ["container"],
        unique=False,
        sqlite_where=sa.text("damaged = 1"),
        postgresql_where=sa.text("damaged"),
    )
    op.create_index(
        "versions_harvest_damaged",
        "versions",
        ["harvest_container"],
        unique=False,
        sqlite_where=sa.text("harvest_damaged = 1"),
        postgresql_where=sa.text("harvest_damaged"),
    )
    op.create_table(
        "withdrawals",
        sa.Column("asset", _TEXT, autoincrement=False, nullable=False),
        sa.Column("at", _TEXT, nullable=False),
        sa.Column("reason", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("asset"),
    )
    if is_postgres:
        op.execute('CREATE TABLE search_words (id BIGINT NOT NULL, words TEXT COLLATE "C" NOT NULL)')
        op.execute("CREATE INDEX search_words_by_id ON search_words (id)")
        op.execute(
            "CREATE INDEX search_words_by_word ON search_words"
            " USING gin (array_to_tsvector(string_to_array(words, ' ')))"
        )
        return
    for kind in ("entities", "representations", "files"):
        op.execute(
            f"CREATE VIRTUAL TABLE search_{kind} USING fts5(title, creator, subject, description, publisher,"
            " contributor, date, type, format, identifier, source, language, relation, coverage, rights, other, whole,"
            " tokenize='unicode61 remove_diacritics 2', columnsize=0)"
        )
