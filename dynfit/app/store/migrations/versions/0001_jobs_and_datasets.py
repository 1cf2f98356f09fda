"""Jobs and data sets."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    _create_resource(
        "datasets",
        sa.Column("row_count", sa.BigInteger, nullable=False),
        sa.Column("column_names", sa.JSON, nullable=False),
        sa.Column("read_as", sa.JSON, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    _create_resource(
        "jobs",
        sa.Column("method", sa.Text, nullable=False),
        sa.Column("dataset_id", sa.String(32), sa.ForeignKey("datasets.id", name="fk_jobs_dataset_id")),
        sa.Column("idempotency_key", sa.String(255)),
        sa.Column("fingerprint", sa.String(64)),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("lost_attempts", sa.Integer, nullable=False),
        sa.Column("lease_until", sa.DateTime(timezone=True)),
        sa.Column("started_at", sa.DateTime(timezone=True)),
        sa.Column("finished_at", sa.DateTime(timezone=True)),
        sa.Column("progress", sa.JSON),
        sa.Column("error", sa.Text),
        sa.UniqueConstraint("idempotency_key", name="uq_jobs_idempotency_key"),
    )
    op.create_index("ix_jobs_status_serial", "jobs", ["status", "serial"])
    op.create_index("ix_jobs_dataset_id_serial", "jobs", ["dataset_id", "serial"])
    _create_job_content("documents")
    _create_job_content("results")
    _create_job_content("trace_entries", sa.Column("iteration", sa.BigInteger, nullable=False))


def _create_resource(name: str, *items: sa.schema.SchemaItem) -> None:
    op.create_table(
        name,
        sa.Column("serial", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("id", sa.String(32), nullable=False),
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("name", sa.Text),
        *items,
        sa.UniqueConstraint("id", name=f"uq_{name}_id"),
        sqlite_autoincrement=True,
    )


def _create_job_content(name: str, *keys: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("job_id", sa.String(32), nullable=False),
        *keys,
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("job_id", *(key.name for key in keys), name=f"pk_{name}"),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=f"fk_{name}_job_id", ondelete="CASCADE"),
    )
