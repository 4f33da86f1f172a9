"""The counts that outlast removed jobs, and an index for each retention rule."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_INDEXES = {
    "ix_jobs_with_original": ("outcome", "original_file IS NOT NULL"),
    "ix_jobs_with_result": ("state", "result_file IS NOT NULL"),
    "ix_jobs_without_files": ("state", "original_file IS NULL AND result_file IS NULL"),
}


def upgrade() -> None:
    op.create_table(
        "removed_deliveries",
        sa.Column("destination", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("deliveries", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("destination", "state", name=op.f("pk_removed_deliveries")),
    )
    for name, (column, condition) in _INDEXES.items():
        where = sa.text(condition)
        op.create_index(name, "jobs", [column, "finished_at"], sqlite_where=where, postgresql_where=where)
