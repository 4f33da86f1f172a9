"""Finding the method that codes a run smallest, without coding all of it every way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from workers.codecs.archive import pictures
from workers.codecs.archive.pictures import MOTION, VIDEO_DEPTHS, Method
from workers.codecs.archive.transforms import TRANSFORMS
from workers.codecs.base import CodecError, Frame, PixelFormat
from workers.codecs.registry import codec_errors

_GROUP_SAMPLES = 3 << 23  # 48 MiB as words
_TRIAL_SAMPLES = (1 << 19, 1 << 21)
_TRIAL_SHARE = 1 / 8
_BAND_ROWS = 32
_HIGH_EFFORT = 7  # better than 5 on drawn and palette pictures, worse on noise


def groups(count: int, fmt: PixelFormat, most: int, most_samples: int = _GROUP_SAMPLES) -> list[range]:
    """The frames of each group: as few groups as memory allows, and of even size."""
    size = max(1, min(most, most_samples // (fmt.rows * fmt.columns * fmt.samples)))
    number = -(-count // size)
    return [range(n * count // number, (n + 1) * count // number) for n in range(number)]


def methods(codecs: Sequence[str], transform: str | None, *, frames: int) -> list[Method]:
    """Every way to use these codecs, with one transform or, for None, with any."""
    found: list[Method] = []
    for codec in (codec for codec in pictures.CODECS if codec in codecs):
        usual = ["none", MOTION] if codec in VIDEO_DEPTHS else list(TRANSFORMS)
        transforms = [transform] if transform else usual if frames > 1 else ["none"]
        found += [Method(each, codec) for each in transforms if each != MOTION or codec in VIDEO_DEPTHS]
    return found


def best(
    candidates: Sequence[Method], read: Callable[[], Iterable[Frame]], count: int, fmt: PixelFormat
) -> tuple[Method, bytes]:
    """The best method for the group of `count` frames that `read` gives, and the group coded with it.

    Bands of rows settle clear cases. Near ties are settled on the whole group.
    """
    if len(candidates) > 1:
        rows = _trial_rows(count, fmt)
        trial = np.stack([frame[rows] for frame in read()])
        candidates = _leaders(_sizes(_promising(candidates, trial), trial), margin=0.015, most=3)
    winner = min(_attempts(candidates, read, count), key=lambda attempt: len(attempt[1]))
    if winner[0].codec != "jpegxl":
        return winner
    harder = _attempts([replace(winner[0], effort=_HIGH_EFFORT)], read, count)
    return min([winner, *harder], key=lambda attempt: len(attempt[1]))


def _trial_rows(count: int, fmt: PixelFormat) -> list[int]:
    row_samples = count * fmt.columns * fmt.samples
    wanted = np.clip(row_samples * fmt.rows * _TRIAL_SHARE, *_TRIAL_SAMPLES) / row_samples
    height = _BAND_ROWS if wanted >= 6 * _BAND_ROWS else _BAND_ROWS // 4
    bands = max(2, round(wanted / height))
    if bands * height >= fmt.rows:
        return list(range(fmt.rows))
    tops = ((2 * band + 1) * fmt.rows // (2 * bands) - height // 2 for band in range(bands))
    return [top + row for top in tops for row in range(height)]


def _promising(candidates: Sequence[Method], trial: Frame) -> list[Method]:
    """Less the transforms that the quickest codec finds far behind, which slower codecs would too."""
    quick = [method for method in candidates if method.codec == "jpegls"]
    if len(quick) in (0, 1, len(candidates)):
        return list(candidates)
    leading = {method.transform for method in _leaders(_sizes(quick, trial), margin=0.06, most=3)}
    return [method for method in candidates if method.transform in {*leading, "none", MOTION}]


def _sizes(candidates: Sequence[Method], trial: Frame) -> dict[Method, int]:
    return {method: len(coded) for method, coded in _attempts(candidates, lambda: trial, len(trial))}


def _leaders(sizes: dict[Method, int], *, margin: float, most: int) -> list[Method]:
    ranked = sorted(sizes, key=sizes.__getitem__)
    return [method for method in ranked[:most] if sizes[method] <= (1 + margin) * sizes[ranked[0]]]


def _attempts(
    candidates: Sequence[Method], read: Callable[[], Iterable[Frame]], count: int
) -> Iterator[tuple[Method, bytes]]:
    """A method that fails is passed over, unless all do."""
    failures = []
    for method in candidates:
        try:
            with codec_errors(f"encoding with {method}"):
                yield method, pictures.encode(read(), count, method)
        except CodecError as error:
            failures.append(error)
    if len(failures) == len(candidates):
        raise failures[0]
