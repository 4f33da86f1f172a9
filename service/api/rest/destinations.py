"""Destinations: how each is doing, and testing, pausing and resuming it."""

import time
from datetime import datetime
from typing import Literal

from fastapi import APIRouter
from pydantic import Field

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin, Reader
from service.api.context import Context, Here
from service.api.problems import ProblemError
from service.api.rest.models import Shown
from workers.forwarding import deliveries, destinations
from workers.forwarding.records import ReadBack
from workers.net.transport import UnreachableError
from workers.pipeline.models.report import Fidelity

router = APIRouter(prefix="/api/v1/destinations", tags=["destinations"])
_ECHO_SECONDS = 10


class Unproved(Shown):
    """Instances that retention keeps, since the destination's copies could not be proved."""

    result: ReadBack
    instances: int
    job_id: str = Field(description="One of them.")
    cause: str = Field(description="Of that one, with what to do about it.")


class Destination(Shown):
    name: str
    url: str | None = Field(description="Null if it has left the configuration with deliveries still open.")
    fidelity: Fidelity | None
    commitment: bool
    read_back: bool
    state: Literal["ok", "paused", "unreachable", "unconfigured"]
    error: str | None = Field(description="Why it could not be reached, until it can be again.")
    error_at: datetime | None
    delivered_at: datetime | None = Field(description="About when it last took an instance.")
    received_bytes: int = Field(description="The instances that it has taken, as received.")
    sent_bytes: int = Field(description="The same, as they went to it.")
    pending: int
    delivered: int
    committed: int
    failed: int
    unconfirmed: int = Field(
        description="Delivered with no proof that it stored them whole, so that retention keeps their files."
    )
    oldest_pending_seconds: float | None = Field(description="The longest wait of a done job's delivery.")
    stalled: bool = Field(description="That wait is past `stalled_seconds`.")
    pending_cause: str | None = Field(description="Why that delivery waits.")
    oldest_uncommitted_seconds: float | None = Field(description="The longest wait for a commitment.")
    commitment_overdue: bool = Field(description="That wait is past `stalled_seconds`.")
    uncommitted_cause: str | None = Field(description="Why that commitment has not come.")
    to_read_back: int = Field(description="Copies that retention has asked for, and that are yet to be read.")
    unproved: list[Unproved]


class Destinations(Shown):
    destinations: list[Destination]


class Echo(Shown):
    ok: bool
    detail: str
    seconds: float


def described(context: Context) -> list[Destination]:
    found = []
    for status in destinations.statuses(context.store):
        settings = context.config.destinations.get(status.name)
        trouble = "paused" if status.paused else "unreachable" if status.error else "ok"
        own: dict[str, object] = {
            "url": settings and settings.shown_url,
            "fidelity": settings and settings.fidelity,
            "commitment": bool(settings and settings.commitment),
            "read_back": bool(settings and settings.read_back),
            "unproved": [vars(each) for each in status.unproved],
            "state": trouble if settings else "unconfigured",
        }
        own |= _wait("pending", "stalled", status.oldest_pending)
        own |= _wait("uncommitted", "commitment_overdue", status.oldest_uncommitted)
        counts = {state.value: count for state, count in status.counts.items()}
        found.append(Destination.model_validate(vars(status) | counts | own))
    return found


def _wait(kind: str, flag: str, wait: destinations.Wait | None) -> dict[str, object]:
    return {
        f"oldest_{kind}_seconds": wait and round(wait.seconds, 3),
        flag: bool(wait and wait.is_stalled),
        f"{kind}_cause": wait and wait.cause,
    }


@router.get("")
def list_destinations(context: Here, _: Reader) -> Destinations:
    """Each destination's state, backlog and bytes."""
    return Destinations(destinations=described(context))


@router.post("/{name}/echo")
def echo_destination(context: Here, caller: Admin, name: str) -> Echo:
    """C-ECHO, or its like for DICOMweb and folders."""
    _act(context, caller, "echo", name)
    settings = context.config.destinations[name]
    impatient = settings.model_copy(update={"timeout_seconds": min(settings.timeout_seconds, _ECHO_SECONDS)})
    transport = destinations.transport(context.store, name, impatient)
    started, problem = time.monotonic(), None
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


@router.post("/{name}/resend-unconfirmed")
def resend_unconfirmed(context: Here, caller: Admin, name: str) -> Destination:
    """Send again what it took with no proof that it stored it whole."""
    _act(context, caller, "resend-unconfirmed", name)
    deliveries.resend_unconfirmed(context.store, name)
    _hurry(context, name)
    return _one(context, name)


def _act(context: Context, caller: Caller, action: str, name: str) -> None:
    if name not in context.config.destinations:
        raise ProblemError(404, "there is no such destination")
    context.auditor.record(caller, action, name)


def _hurry(context: Context, name: str) -> None:
    deliveries.hurry(context.store, name)
    context.publisher.deliver(by_hand=True)


def _one(context: Context, name: str) -> Destination:
    return next(each for each in described(context) if each.name == name)
