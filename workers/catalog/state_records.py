"""The small records beside the images that say which state an instance has, so that `recover` can tell.

An instance with no record is current. A record is a JSON object from job ids to a state and its time, and
the latest time counts. It holds nothing of a patient or a study.
"""

import json
import uuid
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sqlalchemy import select, text, tuple_, update

from workers import logs
from workers.catalog.records import State
from workers.catalog.store import Store
from workers.database.tables import instances
from workers.storage.base import STATES, Storage, key_for

_BATCH = 2000
_UNRECORDED = (
    select(instances.c.number, instances.c.id, instances.c.state, instances.c.state_at)
    .where(text("unrecorded"))
    .limit(_BATCH)
)


class Recorded(NamedTuple):
    id: str
    state: State
    at: float


def write_pending(store: Store) -> None:
    """Write the records that the catalog still owes. Whoever changes a state calls it after the commit.

    If the disk is full they stay owed, and the sweeper writes them later.
    """
    while True:
        with store.database.reading() as connection:
            if not (rows := connection.execute(_UNRECORDED).all()):
                return
        path = store.disk.scratch_path(".json")
        try:
            path.write_text(json.dumps({row.id: [row.state, row.state_at] for row in rows}))
            store.storage.put(path, key_for(STATES, uuid.uuid4().hex))
        except OSError as error:
            logs.warning("a record of states cannot be written yet", cause=error.strerror)
            path.unlink(missing_ok=True)
            return
        unchanged = tuple_(instances.c.number, instances.c.state_at).in_(
            [(row.number, row.state_at) for row in rows]
        )
        with store.database.writing(synced=False) as connection:
            connection.execute(
                update(instances).where(text("unrecorded"), unchanged).values(unrecorded=False)
            )


def read_all(storage: Storage, on_damaged: Callable[[str], None]) -> Iterator[Recorded]:
    """Yield every recorded state, in no order. `on_damaged` is given the key of each damaged record."""
    for listed in storage.list(STATES):
        try:
            found = json.loads(storage.read(listed.key).path.read_bytes())
            recorded = [Recorded(name, State(state), float(at)) for name, (state, at) in found.items()]
        except (OSError, ValueError, TypeError, AttributeError):
            on_damaged(listed.key)
        else:
            yield from recorded
