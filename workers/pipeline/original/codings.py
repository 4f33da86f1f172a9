"""The ways in which a result's frame becomes its source's bytes again, and which suits which source."""

import importlib
from enum import IntEnum
from types import ModuleType

from workers.codecs import compilation, registry, syntaxes
from workers.codecs.base import CodecError
from workers.dicom.pixel_data.pixels import Pixels


class Coding(IntEnum):
    """Each but the first is a module of `workers.codecs.recoding`."""

    SAME_JPEG = 0
    SAMPLES = 1
    HUFFMAN_TABLES = 2
    LOSSLESS_JPEG = 3
    RUN_LENGTHS = 4
    JPEGLS_SCANS = 5
    JPEG2000_TILE = 6


OF_PIXELS = {
    syntaxes.ENCAPSULATED_UNCOMPRESSED: Coding.SAMPLES,
    syntaxes.JPEG_LOSSLESS: Coding.LOSSLESS_JPEG,
    syntaxes.JPEG_LOSSLESS_SV1: Coding.LOSSLESS_JPEG,
    syntaxes.RLE: Coding.RUN_LENGTHS,
    syntaxes.JPEGLS_LOSSLESS: Coding.JPEGLS_SCANS,
    syntaxes.JPEGLS_NEAR_LOSSLESS: Coding.JPEGLS_SCANS,
    syntaxes.JPEG2000_LOSSLESS: Coding.JPEG2000_TILE,
    syntaxes.JPEG2000: Coding.JPEG2000_TILE,
}
"""By the source's syntax, where that is encapsulated and the result holds pixels."""


def module(coding: Coding) -> ModuleType:
    with compilation.under_way():  # some load numba, which is slow
        return importlib.import_module(f"workers.codecs.recoding.{coding.name.lower()}")


def code(pixels: Pixels, index: int, number: int, parameters: bytes) -> bytes:
    """Raises `CodecError`."""
    if not 0 <= number <= max(Coding) or index >= len(pixels):
        raise CodecError("its record of the original names a coding or a frame that does not exist")
    if (coding := Coding(number)) is Coding.SAME_JPEG:
        return pixels.jpeg(index)
    content = pixels.jpeg(index) if coding is Coding.HUFFMAN_TABLES else pixels[index]
    with registry.codec_errors(f"coding frame {index + 1} again"):
        coded: bytes = module(coding).code(content, parameters)
    return coded
