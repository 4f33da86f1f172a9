"""From the `roi` option to a loop's tiers."""

import numpy as np

from workers.codecs.video.planes import grey
from workers.pipeline.ultrasound.loop import Loop
from workers.pipeline.ultrasound.models import UltrasoundOptions
from workers.ultrasound import texture
from workers.ultrasound.tiers import TierMap


def find_tiers(loop: Loop, options: UltrasoundOptions, unit: int) -> TierMap:
    top = np.ones(loop.shape, bool)
    if options.roi != "none":
        region = texture.region(map(grey, loop.pictures), unit)
        top = region if region.any() else top
    return TierMap.of(top)
