"""Baseline JPEG with the source's Huffman tables back. The parameters are the source's outline."""

from collections.abc import Iterator

from workers.codecs.coefficients import image


def candidates(coded: bytes) -> Iterator[bytes]:
    yield image.read(coded).outline


def code(jpeg: bytes, parameters: bytes) -> bytes:
    return image.write(image.Image(parameters, image.read(jpeg).blocks))
