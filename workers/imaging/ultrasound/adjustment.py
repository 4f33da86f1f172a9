"""The transform coefficient adjustment of Wu et al. (2016), eq. 5 to 8, made before the encoder.

The transform is linear, so scaling a block's coefficients by g equals coding p + g·(x − p), where p is
the block's intra prediction. The encoder's own p is out of reach; this one is made from the source's
neighbours, for 8 × 8 blocks, in six of HEVC's modes.
"""

import numpy as np
from numpy.typing import NDArray

from workers.imaging.ultrasound.blocks import BLOCK, Mask, split

_SMOOTH_MODES = 2  # DC and planar come first; the others are angular
_Y, _X = np.divmod(np.arange(BLOCK * BLOCK), BLOCK)


def adjusted(luma: NDArray[np.uint8], region: Mask) -> NDArray[np.uint8]:
    """`region` has one value for each 8 × 8 block."""
    blocks, predictions = split(luma).astype(np.float32), _predictions(luma)
    mode = np.abs(predictions - blocks).sum(-1).argmin(0)
    prediction = np.take_along_axis(predictions, mode[None, ..., None], 0)[0]
    density = np.where(mode < _SMOOTH_MODES, 1, 2)  # eq. 5
    gain = 1 - np.where(region, -0.05 * density, 0.1)  # eq. 7 and 8
    result = np.rint(prediction + gain[..., None] * (blocks - prediction)).clip(0, 255).astype(np.uint8)
    rows, columns = region.shape
    picture = result.reshape(rows, columns, BLOCK, BLOCK).swapaxes(1, 2).reshape(rows * BLOCK, -1)
    return np.ascontiguousarray(picture[: luma.shape[0], : luma.shape[1]])


def _predictions(luma: NDArray[np.uint8]) -> NDArray[np.float32]:
    """(modes, block rows, block columns, 64), after H.265 8.4.4.2."""
    padded = np.pad(luma, [(1, -side % BLOCK + BLOCK) for side in luma.shape], mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * BLOCK + 1,) * 2)[::BLOCK, ::BLOCK]
    # Each begins with the corner above and to the left of the block.
    above, left = windows[..., 0, :].astype(np.float32), windows[..., :, 0].astype(np.float32)
    vertical, horizontal = above[..., 1 + _X], left[..., 1 + _Y]
    mean = (vertical + horizontal).mean(-1, keepdims=True) / 2
    planar = (BLOCK - 1 - _X) * horizontal + (_X + 1) * above[..., BLOCK + 1, None]
    planar += (BLOCK - 1 - _Y) * vertical + (_Y + 1) * left[..., BLOCK + 1, None]
    falling = np.where(_X >= _Y, above[..., np.abs(_X - _Y)], left[..., np.abs(_X - _Y)])
    modes = [np.broadcast_to(mean, vertical.shape), planar / (2 * BLOCK), vertical, horizontal]
    return np.stack([*modes, falling, above[..., 2 + _X + _Y]]).astype(np.float32)
