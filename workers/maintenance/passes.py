"""How far the scrub has come. A pass goes from the newest job to the oldest, and outlasts a restart."""

from dataclasses import asdict, dataclass

from sqlalchemy import func, select

from workers.catalog.store import Store
from workers.database.tables import jobs, scrub


@dataclass(frozen=True)
class Pass:
    started_at: float
    position: int | None
    """Jobs with a lower number are still to be read. None once the pass is finished."""
    finished_at: float | None
    """Of the last pass that finished, which may be an earlier one."""


def latest(store: Store) -> Pass | None:
    with store.database.reading() as connection:
        row = connection.execute(select(scrub)).first()
    return Pass(row.started_at, row.position, row.finished_at) if row else None


def start(store: Store, previous: Pass | None) -> Pass:
    with store.database.reading() as connection:
        newest = connection.scalar(select(func.max(jobs.c.number))) or 0
    return save(store, Pass(store.database.now(), newest + 1, previous.finished_at if previous else None))


def save(store: Store, progress: Pass) -> Pass:
    add = store.database.upsert(scrub).values(id=1, **asdict(progress))
    with store.database.writing() as connection:
        connection.execute(add.on_conflict_do_update(index_elements=["id"], set_=asdict(progress)))
    return progress
