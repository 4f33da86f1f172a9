"""Storage Commitment as provider: the requests that await our report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlalchemy import delete, func, insert, select, update

from workers import logs
from workers.catalog.store import Store
from workers.database import audit_log, leases
from workers.database.connection import now
from workers.database.tables import commitment_requests as requests
from workers.forwarding import given_commitments
from workers.net.dimse.event_reports import EventReport, Failure, Reference

GIVE_UP_DAYS = 7
WAIT_DAYS = 3
"""After this long, an instance that a destination has still not taken is reported as failed."""
_LONGEST_LOOK_SECONDS = 30
_BATCH = 200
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


def must_wait(store: Store, request: CommitmentRequest) -> bool:
    """Return whether a destination is yet to take one of the instances. The last is likeliest to be late."""
    return store.database.now() - request.created_at < WAIT_DAYS * 86_400 and any(
        given_commitments.is_on_its_way(store, request.peer, uid) for _, uid in reversed(request.instances)
    )


def hold_for_listener(store: Store, number: int) -> CommitmentRequest | None:
    """Keep workers from a request a little longer, and return it. Return None if one has taken it."""
    with store.database.writing(synced=False) as connection:
        untried = update(requests).where(requests.c.number == number, requests.c.attempts == 0)
        change = untried.values(due_at=now(connection) + _FIRST_DUE_SECONDS)
        row = connection.execute(change.returning(requests)).first()
    return CommitmentRequest(**row._asdict()) if row else None


def postpone(store: Store, request: CommitmentRequest) -> None:
    """Give back a request that waits for a destination. That is no try at reporting."""
    with store.database.writing(synced=False) as connection:
        moment = now(connection)
        wait = min(max(1, (moment - request.created_at) / 20), _LONGEST_LOOK_SECONDS)
        leases.release(
            connection, requests, [request.lease], due_at=moment + wait, attempts=request.attempts - 1
        )


def check(
    store: Store, request: CommitmentRequest, between: Callable[[], None] = lambda: None
) -> EventReport:
    """Make the report, and record its commitments. It reads each file now, after calling `between`."""
    outcomes = {}
    for reference in map(Reference._make, request.instances):
        between()
        outcomes[reference] = given_commitments.failure(store, request.peer, reference)
    committed = [reference for reference, failure in outcomes.items() if failure is None]
    for start in range(0, len(committed), _BATCH):
        batch = committed[start : start + _BATCH]
        gone = given_commitments.record(store, request.peer, [each.sop_instance_uid for each in batch])
        outcomes |= {each: Failure.NO_SUCH_INSTANCE for each in batch if each.sop_instance_uid in gone}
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
