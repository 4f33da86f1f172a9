"""The Modality LUT and VOI LUT of one frame (PS3.4 N.2.1), from its functional groups or its instance."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from workers.dicom.instance import Instance
from workers.dicom.presentation import lookup_tables
from workers.dicom.presentation.display import window_share
from workers.dicom.reading import Holder, items, numbers, values

Levels = NDArray[np.float32]
Window = tuple[float, float, str]
"""Centre, width and VOI LUT Function."""


class Grayscale:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance

    def picture(self, stored: NDArray[Any], index: int, window: Window | None) -> NDArray[np.uint8]:
        """Through `window`, or else the frame's first window or VOI LUT.

        With none of them, bytes are shown as they are, and deeper values from their least to their greatest.
        """
        levels = self._rescaled(np.nan_to_num(stored.astype(np.float32)), index)
        voi = self._holder("FrameVOILUTSequence", index)
        if window := window or _first_window(voi):
            share = window_share(levels, *window)
        elif tables := items(voi, "VOILUTSequence"):
            share = lookup_tables.voi_lut(tables[0], levels)
        elif stored.dtype == np.uint8 and self._instance.number("BitsStored") == 8 and stored.max() > 1:
            share = stored / 255
        else:
            share = (levels - levels.min()) / (float(levels.max()) - float(levels.min()) or 1)
        grey = np.asarray(np.rint(255 * np.nan_to_num(share).clip(0, 1)), np.uint8)
        return 255 - grey if self._is_inverted else grey

    def _rescaled(self, stored: Levels, index: int) -> Levels:
        holder = self._holder("PixelValueTransformationSequence", index)
        if tables := items(holder, "ModalityLUTSequence"):
            share = lookup_tables.voi_lut(tables[0], stored)
            return (share * (2 ** numbers(tables[0], "LUTDescriptor")[2] - 1)).astype(np.float32)
        slope, intercept = numbers(holder, "RescaleSlope"), numbers(holder, "RescaleIntercept")
        return stored * np.float32(next(iter(slope), 1) or 1) + np.float32(next(iter(intercept), 0))

    def _holder(self, macro: str, index: int) -> Holder:
        groups = [*self._per_frame[index : index + 1], *self._shared]
        found: list[Holder] = [item for group in groups for item in items(group, macro)]
        return found[0] if found else self._instance

    @cached_property
    def _per_frame(self) -> list[Dataset]:
        return items(self._instance, "PerFrameFunctionalGroupsSequence")

    @cached_property
    def _shared(self) -> list[Dataset]:
        return items(self._instance, "SharedFunctionalGroupsSequence")

    @cached_property
    def _is_inverted(self) -> bool:
        """MONOCHROME1 and INVERSE say the same thing, so both together invert once (PS3.3 C.7.6.1)."""
        text = self._instance.text
        return text("PhotometricInterpretation") == "MONOCHROME1" or text("PresentationLUTShape") == "INVERSE"


def _first_window(holder: Holder) -> Window | None:
    function = str(next(iter(values(holder, "VOILUTFunction")), ""))
    stated = zip(numbers(holder, "WindowCenter"), numbers(holder, "WindowWidth"), strict=False)
    return next(((centre, width, function) for centre, width in stated if width > 0), None)
