"""Performing physicians in the index. One file of each stored series is read for them in the background."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    for name in ("performer", "performer_folded", "performer_words"):
        op.add_column("index_patients", sa.Column(name, sa.Text()))
    op.create_table(
        "index_unread_series",
        sa.Column("series", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.PrimaryKeyConstraint("series", name=op.f("pk_index_unread_series")),
        comment="Series that are indexed, but whose performing physicians are yet to be read",
    )
    op.execute(
        "INSERT INTO index_unread_series (series) "
        "SELECT number FROM index_series WHERE study IN (SELECT study FROM index_patients)"
    )
