"""What has come lately."""

from sqlalchemy import func, select

from workers.catalog.index.entries import IS_INDEXED
from workers.catalog.records import Flag, State
from workers.catalog.store import Store
from workers.database.tables import instances, jobs, totals
from workers.jobs.queries import COLUMNS
from workers.jobs.records import WITH_INSTANCES

_JOBS = 5000


def values(store: Store, column: str) -> list[str]:
    """Those of a text column, among the newest jobs."""
    newest = (
        select(COLUMNS[column])
        .select_from(WITH_INSTANCES)
        .order_by(jobs.c.number.desc())
        .limit(_JOBS)
        .subquery()
    )
    with store.database.reading() as connection:
        return sorted(filter(None, connection.scalars(select(newest.c[column]).distinct())))


def modalities(store: Store) -> list[str]:
    """Of the newest jobs, and of all that were ever done."""
    with store.database.reading() as connection:
        done = connection.scalars(select(totals.c.modality).distinct()).all()
    return sorted({*done, *values(store, "modality")} - {""})


def flagged(store: Store, since: float) -> dict[Flag, int]:
    tally = select(instances.c.flag, func.count()).where(
        instances.c.flag.in_(list(Flag)), instances.c.received_at >= since, instances.c.state != State.DELETED
    )
    with store.database.reading() as connection:
        return {Flag(flag): count for flag, count in connection.execute(tally.group_by(instances.c.flag))}


def without_place(store: Store) -> int:
    """Count the stored instances that have no Study or no Series Instance UID."""
    lacks_one = (instances.c.study_instance_uid == "") | (instances.c.series_instance_uid == "")
    with store.database.reading() as connection:
        return (
            connection.scalar(select(func.count()).select_from(instances).where(lacks_one, IS_INDEXED)) or 0
        )
