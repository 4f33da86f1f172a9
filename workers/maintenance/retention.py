"""Deleting files, only by the site's rule and only on evidence that another copy exists."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence

from sqlalchemy import ColumnElement, Connection, and_, case, delete, func, or_, select, update

from workers.catalog import changes, deletions, reading
from workers.catalog.records import IS_HELD, Condition, FileRole, Flag
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.database import audit_log, tables
from workers.database.tables import deliveries, files, instances, jobs, removed_deliveries
from workers.forwarding.deliveries import of_instances as deliveries_of
from workers.forwarding.deliveries import read as read_deliveries
from workers.forwarding.records import Delivery, DeliveryState
from workers.jobs.records import SELECTED, Job, JobState
from workers.net.folder import path_in
from workers.pipeline.models.report import Fidelity, Outcome

DAY_SECONDS = 86_400
_BATCH = 200
"""Jobs in one transaction: few enough that a sender, who waits for it on SQLite, does not notice."""
_SEARCHED = 5000
"""Rows that one query looks through, so that none holds a connection for long."""
_owner = instances.alias("owner")


def apply(store: Store) -> int:
    """Delete the files that the site's rules allow. Return the number of jobs that lost one."""
    rules, count = store.settings.retention, 0
    for days, keep_result in ((rules.results_days, False), (rules.originals_days, True)):
        if days is not None:
            cutoff = store.database.now() - days * DAY_SECONDS
            for batch in _with_files(store, *_candidates(cutoff, keep_result)):
                count += _delete(store, _choose(store, batch, cutoff, keep_result), keep_result)
                deletions.purge(store)
    return count


def remove_old_jobs(store: Store) -> int:
    """Remove old jobs whose files are gone, and return how many. Totals, UIDs and digests stay."""
    if (days := store.settings.retention.jobs_days) is None:
        return 0
    cutoff, count, after = store.database.now() - days * DAY_SECONDS, 0, 0
    with store.database.reading() as connection:
        # As an expression, the number leaves the planner the index of times, so younger jobs are not read.
        last = connection.scalar(select(func.max(jobs.c.number + 0)).where(jobs.c.created_at <= cutoff)) or 0
    removable = select(jobs.c.id, jobs.c.number).join(instances).order_by(jobs.c.number)
    removable = removable.where(jobs.c.number <= last, *_removable(cutoff))
    while True:
        with store.database.reading() as connection:
            batch = connection.execute(removable.where(jobs.c.number > after).limit(_BATCH)).all()
        if not batch:
            return count
        after = batch[-1].number
        again = removable.where(jobs.c.number.in_([job.number for job in batch]))
        with store.database.writing() as connection:
            if ids := connection.scalars(again.with_for_update(of=jobs, skip_locked=True)).all():
                remove_jobs(store, connection, ids)
                audit_log.add(connection, "retention", "delete-jobs", f"{len(ids)} jobs")
        count += len(ids)


def _with_files(store: Store, *conditions: ColumnElement[bool]) -> Iterator[list[Job]]:
    """Going by the files, it never reads the jobs that retention has already dealt with."""
    owners = select(files.c.instance, func.coalesce(_owner.c.derived_from, _owner.c.number)).join_from(
        files, _owner
    )
    owners, after = owners.where(files.c.role != FileRole.MASK).order_by(files.c.instance).limit(_SEARCHED), 0
    while True:
        with store.database.reading() as connection:
            if not (rows := connection.execute(owners.where(files.c.instance > after)).all()):
                return
            after, numbers = rows[-1][0], {row[1] for row in rows}
            found = connection.scalars(
                select(jobs.c.number).join(instances).where(jobs.c.number.in_(numbers), *conditions)
            ).all()
        for at in range(0, len(found), _BATCH):
            with store.database.reading() as connection:
                batch = list(
                    map(
                        Job.of, connection.execute(SELECTED.where(jobs.c.number.in_(found[at : at + _BATCH])))
                    )
                )
            yield batch


def _candidates(cutoff: float, keep_result: bool) -> list[ColumnElement[bool]]:
    """Lets the database pass over most jobs that must stay. It is `_may_delete` that decides."""
    original = select(files.c.key).where(files.c.instance == jobs.c.number, files.c.role == FileRole.ORIGINAL)
    has_two_files = [jobs.c.outcome == Outcome.COMPRESSED, original.exists()] if keep_result else []
    # A PACS answers "stored" to a UID that it already has, and may drop the instance; so a conflict stays.
    unambiguous = instances.c.flag.is_distinct_from(Flag.UID_CONFLICT)
    own = select(deliveries.c.number).where(deliveries.c.instance_id == jobs.c.id)
    taken = and_(
        deliveries.c.state.in_([DeliveryState.DELIVERED, DeliveryState.COMMITTED]),
        deliveries.c.confirmed.is_not(False),
        deliveries.c.delivered_at <= cutoff,
    )
    all_taken = and_(own.exists(), ~own.where(case((taken, 0), else_=1) == 1).exists())
    is_old = (jobs.c.state + "" == JobState.DONE, jobs.c.finished_at <= cutoff)
    return [*is_old, *has_two_files, unambiguous, or_(jobs.c.parent_id.is_not(None), all_taken)]


def _choose(
    store: Store, batch: Sequence[Job], cutoff: float, keep_result: bool
) -> list[tuple[Job, list[Delivery]]]:
    sent_to = deliveries_of(store, [job.id for job in batch])
    return [
        (job, sent_to[job.id])
        for job in batch
        if job.state is JobState.DONE and job.instance.is_held
        if _may_delete(store, job, sent_to[job.id], cutoff, keep_result)
        if not keep_result or (job.result and reading.condition(store, job.result) is Condition.INTACT)
    ]


def _delete(store: Store, chosen: Sequence[tuple[Job, list[Delivery]]], keep_result: bool) -> int:
    if not chosen:
        return 0
    with store.database.writing() as connection:
        # Only those that are still as they were judged, under their locks: a retry may have come since.
        lock = select(jobs.c.id).where(jobs.c.id.in_([job.id for job, _ in chosen]))
        ids = connection.scalars(lock.with_for_update(skip_locked=True)).all()
        now = {job.id: job for job in map(Job.of, connection.execute(SELECTED.where(jobs.c.id.in_(ids))))}
        theirs = read_deliveries(connection, ids)
        same = [
            job.instance for job, sent_to in chosen if (now.get(job.id), theirs[job.id]) == (job, sent_to)
        ]
        if not same:
            return 0
        if keep_result:
            changes.drop_files(store, connection, [each.original for each in same if each.original])
        else:
            changes.drop_all_files(store, connection, same)
        connection.execute(
            update(jobs).where(jobs.c.number.in_([each.number for each in same])).values(to_compact=False)
        )
        audit_log.add(
            connection,
            "retention",
            "delete-original" if keep_result else "delete-files",
            *(each.id for each in same),
        )
    return len(same)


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
        job.instance.original_transfer_syntax not in syntaxes.VIDEO
        or transfer_syntax == job.instance.original_transfer_syntax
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
        series = (job.instance.study_instance_uid, job.instance.series_instance_uid)
        return all(os.path.isfile(path_in(root, *series, sent.sop_instance_uid)) for sent in delivery.sent)  # noqa: PTH113 - it never raises
    return bool(delivery.confirmed)


def _removable(cutoff: float) -> list[ColumnElement[bool]]:
    marked = select(tables.destinations.c.name).where(tables.destinations.c.marked_folder.is_not(None))
    is_needed = or_(
        deliveries.c.state == DeliveryState.PENDING,
        deliveries.c.commitment_due_at.is_not(None),
        deliveries.c.delivered_at > cutoff,
        # Until a folder has its marker, only release 0.1.0's deliveries tell that it was once there.
        and_(
            deliveries.c.state == DeliveryState.DELIVERED,
            deliveries.c.confirmed.is_(None),
            deliveries.c.destination.not_in(marked),
        ),
    )
    # Inside CASE, these conditions cannot tempt the planner away from the index of instances.
    needed = select(deliveries.c.number).where(
        deliveries.c.instance_id == jobs.c.id, case((is_needed, 1), else_=0) == 1
    )
    # Whoever settles a conflict needs the jobs of both versions.
    conflicts = select(_owner.c.sop_instance_uid).where(_owner.c.flag == Flag.UID_CONFLICT)
    is_old = (jobs.c.state == JobState.DONE, jobs.c.finished_at <= cutoff)
    return [*is_old, ~IS_HELD, ~needed.exists(), instances.c.sop_instance_uid.not_in(conflicts)]


def remove_jobs(store: Store, connection: Connection, ids: Sequence[str]) -> None:
    """Remove jobs with their deliveries. The destinations' counts stay."""
    theirs = deliveries.c.instance_id.in_(ids)
    counts = Counter(
        map(tuple, connection.execute(select(deliveries.c.destination, deliveries.c.state).where(theirs)))
    )
    add = store.database.upsert(removed_deliveries)
    summed = {"deliveries": removed_deliveries.c.deliveries + add.excluded.deliveries}
    add = add.on_conflict_do_update(index_elements=list(removed_deliveries.primary_key), set_=summed)
    for (name, state), count in sorted(counts.items()):
        connection.execute(add, {"destination": name, "state": state, "deliveries": count})
    of_theirs = tables.commitments.c.delivery.in_(select(deliveries.c.number).where(theirs))
    connection.execute(delete(tables.commitments).where(of_theirs))
    for column in (
        deliveries.c.instance_id,
        tables.instance_references.c.instance_id,
        tables.compactions.c.job_id,
        jobs.c.id,
    ):
        connection.execute(delete(column.table).where(column.in_(ids)))
    numbers = connection.scalars(select(instances.c.number).where(instances.c.id.in_(ids))).all()
    forgotten = dict.fromkeys(("accession_number", "study_description", "sender"), "")
    connection.execute(
        update(instances)
        .where(instances.c.number.in_(numbers) | instances.c.derived_from.in_(numbers))
        .values(forgotten)
    )
