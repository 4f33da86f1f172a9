"""A job's frames as pictures that any browser shows, whatever their codec."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, Literal, ParamSpec, TypeVar

from fastapi import APIRouter, Depends, Path, Query, Response
from pydantic import Field

from service.api.access.auditing import Caller
from service.api.access.authentication import Reader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.reader import checked
from service.api.rest.jobs import binary
from service.api.rest.models import Shown
from workers.catalog import reading
from workers.catalog.reading import DamagedError
from workers.catalog.records import Condition, StoredFile
from workers.dicom.limits import MAX_FRAMES
from workers.jobs.records import Job, JobState
from workers.sandbox import remote
from workers.sandbox.process import SandboxError
from workers.viewing.models import File, HeldFrame, NotAvailableError, Outline, UndecodableError

P = ParamSpec("P")
T = TypeVar("T")

router = APIRouter(prefix="/api/v1/jobs/{id}/frames", tags=["pictures"])

LARGEST_DIFFERENCE, FRAME_BYTES = "Pacspress-Largest-Difference", "Pacspress-Frame-Bytes"
HEADERS = (LARGEST_DIFFERENCE, FRAME_BYTES)
_PNG, _CODESTREAM = "image/png", "image/j2c"
_STALL_SECONDS = 60
_FAR = 1e12

Number = Annotated[int, Path(alias="n", ge=1, le=MAX_FRAMES, description="The frame, counted from 1.")]
Asked = tuple[float | None, float | None]


class View(StrEnum):
    ORIGINAL = "original"
    RESULT = "result"
    DIFFERENCE = "difference"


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
    window_width: Annotated[float | None, Query(ge=1 / _FAR, le=_FAR)] = None,
) -> Asked:
    return window_center, window_width


Windowed = Annotated[Asked, Depends(_window)]


def _gives(*media_types: str, header: str | None = None, meaning: str = "") -> dict[str, Any]:
    content = {kind: binary(kind)[200]["content"][kind] for kind in media_types}
    headers = {header: {"description": meaning, "schema": {"type": "integer"}}} if header else {}
    answer = {"description": "The picture", "content": content, "headers": headers}
    return {"response_class": Response, "responses": {200: answer}}


@router.get("")
def describe_frames(context: Here, caller: Reader, job_id: JobId) -> Frames:
    """The frames' number, size, window and timing; 422, with the reason, if none can be shown."""

    def describe(pair: _Pair) -> Frames:
        views = [view for view, file in _files(pair.job).items() if _is_sound(file, view)]
        outline = {name: value for name, value in vars(pair.outline).items() if name in Frames.model_fields}
        return Frames(**outline, views=views + [View.DIFFERENCE] * (len(views) == 2))

    return _read(context, _job(context, caller, job_id), describe)


@router.get("/{n}/original", **_gives(_PNG))
def get_original_frame(context: Here, caller: Reader, job_id: JobId, n: Number, window: Windowed) -> Response:
    """A frame of the instance as received, with its palette or window applied."""
    return _picture(context, _job(context, caller, job_id, View.ORIGINAL), View.ORIGINAL, n, window)


@router.get("/{n}/result", **_gives(_PNG))
def get_result_frame(context: Here, caller: Reader, job_id: JobId, n: Number, window: Windowed) -> Response:
    """A frame decoded from the result, at the original's size and through the same window."""
    return _picture(context, _job(context, caller, job_id, View.RESULT), View.RESULT, n, window)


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

    def render(pair: _Pair) -> tuple[bytes, int]:
        original, result = pair.frame(View.ORIGINAL, n), pair.frame(View.RESULT, n)
        return pair.call(remote.viewing.comparing.difference, original, result, gain)

    data, largest = _read(context, _job(context, caller, job_id, View.ORIGINAL, View.RESULT), render)
    return Response(data, headers={LARGEST_DIFFERENCE: str(largest)}, media_type=_PNG)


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

    def render(pair: _Pair) -> tuple[bytes, int]:
        file, asked = pair.with_frame(View.RESULT, n), pair.outline.window(*window)
        preview = remote.viewing.comparing.preview
        return pair.call(preview, file, n - 1, count, pair.reference, asked, as_codestream=kind == "j2k")

    data, length = _read(context, _job(context, caller, job_id, View.RESULT), render)
    return Response(
        data, headers={FRAME_BYTES: str(length)}, media_type=_PNG if kind == "png" else _CODESTREAM
    )


def _job(context: Context, caller: Caller, job_id: str, *needed: View) -> Job:
    job = context.job(job_id)
    if View.RESULT in needed and job.state is not JobState.DONE:
        raise ProblemError(409, f"the job has no result: it is {job.state}")
    if gone := [view for view in needed if not _files(job)[view]]:
        raise ProblemError(410, f"the job's {gone[0]} has been deleted by the retention rule")
    if not any(_files(job).values()):
        raise ProblemError(410, "the job's files have been deleted by the retention rule")
    context.auditor.record_once(caller, "read-frames", job.id)
    return job


def _files(job: Job) -> dict[View, StoredFile | None]:
    """A compacted original's frames are its result's, from which it would be rebuilt."""
    instance = job.instance
    return {
        View.ORIGINAL: instance.result if instance.compacted else instance.original,
        View.RESULT: job.result,
    }


def _is_sound(file: StoredFile | None, view: View) -> bool:
    """A result that does not rebuild its original can be shown, but not as that original."""
    return file is not None and (file.damage is None if view is View.ORIGINAL else file.is_sound)


@dataclass(frozen=True)
class _Pair:
    """A job's original and result. A damaged file is never shown, nor is the other one shown in its place."""

    context: Context
    job: Job

    def file(self, view: View) -> File:
        if (stored := _files(self.job)[view]) is None:
            raise ProblemError(410, f"the job's {view} has been deleted by the retention rule")
        file = checked(self.context.store, stored)
        if view is View.ORIGINAL and stored.damage is Condition.UNRESTORABLE:
            raise DamagedError(stored, stored.damage)
        return file

    @cached_property
    def reference(self) -> File:
        """The file whose size and window both are shown with: the original, if that can be read."""
        files = _files(self.job)
        is_original = _is_sound(files[View.ORIGINAL], View.ORIGINAL) or files[View.RESULT] is None
        return self.file(View.ORIGINAL if is_original else View.RESULT)

    @property
    def outline(self) -> Outline:
        return self.context.reader.outline(self.reference)

    def with_frame(self, view: View, number: int) -> File:
        file, count = self.file(view), self.outline.count
        if file != self.reference:
            found = self.context.reader.description(file)
            if not (count := found.frames):
                raise UndecodableError(found.no_frames_reason)
        if number > count:
            raise ProblemError(404, f"there is no frame {number:,}: the last is {count:,}")
        return file

    def frame(self, view: View, number: int) -> HeldFrame:
        return self.context.reader.held_frame(
            self.with_frame(view, number), number - 1, to_show=True, caller=self.context.sandbox()
        )

    def call(self, function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
        return self.context.sandbox().call_within(_STALL_SECONDS, function, *arguments, **options)


def _picture(context: Context, job: Job, view: View, number: int, asked: Asked) -> Response:
    def render(pair: _Pair) -> bytes:
        held, window = pair.frame(view, number), pair.outline.window(*asked)
        return pair.call(remote.viewing.comparing.picture, held, pair.reference, window)

    return Response(_read(context, job, render), media_type=_PNG)


def _read(context: Context, job: Job, read: Callable[[_Pair], T]) -> T:
    def of(job: Job) -> T:
        return reading.following(
            context.store, job.instance, lambda now: read(_Pair(context, replace(job, instance=now)))
        )

    try:
        return context.mending(job, of)
    except (NotAvailableError, UndecodableError, SandboxError) as error:
        raise ProblemError(422, f"it cannot be shown: {error}") from error
