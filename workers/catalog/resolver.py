"""Which version a UID stands for. Every protocol asks here, so that all give the same answer."""

from collections.abc import Collection, Iterator

from sqlalchemy import ColumnElement, Connection, Select, bindparam, or_, select

from workers.catalog import records
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database.tables import instances
from workers.pipeline.models.report import Fidelity

_ALL = records.selecting().where(records.IS_RECEIVED)
_BY_ID = _ALL.where(instances.c.id == bindparam("id"))
_named = instances.alias("named")
_SOURCES = select(_named.c.number, _named.c.derived_from).where(_named.c.sop_instance_uid == bindparam("uid"))
_BY_UID = _ALL.where(
    or_(
        instances.c.sop_instance_uid == bindparam("uid"),
        instances.c.number.in_(_SOURCES.with_only_columns(_named.c.derived_from)),
    )
).order_by(instances.c.number)
"""It is built once, since a viewer asks for each frame, and building a query costs more than running it."""


def by_id(store: Store, instance_id: str) -> StoredInstance | None:
    with store.database.reading() as connection:
        row = connection.execute(_BY_ID, {"id": instance_id}).first()
    return records.instance_of(row) if row else None


def again(store: Store, instance: StoredInstance) -> StoredInstance | None:
    """Return the instance as the catalog has it now."""
    now = by_id(store, instance.id)
    return now.derived if now and instance.derived_from else now


def where(
    connection: Connection,
    *conditions: ColumnElement[bool],
    limit: int | None = None,
    newest_first: bool = False,
) -> list[StoredInstance]:
    """Return the received instances that meet the conditions, in the order in which they came."""
    query = _ALL.where(*conditions).order_by(
        instances.c.number.desc() if newest_first else instances.c.number
    )
    return list(map(records.instance_of, connection.execute(query.limit(limit))))


def versions(connection: Connection, uid: str) -> list[StoredInstance]:
    """Return every version of a UID but trials and the trash: the one that answers, then the others."""
    numbers = [source or number for number, source in connection.execute(_SOURCES, {"uid": uid})]
    found = _with_uids(where(connection, instances.c.number.in_(numbers)), {uid}) if numbers else ()
    return sorted(
        (each for each in found if each.state not in (State.TRIAL, State.DELETED)),
        key=lambda each: not each.state.answers,
    )


def with_same_original(store: Store, instance: StoredInstance) -> StoredInstance:
    """Return an instance, perhaps this one, with the same original as a file, to spare rebuilding it."""
    same = (
        instances.c.sop_instance_uid == instance.sop_instance_uid,
        instances.c.original_sha256 == instance.original_sha256,
    )
    with store.database.reading() as connection:
        found = [instance, *where(connection, *same)]
    return next((each for each in found if each.original and each.original.is_sound), instance)


def has_uid(uids: Collection[str]) -> ColumnElement[bool]:
    """Return the condition that a received instance, or the one derived from it, has one of these UIDs."""
    sources = select(_named.c.derived_from).where(_named.c.sop_instance_uid.in_(uids))
    return or_(instances.c.sop_instance_uid.in_(uids), instances.c.number.in_(sources))


def received_uids(uids: Collection[str]) -> Select[str]:
    """Return a query for the UIDs under which the index lists these: a derived instance's is its source's."""
    return select(instances.c.sop_instance_uid).where(has_uid(uids)).correlate(None)


def find(
    store: Store,
    studies: Collection[str] = (),
    series: Collection[str] = (),
    uids: Collection[str] = (),
    *among: ColumnElement[bool],
    most_loss: Fidelity = Fidelity.LOSSLESS,
    limit: int | None = None,
) -> list[StoredInstance]:
    """Return the instances that a retrieval of these studies, series or UIDs gives, as they came.

    An instance that is named by its UID is that very one. It has no file if only its derived instance is
    left. Otherwise each is the one that `shown` chooses.
    """
    if len(uids) == 1 and not among and limit is None:
        return [
            each
            for each in _current(_by_uid(store, *uids), uids)
            if (not studies or each.study_instance_uid in studies)
            and (not series or each.series_instance_uid in series)
        ]
    levels = ((instances.c.study_instance_uid, studies), (instances.c.series_instance_uid, series))
    # With a lower level named, an expression keeps the planner from the index of a higher one.
    narrowest = next((each for each in (uids, series) if each), studies)
    conditions: list[ColumnElement[bool]] = [
        (column if named is narrowest else column + "").in_(named) for column, named in levels if named
    ]
    conditions.append(has_uid(uids) if uids else (instances.c.state == State.CURRENT) & records.IS_HELD)
    with store.database.reading() as connection:
        found = where(connection, *conditions, *among, limit=limit)
    if uids:
        return _current(found, uids)
    return [shown(each, most_loss) for each in found]


def shown(instance: StoredInstance, most_loss: Fidelity) -> StoredInstance:
    """Return what stands for an instance in its study.

    That is its derived instance if `most_loss` allows it, or if retention has left nothing else.
    """
    derived = instance.derived
    if derived is None or not derived.is_held:
        return instance
    is_wanted = derived.state is State.CURRENT and most_loss.allows(derived.fidelity)
    return derived if is_wanted or not instance.exact_files else instance


def _by_uid(store: Store, uid: str) -> list[StoredInstance]:
    with store.database.reading() as connection:
        return list(map(records.instance_of, connection.execute(_BY_UID, {"uid": uid})))


def _current(found: list[StoredInstance], uids: Collection[str]) -> list[StoredInstance]:
    return [each for each in _with_uids(found, set(uids)) if each.state is State.CURRENT and each.is_held]


def _with_uids(found: list[StoredInstance], uids: Collection[str]) -> Iterator[StoredInstance]:
    for instance in found:
        yield from (each for each in (instance, instance.derived) if each and each.sop_instance_uid in uids)
