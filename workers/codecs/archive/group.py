"""A fragment of any kind, decoded to its frames."""

import pkgutil
from collections.abc import Sequence

from workers.codecs.archive import container
from workers.codecs.archive.container import Kind
from workers.codecs.base import CodecError, Frame, PixelFormat

_DECODERS = {
    **{kind: "workers.codecs.archive.pictures:decode" for kind in Kind if kind.version == 1},
    Kind.PIXELS: "workers.codecs.archive.pixels:decode",
    Kind.FAST_PIXELS: "workers.codecs.archive.pixels:decode",
}
"""`decode(fragment, fmt)` for each kind, imported on first use, since numba is slow to load."""


def carries(fmt: PixelFormat) -> bool:
    return fmt.samples in (1, 3) and fmt.bits_allocated <= 16


def decode(data: bytes, fmt: PixelFormat) -> Frame | Sequence[Frame]:
    """All frames of a group."""
    fragment = container.unpacked(data)
    fragment.require_possible_size(fmt)
    if fragment.kind not in _DECODERS or not carries(fmt):
        raise CodecError("an archive group cannot hold the pixels that the header describes")
    frames: Frame | Sequence[Frame] = pkgutil.resolve_name(_DECODERS[fragment.kind])(fragment, fmt)
    return frames
