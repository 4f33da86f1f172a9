"""Telling a blade that lets anatomy through: its shadow repeats the detail of the field beside it.

Ribs and vessels cross the edge, so this shows a leak whose picture is too faint to stand out from the noise.
"""

import cv2
import numpy as np

from workers.imaging.angiography.edges import Points
from workers.imaging.angiography.summary import Image

# Lengths are in steps.
DEPTH = 10  # of the strips that are compared
FIELD_START = 4  # inside the penumbra's foot, where the field begins to show
BLURS = (2, 6)  # detail between these is coarser than noise, and finer than scatter
SHORTEST = 200  # a shorter edge has too few independent stretches for a correlation to mean anything
CORNER = 1 / 16  # of the edge's length at each end, where the next blade darkens both strips
LEAST_CORRELATION = 0.45  # about 3.5 deviations for the 60 independent stretches of a side
LEAST_LEAK = 0.005  # of the field's detail; scatter carries less at this scale


def leaks(image: Image, ends: Points, outward: Points, *, behind: tuple[float, float], step: float) -> bool:
    """`ends` are those of a straight edge's foot, and `behind` the depths in pixels of its clear shadow."""
    length = float(np.hypot(*(ends[1] - ends[0])))
    if length < SHORTEST * step:
        return False
    shares = np.linspace(CORNER, 1 - CORNER, round(length * (1 - 2 * CORNER)))[:, None]
    points = ends[0] + shares * (ends[1] - ends[0])
    shadow_depths = np.arange(behind[0], min(behind[1], behind[0] + DEPTH * step) + 1)
    field_depths = -np.arange(FIELD_START * step, (FIELD_START + DEPTH) * step)
    shadow, field = (
        _fine_detail(image, points + depths[:, None, None] * outward, step)
        for depths in (shadow_depths, field_depths)
    )
    common = float(shadow @ field)
    correlated = common > LEAST_CORRELATION * np.linalg.norm(shadow) * np.linalg.norm(field)
    return bool(correlated and common > LEAST_LEAK * (field @ field))


def _fine_detail(image: Image, points: Points, step: float) -> Image:
    """Along the edge. The coarse part is taken off twice, so that a smooth bend leaves nothing."""
    values = cv2.remap(
        image, points.astype(np.float32), None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    fine, coarse = (blur * step for blur in BLURS)
    profile = cv2.GaussianBlur(values.mean(axis=0)[None], (0, 0), fine)
    for _ in range(2):
        profile = profile - cv2.GaussianBlur(profile, (0, 0), coarse)
    return np.asarray(profile[0], np.float32)
