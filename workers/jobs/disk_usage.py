"""What the data folder's images take, by the database's record of them."""

import time

from sqlalchemy import case, func, select

from workers.jobs.store import Store
from workers.jobs.tables import jobs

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
_parent = jobs.alias("parent")
_IS_LINKED = (
    select(_parent.c.id)
    .where(_parent.c.id == jobs.c.parent_id, _parent.c.original_file.is_not(None))
    .exists()
)
ORIGINAL_BYTES = case(
    (jobs.c.original_file.is_(None), 0),
    (jobs.c.parent_id.is_(None), jobs.c.input_bytes),
    (_IS_LINKED, 0),
    else_=jobs.c.input_bytes,
)
"""Of one job. A trial's is a second name for its parent's file."""
STORED_BYTES = ORIGINAL_BYTES + RESULT_BYTES


class DiskUsage:
    """The sum reads every job, so a large store reuses it, to spend at most a twentieth of the time."""

    def __init__(self, store: Store) -> None:
        self._store, self._bytes, self._good_until = store, 0, 0.0

    def stored_bytes(self) -> int:
        if (started := time.monotonic()) >= self._good_until:
            with self._store.database.reading() as connection:
                self._bytes = int(connection.scalar(select(func.sum(STORED_BYTES))) or 0)
            seconds = time.monotonic() - started
            self._good_until = started + (_REST_FACTOR * seconds if seconds > _INSTANT_SECONDS else 0)
        return self._bytes
