"""What happened to a job, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from service.api.rest.models import Delivery, Job
from service.dashboard import formats
from workers.catalog.records import Channel
from workers.forwarding.records import DeliveryState, ReadBack
from workers.jobs.records import Compaction, JobState
from workers.pipeline.models.report import Fidelity, Outcome, Quality

Tone = Literal["good", "info", "warning", "error", "plain"]

_CHANNELS = {
    Channel.DICOM: "by C-STORE",
    Channel.REST: "by upload",
    Channel.STOW: "by STOW-RS",
    Channel.TRIAL: "as a trial",
    Channel.PULL: "by a pull",
}
_SAFE = "The original is stored, and nothing has been sent on."


@dataclass(frozen=True)
class Summary:
    tone: Tone
    headline: str
    detail: str


@dataclass(frozen=True)
class Event:
    at: datetime
    tone: Tone
    text: str


def summary(job: Job) -> Summary:
    match job.state:
        case JobState.QUEUED:
            return Summary("info", "Waiting for a worker", _SAFE)
        case JobState.RUNNING:
            return Summary(
                "info", "Being compressed", "The result will be decoded and checked before it counts."
            )
        case JobState.CANCELLED:
            return Summary("warning", "Cancelled", "Nothing has been sent on. A retry queues it again.")
        case JobState.FAILED:
            return Summary("error", "Failed", "There is no result, and nothing has been sent on.")
    if job.outcome is Outcome.KEPT:
        return Summary("plain", "Kept unchanged", "The result is the original file, byte for byte.")
    return _proof(job, job.quality or Quality())


def _proof(job: Job, quality: Quality) -> Summary:
    count = quality.verified_frames
    decoded = "The result was decoded" + (f", all {count:,} frames" if count > 1 else "")
    if job.fidelity is Fidelity.LOSSLESS:
        return Summary("good", "Lossless", f"{decoded}, and every stored value equals the original's.")
    if quality.max_error:
        detail = f"{decoded}, and no value inside the mask differs from the original's by more than"
        return Summary("good", "Lossy, within its error bound", f"{detail} {quality.max_error}.")
    if quality.video is None and job.fidelity is Fidelity.LOSSY:
        detail = f"{decoded}. What lay outside the ray-cast contour was flattened, and may have held anatomy."
        return Summary("warning", "Lossy, with an unproved mask", detail)
    if quality.video is None:
        share = (
            f"{formats.percent(quality.suppression.share)} of the picture"
            if quality.suppression
            else "the rest"
        )
        detail = f"{decoded}, and every value inside the mask equals the original's. The background, {share},"
        return Summary("good", "Diagnostically lossless", f"{detail} was flattened.")
    video = quality.video
    measured = f"{decoded}, and its top tier measures {formats.decibels(video.psnr_db)}"
    if not video.floor_db:
        return Summary("warning", "Lossy, with the quality floor turned off", f"{measured}.")
    return Summary(
        "good", "Lossy, above its quality floor", f"{measured}. The floor is {video.floor_db:g} dB."
    )


def timeline(job: Job) -> list[Event]:
    rule = f", under the rule “{job.rule}”" if job.rule else ""
    events = [Event(job.created_at, "plain", f"Received from {job.sender} {_CHANNELS[job.door]}{rule}")]
    if job.started_at:
        waited = formats.duration(max(0, (job.started_at - job.created_at).total_seconds()))
        attempt = f", attempt {job.attempts}" if job.attempts > 1 else ""
        events.append(Event(job.started_at, "plain", f"Started after {waited}{attempt}"))
    if job.finished_at:
        events.append(Event(job.finished_at, *_ending(job)))
    events += (event for delivery in job.deliveries for event in _of_delivery(delivery))
    return sorted(events, key=lambda event: event.at)


def _ending(job: Job) -> tuple[Tone, str]:
    if job.state is JobState.CANCELLED:
        return "warning", "Cancelled"
    if job.state is JobState.FAILED:
        return "error", "Failed"
    if job.outcome is Outcome.KEPT:
        return "plain", "Kept unchanged"
    return "good", f"Compressed and verified in {formats.duration(job.seconds)}"


def _of_delivery(delivery: Delivery) -> Iterator[Event]:
    if delivery.delivered_at:
        yield Event(delivery.delivered_at, "good", f"Delivered to {delivery.destination}")
    if delivery.committed_at:
        yield Event(delivery.committed_at, "good", f"Storage committed by {delivery.destination}")


def can_retry(job: Job) -> bool:
    stopped = job.state in (JobState.FAILED, JobState.CANCELLED) or job.compaction is Compaction.FAILED
    unsent = any(each.state in (DeliveryState.PENDING, DeliveryState.FAILED) for each in job.deliveries)
    unsent |= any(each.read_back is ReadBack.DIFFERS for each in job.deliveries)
    return (job.has_original or job.has_result) and (stopped or (job.state is JobState.DONE and unsent))


def can_cancel(job: Job) -> bool:
    waiting = any(each.state is DeliveryState.PENDING for each in job.deliveries)
    return job.state in (JobState.QUEUED, JobState.RUNNING) or (job.state is JobState.DONE and waiting)
