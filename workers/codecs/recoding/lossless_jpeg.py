"""Lossless JPEG (T.81 annex H) under the source's own headers and tables, which are the parameters."""

from collections.abc import Iterator

import numpy as np

from workers.codecs.base import CodecError, Frame
from workers.codecs.coefficients import headers, image
from workers.codecs.coefficients.headers import Scan
from workers.codecs.coefficients.writing import END_OF_INTERVAL, Tokens
from workers.codecs.inspection import jpeg_lossless
from workers.codecs.recoding.samples import low_bits

_DIFFERENCES = np.arange(1 << 16).astype(np.int16).astype(np.int32)
_SIZES = jpeg_lossless.CATEGORIES
_TOKENS = (_SIZES << 16 | (_DIFFERENCES - (_DIFFERENCES < 0)) & ((1 << _SIZES % 16) - 1)).astype(np.int32)
"""For each difference modulo 2 ** 16."""


def candidates(coded: bytes) -> Iterator[bytes]:
    scans = headers.scans(coded)
    yield image.with_scans(coded, scans, [b""] * len(scans))


def code(frame: Frame, parameters: bytes) -> bytes:
    scans = headers.scans(parameters)
    header = scans[0].frame
    words = low_bits(frame, header.precision).reshape(header.rows, header.columns, len(header.components))
    if header.process != headers.LOSSLESS:
        raise CodecError("the headers are not those of lossless JPEG")
    return image.with_scans(parameters, scans, (_scan(words, scan) for scan in scans))


def _scan(words: Frame, scan: Scan) -> bytes:
    step = scan.restart_interval // words.shape[1] or len(words)
    intervals = [_tokens(words[top : top + step], scan) for top in range(0, len(words), step)]
    restarts = (bytes([0xFF, 0xD0 + number % 8, 0]) for number in range(len(intervals) - 1))
    return image.write_scan(np.concatenate(intervals), scan.tables(), b"\0" + b"".join(restarts))


def _tokens(words: Frame, scan: Scan) -> Tokens:
    """Those of one restart interval."""
    predictor, shift = scan.parameters[0], scan.parameters[2] & 15
    tokens = np.full(words[..., 0].size * len(scan.components) + 1, END_OF_INTERVAL, np.int32)
    by_sample = tokens[:-1].reshape(*words.shape[:2], -1)
    for place, component in enumerate(scan.components):
        plane = words[..., component].astype(np.int32) >> shift
        first = np.int32(1 << max(0, scan.frame.precision - shift - 1))
        differences = np.empty(plane.shape, np.uint16)
        differences[0] = np.diff(plane[0], prepend=first)
        differences[1:, 0] = np.diff(plane[:, 0])
        neighbours = plane[1:, :-1], plane[:-1, 1:], plane[:-1, :-1]
        differences[1:, 1:] = plane[1:, 1:] - jpeg_lossless.prediction(predictor, *neighbours)
        by_sample[..., place] = _TOKENS.take(differences) | 2 * place << 24
    return tokens
