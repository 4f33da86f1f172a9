"""The running totals of done jobs, by hour, modality, profile and outcome. Trials are left out."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache

from sqlalchemy import Connection, Insert

from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.database.connection import Database, now
from workers.database.tables import totals
from workers.jobs.records import Job
from workers.pipeline.models.report import Report

_KEYS = [column.name for column in totals.primary_key]
_NOTHING = {column.name: 0 for column in totals.columns if not column.primary_key}


def add_jobs(store: Store, connection: Connection, done: Iterable[tuple[Job, Report]]) -> None:
    moment, sums = now(connection), defaultdict[tuple[object, ...], Counter[str]](Counter)
    for job, report in done:
        if job.instance.door is not Channel.TRIAL:
            amounts = {"jobs": 1, "fallbacks": int(report.fell_back), "seconds": report.seconds}
            amounts |= {"input_bytes": job.instance.input_bytes, "output_bytes": report.output_bytes or 0}
            sums[_hour(moment), job.instance.modality, report.profile, report.outcome.value].update(amounts)
    for key, counted in sorted(sums.items()):
        _add(store, connection, key, counted)


def note_recoded(store: Store, connection: Connection, job: Job, output_bytes: int) -> None:
    """Count that a job's result has been replaced by one of this size."""
    if job.instance.door is not Channel.TRIAL and (less := (job.output_bytes or 0) - output_bytes):
        key = (_hour(job.finished_at or 0), job.instance.modality, job.profile, job.outcome)
        _add(store, connection, key, {"recoded_bytes": less})


def _hour(moment: float) -> int:
    return int(moment) // 3600 * 3600


def _add(store: Store, connection: Connection, key: tuple[object, ...], amounts: Mapping[str, float]) -> None:
    connection.execute(_adding(store.database), {**dict(zip(_KEYS, key, strict=True)), **_NOTHING, **amounts})


@cache
def _adding(database: Database) -> Insert:
    add = database.upsert(totals)
    sums = {name: totals.c[name] + add.excluded[name] for name in _NOTHING}
    return add.on_conflict_do_update(index_elements=_KEYS, set_=sums)
