"""The study, series or instance that a WADO-RS path names (PS3.18 10.4.1.1), and the routes at each level."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from service.api.access import proxies
from service.api.access.auditing import Caller
from service.api.access.authentication import Reader
from service.api.context import Context, Here
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.catalog import originals
from workers.forwarding import stored_instances
from workers.jobs.records import Job
from workers.pipeline.models.report import Fidelity

ROOT = "/dicom-web"

Handler = TypeVar("Handler", bound=Callable[..., Response])
Uid = Annotated[str, Path(max_length=256, pattern=r"^[^\x00]+$")]


def _study(study: Uid) -> None: ...
def _series(study: Uid, series: Uid) -> None: ...
def _instance(study: Uid, series: Uid, instance: Uid) -> None: ...
def _frames(
    study: Uid,
    series: Uid,
    instance: Uid,
    frames: Annotated[str, Path(description="Their numbers, from 1, with commas between.")],
) -> None: ...


@dataclass(frozen=True)
class Level:
    name: str
    path: str
    parameters: Callable[..., None]
    """Declares the path's parameters, so that they are checked and documented."""


STUDY = Level("study", "/studies/{study}", _study)
SERIES = Level("series", f"{STUDY.path}/series/{{series}}", _series)
INSTANCE = Level("instance", f"{SERIES.path}/instances/{{instance}}", _instance)
FRAMES = Level("frames", f"{INSTANCE.path}/frames/{{frames}}", _frames)
LEVELS = (STUDY, SERIES, INSTANCE)


def route(
    router: APIRouter, levels: Sequence[Level], suffix: str, media_types: Sequence[str], name: str = ""
) -> Callable[[Handler], Handler]:
    """Adds a handler under each of these levels."""

    def add(handler: Handler) -> Handler:
        content: dict[str, Any] = {kind: {} for kind in media_types}
        for level in levels:
            router.add_api_route(
                f"{ROOT}{level.path}/{suffix}".rstrip("/"),
                handler,
                name=f"retrieve_{level.name}_{name or suffix}".rstrip("_"),
                dependencies=[Depends(level.parameters)],
                tags=["DICOMweb"],
                response_class=Response,
                responses={200: {"description": "What was asked for", "content": content}},
            )
        return handler

    return add


@dataclass(frozen=True)
class Resource:
    context: Context
    caller: Caller
    request: Request
    jobs: list[Job]
    accept: str
    asked_loss: Fidelity | None

    @property
    def is_instance(self) -> bool:
        return "instance" in self.request.path_params

    @property
    def most_loss(self) -> Fidelity:
        """The UID that came in stands for the unchanged pixels, and a result's new UID for that result."""
        if not self.is_instance:
            return self.asked_loss or self.context.config.http.wado_fidelity
        is_own = self.jobs[0].sop_instance_uid == self.request.path_params["instance"]
        return Fidelity.LOSSLESS if is_own else Fidelity.LOSSY

    def instances(self) -> list[ServedInstance]:
        """As a search lists them: a changed result where that is allowed, or is all that is left."""
        root = f"{proxies.public_url(self.request)}{ROOT}"
        return [ServedInstance(self.context, job, root, derived=self._is_derived(job)) for job in self.jobs]

    def frame_indices(self, instance: ServedInstance) -> list[int]:
        """Those that the path names, counted from 0."""
        texts = self.request.path_params["frames"].split(",")
        numbers = [int(text) if text.isascii() and text.isdigit() and len(text) < 10 else 0 for text in texts]
        if not all(numbers) or len(set(numbers)) < len(numbers):
            raise ProblemError(400, "frames are numbers from 1, each named once, with commas between")
        count = require_frames(instance)
        if max(numbers) > count:
            raise ProblemError(404, f"there is no frame {max(numbers):,}: the last is {count:,}")
        return [number - 1 for number in numbers]

    def audited(self, action: str, answer: Response, jobs: Sequence[Job] | None = None) -> Response:
        """A viewer asks for a loop frame by frame, which is one entry and not hundreds."""
        if "frames" in self.request.path_params:
            self.context.auditor.record_once(self.caller, action, self.jobs[0].id)
        else:
            self.context.auditor.record(self.caller, action, *(job.id for job in jobs or self.jobs))
        return answer

    def _is_derived(self, job: Job) -> bool:
        is_changed = bool(job.result_file) and job.fidelity not in (None, Fidelity.LOSSLESS)
        if is_changed and self.most_loss.allows(Fidelity(job.fidelity or "")):
            return True
        if originals.exact_file(self.context.store, job):
            return False
        if self.is_instance or self.asked_loss:
            raise ProblemError(406, "of an instance, only a result with changed pixels and a new UID is left")
        return True


def require_frames(instance: ServedInstance) -> int:
    """Their number."""
    found = instance.description
    if not found.frames:
        raise ProblemError(406 if found.pixel_path else 404, f"no frame can be had: {found.no_frames_reason}")
    return found.frames


def _resource(
    context: Here,
    caller: Reader,
    request: Request,
    accept: Annotated[str, Query(description="Goes before the Accept header, for use in links.")] = "",
    fidelity: Annotated[
        Fidelity | None,
        Query(
            description="For a study or series, the most loss that is wanted. Unset: `http.wado_fidelity`."
        ),
    ] = None,
) -> Resource:
    uids = [request.path_params[level.name] for level in LEVELS if level.name in request.path_params]
    jobs = [] if any("\0" in uid for uid in uids) else stored_instances.find(context.store, *uids)
    if not jobs:
        raise ProblemError(404, "no such instance is stored")
    return Resource(context, caller, request, jobs, accept or request.headers.get("accept", ""), fidelity)


Named = Annotated[Resource, Depends(_resource)]
