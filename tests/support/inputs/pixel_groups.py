"""Frames that reach each part of the pixel models. They come from integers alone, and must never change."""

import numpy as np

from workers.codecs.base import PixelFormat


def format_of(frames, photometric="RGB"):
    samples, bits = 1 if frames.ndim == 3 else 3, 8 * frames.itemsize
    return PixelFormat(*frames.shape[1:3], samples, bits, bits, frames.dtype.kind == "i", photometric)


def _noise(shape, bits):
    """SplitMix64's mixing of each index, since numpy's generators may change."""
    z = np.arange(1, np.prod(shape) + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (z >> np.uint64(64 - bits)).astype(np.int64).reshape(shape)


def loop(frames=4, rows=20, columns=70):
    """Speckle that lingers, beside a blank area, stripes and a row of one glyph."""
    t, y, x = np.ogrid[:frames, :rows, :columns]
    values = 40 + x + 2 * y + _noise((1, rows, columns), 4) + _noise((frames, rows, columns), 2) + t
    values = np.where(x >= 44, 255 * (x % 5 == y % 3) * (y < 6) + 9 * (y > 13) * (x % 3), values)
    return np.where((x == 50 + t) & (y == 10), 200, values).astype("u1")


def doppler():
    """Grey, with a patch from a colour map."""
    grey = loop(3, 12, 60).astype(np.int64)
    colour = np.stack([grey * 3 % 256, grey // 2, 255 - grey], axis=-1)
    y, x = np.ogrid[:12, :60]
    return np.where(((y > 4) & (x < 20))[..., None], colour, grey[..., None]).astype("u1")


def grey_map():
    """Every fourth value, and a few of those between."""
    shape = (1, 56, 40)
    return (100 + 4 * _noise(shape, 2) + (_noise(shape, 12) % 97 == 0) * 2).astype("u1")


def deep():
    t, y, x = np.ogrid[:2, :16, :40]
    return (900 * x - 700 * y + 50 * t - 15000 + (_noise((2, 16, 40), 13) >> x // 4)).astype("i2")


def long_run():
    return loop(11, 5, 12)


def sparse():
    """Blank and even for so long that counters and tables reach their slowest rate, and then not."""
    y, x = np.ogrid[:60, :48]
    return np.where((y > 50) & (x % 7 == y % 5), 200, (x % 16 == 15) * y % 2).astype("u1")[None]


def disc():
    y, x = np.ogrid[:20, :70]
    return (3 * (y - 10)) ** 2 + (x - 28) ** 2 < 700


def shadowed():
    return np.where(disc(), loop(2).astype("u2") * 13, 4095).astype("u2")


SAMPLES = {
    "loop": (loop(), None),
    "doppler": (doppler(), None),
    "grey-map": (grey_map(), None),
    "deep": (deep(), None),
    "long-run": (long_run(), None),
    "sparse": (sparse(), None),
    "shadowed": (shadowed(), disc()),
}
"""Frames, and their mask."""
