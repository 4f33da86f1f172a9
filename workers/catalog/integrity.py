"""Checking the stored files against the checksums that were taken when they were written."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from sqlalchemy import select

from workers import durable
from workers.catalog import file_columns
from workers.catalog.store import Store
from workers.database.tables import jobs, metadata
from workers.jobs.records import Job
from workers.storage.files import KINDS

SETTLE_SECONDS = 60
"""A file is recorded within moments of being stored, so a younger one is not yet a stray."""
_FRESH_SECONDS = 30


class Condition(StrEnum):
    INTACT = "intact"
    CHANGED = "changed"
    MISSING = "missing"
    UNREADABLE = "unreadable"
    UNRESTORABLE = "unrestorable"
    """A result has its checksum, but the compacted original can no longer be rebuilt from it."""
    STRAY = "stray"
    """No job names it: a process was killed between writing and recording it. It was never acknowledged."""


@dataclass(frozen=True)
class Finding:
    file: str
    job_id: str | None
    condition: Condition


def condition(store: Store, name: str, sha256: str | None) -> Condition:
    return condition_of(store.files.path(name), sha256)


def condition_of(path: Path, sha256: str | None) -> Condition:
    try:
        return Condition.INTACT if durable.sha256_of(path) == sha256 else Condition.CHANGED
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
    """One finding for each file that has a checksum, and for each stray. It may run beside the service."""
    started, read = time.time(), store.database.reading
    for file in file_columns.named_files(read, metadata):
        if file.sha256:
            found = condition(store, file.name, file.sha256)
            if found is Condition.INTACT or file.is_still_named(read):  # retention may have been at it
                yield Finding(file.name, file_columns.job_id(file.name), found)
    for name in file_columns.on_disk(store.files.root, *KINDS):
        with suppress(FileNotFoundError):
            if (
                not _is_recorded(store, name)
                and store.files.path(name).stat().st_ctime < started - SETTLE_SECONDS
            ):
                yield Finding(name, None, Condition.STRAY)


def _is_recorded(store: Store, name: str) -> bool:
    query = select(*file_columns.of(jobs)).where(jobs.c.id == file_columns.job_id(name))
    with store.database.reading() as connection:
        return name in (connection.execute(query).first() or ())
