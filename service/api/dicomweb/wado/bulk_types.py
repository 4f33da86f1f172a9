"""The media types of pixel data, and which transfer syntaxes an Accept header allows (PS3.18 8.7.3.3)."""

from collections.abc import Iterator

from service.api.dicomweb.negotiation import MediaRange
from workers.codecs import syntaxes
from workers.viewing.models import Description

OCTET_STREAM = "application/octet-stream"
FRAME_TYPES = {  # tables 8.7.3-4 and 8.7.3-5, each type's default first
    OCTET_STREAM: (syntaxes.EXPLICIT_LITTLE,),
    "image/jls": (syntaxes.JPEGLS_LOSSLESS, syntaxes.JPEGLS_NEAR_LOSSLESS),
    "image/jp2": (syntaxes.JPEG2000_LOSSLESS, syntaxes.JPEG2000),
    "image/jphc": (syntaxes.HTJ2K_LOSSLESS, syntaxes.HTJ2K_RPCL, syntaxes.HTJ2K),
    "image/dicom-rle": (syntaxes.RLE,),
    "image/jpeg": (
        *(syntaxes.JPEG_LOSSLESS_SV1, syntaxes.JPEG_BASELINE),
        *(syntaxes.JPEG_EXTENDED, syntaxes.JPEG_LOSSLESS),
    ),
    "image/jxl": syntaxes.ANY_JPEGXL,
}
TYPE_OF = {syntax: kind for kind, listed in FRAME_TYPES.items() for syntax in listed}
_FORMER_NAMES = {
    "image/x-jls": "image/jls",
    "image/x-dicom-rle": "image/dicom-rle",
    "video/mpeg2": "video/mpeg",
}


def frame_syntaxes(accepted: list[MediaRange], description: Description) -> tuple[str, ...]:
    """Best first."""
    return tuple(dict.fromkeys(found for each in accepted for found in _syntaxes(each, description.syntax)))


def wants_stream(accepted: list[MediaRange], description: Description) -> bool:
    """Whether a video's stream is asked for, before its decoded frames."""
    for each in accepted:
        kind = _FORMER_NAMES.get(each.content_type, each.content_type)
        if description.video_type and kind in (description.video_type, "video/*"):
            if each.syntax in ("", "*", description.video_syntax):
                return True
        elif frame_syntaxes([each], description):
            return False
    return False


def _syntaxes(accepted: MediaRange, stored: str) -> Iterator[str]:
    """Viewers ask for compressed frames as octet streams too, and go by each part's own Content-Type."""
    kind = _FORMER_NAMES.get(accepted.content_type, accepted.content_type)
    if kind in (OCTET_STREAM, "application/*", "*/*"):
        default, allowed = syntaxes.EXPLICIT_LITTLE, list(TYPE_OF)
    elif kind == "image/*":
        default, allowed = "", [syntax for syntax, each in TYPE_OF.items() if each != OCTET_STREAM]
    else:
        default, allowed = "", list(FRAME_TYPES.get(kind, ()))
    if accepted.syntax not in ("", "*"):
        yield from {accepted.syntax}.intersection(allowed)
    elif default:
        yield from (stored, default) if accepted.syntax else (default,)
    else:
        yield from {stored}.intersection(allowed)
        yield from (each for each in allowed if kind != "image/*" or each not in syntaxes.ANY_JPEGXL)
