"""A few columns of every job that matches, which is several times quicker than reading whole jobs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import select

from workers.catalog.store import Store
from workers.database.tables import deliveries, jobs
from workers.jobs.queries import COLUMNS, JobFilter
from workers.jobs.records import WITH_INSTANCES
from workers.reporting.disk_usage import STORED_BYTES

_BATCH = 1000


def batches(store: Store, wanted: JobFilter, names: Sequence[str]) -> Iterator[list[dict[str, Any]]]:
    """Newest first. Each job has its `names`, `psnr_db`, `stored_bytes`, and `deliveries`: destination,
    state and bytes sent.

    No connection is held between batches, so a slow reader keeps nothing waiting.
    """
    psnr = jobs.c.quality["video", "psnr_db"].as_float().label("psnr_db")
    columns = [COLUMNS[name] for name in dict.fromkeys(["number", "id", *names])]
    conditions = wanted.conditions(store)
    query = (
        select(*columns, psnr, STORED_BYTES.label("stored_bytes"))
        .select_from(WITH_INSTANCES)
        .where(*conditions)
        .order_by(jobs.c.number.desc())
        .limit(_BATCH)
    )
    found = _read(store, query)
    while found:
        yield found
        found = _read(store, query.where(jobs.c.number < found[-1]["number"]))


def _read(store: Store, query: Any) -> list[dict[str, Any]]:
    ways = select(deliveries.c.instance_id, deliveries.c.destination, deliveries.c.state, deliveries.c.sent)
    sent = defaultdict(list)
    with store.database.reading() as connection:
        result = connection.execute(query)
        keys = list(result.keys())
        found = [dict(zip(keys, row, strict=True)) for row in result]
        theirs = ways.where(deliveries.c.instance_id.in_([job["id"] for job in found]))
        for job_id, destination, state, forms in connection.execute(theirs.order_by(deliveries.c.number)):
            sent[job_id].append((destination, state, sum(form.get("bytes") or 0 for form in forms)))
    return [job | {"deliveries": sent[job["id"]]} for job in found]
