"""From the options to a loop's tiers, and to the pictures that are coded."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from workers.codecs.video.encoder import encode
from workers.codecs.video.planes import Picture, Planes, to_planes
from workers.codecs.video.settings import PYRAMID_FRAMES, Codec, Settings
from workers.imaging.ultrasound import plaque, temporal, texture
from workers.imaging.ultrasound.adjustment import adjusted
from workers.imaging.ultrasound.blocks import Mask, split
from workers.imaging.ultrasound.despeckle import Despeckler
from workers.imaging.ultrasound.scene import Scene
from workers.imaging.ultrasound.shapes import filled, union
from workers.imaging.ultrasound.snake import Contour
from workers.imaging.ultrasound.survey import grey, survey
from workers.imaging.ultrasound.tiers import Tier, TierMap, largest_change, overhang, softened
from workers.pipeline.models.ultrasound import TierName, UltrasoundOptions
from workers.pipeline.ultrasound.loop import Loop
from workers.pipeline.work import DeclinedError

_RATE_PASSES = 4
_RATE_TOLERANCE = 0.05


def settings_for(options: UltrasoundOptions, codec: Codec, *, resilient: bool = False) -> Settings:
    asked = (options.qp, options.preset, options.structure, options.bitrate_kbps)
    return Settings(codec, *asked, resilient=resilient, tight_map=bool(options.regions))


@dataclass(frozen=True)
class CodingPlan:
    """Each part is worked out once, when it is first needed."""

    loop: Loop
    options: UltrasoundOptions
    settings: Settings
    given_tiers: TierMap | None = None
    """In place of those that the options would find."""

    @cached_property
    def tiers(self) -> TierMap:
        """Raises `DeclinedError` if the marks miss the picture."""
        if self.given_tiers:
            return self.given_tiers
        method = self.options.roi_method
        if method == "auto":
            return self._scene.tiers
        if method == "marked":
            return TierMap.of(
                self._marked("top"), middle=self._marked("middle"), lettering=self._scene.lettering
            )
        if method == "plaque":
            return self._tracked()
        everything = np.ones(self.loop.shape, bool)
        if method == "none":
            return TierMap.of(everything)
        region = texture.region(map(grey, self.loop.pictures), self.settings.unit)
        return TierMap.of(region if region.any() else everything, lettering=self._scene.lettering)

    @cached_property
    def despeckler(self) -> Despeckler | None:
        """None if no filter was asked for, or there is nothing for it to act on."""
        if self.options.despeckle == "none":
            return None
        samples = islice(self.loop.pictures, 0, None, max(1, len(self.loop.pictures) // 4))
        despeckler = Despeckler(self.options.despeckle, self._scene, samples)
        return despeckler if despeckler.finds_tissue else None

    def encode(self, path: Path, settings: Settings, part: Loop | None = None) -> None:
        """A loop is too short for rate control to settle, so a target rate may take several passes."""
        loop = part or self.loop
        offsets = self.tiers.qp_offsets(self.options.delta_qp, settings.unit, settings.text_limit)
        if settings.qp_fraction:
            offsets += self.tiers.top_share(settings.qp_fraction, settings.unit)
        for _ in range(_RATE_PASSES):
            encode(path, self._prepared(loop, settings), loop.geometry, settings, offsets)
            reached = loop.geometry.kbps(path.stat().st_size)
            excess = reached / (settings.bitrate_kbps or reached)
            if abs(excess - 1) <= _RATE_TOLERANCE:
                return
            settings = replace(settings, rate_correction=settings.rate_correction / excess)

    def smoothing(self, settings: Settings) -> int:
        """The levels by which background may change where it shares a coding unit with a marked region."""
        wanted = self.options.roi_method in ("marked", "plaque") and not settings.bitrate_kbps
        return largest_change(settings.qp, self.options.delta_qp) if wanted and self._overhang.any() else 0

    def averaging(self, settings: Settings) -> int:
        """The levels by which a reference frame may move towards its neighbours before it is coded."""
        return temporal.largest_change(settings.qp) if settings.has_fixed_pyramid else 0

    def _prepared(self, loop: Loop, settings: Settings) -> Iterator[Planes]:
        pictures = (self._planes(picture, settings) for picture in loop.pictures)
        return self._averaged(pictures, settings) if self.averaging(settings) else pictures

    def _averaged(self, pictures: Iterator[Planes], settings: Settings) -> Iterator[Planes]:
        left, top, width, height = cv2.boundingRect(self.tiers.mask(Tier.TOP).view(np.uint8))
        area = np.s_[top : top + height, left : left + width]
        waiting: deque[Planes] = deque()  # itertools.tee would hold dozens of frames

        def lumas() -> Iterator[Picture]:
            for planes in pictures:
                waiting.append(planes)
                yield planes.y

        for luma in temporal.filtered(lumas(), area, settings.qp, PYRAMID_FRAMES):
            yield waiting.popleft()._replace(y=luma)

    @cached_property
    def _overhang(self) -> Mask:
        return overhang(self.tiers, self.settings.unit)

    def _planes(self, picture: Picture, settings: Settings) -> Planes:
        planes = to_planes(self.despeckler(picture) if self.despeckler else picture)
        if limit := self.smoothing(settings):
            planes = planes._replace(y=softened(planes.y, self._overhang, limit))
        if not self.options.adjust_coefficients:
            return planes
        return planes._replace(y=adjusted(planes.y, split(self.tiers.tiers).max(-1) == Tier.TOP))

    @cached_property
    def _scene(self) -> Scene:
        return Scene(survey(self.loop.pictures), self.loop.layout)

    def _marked(self, tier: TierName) -> Mask:
        shape = self.loop.shape
        masks = [filled(region.corners, shape) for region in self.options.regions if region.tier == tier]
        if not all(mask.any() for mask in masks):
            raise DeclinedError(f"a marked region lies outside its {shape[1]} x {shape[0]} pixels")
        return union(masks, shape)

    def _tracked(self) -> TierMap:
        shape, scene, first = self.loop.shape, self._scene, next(iter(self.loop.pictures))
        middle = self._marked("top") | self._marked("middle") | scene.traces | scene.survey.flow
        starts: list[Contour] = []
        for region in (region for region in self.options.regions if region.tier == "top"):
            box = filled(region.corners, shape)
            from_flow = plaque.outlines_from_flow(box, first, scene.survey.flow) if region.rectangle else []
            starts += from_flow or [np.array(region.corners)]
        return TierMap.of(
            plaque.extent(self.loop.pictures, starts, shape), middle=middle, lettering=scene.lettering
        )
