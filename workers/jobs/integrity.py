"""Checking the stored files against the checksums that were taken when they were written."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import ColumnElement, select

from workers import durable
from workers.jobs import queries
from workers.jobs.files import KINDS
from workers.jobs.records import Job
from workers.jobs.store import Store
from workers.jobs.tables import jobs

_BATCH = 1000
_SETTLE_SECONDS = 60
_FRESH_SECONDS = 30


class Condition(StrEnum):
    INTACT = "intact"
    CHANGED = "changed"
    MISSING = "missing"
    UNREADABLE = "unreadable"
    STRAY = "stray"
    """No job names it: a process was killed between writing and recording it. It was never acknowledged."""


@dataclass(frozen=True)
class Finding:
    file: str
    job_id: str | None
    condition: Condition


def condition(store: Store, name: str, sha256: str | None) -> Condition:
    try:
        return Condition.INTACT if durable.sha256_of(store.files.path(name)) == sha256 else Condition.CHANGED
    except FileNotFoundError:
        return Condition.MISSING
    except OSError:
        return Condition.UNREADABLE


def original_condition(store: Store, job: Job) -> Condition:
    """One that came moments ago, and was not written since, is still in memory and is not hashed again."""
    name = job.original_file or ""
    with suppress(OSError):
        found = store.files.path(name).stat()
        if (
            time.time() - _FRESH_SECONDS < found.st_mtime <= job.created_at
            and found.st_size == job.input_bytes
        ):
            return Condition.INTACT
    return condition(store, name, job.original_sha256)


def check_all(store: Store) -> Iterator[Finding]:
    """One finding a file. It may run beside the service."""
    started = time.time()
    older: list[ColumnElement[bool]] = []
    while batch := queries.jobs_where(store, *older, limit=_BATCH):
        older = [jobs.c.number < batch[-1].number]
        for job in batch:
            files = {job.result_file: job.result_sha256, job.original_file: job.original_sha256}
            for name in filter(None, files):
                found = condition(store, name, files[name])
                if found is Condition.INTACT or _is_recorded(store, name):  # retention may have been at it
                    yield Finding(name, job.id, found)
    for kind in KINDS:
        for path in store.files.path(kind).glob("*/*/*"):
            name = str(path.relative_to(store.files.root))
            if (
                not _is_recorded(store, name)
                and path.exists()
                and path.stat().st_ctime < started - _SETTLE_SECONDS
            ):
                yield Finding(name, None, Condition.STRAY)


def _is_recorded(store: Store, name: str) -> bool:
    job_id = name.rpartition("/")[2][:32]
    query = select(jobs.c.original_file, jobs.c.result_file, jobs.c.mask_file).where(jobs.c.id == job_id)
    with store.database.reading() as connection:
        return name in (connection.execute(query).first() or ())
