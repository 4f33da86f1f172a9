"""Uncompressed Pixel Data, whose only evidence is its length (PS3.5 8.1.1)."""

from dataclasses import replace

from workers.codecs import raw
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.layout.base import Layout
from workers.dicom.structure import Span


def settle(layout: Layout, instance: Instance, value: Span) -> None:
    held, full = value.length, replace(layout.stored, full_chroma=True)
    expected = _length(layout)
    if held > _even(expected) and _even(held) == _even(_length(replace(layout, stored=full))):
        # Some toolkits decompress JPEG and leave its label.
        layout.stored = full
        layout.doubts.append("its label says that chroma is subsampled, but its pixel data is of full size")
        return
    fmt = layout.stored
    padded = replace(layout, stored=replace(fmt, columns=fmt.columns + 1))
    if raw.shares_chroma(fmt) and fmt.columns % 2 and held == _length(padded):
        layout.has_padded_rows = True
        layout.doubts.append("its rows are padded to whole pairs of pixels, which decompressing corrects")
        return
    if held < expected:
        raise UnreadablePixelsError(f"its pixel data is {held:,} bytes; the header makes it {expected:,}")
    if held <= _even(expected):
        return
    surplus = Span(value.offset + expected, held - expected)
    # A frame's worth may be a blank frame, or part of a volume that private attributes describe.
    if surplus.length < expected // layout.count and not any(
        c.strip(b"\0") for c in instance.chunks(surplus)
    ):
        layout.notes.append(
            f"{surplus.length:,} zero bytes after the last frame are padding, and are dropped"
        )
    else:
        layout.omitted.append(f"its pixel data holds {surplus.length:,} bytes after the last frame")


def _length(layout: Layout) -> int:
    return -(-raw.stored_bits(layout.stored) * layout.count // 8)


def _even(length: int) -> int:
    return length + length % 2
