"""Deliveries that wait behind live ones, and those that may carry no changed pixels."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    for name in ("in_background", "only_unchanged"):
        op.add_column("deliveries", sa.Column(name, sa.Boolean(), nullable=False, server_default=sa.false()))
    op.execute(
        "UPDATE deliveries SET in_background = true WHERE state = 'pending' AND "
        "(SELECT door FROM instances WHERE id = instance_id) = 'pull'"
    )
    is_due = sa.text("due_at IS NOT NULL")
    op.create_index(
        "ix_deliveries_destination_in_background_due_at",
        "deliveries",
        ["destination", "in_background", "due_at"],
        sqlite_where=is_due,
        postgresql_where=is_due,
    )
