"""Figures about the whole store, cheap enough to ask for every few seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import func, select

from workers.catalog.store import Store
from workers.database.tables import jobs, totals
from workers.jobs.records import JobState, Queue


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
