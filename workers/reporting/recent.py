"""What has come lately."""

from sqlalchemy import func, select

from workers.catalog.store import Store
from workers.database.tables import jobs, totals
from workers.jobs.records import Flag

_JOBS = 5000


def values(store: Store, column: str) -> list[str]:
    """Those of a text column, among the newest jobs."""
    newest = select(jobs.c[column]).order_by(jobs.c.number.desc()).limit(_JOBS).subquery()
    with store.database.reading() as connection:
        return sorted(filter(None, connection.scalars(select(newest.c[column]).distinct())))


def modalities(store: Store) -> list[str]:
    """Of the newest jobs, and of all that were ever done."""
    with store.database.reading() as connection:
        done = connection.scalars(select(totals.c.modality).distinct()).all()
    return sorted({*done, *values(store, "modality")} - {""})


def flagged(store: Store, since: float) -> dict[Flag, int]:
    tally = select(jobs.c.flag, func.count()).where(jobs.c.flag.in_(list(Flag)), jobs.c.created_at >= since)
    with store.database.reading() as connection:
        return {Flag(flag): count for flag, count in connection.execute(tally.group_by(jobs.c.flag))}
