"""Sending what is already stored to a destination."""

from functools import partial

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, Field

from service.api.access.authentication import Admin
from service.api.context import Here
from service.api.problems import ProblemError
from service.api.rest.models import Shown
from service.config import routing
from workers.catalog.index.matching import QueryError
from workers.maintenance import sending
from workers.net.retrieval.matching import MatchError

router = APIRouter(prefix="/api/v1/destinations", tags=["destinations"])


class SendRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    match: dict[str, str] = Field(
        default={}, description="Which studies, by the keys that a pull takes. Empty: every study."
    )


class Queued(Shown):
    queued: int = Field(description="Instances that wait for the destination because of this request.")
    already_there: int = Field(description="It has taken them, or they were waiting for it.")
    without_files: int = Field(description="Retention has deleted their files.")
    only_changed: int = Field(description="Only changed pixels are left of them, which it may not have.")


@router.post("/{name}/send")
def send_stored(context: Here, caller: Admin, name: str, asked: SendRequest | None = None) -> Queued:
    """Queue the stored instances that the destination does not have yet."""
    if name not in context.config.destinations:
        raise ProblemError(404, "there is no such destination")
    match, is_by_rule = asked.match if asked else {}, partial(routing.is_by_rule, context.config, name)
    try:
        tally = sending.send(context.store, name, match, is_by_rule, caller.name, caller.address)
    except (MatchError, QueryError) as error:
        raise ProblemError(422, str(error)) from error
    context.auditor.record(caller, "send", name)
    context.publisher.deliver(by_hand=True)
    return Queued.model_validate(vars(tally))
