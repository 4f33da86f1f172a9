"""Removing the records of old jobs whose files are gone. The totals and the destinations' counts stay."""

from collections import Counter
from collections.abc import Iterator, Sequence

from sqlalchemy import (
    ColumnElement,
    Connection,
    Table,
    and_,
    case,
    delete,
    func,
    or_,
    select,
    tuple_,
    union_all,
)

from workers.catalog import file_columns
from workers.catalog.store import Store
from workers.database import audit_log
from workers.database.tables import deliveries, destinations, jobs, metadata, removed_deliveries
from workers.jobs.records import DeliveryState, Flag, Job, JobState

DAY_SECONDS = 86_400
_BATCH = 200
"""Jobs in one transaction: few enough that a sender, who waits for it on SQLite, does not notice."""


def remove(store: Store) -> int:
    """Returns the number of jobs removed."""
    if (days := store.settings.retention.jobs_days) is None:
        return 0
    cutoff, count = store.database.now() - days * DAY_SECONDS, 0
    removable = _removable(cutoff)
    for batch in finished_before(store, cutoff, jobs.c.state == JobState.DONE, *removable):
        again = select(jobs.c.id).where(jobs.c.id.in_([job.id for job in batch]), *removable)
        with store.database.writing() as connection:
            if ids := connection.scalars(again.with_for_update(skip_locked=True)).all():
                _keep_counts(store, connection, ids)
                _delete(connection, jobs, jobs.c.id.in_(ids))
                audit_log.add(connection, "retention", "delete-jobs", f"{len(ids)} jobs")
        count += len(ids)
    return count


def finished_before(store: Store, cutoff: float, *conditions: ColumnElement[bool]) -> Iterator[list[Job]]:
    """In batches, oldest first, as the indexes have them."""
    order = (jobs.c.finished_at, jobs.c.number)
    query = step = (
        select(jobs).where(jobs.c.finished_at <= cutoff, *conditions).order_by(*order).limit(_BATCH)
    )
    while True:
        with store.database.reading() as connection:
            batch = [Job.of(row) for row in connection.execute(step)]
        if batch:
            yield batch
        if len(batch) < _BATCH:
            return
        last = batch[-1]
        step = query.where(order[0] >= last.finished_at, tuple_(*order) > (last.finished_at, last.number))


def delivery_counts(connection: Connection) -> Counter[tuple[str, str]]:
    """By destination and state, with those of removed jobs. One statement, so that none is counted twice."""
    keys = (deliveries.c.state, deliveries.c.destination)
    removed = removed_deliveries.c
    both = union_all(
        select(*keys, func.count()).group_by(*keys),
        select(removed.state, removed.destination, removed.deliveries),
    )
    counts: Counter[tuple[str, str]] = Counter()
    for state, name, count in connection.execute(both):
        counts[name, state] += count
    return counts


def _removable(cutoff: float) -> list[ColumnElement[bool]]:
    marked = select(destinations.c.name).where(destinations.c.marked_folder.is_not(None))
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
    # Inside CASE, these conditions cannot tempt the planner away from the index of job ids.
    needed = select(deliveries.c.number).where(
        deliveries.c.job_id == jobs.c.id, case((is_needed, 1), else_=0) == 1
    )
    # A conflict is told from the first job of its UID, so that one stays as long as the conflict does.
    other = jobs.alias()
    conflicts = select(other.c.sop_instance_uid).where(other.c.flag == Flag.UID_CONFLICT)
    no_files = [column.is_(None) for column in file_columns.of(jobs)]
    return [*no_files, ~needed.exists(), jobs.c.sop_instance_uid.not_in(conflicts)]


def _keep_counts(store: Store, connection: Connection, ids: Sequence[str]) -> None:
    rows = connection.execute(
        select(deliveries.c.destination, deliveries.c.state).where(deliveries.c.job_id.in_(ids))
    )
    add = store.database.upsert(removed_deliveries)
    summed = {"deliveries": removed_deliveries.c.deliveries + add.excluded.deliveries}
    add = add.on_conflict_do_update(index_elements=list(removed_deliveries.primary_key), set_=summed)
    for (name, state), count in sorted(Counter(map(tuple, rows)).items()):
        connection.execute(add, {"destination": name, "state": state, "deliveries": count})


def _delete(connection: Connection, table: Table, which: ColumnElement[bool]) -> None:
    """With the rows of any table that refer to them."""
    for other in metadata.sorted_tables:
        for key in other.foreign_keys:
            if key.column.table is table:
                _delete(connection, other, key.parent.in_(select(key.column).where(which)))
    connection.execute(delete(table).where(which))
