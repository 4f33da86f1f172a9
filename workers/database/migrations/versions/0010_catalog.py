"""The catalog: instances and their files, apart from the jobs. No image file is touched.

The earlier tables are renamed, copied in batches and dropped. Each batch is committed, and a run that was
killed goes on after the last one.
"""

import json
import time
from typing import Any

import sqlalchemy as sa
from alembic import op

from workers import logs

revision = "0010"
down_revision = "0009"

BATCH = 20_000
_PROGRESS_SECONDS = 5
_SERIAL = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_REPLACED = (  # each before those that it refers to
    *("commitments", "deliveries", "job_references", "compactions", "index_backlog", "index_instances"),
    *("index_requests", "index_series", "index_patients", "index_studies", "jobs"),
)
_DESCRIBED = (
    "sop_class_uid, series_instance_uid, study_instance_uid, accession_number, study_description, modality, "
    "frames, door, sender"
)
_JOB = (
    "number, id, state, queue, created_at, started_at, finished_at, request, parent_id, rule, profile, "
    "base_profile, options, attempts, due_at, lease, outcome, fidelity, transfer_syntax, "
    "result_sop_instance_uid, result_sha256, output_bytes, seconds, reason, repairs, quality, compaction, "
    "compaction_reason"
)
_HAS_FILE = "(original_file IS NOT NULL OR result_file IS NOT NULL)"
_IS_DERIVED = "(fidelity <> 'lossless' AND result_file IS NOT NULL)"
_WITHIN = "number > :low AND number <= :high"
_ADD_INSTANCES = (
    f"INSERT INTO instances (number, id, state, derived_from, fidelity, flag, differing_attributes, "
    f"{_DESCRIBED}, received_at, sop_instance_uid, input_bytes, original_transfer_syntax, "
    "original_sha256, compacted) "
)
_ADD_FILES = "INSERT INTO files (instance, role, key, size, sha256, transfer_syntax, holds_jpeg) "
# The first job of a UID that still has a file answered for it, or else the first.
_ANSWERING = f"""(SELECT o.number FROM old_jobs o
    WHERE o.sop_instance_uid = j.sop_instance_uid AND o.door <> 'trial'
    ORDER BY CASE WHEN {_HAS_FILE} THEN 0 ELSE 1 END, o.number LIMIT 1)"""
_FROM_JOBS = (
    f"""{_ADD_INSTANCES} SELECT number, id,
        CASE WHEN door = 'trial' THEN 'trial' WHEN number = {_ANSWERING} THEN 'current'
            WHEN NOT {_HAS_FILE} THEN 'superseded'
            WHEN flag = 'uid-conflict' THEN 'conflict' ELSE 'duplicate' END,
        NULL, 'lossless', flag, differing_attributes, {_DESCRIBED}, created_at, sop_instance_uid, input_bytes,
        original_transfer_syntax, original_sha256,
        coalesce(compaction = 'compacted' AND result_file IS NOT NULL, false)
    FROM old_jobs j WHERE {_WITHIN}""",
    f"""{_ADD_INSTANCES} SELECT number + :last, NULL,
        (SELECT CASE WHEN state = 'duplicate' THEN 'current' ELSE state END
            FROM instances i WHERE i.number = j.number),
        number, fidelity, NULL, '[]', {_DESCRIBED}, created_at, result_sop_instance_uid, output_bytes,
        transfer_syntax, result_sha256, false
    FROM old_jobs j WHERE {_WITHIN} AND {_IS_DERIVED}""",
    f"""{_ADD_FILES} SELECT number, 'original', original_file, input_bytes, original_sha256,
        original_transfer_syntax, false FROM old_jobs WHERE {_WITHIN} AND original_file IS NOT NULL""",
    f"""{_ADD_FILES} SELECT CASE WHEN {_IS_DERIVED} THEN number + :last ELSE number END,
        'result', result_file, output_bytes, result_sha256, transfer_syntax,
        coalesce(CAST(quality AS TEXT) LIKE '%"jpeg-model"%', false)
    FROM old_jobs WHERE {_WITHIN} AND result_file <> coalesce(original_file, '')""",
    f"""{_ADD_FILES} SELECT number, 'mask', mask_file, NULL, NULL, NULL, false
    FROM old_jobs WHERE {_WITHIN} AND mask_file IS NOT NULL""",
    f"""INSERT INTO jobs ({_JOB}, worker, lease_until, to_compact) SELECT {_JOB},
        CASE WHEN state = 'running' THEN worker END, CASE WHEN state = 'running' THEN due_at END,
        coalesce(compaction IS NULL AND original_file IS NOT NULL AND fidelity = 'lossless', false)
    FROM old_jobs WHERE {_WITHIN}""",
)
_IS_CURRENT = "(SELECT state FROM instances WHERE instances.number = job) = 'current'"
_EMPTY_SERIES = """SELECT number FROM index_series s
    WHERE NOT EXISTS (SELECT 1 FROM index_instances WHERE series = s.number)"""
_EMPTY_STUDIES = (
    "SELECT number FROM index_studies s WHERE NOT EXISTS (SELECT 1 FROM index_series WHERE study = s.number)"
)
_LAST_STEPS = (
    "INSERT INTO commitments SELECT transaction_uid, delivery FROM old_commitments",
    "INSERT INTO instance_references SELECT job_id, sop_instance_uid FROM old_job_references",
    """INSERT INTO compactions (job_id, due_at, failures, interruptions, cause)
    SELECT job_id, 0, failures, interruptions, cause FROM old_compactions""",
    f"INSERT INTO index_backlog SELECT job FROM old_index_backlog WHERE {_IS_CURRENT}",
    f"DELETE FROM index_requests WHERE series IN ({_EMPTY_SERIES})",
    f"DELETE FROM index_series WHERE number IN ({_EMPTY_SERIES})",
    f"DELETE FROM index_patients WHERE study IN ({_EMPTY_STUDIES})",
    f"DELETE FROM index_studies WHERE number IN ({_EMPTY_STUDIES})",
    # Two jobs may have made the same derived instance, or a PACS may have sent one back.
    """UPDATE instances SET state = 'duplicate' WHERE derived_from IS NOT NULL AND state = 'current'
    AND EXISTS (SELECT 1 FROM instances o WHERE o.sop_instance_uid = instances.sop_instance_uid
        AND o.number < instances.number AND o.state = 'current'
        AND EXISTS (SELECT 1 FROM files WHERE instance = o.number))""",
    """UPDATE instances SET state = 'superseded' WHERE derived_from IS NULL AND state = 'current'
    AND sop_instance_uid IN (SELECT sop_instance_uid FROM instances
        WHERE derived_from IS NOT NULL AND state = 'current')""",
)
_INDEXES = (  # table, columns, whether unique, condition, name
    *(("instances", [f"{level}_instance_uid"], False, None, None) for level in ("sop", "series", "study")),
    ("instances", ["accession_number"], False, None, None),
    ("instances", ["derived_from"], False, "derived_from IS NOT NULL", None),
    ("instances", ["flag"], False, "flag IS NOT NULL", None),
    ("files", ["rechecked_at"], False, "damage IS NOT NULL", "ix_files_damaged"),
    ("deletions", ["instance"], False, None, None),
    ("deletions", ["due_at"], False, None, None),
    ("jobs", ["created_at"], False, None, None),
    ("jobs", ["state", "number"], False, None, None),
    ("jobs", ["outcome", "number"], False, "to_compact", "ix_jobs_to_compact"),
    ("jobs", ["number"], False, "compaction = 'failed'", "ix_jobs_compaction_failed"),
    ("deliveries", ["instance_id", "destination"], True, None, None),
    ("deliveries", ["destination", "due_at"], False, None, None),
    ("deliveries", ["state", "destination"], False, None, None),
    ("deliveries", ["destination", "pending_since"], False, "pending_since IS NOT NULL", None),
    ("deliveries", ["destination", "commitment_due_at"], False, "commitment_due_at IS NOT NULL", None),
    ("deliveries", ["destination", "instance_id"], False, "NOT confirmed", None),
    ("instance_references", ["sop_instance_uid"], False, None, None),
    ("commitments", ["delivery"], False, None, None),
    ("index_studies", ["date"], False, None, None),
    ("index_studies", ["accession_number"], False, None, None),
    ("index_studies", ["uid", "part"], True, None, None),
    ("index_patients", ["patient_id"], False, None, None),
    ("index_series", ["uid"], False, None, None),
    ("index_series", ["study", "uid"], True, None, None),
    ("index_instances", ["series"], False, None, None),
)


def upgrade() -> None:
    database = op.get_bind()
    if not sa.inspect(database).has_table("old_jobs"):
        _set_aside(database)
        _create_tables(database)
    last = database.scalar(sa.text("SELECT coalesce(max(number), 0) FROM old_jobs"))
    _copy_batches(database, "jobs", "number", "number", _FROM_JOBS, last=last)
    _copy(database, "deliveries", "number", {"instance_id": "job_id", "worker": "NULL"})
    _copy(database, "index_studies", "number", {"part": "0"})
    _copy(database, "index_patients", "study", {})
    _copy(database, "index_series", "number", {})
    _copy(database, "index_requests", "series", {})
    _copy(database, "index_instances", "instance", {"instance": "job"}, _IS_CURRENT)
    _finish(database, last)


def _set_aside(database: sa.Connection) -> None:
    """The new tables take the old ones' names, and those of their indexes."""
    inspector = sa.inspect(database)
    for table in _REPLACED:
        for index in inspector.get_indexes(table):
            if not index.get("duplicates_constraint") and index["column_names"] != ["sop_instance_uid"]:
                op.drop_index(str(index["name"]), table)
        if database.dialect.name == "postgresql":
            for key in (inspector.get_pk_constraint(table), *inspector.get_unique_constraints(table)):
                op.execute(f"ALTER INDEX {key['name']} RENAME TO old_{key['name']}")
    for table in _REPLACED:
        op.rename_table(table, f"old_{table}")
    for name in ("worker", "lease"):
        op.add_column("commitment_requests", sa.Column(name, sa.Text()))
    op.add_column("commitment_requests", sa.Column("lease_until", sa.Double()))


def _create_tables(database: sa.Connection) -> None:
    def like(table: str, *left_out: str) -> list[sa.Column[Any]]:
        """The columns of an earlier table."""
        return [
            sa.Column(
                each["name"],
                each["type"],
                nullable=each["nullable"],
                server_default=each["default"] and sa.text(each["default"]),
            )
            for each in sa.inspect(database).get_columns(f"old_{table}")
            if each["name"] not in left_out
        ]

    def required(kind: Any, *names: str) -> list[sa.Column[Any]]:
        return [sa.Column(name, kind, nullable=False) for name in names]

    def optional(kind: Any, *names: str) -> list[sa.Column[Any]]:
        return [sa.Column(name, kind) for name in names]

    def serial(name: str = "number", *, counts: bool = True) -> sa.Column[int]:
        return sa.Column(name, _SERIAL, nullable=False, autoincrement=counts)

    def create(
        table: str, key: str, *columns: sa.Column[Any], comment: str | None = None, **foreign: str
    ) -> None:
        keys = [sa.PrimaryKeyConstraint(*key.split(), name=op.f(f"pk_{table}"))]
        unique = [sa.UniqueConstraint("id", name=op.f(f"uq_{table}_id"))] * (table in ("jobs", "instances"))
        references = [
            sa.ForeignKeyConstraint([name], [to], name=op.f(f"fk_{table}_{name}"))
            for name, to in foreign.items()
        ]
        op.create_table(table, *columns, *keys, *unique, *references, comment=comment)

    moved = [
        *_DESCRIBED.split(", "),
        "sop_instance_uid",
        "input_bytes",
        "original_transfer_syntax",
        "original_sha256",
        "flag",
    ]
    create(
        "instances",
        "number",
        serial(),
        *(column for column in like("jobs") if column.name in moved),
        *optional(sa.Text, "id", "pixels_digest", "attributes_digest"),
        *required(sa.Text, "state", "fidelity"),
        *optional(sa.BigInteger, "derived_from"),
        *required(sa.JSON, "differing_attributes"),
        *required(sa.Double, "received_at"),
        *required(sa.Boolean, "compacted"),
        derived_from="instances.number",
    )
    create(
        "files",
        "instance role",
        *required(sa.BigInteger, "instance"),
        *required(sa.Text, "role", "key"),
        *optional(sa.BigInteger, "size"),
        *optional(sa.Text, "sha256", "transfer_syntax", "damage"),
        *required(sa.Boolean, "holds_jpeg"),
        *optional(sa.Double, "rechecked_at"),
        instance="instances.number",
    )
    create(
        "deletions",
        "key",
        *required(sa.Text, "key", "reason"),
        *optional(sa.BigInteger, "instance"),
        *required(sa.Double, "due_at"),
    )
    gone = ("number", "differing_attributes", "original_file", "result_file", "mask_file", *moved)
    create(
        "jobs",
        "number",
        serial(counts=False),
        *like("jobs", *gone),
        *optional(sa.Double, "lease_until"),
        *required(sa.Boolean, "to_compact"),
        number="instances.number",
    )
    create(
        "deliveries",
        "number",
        serial(),
        *required(sa.Text, "instance_id"),
        *like("deliveries", "number", "job_id"),
        *optional(sa.Text, "worker"),
        instance_id="instances.id",
    )
    create("commitments", "transaction_uid delivery", *like("commitments"), delivery="deliveries.number")
    references = required(sa.Text, "instance_id", "sop_instance_uid")
    create("instance_references", "instance_id sop_instance_uid", *references, instance_id="instances.id")
    create(
        "compactions",
        "job_id",
        *like("compactions", "leftovers"),
        *optional(sa.Double, "lease_until"),
        job_id="jobs.id",
    )
    parts = "One row for each study, and another part for each further patient that its instances name"
    create(
        "index_studies",
        "number",
        serial(),
        *like("index_studies", "number"),
        *required(sa.Integer, "part"),
        comment=parts,
    )
    names = "Names and IDs, in a row for each study. Empty unless store.index_patients"
    patients = (serial("study", counts=False), *like("index_patients", "study"))
    create("index_patients", "study", *patients, comment=names, study="index_studies.number")
    create("index_series", "number", serial(), *like("index_series", "number"), study="index_studies.number")
    items = "The items of a series' Request Attributes Sequence"
    create(
        "index_requests", "series item", *like("index_requests"), comment=items, series="index_series.number"
    )
    create(
        "index_instances",
        "instance",
        serial("instance", counts=False),
        *like("index_instances", "job", "uid"),
        comment="The current instances that have a file",
        instance="instances.number",
        series="index_series.number",
    )
    unread = "Instances whose files are yet to be read for the index"
    create(
        "index_backlog",
        "instance",
        serial("instance", counts=False),
        comment=unread,
        instance="instances.number",
    )


def _copy(
    database: sa.Connection, table: str, key: str, sources: dict[str, str], condition: str = "true"
) -> None:
    names = [column["name"] for column in sa.inspect(database).get_columns(table)]
    values, old_key = (sources.get(name, name) for name in names), sources.get(key, key)
    statement = f"""INSERT INTO {table} ({", ".join(names)}) SELECT {", ".join(values)} FROM old_{table}
        WHERE {old_key} > :low AND {old_key} <= :high AND {condition}"""
    _copy_batches(database, table, key, old_key, [statement])


def _copy_batches(
    database: sa.Connection,
    table: str,
    key: str,
    old_key: str,
    statements: list[str] | tuple[str, ...],
    **given: int,
) -> None:
    low = database.scalar(sa.text(f"SELECT coalesce(max({key}), 0) FROM {table}"))
    total, shown_at = database.scalar(sa.text(f"SELECT max({old_key}) FROM old_{table}")), time.monotonic()
    batch = f"SELECT {old_key} AS k FROM old_{table} WHERE {old_key} > :low ORDER BY {old_key} LIMIT {BATCH}"
    while high := database.scalar(sa.text(f"SELECT max(k) FROM ({batch}) AS batch"), {"low": low}):
        for statement in statements:
            database.execute(sa.text(statement), {"low": low, "high": high} | given)
        database.exec_driver_sql("COMMIT")
        if database.dialect.name == "sqlite":
            database.exec_driver_sql("BEGIN IMMEDIATE")
        if (low := high) < total and time.monotonic() - shown_at > _PROGRESS_SECONDS:
            shown_at = time.monotonic()
            logs.warning(f"upgrading the database: {100 * high // total}% of {table}")


def _finish(database: sa.Connection, last: int) -> None:
    if last > BATCH:
        logs.warning("upgrading the database: building its indexes")
    for table, columns, unique, condition, name in _INDEXES:
        where = sa.text(condition) if condition else None
        name = name or f"ix_{table}_{'_'.join(columns)}"
        op.create_index(op.f(name), table, columns, unique=unique, sqlite_where=where, postgresql_where=where)
    if database.dialect.name == "postgresql" and last:
        op.execute("ANALYZE instances, files, index_instances, index_series, index_studies")
    for statement in _LAST_STEPS:
        op.execute(statement)
    _carry_over_damage_and_leftovers(database)
    for table in _REPLACED:
        op.drop_table(f"old_{table}")
    op.drop_table("damaged_files")
    if database.dialect.name == "postgresql":
        for table in ("instances", "deliveries", "index_studies", "index_series"):
            sequence = f"pg_get_serial_sequence('{table}', 'number')"
            op.execute(f"SELECT setval({sequence}, coalesce(max(number), 0) + 1, false) FROM {table}")
    if last > BATCH:
        logs.warning("the database is upgraded")


def _carry_over_damage_and_leftovers(database: sa.Connection) -> None:
    of_job = """key = :key AND instance IN (SELECT number FROM instances WHERE id = :job
        UNION SELECT d.number FROM instances d JOIN instances s ON d.derived_from = s.number
        WHERE s.id = :job)"""
    for key, job, damage in database.execute(
        sa.text("SELECT name, job_id, condition FROM damaged_files")
    ).all():
        database.execute(
            sa.text(f"UPDATE files SET damage = :damage WHERE {of_job}"),
            {"key": key, "job": job, "damage": damage},
        )
    for job, leftovers in database.execute(
        sa.text("SELECT job_id, CAST(leftovers AS TEXT) FROM old_compactions")
    ).all():
        for key in set(json.loads(leftovers)):
            if not database.scalar(
                sa.text(f"SELECT count(*) FROM files WHERE {of_job}"), {"key": key, "job": job}
            ):
                database.execute(
                    sa.text("INSERT INTO deletions (key, reason, due_at) VALUES (:key, 'dropped', 0)"),
                    {"key": key},
                )
