"""JPEG 2000 (ITU-T T.800), by OpenJPEG."""

from functools import partial

import imagecodecs

from workers.codecs import syntaxes
from workers.codecs.base import (
    GREY,
    PALETTE,
    Frame,
    FrameEncoder,
    PixelFormat,
    conformed,
    require_size,
)
from workers.codecs.inspection import jpeg2000_markers, jpeg2000_packets
from workers.codecs.inspection.jpeg2000_markers import Header

_SHORT_SHARE, _SHORT_SHARE_IF_CALLED_LOSSLESS = 0.1, 0.5
"""Lossless encoders stop early too, in the odd block whose remaining bits are what a decoder assumes."""


def carries(fmt: PixelFormat) -> bool:
    return fmt.is_one_of(grey_or_palette=(*GREY, PALETTE), colour=("RGB",))  # PS3.5 table 8.2.4-1


def photometric(fmt: PixelFormat) -> str:
    """RGB goes through the reversible colour transform, and is then called YBR_RCT (PS3.5 8.2.4)."""
    return "YBR_RCT" if fmt.photometric == "RGB" else fmt.photometric


def encoders(fmt: PixelFormat) -> list[FrameEncoder]:
    if not carries(fmt):
        return []
    # Palette indices and the flat graphics of colour screens often code best with no wavelet at all.
    choices = (None,) if fmt.photometric in GREY else (None, 1)
    return [
        FrameEncoder(
            "jpeg2000", syntaxes.JPEG2000_LOSSLESS, photometric(fmt), partial(_encode, fmt.precision, n)
        )
        for n in choices
    ]


def _encode(precision: int, resolutions: int | None, frame: Frame) -> bytes:
    coded = imagecodecs.jpeg2k_encode(
        frame,
        codecformat="j2k",
        reversible=True,
        bitspersample=precision,
        resolutions=resolutions,
        planar=False,
        numthreads=1,
    )
    return bytes(coded)


def checked_header(data: bytes, fmt: PixelFormat) -> Header:
    """The codestream's header, once its size is known to be the data set's. It may be in a JP2 box."""
    header = jpeg2000_markers.read_header(data)
    require_size(fmt, *header.size)
    return header


def shows_loss(data: bytes, *, called_lossless: bool = False) -> bool:
    """Whether a codestream has the irreversible wavelet, or has been truncated to a rate."""
    most = _SHORT_SHARE_IF_CALLED_LOSSLESS if called_lossless else _SHORT_SHARE
    return jpeg2000_markers.read_header(data).is_irreversible or jpeg2000_packets.truncated_share(data) > most


def decode(data: bytes, fmt: PixelFormat) -> Frame:
    """JP2 boxes are passed over: OpenJPEG would apply their palette, or convert their sYCC with loss."""
    header = checked_header(data, fmt)
    decoded = imagecodecs.jpeg2k_decode(data[header.start :], planar=False, numthreads=1)
    return conformed(decoded, fmt, header.precision)
