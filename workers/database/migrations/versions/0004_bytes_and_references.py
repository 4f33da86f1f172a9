"""The bytes that each destination took, and the references between instances."""

from collections import Counter

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_BATCH = 1000
_deliveries = sa.table(
    "deliveries", *map(sa.column, ("number", "job_id", "destination", "state")), sa.column("sent", sa.JSON)
)
_jobs = sa.table("jobs", *map(sa.column, ("id", "input_bytes", "output_bytes")))
_destinations = sa.table("destinations", *map(sa.column, ("name", "received_bytes", "sent_bytes")))


def upgrade() -> None:
    for name in ("received_bytes", "sent_bytes"):
        op.add_column("destinations", sa.Column(name, sa.BigInteger(), nullable=False, server_default="0"))
    op.add_column(
        "deliveries", sa.Column("unchanged_due", sa.Boolean(), nullable=False, server_default=sa.false())
    )
    op.create_table(
        "job_references",
        sa.Column("job_id", sa.Text(), nullable=False),
        sa.Column("sop_instance_uid", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_job_references_job_id")),
        sa.PrimaryKeyConstraint("job_id", "sop_instance_uid", name=op.f("pk_job_references")),
    )
    op.create_index(op.f("ix_job_references_sop_instance_uid"), "job_references", ["sop_instance_uid"])
    _count_earlier_deliveries(op.get_bind())


def _count_earlier_deliveries(connection: sa.Connection) -> None:
    """The size of a stored file is known. That of a form made for one delivery is not, and is left out."""
    received, sent, last = Counter[str](), Counter[str](), 0
    taken = sa.select(_deliveries, _jobs).where(
        _jobs.c.id == _deliveries.c.job_id, _deliveries.c.state.in_(["delivered", "committed"])
    )
    change = sa.update(_deliveries).where(_deliveries.c.number == sa.bindparam("row"))
    while rows := connection.execute(
        taken.where(_deliveries.c.number > last).order_by(_deliveries.c.number).limit(_BATCH)
    ).all():
        last, changes = rows[-1].number, []
        for row in rows:
            sizes = {"result": row.output_bytes, "original": row.input_bytes}
            forms = [each | {"bytes": sizes.get(each["form"])} for each in row.sent]
            if forms and all(each["bytes"] for each in forms):
                changes.append({"row": row.number, "sent": forms})
                received[row.destination] += row.input_bytes
                sent[row.destination] += sum(each["bytes"] for each in forms)
        if changes:
            connection.execute(change, changes)
    for name in received:
        totals = {"received_bytes": received[name], "sent_bytes": sent[name]}
        connection.execute(sa.update(_destinations).where(_destinations.c.name == name).values(totals))
