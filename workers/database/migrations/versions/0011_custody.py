"""Corrections, rejection notes and the trash."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_INDEXES = {
    "ix_instances_unrecorded": ("instances", "number", "unrecorded"),
    "ix_index_studies_parted": ("index_studies", "uid", "part > 0"),
}


def upgrade() -> None:
    op.add_column("instances", sa.Column("patient_digest", sa.Text()))
    op.add_column("instances", sa.Column("state_at", sa.Double()))
    op.add_column(
        "instances", sa.Column("unrecorded", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    op.add_column("deletions", sa.Column("entry", sa.Text()))
    op.add_column("deletions", sa.Column("state", sa.Text()))
    for name, (table, column, condition) in _INDEXES.items():
        op.create_index(
            name, table, [column], sqlite_where=sa.text(condition), postgresql_where=sa.text(condition)
        )
    op.create_table(
        "rejections",
        sa.Column("sop_instance_uid", sa.Text(), nullable=False),
        sa.Column("note", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["note"], ["instances.number"], name=op.f("fk_rejections_note")),
        sa.PrimaryKeyConstraint("sop_instance_uid", "note", name=op.f("pk_rejections")),
    )
    op.create_index(op.f("ix_rejections_note"), "rejections", ["note"])
    op.execute(
        "UPDATE instances SET state_at = received_at, unrecorded = true "
        "WHERE state <> 'current' AND id IS NOT NULL"
    )
