"""Liveness and readiness. Neither needs a login, and neither tells anything about images."""

from typing import Literal

from fastapi import APIRouter
from redis import RedisError
from sqlalchemy import select
from sqlalchemy.exc import DBAPIError

from service.api.context import Context, Here
from service.api.models import Shown
from service.api.problems import ProblemError
from workers.jobs.records import Queue
from workers.tasks import presence

router = APIRouter(tags=["operations"])


class Health(Shown):
    status: Literal["ok"] = "ok"


class Readiness(Health):
    checks: dict[str, bool]


@router.get("/healthz")
async def health() -> Health:
    """The HTTP process is alive."""
    return Health()


@router.get("/readyz")
def readiness(context: Here) -> Readiness:
    """The listener, the database, the broker and a worker all answer; else 503, with `checks`."""
    alive = processes(context)
    roles = {role for process in alive or () for role in process.roles}
    checks = {
        "listener": presence.LISTENER in roles,
        "database": _database_answers(context),
        "broker": alive is not None,
        "worker": Queue.STILLS in roles or Queue.VIDEO in roles,
    }
    if silent := [name for name, answers in checks.items() if not answers]:
        raise ProblemError(503, f"no answer from: {', '.join(silent)}", checks=checks)
    return Readiness(checks=checks)


def processes(context: Context) -> list[presence.Process] | None:
    """None if the broker does not answer."""
    try:
        return presence.alive(context.broker)
    except RedisError:
        return None


def _database_answers(context: Context) -> bool:
    try:
        with context.store.database.reading() as connection:
            return connection.scalar(select(1)) == 1
    except DBAPIError:
        return False
