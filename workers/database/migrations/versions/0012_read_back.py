"""Reading back before deleting, and the commitments that we have given."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"

_INDEXES = {
    "read_back_due_at": "read_back_due_at IS NOT NULL",
    "read_back": "read_back_cause IS NOT NULL",
}


def upgrade() -> None:
    for name in ("read_back", "read_back_method", "read_back_cause"):
        op.add_column("deliveries", sa.Column(name, sa.Text()))
    for name in ("read_back_at", "read_back_due_at"):
        op.add_column("deliveries", sa.Column(name, sa.Double()))
    for name in ("read_back_failures", "times_missing"):
        op.add_column("deliveries", sa.Column(name, sa.Integer(), nullable=False, server_default="0"))
    for column, condition in _INDEXES.items():
        op.create_index(
            f"ix_deliveries_destination_{column}",
            "deliveries",
            ["destination", column],
            sqlite_where=sa.text(condition),
            postgresql_where=sa.text(condition),
        )
    op.create_table(
        "awaited_copies",
        sa.Column("sop_instance_uid", sa.Text(), nullable=False),
        sa.Column("delivery", sa.BigInteger(), nullable=False),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("asked_at", sa.Double(), nullable=False),
        _belongs_to("awaited_copies", "delivery", "deliveries"),
        sa.PrimaryKeyConstraint("sop_instance_uid", name=op.f("pk_awaited_copies")),
    )
    op.create_index(op.f("ix_awaited_copies_delivery"), "awaited_copies", ["delivery"])
    op.create_table(
        "given_commitments",
        sa.Column("instance", sa.BigInteger(), nullable=False),
        sa.Column("peer", sa.Text(), nullable=False),
        sa.Column("keeps_files", sa.Boolean(), nullable=False),
        _belongs_to("given_commitments", "instance", "instances"),
        sa.PrimaryKeyConstraint("instance", "peer", name=op.f("pk_given_commitments")),
    )
    op.create_table(
        "remote_copies",
        sa.Column("instance", sa.BigInteger(), nullable=False),
        sa.Column("destination", sa.Text(), nullable=False),
        _belongs_to("remote_copies", "instance", "instances"),
        sa.PrimaryKeyConstraint("instance", "destination", name=op.f("pk_remote_copies")),
    )


def _belongs_to(table: str, column: str, owner: str) -> sa.ForeignKeyConstraint:
    name = op.f(f"fk_{table}_{column}")
    return sa.ForeignKeyConstraint([column], [f"{owner}.number"], name=name, ondelete="CASCADE")
