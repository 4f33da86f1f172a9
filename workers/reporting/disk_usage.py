"""What the data folder's images take, by the database's record of them."""

import time
from dataclasses import dataclass

from sqlalchemy import case, func, select

from workers.catalog.store import Store
from workers.database.tables import jobs
from workers.jobs.records import Channel, Compaction

_REST_FACTOR = 20
_INSTANT_SECONDS = 0.05

RESULT_BYTES = case(
    (
        jobs.c.result_file.is_distinct_from(jobs.c.original_file) & jobs.c.result_file.is_not(None),
        jobs.c.output_bytes,
    ),
    else_=0,
)
"""Of one job. The result of one that was kept is its original."""
_earlier = jobs.alias("earlier")
_IS_LINKED = (
    select(_earlier.c.id)
    .where(
        _earlier.c.sop_instance_uid == jobs.c.sop_instance_uid,
        _earlier.c.original_sha256 == jobs.c.original_sha256,
        _earlier.c.number < jobs.c.number,
        _earlier.c.original_file.is_not(None),
    )
    .exists()
)
ORIGINAL_BYTES = case(
    (jobs.c.original_file.is_(None), 0),
    (jobs.c.parent_id.is_(None), jobs.c.input_bytes),
    (_IS_LINKED, 0),
    else_=jobs.c.input_bytes,
)
"""Of one job. A trial's is a second name for its parent's file, or for an earlier trial's."""
STORED_BYTES = ORIGINAL_BYTES + RESULT_BYTES
_SUMS = select(
    func.sum(STORED_BYTES),
    func.sum(case((jobs.c.door == Channel.TRIAL, 0), else_=jobs.c.input_bytes)),
    func.sum(case((jobs.c.compaction == Compaction.COMPACTED, 1), else_=0)),
).where(jobs.c.original_file.is_not(None) | jobs.c.result_file.is_not(None))


@dataclass(frozen=True)
class Usage:
    stored_bytes: int = 0
    received_bytes: int = 0
    """What the instances that have a file here took as received, trials apart."""
    compacted: int = 0


class DiskUsage:
    """The sums read every job, so a large store reuses them, to spend at most a twentieth of the time."""

    def __init__(self, store: Store) -> None:
        self._store, self._usage, self._good_until = store, Usage(), 0.0

    def stored_bytes(self) -> int:
        return self.usage().stored_bytes

    def usage(self) -> Usage:
        if (started := time.monotonic()) >= self._good_until:
            with self._store.database.reading() as connection:
                self._usage = Usage(*(int(amount or 0) for amount in connection.execute(_SUMS).one()))
            seconds = time.monotonic() - started
            self._good_until = started + (_REST_FACTOR * seconds if seconds > _INSTANT_SECONDS else 0)
        return self._usage
