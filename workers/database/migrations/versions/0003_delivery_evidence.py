"""One meaning for each of a delivery's times, the evidence that retention needs, and the store's id."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_CONVERSIONS = (
    # `due_at` was also the end of a lease, and the time to ask for commitment.
    "UPDATE deliveries SET lease = NULL WHERE lease IS NOT NULL",
    "UPDATE deliveries SET commitment_due_at = due_at, due_at = NULL"
    " WHERE state = 'delivered' AND due_at IS NOT NULL",
    "UPDATE deliveries SET pending_since = (SELECT finished_at FROM jobs WHERE jobs.id = job_id)"
    " WHERE state = 'pending' AND due_at IS NOT NULL",
    # A C-STORE status is evidence. An HTTP status was taken without reading the reply, and a folder has none.
    "UPDATE deliveries SET confirmed = (status IN ('0000', 'B000', 'B007'))"
    " WHERE state IN ('delivered', 'committed') AND status IS NOT NULL",
)


def upgrade() -> None:
    for column in (
        sa.Column("lease_until", sa.Double()),
        sa.Column("pending_since", sa.Double()),
        sa.Column("commitment_due_at", sa.Double()),
        sa.Column("commitment_failures", sa.Integer(), nullable=False, server_default="0"),
        sa.Column("aborted", sa.JSON(), nullable=False, server_default="[]"),
        sa.Column("cause", sa.Text()),
        sa.Column("confirmed", sa.Boolean()),
    ):
        op.add_column("deliveries", column)
    for statement in _CONVERSIONS:
        op.execute(statement)
    for name in ("pending_since", "commitment_due_at"):
        _partial_index(name, f"{name} IS NOT NULL")
    _partial_index("job_id", "NOT confirmed")
    op.add_column("destinations", sa.Column("marked_folder", sa.Text()))
    op.create_table(
        "store",
        sa.Column("id", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_store")),
    )


def _partial_index(column: str, condition: str) -> None:
    where = sa.text(condition)
    name = op.f(f"ix_deliveries_destination_{column}")
    op.create_index(name, "deliveries", ["destination", column], sqlite_where=where, postgresql_where=where)
