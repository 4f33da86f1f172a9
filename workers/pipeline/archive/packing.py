"""Compressing a whole file as bytes, for what no pixel model reaches: long values, waveforms, documents."""

import hashlib
import lzma
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from workers import durable
from workers.codecs import syntaxes
from workers.dicom.errors import DicomError
from workers.dicom.instance import CHUNK_BYTES, Instance
from workers.dicom.output import writing
from workers.dicom.parsing.packed import Content
from workers.dicom.structure import PIXEL_DATA
from workers.heartbeat import beat
from workers.pipeline.models.report import PACKED, Fidelity
from workers.pipeline.work import Result, Work

Filters = list[dict[str, Any]]

_LEAST_SHARE, _LEAST_BYTES = 0.02, 1024
"""What packing must save. Every read of a packed file first unpacks all of it."""
_RESULT_SHARE, _RESULT_BYTES = 0.25, 16 << 10
"""Packing a result must also save one of these, so that any tool can read an ordinary image's attributes."""
_SAMPLES, _SAMPLE_BYTES = 8, 1 << 15
_TRIED_WHOLE_BYTES = 4 << 20
"""Samples miss what repeats from afar, so a file up to this size is packed whatever they show."""
_DICTIONARY_BYTES = 16 << 20
"""Twice that of xz's default. The encoder takes eleven times as much memory."""
_CLEAR_LEAD = 0.97
_CONTEXTS: tuple[dict[str, int], ...] = (
    {},
    {"pb": 0},
    {"lc": 2, "lp": 1, "pb": 1},
    {"lc": 1, "lp": 2, "pb": 2},
)
"""LZMA's: xz's default, then those for bytes, for 16-bit words and for 32-bit numbers."""
_LONGEST_PERIOD = 64


def smallest(work: Work, result: Result | None, *, must_rebuild: bool) -> Result | None:
    """Leave in `work.output` the result, packed if that pays, or else the packed source if that is better.

    With `must_rebuild`, the packed source is better than a lossless result that cannot give the source back.
    """
    source, options = work.source, work.options
    if source.packed or (result and (result.forced or result.fidelity is not Fidelity.LOSSLESS)):
        return result
    if result and not (must_rebuild and (work.original_reason or source.syntax in syntaxes.TIED_TO_A_CODEC)):
        _pack_result(work)
        if not work.original_reason:
            return result
        rival_bytes = work.output.stat().st_size
    else:
        rival_bytes = source.size
    least = max(_LEAST_BYTES, max(options.min_gain, _LEAST_SHARE) * rival_bytes)
    if not _pack(work, source.path, rival_bytes - least):
        return result
    work.notes += filter(None, [work.original_reason])
    work.original_reason = None
    return Result(Fidelity.LOSSLESS, PACKED)


def _pack_result(work: Work) -> None:
    with Instance(work.output) as written:
        size, others = written.size, written.size - written.elements[PIXEL_DATA].value.length
        share = max(_LEAST_SHARE, 0 if written.syntax == syntaxes.ARCHIVE else work.options.min_gain)
    least = max(_LEAST_BYTES, share * size, min(_RESULT_BYTES, _RESULT_SHARE * size))
    if others > least:
        _pack(work, work.output, size - least)


def _pack(work: Work, path: Path, most_bytes: float) -> bool:
    """Replace `work.output` with `path` packed and proved, unless that takes more than `most_bytes`."""
    size, is_original = path.stat().st_size, path != work.output
    filters, share = _best_filters(path, size)
    if size > _TRIED_WHOLE_BYTES and share * size > max(most_bytes, size * (1 - _LEAST_SHARE / 2)):
        return False
    uids = work.source.sop_class_uid, work.source.sop_instance_uid
    packed = work.output.with_name(f"{work.output.name}.xz")
    try:
        writing.write_bare(packed, *uids, syntaxes.ARCHIVE, _fragments(path, filters, is_original))
        if packed.stat().st_size > most_bytes:
            return False
        with suppress(DicomError), Instance(packed) as proof:  # which unpacks it, within a reader's limits
            if proof.packed == Content(is_original, size, bytes.fromhex(durable.sha256_of(path))):
                packed.replace(work.output)
                return True
        return False
    except struct.error:  # a UID that is too long for an element
        return False
    finally:
        packed.unlink(missing_ok=True)


def _best_filters(path: Path, size: int) -> tuple[Filters, float]:
    """Return the filters that suit samples of a file, and the share of the samples that they leave."""
    with path.open("rb") as file:
        sample = b""
        for offset in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES // 4 * 4)):
            file.seek(offset)
            sample += file.read(_SAMPLE_BYTES)
    tunings = list(product((0, _period(sample)), _CONTEXTS))
    sizes = [len(lzma.compress(sample, filters=_filters(*each, len(sample)))) for each in tunings]
    is_sure = len(sample) == size or min(sizes) < _CLEAR_LEAD * sizes[0]
    best = sizes.index(min(sizes)) if is_sure else 0
    return _filters(*tunings[best], size), sizes[best] / len(sample)


def _period(sample: bytes) -> int:
    """Return the distance at which bytes predict each other best, such as that of a waveform's samples."""
    values = np.frombuffer(sample, np.uint8)

    def entropy(distance: int) -> float:
        counts = np.bincount(values[distance:] - values[:-distance])
        shares = counts[counts > 0] / counts.sum()
        return float(-(shares * np.log2(shares)).sum())

    return min(range(1, _LONGEST_PERIOD + 1), key=entropy)


def _filters(distance: int, contexts: dict[str, int], size: int) -> Filters:
    dictionary = max(1 << 12, min(size, _DICTIONARY_BYTES))
    coder = {"id": lzma.FILTER_LZMA2, "preset": 6 | lzma.PRESET_EXTREME, "dict_size": dictionary} | contexts
    return [{"id": lzma.FILTER_DELTA, "dist": distance}, coder] if distance else [coder]


def _fragments(path: Path, filters: Filters, is_original: bool) -> Iterator[bytes]:
    """An xz stream's length is a multiple of four, so no fragment needs padding."""
    encoder = lzma.LZMACompressor(check=lzma.CHECK_NONE, filters=filters)
    digest, coded = hashlib.sha256(), b""
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            beat()
            digest.update(chunk)
            coded += encoder.compress(chunk)
            while len(coded) > CHUNK_BYTES:
                yield coded[:CHUNK_BYTES]
                coded = coded[CHUNK_BYTES:]
        yield coded + encoder.flush()
        yield Content(is_original, file.tell(), digest.digest()).fragment()
