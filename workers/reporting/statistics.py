"""Figures about the whole store, cheap enough to ask for every few seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import case, func, literal_column, select

from workers.catalog.index.entries import IS_INDEXED
from workers.catalog.records import Flag, State
from workers.catalog.store import Store
from workers.database.tables import instances, jobs, totals
from workers.jobs.queries import COLUMNS
from workers.jobs.records import WITH_INSTANCES, JobState, Queue


@dataclass(frozen=True)
class Backlog:
    queue: Queue
    queued: int
    running: int
    oldest_at: float | None
    """When the longest-waiting job came."""


@dataclass(frozen=True)
class Total:
    key: tuple[Any, ...]
    jobs: int
    fallbacks: int
    input_bytes: int
    output_bytes: int
    """As the jobs ended. It only ever grows, as a Prometheus counter must."""
    seconds: float
    recoded_bytes: int
    """By how much compaction has made those results smaller since; negative where they grew."""

    @classmethod
    def of(cls, row: Sequence[Any]) -> "Total":
        *key, done, fallbacks, before, after, seconds, recoded = row
        return cls(
            tuple(key), int(done), int(fallbacks), int(before), int(after), float(seconds), int(recoded)
        )


def backlogs(store: Store) -> list[Backlog]:
    tally = select(jobs.c.queue, jobs.c.state, func.count(), func.min(jobs.c.created_at))
    tally = tally.where(jobs.c.state.in_([JobState.QUEUED, JobState.RUNNING]))
    with store.database.reading() as connection:
        rows = connection.execute(tally.group_by(jobs.c.queue, jobs.c.state))
        found = {(queue, state): (count, oldest) for queue, state, count, oldest in rows}
    return [
        Backlog(queue, queued, found.get((queue, JobState.RUNNING), (0, None))[0], oldest)
        for queue in (Queue.STILLS, Queue.VIDEO)
        for queued, oldest in [found.get((queue, JobState.QUEUED), (0, None))]
    ]


def count(store: Store, state: JobState) -> int:
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).where(jobs.c.state == state)) or 0


def sums(store: Store, by: Sequence[str], since: float = 0) -> list[Total]:
    """Finished jobs, grouped by any of `hour`, `modality`, `profile` and `outcome`."""
    keys = [totals.c[name] for name in by]
    amounts = [func.coalesce(func.sum(column), 0) for column in totals.columns if not column.primary_key]
    query = select(*keys, *amounts).where(totals.c.hour >= since).group_by(*keys).order_by(*keys)
    with store.database.reading() as connection:
        rows = connection.execute(query).all()
    return [Total.of(row) for row in rows]


def by_period(store: Store, starts: Sequence[int]) -> list[Total]:
    """Keyed by modality, profile and the index of the period, which lasts until the next one starts."""
    latest_first = [(totals.c.hour >= start, index) for index, start in enumerate(starts)][::-1]
    keys = (totals.c.modality, totals.c.profile)
    amounts = [func.sum(column) for column in totals.columns if not column.primary_key]
    query = select(*keys, case(*latest_first).label("period"), *amounts).where(totals.c.hour >= starts[0])
    with store.database.reading() as connection:
        rows = connection.execute(query.group_by(*keys, literal_column("period"))).all()
    return [Total.of(row) for row in rows]


_JOBS = 5000


def recent_values(store: Store, column: str) -> list[str]:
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
    return sorted({*done, *recent_values(store, "modality")} - {""})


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
