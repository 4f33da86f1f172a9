"""Pulls, their studies, and the instances that they still want."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"

_AMOUNTS = "instances received already_held failed input_bytes output_bytes"


def _required(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: Any, names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=True) for name in names.split()]


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
    op.create_table(
        "pulls",
        *_required(serial, "number"),
        *_required(sa.Text(), "id peer state"),
        *_required(sa.JSON(), "match_keys search"),
        *_required(sa.Boolean(), "searching"),
        *_required(sa.Double(), "created_at retry_at paced_until"),
        *_optional(sa.Double(), "finished_at resumed_at lease_until"),
        *_optional(sa.Text(), "worker lease waiting error"),
        *_required(sa.Integer(), "errors"),
        *_required(sa.BigInteger(), "studies studies_done studies_failed studies_compressing"),
        *_required(sa.BigInteger(), f"studies_settled_before {_AMOUNTS}"),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_pulls")),
        sa.UniqueConstraint("id", name=op.f("uq_pulls_id")),
    )
    op.create_table(
        "pull_studies",
        *_required(serial, "number"),
        *_required(sa.BigInteger(), f"pull {_AMOUNTS}"),
        *_required(sa.Text(), "study_instance_uid study_date accession_number modalities state"),
        *_optional(sa.BigInteger(), "counted"),
        *_required(sa.Integer(), "attempts"),
        *_required(sa.Double(), "due_at"),
        *_optional(sa.Double(), "started_at lease_until"),
        *_optional(sa.Text(), "worker lease reason"),
        *_required(sa.Boolean(), "compressing"),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_pull_studies")),
        sa.ForeignKeyConstraint(["pull"], ["pulls.number"], name=op.f("fk_pull_studies_pull")),
    )
    op.create_table(
        "pull_instances",
        *_required(sa.BigInteger(), "study"),
        *_required(sa.Text(), "sop_instance_uid series_instance_uid"),
        *_optional(sa.Text(), "reason"),
        sa.PrimaryKeyConstraint("study", "sop_instance_uid", name=op.f("pk_pull_instances")),
        sa.ForeignKeyConstraint(["study"], ["pull_studies.number"], name=op.f("fk_pull_instances_study")),
        comment="Those that a pull has asked for, until they have come",
    )
    for table, columns, is_unique in (
        ("pulls", ["state"], False),
        ("pull_studies", ["study_instance_uid", "pull"], True),
        ("pull_studies", ["pull", "number"], False),
        ("pull_studies", ["pull", "state", "due_at", "number"], False),
        ("pull_instances", ["sop_instance_uid"], False),
    ):
        op.create_index(op.f("_".join(["ix", table, *columns])), table, columns, unique=is_unique)
    for name, column, condition in (
        ("ix_pull_studies_lease_until", "lease_until", "lease_until IS NOT NULL"),
        ("ix_pull_studies_compressing", "number", "compressing"),
    ):
        where = sa.text(condition)
        op.create_index(name, "pull_studies", [column], sqlite_where=where, postgresql_where=where)
