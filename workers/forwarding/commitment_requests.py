"""Storage Commitment as provider: the requests that await our report, and what we may commit to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlalchemy import delete, func, insert, select, update

from workers import logs
from workers.catalog import reading, resolver
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import State
from workers.catalog.store import Store
from workers.database import audit_log, leases
from workers.database.connection import now
from workers.database.tables import commitment_requests as requests
from workers.net.dimse.event_reports import EventReport, Failure, Reference

GIVE_UP_DAYS = 7
_FIRST_DUE_SECONDS = 3
"""Until then the report is the listener's, which tries the association that the request came on."""
_LEASE_SECONDS = _LONGEST_WAIT_SECONDS = 300


@dataclass(frozen=True)
class CommitmentRequest:
    """A row of `tables.commitment_requests`."""

    number: int
    peer: str
    calling_ae: str
    """Ours, towards the peer."""
    transaction_uid: str
    instances: list[list[str]]
    created_at: float
    due_at: float
    attempts: int
    cause: str | None
    worker: str | None
    lease: str | None
    lease_until: float | None


@dataclass(frozen=True)
class Waiting:
    """The reports that a peer has not taken at the first try."""

    peer: str
    reports: int
    oldest_seconds: float
    cause: str


def add(
    store: Store, peer: str, calling_ae: str, transaction_uid: str, instances: Sequence[Reference]
) -> int:
    values = {"peer": peer, "calling_ae": calling_ae, "transaction_uid": transaction_uid, "attempts": 0}
    with store.database.writing() as connection:
        moment = now(connection)
        values |= {"instances": list(instances), "created_at": moment, "due_at": moment + _FIRST_DUE_SECONDS}
        number: int = connection.execute(insert(requests).returning(requests.c.number), values).scalar_one()
    return number


def hurry(store: Store, number: int) -> None:
    """Its association has ended, so a worker need not wait for the listener."""
    untried = (requests.c.number == number, requests.c.attempts == 0)
    with store.database.writing() as connection:
        connection.execute(update(requests).where(*untried).values(due_at=now(connection)))


def due(store: Store) -> list[tuple[str, int]]:
    """Return each one's peer and number, the longest due first."""
    query = select(requests.c.peer, requests.c.number).order_by(requests.c.due_at)
    with store.database.reading() as connection:
        is_due = (requests.c.due_at <= (moment := now(connection))) & leases.is_free(requests, moment)
        return [(row[0], row[1]) for row in connection.execute(query.where(is_due))]


def claim(store: Store, number: int, *, early: bool = False) -> CommitmentRequest | None:
    """Return None if another process has come first. `early` is for the first try, which need not be due."""
    with store.database.writing() as connection:
        is_ready = requests.c.attempts == 0 if early else requests.c.due_at <= now(connection)
        free = update(requests).where(
            requests.c.number == number, is_ready, leases.is_free(requests, now(connection))
        )
        values = leases.new(connection, _LEASE_SECONDS) | {"attempts": requests.c.attempts + 1}
        row = connection.execute(free.values(values).returning(requests)).first()
    return CommitmentRequest(**row._asdict()) if row else None


def check(
    store: Store, request: CommitmentRequest, between: Callable[[], None] = lambda: None
) -> EventReport:
    """Reads each instance's file now. `between` is called before each."""
    outcomes = {}
    for reference in map(Reference._make, request.instances):
        between()
        outcomes[reference] = _failure(store, reference)
    return EventReport(request.transaction_uid, outcomes)


def reported(store: Store, request: CommitmentRequest, report: EventReport) -> None:
    counts = {"committed": len(report.outcomes) - report.failures, "failed": report.failures}
    target = "{}: {committed} committed, {failed} failed".format(request.transaction_uid, **counts)
    _remove(store, request, "report-commitment", target)
    (logs.warning if report.failures else logs.info)("commitment reported", peer=request.peer, **counts)


def put_back(store: Store, request: CommitmentRequest, cause: str) -> None:
    """The wait doubles. A peer that has had no report for days has long asked again."""
    moment = store.database.now()
    if moment - request.created_at > GIVE_UP_DAYS * 86_400:
        abandon(store, request, cause)
        return
    wait = min(2 ** min(request.attempts, 16) - 2, _LONGEST_WAIT_SECONDS)
    with store.database.writing() as connection:
        leases.release(connection, requests, [request.lease], due_at=moment + wait, cause=cause)
    if cause != request.cause:
        logs.warning(
            "a commitment report was not taken, and will be sent again", peer=request.peer, cause=cause
        )


def abandon(store: Store, request: CommitmentRequest, cause: str) -> None:
    _remove(store, request, "abandon-commitment", request.transaction_uid)
    logs.warning("a commitment report was abandoned", peer=request.peer, cause=cause)


def waiting(store: Store) -> list[Waiting]:
    amounts = (func.count(), func.min(requests.c.created_at), func.max(requests.c.cause))
    query = select(requests.c.peer, *amounts).where(requests.c.cause.is_not(None)).group_by(requests.c.peer)
    with store.database.reading() as connection:
        moment = now(connection)
        return [
            Waiting(peer, count, moment - since, cause)
            for peer, count, since, cause in connection.execute(query)
        ]


def _remove(store: Store, request: CommitmentRequest, action: str, target: str) -> None:

    with store.database.writing() as connection:
        connection.execute(delete(requests).where(requests.c.number == request.number))
        audit_log.add(connection, f"peer {request.peer}", action, target)


def _failure(store: Store, reference: Reference) -> Failure | None:
    """It is the current version that counts, since a retrieval gives that one."""
    with store.database.reading() as connection:
        held = [each for each in resolver.versions(connection, reference.sop_instance_uid) if each.is_held]
    if not held or (current := held[0]).state is not State.CURRENT or not current.exact_files:
        return Failure.NO_SUCH_INSTANCE
    if current.sop_class_uid != reference.sop_class_uid:
        return Failure.CLASS_INSTANCE_CONFLICT
    if any(each.state is State.CONFLICT for each in held):  # the peer's copy may be the other one
        logs.warning("commitment refused", job=current.id, cause="its UID came again with other content")
        return Failure.PROCESSING_FAILURE
    try:
        with store.disk.temporary_folder() as folder:  # a file that is read into a folder is always hashed
            reading.exact(store, current, folder)
    except (DamagedError, GoneError) as error:
        logs.warning("commitment refused", job=current.id, cause=str(error))
        return Failure.PROCESSING_FAILURE
    return None
