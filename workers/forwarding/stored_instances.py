"""A job's files, as delivery and retrieval choose among them."""

from functools import partial

from sqlalchemy import or_

from workers.catalog import originals
from workers.catalog.store import Store
from workers.database.tables import jobs
from workers.forwarding.forms import StoredFile, StoredInstance
from workers.jobs import queries
from workers.jobs.records import Channel, Job
from workers.pipeline.models.report import JPEG_MODEL, Fidelity


def of(store: Store, job: Job) -> StoredInstance:
    result = original = None
    if job.result_file and job.result_sha256 and job.transfer_syntax and job.fidelity:
        path, fetch = store.files.path(job.result_file), partial(originals.fetch_result, store, job)
        is_jpeg = (job.quality or {}).get("codec") == JPEG_MODEL
        result = StoredFile(
            path, job.result_sha256, job.transfer_syntax, Fidelity(job.fidelity), fetch, is_jpeg
        )
    if job.has_original:
        on_disk = store.files.path(job.original_file) if job.original_file else None
        fetch = partial(originals.fetch, store, job)
        original = StoredFile(
            on_disk, job.original_sha256, job.original_transfer_syntax, Fidelity.LOSSLESS, fetch
        )
    return StoredInstance(job.sop_class_uid, result, original)


def find(store: Store, study: str, series: str | None = None, instance: str | None = None) -> list[Job]:
    """One job for each UID: of those that still have a file, the first that came, trials apart."""
    wanted = [jobs.c.study_instance_uid == study, jobs.c.door != Channel.TRIAL]
    wanted.append(or_(jobs.c.original_file.is_not(None), jobs.c.result_file.is_not(None)))
    if series:
        wanted.append(jobs.c.series_instance_uid == series)
    if instance:
        wanted.append(or_(jobs.c.sop_instance_uid == instance, jobs.c.result_sop_instance_uid == instance))
    first: dict[str, Job] = {}
    for job in reversed(queries.jobs_where(store, *wanted)):
        first.setdefault(job.sop_instance_uid, job)
    return list(first.values())
