"""Deleting files, only by the site's rule and only on evidence that another copy exists."""

import os
from collections.abc import Iterator, Sequence

from sqlalchemy import ColumnElement, or_, select, update

from workers.codecs import syntaxes
from workers.delivery.folder import path_in
from workers.jobs import audit_log, integrity, queries
from workers.jobs.integrity import Condition
from workers.jobs.records import Delivery, DeliveryState, Flag, Job, JobState
from workers.jobs.store import Store
from workers.jobs.tables import deliveries, jobs
from workers.pipeline.report import Fidelity, Outcome

_DAY = 86_400
_BATCH = 500


def apply(store: Store) -> int:
    """Returns the number of jobs that lost a file."""
    rules, count = store.settings.retention, 0
    if rules.results_days is not None:
        cutoff = store.database.now() - rules.results_days * _DAY
        for job in _finished_before(store, cutoff, jobs.c.result_file.is_not(None)):
            count += _delete(store, job, cutoff, keep_result=False)
    if rules.originals_days is not None:
        cutoff = store.database.now() - rules.originals_days * _DAY
        replaced = (jobs.c.original_file.is_not(None), jobs.c.outcome == Outcome.COMPRESSED)
        for job in _finished_before(store, cutoff, *replaced):
            count += _delete(store, job, cutoff, keep_result=True)
    return count


def _finished_before(store: Store, cutoff: float, *conditions: ColumnElement[bool]) -> Iterator[Job]:
    # A PACS answers "stored" to a UID that it already has, and may drop the instance; so a conflict stays.
    unambiguous = or_(jobs.c.flag.is_(None), jobs.c.flag != Flag.UID_CONFLICT)
    wanted = [jobs.c.state == JobState.DONE, jobs.c.finished_at <= cutoff, unambiguous, *conditions]
    batch = queries.jobs_where(store, *wanted, limit=_BATCH)
    while batch:
        yield from batch
        batch = queries.jobs_where(store, *wanted, jobs.c.number < batch[-1].number, limit=_BATCH)


def _delete(store: Store, job: Job, cutoff: float, *, keep_result: bool) -> bool:
    if not _may_delete(store, job, queries.deliveries_of(store, [job.id])[job.id], cutoff, keep_result):
        return False
    if (
        keep_result
        and integrity.condition(store, job.result_file or "", job.result_sha256) is not Condition.INTACT
    ):
        return False
    columns = ["original_file"] if keep_result else ["original_file", "result_file", "mask_file"]
    with store.database.writing() as connection:
        # Judged again under the job's lock: a retry may have come since.
        connection.execute(select(jobs.c.id).where(jobs.c.id == job.id).with_for_update())
        rows = connection.execute(select(deliveries).where(deliveries.c.job_id == job.id))
        if not _may_delete(store, job, [Delivery.of(row) for row in rows], cutoff, keep_result):
            return False
        connection.execute(update(jobs).where(jobs.c.id == job.id).values(dict.fromkeys(columns)))
        audit_log.add(connection, "retention", "delete-original" if keep_result else "delete-files", job.id)
    store.files.delete(*(getattr(job, column) for column in columns))
    return True


def _may_delete(
    store: Store, job: Job, sent_to: Sequence[Delivery], cutoff: float, keep_result: bool
) -> bool:
    if job.parent_id is not None:  # a copy of another job's original, and so nobody's only one
        return True
    if not sent_to or not all(_is_safe(store, job, delivery, cutoff) for delivery in sent_to):
        return False
    copies = [
        sent.fidelity
        for delivery in sent_to
        for sent in delivery.sent
        if not sent.omitted and _keeps_streams(job, sent.transfer_syntax)
    ]
    if keep_result and job.fidelity and _keeps_streams(job, job.transfer_syntax):
        copies.append(Fidelity(job.fidelity))
    return bool(copies) if store.settings.retention.after_loss else Fidelity.LOSSLESS in copies


def _keeps_streams(job: Job, transfer_syntax: str | None) -> bool:
    """What came as video may hold more than its frames, so a decoded copy never stands for it."""
    return (
        job.original_transfer_syntax not in syntaxes.VIDEO or transfer_syntax == job.original_transfer_syntax
    )


def _is_safe(store: Store, job: Job, delivery: Delivery, cutoff: float) -> bool:
    """The destination has proved, before `cutoff`, that it holds what was sent."""
    destination = store.settings.destinations.get(delivery.destination)
    if delivery.state is DeliveryState.COMMITTED:
        return bool(delivery.confirmed) and (delivery.committed_at or 0) <= cutoff
    if delivery.state is not DeliveryState.DELIVERED or (delivery.delivered_at or 0) > cutoff:
        return False
    if delivery.commitment_due_at is not None or (destination and destination.commitment):
        return False
    if delivery.confirmed is None and destination and (root := destination.folder):
        # Release 0.1.0 did not check that the folder's share was mounted, so the files must be seen.
        series = (job.study_instance_uid, job.series_instance_uid)
        return all(os.path.isfile(path_in(root, *series, sent.sop_instance_uid)) for sent in delivery.sent)  # noqa: PTH113 - it never raises
    return bool(delivery.confirmed)
