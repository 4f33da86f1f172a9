"""The instances of the studies that a user names with `--match`, for `export`, `send` and `delete`."""

from collections.abc import Iterator, Mapping

from sqlalchemy import ColumnElement, func, select, true

from workers.catalog import resolver
from workers.catalog.index import backlog, search
from workers.catalog.index.keys import Level
from workers.catalog.index.matching import QueryError, uid_list
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import index_instances, index_series, index_studies, instances
from workers.net.retrieval.matching import checked

_STUDY_UID = "StudyInstanceUID"
_BATCH = 500
_KEPT = (instances.c.id.is_not(None), instances.c.state != State.DELETED)


def matching(store: Store, match: Mapping[str, str]) -> ColumnElement[bool]:
    """Return the condition that an instance, in any state, is of a matching study.

    Of a study that has two patients, it holds only for the current instances of the patient that matches.
    Raises `MatchError` or `QueryError`.
    """
    keys = checked(match)
    if set(keys) <= {_STUDY_UID}:
        return instances.c.study_instance_uid.in_(uid_list(_STUDY_UID, keys[_STUDY_UID])) if keys else true()
    if not backlog.is_empty(store):
        raise QueryError("stored instances are still being indexed, so some might be missed; try later")
    parts = search.matches(store, search.Query(Level.STUDY, keys)).order_by(None).correlate(None)
    listed = select(index_instances.c.instance).join(index_series).where(index_series.c.study.in_(parts))
    own, other = index_studies.alias(), index_studies.alias()
    is_parted = (
        select(other.c.number).where(other.c.uid == own.c.uid, other.c.number != own.c.number).exists()
    )
    whole = select(own.c.uid).where(own.c.number.in_(parts), ~is_parted)
    return instances.c.number.in_(listed) | instances.c.study_instance_uid.in_(whole)


def count(store: Store, *conditions: ColumnElement[bool]) -> int:
    """Return how many instances `batches` would yield."""
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).select_from(instances).where(*_KEPT, *conditions)) or 0


def batches(store: Store, *conditions: ColumnElement[bool]) -> Iterator[list[StoredInstance]]:
    """Yield the received instances that meet the conditions, as they came. Those in the trash are left out.

    They are chosen at the start, so the caller may change them as it goes.
    """
    chosen = select(instances.c.number).where(*_KEPT, *conditions)
    with store.database.reading() as connection:
        numbers = connection.scalars(chosen.order_by(instances.c.number)).all()
    for at in range(0, len(numbers), _BATCH):
        with store.database.reading() as connection:
            batch = resolver.where(connection, instances.c.number.in_(numbers[at : at + _BATCH]))
        yield batch
