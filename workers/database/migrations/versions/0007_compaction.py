"""Compaction and the scrub."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_INDEXES = {
    "ix_jobs_to_compact": (
        ["outcome", "number"],
        "compaction IS NULL AND original_file IS NOT NULL AND fidelity = 'lossless'",
    ),
    "ix_jobs_compaction_failed": (["number"], "compaction = 'failed'"),
}


def upgrade() -> None:
    op.add_column("jobs", sa.Column("compaction", sa.Text()))
    op.add_column("jobs", sa.Column("compaction_reason", sa.Text()))
    op.add_column("totals", sa.Column("recoded_bytes", sa.BigInteger(), nullable=False, server_default="0"))
    for name, (columns, condition) in _INDEXES.items():
        where = sa.text(condition)
        op.create_index(name, "jobs", columns, sqlite_where=where, postgresql_where=where)
    op.create_table(
        "compactions",
        sa.Column("job_id", sa.Text(), nullable=False),
        sa.Column("worker", sa.Text()),
        sa.Column("lease", sa.Text()),
        sa.Column("due_at", sa.Double(), nullable=False),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("interruptions", sa.Integer(), nullable=False),
        sa.Column("cause", sa.Text()),
        sa.Column("leftovers", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_compactions_job_id")),
        sa.PrimaryKeyConstraint("job_id", name=op.f("pk_compactions")),
    )
    op.create_table(
        "damaged_files",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("job_id", sa.Text(), nullable=False),
        sa.Column("condition", sa.Text(), nullable=False),
        sa.Column("checked_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_damaged_files")),
    )
    op.create_table(
        "scrub",
        sa.Column("id", sa.Integer(), nullable=False, autoincrement=False),
        sa.Column("started_at", sa.Double(), nullable=False),
        sa.Column("position", sa.BigInteger()),
        sa.Column("finished_at", sa.Double()),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_scrub")),
    )
