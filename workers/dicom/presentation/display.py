"""Stored values as a person should see them (PS3.3 C.7.6.3.1.2, C.7.9 and C.11.2)."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import GREY, PALETTE, Frame, sign_extended
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation import lookup_tables
from workers.dicom.reading import items, numbers

_YBR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
_PARTIAL_BLACK = np.array([16, 128, 128], np.float32)
_PARTIAL_GAIN = np.array([255 / 219, 255 / 224, 255 / 224], np.float32)


class Display:
    """Turns the frames of one instance into 8-bit grey or RGB pictures."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels
        self._format = pixels.format

    def picture(self, frame: Frame, window: tuple[float, float] | None = None) -> NDArray[np.uint8]:
        """`window` is a centre and a width in rescaled units. Without one, the full range is shown."""
        values, fmt = self.stored_values(frame), self._format
        if fmt.photometric == PALETTE:
            return self._palette.take(values, axis=0)
        if fmt.samples == 3:
            return self._colour(values)
        if fmt.samples != 1:
            raise UnreadablePixelsError(f"pictures with {fmt.samples} samples a pixel cannot be shown")
        grey = self._windowed(values, *window) if window else self._to_8_bits(values)
        return self._with_polarity(grey)

    def presented(self, frame: Frame) -> NDArray[np.uint8]:
        """As `picture`, but through the first of `grey_views`, as a viewer opens it."""
        if not self.grey_views:
            return self.picture(frame)
        return self.grey_views[0].take(self.stored_values(frame))

    @cached_property
    def grey_views(self) -> list[NDArray[np.uint8]]:
        """The level shown for each stored value, under each of the instance's windows and VOI lookup tables.

        Where it has neither, the one view is the full range. Only unsigned grey of up to 16 bits has views.
        """
        fmt, instance = self._format, self._pixels.instance
        if fmt.photometric not in GREY or fmt.samples != 1 or fmt.signed or fmt.bits_stored > 16:
            return []
        stored = np.arange(1 << fmt.bits_stored)
        levels, function = self._rescaled(stored), instance.text("VOILUTFunction")
        windows = zip(numbers(instance, "WindowCenter"), numbers(instance, "WindowWidth"), strict=False)
        shares = [window_share(levels, centre, width, function) for centre, width in windows if width > 0]
        shares += [lookup_tables.voi_lut(item, levels) for item in items(instance, "VOILUTSequence")]
        return [self._with_polarity(_bytes(255 * share)) for share in shares or [stored / stored[-1]]]

    def stored_values(self, frame: Frame) -> Frame:
        """The frame without whatever its unused bits hold."""
        fmt = self._format
        if fmt.bits_stored == fmt.bits_allocated:
            return frame
        shift = max(0, int(self._pixels.instance.number("HighBit") or 0) + 1 - fmt.bits_stored)
        if fmt.signed:
            return sign_extended(frame >> shift, fmt.bits_stored)
        return (frame >> shift) & fmt.dtype.type((1 << fmt.bits_stored) - 1)

    def default_window(self) -> tuple[float, float]:
        """The instance's own window, or else the range of its middle frame."""
        centre, width = map(self._pixels.instance.number, ("WindowCenter", "WindowWidth"))
        if centre is not None and width is not None and width >= 1:
            return centre, width
        values = self._rescaled(self.stored_values(self._pixels[len(self._pixels) // 2]))
        low, high = float(values.min()), float(values.max())
        return (low + high + 1) / 2, high - low + 1

    def _rescaled(self, values: Frame) -> NDArray[np.float32]:
        slope, intercept = map(self._pixels.instance.number, ("RescaleSlope", "RescaleIntercept"))
        return values.astype(np.float32) * np.float32(slope or 1) + np.float32(intercept or 0)

    def _windowed(self, values: Frame, centre: float, width: float) -> NDArray[np.uint8]:
        return _bytes(255 * window_share(self._rescaled(values), centre, width))

    def _with_polarity(self, grey: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """MONOCHROME1 and INVERSE say the same thing, so both together invert once (PS3.3 C.7.6.1)."""
        shape = self._pixels.instance.text("PresentationLUTShape")
        return 255 - grey if self._format.photometric == "MONOCHROME1" or shape == "INVERSE" else grey

    def _to_8_bits(self, values: Frame) -> NDArray[np.uint8]:
        bits, signed = self._format.bits_stored, self._format.signed
        if bits == 8 and not signed:
            return values.astype(np.uint8, copy=False)
        return _bytes((values.astype(np.float32) + (signed << (bits - 1))) * (255 / ((1 << bits) - 1)))

    def _colour(self, values: Frame) -> NDArray[np.uint8]:
        colour = self._to_8_bits(values)
        if not self._format.photometric.startswith("YBR"):
            return colour
        if self._format.photometric.startswith("YBR_PARTIAL"):
            return _bytes((colour - _PARTIAL_BLACK) * _PARTIAL_GAIN @ _YBR_TO_RGB)
        return _bytes((colour - np.array([0, 128, 128], np.float32)) @ _YBR_TO_RGB)

    @cached_property
    def _palette(self) -> NDArray[np.uint8]:
        return lookup_tables.palette(self._pixels.instance, self._format.bits_stored)


def window_share(
    levels: NDArray[np.float32], centre: float, width: float, function: str = ""
) -> NDArray[np.floating]:
    """The share of white that each level gets, not yet clipped (PS3.3 C.11.2.1.2 and C.11.2.1.3)."""
    if function == "SIGMOID":
        return np.asarray(0.5 + 0.5 * np.tanh(2 * (levels - centre) / width))
    if function == "LINEAR_EXACT":
        return (levels - centre) / width + 0.5
    return (levels - (centre - 0.5)) / max(width - 1, 1e-6) + 0.5


def _bytes(values: NDArray[np.floating]) -> NDArray[np.uint8]:
    return np.asarray(np.rint(values).clip(0, 255), np.uint8)
