"""What had to be repaired in a job's data set."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("jobs", sa.Column("repairs", sa.JSON(), nullable=False, server_default="[]"))
    op.add_column("jobs", sa.Column("differing_attributes", sa.JSON(), nullable=False, server_default="[]"))
