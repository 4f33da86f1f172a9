"""Peers' requests for Storage Commitment."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "commitment_requests",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("peer", "calling_ae", "transaction_uid")),
        sa.Column("instances", sa.JSON(), nullable=False),
        *(sa.Column(name, sa.Double(), nullable=False) for name in ("created_at", "due_at")),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("cause", sa.Text()),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_commitment_requests")),
        comment="Peers' requests for Storage Commitment, until they have taken our report",
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_commitment_requests_due_at"), "commitment_requests", ["due_at"])
