"""Planes coded one by one, as JPEG-LS, JPEG 2000 or JPEG XL pictures."""

import imagecodecs

from workers.codecs import jpeg2000, jpegls, jpegxl
from workers.codecs.base import Frame, PixelFormat

_DECODERS = {"jpegls": jpegls.decode, "jpeg2000": jpeg2000.decode, "jpegxl": jpegxl.decode}


def encode(codec: str, picture: Frame, depth: int, *, effort: int) -> bytes:
    """`picture` is unsigned, in bytes for a depth of 8 and in words for more. `effort` is libjxl's."""
    if codec == "jpegxl":
        coded = imagecodecs.jpegxl_encode(
            picture,
            lossless=True,
            effort=effort,
            bitspersample=depth,
            photometric="gray" if picture.ndim == 2 else "rgb",
            planar=False,
            numthreads=1,
        )
        return bytes(coded)
    encoders = jpegls.encoders if codec == "jpegls" else jpeg2000.encoders
    return encoders(_format(picture.shape, depth))[0].encode(picture)


def decode(codec: str, data: bytes, shape: tuple[int, ...], depth: int) -> Frame:
    return _DECODERS[codec](data, _format(shape, depth))


def _format(shape: tuple[int, ...], depth: int) -> PixelFormat:
    samples, model = (1, "MONOCHROME2") if len(shape) == 2 else (3, "RGB")
    return PixelFormat(shape[0], shape[1], samples, 8 if depth == 8 else 16, depth, photometric=model)
