"""Destinations: how each is doing, and testing, pausing and resuming it."""

import time
from datetime import datetime
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from service.api.access import Admin, Reader
from service.api.context import Context, Here
from service.api.models import Shown
from service.api.problems import ProblemError
from service.api.trail import Caller
from workers.delivery.base import UnreachableError
from workers.delivery.dispatch import transport_for
from workers.jobs import deliveries, destinations
from workers.pipeline.report import Fidelity

router = APIRouter(prefix="/api/v1/destinations", tags=["destinations"])
_ECHO_SECONDS = 10


class Destination(Shown):
    name: str
    url: str | None = Field(description="Null if it has left the configuration with deliveries still open.")
    fidelity: Fidelity | None
    commitment: bool
    state: Literal["ok", "paused", "unreachable", "unconfigured"]
    error: str | None = Field(description="Why it could not be reached, until it can be again.")
    error_at: datetime | None
    delivered_at: datetime | None = Field(description="About when it last took an instance.")
    pending: int
    delivered: int
    committed: int
    failed: int


class Destinations(Shown):
    destinations: list[Destination]


class Echo(Shown):
    ok: bool
    detail: str
    seconds: float


def described(context: Context) -> list[Destination]:
    found = []
    for standing in destinations.standings(context.store):
        settings = context.config.destinations.get(standing.name)
        trouble = "paused" if standing.paused else "unreachable" if standing.error else "ok"
        own = {
            "url": settings and settings.shown_url,
            "fidelity": settings and settings.fidelity,
            "commitment": bool(settings and settings.commitment),
            "state": trouble if settings else "unconfigured",
        }
        counts = {state.value: count for state, count in standing.counts.items()}
        found.append(Destination.model_validate(vars(standing) | counts | own))
    return found


@router.get("")
def list_destinations(context: Here, _: Reader) -> Destinations:
    return Destinations(destinations=described(context))


@router.post("/{name}/echo")
def echo_destination(context: Here, caller: Admin, name: str) -> Echo:
    """C-ECHO, or its like for DICOMweb and folders."""
    _act(context, caller, "echo", name)
    settings = context.config.destinations[name]
    impatient = settings.model_copy(update={"timeout_seconds": min(settings.timeout_seconds, _ECHO_SECONDS)})
    transport, started, problem = transport_for(impatient), time.monotonic(), None
    try:
        transport.echo()
    except UnreachableError as error:
        problem = str(error)
    finally:
        transport.close()
    destinations.note_error(context.store, name, problem)
    if problem is None:
        _hurry(context, name)
    return Echo(
        ok=problem is None, detail=problem or "it answers", seconds=round(time.monotonic() - started, 3)
    )


@router.post("/{name}/pause")
def pause_destination(context: Here, caller: Admin, name: str) -> Destination:
    """Its deliveries wait, across restarts too. Compression goes on."""
    _act(context, caller, "pause", name)
    destinations.set_paused(context.store, name, True)
    return _one(context, name)


@router.post("/{name}/resume")
def resume_destination(context: Here, caller: Admin, name: str) -> Destination:
    """What waits for it is tried at once."""
    _act(context, caller, "resume", name)
    destinations.set_paused(context.store, name, False)
    _hurry(context, name)
    return _one(context, name)


def _act(context: Context, caller: Caller, action: str, name: str) -> None:
    if name not in context.config.destinations:
        raise ProblemError(404, "there is no such destination")
    context.trail.note(caller, action, name)


def _hurry(context: Context, name: str) -> None:
    deliveries.hurry(context.store, name)
    context.bell.deliver(by_hand=True)


def _one(context: Context, name: str) -> Destination:
    return next(each for each in described(context) if each.name == name)
