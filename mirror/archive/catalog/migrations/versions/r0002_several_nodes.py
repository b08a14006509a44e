"""What several nodes share, and an index that answers the audit by itself."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

_TEXT = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "facts",
        sa.Column("name", _TEXT, autoincrement=False, nullable=False),
        sa.Column("value", _TEXT, nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "vault",
        sa.Column("name", _TEXT, autoincrement=False, nullable=False),
        sa.Column("value", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "log_parts",
        sa.Column("source", _TEXT, autoincrement=False, nullable=False),
        sa.Column("log", _TEXT, autoincrement=False, nullable=False),
        sa.Column("number", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("rows", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("source", "log", "number"),
    )
    op.drop_index("copies_by_container", "copies")
    op.create_index("copies_by_container", "copies", ["container", "start", "length", "header_crc"])
