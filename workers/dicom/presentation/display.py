"""Stored values as a person should see them (PS3.3 C.7.6.3.1.2, C.7.9 and C.11.2)."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import GREY, PALETTE, Frame, sign_extended
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.presentation import lookup_tables
from workers.dicom.presentation.grayscale import Grayscale, Window

_YBR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
_PARTIAL_BLACK = np.array([16, 128, 128], np.float32)
_PARTIAL_GAIN = np.array([255 / 219, 255 / 224, 255 / 224], np.float32)


class Display:
    """Turns the frames of one instance into 8-bit grey or RGB pictures."""

    def __init__(self, pixels: Pixels) -> None:
        self._pixels = pixels
        self._format = pixels.format
        self.grayscale = Grayscale(pixels.instance, self._format.photometric)
        self.is_grey = self._format.samples == 1 and self._format.photometric != PALETTE

    def picture(self, frame: Frame, index: int = 0, window: Window | None = None) -> NDArray[np.uint8]:
        """Show the frame that has this index. Grey is shown as `Grayscale.picture` says."""
        values, fmt = self.stored_values(frame), self._format
        if fmt.photometric == PALETTE:
            return self._palette.take(values, axis=0)
        if fmt.samples == 3:
            return self._colour(values)
        if fmt.samples != 1:
            raise UnreadablePixelsError(f"pictures with {fmt.samples} samples a pixel cannot be shown")
        return self.grayscale.picture(values, index, window)

    def presented(self, frame: Frame) -> NDArray[np.uint8]:
        """As `picture`, but alike for all frames: through the first of `grey_views`, or the full range."""
        if self.grey_views:
            return self.grey_views[0].take(self.stored_values(frame))
        if self.is_grey:
            return self.grayscale.shown(self._to_8_bits(self.stored_values(frame)) / 255)
        return self.picture(frame)

    @cached_property
    def grey_views(self) -> list[NDArray[np.uint8]]:
        """The level shown for each stored value, under each of the instance's windows and VOI lookup tables.

        Where it has neither, the one view is the full range. Only unsigned grey of up to 16 bits has views.
        """
        fmt = self._format
        if fmt.photometric not in GREY or fmt.samples != 1 or fmt.signed or fmt.bits_stored > 16:
            return []
        stored = np.arange(1 << fmt.bits_stored)
        return self.grayscale.views(stored) or [self.grayscale.shown(stored / stored[-1])]

    def stored_values(self, frame: Frame) -> Frame:
        """The frame without whatever its unused bits hold."""
        fmt = self._format
        if fmt.bits_stored == fmt.bits_allocated:
            return frame
        shift = max(0, int(self._pixels.instance.number("HighBit") or 0) + 1 - fmt.bits_stored)
        if fmt.signed:
            return sign_extended(frame >> shift, fmt.bits_stored)
        return (frame >> shift) & fmt.dtype.type((1 << fmt.bits_stored) - 1)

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


def _bytes(values: NDArray[np.floating]) -> NDArray[np.uint8]:
    return np.asarray(np.rint(values).clip(0, 255), np.uint8)
