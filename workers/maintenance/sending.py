"""Queueing what is already stored for one destination, such as a new one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy import Connection, select

from workers.catalog import reading, resolver, selection, versions
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import State, StoredInstance
from workers.catalog.store import Store
from workers.database import audit_log, tables
from workers.database.tables import instances, jobs
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.forwarding import deliveries
from workers.forwarding.records import DeliveryState
from workers.jobs import actions, queries
from workers.jobs.records import SELECTED, Job, JobState
from workers.pipeline import profiles
from workers.pipeline.models.report import Fidelity

_ours = tables.deliveries.c
IsByRule = Callable[[Job, Instance], bool]
"""Whether the site's rules would give the destination this instance, coded as its job codes it."""


@dataclass
class Tally:
    """Counts of the current instances that match."""

    queued: int = 0
    already_there: int = 0
    without_files: int = 0
    only_changed: int = 0
    """Only a result with changed pixels is left, which the destination may not have."""


def send(
    store: Store,
    name: str,
    match: Mapping[str, str],
    is_by_rule: IsByRule,
    actor: str,
    address: str | None = None,
) -> Tally:
    """Queue the matching current instances that the destination has not taken and is not waiting for.

    Raises `MatchError` or `QueryError`.
    """
    tally, wanted = Tally(), selection.matching(store, match)
    for batch in selection.batches(store, wanted, instances.c.state == State.CURRENT):
        tally.without_files += sum(not each.is_held for each in batch)
        held = queries.jobs_where(store, jobs.c.number.in_([each.number for each in batch if each.is_held]))
        exact = {job.id for job in held if _must_be_exact(store, name, job, is_by_rule)}
        with store.database.writing() as connection:
            if queued := _queue(store, connection, name, [job.number for job in held], exact, tally):
                audit_log.add(connection, actor, "send", *queued, address=address)
    return tally


def _must_be_exact(store: Store, name: str, job: Job, is_by_rule: IsByRule) -> bool:
    """Return whether the job has, or may make, changed pixels that were not meant for this destination."""
    allowed, derived = store.settings.destinations[name].fidelity, job.instance.derived
    if derived is None and (job.state is JobState.DONE or job.base_profile == profiles.LOSSLESS):
        return False
    if not allowed.allows(derived.fidelity if derived else Fidelity.DIAGNOSTICALLY_LOSSLESS):
        return not job.instance.exact_files  # otherwise the forwarder sees to it
    shown = resolver.shown(job.instance, Fidelity.LOSSLESS)
    with suppress(DamagedError, GoneError, DicomError), reading.attributes(store, shown) as instance:
        return not is_by_rule(job, instance)
    return True


def _queue(
    store: Store, connection: Connection, name: str, numbers: Sequence[int], exact: set[str], tally: Tally
) -> list[str]:
    """Return the ids of those that are queued. Each is judged again under its lock."""
    chosen = jobs.c.number.in_(numbers)
    connection.execute(select(jobs.c.number).where(chosen).order_by(jobs.c.number).with_for_update())
    uids = select(instances.c.sop_instance_uid).where(instances.c.number.in_(numbers))
    versions.lock_uids(connection, connection.scalars(uids).all())
    current = SELECTED.where(chosen, instances.c.state + "" == State.CURRENT).order_by(jobs.c.number)
    found = list(map(Job.of, connection.execute(current)))
    there, queued = _taken_or_waiting(connection, name, [job.instance for job in found]), []
    for job in found:
        if job.instance.sop_instance_uid in there:
            tally.already_there += 1
        elif not job.instance.is_held:
            tally.without_files += 1
        elif job.id in exact and not job.instance.exact_files:
            tally.only_changed += 1
        else:
            queued.append(job)
            if job.state in (JobState.FAILED, JobState.CANCELLED):
                actions.requeue(connection, job)
    ids = [job.id for job in queued]
    failed = connection.scalars(
        select(_ours.instance_id).where(_ours.instance_id.in_(ids), _ours.destination + "" == name)
    )
    for instance_id in failed.all():
        deliveries.withdraw(connection, instance_id, [name])
    for instance_id in ids:
        deliveries.add(
            connection, instance_id, [name], in_background=True, only_unchanged=instance_id in exact
        )
    done = [job.instance for job in queued if job.state is JobState.DONE]
    deliveries.release(connection, done, store.settings.destinations)
    tally.queued += len(ids)
    return ids


def _taken_or_waiting(connection: Connection, name: str, found: Sequence[StoredInstance]) -> set[str]:
    """Return the UIDs that have a delivery which has not failed, be it that of a duplicate."""
    query = select(instances.c.sop_instance_uid).where(
        instances.c.sop_instance_uid.in_([each.sop_instance_uid for each in found]),
        (instances.c.state + "").in_([State.CURRENT, State.DUPLICATE]),
        _ours.instance_id == instances.c.id,
        _ours.destination + "" == name,
        _ours.state + "" != DeliveryState.FAILED,
    )
    return set(connection.scalars(query))
