"""The tables of pulls."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    Table,
    Text,
)

from workers.database.tables.schema import Serial, lease_columns, metadata, partial_index

PULL_AMOUNTS = ("instances", "received", "already_held", "failed", "input_bytes", "output_bytes")

pulls = Table(
    "pulls",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("peer", Text, nullable=False),
    Column("match_keys", JSON, nullable=False),
    Column("state", Text, nullable=False, index=True),
    Column("created_at", Double, nullable=False),
    Column("finished_at", Double),
    Column("resumed_at", Double),
    Column("studies_settled_before", BigInteger, nullable=False, default=0),
    # The search for studies, and who is doing it
    Column("search", JSON, nullable=False),
    Column("searching", Boolean, nullable=False),
    *lease_columns(),
    # Why it waits
    Column("waiting", Text),
    Column("error", Text),
    Column("errors", Integer, nullable=False, default=0),
    Column("retry_at", Double, nullable=False, default=0),
    Column("paced_until", Double, nullable=False, default=0),
    # Sums over its studies
    *(
        Column(name, BigInteger, nullable=False, default=0)
        for name in ("studies", "studies_done", "studies_failed", "studies_compressing", *PULL_AMOUNTS)
    ),
)

pull_studies = Table(
    "pull_studies",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("pull", BigInteger, ForeignKey("pulls.number"), nullable=False),
    Column("study_instance_uid", Text, nullable=False),
    Column("study_date", Text, nullable=False),
    Column("accession_number", Text, nullable=False),
    Column("modalities", Text, nullable=False),
    Column("counted", BigInteger),
    Column("state", Text, nullable=False),
    Column("attempts", Integer, nullable=False, default=0),
    Column("due_at", Double, nullable=False, default=0),
    Column("started_at", Double),
    *lease_columns(),
    Column("reason", Text),
    Column("compressing", Boolean, nullable=False, default=False),
    *(Column(name, BigInteger, nullable=False, default=0) for name in PULL_AMOUNTS),
    Index(None, "study_instance_uid", "pull", unique=True),
    Index(None, "pull", "number"),
    Index(None, "pull", "state", "due_at", "number"),
    partial_index("lease_until", where="lease_until IS NOT NULL"),
    partial_index("number", where="compressing", name="ix_pull_studies_compressing"),
)

pull_instances = Table(
    "pull_instances",
    metadata,
    Column("study", BigInteger, ForeignKey("pull_studies.number"), primary_key=True),
    Column("sop_instance_uid", Text, primary_key=True, index=True),
    Column("series_instance_uid", Text, nullable=False),
    Column("reason", Text),
    comment="Those that a pull has asked for, until they have come",
)
