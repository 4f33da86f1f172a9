"""What the data folder's images take, by the database's record of them."""

import time
from dataclasses import dataclass

from sqlalchemy import BigInteger, case, func, literal, select

from workers.catalog.records import FileRole, State, derived
from workers.catalog.store import Store
from workers.database.tables import files, instances, jobs

_REST_FACTOR = 20
_INSTANT_SECONDS = 0.05

_earlier, _its_file, _own = instances.alias("earlier"), files.alias("its_file"), files.alias("own")
_IS_SHARED = (
    select(_its_file.c.key)
    .join_from(_earlier, _its_file)
    .where(
        _earlier.c.sop_instance_uid == instances.c.sop_instance_uid, _earlier.c.number < instances.c.number
    )
    .where(_its_file.c.role == FileRole.ORIGINAL, _its_file.c.sha256 == instances.c.original_sha256)
    .exists()
)
"""A trial's original takes no room of its own while an earlier instance has the same file."""
_TAKEN = case(
    (_own.c.role == FileRole.MASK, 0),
    ((_own.c.role == FileRole.RESULT) | (instances.c.state != State.TRIAL), _own.c.size),
    (
        select(jobs.c.parent_id)
        .where(jobs.c.number == instances.c.number)
        .correlate(instances)
        .scalar_subquery()
        .is_(None),
        _own.c.size,
    ),
    (_IS_SHARED.correlate(instances), 0),
    else_=_own.c.size,
)
_DERIVED_BYTES = (
    select(func.sum(_own.c.size)).join_from(derived, _own).where(derived.c.derived_from == instances.c.number)
)
STORED_BYTES = sum(
    func.coalesce(query.correlate(instances).scalar_subquery(), 0).cast(BigInteger)
    for query in (select(func.sum(_TAKEN)).where(_own.c.instance == instances.c.number), _DERIVED_BYTES)
) + literal(0)
"""Of one received instance, with the one derived from it."""
_IS_FIRST = (_own.c.role == FileRole.ORIGINAL) | (
    (_own.c.role == FileRole.RESULT)
    & ~select(_its_file.c.key)
    .where(
        _its_file.c.instance == func.coalesce(instances.c.derived_from, instances.c.number),
        _its_file.c.role == FileRole.ORIGINAL,
    )
    .exists()
)
"""True of one file of each instance that is held."""
_SOURCE_BYTES = (
    select(_earlier.c.input_bytes).where(_earlier.c.number == instances.c.derived_from).scalar_subquery()
)
_SUMS = select(
    func.sum(_TAKEN),
    func.sum(
        case(
            (instances.c.state == State.TRIAL, 0),
            (_IS_FIRST, func.coalesce(_SOURCE_BYTES, instances.c.input_bytes)),
            else_=0,
        )
    ),
    func.sum(case((instances.c.compacted & (_own.c.role == FileRole.RESULT), 1), else_=0)),
).join_from(_own, instances)


@dataclass(frozen=True)
class Usage:
    stored_bytes: int = 0
    received_bytes: int = 0
    """What the instances that have a file here took as received, trials apart."""
    compacted: int = 0


class DiskUsage:
    """The sums read a row for each file, so a large store reuses them, to spend a twentieth of the time."""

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
