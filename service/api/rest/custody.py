"""Deleting, the trash, and settling which version of an instance is served."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Path, Request, Response
from pydantic import Field

from service.api.access.auditing import Caller
from service.api.access.authentication import Admin
from service.api.context import Context, Here, JobId
from service.api.dicomweb.wado.resources import LEVELS, ROOT
from service.api.problems import ProblemError
from service.api.rest import models
from service.api.rest.models import Shown
from workers.catalog import resolver, selection
from workers.catalog.records import StoredInstance
from workers.database.tables import instances
from workers.jobs import actions
from workers.maintenance import trash

router = APIRouter(tags=["custody"])

EntryId = Annotated[str, Path(alias="id", pattern="^[0-9A-Za-z]{1,64}$", description="The entry's id.")]


class TrashEntry(Shown):
    id: str
    deleted_at: datetime
    erased_at: datetime = Field(description="When it will be erased for good.")
    study_instance_uid: str
    accession_number: str
    study_description: str
    instances: int = Field(description="With their earlier versions and their trials.")


class Trash(Shown):
    entries: list[TrashEntry] = Field(description="One for each study of each deletion, the last first.")


class Restored(Shown):
    instances: int


@router.post("/api/v1/jobs/{id}/make-current")
def make_current(context: Here, caller: Admin, job_id: JobId) -> models.Job:
    """Serve this job's version of its instance from now on.

    That settles a conflict, or undoes a correction or a rejection. Other versions are kept as superseded.
    """
    job = actions.make_current(context.store, context.job(job_id).id)
    context.publisher.announce(job)
    context.auditor.record(caller, "make-current", job.id)
    return models.shown(context.store, [job])[0]


@router.delete("/api/v1/jobs/{id}", status_code=204)
def delete_job(context: Here, caller: Admin, job_id: JobId) -> None:
    """Move a trial, or a job's instance, to the trash. A current instance takes its other versions along."""
    _delete(context, caller, [[context.job(job_id).instance]])


def delete_instances(context: Here, caller: Admin, request: Request) -> None:
    """Move it to the trash, with every version and trial of its instances."""
    named = request.path_params
    conditions = [
        instances.c[f"{level}_instance_uid"] == named[level]
        for level in ("study", "series")
        if level in named
    ]
    if "instance" in named:
        conditions.append(resolver.has_uid([named["instance"]]))
    if not (batches := list(selection.batches(context.store, *conditions))):
        raise ProblemError(404, "no such instance is stored")
    uid = named.get("instance")
    if uid and not any(each.sop_instance_uid == uid or not each.exact_files for each in batches[0]):
        raise ProblemError(
            409, "it is a result with changed pixels, which is deleted with its source; name that"
        )
    _delete(context, caller, batches)


for level in LEVELS:
    router.add_api_route(
        f"{ROOT}{level.path}",
        delete_instances,
        methods=["DELETE"],
        name=f"delete_{level.name}",
        status_code=204,
        response_class=Response,
        dependencies=[Depends(level.parameters)],
    )


@router.get("/api/v1/trash")
def list_trash(context: Here, _: Admin) -> Trash:
    """What has been deleted, and can still be restored."""
    return Trash(entries=[TrashEntry.model_validate(vars(each)) for each in trash.entries(context.store)])


@router.post("/api/v1/trash/{id}/restore")
def restore_from_trash(context: Here, caller: Admin, entry: EntryId) -> Restored:
    """Bring an entry's instances back as they were. Jobs and deliveries that had waited go on."""
    return Restored(instances=trash.restore(context.store, entry, caller.name, caller.address))


@router.delete("/api/v1/trash/{id}", status_code=204)
def erase_from_trash(context: Here, caller: Admin, entry: EntryId) -> None:
    """Erase an entry now. This cannot be undone."""
    trash.empty(context.store, entry, caller.name, caller.address)


def _delete(context: Context, caller: Caller, batches: Sequence[Sequence[StoredInstance]]) -> None:
    trash.move_in(context.store, batches, caller.name, caller.address)
