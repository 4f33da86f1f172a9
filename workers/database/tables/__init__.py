"""The database's tables. Times are seconds since 1970, UTC. A change here needs a migration."""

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

from workers.database.tables.pull_tables import PULL_AMOUNTS as PULL_AMOUNTS
from workers.database.tables.pull_tables import pull_instances as pull_instances
from workers.database.tables.pull_tables import pull_studies as pull_studies
from workers.database.tables.pull_tables import pulls as pulls
from workers.database.tables.schema import Serial, partial_index
from workers.database.tables.schema import metadata as metadata

TO_COMPACT = "compaction IS NULL AND original_file IS NOT NULL AND fidelity = 'lossless'"
COMPACTION_FAILED = "compaction = 'failed'"
"""A query must have a partial index's condition word for word, or SQLite does not use the index."""

store = Table("store", metadata, Column("id", Text, primary_key=True))

jobs = Table(
    "jobs",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("state", Text, nullable=False),
    Column("queue", Text, nullable=False),
    Column("flag", Text),
    Column("created_at", Double, nullable=False, index=True),
    Column("started_at", Double),
    Column("finished_at", Double),
    # The instance as received
    Column("sop_class_uid", Text, nullable=False),
    Column("sop_instance_uid", Text, nullable=False, index=True),
    Column("series_instance_uid", Text, nullable=False, index=True),
    Column("study_instance_uid", Text, nullable=False, index=True),
    Column("accession_number", Text, nullable=False, index=True),
    Column("study_description", Text, nullable=False),
    Column("modality", Text, nullable=False),
    Column("frames", Integer, nullable=False),
    Column("door", Text, nullable=False),
    Column("sender", Text, nullable=False),
    Column("input_bytes", BigInteger, nullable=False),
    Column("original_transfer_syntax", Text, nullable=False),
    Column("original_file", Text),
    Column("original_sha256", Text, nullable=False),
    # What to do with it
    Column("request", Text, nullable=False),
    Column("parent_id", Text),
    Column("rule", Text),
    Column("profile", Text, nullable=False),
    Column("base_profile", Text, nullable=False),
    Column("options", JSON, nullable=False),
    # Who is doing it
    Column("attempts", Integer, nullable=False, default=0),
    Column("worker", Text),
    Column("lease", Text),
    Column("due_at", Double, nullable=False),
    # What came of it
    Column("outcome", Text),
    Column("fidelity", Text),
    Column("transfer_syntax", Text),
    Column("result_sop_instance_uid", Text, index=True),
    Column("output_bytes", BigInteger),
    Column("seconds", Double),
    Column("reason", Text),
    Column("repairs", JSON, nullable=False, server_default="[]"),
    Column("differing_attributes", JSON, nullable=False, server_default="[]"),
    Column("quality", JSON(none_as_null=True)),
    Column("result_file", Text),
    Column("result_sha256", Text),
    Column("mask_file", Text),
    Column("compaction", Text),
    Column("compaction_reason", Text),
    partial_index("outcome", "number", where=TO_COMPACT, name="ix_jobs_to_compact"),
    partial_index("number", where=COMPACTION_FAILED, name="ix_jobs_compaction_failed"),
    Index(None, "state", "number"),
    partial_index("flag", where="flag IS NOT NULL"),
    # One for each retention rule, so that none reads the jobs that it has already dealt with
    partial_index("outcome", "finished_at", where="original_file IS NOT NULL", name="ix_jobs_with_original"),
    partial_index("state", "finished_at", where="result_file IS NOT NULL", name="ix_jobs_with_result"),
    partial_index(
        "state",
        "finished_at",
        where="original_file IS NULL AND result_file IS NULL",
        name="ix_jobs_without_files",
    ),
)

deliveries = Table(
    "deliveries",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("job_id", Text, ForeignKey("jobs.id"), nullable=False),
    Column("destination", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("attempts", Integer, nullable=False, default=0),
    Column("lease", Text),
    Column("lease_until", Double),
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
    Column("commitment_due_at", Double),
    Column("commitment_failures", Integer, nullable=False, server_default="0"),
    Column("committed_at", Double),
    Index(None, "job_id", "destination", unique=True),
    Index(None, "destination", "due_at"),
    Index(None, "state", "destination"),
    partial_index("destination", "pending_since", where="pending_since IS NOT NULL"),
    partial_index("destination", "commitment_due_at", where="commitment_due_at IS NOT NULL"),
    partial_index("destination", "job_id", where="NOT confirmed"),
)

job_references = Table(
    "job_references",
    metadata,
    Column("job_id", Text, ForeignKey("jobs.id"), primary_key=True),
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
    Column("worker", Text),
    Column("lease", Text),
    Column("due_at", Double, nullable=False),
    Column("failures", Integer, nullable=False),
    Column("interruptions", Integer, nullable=False),
    Column("cause", Text),
    Column("leftovers", JSON, nullable=False),
)

damaged_files = Table(
    "damaged_files",
    metadata,
    Column("name", Text, primary_key=True),
    Column("job_id", Text, nullable=False),
    Column("condition", Text, nullable=False),
    Column("checked_at", Double, nullable=False),
)

scrub = Table(
    "scrub",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("started_at", Double, nullable=False),
    Column("position", BigInteger),
    Column("finished_at", Double),
)

tokens = Table(
    "tokens",
    metadata,
    Column("name", Text, primary_key=True),
    Column("sha256", Text, nullable=False, unique=True),
    Column("role", Text, nullable=False),
    Column("created_at", Double, nullable=False),
)

sessions = Table(
    "sessions",
    metadata,
    Column("sha256", Text, primary_key=True),
    Column("token_sha256", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
)

audit_log = Table(
    "audit_log",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("at", Double, nullable=False),
    Column("actor", Text, nullable=False),
    Column("address", Text),
    Column("action", Text, nullable=False),
    Column("target", Text, nullable=False, index=True),
)

# The query index. `index/keys.py` says which attribute each column holds; an empty one is NULL.


def _texts(*names: str) -> list[Column[str]]:
    return [Column(name, Text) for name in names]


index_studies = Table(
    "index_studies",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("uid", Text, nullable=False, unique=True),
    *_texts("date", "time", "timezone", "accession_number", "study_id", "description"),
    Index(None, "date"),
    Index(None, "accession_number"),
)

index_patients = Table(
    "index_patients",
    metadata,
    Column("study", Serial, ForeignKey("index_studies.number"), primary_key=True, autoincrement=False),
    *_texts("patient_id", "issuer", "birth_date", "birth_time", "sex", "age", "size", "weight"),
    *_texts("name", "name_folded", "name_words", "referrer", "referrer_folded", "referrer_words"),
    Index(None, "patient_id"),
    comment="Names and IDs, in a row for each study. Empty unless store.index_patients",
)

index_series = Table(
    "index_series",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("study", BigInteger, ForeignKey("index_studies.number"), nullable=False),
    Column("uid", Text, nullable=False, index=True),
    Column("series_number", Integer),
    *_texts("modality", "description", "date", "time", "step_date", "step_time", "body_part", "laterality"),
    *_texts("protocol", "manufacturer", "model", "station", "institution"),
    Index(None, "study", "uid", unique=True),
)

index_requests = Table(
    "index_requests",
    metadata,
    Column("series", BigInteger, ForeignKey("index_series.number"), primary_key=True),
    Column("item", Integer, primary_key=True),
    *_texts("step_id", "procedure_id"),
    comment="The items of a series' Request Attributes Sequence",
)

index_instances = Table(
    "index_instances",
    metadata,
    Column("job", Serial, ForeignKey("jobs.number"), primary_key=True, autoincrement=False),
    Column("series", BigInteger, ForeignKey("index_series.number"), nullable=False),
    Column("uid", Text, nullable=False),
    *(Column(name, Integer) for name in ("instance_number", "pixel_rows", "pixel_columns", "bits_allocated")),
    *_texts("content_date", "content_time"),
    Index(None, "series", "uid", unique=True),
    comment="Of the jobs of one UID that still have a file, the first",
)

index_backlog = Table(
    "index_backlog",
    metadata,
    Column("job", Serial, ForeignKey("jobs.number"), primary_key=True, autoincrement=False),
    comment="Jobs whose files are yet to be read for the index",
)
