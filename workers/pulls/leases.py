"""A worker's hold on a pull's search, or on one of its studies. Only the holder can move either on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection, bindparam, delete, insert, select, update

from workers.catalog.store import Store
from workers.database import leases
from workers.database.connection import now, storable
from workers.database.tables import pull_instances, pull_studies, pulls
from workers.net.retrieval.search import Found, Search
from workers.net.retrieval.source import Listed, SourceError
from workers.pulls import rows
from workers.pulls.records import ACTIVE, Pull, PullState, PullStudy, StudyState

_ATTEMPTS, _RETRY_SECONDS = 2, 3
_MAX_WAIT_SECONDS = 60
_EMPTY_STUDIES = 5
"""After this many attempts in a row that bring nothing, the peer or a setting is taken to be at fault."""
_IN_HAND = (
    select(pulls.c.peer, pull_studies.c.study_instance_uid)
    .join_from(pull_studies, pulls)
    .where(pull_studies.c.lease_until.is_not(None))
)
_DUE = (
    select(pull_studies)
    .where(pull_studies.c.pull == bindparam("key"), pull_studies.c.state == StudyState.PENDING)
    .where(pull_studies.c.due_at <= bindparam("now"))
    .order_by(pull_studies.c.due_at, pull_studies.c.number)
    .limit(bindparam("most"))
)
_LEASED = select(pull_studies).where(
    pull_studies.c.number == bindparam("key"), pull_studies.c.lease == bindparam("held")
)
_CHANGE_STUDY = update(pull_studies).where(pull_studies.c.number == bindparam("key"))
_FORGET = delete(pull_instances).where(pull_instances.c.study == bindparam("key"))
_WANT = insert(pull_instances)


@dataclass(frozen=True)
class Attempt:
    """What came of fetching a study."""

    instances: int = 0
    received: int = 0
    already_held: int = 0
    fetched_bytes: int = 0
    missing: Mapping[Listed, str] = field(default_factory=dict)
    """Of those that the peer lists, each with the reason."""
    reason: str | None = None
    """None if the study is whole."""
    is_unmatched: bool = False


def begin(store: Store, pull: Pull) -> Pull:
    with store.database.writing(exclusive=True) as connection:
        if (pull := rows.read(connection, pull.number)).state is not PullState.QUEUED:
            return pull
        since = {
            "resumed_at": now(connection),
            "studies_settled_before": pull.studies_done + pull.studies_failed,
        }
        return rows.change(connection, pull, state=PullState.RUNNING, **since)


def note_waiting(store: Store, pull: Pull, cause: str | None) -> None:
    with store.database.writing(exclusive=True) as connection:
        if rows.read(connection, pull.number).state in ACTIVE:
            rows.change(connection, pull, waiting=cause)


def note_error(store: Store, pull: Pull, error: SourceError) -> Pull:
    """A pull that has never worked fails, since someone is there to see why. Any other waits for its peer."""
    with store.database.writing(exclusive=True) as connection:
        if (pull := rows.read(connection, pull.number)).state not in ACTIVE:
            return pull
        if not (pull.search.answers or pull.studies) or (error.is_refusal and not pull.received):
            return rows.end(connection, pull, PullState.FAILED, str(error))
        return _back_off(connection, pull, str(error), pull.errors)


def claim_search(store: Store, pull: Pull, worker: str) -> Pull | None:
    with store.database.writing(exclusive=True) as connection:
        pull = rows.read(connection, pull.number)
        if pull.state not in ACTIVE or pull.lease or not pull.searching:
            return None
        return rows.change(
            connection, pull, **leases.new(connection, store.settings.workers.lease_seconds, worker)
        )


def add_studies(store: Store, pull: Pull, found: Sequence[Found]) -> int:
    """Gives how many are new."""
    by_uid = {each.uid: each for each in found}
    uid = pull_studies.c.study_instance_uid
    with store.database.writing(exclusive=True) as connection:
        known = set(
            connection.scalars(select(uid).where(pull_studies.c.pull == pull.number, uid.in_(by_uid)))
        )
        if new := [each for each in by_uid.values() if each.uid not in known]:
            connection.execute(insert(pull_studies), [_new_study(pull, each) for each in new])
            pull = rows.read(connection, pull.number)
            instances = pull.instances + sum(each.instances or 0 for each in new)
            rows.change(connection, pull, studies=pull.studies + len(new), instances=instances)
    return len(new)


def save_search(store: Store, pull: Pull, search: Search) -> Pull | None:
    """None if the lease was lost."""
    with store.database.writing(exclusive=True) as connection:
        if (held := rows.read(connection, pull.number)).lease != pull.lease:
            return None
        # While studies are being fetched, an error may be theirs, and only they can clear it.
        has_work = held.studies > held.studies_done + held.studies_failed
        cleared = {} if has_work or held.state not in ACTIVE else {"error": None, "errors": 0}
        held = rows.change(
            connection, held, search=search.model_dump(), searching=bool(search.pending), **cleared
        )
        return rows.end_if_finished(connection, held)


def claim_study(store: Store, pull: Pull, worker: str, parallel: int) -> PullStudy | None:
    """`parallel` holds for all pulls from the peer together, on all machines."""
    with store.database.reading() as connection:
        if _next_study(connection, pull, parallel) is None:
            return None
    with store.database.writing(exclusive=True) as connection:
        if (study := _next_study(connection, pull, parallel)) is None:
            return None
        values = leases.new(connection, store.settings.workers.lease_seconds, worker) | {
            "started_at": study.started_at or now(connection)
        }
        row = connection.execute(_CHANGE_STUDY.returning(pull_studies), {"key": study.number} | values).one()
        return PullStudy.of(row)


def want(store: Store, study: PullStudy, instances: Collection[Listed]) -> None:
    """Before they are asked for, so that the listener knows them for the pull's."""
    with store.database.writing(exclusive=True) as connection:
        if _leased(connection, study):
            _replace_wanted(connection, study, dict.fromkeys(instances))


def settle(store: Store, study: PullStudy, attempt: Attempt, paced_seconds: float) -> Pull | None:
    """Record an attempt, which takes up `paced_seconds` of the peer's rate. None if the lease was lost."""
    with store.database.writing(exclusive=True) as connection:
        if (held := _leased(connection, study)) is None:
            return None
        pull, moment = rows.read(connection, study.pull), now(connection)
        _replace_wanted(connection, study, attempt.missing)
        pull = rows.change_study(connection, pull, held, **leases.FREE, **_settled(held, attempt, moment))
        if paced_seconds:
            claimed_at = (study.lease_until or moment) - store.settings.workers.lease_seconds
            pull = rows.change(
                connection, pull, paced_until=max(pull.paced_until, claimed_at) + paced_seconds
            )
        if pull.state in ACTIVE and (attempt.received or not attempt.reason):
            pull = rows.change(connection, pull, error=None, errors=0) if pull.errors else pull
        elif pull.state in ACTIVE and not study.reason:
            pull = _note_empty_study(connection, pull, attempt.reason or "")
        return rows.end_if_finished(connection, pull)


def give_back(store: Store, lease: str) -> None:
    with store.database.writing(exclusive=True) as connection:
        for table in (pulls, pull_studies):
            leases.release(connection, table, [lease])


def renew(store: Store, held: Collection[str]) -> set[str]:
    """Return those of the leases that are still held."""
    with store.database.writing(exclusive=True) as connection:
        seconds = store.settings.workers.lease_seconds
        return {
            row.lease
            for table in (pulls, pull_studies)
            for row in leases.renew(connection, table, held, seconds)
        }


def expire(store: Store, worker: str | None = None) -> int:
    """End the leases that have run out, and those of `worker`, which is known to have stopped."""
    count = 0
    for table in (pulls, pull_studies):
        with store.database.reading() as connection:
            if not leases.lost(connection, table, worker):
                continue
        with store.database.writing(exclusive=True) as connection:
            count += leases.release(
                connection, table, [row.lease for row in leases.lost(connection, table, worker)]
            )
    return count


def _new_study(pull: Pull, found: Found) -> dict[str, object]:
    return {
        "pull": pull.number,
        "study_instance_uid": found.uid,
        "study_date": storable(found.date),
        "accession_number": storable(found.accession_number),
        "modalities": storable(found.modalities),
        "counted": found.instances,
        "instances": found.instances or 0,
        "state": StudyState.PENDING,
    }


def _next_study(connection: Connection, pull: Pull, parallel: int) -> PullStudy | None:
    in_hand = connection.execute(_IN_HAND).all()
    if sum(peer == pull.peer for peer, _ in in_hand) >= parallel:
        return None
    taken = {uid for _, uid in in_hand}  # by any pull, so that a study is not fetched twice at once
    due = connection.execute(_DUE, {"key": pull.number, "now": now(connection), "most": len(taken) + 1})
    return next((PullStudy.of(row) for row in due.all() if row.study_instance_uid not in taken), None)


def _leased(connection: Connection, study: PullStudy) -> PullStudy | None:
    row = connection.execute(_LEASED, {"key": study.number, "held": study.lease}).first()
    return PullStudy.of(row) if row else None


def _replace_wanted(connection: Connection, study: PullStudy, reasons: Mapping[Listed, str | None]) -> None:
    connection.execute(_FORGET, {"key": study.number})
    wanted = [
        {
            "study": study.number,
            "sop_instance_uid": each.uid,
            "series_instance_uid": each.series_uid,
            "reason": reason,
        }
        for each, reason in reasons.items()
    ]
    if wanted:
        connection.execute(_WANT, wanted)


def _settled(study: PullStudy, attempt: Attempt, moment: float) -> dict[str, object]:
    values: dict[str, object] = {
        "instances": attempt.instances,
        "received": attempt.received,
        "already_held": attempt.already_held,
        "reason": attempt.reason,
        "compressing": attempt.received > 0,
    }
    if attempt.reason is None:
        return values | {"state": StudyState.UNMATCHED if attempt.is_unmatched else StudyState.DONE}
    if study.attempts + 1 < _ATTEMPTS:
        return values | {"attempts": study.attempts + 1, "due_at": moment + _RETRY_SECONDS}
    failed = max(1, attempt.instances - attempt.received)
    return values | {"attempts": study.attempts + 1, "state": StudyState.FAILED, "failed": failed}


def _note_empty_study(connection: Connection, pull: Pull, reason: str) -> Pull:
    if pull.errors + 1 < _EMPTY_STUDIES:
        return rows.change(connection, pull, errors=pull.errors + 1)
    cause = f"nothing came of {pull.errors + 1:,} studies in a row; for the last, {reason}"
    if not pull.received:
        return rows.end(connection, pull, PullState.FAILED, cause)
    return _back_off(connection, pull, cause, pull.errors + 1 - _EMPTY_STUDIES)


def _back_off(connection: Connection, pull: Pull, cause: str, doublings: int) -> Pull:
    retry_at = now(connection) + min(_MAX_WAIT_SECONDS, 2 ** min(doublings, 16))
    return rows.change(connection, pull, error=cause, errors=pull.errors + 1, retry_at=retry_at)
