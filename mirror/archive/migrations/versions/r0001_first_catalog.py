"""The first catalog."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "assets",
        sa.Column("identifier", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("upstream_number", sa.Integer(), nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("owner_origin", sa.Text(), nullable=False),
        sa.Column("origin", sa.Text(), nullable=False),
        sa.Column("origin_datestamp", sa.Text(), nullable=False),
        sa.Column("source_datestamp", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("identifier"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "containers",
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("sealed", sa.Boolean(), nullable=False),
        sa.Column("head_crc", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("audit_sequence", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("sha256", sa.Text(), server_default="", nullable=False),
        sa.Column("found", sa.Text(), server_default="", nullable=False),
        sa.Column("listed", sa.Text(), server_default="", nullable=False),
        sa.Column("accepted", sa.Text(), server_default="", nullable=False),
        sa.Column("fault", sa.Text(), server_default="", nullable=False),
        sa.Column("audited", sa.Text(), server_default="", nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_index("containers_by_state", "containers", ["sealed"], unique=False)
    op.create_table(
        "content_identifiers",
        sa.Column("identifier", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("fragment", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("identifier", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "copies",
        sa.Column("sha256", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("container", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("header_crc", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.text("0"), nullable=False),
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
        sa.Column("sha256", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("media_type", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("verified", sa.Text(), nullable=False),
        sa.Column("restricted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("sha256", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "delivered",
        sa.Column("asset", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("target", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("remote_id", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("asset", "target"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "deliveries",
        sa.Column("target", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("attempts", sa.Integer(), server_default="0", nullable=False),
        sa.Column("ticket", sa.Text(), server_default="", nullable=False),
        sa.Column("refusal", sa.Text(), server_default="", nullable=False),
        sa.Column("not_before", sa.Text(), server_default="", nullable=False),
        sa.PrimaryKeyConstraint("target", "sequence"),
    )
    op.create_index("deliveries_by_asset", "deliveries", ["target", "asset", "sequence"], unique=False)
    op.create_table(
        "deposits",
        sa.Column("asset", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("at", sa.Text(), nullable=False),
        sa.Column("sip", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("agent", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("asset"),
    )
    op.create_table(
        "documents",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=False, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("part", sa.Text(), nullable=False),
        sa.Column("date", sa.Text(), nullable=False),
        sa.Column("stamp", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("documents_by_asset", "documents", ["asset"], unique=False)
    op.create_index("documents_by_date", "documents", ["kind", "date"], unique=False)
    op.create_index("documents_by_kind", "documents", ["kind", "id"], unique=False)
    op.create_index("documents_by_stamp", "documents", ["kind", "stamp"], unique=False)
    op.create_table(
        "events",
        sa.Column(
            "sequence", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=False, nullable=False
        ),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("at", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("details", sa.JSON(), nullable=False),
        sa.Column("container", sa.Text(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.text("0"), nullable=False),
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
        sa.Column("source", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("identifier", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("datestamp", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("gist", sa.Text(), nullable=False),
        sa.Column("first_at", sa.Text(), nullable=False),
        sa.Column("last_at", sa.Text(), nullable=False),
        sa.Column("dismissed", sa.Text(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("repeated", sa.Boolean(), nullable=False),
        sa.Column("problems", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("source", "identifier"),
    )
    op.create_table(
        "log_outbox",
        sa.Column("source", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("log", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("rows", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("source", "log"),
    )
    op.create_table(
        "positions",
        sa.Column("source", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("url", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("prefix", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("spec", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("position", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("source", "url", "prefix", "spec"),
    )
    op.create_table(
        "records",
        sa.Column("source", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("identifier", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("datestamp", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("gist", sa.Text(), nullable=False),
        sa.Column("outcome", sa.Text(), nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("source", "identifier"),
        sqlite_with_rowid=False,
    )
    op.create_index("records_by_asset", "records", ["source", "asset"], unique=False)
    op.create_table(
        "runs",
        sa.Column("job", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("started", sa.Text(), nullable=False),
        sa.Column("succeeded", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("not_before", sa.Text(), nullable=False),
        sa.Column("alerted", sa.Text(), nullable=False),
        sa.Column("bookmark", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("job", "name"),
    )
    op.create_table(
        "set_members",
        sa.Column("spec", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("stamp", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.PrimaryKeyConstraint("spec", "stamp", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "sets", sa.Column("spec", sa.Text(), autoincrement=False, nullable=False), sa.PrimaryKeyConstraint("spec")
    )
    op.create_table(
        "targets",
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("sources", sa.Text(), nullable=False),
        sa.Column("queued_through", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "totals",
        sa.Column("source", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("day", sa.Text(), autoincrement=False, nullable=False),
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
        sa.Column(
            "sequence", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), autoincrement=False, nullable=False
        ),
        sa.Column("package_id", sa.Text(), nullable=False),
        sa.Column("asset", sa.Text(), nullable=False),
        sa.Column("stamp", sa.Text(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("access", sa.Text(), nullable=False),
        sa.Column("sets", sa.Text(), nullable=False),
        sa.Column("verified", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("deleted", sa.Boolean(), nullable=False),
        sa.Column("newest", sa.Boolean(), nullable=False),
        sa.Column("container", sa.Text(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("length", sa.BigInteger(), nullable=False),
        sa.Column("datestamp", sa.Text(), nullable=False),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("files", sa.Text(), nullable=False),
        sa.Column("metadata", sa.Text(), nullable=False),
        sa.Column("harvest_container", sa.Text(), nullable=False),
        sa.Column("harvest_start", sa.BigInteger(), nullable=False),
        sa.Column("harvest_length", sa.BigInteger(), nullable=False),
        sa.Column("damaged", sa.Boolean(), server_default=sa.text("0"), nullable=False),
        sa.Column("harvest_damaged", sa.Boolean(), server_default=sa.text("0"), nullable=False),
        sa.PrimaryKeyConstraint("sequence"),
    )
    op.create_index("versions_by_asset", "versions", ["asset", "sequence"], unique=False)
    op.create_index("versions_by_container", "versions", ["container", "start"], unique=False)
    op.create_index("versions_by_datestamp", "versions", ["datestamp", "sequence"], unique=False)
    op.create_index("versions_by_harvest_container", "versions", ["harvest_container", "harvest_start"], unique=False)
    op.create_index("versions_by_package", "versions", ["package_id"], unique=True)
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
        sa.Column("asset", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("at", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("asset"),
    )
    for kind in ("entities", "representations", "files"):
        op.execute(
            f"CREATE VIRTUAL TABLE search_{kind} USING fts5(title, creator, subject, description, publisher,"
            " contributor, date, type, format, identifier, source, language, relation, coverage, rights, other, whole,"
            " tokenize='unicode61 remove_diacritics 2', columnsize=0)"
        )
