"""The study, series or instance that a WADO-RS path names (PS3.18 10.4.1.1), and the routes at each level."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from service.api.access import proxies
from service.api.access.auditing import Caller
from service.api.access.authentication import Reader
from service.api.context import Context, Here
from service.api.dicomweb.wado.served import ServedInstance
from service.api.problems import ProblemError
from workers.catalog import reading, resolver
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.pipeline.models.report import Fidelity

ROOT = "/dicom-web"

Handler = TypeVar("Handler", bound=Callable[..., Response])
Uid = Annotated[str, Path(max_length=256, pattern=r"^[^\x00]+$")]


async def _study(study: Uid) -> None: ...
async def _series(study: Uid, series: Uid) -> None: ...
async def _instance(study: Uid, series: Uid, instance: Uid) -> None: ...
async def _frames(
    study: Uid,
    series: Uid,
    instance: Uid,
    frames: Annotated[str, Path(description="Their numbers, from 1, with commas between.")],
) -> None: ...


@dataclass(frozen=True)
class Level:
    name: str
    path: str
    parameters: Callable[..., Awaitable[None]]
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
    stored: list[StoredInstance]
    """As a search lists them, without those that have no sound file."""
    left_out: int
    accept: str

    @property
    def is_instance(self) -> bool:
        return "instance" in self.request.path_params

    def instances(self) -> list[ServedInstance]:
        root = f"{proxies.public_url(self.request)}{ROOT}"
        return [ServedInstance(self.context, each, root) for each in self.stored]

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

    def audited(
        self, action: str, answer: Response, stored: Sequence[StoredInstance] | None = None
    ) -> Response:
        """Record the request, and mark an answer that lacks damaged instances (PS3.18 10.4.3.1).

        A viewer asks for a loop frame by frame, which is one entry and not hundreds.
        """
        if "frames" in self.request.path_params:
            self.context.auditor.record_once(self.caller, action, self.stored[0].id)
        else:
            self.context.auditor.record(self.caller, action, *(each.id for each in stored or self.stored))
        if self.left_out and stored is None and answer.status_code == 200:
            answer.status_code = 206
            answer.headers.append(
                "Warning", f'299 pacspress "Damaged instances are left out: {self.left_out}"'
            )
        return answer


def require_frames(instance: ServedInstance) -> int:
    """Their number."""
    found = instance.description
    if not found.frames:
        raise ProblemError(406 if found.pixel_path else 404, f"no frame can be had: {found.no_frames_reason}")
    return found.frames


def _is_servable(store: Store, instance: StoredInstance) -> bool:
    return bool(reading.cached(store, instance)) or reading.is_readable(store, instance)


def named(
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
    uids = [[request.path_params[level.name]] for level in LEVELS if level.name in request.path_params]
    study, series, instance = [*uids, [], []][: len(LEVELS)]
    most_loss = fidelity or context.config.http.wado_fidelity
    found = (
        []
        if any("\0" in uid for (uid,) in uids)
        else resolver.find(context.store, study, series, instance, most_loss=most_loss)
    )
    if not found:
        raise ProblemError(404, "no such instance is stored")
    if any(
        not each.exact_files or (fidelity and not instance and not fidelity.allows(each.fidelity))
        for each in found
    ):
        raise ProblemError(406, "of an instance, only a result with changed pixels and a new UID is left")
    sound = [each for each in found if _is_servable(context.store, each)]
    if not sound:
        reading.exact(context.store, found[0])  # it raises the cause
    return Resource(
        context,
        caller,
        request,
        sound or found[:1],
        len(found) - len(sound),
        accept or request.headers.get("accept", ""),
    )


Named = Annotated[Resource, Depends(named)]
