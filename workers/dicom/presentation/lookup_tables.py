"""Palettes, Modality LUTs and VOI LUTs (PS3.3 C.7.6.3.1.5, C.7.9, C.11.1.1.1 and C.11.2.1.1)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.pixels.processing import apply_color_lut
from pydicom.uid import ExplicitVRLittleEndian

from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.reading import Holder, numbers, values
from workers.dicom.values import BAD_VALUE

Entries = NDArray[np.uint16]

_COLOURS = ("Red", "Green", "Blue")
_WORDS = 1 << 16


def palette(instance: Instance, bits_stored: int) -> NDArray[np.uint8]:
    """The 8-bit colour of every stored value, as (values, 3)."""
    indices = np.arange(1 << min(16, bits_stored))
    try:
        table = np.stack([_channel(instance, colour, indices) for colour in _COLOURS], axis=-1)
    except (*BAD_VALUE, AttributeError, ZeroDivisionError, RecursionError) as error:
        raise UnreadablePixelsError("its palette is missing or damaged") from error
    # Whatever the descriptor says, 16-bit entries are found with 8-bit values in either byte.
    return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)


@dataclass(frozen=True)
class Table:
    """An item of Modality LUT Sequence or VOI LUT Sequence."""

    entries: Entries
    first: int
    bits: int

    @classmethod
    def of(cls, item: Dataset, kind: str) -> "Table":
        try:
            count, first, bits = _descriptor(item, "LUTDescriptor")
            return cls(_entries(item, "LUTData", count), first, bits)
        except BAD_VALUE as error:
            raise UnreadablePixelsError(f"its {kind} lookup table is damaged") from error

    @classmethod
    def of_voi(cls, item: Dataset) -> "Table":
        """A VOI LUT's depth says which entry is white, so it has to be right."""
        table = cls.of(item, "VOI")
        if not 8 <= table.bits <= 16 or table.entries.max() >= 1 << table.bits:
            raise UnreadablePixelsError("its VOI lookup table does not have the depth that it states")
        return table

    def applied(self, levels: NDArray[np.float32]) -> Entries:
        return np.asarray(self.entries.take(levels.astype(int) - self.first, mode="clip"))

    def share(self, levels: NDArray[np.float32]) -> NDArray[np.floating]:
        """Return each level's share of white."""
        return np.asarray(self.applied(levels) / ((1 << self.bits) - 1))


def _channel(instance: Instance, colour: str, indices: NDArray[np.int_]) -> Entries:
    name = f"{colour}PaletteColorLookupTable"
    count, first, bits = _descriptor(instance, f"{name}Descriptor")
    if values(instance, f"{name}Data"):
        entries = _entries(instance, f"{name}Data", count)
    else:
        entries = _expanded(instance.value(f"Segmented{name}Data"), count, bits)
    return entries.take(indices - first, mode="clip")


def _descriptor(holder: Holder, keyword: str) -> tuple[int, int, int]:
    """The number of entries, the first value mapped, and the bits in an entry."""
    count, first, bits = map(int, numbers(holder, keyword))
    return count % _WORDS or _WORDS, first, bits


def _entries(holder: Holder, keyword: str, count: int) -> Entries:
    """The length tells bytes from words. An odd number of bytes has one more, for padding."""
    stated = values(holder, keyword)
    data = stated[0] if isinstance(stated[0], bytes) else np.array(stated).astype("<u2").tobytes()
    if len(data) >= 2 * count:
        return np.frombuffer(data, "<u2", count)
    if len(data) in (count, count + count % 2):
        return np.frombuffer(data, np.uint8, count).astype(np.uint16)
    raise ValueError("the table's length does not fit its descriptor")


def _expanded(segments: bytes, count: int, bits: int) -> Entries:
    """pydicom expands whole palettes only, so it is given one whose colours are all this one."""
    tables = Dataset()
    tables.file_meta = FileMetaDataset()
    tables.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    tables.RedPaletteColorLookupTableDescriptor = [count % _WORDS, 0, bits]
    if bits == 8 and count > 256:
        raise ValueError("pydicom would index the table with a byte")
    for colour in _COLOURS:
        setattr(tables, f"Segmented{colour}PaletteColorLookupTableData", segments)
    return np.asarray(apply_color_lut(np.arange(count), tables)[:, 0], np.uint16)
