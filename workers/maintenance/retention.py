"""Deleting files, only by the site's rule and only on evidence that another copy exists."""

import fcntl
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlalchemy import ColumnElement, and_, case, or_, select, update

from workers.catalog import file_columns, integrity
from workers.catalog.index import entries
from workers.catalog.integrity import Condition
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import audit_log
from workers.database.tables import deliveries, jobs
from workers.jobs import queries
from workers.jobs.records import Delivery, DeliveryState, Flag, Job, JobState
from workers.maintenance import old_jobs
from workers.maintenance.old_jobs import DAY_SECONDS
from workers.net.folder import path_in
from workers.pipeline.models.report import Fidelity, Outcome
from workers.storage.files import KINDS

_LOCK = "retention.lock"


def apply(store: Store) -> int:
    """Returns the number of jobs that lost a file."""
    rules, count = store.settings.retention, 0
    for days, keep_result in ((rules.results_days, False), (rules.originals_days, True)):
        if days is None:
            continue
        cutoff = store.database.now() - days * DAY_SECONDS
        with (store.files.root / _LOCK).open("ab") as lock:
            for batch in old_jobs.finished_before(store, cutoff, *_candidates(cutoff, keep_result)):
                chosen = _choose(store, batch, cutoff, keep_result)
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    return count
                count += _delete(store, chosen, keep_result)
                fcntl.flock(lock, fcntl.LOCK_UN)
    return count


@contextmanager
def paused(data: Path) -> Iterator[None]:
    """No process deletes a file meanwhile. The lock is not made here: the caller may be another user."""
    if not (data / _LOCK).exists():
        yield
        return
    with (data / _LOCK).open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield


@contextmanager
def unless_paused(data: Path) -> Iterator[bool]:
    """Whether files may be deleted until the block ends."""
    with (data / _LOCK).open("ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_free = False
        else:
            is_free = True
        yield is_free


def remove_emptied_folders(store: Store, deleted: Iterable[str]) -> None:
    hours = {store.files.path(name).parent for name in deleted}
    _remove_if_empty([*hours, *{hour.parent for hour in hours}])


def remove_empty_folders(root: Path) -> None:
    for kind in KINDS:
        for pattern in ("*/*/", "*/"):
            _remove_if_empty((root / kind).glob(pattern))


def _remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _candidates(cutoff: float, keep_result: bool) -> list[ColumnElement[bool]]:
    """Lets the database pass over most jobs that must stay. It is `_may_delete` that decides."""
    if keep_result:
        has_files = [jobs.c.outcome == Outcome.COMPRESSED, jobs.c.original_file.is_not(None)]
    else:
        has_files = [jobs.c.state == JobState.DONE, jobs.c.result_file.is_not(None)]
    # A PACS answers "stored" to a UID that it already has, and may drop the instance; so a conflict stays.
    unambiguous = or_(jobs.c.flag.is_(None), jobs.c.flag != Flag.UID_CONFLICT)
    own = select(deliveries.c.number).where(deliveries.c.job_id == jobs.c.id)
    taken = and_(
        deliveries.c.state.in_([DeliveryState.DELIVERED, DeliveryState.COMMITTED]),
        deliveries.c.confirmed.is_not(False),
        deliveries.c.delivered_at <= cutoff,
    )
    all_taken = and_(own.exists(), ~own.where(case((taken, 0), else_=1) == 1).exists())
    return [*has_files, unambiguous, or_(jobs.c.parent_id.is_not(None), all_taken)]


def _choose(
    store: Store, batch: Sequence[Job], cutoff: float, keep_result: bool
) -> list[tuple[Job, list[Delivery]]]:
    sent_to = queries.deliveries_of(store, [job.id for job in batch])
    return [
        (job, sent_to[job.id])
        for job in batch
        if job.state is JobState.DONE and _may_delete(store, job, sent_to[job.id], cutoff, keep_result)
        if not keep_result
        or integrity.condition(store, job.result_file or "", job.result_sha256) is Condition.INTACT
    ]


def _delete(store: Store, chosen: Sequence[tuple[Job, list[Delivery]]], keep_result: bool) -> int:
    if not chosen:
        return 0
    columns = ["original_file"] if keep_result else [column.name for column in file_columns.of(jobs)]
    ids = [job.id for job, _ in chosen]
    with store.database.writing() as connection:
        # Only those that are still as they were judged, under their locks: a retry may have come since.
        locked = select(jobs).where(jobs.c.id.in_(ids)).with_for_update(skip_locked=True)
        now: dict[str, tuple[Job, list[Delivery]]] = {
            row.id: (Job.of(row), []) for row in connection.execute(locked)
        }
        theirs = select(deliveries).where(deliveries.c.job_id.in_(now)).order_by(deliveries.c.number)
        for row in connection.execute(theirs):
            now[row.job_id][1].append(Delivery.of(row))
        unchanged = {job.id: job for job, sent_to in chosen if now.get(job.id) == (job, sent_to)}
        if unchanged:
            connection.execute(update(jobs).where(jobs.c.id.in_(unchanged)).values(dict.fromkeys(columns)))
            if not keep_result:
                entries.remove(store, connection, unchanged.values())
            action = "delete-original" if keep_result else "delete-files"
            audit_log.add(connection, "retention", action, *unchanged)
    names = {getattr(job, column) for job in unchanged.values() for column in columns} - {None}
    store.files.delete(*names)
    remove_emptied_folders(store, names)
    return len(unchanged)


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
