"""A pulled study's jobs: which instances we hold, whose an arriving one is, and what they came to."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import ColumnElement, bindparam, func, literal_column, select

from workers.catalog import reading, resolver
from workers.catalog.records import IS_RECEIVED, Channel, State
from workers.catalog.store import Store
from workers.database.tables import deliveries, instances, jobs, pull_instances, pull_studies, pulls
from workers.jobs.records import JobState
from workers.pulls import rows
from workers.pulls.records import PullStudy, StudyState

_BATCH = 500
_WANTED_FROM = (
    select(pulls.c.peer)
    .select_from(pull_instances.join(pull_studies).join(pulls))
    .where(pull_instances.c.sop_instance_uid == bindparam("uid"))
    .order_by(pull_studies.c.lease_until.is_(None))
)
_STARTED_FROM = (
    select(pulls.c.peer)
    .join_from(pull_studies, pulls)
    .where(pull_studies.c.study_instance_uid == bindparam("uid"), pull_studies.c.started_at.is_not(None))
    .order_by(pull_studies.c.lease_until.is_(None))
)


@dataclass(frozen=True)
class Held:
    created_at: float
    input_bytes: int
    is_settled: bool
    """Fetching it would add nothing: it came from this peer, or we have it and so will each destination."""


def held(
    store: Store, peer: str, destinations: Collection[str], study_uid: str, known: Collection[str] = ()
) -> dict[str, Held]:
    """Return the study's current instances by UID, but for those that are `known` or have no sound file.

    One that retention has deleted counts, since a destination has it.
    """
    is_current = (
        instances.c.state.in_([State.CURRENT, State.REJECTED]),
        instances.c.study_instance_uid == study_uid,
    )
    routed = select(deliveries.c.instance_id, func.count()).join(instances).where(*is_current)
    routed = routed.where(deliveries.c.destination.in_(destinations)).group_by(deliveries.c.instance_id)
    with store.database.reading() as connection:
        current, routes = (
            resolver.where(connection, *is_current),
            {row[0]: row[1] for row in connection.execute(routed)},
        )
    found = {}
    for each in current:
        if each.sop_instance_uid not in known and (not each.exact_files or reading.is_readable(store, each)):
            is_pulled = each.door is Channel.PULL and each.sender == peer
            is_settled = is_pulled or (each.is_held and routes.get(each.id, 0) == len(destinations))
            found[each.sop_instance_uid] = Held(each.received_at, each.input_bytes, is_settled)
    return found


def in_conflict(store: Store, peer: str, study_uid: str) -> set[str]:
    """Return the UIDs that this peer gave for the study, and that are held as conflicts or superseded."""
    pulled = {"study_instance_uid": study_uid, "door": Channel.PULL, "sender": peer}
    with store.database.reading() as connection:
        return set(
            connection.scalars(
                select(instances.c.sop_instance_uid)
                .filter_by(**pulled)
                .where(instances.c.state.in_([State.CONFLICT, State.SUPERSEDED]))
            )
        )


def arrivals(store: Store, study_uid: str) -> int:
    with store.database.reading() as connection:
        return (
            connection.scalar(
                select(func.count()).where(instances.c.study_instance_uid == study_uid, IS_RECEIVED)
            )
            or 0
        )


def was_pulled_whole(store: Store, peer: str, study_uid: str, instances: int) -> bool:
    """By an earlier pull, whose record outlasts the jobs'."""
    same = (pulls.c.peer == peer, pull_studies.c.study_instance_uid == study_uid)
    whole = (pull_studies.c.state == StudyState.DONE, pull_studies.c.instances == instances)
    with store.database.reading() as connection:
        query = select(pulls.c.id).join_from(pull_studies, pulls).where(*same, *whole).limit(1)
        return connection.execute(query).first() is not None


def moved_from(store: Store, study_uid: str, instance_uid: str, calling_ae: str) -> str | None:
    """The peer for whose C-MOVE an instance comes to the listener, if any.

    A PACS may send under another AE title than it answers to, and a scanner may add to a study that is being
    pulled. So it is the peer's if the peer listed it, or sends it as itself.
    """
    peers = {name: peer for name, peer in store.settings.peers.items() if peer.is_dimse}
    if not peers:
        return None
    senders = [name for name, peer in peers.items() if peer.ae_title.upper() == calling_ae.upper()]
    with store.database.reading() as connection:
        for query, uid, names in ((_STARTED_FROM, study_uid, senders), (_WANTED_FROM, instance_uid, peers)):
            found: list[str] = list(connection.scalars(query, {"uid": uid})) if names else []
            if peer := next((name for name in found if name in names), None):
                return peer
    return None


def sum_bytes(store: Store) -> None:
    """For the studies whose jobs have all ended."""
    theirs = (
        instances.c.study_instance_uid == pull_studies.c.study_instance_uid,
        instances.c.door != Channel.TRIAL,
        jobs.c.number == instances.c.number,
    )
    # As an expression, the state cannot tempt the planner away from the index of study UIDs.
    state: ColumnElement[str] = jobs.c.state + ""
    unfinished = select(jobs.c.number).where(*theirs, state.in_([JobState.QUEUED, JobState.RUNNING]))
    sums = [
        select(func.coalesce(func.sum(column), 0)).where(*theirs, state == JobState.DONE).scalar_subquery()
        for column in (instances.c.input_bytes, jobs.c.output_bytes)
    ]
    query = select(pull_studies.c.number, *sums).where(literal_column("compressing"), ~unfinished.exists())
    with store.database.reading() as connection:
        ready = connection.execute(query.limit(_BATCH)).all()
    if not ready:
        return
    with store.database.writing(exclusive=True) as connection:
        for number, before, after in ready:
            study = PullStudy.of(connection.execute(select(pull_studies).filter_by(number=number)).one())
            values = {"compressing": False, "input_bytes": int(before), "output_bytes": int(after)}
            rows.change_study(connection, rows.read(connection, study.pull), study, **values)
