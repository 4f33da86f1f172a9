"""A decoded loop against its source, and against the floors."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from workers.codecs.video.planes import Picture, Planes, full_range, pad_to_even, to_planes, to_rgb
from workers.imaging.quality.similarity import Meter, psnr_db, squared_error, ssim_map
from workers.imaging.ultrasound.blocks import coloured
from workers.imaging.ultrasound.survey import grey
from workers.imaging.ultrasound.tiers import Tier, TierMap
from workers.pipeline.models.ultrasound import TierName, TierQuality
from workers.pipeline.ultrasound.loop import Loop
from workers.pipeline.verify import VerificationError

# How far below the loop's floor each of these may be.
WORST_FRAME_DB = 3
FLOW_DB = 3
TEXT_DB = 18  # of the strokes alone, which can be read long after tissue could
RGB_DB = 14  # video halves the resolution of colour, which alone leaves sharp Doppler near 28 dB

_NAMES: dict[Tier, TierName] = {Tier.TOP: "top", Tier.MIDDLE: "middle", Tier.BACKGROUND: "background"}


@dataclass(frozen=True)
class Measurement:
    tiers: tuple[TierQuality, ...]
    frame_psnr_db: tuple[float, ...]
    flow_psnr_db: float | None
    rgb_psnr_db: float | None
    text_psnr_db: float | None
    unfiltered_psnr_db: float | None

    def shortfall(self, floor_db: float) -> tuple[float, str]:
        """By how many dB the weakest part misses its floor, which is not positive if none does, and how."""
        parts = [
            ("the top tier", self.tiers[0].psnr_db, floor_db),
            ("the worst frame", min(self.frame_psnr_db), floor_db - WORST_FRAME_DB),
            ("the colour flow", self.flow_psnr_db, floor_db - FLOW_DB),
            ("the top tier in RGB", self.rgb_psnr_db, floor_db - RGB_DB),
            ("the lettering", self.text_psnr_db, floor_db - TEXT_DB),
        ]
        return max(
            (floor - reached, f"{part} reached {reached:.1f} dB, below its floor of {floor:g}")
            for part, reached, floor in parts
            if reached is not None
        )


def measure(
    pairs: Iterable[tuple[Picture, Planes]],
    tier_map: TierMap,
    despeckle: Callable[[Picture], Picture] | None = None,
    ssim_step: int = 1,
) -> Measurement:
    """Grey levels are compared as a display shows them, 0 to 255, so range conversion counts as error.

    With `despeckle`, the floors concern the filtered pictures. No floor concerns SSIM, which is slow, so it
    may be taken from every `ssim_step`-th frame alone.
    """
    rows, columns = tier_map.tiers.shape
    meters = {tier: Meter(mask) for tier in Tier if (mask := tier_map.mask(tier)).any()}
    text, rgb, flow = Meter(tier_map.text), Meter(tier_map.mask(Tier.TOP)), _FlowMeter(tier_map)
    unfiltered = Meter(tier_map.mask(Tier.TOP))
    for index, (original, decoded) in enumerate(pairs):
        picture = despeckle(original) if despeckle else original
        source, shown = grey(picture), full_range(decoded.y[:rows, :columns])
        if despeckle:
            unfiltered.add(grey(original), shown)
        similarity = ssim_map(source, shown) if index % ssim_step == 0 else None
        for meter in meters.values():
            meter.add(source, shown, similarity)
        if text.mask.any():
            text.add(source, shown)
        if picture.ndim == 3:
            flow.add(to_planes(picture), decoded)
            rgb.add(picture, to_rgb(decoded)[:rows, :columns])
    return Measurement(
        tuple(_tier_quality(tier, meter) for tier, meter in meters.items()),
        tuple(_floored(psnr) for psnr in meters[Tier.TOP].frame_psnr_db),
        _floored(psnr_db(flow.error / flow.samples)) if flow.samples else None,
        _floored(rgb.psnr_db) if rgb else None,
        _floored(text.psnr_db) if text else None,
        _floored(unfiltered.psnr_db) if unfiltered else None,
    )


def paired(loop: Loop, decoded: Iterator[Planes]) -> Iterator[tuple[Picture, Planes]]:
    """Each picture with its decoded frame. Raises `VerificationError` if their numbers or sizes differ."""
    shape = (loop.geometry.rows, loop.geometry.columns)
    for number, picture in enumerate(loop.pictures, 1):
        planes = next(decoded, None)
        if planes is None or planes.y.shape != shape:
            raise VerificationError(f"frame {number} of the video is missing or has the wrong size")
        yield picture, planes
    if next(decoded, None) is not None:
        raise VerificationError("the video has more frames than its source")


def _tier_quality(tier: Tier, meter: Meter) -> TierQuality:
    share = round(float(meter.mask.mean()), 4)
    return TierQuality(
        tier=_NAMES[tier], share=share, psnr_db=_floored(meter.psnr_db), ssim=round(meter.ssim, 4)
    )


def _floored(decibels: float) -> float:
    """Two decimals, never rounded up over a floor."""
    return float(np.floor(100 * decibels) / 100)


class _FlowMeter:
    """Error in all three planes, wherever a frame's top tier is in colour."""

    def __init__(self, tier_map: TierMap) -> None:
        self._top = pad_to_even(tier_map.tiers)[::2, ::2] == Tier.TOP
        self.error = 0.0
        self.samples = 0

    def add(self, source: Planes, decoded: Planes) -> None:
        flow = coloured(source.cb, source.cr) & self._top
        if not flow.any():
            return
        wide = cv2.resize(flow.view(np.uint8), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST).view(bool)
        self.error += squared_error(source.y, decoded.y, wide) / 4
        self.error += squared_error(source.cb, decoded.cb, flow) + squared_error(source.cr, decoded.cr, flow)
        self.samples += 3 * int(np.count_nonzero(flow))
