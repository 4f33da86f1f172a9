"""A stored file's frames, as they are coded, uncompressed, or coded anew without loss."""

import bisect
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from workers.codecs import jpeg, raw, registry, syntaxes
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.dicom.json_model import BulkValue
from workers.dicom.pixel_data.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.viewing.models import LOSSLESS_CODECS, CodedFrame, File, HeldFrame, NotAvailableError, Places
from workers.viewing.stored_file import LOSSY_JPEG, StoredFile, opened

_BATCH_SECONDS, _BATCH_BYTES = 0.05, 16 << 20
_MAX_PLACES = 20_000
_MAX_DECODERS = 3
"""For one file, as when viewers stand at different places of a loop."""


@dataclass(frozen=True)
class FloatFrames:
    """Float or Double Float Pixel Data, which is never compressed."""

    value: BulkValue
    count: int
    shape: tuple[int, int]
    width: int

    @property
    def frame_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.width

    def frame(self, file: StoredFile, index: int) -> NDArray[Any]:
        data = self.value.read(file.instance, index * self.frame_bytes, (index + 1) * self.frame_bytes)
        return np.frombuffer(data, f"<f{self.width}").reshape(self.shape)


def float_frames(file: StoredFile) -> FloatFrames | None:
    element, instance = file.pixel_element, file.instance
    if element is None or element.tag == PIXEL_DATA:
        return None
    vr, width = (b"OF", 4) if "FloatPixelData" in instance else (b"OD", 8)
    shape = int(instance.number("Rows") or 0), int(instance.number("Columns") or 0)
    found = FloatFrames(BulkValue(element, vr), instance.frame_count, shape, width)
    return (
        found
        if min(*shape, found.count) > 0 and found.count * found.frame_bytes <= element.value.length
        else None
    )


def advance(source: File, index: int) -> dict[int, CodedFrame]:
    """The next frames of the group that holds this one, from where its decoder stands or else from its start.

    They are as many as take a moment, so the first is seen at once, and none is decoded only to be dropped.
    """
    with opened(source) as file:
        edges = (*file.group_starts, len(file.image))
        number = bisect.bisect_right(edges, index) - 1
        if number in file.damage and index >= file.damage[number][0]:
            raise CodecError(file.damage.pop(number)[1])
        at, pixels = file.decoders.pop(number, (edges[number], None))
        at, pixels = at if at <= index else edges[number], pixels or file.group_reader()
        frames, deadline = {}, time.monotonic() + _BATCH_SECONDS
        for each in range(at, edges[number + 1])[: max(1, _BATCH_BYTES // pixels.format.frame_bytes)]:
            try:
                frames[each] = _as_held(file, each, pixels)
            except CodecError as error:
                file.damage[number] = each, str(error)
                return frames
            if time.monotonic() > deadline:
                break
        if at + len(frames) < edges[number + 1]:
            file.decoders[number] = at + len(frames), pixels
        if len(file.decoders) > _MAX_DECODERS:
            del file.decoders[next(iter(file.decoders))]
        return frames


def places(source: File) -> Places:
    """Return where the frames lie that `frame` would give unchanged."""
    with opened(source) as file:
        if file.pixels is None or len(file.pixels) > _MAX_PLACES:
            return Places()
        found = _coded_places(file) if file.coding else _native_places(file)
        if (first := found.read(source, 0)) is None:
            return found
        # A data set that had to be inflated does not lie in the file at its offsets.
        return found if first.data == _in_syntax(file, 0, found.syntax, None) else Places()


def _coded_places(file: StoredFile) -> Places:
    def fits(index: int) -> bool:
        with suppress(CodecError):
            return file.coding not in LOSSY_JPEG or _as_held(file, index, file.image).fits_metadata
        return False

    layout = file.image.layout
    if layout.syntax != file.coding or not fits(0):
        return Places()
    return Places(
        layout.syntax, tuple(tuple(each) if fits(n) else () for n, each in enumerate(layout.frames))
    )


def _native_places(file: StoredFile) -> Places:
    stored, element = file.image.stored, file.instance.elements[PIXEL_DATA]
    is_plain = element.fragments is None and element.order == "<" and stored.bits_allocated >= 8
    may_lack_signs = stored.signed and stored.bits_stored < stored.bits_allocated
    if (
        not is_plain
        or may_lack_signs
        or replace(stored, planar=stored.planar and stored.samples > 1) != file.format
    ):
        return Places()
    size = raw.stored_bits(stored) // 8
    starts = range(element.value.offset, element.end - size + 1, size)[: len(file.image)]
    return Places(syntaxes.EXPLICIT_LITTLE, tuple(((start, size),) for start in starts))


def unpacked(source: File, index: int) -> CodedFrame:
    """Decode a frame that is coded by itself, for the frame cache."""
    with opened(source) as file:
        return CodedFrame(syntaxes.EXPLICIT_LITTLE, _packed(file.image[index], file.image.format))


def frame(held: HeldFrame, wanted: tuple[str, ...]) -> CodedFrame:
    """Return a frame in the first of these syntaxes that can carry it."""
    with opened(held.file) as file:
        for syntax in wanted:
            if (data := _in_syntax(file, held.index, syntax, held.cached)) is not None:
                return CodedFrame(syntax, data)
    raise NotAvailableError("the frame cannot be had in the transfer syntax asked for")


def decoded(file: StoredFile, index: int, held: CodedFrame | None) -> Frame:
    """Return a frame as `Pixels` gives it. `held` is what `advance` or `unpacked` gave for it."""
    if held is None:
        return file.image[index]
    if held.syntax == syntaxes.EXPLICIT_LITTLE:
        return raw.decode(held.data, file.image.format)
    with registry.codec_errors(f"decoding frame {index + 1}"):
        return jpeg.decode_lossy(held.data, file.image.stored)


def _as_held(file: StoredFile, index: int, pixels: Pixels) -> CodedFrame:
    if file.coding is None:
        return CodedFrame(syntaxes.EXPLICIT_LITTLE, _packed(pixels[index], file.format))
    data, fmt = pixels.jpeg(index) if pixels.holds_jpeg else pixels.coded(index), file.format
    fits = file.coding not in LOSSY_JPEG or fmt.samples == 1
    with suppress(CodecError):  # a frame that is no JPEG is refused when asked for, and hides no other
        fits = fits or jpeg.holds_ybr(data, fmt) == (fmt.photometric != "RGB")
    return CodedFrame(file.coding, data, fits)


def _in_syntax(file: StoredFile, index: int, syntax: str, held: CodedFrame | None) -> bytes | None:
    if floats := float_frames(file):
        return floats.frame(file, index).tobytes() if syntax == syntaxes.EXPLICIT_LITTLE else None
    if syntax == file.coding:
        held = held or _as_held(file, index, file.image)
        return held.data if held.fits_metadata else None
    if syntax == file.image.layout.syntax == syntaxes.JPEGXL_REPACKED:
        return file.image.coded(index)
    if syntax == syntaxes.EXPLICIT_LITTLE:
        return _packed(_uncompressed(file, index, held), file.format)
    if syntax in LOSSLESS_CODECS:
        return _encoded(_uncompressed(file, index, held), file.format, syntax)
    return None


def _uncompressed(file: StoredFile, index: int, held: CodedFrame | None) -> Frame:
    """In the colour model that the metadata names."""
    if file.format == file.image.format:
        return decoded(file, index, held)
    with registry.codec_errors(f"decoding frame {index + 1}"):
        return jpeg.decode_as_ybr((held or _as_held(file, index, file.image)).data, file.image.stored)


def _packed(values: Frame, fmt: PixelFormat) -> bytes:
    """Single bits start at a byte's boundary in each frame (PS3.18 8.7.3.3.1)."""
    is_bits = fmt.bits_allocated == 1
    return np.packbits(values, bitorder="little").tobytes() if is_bits else raw.encode(values, fmt)


def _encoded(values: Frame, fmt: PixelFormat, syntax: str) -> bytes | None:
    """Proved by decoding. All bits are coded where some above Bits Stored are in use."""
    codec, decode = LOSSLESS_CODECS[syntax], registry.DECODERS[syntax].frame
    assert decode is not None
    for each in (fmt, replace(fmt, bits_stored=fmt.bits_allocated)):
        encoders = registry.ENCODERS[codec](each) or registry.ON_REQUEST.get(codec, lambda _: [])(each)
        with suppress(CodecError), registry.codec_errors("coding a frame"):
            if encoders and np.array_equal(decode(data := encoders[0].encode(values), each), values):
                return data
    return None
