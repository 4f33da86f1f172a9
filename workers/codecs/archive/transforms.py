"""Reversible transforms across frames, each as lifting steps.

Some are fitted to the frames in floating point. Only the rounded steps are stored, so that does not
touch decoding.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.lifting import Planes, Step, rounded

Matrix = NDArray[np.float64]

_MOST_LEVELS = 5
_FITTED_SAMPLES = 1 << 16  # of each plane


def dpcm(planes: Planes) -> list[Step]:
    """Each frame less the one before it."""
    return [Step(n, 0, ((n - 1, -1),)) for n in range(len(planes) - 1, 0, -1)]


def haar(planes: Planes) -> list[Step]:
    """Pairs become their mean and their difference; then the means are paired."""
    steps = []
    for level in _levels(len(planes)):
        for even, odd in zip(level[::2], level[1::2], strict=False):
            steps += [Step(odd, 0, ((even, -1),)), Step(even, 1, ((odd, 1),))]
    return steps


def wavelet(planes: Planes) -> list[Step]:
    """JPEG 2000's 5/3 wavelet (ITU-T T.800 F.4.8.1), mirrored at both ends."""
    steps = []
    for level in _levels(len(planes)):
        for first, shift, weight in ((1, 1, -1), (0, 2, 1)):
            for at in range(first, len(level), 2):
                beside = [level[n] for n in (at - 1, at + 1) if 0 <= n < len(level)]
                steps.append(Step(level[at], shift, tuple((n, 2 * weight // len(beside)) for n in beside)))
    return steps


def _levels(count: int) -> Iterator[range]:
    return (range(0, count, 1 << level) for level in range(min(_MOST_LEVELS, count.bit_length() - 1)))


def rklt(planes: Planes) -> list[Step]:
    """The Karhunen-Loève transform, up to the order and signs of its components."""
    _, vectors = np.linalg.eigh(_covariance(planes))
    first, upper, lower = _factors(vectors.T[::-1].copy())
    rows = [*enumerate(first), *enumerate(upper), *reversed(list(enumerate(lower)))]
    return [step for target, row in rows for step in rounded(target, row)]


def _factors(matrix: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Three triangles of shears whose product is an orthogonal matrix, up to its rows' order and signs.

    It is Gaussian elimination in which each pivot is first made 1, by the least mix of the later columns.
    Mixing in the last column alone would save a triangle, but its weights explode past a dozen frames.
    """
    first, lower = np.zeros_like(matrix), np.zeros_like(matrix)
    for k in range(len(matrix) - 1):
        lengths = np.maximum(np.square(matrix[k:, k + 1 :]).sum(axis=1), 1e-18)
        row = k + int((np.square(matrix[k:, k] - 1) / lengths).argmin())
        for table in (matrix, lower):
            table[[k, row]] = table[[row, k]]
        first[k + 1 :, k] = (matrix[k, k] - 1) * matrix[k, k + 1 :] / lengths[row - k]
        matrix[:, k] -= matrix @ first[:, k]
        lower[k + 1 :, k] = matrix[k + 1 :, k]
        matrix[k + 1 :] -= np.outer(lower[k + 1 :, k], matrix[k])
    lower[-1] *= np.sign(matrix[-1, -1])  # the last pivot is 1 or -1
    return first, np.triu(matrix, 1), lower


def predict(planes: Planes) -> list[Step]:
    """Each frame less its least-squares prediction from all before it.

    It decorrelates as fully as the KLT, but rounds once and not three times, which tells where noise is low.
    """
    covariance, count = _covariance(planes), len(planes)
    steps = []
    for n in range(count - 1, 0, -1):
        weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n])
        steps += rounded(n, np.pad(-weights, (0, count - n)))
    return steps


def _covariance(planes: Planes) -> Matrix:
    """Of differences between neighbouring pixels, since the picture codec removes what is smooth anyway."""
    rows = planes[:, :: 1 + planes[0].size // _FITTED_SAMPLES]
    detail = np.diff(rows.astype(np.float32), axis=2).reshape(len(planes), -1).astype(np.float64)
    return np.asarray(detail @ detail.T / max(1, detail.shape[1]) + 0.01 * np.eye(len(planes)))


TRANSFORMS: dict[str, Callable[[Planes], list[Step]]] = {
    "none": lambda _: [],
    "dpcm": dpcm,
    "haar": haar,
    "wavelet": wavelet,
    "rklt": rklt,
    "predict": predict,
}
