"""Reading JPEG (ITU-T T.81): baseline, extended and lossless. pacspress never writes it."""

import struct
from dataclasses import dataclass

import imagecodecs

from workers.codecs.base import CodecError, Frame, PixelFormat, conformed, require_size

_START_OF_FRAME = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, 0xCB, 0xF7}
_LOSSLESS = {0xC3, 0xCB, 0xF7}
_START_OF_SCAN, _JFIF, _ADOBE = 0xDA, 0xE0, 0xEE


@dataclass(frozen=True)
class Header:
    """What the markers ahead of the first scan say. JPEG-LS shares them."""

    process: int
    precision: int
    rows: int
    columns: int
    samples: int
    holds_ybr: bool | None
    """None if the stream does not tell."""


def read_header(data: bytes) -> Header:
    segments = _segments(data)
    process = next((marker for marker in segments if marker in _START_OF_FRAME), None)
    if process is None or len(segments[process]) < 9:
        raise CodecError("a JPEG frame has no frame header")
    precision, rows, columns, samples = struct.unpack_from(">BHHB", segments[process])
    return Header(process, precision, rows, columns, samples, _holds_ybr(segments, segments[process][6:]))


def _segments(data: bytes) -> dict[int, bytes]:
    if data[:2] != b"\xff\xd8":
        raise CodecError("a frame does not start as JPEG does")
    found: dict[int, bytes] = {}
    at = 2
    while at + 4 <= len(data) and data[at] == 0xFF and data[at + 1] != _START_OF_SCAN:
        if data[at + 1] == 0xFF:  # fill byte
            at += 1
            continue
        end = at + 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        found.setdefault(data[at + 1], bytes(data[at + 4 : end]))
        at = end
    return found


def _holds_ybr(segments: dict[int, bytes], components: bytes) -> bool | None:
    adobe = segments.get(_ADOBE, b"")
    if adobe.startswith(b"Adobe") and len(adobe) >= 12:
        return adobe[11] != 0
    if components[::3].upper() == b"RGB":
        return False
    subsampled = len(set(components[1::3])) > 1
    return True if subsampled or segments.get(_JFIF, b"").startswith(b"JFIF") else None


def decode_lossy(data: bytes, fmt: PixelFormat) -> Frame:
    """Colour comes back as RGB.

    Photometric Interpretation is often wrong about what lossy JPEG holds, so the stream's own markers
    are believed first.
    """
    header = _checked_header(data, fmt)
    ybr = fmt.photometric != "RGB" if header.holds_ybr is None else header.holds_ybr
    return _decode(data, fmt, header, "YCBCR" if ybr else "RGB")


def decode_lossless(data: bytes, fmt: PixelFormat) -> Frame:
    """Samples come back as stored."""
    header = _checked_header(data, fmt)
    if header.process not in _LOSSLESS:
        raise CodecError("a frame is lossy JPEG, but its transfer syntax says lossless")
    return _decode(data, fmt, header, "RGB")


def _checked_header(data: bytes, fmt: PixelFormat) -> Header:
    header = read_header(data)
    require_size(fmt, header.rows, header.columns, header.samples)
    if data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):
        # libjpeg would paint the rest grey, and say nothing.
        raise CodecError("a JPEG frame is cut short")
    return header


def _decode(data: bytes, fmt: PixelFormat, header: Header, stored: str) -> Frame:
    if fmt.samples == 1:
        return conformed(imagecodecs.jpeg8_decode(data), fmt, header.precision)
    decoded = imagecodecs.jpeg8_decode(data, colorspace=stored, outcolorspace="RGB")
    return conformed(decoded, fmt, header.precision)
