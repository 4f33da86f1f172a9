"""Trial codings of a part of a loop, which tell how finely to code the whole."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from workers.codecs.video.decoder import decode_planes
from workers.codecs.video.planes import Picture
from workers.codecs.video.settings import Settings
from workers.heartbeat import beat
from workers.imaging.ultrasound.spectrum import Spectrum
from workers.imaging.ultrasound.survey import grey
from workers.imaging.ultrasound.tiers import Tier, TierMap
from workers.pipeline.ultrasound.loop import Loop
from workers.pipeline.ultrasound.measure import measure, paired
from workers.pipeline.ultrasound.plan import CodingPlan

_TILE = 64  # the largest coding unit, and the smallest picture that can be coded
_SAMPLED_SHARE = 0.3  # of the top tier; it gives the PSNR to about 0.12 dB
_MAX_TILES = 20
_SPECTRUM_FRAMES = 8
_MAX_TRIALS = 2
_NEAR_STEPS = 2.5  # how far from a trial its result is trusted
_GOLDEN = 0.618


@dataclass(frozen=True)
class Estimate:
    qp: float
    db_per_qp: float


def trial_psnr_db(plan: CodingPlan, settings: Settings, part: Loop, folder: Path) -> float:
    """What the top tier of `part` reaches."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        path = Path(scratch) / "trial.mp4"
        plan.encode(path, settings, part)
        with path.open("rb") as video:
            pairs = paired(part, decode_planes(video))
            return measure(pairs, plan.tiers, plan.despeckler, len(part.pictures)).tiers[0].psnr_db


def estimate_qp(plan: CodingPlan, psnr_db: float, folder: Path) -> Estimate:
    """The QP at which the top tier reaches `psnr_db`.

    Tiles of the top tier are coded through all frames. Their spectrum then tells how far the encoder is from
    that model, and the whole tier's spectrum makes up for how the tiles differ from the rest.
    """
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        sample, of_sample, of_whole = _sample(plan, Path(scratch) / "tiles")
        qp = of_whole.qp(psnr_db)
        for _ in range(_MAX_TRIALS):
            tried = round(qp)
            reached = trial_psnr_db(sample, replace(plan.settings, qp=tried), sample.loop, folder)
            qp = of_whole.qp(psnr_db - reached + of_sample.psnr_db(tried))
            if abs(qp - tried) <= _NEAR_STEPS:
                break
    return Estimate(qp, of_whole.psnr_db(qp - 0.5) - of_whole.psnr_db(qp + 0.5))


def _sample(plan: CodingPlan, path: Path) -> tuple[CodingPlan, Spectrum, Spectrum]:
    """A plan for tiles laid side by side, their spectrum, and that of the whole top tier."""
    whole, frames = plan.tiers, len(plan.loop.pictures)
    corners = _corners(whole)

    def tiled(picture: NDArray[np.uint8]) -> NDArray[np.uint8]:
        return np.hstack([picture[top : top + _TILE, left : left + _TILE] for top, left in corners])

    tiers = TierMap(tiled(whole.tiers), tiled(whole.lettering))
    of_sample, of_whole = Spectrum(tiers.mask(Tier.TOP)), Spectrum(whole.mask(Tier.TOP))
    with path.open("wb") as file:
        for index, original in enumerate(plan.loop.pictures):
            picture = plan.despeckler(original) if plan.despeckler else original
            np.save(file, tiled(picture))
            if index % -(-frames // _SPECTRUM_FRAMES) == 0:
                luma = grey(picture)
                of_whole.add(luma)
                of_sample.add(tiled(luma))
    loop = Loop(_Stored(path, frames), tiers.tiers.shape, plan.loop.durations_ms)
    options = plan.options.model_copy(update={"despeckle": "none"})
    return CodingPlan(loop, options, plan.settings, tiers), of_sample, of_whole


def _corners(tiers: TierMap) -> list[tuple[int, int]]:
    """Tiles spread evenly over the top tier, and so over all depths."""
    pixels = tiers.top_pixels(_TILE)
    count = min(max(1, round(_SAMPLED_SHARE * pixels.sum() / _TILE**2)), _MAX_TILES)
    # One from each equal part, at a place that differs from part to part, so that they form no column.
    places = (np.arange(count) + (0.5 + _GOLDEN * np.arange(count)) % 1) / count
    chosen = np.searchsorted(pixels.cumsum(), places * pixels.sum(), side="right")
    corners = _TILE * np.transpose(np.unravel_index(chosen, pixels.shape))
    last = np.maximum(np.array(tiers.tiers.shape) - _TILE, 0)
    return [(top, left) for top, left in np.minimum(corners, last).tolist()]


@dataclass(frozen=True)
class _Stored:
    """Pictures in a file, so that memory does not grow with the loop's length."""

    path: Path
    frames: int

    def __len__(self) -> int:
        return self.frames

    def __iter__(self) -> Iterator[Picture]:
        with self.path.open("rb") as file:
            for _ in range(self.frames):
                beat()
                yield np.load(file)
