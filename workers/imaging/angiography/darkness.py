"""Whether a region is dark and even enough, beside the field, to be a collimator's shadow."""

from dataclasses import dataclass

import numpy as np

from workers.imaging.angiography.summary import Image

BRIGHTEST_SHADOW = 0.6  # of the field's level; a blade passes next to nothing, but display curves lift it
MOST_SCATTER = 0.35  # of the contrast: how far scatter makes a dark shadow's level vary
# Processing can add any offset and leave the shadow grey. A wedge filter or a subtracted image is grey too,
# so a grey shadow must be more even, and darker than all but a sliver of the field.
MOST_GREY_SCATTER = 0.15  # of the contrast
GREY_CLEARANCE = 0.25  # of the contrast, between the shadow and the field's darkest twentieth


@dataclass(frozen=True)
class Levels:
    shadow: float
    contrast: float  # how much brighter the field is


def shadow_levels(shadow: Image, field: Image) -> Levels | None:
    """None if the values of `shadow` are not a shadow's. Both arguments have one dimension."""
    least, usual, most = np.quantile(shadow[::3], [0.05, 0.5, 0.9]).tolist()
    dense, level = np.quantile(field[::3], [0.05, 0.75]).tolist()
    black, contrast = min(0, least), level - usual  # signed values may start anywhere
    dark = usual - black <= BRIGHTEST_SHADOW * (level - black) and most - least <= MOST_SCATTER * contrast
    grey = most - least <= MOST_GREY_SCATTER * contrast and dense - usual > GREY_CLEARANCE * contrast
    return Levels(usual, contrast) if dark or grey else None
