"""The tables of the catalog: what the store holds, and the index by which it is searched."""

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

from workers.database.tables.schema import Serial, metadata, partial_index

instances = Table(
    "instances",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("id", Text, unique=True),
    Column("state", Text, nullable=False),
    Column("derived_from", BigInteger, ForeignKey("instances.number")),
    Column("fidelity", Text, nullable=False),
    Column("flag", Text),
    Column("differing_attributes", JSON, nullable=False, default=[]),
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
    Column("received_at", Double, nullable=False),
    Column("input_bytes", BigInteger, nullable=False),
    Column("original_transfer_syntax", Text, nullable=False),
    Column("original_sha256", Text, nullable=False),
    Column("compacted", Boolean, nullable=False, default=False),
    Column("pixels_digest", Text),
    Column("attributes_digest", Text),
    Column("patient_digest", Text),
    Column("state_at", Double),
    Column("unrecorded", Boolean, nullable=False, server_default=false()),
    partial_index("number", where="unrecorded", name="ix_instances_unrecorded"),
    partial_index("derived_from", where="derived_from IS NOT NULL"),
    partial_index("flag", where="flag IS NOT NULL"),
)

files = Table(
    "files",
    metadata,
    Column("instance", BigInteger, ForeignKey("instances.number"), primary_key=True),
    Column("role", Text, primary_key=True),
    Column("key", Text, nullable=False),
    Column("size", BigInteger),
    Column("sha256", Text),
    Column("transfer_syntax", Text),
    Column("holds_jpeg", Boolean, nullable=False, default=False),
    Column("damage", Text),
    Column("rechecked_at", Double),
    partial_index("rechecked_at", where="damage IS NOT NULL", name="ix_files_damaged"),
)

deletions = Table(
    "deletions",
    metadata,
    Column("key", Text, primary_key=True),
    Column("instance", BigInteger, index=True),
    Column("reason", Text, nullable=False),
    Column("due_at", Double, nullable=False, index=True),
    Column("entry", Text),
    Column("state", Text),
)

rejections = Table(
    "rejections",
    metadata,
    Column("sop_instance_uid", Text, primary_key=True),
    Column("note", BigInteger, ForeignKey("instances.number"), primary_key=True, index=True),
)

scrub = Table(
    "scrub",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("started_at", Double, nullable=False),
    Column("position", BigInteger),
    Column("finished_at", Double),
)

# The query index. `index/keys.py` says which attribute each column holds; an empty one is NULL.


def _texts(*names: str) -> list[Column[str]]:
    return [Column(name, Text) for name in names]


index_studies = Table(
    "index_studies",
    metadata,
    Column("number", Serial, primary_key=True),
    Column("uid", Text, nullable=False),
    Column("part", Integer, nullable=False),
    *_texts("date", "time", "timezone", "accession_number", "study_id", "description"),
    Index(None, "date"),
    Index(None, "accession_number"),
    Index(None, "uid", "part", unique=True),
    partial_index("uid", where="part > 0", name="ix_index_studies_parted"),
    comment="One row for each study, and another part for each further patient that its instances name",
)

index_patients = Table(
    "index_patients",
    metadata,
    Column("study", Serial, ForeignKey("index_studies.number"), primary_key=True, autoincrement=False),
    *_texts("patient_id", "issuer", "birth_date", "birth_time", "sex", "age", "size", "weight"),
    *_texts("name", "name_folded", "name_words", "referrer", "referrer_folded", "referrer_words"),
    *_texts("performer", "performer_folded", "performer_words"),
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
    Column("instance", Serial, ForeignKey("instances.number"), primary_key=True, autoincrement=False),
    Column("series", BigInteger, ForeignKey("index_series.number"), nullable=False),
    *(Column(name, Integer) for name in ("instance_number", "pixel_rows", "pixel_columns", "bits_allocated")),
    *_texts("content_date", "content_time"),
    Index(None, "series"),
    comment="The current instances that have a file",
)

index_unread_series = Table(
    "index_unread_series",
    metadata,
    Column("series", BigInteger, primary_key=True, autoincrement=False),
    comment="Series that are indexed, but whose performing physicians are yet to be read",
)

index_backlog = Table(
    "index_backlog",
    metadata,
    Column("instance", Serial, ForeignKey("instances.number"), primary_key=True, autoincrement=False),
    comment="Instances whose files are yet to be read for the index",
)
