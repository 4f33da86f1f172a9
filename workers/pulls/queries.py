"""Reading pulls, what they lack, how source and result compare, and when one must wait."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import ColumnElement, Select, func, select

from workers.catalog.records import Channel
from workers.catalog.store import Store
from workers.database.tables import deliveries, instances, jobs, pull_instances, pull_studies, pulls
from workers.forwarding.records import DeliveryState
from workers.jobs.records import JobState
from workers.pulls.actions import NoSuchPullError
from workers.pulls.records import Pull, PullState, PullStudy, StudyState
from workers.settings import remote
from workers.settings.remote import Peer
from workers.storage.disk import MB

_BATCH = 200


@dataclass(frozen=True)
class Missing:
    series_instance_uid: str
    sop_instance_uid: str
    reason: str | None


@dataclass(frozen=True)
class Reconciled:
    study: PullStudy
    missing: list[Missing]
    jobs: Counter[str]
    """By state."""
    deliveries: Counter[tuple[str, str]]
    """By destination and state."""


def pull(store: Store, pull_id: str) -> Pull:
    """Raises `NoSuchPullError`."""
    for found in _pulls(store, pulls.c.id == pull_id) if pull_id.isalnum() else ():
        return found
    raise NoSuchPullError


def newest(store: Store, limit: int, before: int | None = None) -> list[Pull]:
    return _pulls(store, *([] if before is None else [pulls.c.number < before]), limit=limit)


def in_states(store: Store, states: Collection[PullState]) -> list[Pull]:
    return _pulls(store, pulls.c.state.in_(states))


def counts(store: Store) -> list[tuple[str, str, int]]:
    """By peer and state."""
    keys = (pulls.c.peer, pulls.c.state)
    with store.database.reading() as connection:
        return list(connection.execute(select(*keys, func.count()).group_by(*keys)).tuples())


def failures(store: Store, of: Pull, limit: int, after: int = 0) -> list[tuple[PullStudy, list[Missing]]]:
    studies = _studies(store, of, limit, after, pull_studies.c.state == StudyState.FAILED)
    missing = _missing(store, studies)
    return [(study, missing[study.number]) for study in studies]


def reconciled(store: Store, of: Pull) -> Iterator[list[Reconciled]]:
    """In batches, between which no connection is held."""
    after, uid = 0, instances.c.study_instance_uid
    while studies := _studies(store, of, _BATCH, after, pull_studies.c.state != StudyState.UNMATCHED):
        theirs = (uid.in_([each.study_instance_uid for each in studies]), instances.c.door != Channel.TRIAL)
        by_job, by_delivery = (uid, jobs.c.state), (uid, deliveries.c.destination, deliveries.c.state)
        ended: defaultdict[str, Counter[str]] = defaultdict(Counter)
        sent: defaultdict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
        with store.database.reading() as connection:
            for key, state, count in connection.execute(
                select(*by_job, func.count()).join_from(instances, jobs).where(*theirs).group_by(*by_job)
            ):
                ended[key][state] = count
            query = select(*by_delivery, func.count()).join_from(instances, deliveries).where(*theirs)
            for key, destination, state, count in connection.execute(query.group_by(*by_delivery)):
                sent[key][destination, state] = count
        missing, after = _missing(store, studies), studies[-1].number
        yield [
            Reconciled(
                each, missing[each.number], ended[each.study_instance_uid], sent[each.study_instance_uid]
            )
            for each in studies
        ]


def _pulls(store: Store, *conditions: ColumnElement[bool], limit: int | None = None) -> list[Pull]:
    query = select(pulls).where(*conditions).order_by(pulls.c.number.desc()).limit(limit)
    with store.database.reading() as connection:
        return [Pull.of(row) for row in connection.execute(query)]


def _studies(store: Store, of: Pull, limit: int, after: int, which: ColumnElement[bool]) -> list[PullStudy]:
    query = select(pull_studies).where(pull_studies.c.pull == of.number, pull_studies.c.number > after, which)
    with store.database.reading() as connection:
        return [
            PullStudy.of(row)
            for row in connection.execute(query.order_by(pull_studies.c.number).limit(limit))
        ]


def _missing(store: Store, studies: Collection[PullStudy]) -> defaultdict[int, list[Missing]]:
    columns = pull_instances.c
    query = select(columns.study, columns.series_instance_uid, columns.sop_instance_uid, columns.reason)
    query = query.where(columns.study.in_([each.number for each in studies]), columns.reason.is_not(None))
    found: defaultdict[int, list[Missing]] = defaultdict(list)
    with store.database.reading() as connection:
        for study, *values in connection.execute(query.order_by(columns.study, columns.sop_instance_uid)):
            found[study].append(Missing(*values))
    return found


def cause_to_stop(store: Store, peer: Peer) -> str | None:
    """This ends even the studies in progress."""
    if not remote.is_within_hours(peer.pull_hours, datetime.now()):
        return f"it is outside the peer's pull_hours, {', '.join(peer.pull_hours)}"
    least_mb = store.settings.limits.min_free_mb + store.settings.limits.pull_reserve_mb
    if not store.disk.make_room(least_mb * MB):
        return f"the disk has less than {least_mb:,.0f} MB free, which is kept for the scanners"
    return None


def cause_to_wait(store: Store, destinations: Collection[str]) -> str | None:
    most = store.settings.limits.pull_max_backlog
    backlogs: dict[str, Select[tuple[int]]] = {
        "jobs are queued": select(jobs.c.number).where(jobs.c.state == JobState.QUEUED)
    }
    for name in destinations:
        waiting = (deliveries.c.state == DeliveryState.PENDING, deliveries.c.destination == name)
        backlogs[f"deliveries wait for {name}"] = select(deliveries.c.number).where(*waiting)
    with store.database.reading() as connection:
        for what, query in backlogs.items():
            if connection.execute(query.offset(most - 1).limit(1)).first():
                return f"{most:,} or more {what}"
    return None
