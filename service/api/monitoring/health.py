"""Liveness and readiness. Neither needs a login, and neither tells anything about images."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query
from pydantic import Field
from redis import RedisError
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.api.rest.models import Shown
from service.intake import statuses
from workers.jobs.records import Queue
from workers.storage.disk import DiskFullError, Spool
from workers.tasks import presence

router = APIRouter(tags=["operations"])

_TRIAL_BYTES = 1 << 16
"""About what the smallest instance needs, with its rows in the database."""


class Health(Shown):
    status: Literal["ok"] = "ok"


class Readiness(Health):
    checks: dict[str, bool]
    intake: bool = Field(description="Whether the data folder can take an instance now.")
    intake_cause: str | None = Field(description="Why not, such as a full disk.")


@router.get("/healthz")
async def health() -> Health:
    """The HTTP process is alive."""
    return Health()


@router.get("/readyz")
def readiness(
    context: Here,
    intake: Annotated[bool, Query(description="Answer 503 also while the disk refuses instances.")] = False,
) -> Readiness:
    """The listener, the database, the broker and a worker all answer; else 503, with `checks`.

    `intake` says whether the disk takes instances. With `?intake=1`, that too must hold.
    """
    alive = processes(context)
    roles = {role for process in alive or () for role in process.roles}
    checks = {
        "listener": presence.LISTENER in roles,
        "database": _database_answers(context),
        "broker": alive is not None,
        "worker": Queue.STILLS in roles or Queue.VIDEO in roles,
    }
    refusal = _intake_refusal(context)
    found = Readiness(checks=checks, intake=refusal is None, intake_cause=refusal)
    silent = ", ".join(name for name, answers in checks.items() if not answers)
    causes = [f"no answer from: {silent}"] if silent else []
    if intake and refusal:
        causes.append(f"instances are refused: {refusal}")
    if causes:
        raise ProblemError(503, "; ".join(causes), **found.model_dump(exclude={"status"}))
    return found


def processes(context: Context) -> list[presence.Process] | None:
    """None if the broker does not answer."""
    try:
        return presence.alive(context.broker)
    except RedisError:
        return None


def _intake_refusal(context: Context) -> str | None:
    """A trial write also finds what free space does not show: a quota, no inodes, a read-only mount."""
    try:
        with Spool(context.store.disk, _TRIAL_BYTES) as spool:
            spool.write(bytes(_TRIAL_BYTES))
    except (DiskFullError, OSError) as error:
        return statuses.status_of(error).detail
    return None


def _database_answers(context: Context) -> bool:
    try:
        with context.store.database.reading() as connection:
            return connection.scalar(select(1)) == 1
    except DBAPIError:
        return False
