"""A pulled study's jobs: which instances we hold, whose an arriving one is, and what they came to."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from sqlalchemy import ColumnElement, bindparam, func, literal_column, or_, select

from workers.catalog.store import Store
from workers.database.tables import deliveries, jobs, pull_instances, pull_studies, pulls
from workers.jobs.records import Channel, JobState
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
_HELD = select(
    jobs.c.sop_instance_uid,
    jobs.c.created_at,
    jobs.c.door,
    jobs.c.sender,
    jobs.c.input_bytes,
    or_(jobs.c.original_file.is_not(None), jobs.c.result_file.is_not(None)).label("has_file"),
    select(func.count())
    .where(deliveries.c.job_id == jobs.c.id)
    .where(deliveries.c.destination.in_(bindparam("destinations", expanding=True)))
    .scalar_subquery()
    .label("routed"),
).where(jobs.c.door != Channel.TRIAL)
_HELD_OF_STUDY = _HELD.where(jobs.c.study_instance_uid == bindparam("uid"))
_HELD_BY_UID = _HELD.where(jobs.c.sop_instance_uid.in_(bindparam("uids", expanding=True)))


@dataclass(frozen=True)
class Held:
    created_at: float
    input_bytes: int
    is_settled: bool
    """Fetching it would add nothing: it came from this peer, or we have it and so will each destination."""


def held(
    store: Store, peer: str, destinations: Collection[str], study_uid: str, listed: Collection[str] = ()
) -> dict[str, Held]:
    """By UID. `listed` are looked for in other studies too, since a PACS may have merged two."""
    routes = {"destinations": list(destinations)}
    with store.database.reading() as connection:
        found = list(connection.execute(_HELD_OF_STUDY, routes | {"uid": study_uid}))
        elsewhere = iter(set(listed) - {row.sop_instance_uid for row in found})
        while batch := list(islice(elsewhere, _BATCH)):
            found += connection.execute(_HELD_BY_UID, routes | {"uids": batch})
    instances: dict[str, Held] = {}
    for row in found:
        is_pulled = row.door == Channel.PULL and row.sender == peer
        is_settled = is_pulled or (row.has_file and row.routed == len(destinations))
        if is_settled or row.sop_instance_uid not in instances:
            instances[row.sop_instance_uid] = Held(row.created_at, row.input_bytes, is_settled)
    return instances


def arrivals(store: Store, study_uid: str) -> int:
    with store.database.reading() as connection:
        return connection.scalar(select(func.count()).where(jobs.c.study_instance_uid == study_uid)) or 0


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
    theirs = (jobs.c.study_instance_uid == pull_studies.c.study_instance_uid, jobs.c.door != Channel.TRIAL)
    # As an expression, the state cannot tempt the planner away from the index of study UIDs.
    state: ColumnElement[str] = jobs.c.state + ""
    unfinished = select(jobs.c.number).where(*theirs, state.in_([JobState.QUEUED, JobState.RUNNING]))
    sums = [
        select(func.coalesce(func.sum(column), 0)).where(*theirs, state == JobState.DONE).scalar_subquery()
        for column in (jobs.c.input_bytes, jobs.c.output_bytes)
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
