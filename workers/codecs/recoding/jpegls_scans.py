"""The coded data of lossless JPEG-LS, which T.87 fixes to the bit. Headers are left out, since they vary."""

import struct
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from workers.codecs import jpegls
from workers.codecs.base import Frame
from workers.codecs.inspection import jpeg_markers
from workers.codecs.recoding.samples import low_bits

_PARAMETERS = struct.Struct("<2B3H")  # precision, interleave mode, T1, T2, T3
_PRESETS = 0xF8


def candidates(coded: bytes) -> Iterator[bytes]:
    thresholds = (0, 0, 0)
    for marker, payload, _, _ in jpeg_markers.segments(coded):
        if marker == _PRESETS and payload.startswith(b"\1"):
            thresholds = struct.unpack_from(">3H", payload, 3)
        elif marker == jpeg_markers.START_OF_SCAN:
            yield _PARAMETERS.pack(jpeg_markers.read_header(coded).precision, payload[-2], *thresholds)
            return


def code(frame: Frame, parameters: bytes) -> bytes:
    precision, interleave, *thresholds = _PARAMETERS.unpack(parameters)
    words = low_bits(frame, precision)
    scans = [words] if interleave and frame.ndim == 3 else list(np.moveaxis(words, 2, 0))
    mode = interleave if frame.ndim == 3 else 0
    return b"".join(_coded_data(jpegls.encode(precision, mode, scan, thresholds)) for scan in scans)


def _coded_data(stream: bytes) -> bytes:
    pairs = pairwise(jpeg_markers.segments(stream))
    scan, following = next(pair for pair in pairs if pair[0].marker == jpeg_markers.START_OF_SCAN)
    return stream[scan.end : following.start]
