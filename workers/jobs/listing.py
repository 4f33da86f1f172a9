"""A few columns of every job that matches, which is several times quicker than reading whole jobs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import select

from workers.jobs.queries import JobFilter
from workers.jobs.store import Store
from workers.jobs.tables import deliveries, jobs

_BATCH = 1000


def batches(store: Store, wanted: JobFilter, names: Sequence[str]) -> Iterator[list[dict[str, Any]]]:
    """Newest first. Each job has its `names`, its `psnr_db`, and its `deliveries` as destination and state.

    No connection is held between batches, so a slow reader keeps nothing waiting.
    """
    psnr = jobs.c.quality["video", "psnr_db"].as_float().label("psnr_db")
    columns = [jobs.c[name] for name in dict.fromkeys(["number", "id", *names])]
    conditions = wanted.conditions(store)
    query = select(*columns, psnr).where(*conditions).order_by(jobs.c.number.desc()).limit(_BATCH)
    found = _read(store, query)
    while found:
        yield found
        found = _read(store, query.where(jobs.c.number < found[-1]["number"]))


def _read(store: Store, query: Any) -> list[dict[str, Any]]:
    ways = select(deliveries.c.job_id, deliveries.c.destination, deliveries.c.state)
    sent = defaultdict(list)
    with store.database.reading() as connection:
        result = connection.execute(query)
        keys = list(result.keys())
        found = [dict(zip(keys, row, strict=True)) for row in result]
        theirs = ways.where(deliveries.c.job_id.in_([job["id"] for job in found]))
        for job_id, destination, state in connection.execute(theirs.order_by(deliveries.c.number)):
            sent[job_id].append((destination, state))
    return [job | {"deliveries": sent[job["id"]]} for job in found]
