"""Reading JPEG (ITU-T T.81): baseline, extended, progressive and lossless."""

import imagecodecs
import numpy as np

from workers.codecs.base import CodecError, Frame, PixelFormat, conformed, require_size
from workers.codecs.inspection import jpeg_lossless, jpeg_markers, libjpeg
from workers.codecs.inspection.jpeg_lossless import Condition
from workers.codecs.inspection.jpeg_markers import Header

_CUT_SHORT = "a JPEG frame is cut short"
_RGB_TO_YBR = np.array([[0.299, -0.168736, 0.5], [0.587, -0.331264, -0.418688], [0.114, 0.5, -0.081312]])
"""PS3.3 C.7.6.3.1.2."""


def decode_lossy(data: bytes, fmt: PixelFormat, *, strict: bool = False) -> Frame:
    """Colour comes back as RGB. With `strict`, what libjpeg would paint over is an error.

    Photometric Interpretation is often wrong about what lossy JPEG holds, so the stream's own markers
    are believed first.
    """
    header, image, ended = _image(data, fmt)
    if header.is_predictive:
        raise CodecError("a frame is lossless JPEG, among frames that are lossy")
    decoded = _decode(image, fmt, "YCBCR" if _is_ybr(header, fmt) else "RGB")
    if (strict or not ended) and libjpeg.shows_damage(image):
        raise CodecError("a JPEG frame is damaged" if ended else _CUT_SHORT)
    return conformed(decoded, fmt, header.precision)


def holds_ybr(data: bytes, fmt: PixelFormat) -> bool:
    """Whether `decode_lossy` takes a colour stream's samples for YCbCr."""
    return _is_ybr(jpeg_markers.read_header(data), fmt)


def decode_as_ybr(data: bytes, fmt: PixelFormat) -> Frame:
    """8-bit colour as YBR_FULL. Subsampled chroma is interpolated, as for `decode_lossy`."""
    header, image, ended = _image(data, fmt)
    if ended and not header.is_predictive and _is_ybr(header, fmt):
        decoded = imagecodecs.jpeg8_decode(image, colorspace="YCBCR", outcolorspace="YCBCR")
        return conformed(decoded, fmt, header.precision)
    converted: Frame = np.rint(decode_lossy(data, fmt) @ _RGB_TO_YBR + (0, 128, 128)).clip(0, 255)
    return converted.astype(np.uint8)


def _is_ybr(header: Header, fmt: PixelFormat) -> bool:
    return fmt.photometric != "RGB" if header.holds_ybr is None else header.holds_ybr


def decode_lossless(data: bytes, fmt: PixelFormat, *, strict: bool = False) -> Frame:
    """Samples come back as stored. With `strict`, a stream that is merely irregular is an error too."""
    header, image, ended = _image(data, fmt)
    if not header.is_predictive:
        raise CodecError("a frame is lossy JPEG, but its transfer syntax says lossless")
    decoded = _decode(_without_unused_scan_fields(image), fmt, "RGB")
    found = jpeg_lossless.condition(image, decoded, header.precision)
    if found is not Condition.SOUND and not ended:
        raise CodecError(_CUT_SHORT)
    if found is Condition.DAMAGED:
        raise CodecError("a lossless JPEG frame is damaged: its coded data does not fit its pixels")
    if found is Condition.IRREGULAR and strict:
        raise CodecError(
            "a lossless JPEG frame may be damaged: its coded data does not fit its pixels exactly"
        )
    return conformed(decoded, fmt, header.precision)


def _without_unused_scan_fields(data: bytes) -> bytes:
    """Se and Ah mean nothing in a lossless scan (T.81 table B.3), but libjpeg refuses any value except 0."""
    cleared = bytearray(data)
    for segment in jpeg_markers.segments(data):
        if segment.marker == jpeg_markers.START_OF_SCAN and len(segment.payload) >= 6:
            cleared[segment.end - 2 : segment.end] = 0, segment.payload[-1] & 15
    return bytes(cleared)


def _image(data: bytes, fmt: PixelFormat) -> tuple[Header, bytes, bool]:
    """The header, the stream up to an end marker, and whether that marker is its own."""
    header = jpeg_markers.read_header(data)
    require_size(fmt, header.rows, header.columns, header.samples)
    end = jpeg_markers.image_end(data)
    if end is not None:
        return header, data[:end], True
    if jpeg_markers.image_end(data + jpeg_markers.END) is None:
        raise CodecError(_CUT_SHORT)
    return header, data + jpeg_markers.END, False


def _decode(data: bytes, fmt: PixelFormat, stored: str) -> Frame:
    if fmt.samples == 1:
        return imagecodecs.jpeg8_decode(data)
    return imagecodecs.jpeg8_decode(data, colorspace=stored, outcolorspace="RGB")
