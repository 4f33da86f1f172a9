"""When a process loads our encoder. That takes 0.4 s and 100 MB, which a few frames do not repay."""

from collections.abc import Callable
from functools import cache

from workers.codecs.base import Frame

Encoder = Callable[[Frame, int], bytes]

_samples_until_loaded = 50_000_000
"""By then CharLS has lost as much time as loading takes."""


def expect_many_frames() -> None:
    """For a process that lives long: it loads the encoder once it has met a picture's worth of samples."""
    global _samples_until_loaded
    _samples_until_loaded = 512 * 512


def load_at_once() -> None:
    global _samples_until_loaded
    _samples_until_loaded = 0


def encoder_for(frame: Frame, precision: int) -> Encoder | None:
    """None where CharLS is to code the frame."""
    global _samples_until_loaded
    if frame.ndim != 2 or precision < 8 or frame.itemsize != (precision + 7) // 8:
        return None
    _samples_until_loaded -= frame.size
    return _load() if _samples_until_loaded <= 0 else None


@cache
def _load() -> Encoder | None:
    try:
        from workers.codecs.jpegls_encoder import codestream
    except (ImportError, OSError):  # numba cannot run here, as where memory may not be executed
        return None
    return codestream.encode
