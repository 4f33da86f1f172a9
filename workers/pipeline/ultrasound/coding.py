"""Write a loop as video, prove the written file, and code it again until it meets floors and target."""

import math
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from workers import durable
from workers.codecs.video.decoder import decode_planes
from workers.codecs.video.levels import level_for, require_level
from workers.codecs.video.settings import MAX_QP, Settings
from workers.dicom.output import labels, writing
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data import lossy
from workers.pipeline import verify
from workers.pipeline.models.ultrasound import UltrasoundOptions, VideoQuality
from workers.pipeline.ultrasound.attributes.table import describe_video
from workers.pipeline.ultrasound.measure import Measurement, measure, paired
from workers.pipeline.ultrasound.plan import CodingPlan
from workers.pipeline.ultrasound.trial import estimate_qp, trial_psnr_db
from workers.pipeline.work import DeclinedError, Work

MAX_ATTEMPTS = 5
_LONG_LOOP = 40
_TRIAL_FRAMES = 5
_DB_PER_QP = 0.55  # what one step gains on speckle, at the least
_METHODS = {"hevc": "ISO_23008_2", "h264": "ISO_14496_10"}


@dataclass(frozen=True)
class _Job:
    work: Work
    plan: CodingPlan

    def ratio(self, video_bytes: int) -> float:
        return labels.decoded_bytes(self.work.pixels.format, len(self.work.pixels)) / video_bytes


def code_to_floors(work: Work, plan: CodingPlan) -> VideoQuality:
    job, options = _Job(work, plan), work.options
    settings, first_miss = _after_trial(job)
    for attempt in range(1, MAX_ATTEMPTS + 1):
        changes, video_bytes = _write(job, settings)
        _require_saving(job.work, settings)
        measured = _measure(job, changes)
        steps, miss = _steps_finer(measured, job.ratio(video_bytes), options)
        if steps == 0:
            if first_miss:
                job.work.notes.append(f"it was coded again more finely, since at first {first_miss}")
            return _quality(job, settings, measured, video_bytes, attempt)
        first_miss = first_miss or miss
        if settings.qp <= 1 and not settings.bitrate_kbps:
            break
        settings = _finer(settings, steps * attempt)
    raise DeclinedError(f"however finely it was coded, {miss}")


def code_to_target(work: Work, plan: CodingPlan, target_db: float) -> VideoQuality:
    """The smallest of the codings tried that reaches `target_db` and the floors."""
    job, options = _Job(work, plan), work.options
    estimate = estimate_qp(plan, max(target_db, options.min_psnr) + AIM_DB, work.output.parent)
    search = Search(estimate.qp, estimate.db_per_qp)
    best: tuple[Settings, Measurement, int] | None = None
    with tempfile.TemporaryDirectory(dir=work.output.parent) as folder:
        proved = Path(folder) / "proved.dcm"
        for attempt in range(1, MAX_ATTEMPTS + 1):
            settings = at_qp(plan.settings, search.qp)
            changes, size = _write(job, settings)
            measured = _measure(job, changes)
            surplus_db, miss = _surplus(measured, job.ratio(size), options, target_db)
            if surplus_db >= 0 and (best is None or size < best[2]):
                best = settings, measured, size
                work.output.replace(proved)
            if attempt == MAX_ATTEMPTS or not search.advance(surplus_db):
                break
        if best is None:
            raise DeclinedError(f"however finely it was coded, {miss}")
        proved.replace(work.output)
    _require_saving(work, plan.settings)
    quality = _quality(job, *best, attempt)
    if (above_db := quality.psnr_db - target_db) > TOLERANCE_DB:
        limited = _surplus(best[1], job.ratio(best[2]), options, 0)[0] <= TOLERANCE_DB
        cause = "a floor or max_ratio asks for that" if limited else "no coding came closer"
        work.notes.append(f"it is {above_db:.1f} dB above its target, since {cause}")
    return quality


def _surplus(
    measured: Measurement, ratio: float, options: UltrasoundOptions, target_db: float
) -> tuple[float, str]:
    """The least margin in dB over the target, the floors and the cap; and what is missed, if any is."""
    reached = measured.tiers[0].psnr_db
    miss = f"the top tier reached {reached:.1f} dB, below its target of {target_db:g}"
    margins = [(reached - target_db, miss)]
    if options.min_psnr:
        missing_db, miss = measured.shortfall(options.min_psnr)
        margins.append((-missing_db, miss))
    if options.max_ratio:
        steps, miss = _above_cap(ratio, options.max_ratio)
        margins.append((-steps * _DB_PER_QP, miss))
    return min(margins)


def _above_cap(ratio: float, cap: float) -> tuple[float, str]:
    """In QP steps, of which six halve the size."""
    return 6 * math.log2(ratio / cap), f"the ratio was {ratio:.1f}, above its cap of {cap:g}"


def _after_trial(job: _Job) -> tuple[Settings, str]:
    """The settings to start with, and why if they changed. A short trial spares coding a long loop twice."""
    plan, settings = job.plan, job.plan.settings
    if len(job.work.pixels) <= _LONG_LOOP or settings.bitrate_kbps or not plan.options.min_psnr:
        return settings, ""
    reached = trial_psnr_db(plan, settings, plan.loop.first(_TRIAL_FRAMES), job.work.output.parent)
    # Only the top tier counts: the other floors are easier to meet in a long loop.
    missing_db = plan.options.min_psnr - reached
    if missing_db < _DB_PER_QP:
        return settings, ""
    miss = f"its opening frames were {missing_db:.1f} dB below the floor"
    return _finer(settings, math.ceil(missing_db / _DB_PER_QP)), miss


def _steps_finer(measured: Measurement, ratio: float, options: UltrasoundOptions) -> tuple[int, str]:
    """How many QP steps it should take to meet the floors and the cap, and what is missed."""
    missing_db, miss = measured.shortfall(options.min_psnr)
    misses = [(0, "")]
    if options.min_psnr and missing_db > 0:
        misses.append((math.ceil(missing_db / _DB_PER_QP + 0.5), miss))
    if options.max_ratio and ratio > options.max_ratio:
        steps, miss = _above_cap(ratio, options.max_ratio)
        misses.append((math.ceil(steps + 0.5), miss))
    return max(misses)


def _finer(settings: Settings, steps: int) -> Settings:
    if settings.bitrate_kbps and settings.fixes_first_qp:
        # At low rates the paper's first QP alone fails the floor of the worst frame.
        return replace(settings, fixes_first_qp=False)
    if settings.bitrate_kbps:
        return replace(settings, bitrate_kbps=math.ceil(settings.bitrate_kbps * 2 ** (steps / 6)))
    return replace(settings, qp=max(0, settings.qp - steps))


def _write(job: _Job, settings: Settings) -> tuple[Changes, int]:
    work, geometry = job.work, job.plan.loop.geometry
    with tempfile.TemporaryDirectory(dir=work.output.parent) as folder:
        path = Path(folder) / "video.mp4"
        job.plan.encode(path, settings)
        size = path.stat().st_size
        changes = _labels(job, settings, job.ratio(size), durable.sha256_of(path))
        level = level_for(settings.codec, geometry)
        with path.open("rb") as video:
            require_level(video, level, geometry)
            pixel_data = writing.single_fragment(video)
            writing.write_instance(work.output, work.source, level.syntax, changes, pixel_data)
    return changes, size


def _labels(job: _Job, settings: Settings, ratio: float, video_sha256: str) -> Changes:
    """The UID follows the video itself, since another encoder version gives other pixels from one setting."""
    work, geometry, options = job.work, job.plan.loop.geometry, job.work.options
    changes = work.changes()
    clauses = describe_video(changes, work.pixels, geometry.rows, geometry.columns)
    qp = settings.qp + settings.qp_fraction
    rate = f"{settings.bitrate_kbps} kbit/s" if settings.bitrate_kbps else f"QP {qp:g}"
    description = f"Lossy {'HEVC' if settings.codec == 'hevc' else 'H.264'} at {rate}, ratio {ratio:.1f}"
    codes = [labels.LOSSY_COMPRESSION]
    if options.roi_method != "none" and options.delta_qp:
        description += f", {options.roi_method} regions with QP up to +{options.delta_qp}"
    if job.plan.smoothing(settings):
        description += ", the background beside them smoothed"
    if levels := job.plan.averaging(settings):
        description += f", reference pictures averaged with their neighbours by up to {levels} levels"
    if options.adjust_coefficients:
        description += ", residuals adjusted"
    if job.plan.despeckler:
        description += f", after despeckling by {options.despeckle}"
        codes.insert(0, labels.SMOOTHING)
    description = ", ".join([description, *clauses])
    asked = options.model_dump_json(include=set(UltrasoundOptions.model_fields))
    labels.mark_derived(changes, work.source, description, codes, f"{asked}{video_sha256}", work.created_at)
    labels.mark_lossy(changes, work.pixels, ratio, _METHODS[settings.codec])
    return changes


def _require_saving(work: Work, settings: Settings) -> None:
    """A second generation of loss has to earn its place."""
    named = work.options.codec == settings.codec
    if not named and lossy.is_lossy(work.source) and work.output.stat().st_size > 0.75 * work.source.size:
        raise DeclinedError("it has been through lossy coding before, and video would not save a quarter")


def _measure(job: _Job, changes: Changes) -> Measurement:
    with verify.read_back(job.work.output, job.work.source, changes) as written:
        # Five is no multiple of any structure's period, so every type of frame has its share.
        ssim_step = 5 if len(job.work.pixels) > _LONG_LOOP else 1
        pairs = paired(job.plan.loop, decode_planes(written.stream()))
        return measure(pairs, job.plan.tiers, job.plan.despeckler, ssim_step)


def _quality(job: _Job, settings: Settings, measured: Measurement, size: int, attempts: int) -> VideoQuality:
    return VideoQuality(
        codec=settings.codec,
        roi=job.work.options.roi_method,
        qp=None if settings.bitrate_kbps else settings.qp,
        attempts=attempts,
        bitrate_kbps=round(job.plan.loop.geometry.kbps(size), 1),
        floor_db=job.work.options.min_psnr,
        target_db=job.work.options.target_psnr,
        psnr_db=measured.tiers[0].psnr_db,
        worst_frame_psnr_db=min(measured.frame_psnr_db),
        flow_psnr_db=measured.flow_psnr_db,
        rgb_psnr_db=measured.rgb_psnr_db,
        text_psnr_db=measured.text_psnr_db,
        despeckle=job.work.options.despeckle if job.plan.despeckler else None,
        unfiltered_psnr_db=measured.unfiltered_psnr_db,
        tiers=measured.tiers,
        frame_psnr_db=measured.frame_psnr_db,
    )


TOLERANCE_DB = 0.5
AIM_DB = TOLERANCE_DB / 2
_LEAST_DB_PER_QP = 0.2  # keeps the steps short where a nearly blank picture's PSNR hardly moves
_LEAST_MOVE = 0.03  # of a step


def at_qp(settings: Settings, qp: float) -> Settings:
    whole, hundredths = divmod(round(100 * qp), 100)
    return replace(settings, qp=whole, qp_fraction=hundredths / 100)


@dataclass
class Search:
    """A surplus is the decibels by which a coding's weakest part exceeds what is asked of it."""

    qp: float
    db_per_qp: float
    _surpluses: dict[float, float] = field(default_factory=dict)

    def advance(self, surplus_db: float) -> bool:
        """Takes the result at `qp`, and moves `qp` on. False if no other is worth trying."""
        self._surpluses[self.qp] = surplus_db
        if 0 <= surplus_db <= TOLERANCE_DB:
            return False
        self.qp = min(max(self._next(surplus_db), 0), MAX_QP)
        return all(abs(self.qp - tried) >= _LEAST_MOVE for tried in self._surpluses)

    def _next(self, surplus_db: float) -> float:
        passed = [qp for qp, surplus in self._surpluses.items() if surplus >= 0]
        failed = [qp for qp, surplus in self._surpluses.items() if surplus < 0]
        if passed and failed:
            fine, coarse = max(passed), min(failed)
            above, below = self._surpluses[fine], self._surpluses[coarse]
            return fine + (coarse - fine) * (above - AIM_DB) / (above - below)
        first_qp, first_db = next(iter(self._surpluses.items()))
        slope = self.db_per_qp if first_qp == self.qp else (first_db - surplus_db) / (self.qp - first_qp)
        return self.qp + (surplus_db - AIM_DB) / max(slope, _LEAST_DB_PER_QP)
