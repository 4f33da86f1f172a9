"""A job's frames as pictures that any browser shows, whatever their codec."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any, Concatenate, Literal, ParamSpec, TypeVar

from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import Field

from service.api.access.auditing import Caller
from service.api.access.authentication import Reader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.rest.jobs import binary
from service.api.rest.models import Shown
from workers.catalog import reading
from workers.catalog.records import StoredInstance
from workers.catalog.store import Store
from workers.dicom.limits import MAX_FRAMES
from workers.jobs.records import Job, JobState
from workers.sandbox import remote
from workers.sandbox.process import SandboxError
from workers.viewing.dashboard.views import NoPictureError, NoSuchFrameError, Pair, View, Window

P = ParamSpec("P")
T = TypeVar("T")

router = APIRouter(prefix="/api/v1/jobs/{id}/frames", tags=["pictures"])

LARGEST_DIFFERENCE, FRAME_BYTES = "Pacspress-Largest-Difference", "Pacspress-Frame-Bytes"
HEADERS = (LARGEST_DIFFERENCE, FRAME_BYTES)
_PNG, _CODESTREAM = "image/png", "image/j2c"
_STALL_SECONDS = 60
_FAR = 1e12

Number = Annotated[int, Path(alias="n", ge=1, le=MAX_FRAMES, description="The frame, counted from 1.")]


class Frames(Shown):
    count: int
    rows: int
    columns: int
    color: bool
    window_center: float = Field(description="The instance's own, or else from the range of its values.")
    window_width: float
    frame_ms: float | None = Field(description="How long a frame of a loop lasts, if the instance says.")
    views: list[View] = Field(description="Those that can be had now.")


def _window(
    window_center: Annotated[
        float | None, Query(ge=-_FAR, le=_FAR, description="In rescaled units; for colour, 0 to 255.")
    ] = None,
    window_width: Annotated[float | None, Query(ge=1, le=_FAR)] = None,
) -> Window:
    return Window(window_center, window_width)


Windowed = Annotated[Window, Depends(_window)]


def _gives(*media_types: str, header: str | None = None, meaning: str = "") -> dict[str, Any]:
    content = {kind: binary(kind)[200]["content"][kind] for kind in media_types}
    headers = {header: {"description": meaning, "schema": {"type": "integer"}}} if header else {}
    answer = {"description": "The picture", "content": content, "headers": headers}
    return {"response_class": Response, "responses": {200: answer}}


@router.get("")
def describe_frames(context: Here, caller: Reader, job_id: JobId) -> Frames:
    """The frames' number, size, window and timing; 422, with the reason, if none can be shown."""
    job = _job(context, caller, job_id)
    there = {View.ORIGINAL: job.instance.has_original, View.RESULT: job.result is not None}
    views = [view for view in there if there[view]] + [View.DIFFERENCE] * all(there.values())
    return Frames(**asdict(_render(context, job, remote.viewing.dashboard.rendering.outline)), views=views)


@router.get("/{n}/original", **_gives(_PNG))
def get_original_frame(context: Here, caller: Reader, job_id: JobId, n: Number, window: Windowed) -> Response:
    """A frame of the instance as received, with its palette or window applied."""
    job = _job(context, caller, job_id, View.ORIGINAL)
    return Response(
        _render(context, job, remote.viewing.dashboard.rendering.picture, View.ORIGINAL, n - 1, window).data,
        media_type=_PNG,
    )


@router.get("/{n}/result", **_gives(_PNG))
def get_result_frame(context: Here, caller: Reader, job_id: JobId, n: Number, window: Windowed) -> Response:
    """A frame decoded from the result, at the original's size and through the same window."""
    job = _job(context, caller, job_id, View.RESULT)
    return Response(
        _render(context, job, remote.viewing.dashboard.rendering.picture, View.RESULT, n - 1, window).data,
        media_type=_PNG,
    )


@router.get("/{n}/difference", **_gives(_PNG, header=LARGEST_DIFFERENCE, meaning="0 if the two are equal."))
def get_frame_difference(
    context: Here,
    caller: Reader,
    job_id: JobId,
    n: Number,
    gain: Annotated[float, Query(ge=0.001, le=255, description="The amplification.")] = 8,
) -> Response:
    """Black where original and result are equal; from violet to yellow as the difference × `gain` nears 255.

    It is taken between stored values or, for video, between the 8-bit colours shown.
    """
    job = _job(context, caller, job_id, View.ORIGINAL, View.RESULT)
    made = _render(context, job, remote.viewing.dashboard.rendering.difference, n - 1, gain)
    return Response(made.data, headers={LARGEST_DIFFERENCE: str(made.figure)}, media_type=_PNG)


@router.get("/{n}/preview", **_gives(_PNG, _CODESTREAM, header=FRAME_BYTES, meaning="Of the whole frame."))
def get_frame_preview(
    context: Here,
    caller: Reader,
    job_id: JobId,
    n: Number,
    window: Windowed,
    count: Annotated[int, Query(alias="bytes", ge=1, le=1 << 32, description="How much of it to use.")],
    kind: Annotated[
        Literal["png", "j2k"],
        Query(alias="format", description="`j2k` is a valid JPEG 2000 codestream of about that size."),
    ] = "png",
) -> Response:
    """What the first bytes of an `angio-progressive` frame show. Given them all, it is exact."""
    job = _job(context, caller, job_id, View.RESULT)
    made = _render(
        context, job, remote.viewing.dashboard.rendering.preview, n - 1, count, window, kind == "j2k"
    )
    media_type = _PNG if kind == "png" else _CODESTREAM
    return Response(made.data, headers={FRAME_BYTES: str(made.figure)}, media_type=media_type)


def _job(context: Context, caller: Caller, job_id: str, *needed: View) -> Job:
    job = context.job(job_id)
    there = {View.ORIGINAL: job.instance.has_original, View.RESULT: job.result is not None}
    if View.RESULT in needed and job.state is not JobState.DONE:
        raise ProblemError(409, f"the job has no result: it is {job.state}")
    if gone := [view for view in needed if not there[view]]:
        raise ProblemError(410, f"the job's {gone[0]} has been deleted by the retention rule")
    if not any(there.values()):
        raise ProblemError(410, "the job's files have been deleted by the retention rule")
    context.auditor.record_once(caller, "read-frames", job.id)
    return job


def _pair(store: Store, instance: StoredInstance) -> Pair:
    """A compacted original's frames are its result's, from which it would be rebuilt.

    A damaged file is never shown, nor is the other one shown in its place as if the two had been compared.
    """
    original = instance.result if instance.compacted else instance.original
    files = (original, (instance.derived or instance).result or instance.original)
    return Pair(*(reading.checked(store, file).path if file else None for file in files))


def _render(
    context: Context, job: Job, function: Callable[Concatenate[Pair, P], T], *more: P.args, **named: P.kwargs
) -> T:
    def render(instance: StoredInstance) -> T:
        pair = _pair(context.store, instance)
        return context.sandbox().call_within(_STALL_SECONDS, function, pair, *more, **named)

    try:
        return reading.following(context.store, job.instance, render)
    except NoSuchFrameError as error:
        raise ProblemError(404, str(error)) from error
    except (NoPictureError, SandboxError) as error:
        raise ProblemError(422, f"it cannot be shown: {error}") from error
