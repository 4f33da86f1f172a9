"""Stored grey values as levels to show: Modality LUT, then VOI LUT, then polarity (PS3.4 N.2.1)."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset

from workers.dicom.errors import UnreadablePixelsError, UnreadableValueError
from workers.dicom.instance import Instance
from workers.dicom.presentation.lookup_tables import Table
from workers.dicom.reading import Holder, items, numbers, values

Levels = NDArray[np.float32]

_BIPLANE_XA = "1.2.840.10008.5.1.4.1.1.12.3"
_X_RAY_IMAGES = (uid.XRayAngiographicImageStorage, uid.XRayRadiofluoroscopicImageStorage, _BIPLANE_XA)


class Window(NamedTuple):
    center: float
    width: float
    function: str = ""

    def share(self, levels: Levels) -> NDArray[np.floating]:
        """Return each level's share of white, not yet clipped (PS3.3 C.11.2.1.2 and C.11.2.1.3).

        LINEAR is not defined for a width under 1, so such a window is taken as LINEAR_EXACT.
        """
        if self.function == "SIGMOID":
            return np.asarray(0.5 + 0.5 * np.tanh(2 * (levels - self.center) / self.width))
        if self.function == "LINEAR_EXACT" or self.width < 1:
            return (levels - self.center) / self.width + 0.5
        return (levels - (self.center - 0.5)) / max(self.width - 1, 1e-6) + 0.5


class Grayscale:
    """A frame's tables and windows are those of its functional groups, or else those of its instance."""

    def __init__(self, instance: Instance, photometric: str) -> None:
        self._instance = instance
        # MONOCHROME1 and INVERSE say the same thing, so both together invert once (PS3.3 C.7.6.1).
        self._is_inverted = photometric == "MONOCHROME1" or instance.text("PresentationLUTShape") == "INVERSE"

    def picture(self, stored: NDArray[Any], index: int, window: Window | None = None) -> NDArray[np.uint8]:
        """Show a frame through `window`, or else its own first window or VOI LUT, or else over its `span`."""
        is_tabled = stored.dtype.kind in "iu" and stored.itemsize <= 2
        present = np.arange(int(stored.min()), int(stored.max()) + 1) if is_tabled else stored
        levels = self._levels(present, self._holder("PixelValueTransformationSequence", index))
        if voi := window or self.own(index):
            shown = self.shown(voi.share(levels))
        else:
            low, high = self.span(stored, index)
            shown = self.shown((levels - low) / (high - low or 1))
        if not is_tabled:
            return shown
        table = np.empty(1 << 8 * stored.itemsize, np.uint8)  # negative values count from its end
        table[present] = shown
        return np.asarray(table.take(stored))

    def own(self, index: int) -> Window | Table | None:
        """Return the frame's first window, or else its first VOI LUT.

        Return None if that is damaged, or if the rescaling that it applies to cannot be read.
        """
        holder = self._holder("FrameVOILUTSequence", index)
        with suppress(UnreadablePixelsError):
            _rescaling(self._holder("PixelValueTransformationSequence", index))
            if windows := _windows(holder):
                return windows[0]
            return next(map(Table.of_voi, items(holder, "VOILUTSequence")), None)
        return None

    def span(self, stored: NDArray[Any], index: int) -> tuple[float, float]:
        """Return the frame's least and greatest level. Bytes span all that a byte can hold."""
        stored = np.nan_to_num(stored) if stored.dtype.kind == "f" else stored
        is_bytes = stored.dtype == np.uint8 and self._instance.number("BitsStored") == 8 and stored.max() > 1
        ends = np.arange(256) if is_bytes else np.linspace(float(stored.min()), float(stored.max()), 256)
        levels = self._levels(ends, self._holder("PixelValueTransformationSequence", index))
        return float(levels.min()), float(levels.max())

    def views(self, stored: NDArray[Any]) -> list[NDArray[np.uint8]]:
        """Show these values through each of the instance's windows, and then each of its VOI LUTs."""
        levels, tables = self._levels(stored, self._instance), items(self._instance, "VOILUTSequence")
        listed: list[Window | Table] = [*_windows(self._instance), *map(Table.of_voi, tables)]
        return [self.shown(each.share(levels)) for each in listed]

    def shown(self, share: NDArray[np.floating]) -> NDArray[np.uint8]:
        """Turn shares of the output range into bytes, with the instance's polarity."""
        grey = np.asarray(np.rint(255 * np.nan_to_num(share).clip(0, 1)), np.uint8)
        return 255 - grey if self._is_inverted else grey

    def _levels(self, stored: NDArray[Any], holder: Holder) -> Levels:
        """In XA and XRF, a table or the rescaling of logarithmic values leads back to the beam's intensity.

        That is for measuring and not for display (PS3.3 C.8.7.1.1.2), and windows apply to stored values.
        """
        levels = np.nan_to_num(stored.astype(np.float32))
        tables = items(holder, "ModalityLUTSequence")
        is_x_ray = self._instance.sop_class_uid in _X_RAY_IMAGES
        if is_x_ray and (tables or self._instance.text("PixelIntensityRelationship") == "LOG"):
            return levels
        if tables:
            return Table.of(tables[0], "modality").applied(levels).astype(np.float32)
        try:
            slope, intercept = _rescaling(holder)
        except UnreadableValueError:
            return levels
        return levels * np.float32(slope) + np.float32(intercept)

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


def _rescaling(holder: Holder) -> tuple[float, float]:
    slope, intercept = numbers(holder, "RescaleSlope"), numbers(holder, "RescaleIntercept")
    return next(iter(slope), 1) or 1, next(iter(intercept), 0)


def _windows(holder: Holder) -> list[Window]:
    function = str(next(iter(values(holder, "VOILUTFunction")), ""))
    stated = zip(numbers(holder, "WindowCenter"), numbers(holder, "WindowWidth"), strict=False)
    return [Window(center, width, function) for center, width in stated if width > 0]
