"""The index of studies, series and instances. What is stored is only queued here: a worker reads it."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

_Serial = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_INDEXES = (
    ("index_studies", ["date"], False),
    ("index_studies", ["accession_number"], False),
    ("index_patients", ["patient_id"], False),
    ("index_series", ["uid"], False),
    ("index_series", ["study", "uid"], True),
    ("index_instances", ["series", "uid"], True),
)


def upgrade() -> None:
    _table(
        "index_studies",
        sa.Column("number", _Serial, nullable=False),
        sa.Column("uid", sa.Text(), nullable=False),
        *_texts("date time timezone accession_number study_id description"),
        sa.UniqueConstraint("uid", name=op.f("uq_index_studies_uid")),
        key=["number"],
    )
    _table(
        "index_patients",
        *_reference("index_patients", "study", "index_studies", _Serial),
        *_texts("patient_id issuer birth_date birth_time sex age size weight"),
        *_texts("name name_folded name_words referrer referrer_folded referrer_words"),
        key=["study"],
        comment="Names and IDs, in a row for each study. Empty unless store.index_patients",
    )
    _table(
        "index_series",
        sa.Column("number", _Serial, nullable=False),
        *_reference("index_series", "study", "index_studies", sa.BigInteger()),
        sa.Column("uid", sa.Text(), nullable=False),
        sa.Column("series_number", sa.Integer()),
        *_texts("modality description date time step_date step_time body_part laterality"),
        *_texts("protocol manufacturer model station institution"),
        key=["number"],
    )
    _table(
        "index_requests",
        *_reference("index_requests", "series", "index_series", sa.BigInteger()),
        sa.Column("item", sa.Integer(), nullable=False),
        *_texts("step_id procedure_id"),
        key=["series", "item"],
        comment="The items of a series' Request Attributes Sequence",
    )
    numbers = ("instance_number", "pixel_rows", "pixel_columns", "bits_allocated")
    _table(
        "index_instances",
        *_reference("index_instances", "job", "jobs", _Serial),
        *_reference("index_instances", "series", "index_series", sa.BigInteger()),
        sa.Column("uid", sa.Text(), nullable=False),
        *(sa.Column(name, sa.Integer()) for name in numbers),
        *_texts("content_date content_time"),
        key=["job"],
        comment="Of the jobs of one UID that still have a file, the first",
    )
    _table(
        "index_backlog",
        *_reference("index_backlog", "job", "jobs", _Serial),
        key=["job"],
        comment="Jobs whose files are yet to be read for the index",
    )
    for table, columns, unique in _INDEXES:
        op.create_index(op.f("_".join(["ix", table, *columns])), table, columns, unique=unique)
    op.execute(
        "INSERT INTO index_backlog (job) SELECT number FROM jobs"
        " WHERE door != 'trial' AND (original_file IS NOT NULL OR result_file IS NOT NULL)"
    )


def _table(name: str, *parts: Any, key: list[str], comment: str | None = None) -> None:
    op.create_table(name, *parts, sa.PrimaryKeyConstraint(*key, name=op.f(f"pk_{name}")), comment=comment)


def _texts(names: str) -> list[sa.Column[str]]:
    return [sa.Column(name, sa.Text()) for name in names.split()]


def _reference(table: str, column: str, target: str, kind: sa.BigInteger) -> list[Any]:
    return [
        sa.Column(column, kind, nullable=False, autoincrement=False),
        sa.ForeignKeyConstraint([column], [f"{target}.number"], name=op.f(f"fk_{table}_{column}")),
    ]
