"""A database as release 0.2.0 would have it, with any number of jobs. They have no files on the disk."""

from sqlalchemy import text

from workers.database.connection import Database, migrate

_NUMBERS = "WITH RECURSIVE n(i) AS (SELECT CAST(1 AS BIGINT) UNION ALL SELECT i + 1 FROM n WHERE i < :count)"
_STATEMENTS = (
    # Every tenth is lossy, and the others are compacted. A study has 50.
    """INSERT INTO jobs (number, id, state, queue, created_at, finished_at, sop_class_uid, sop_instance_uid,
        series_instance_uid, study_instance_uid, accession_number, study_description, modality, frames, door,
        sender, input_bytes, original_transfer_syntax, original_file, original_sha256, request, profile,
        base_profile, options, attempts, due_at, outcome, fidelity, transfer_syntax, result_sop_instance_uid,
        output_bytes, seconds, quality, result_file, result_sha256, compaction)
    SELECT i, id, 'done', 'video', i, i, '1.2.840.10008.5.1.4.1.1.3.1', root || i, root || '1.' || i / 50,
        root || '0.' || i / 50, 'A' || i / 50, 'Transthoracic echo', 'US', 60, 'dicom', 'ECHO', 9000000,
        '1.2.840.10008.1.2.1', CASE WHEN is_lossy THEN 'originals/2026-01-01/00/' || id || '.dcm' END,
        id || id, '', 'archive', 'archive', '{}', 1, i, 'compressed',
        CASE WHEN is_lossy THEN 'lossy' ELSE 'lossless' END, '1.2.840.10008.1.2.4.80',
        root || CASE WHEN is_lossy THEN '2.' ELSE '' END || i, 3000000, 1,
        '{"codec": "pixel-model", "verified_frames": 60, "original_restorable": true, "video": null}',
        'results/2026-01-01/00/' || id || '-00000000.dcm', id || id,
        CASE WHEN NOT is_lossy THEN 'compacted' END
    FROM (SELECT i, i % 10 = 0 AS is_lossy, '1.2.826.0.1.3680043.8.498.1234567890123456.' AS root,
        substr(CAST(i * 2654435761 % 4294967296 AS TEXT) || 'a' || i
            || 'abcdefabcdefabcdefabcdefabcdef', 1, 32) AS id FROM n) AS each""",
    """INSERT INTO deliveries (number, job_id, destination, state, attempts, sent)
    SELECT number, id, 'pacs', 'delivered', 1, '[]' FROM jobs""",
    """INSERT INTO index_studies (number, uid) SELECT min(number), study_instance_uid FROM jobs
    GROUP BY study_instance_uid""",
    "INSERT INTO index_patients (study, patient_id) SELECT number, 'P' || number FROM index_studies",
    """INSERT INTO index_series (number, study, uid) SELECT min(number), min(number), series_instance_uid
    FROM jobs GROUP BY series_instance_uid""",
    """INSERT INTO index_instances (job, series, uid) SELECT j.number, s.number, sop_instance_uid
    FROM jobs j JOIN index_series s ON s.uid = j.series_instance_uid""",
    "INSERT INTO store (id) VALUES ('earlier')",
)


def fill(settings, count):
    settings.data.mkdir(parents=True, exist_ok=True)
    (settings.data / "store-id").write_text("earlier\n")
    database = Database(settings)
    with database.writing() as connection:
        migrate(connection, "0009")
        for statement in _STATEMENTS:
            connection.execute(text(f"{_NUMBERS} {statement}"), {"count": count})
    database.engine.dispose()
