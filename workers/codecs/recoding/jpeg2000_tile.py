"""The packets of reversible JPEG 2000 in one tile and one layer, with code-blocks of 64 × 64.

Encoders agree on the bytes of such code-blocks, all but the last one or two of each.
"""

import struct
from collections.abc import Iterator

import imagecodecs

from workers.codecs.base import CodecError, Frame
from workers.codecs.inspection import jpeg2000_markers
from workers.codecs.inspection.jpeg2000_markers import FIRST_COMPONENT
from workers.codecs.recoding.samples import low_bits

_PARAMETERS = struct.Struct("4B")  # precision, signed, colour transform, decomposition levels


def candidates(coded: bytes) -> Iterator[bytes]:
    """Only the smallest bands differ if there are fewer levels than the source has."""
    header = jpeg2000_markers.read_header(coded)
    signed = coded[header.start + FIRST_COMPONENT] >> 7
    levels = header.decompositions
    most = max(0, min(header.size[:2]).bit_length() - 4)  # imagecodecs writes no more
    yield _PARAMETERS.pack(header.precision, signed, header.has_colour_transform, min(levels, most))


def code(frame: Frame, parameters: bytes) -> bytes:
    precision, signed, colour_transform, levels = _PARAMETERS.unpack(parameters)
    words = low_bits(frame, precision).reshape(frame.shape)
    if signed:
        words = frame.astype(f"i{words.itemsize}")
    stream = imagecodecs.jpeg2k_encode(
        words,
        codecformat="j2k",
        reversible=True,
        bitspersample=precision,
        resolutions=levels + 1,
        mct=bool(colour_transform),
        planar=False,
        numthreads=1,
    )
    header = jpeg2000_markers.read_header(coded := bytes(stream))
    if (header.precision, header.decompositions) != (precision, levels):
        raise CodecError(f"JPEG 2000 cannot be written with {levels} levels and {precision} bits")
    return b"".join(part.body for part in jpeg2000_markers.tile_parts(coded, header))
