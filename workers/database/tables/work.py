"""The tables of work on instances: jobs, compactions, deliveries and commitments, and their totals."""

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
    false,
)

from workers.database.tables.schema import Serial, lease_columns, metadata, partial_index

TO_COMPACT = "to_compact"
COMPACTION_FAILED = "compaction = 'failed'"
"""A query must have a partial index's condition word for word, or SQLite does not use the index."""

jobs = Table(
    "jobs",
    metadata,
    Column("number", Serial, ForeignKey("instances.number"), primary_key=True, autoincrement=False),
    Column("id", Text, nullable=False, unique=True),
    Column("state", Text, nullable=False),
    Column("queue", Text, nullable=False),
    Column("created_at", Double, nullable=False, index=True),
    Column("started_at", Double),
    Column("finished_at", Double),
    # What to do
    Column("request", Text, nullable=False),
    Column("parent_id", Text),
    Column("rule", Text),
    Column("profile", Text, nullable=False),
    Column("base_profile", Text, nullable=False),
    Column("options", JSON, nullable=False),
    # Who is doing it
    Column("attempts", Integer, nullable=False, default=0),
    Column("due_at", Double, nullable=False),
    *lease_columns(),
    # Its report
    Column("outcome", Text),
    Column("fidelity", Text),
    Column("transfer_syntax", Text),
    Column("result_sop_instance_uid", Text),
    Column("result_sha256", Text),
    Column("output_bytes", BigInteger),
    Column("seconds", Double),
    Column("reason", Text),
    Column("repairs", JSON, nullable=False, server_default="[]"),
    Column("quality", JSON(none_as_null=True)),
    Column("to_compact", Boolean, nullable=False, default=False),
    Column("compaction", Text),
    Column("compaction_reason", Text),
    partial_index("outcome", "number", where=TO_COMPACT, name="ix_jobs_to_compact"),
    partial_index("number", where=COMPACTION_FAILED, name="ix_jobs_compaction_failed"),
    Index(None, "state", "number"),
)

deliveries = Table(
    "deliveries",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("instance_id", Text, ForeignKey("instances.id"), nullable=False),
    Column("destination", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("attempts", Integer, nullable=False, default=0),
    *lease_columns(),
    Column("due_at", Double),
    Column("pending_since", Double),
    Column("aborted", JSON, nullable=False, server_default="[]"),
    Column("status", Text),
    Column("cause", Text),
    Column("detail", Text),
    Column("sent", JSON, nullable=False, default=[]),
    Column("delivered_at", Double),
    Column("confirmed", Boolean),
    Column("unchanged_due", Boolean, nullable=False, server_default=false()),
    Column("only_unchanged", Boolean, nullable=False, server_default=false()),
    Column("in_background", Boolean, nullable=False, server_default=false()),
    Column("commitment_due_at", Double),
    Column("commitment_failures", Integer, nullable=False, server_default="0"),
    Column("committed_at", Double),
    Column("read_back", Text),
    Column("read_back_method", Text),
    Column("read_back_cause", Text),
    Column("read_back_at", Double),
    Column("read_back_due_at", Double),
    Column("read_back_failures", Integer, nullable=False, server_default="0"),
    Column("times_missing", Integer, nullable=False, server_default="0"),
    Index(None, "instance_id", "destination", unique=True),
    Index(None, "destination", "due_at"),
    Index(None, "state", "destination"),
    partial_index("destination", "in_background", "due_at", where="due_at IS NOT NULL"),
    partial_index("destination", "pending_since", where="pending_since IS NOT NULL"),
    partial_index("destination", "commitment_due_at", where="commitment_due_at IS NOT NULL"),
    partial_index("destination", "instance_id", where="NOT confirmed"),
    partial_index("destination", "read_back_due_at", where="read_back_due_at IS NOT NULL"),
    partial_index("destination", "read_back", where="read_back_cause IS NOT NULL"),
)

# The copies that a C-MOVE of ours is to bring to the listener, and the folder in scratch for each.
awaited_copies = Table(
    "awaited_copies",
    metadata,
    Column("sop_instance_uid", Text, primary_key=True),
    Column(
        "delivery",
        BigInteger,
        ForeignKey("deliveries.number", ondelete="CASCADE"),
        nullable=False,
        index=True,
    ),
    Column("folder", Text, nullable=False),
    Column("asked_at", Double, nullable=False),
)

# The destinations that took an instance unchanged, once its deliveries have been removed with its job.
remote_copies = Table(
    "remote_copies",
    metadata,
    Column("instance", BigInteger, ForeignKey("instances.number", ondelete="CASCADE"), primary_key=True),
    Column("destination", Text, primary_key=True),
)

given_commitments = Table(
    "given_commitments",
    metadata,
    Column("instance", BigInteger, ForeignKey("instances.number", ondelete="CASCADE"), primary_key=True),
    Column("peer", Text, primary_key=True),
    Column("keeps_files", Boolean, nullable=False),
)

instance_references = Table(
    "instance_references",
    metadata,
    Column("instance_id", Text, ForeignKey("instances.id"), primary_key=True),
    Column("sop_instance_uid", Text, primary_key=True, index=True),
)

commitments = Table(
    "commitments",
    metadata,
    Column("transaction_uid", Text, primary_key=True),
    Column("delivery", BigInteger, ForeignKey("deliveries.number"), primary_key=True, index=True),
)

commitment_requests = Table(
    "commitment_requests",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("peer", Text, nullable=False),
    Column("calling_ae", Text, nullable=False),
    Column("transaction_uid", Text, nullable=False),
    Column("instances", JSON, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("due_at", Double, nullable=False, index=True),
    Column("attempts", Integer, nullable=False),
    Column("cause", Text),
    *lease_columns(),
    comment="Peers' requests for Storage Commitment, until they have taken our report",
    sqlite_autoincrement=True,  # a number is never used again, since a late claim may still name it
)

destinations = Table(
    "destinations",
    metadata,
    Column("name", Text, primary_key=True),
    Column("paused", Boolean, nullable=False, default=False),
    Column("error", Text),
    Column("error_at", Double),
    Column("delivered_at", Double),
    Column("marked_folder", Text),
    Column("received_bytes", BigInteger, nullable=False, server_default="0"),
    Column("sent_bytes", BigInteger, nullable=False, server_default="0"),
)

totals = Table(
    "totals",
    metadata,
    Column("hour", BigInteger, primary_key=True),
    Column("modality", Text, primary_key=True),
    Column("profile", Text, primary_key=True),
    Column("outcome", Text, primary_key=True),
    Column("jobs", BigInteger, nullable=False),
    Column("fallbacks", BigInteger, nullable=False),
    Column("input_bytes", BigInteger, nullable=False),
    Column("output_bytes", BigInteger, nullable=False),
    Column("seconds", Double, nullable=False),
    Column("recoded_bytes", BigInteger, nullable=False, server_default="0"),
    comment="Done jobs, trials apart, summed by the first second of the hour in which they ended",
)

removed_deliveries = Table(
    "removed_deliveries",
    metadata,
    Column("destination", Text, primary_key=True),
    Column("state", Text, primary_key=True),
    Column("deliveries", BigInteger, nullable=False),
)

compactions = Table(
    "compactions",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
    *lease_columns(),
    Column("due_at", Double, nullable=False),
    Column("failures", Integer, nullable=False),
    Column("interruptions", Integer, nullable=False),
    Column("cause", Text),
)
