"""What a person may do to a pull."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, insert, select, update

from workers.catalog.store import Store
from workers.database.connection import now
from workers.database.tables import pull_studies, pulls
from workers.jobs.actions import WrongStateError
from workers.net.retrieval import matching
from workers.net.retrieval.search import Search
from workers.net.retrieval.source import Keys
from workers.pulls import rows
from workers.pulls.records import ACTIVE, Pull, PullState, StudyState

_UNHINDERED = {"waiting": None, "error": None, "errors": 0, "retry_at": 0}


class NoSuchPullError(LookupError):
    def __init__(self) -> None:
        super().__init__("there is no such pull")


def create(store: Store, peer: str, match: Keys) -> Pull:
    """Raises `MatchError`."""
    keys = matching.checked(match)
    values = {"id": uuid.uuid4().hex, "peer": peer, "match_keys": keys, "state": PullState.QUEUED}
    with store.database.writing(exclusive=True) as connection:
        add = insert(pulls).values(values | _new_search(keys) | {"created_at": now(connection)})
        return Pull.of(connection.execute(add.returning(pulls)).one())


def pause(store: Store, pull_id: str) -> Pull:
    with _locked(store, pull_id, *ACTIVE, PullState.PAUSED) as (connection, pull):
        return rows.change(connection, pull, state=PullState.PAUSED, waiting=None)


def cancel(store: Store, pull_id: str) -> Pull:
    """What has come stays, and goes on to its destinations."""
    with _locked(store, pull_id, *set(PullState) - {PullState.DONE}) as (connection, pull):
        return pull if pull.state is PullState.CANCELLED else rows.end(connection, pull, PullState.CANCELLED)


def resume(store: Store, pull_id: str, *, search_again: bool = False) -> Pull:
    """Go on at once. One that has failed retries what is missing, and looks for new studies if asked."""
    with _locked(store, pull_id, *ACTIVE, PullState.PAUSED, PullState.FAILED) as (connection, pull):
        if pull.state is PullState.FAILED:
            pull = _with_retries(connection, pull, search_again)
        return _requeue(connection, pull)


def retry(store: Store, pull_id: str) -> Pull:
    """Try again the studies that have failed so far. A paused pull stays paused."""
    with _locked(store, pull_id, *ACTIVE, PullState.PAUSED, PullState.FAILED) as (connection, pull):
        pull = _with_retries(connection, pull)
        return pull if pull.state is PullState.PAUSED else _requeue(connection, pull)


@contextmanager
def _locked(store: Store, pull_id: str, *allowed: PullState) -> Iterator[tuple[Connection, Pull]]:
    with store.database.writing(exclusive=True) as connection:
        row = (
            connection.execute(select(pulls).where(pulls.c.id == pull_id)).first()
            if pull_id.isalnum()
            else None
        )
        if row is None:
            raise NoSuchPullError
        if row.state not in allowed:
            raise WrongStateError(f"the pull is {row.state}; a new one would fetch only what is missing")
        yield connection, Pull.of(row)


def _requeue(connection: Connection, pull: Pull) -> Pull:
    state = pull.state if pull.state in ACTIVE else PullState.QUEUED
    pull = rows.change(connection, pull, state=state, finished_at=None, **_UNHINDERED)
    return rows.end_if_finished(connection, pull)


def _with_retries(connection: Connection, pull: Pull, search_again: bool = False) -> Pull:
    failed = (pull_studies.c.pull == pull.number, pull_studies.c.state == StudyState.FAILED)
    again = {"state": StudyState.PENDING, "attempts": 0, "due_at": 0, "failed": 0}
    connection.execute(update(pull_studies).where(*failed).values(again))
    search_again = (search_again or pull.search.is_incomplete) and not pull.searching
    search = _new_search(pull.match_keys) if search_again else {}
    settled = min(pull.studies_settled_before, pull.studies_done)
    return rows.change(connection, pull, studies_failed=0, failed=0, studies_settled_before=settled, **search)


def _new_search(keys: Keys) -> dict[str, object]:
    return {"search": Search.of(keys).model_dump(), "searching": True}
