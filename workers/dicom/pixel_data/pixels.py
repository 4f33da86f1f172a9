"""An instance's frames, read one at a time, whatever its transfer syntax."""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from workers.codecs import jpegxl, raw, registry, syntaxes, threads
from workers.codecs.base import CodecError, Frame, PixelFormat, sign_extended
from workers.codecs.inspection import codestreams
from workers.dicom.encodings import GE_BIG_ENDIAN_PIXELS, encoding_of
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.layout import native, stills
from workers.dicom.layout.base import Layout, as_described
from workers.dicom.pixel_data import fragments
from workers.dicom.pixel_data.groups import Groups, hold_jpeg
from workers.dicom.structure import PIXEL_DATA, Span
from workers.dicom.transcode import swapped

_CACHE_BYTES = 64 << 20
_SURPLUS = "a frame is followed by bytes that are no part of it"
_DECODED_MODELS = {"YBR_RCT": "RGB", "YBR_ICT": "RGB", "YBR_FULL_422": "YBR_FULL"}


class Frames(Protocol):
    """Frames that can be read more than once. A list of arrays will do."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Frame: ...
    def __iter__(self) -> Iterator[Frame]: ...


def decoded_format(stored: PixelFormat, syntax: str) -> PixelFormat:
    decoder = registry.DECODERS.get(syntax)
    rgb = decoder is not None and decoder.gives_rgb and stored.samples == 3
    model = "RGB" if rgb else _DECODED_MODELS.get(stored.photometric, stored.photometric)
    return replace(stored, photometric=model, planar=False, full_chroma=False)


def _without_pixel_data(instance: Instance) -> str:
    if "FloatPixelData" in instance or "DoubleFloatPixelData" in instance:
        return "its pixels are floating-point"
    if "BitsAllocated" in instance:
        return "it holds no image, although its header describes one: it has no Pixel Data"
    return "it holds no image"


class Pixels:
    """The frames of an instance, as read-only arrays of whole stored words.

    No palette, window or rescaling is applied, and an overlay in the high bits stays there. The first
    64 MiB are kept, so that a short run is decoded once however often it is read. Raises
    `UnreadablePixelsError` when made, and `CodecError` for a damaged frame. With `strict`, which is for
    frames that are to replace the Pixel Data, so does a frame that may be damaged or that has surplus bytes.
    With `read_ahead`, iterating decodes several frames at once, and keeps none.
    """

    def __init__(
        self,
        instance: Instance,
        on_frame: Callable[[], None] = lambda: None,
        *,
        cached: bool = True,
        strict: bool = False,
        read_ahead: bool = False,
    ) -> None:
        if PIXEL_DATA not in instance:
            raise UnreadablePixelsError(_without_pixel_data(instance))
        self.instance = instance
        self._on_frame, self._strict, self._read_ahead = on_frame, strict, read_ahead
        self._element = instance.elements[PIXEL_DATA]
        self.layout = self._settled()
        self.stored, self._count = self.layout.stored, self.layout.count
        decoded = decoded_format(self.stored, self.layout.syntax)
        rgb = self.layout.gives_rgb and decoded.samples == 3
        self.format = replace(decoded, photometric="RGB") if rgb else decoded
        """Describes the arrays: colour is interleaved, and RGB unless stored losslessly as YBR."""
        self._cache: dict[int, Frame] = {}
        self._cache_bytes = _CACHE_BYTES if cached else 0
        self._stream: Iterator[tuple[int, Frame]] = iter(())
        self._next_in_stream = self._count
        self._extended = False

    @property
    def omitted(self) -> tuple[str, ...]:
        """What the Pixel Data holds that may have meaning, and that the frames do not hold.

        Bytes after the end of a coded frame are listed once that frame has been read.
        """
        return tuple(self.layout.omitted)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is irregular in the Pixel Data or its labels, and is repaired in reading the frames."""
        return (*self.layout.notes, *self.layout.doubts)

    @property
    def reason_to_keep(self) -> str | None:
        """Why the frames may be shown and decompressed, but must not replace the Pixel Data."""
        return "; ".join([*self.layout.omitted, *self.layout.doubts]) or None

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Frame]:
        decoder = registry.DECODERS.get(self.layout.syntax)
        if self._read_ahead and decoder and decoder.frame and self._element.fragments is not None:
            return self._stills((self._strict and decoder.strict_frame) or decoder.frame)
        return (self[index] for index in range(self._count))

    def __getitem__(self, index: int) -> Frame:
        index = range(self._count)[index]
        self._on_frame()
        frame = self._cache.get(index)
        if frame is None:
            with registry.codec_errors(f"decoding frame {index + 1}"):
                frame = self._with_sign(self._decode(index))
            frame.flags.writeable = False
            if (len(self._cache) + 1) * frame.nbytes <= self._cache_bytes:
                self._cache[index] = frame
        return frame

    @cached_property
    def coding_format(self) -> PixelFormat:
        """`format` for an encoder: if any word uses bits above Bits Stored, all bits count as stored."""
        fmt = self.format
        if fmt.precision == fmt.bits_allocated:
            return fmt
        if self.uses_high_bits:
            return replace(fmt, bits_stored=fmt.bits_allocated)
        return replace(fmt, bare_sign=self._extended)

    @cached_property
    def uses_high_bits(self) -> bool:
        """Whether any word holds something above Bits Stored, such as an overlay."""
        fmt = self.format
        low = -(1 << (fmt.bits_stored - 1)) if fmt.signed else 0
        high = low + (1 << fmt.bits_stored)
        return fmt.bits_stored < fmt.bits_allocated and any(
            int(frame.max()) >= high or (fmt.signed and int(frame.min()) < low) for frame in self
        )

    @cached_property
    def has_embedded_overlay(self) -> bool:
        groups = range(0x6000, 0x6020, 2)
        return any((self.instance.number(group << 16 | 0x0100) or 1) > 1 for group in groups)

    @property
    def has_extended_signs(self) -> bool:
        """Whether a frame that was read had bits set above its negative values, where the file has none."""
        return self._extended

    @property
    def swapped_word_bytes(self) -> int:
        """In big endian, OW swaps pairs of bytes even where samples are single bytes (PS3.5 7.3)."""
        if self.instance.syntax == GE_BIG_ENDIAN_PIXELS:
            return self.stored.dtype.itemsize
        big = self._element.order == ">"
        return max(self.stored.dtype.itemsize, 2 if self._element.vr == b"OW" else 1) if big else 1

    @cached_property
    def holds_jpeg(self) -> bool:
        """Whether the frames are baseline JPEG, as it is or in a coding that gives it back."""
        return self.layout.syntax in (syntaxes.JPEG_BASELINE, syntaxes.JPEGXL_REPACKED) or hold_jpeg(
            self.instance
        )

    def jpeg(self, index: int) -> bytes:
        """One frame's baseline JPEG. It may end with a byte that padded its fragment."""
        if not self.holds_jpeg:
            raise CodecError("its frames are not baseline JPEG")
        if self.layout.syntax == syntaxes.JPEG_BASELINE:
            return self.coded(index)
        with registry.codec_errors(f"unpacking frame {index + 1}"):
            if self.layout.syntax == syntaxes.JPEGXL_REPACKED:
                return jpegxl.unpack(self.coded(index))
            self._on_frame()
            return self._groups.jpeg(index)

    def coded(self, index: int) -> bytes:
        """One frame's codestream, as the file holds it."""
        self._on_frame()
        return fragments.read(self.instance, self.layout.frames[index])

    def stream(self) -> io.BufferedReader:
        """All fragments as one file, for syntaxes that code across frames."""
        return io.BufferedReader(fragments.Joined(self.instance, (self._element.fragments or [])[1:]))

    @property
    def group_starts(self) -> tuple[int, ...]:
        """In the archive syntax, the first of each run of frames that are decoded together. Else empty."""
        return self._groups.starts if self.layout.syntax == syntaxes.ARCHIVE else ()

    @cached_property
    def _groups(self) -> Groups:
        spans = (self._element.fragments or [])[1:]
        return Groups(self.instance, spans, self.stored, self._count, self._read_ahead)

    def _settled(self) -> Layout:
        instance, items = self.instance, self._element.fragments
        layout = as_described(instance, coded=items is not None)
        decoder = registry.DECODERS.get(instance.syntax)
        if decoder is None and not getattr(encoding_of(instance.syntax), "native", False):
            raise UnreadablePixelsError("there is no decoder for its transfer syntax")
        if (decoder is None) != (items is None):
            raise UnreadablePixelsError("its pixel data is not stored as its transfer syntax says")
        if decoder is None or items is None:
            layout.syntax = syntaxes.EXPLICIT_LITTLE  # a private or retired syntax holds plain samples too
            native.settle(layout, instance, self._element.value)
        elif decoder.frame:
            stills.settle(layout, instance, items)
        elif decoder.group:
            layout.gives_rgb = hold_jpeg(instance)
        elif decoder.stream:
            from workers.dicom.layout import video  # FFmpeg is slow to load

            video.settle(layout, instance, self.stream(), self._on_frame)
        return layout

    def _decode(self, index: int) -> Frame:
        if self._element.fragments is None:
            return self._native(index)
        decoder, read = registry.DECODERS[self.layout.syntax], self.coded
        if decoder.group and self.holds_jpeg:
            decoder, read = registry.DECODERS[syntaxes.JPEG_BASELINE], self.jpeg
        if decoder.frame:
            return self._still(read(index), (self._strict and decoder.strict_frame) or decoder.frame)
        if decoder.group:
            return self._groups.frame(index, decoder.group)
        if decoder.stream and index < self._next_in_stream:
            self._stream = enumerate(decoder.stream(self.stream(), self.stored))
        self._next_in_stream = index + 1
        frame = next((frame for at, frame in self._stream if at == index), None)
        if frame is None or frame.shape != self.format.shape:
            raise CodecError(f"the stream has no frame {index + 1} of the size that the header names")
        if index == self._count - 1 and not self.omitted and next(self._stream, None):
            raise CodecError(f"the stream holds more than the {self._count:,} frames that the header names")
        return frame

    def _still(self, data: bytes, decode: Callable[[bytes, PixelFormat], Frame]) -> Frame:
        return self._checked(data, decode(data, self._coded_format))

    def _stills(self, decode: Callable[[bytes, PixelFormat], Frame]) -> Iterator[Frame]:
        def decoded(numbered: tuple[int, bytes]) -> tuple[bytes, Frame]:
            number, data = numbered
            with registry.codec_errors(f"decoding frame {number}"):
                return data, decode(data, fmt)

        fmt, coded = self._coded_format, enumerate(map(self.coded, range(self._count)), 1)
        count = threads.count_for(self._count, self.format.frame_bytes)
        for data, words in threads.map_in_order(decoded, coded, count):
            with registry.codec_errors("decoding a frame"):
                frame = self._with_sign(self._checked(data, words))
            frame.flags.writeable = False
            yield frame

    @property
    def _coded_format(self) -> PixelFormat:
        rows, columns = self.layout.coded_size or (self.stored.rows, self.stored.columns)
        return replace(self.stored, rows=rows, columns=columns)

    def _checked(self, data: bytes, frame: Frame) -> Frame:
        if _SURPLUS not in self.layout.omitted and codestreams.surplus_bytes(data):
            if self._strict:
                raise CodecError(_SURPLUS)
            self.layout.omitted.append(_SURPLUS)
        return frame.reshape(self.format.shape)

    def _native(self, index: int) -> Frame:
        fmt = self.stored
        fmt = replace(fmt, columns=fmt.columns + 1) if self.layout.has_padded_rows else fmt
        width, bits = self.swapped_word_bytes, raw.stored_bits(fmt)
        first, last = index * bits // (8 * width) * width, -(-(index + 1) * bits // (8 * width)) * width
        data = self.instance.read(Span(self._element.value.offset + first, last - first))
        data = swapped(data, width) if width > 1 else data
        skipped, first_bit = divmod(index * bits - 8 * first, 8)
        return np.ascontiguousarray(raw.decode(data[skipped:], fmt, first_bit)[:, : self.stored.columns])

    def _with_sign(self, frame: Frame) -> Frame:
        bits = self.stored.bits_stored
        doubtful = self.stored.signed and bits < self.stored.bits_allocated and overflows(frame, bits)
        if not (doubtful and self._lacks_sign_bits):
            return frame
        self._extended = True
        return sign_extended(frame, bits)

    @cached_property
    def _lacks_sign_bits(self) -> bool:
        """Settled once for all frames, so that equal words never get different values."""
        bits = self.stored.bits_stored
        if self.has_embedded_overlay or self.instance.number("HighBit") not in (None, bits - 1):
            return False

        def words(index: int) -> Frame:
            self._on_frame()
            return self._decode(index)

        return need_extending(map(words, range(self._count)), bits)


def overflows(frame: Frame, bits: int) -> bool:
    """Whether a word is larger than any signed value of `bits` bits."""
    return int(frame.max()) >= 1 << (bits - 1)


def need_extending(frames: Iterable[Frame], bits: int) -> bool:
    """Whether such words are negative values, rather than a sign that Bits Stored is wrong.

    It is wrong if some word fits neither reading, or if the picture runs smoothly into the large words,
    where a true step from the highest value to the lowest would be needed.
    """
    half = 1 << (bits - 1)
    crossings = rise = 0
    for frame in frames:
        if int(frame.min()) < -half or int(frame.max()) >= 2 * half:
            return False
        large = frame >= half
        crossing = large[:, 1:] != large[:, :-1]
        steps = frame[:, 1:][crossing].astype(np.int64) - frame[:, :-1][crossing]
        crossings, rise = crossings + len(steps), rise + int(np.abs(steps).sum())
    return rise >= crossings * half // 2
