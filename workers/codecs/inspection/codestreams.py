"""What a frame of the JPEG family says of itself, whatever its transfer syntax claims."""

from dataclasses import dataclass

from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.codecs.inspection import jpeg2000_markers, jpeg_markers

STARTS = (b"\xff\xd8\xff", jpeg2000_markers.START, jpeg2000_markers.JP2_START)
LOSSY_JPEG = "lossy JPEG"
_JPEG2000 = (syntaxes.JPEG2000, syntaxes.JPEG2000_LOSSLESS, syntaxes.HTJ2K)
_HTJ2K = (syntaxes.HTJ2K, syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, *_JPEG2000[:2])
_DCT_JPEG = (syntaxes.JPEG_EXTENDED, syntaxes.JPEG_BASELINE, *syntaxes.JPEG_PROGRESSIVE)
_LOSSLESS_JPEG = (syntaxes.JPEG_LOSSLESS, syntaxes.JPEG_LOSSLESS_SV1)
_JPEG_LS = (syntaxes.JPEGLS_NEAR_LOSSLESS, syntaxes.JPEGLS_LOSSLESS)
_PADDING_BYTES = 8
"""Scanners round a frame up to a word with whatever their buffer held."""


@dataclass(frozen=True)
class Codestream:
    name: str
    syntaxes: tuple[str, ...]
    """Those whose decoder reads it; first, the most general."""
    size: tuple[int, int, int]
    """Rows, columns and samples."""
    precision: int
    holds_ybr: bool | None = None
    """What its markers say of the samples as they are decoded, if anything."""
    gives_rgb: bool = False
    """Whether decoding converts its colours to RGB."""
    has_colour_transform: bool = False
    """JPEG 2000's own, which decoding undoes. It is meant for RGB, but is also applied to YBR."""
    is_sycc: bool = False


def describe(data: bytes) -> Codestream | None:
    """None for any other coding, and for a header that cannot be read."""
    if not data.startswith(STARTS):
        return None
    try:
        return _jpeg(data) if data.startswith(jpeg_markers.START) else _jpeg2000(data)
    except CodecError:
        return None


def _jpeg(data: bytes) -> Codestream:
    header = jpeg_markers.read_header(data)
    size = header.rows, header.columns, header.samples
    if header.process == jpeg_markers.JPEG_LS:
        return Codestream("JPEG-LS", _JPEG_LS, size, header.precision)
    if header.is_predictive:
        return Codestream("lossless JPEG", _LOSSLESS_JPEG, size, header.precision, header.holds_ybr)
    return Codestream(LOSSY_JPEG, _DCT_JPEG, size, header.precision, gives_rgb=True)


def _jpeg2000(data: bytes) -> Codestream:
    header = jpeg2000_markers.read_header(data)
    fast = jpeg2000_markers.CAPABILITIES in dict(header.segments)
    return Codestream(
        "HTJ2K" if fast else "JPEG 2000",
        _HTJ2K if fast else _JPEG2000,
        header.size,
        header.precision,
        holds_ybr=True if header.is_sycc and not header.is_subsampled else None,
        gives_rgb=header.is_subsampled,  # OpenJPEG's binding takes such components for YCbCr
        has_colour_transform=header.has_colour_transform,
        is_sycc=header.is_sycc,
    )


def surplus_bytes(data: bytes) -> int:
    """How many bytes follow a frame's end marker, unless they are mere padding."""
    if not data.startswith(STARTS):
        return 0
    end = (jpeg_markers if data.startswith(jpeg_markers.START) else jpeg2000_markers).image_end(data)
    rest = b"" if end is None else data[end:]
    return len(rest) if len(rest.replace(jpeg_markers.END, b"").strip(b"\0\xff")) > _PADDING_BYTES else 0


def image_starts(data: bytes) -> list[int]:
    """Where each image begins, in bytes that may hold several JPEG or JPEG-LS images in a row."""
    starts = [0]
    while data.startswith(STARTS[0], starts[-1]) and (end := jpeg_markers.image_end(data, starts[-1])):
        following = data.find(STARTS[0], end, end + _PADDING_BYTES + len(STARTS[0]))
        if following < 0:
            break
        starts.append(following)
    return starts
