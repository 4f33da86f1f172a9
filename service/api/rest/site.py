"""What the site has configured, and what has been done on it."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from service.api.access.authentication import Admin, Anyone
from service.api.context import Here
from service.api.rest.jobs import Cursor, Text
from service.api.rest.models import Shown
from workers.database import audit_log
from workers.pipeline.profiles import PROFILES

_AUTO = "The rule's profile, or else the one that suits the modality, which may change pixels"

router = APIRouter(prefix="/api/v1", tags=["site"])


class Profile(Shown):
    name: str
    base: str = Field(description="The built-in profile behind it.")
    summary: str
    options: dict[str, Any]


class Profiles(Shown):
    profiles: list[Profile]


class AuditEntry(Shown):
    at: datetime
    actor: str = Field(
        description="A token's name, an AE title, `local` if no login is needed, `unknown` or `retention`."
    )
    address: str | None
    action: str
    target: str = Field(
        description="A job's id, the name of a destination or token, a route, a setting, or a count."
    )


class AuditPage(Shown):
    entries: list[AuditEntry]
    next: str | None


@router.get("/profiles")
def list_profiles(context: Here, _: Anyone) -> Profiles:
    """The built-in profiles and the site's own, with their options."""
    found = []
    for name in context.config.profile_names:
        base, options = context.config.resolve(name)
        summary = PROFILES[base].summary if base in PROFILES else _AUTO
        found.append(Profile(name=name, base=base, summary=summary, options=options))
    return Profiles(profiles=found)


@router.get("/audit")
def read_audit_log(
    context: Here,
    _: Admin,
    target: Text = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    cursor: Cursor = None,
) -> AuditPage:
    """Who read, changed or deleted what, newest first."""
    found = audit_log.entries(context.store.database, limit + 1, int(cursor) if cursor else None, target)
    entries = [AuditEntry.model_validate(vars(entry)) for entry in found[:limit]]
    return AuditPage(entries=entries, next=str(found[limit - 1].number) if len(found) > limit else None)
