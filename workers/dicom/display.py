"""Stored values as a person should see them (PS3.3 C.7.6.3.1.2, C.7.9 and C.11.2)."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from workers.codecs.base import PALETTE, Frame, sign_extended
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.pixels import Pixels

PALETTE_KEYWORDS = tuple(
    name.format(colour)
    for colour in ("Red", "Green", "Blue", "Alpha")
    for name in (
        "{}PaletteColorLookupTableDescriptor",
        "{}PaletteColorLookupTableData",
        "Segmented{}PaletteColorLookupTableData",
    )
)
_YBR_TO_RGB = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)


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
        return 255 - grey if fmt.photometric == "MONOCHROME1" else grey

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
        share = (self._rescaled(values) - (centre - 0.5)) / max(width - 1, 1e-6) + 0.5
        return _bytes(share * 255)

    def _to_8_bits(self, values: Frame) -> NDArray[np.uint8]:
        bits, signed = self._format.bits_stored, self._format.signed
        if bits == 8 and not signed:
            return values.astype(np.uint8, copy=False)
        return _bytes((values.astype(np.float32) + (signed << (bits - 1))) * (255 / ((1 << bits) - 1)))

    def _colour(self, values: Frame) -> NDArray[np.uint8]:
        colour = self._to_8_bits(values)
        if not self._format.photometric.startswith("YBR"):
            return colour
        return _bytes((colour - np.array([0, 128, 128], np.float32)) @ _YBR_TO_RGB)

    @cached_property
    def _palette(self) -> NDArray[np.uint8]:
        from pydicom.dataset import Dataset, FileMetaDataset
        from pydicom.pixels.processing import apply_color_lut
        from pydicom.uid import ExplicitVRLittleEndian

        instance, tables = self._pixels.instance, Dataset()
        tables.file_meta = FileMetaDataset()
        tables.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        tables.set_original_encoding(False, True)
        for keyword in PALETTE_KEYWORDS:
            if keyword in instance and "Alpha" not in keyword:
                setattr(tables, keyword, instance.value(keyword))
        try:
            indices = np.arange(1 << min(16, self._format.bits_stored), dtype=np.uint16)
            table = apply_color_lut(indices, tables)
        except (ValueError, TypeError, AttributeError, LookupError) as error:
            raise UnreadablePixelsError("its palette is missing or damaged") from error
        # Some 16-bit palettes hold 8-bit values, in the low byte.
        return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)


def _bytes(values: NDArray[np.floating]) -> NDArray[np.uint8]:
    return np.asarray(np.rint(values).clip(0, 255), np.uint8)
