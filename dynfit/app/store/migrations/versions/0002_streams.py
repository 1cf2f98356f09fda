"""Streams and their traces."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "streams",
        sa.Column("serial", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("row_count", sa.BigInteger, nullable=False),
        sa.Column("step_count", sa.BigInteger, nullable=False),
        sa.Column("fingerprint", sa.String(64)),
        sa.Column("answer", sa.Text, nullable=False),
        sa.Column("state", sa.LargeBinary, nullable=False),
        sa.UniqueConstraint("id", name="uq_streams_id"),
        sqlite_autoincrement=True,
    )
    if op.get_context().dialect.name == "postgresql":
        # Floats hardly compress, and trying would be most of a large state's step.
        op.execute("ALTER TABLE streams ALTER COLUMN state SET STORAGE EXTERNAL")
    _create_stream_content("stream_documents")
    _create_stream_content("stream_trace_entries", "iteration")


def _create_stream_content(name: str, *keys: str) -> None:
    op.create_table(
        name,
        sa.Column("stream_id", sa.String(32), nullable=False),
        *(sa.Column(key, sa.BigInteger, nullable=False) for key in keys),
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("stream_id", *keys, name=f"pk_{name}"),
        sa.ForeignKeyConstraint(["stream_id"], ["streams.id"], name=f"fk_{name}_stream_id", ondelete="CASCADE"),
    )
