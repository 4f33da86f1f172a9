"""Which transfer syntaxes are read, and which codecs are written."""

import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

from workers.codecs import htj2k, jpeg, jpeg2000, jpegls, jpegxl, raw, rle, syntaxes
from workers.codecs.archive import group
from workers.codecs.base import CodecError, Frame, FrameEncoder, PixelFormat

ENCODERS: dict[str, Callable[[PixelFormat], list[FrameEncoder]]] = {
    "jpegls": jpegls.encoders,
    "jpeg2000": jpeg2000.encoders,
    "htj2k": htj2k.encoders,
    "htj2k-rpcl": htj2k.rpcl_encoders,
    "jpegxl": jpegxl.encoders,
    "rle": rle.encoders,
}
"""Each codec's ways to code a format without loss; none if it cannot carry the format."""

JPEG = "jpeg"
"""It codes no pixels: baseline JPEG keeps its coefficients, and gets better Huffman tables."""
STILL_CODECS = (*ENCODERS, JPEG)

ON_REQUEST: dict[str, Callable[[PixelFormat], list[FrameEncoder]]] = {"jpegls": jpegls.ybr_encoders}
"""Further ways that some modules forbid and most viewers read, for a user who names the codec."""


@dataclass(frozen=True)
class Decoder:
    """Reads one syntax: frame by frame, or, if frames depend on each other, by groups or as one stream."""

    frame: Callable[[bytes, PixelFormat], Frame] | None = None
    strict_frame: Callable[[bytes, PixelFormat], Frame] | None = None
    """As `frame`, but it also refuses what may be damage, and so must not be recoded as if it were sound."""
    stream: Callable[[BinaryIO, PixelFormat], Iterator[Frame]] | None = None
    group: Callable[[bytes, PixelFormat], Frame | Sequence[Frame]] | None = None
    """Takes one fragment, and gives all of its frames."""
    lossy_method: str | None = None
    """For a syntax that may hold loss, its Lossy Image Compression Method (PS3.3 C.7.6.1.1.5.1)."""
    shows_loss: Callable[[bytes], bool] | None = None
    """Whether a codestream has lost anything, where that can be told."""
    gives_rgb: bool = False
    """Whether colour comes out as RGB, whatever it was stored as."""


def _video(stream: BinaryIO, fmt: PixelFormat) -> Iterator[Frame]:
    from workers.codecs import video  # FFmpeg is slow to load, and most instances never need it

    for frame in video.decode(stream, fmt.bits_stored):
        yield frame if fmt.samples == 3 else frame[..., 0]


_LOSSY_JPEG = Decoder(
    jpeg.decode_lossy, partial(jpeg.decode_lossy, strict=True), lossy_method="ISO_10918_1", gives_rgb=True
)
_LOSSLESS_JPEG = Decoder(jpeg.decode_lossless, partial(jpeg.decode_lossless, strict=True))

DECODERS: dict[str, Decoder] = {
    syntaxes.ENCAPSULATED_UNCOMPRESSED: Decoder(raw.decode_fragment),
    syntaxes.DEFLATED_FRAMES: Decoder(raw.decode_deflated),
    syntaxes.RLE: Decoder(rle.decode),
    **dict.fromkeys(
        (syntaxes.JPEG_BASELINE, syntaxes.JPEG_EXTENDED, *syntaxes.JPEG_PROGRESSIVE), _LOSSY_JPEG
    ),
    **dict.fromkeys((syntaxes.JPEG_LOSSLESS, syntaxes.JPEG_LOSSLESS_SV1), _LOSSLESS_JPEG),
    syntaxes.JPEGLS_LOSSLESS: Decoder(jpegls.decode),
    syntaxes.JPEGLS_NEAR_LOSSLESS: Decoder(
        jpegls.decode, lossy_method=jpegls.LOSSY_METHOD, shows_loss=jpegls.shows_loss
    ),
    syntaxes.JPEG2000_LOSSLESS: Decoder(
        jpeg2000.decode, shows_loss=partial(jpeg2000.shows_loss, called_lossless=True)
    ),
    syntaxes.JPEG2000: Decoder(jpeg2000.decode, lossy_method="ISO_15444_1", shows_loss=jpeg2000.shows_loss),
    syntaxes.HTJ2K_LOSSLESS: Decoder(htj2k.decode),
    syntaxes.HTJ2K_RPCL: Decoder(htj2k.decode),
    # OpenJPEG reads HTJ2K too, and unlike OpenJPH's binding it clips what loss pushed out of range.
    syntaxes.HTJ2K: Decoder(jpeg2000.decode, lossy_method="ISO_15444_15", shows_loss=jpeg2000.shows_loss),
    syntaxes.JPEGXL_LOSSLESS: Decoder(jpegxl.decode),
    syntaxes.JPEGXL_REPACKED: replace(
        _LOSSY_JPEG, frame=jpegxl.decode_repacked, strict_frame=partial(jpegxl.decode_repacked, strict=True)
    ),
    syntaxes.JPEGXL: Decoder(jpegxl.decode, lossy_method="ISO_18181_1", gives_rgb=True),
    syntaxes.ARCHIVE: Decoder(group=group.decode),
    **dict.fromkeys(syntaxes.MPEG2, Decoder(stream=_video, lossy_method="ISO_13818_2", gives_rgb=True)),
    **dict.fromkeys(syntaxes.H264, Decoder(stream=_video, lossy_method="ISO_14496_10", gives_rgb=True)),
    **dict.fromkeys(syntaxes.HEVC, Decoder(stream=_video, lossy_method="ISO_23008_2", gives_rgb=True)),
}


def lossy_method(syntax: str) -> str | None:
    return DECODERS[syntax].lossy_method if syntax in DECODERS else None


@contextmanager
def codec_errors(doing: str) -> Iterator[None]:
    """Turn the many ways in which codec libraries fail into `CodecError`."""
    try:
        yield
    except (RuntimeError, ValueError, OverflowError, MemoryError, struct.error, zlib.error) as error:
        raise CodecError(f"{doing} failed: {error or type(error).__name__}") from error
