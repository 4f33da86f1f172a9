"""How each transfer syntax encodes a data set (PS3.5 annex A), and which one a codestream belongs to."""

from typing import NamedTuple

from workers.codecs import syntaxes

GE_BIG_ENDIAN_PIXELS = "1.2.840.113619.5.2"
_STANDARD = "1.2.840.10008.1.2"


class Encoding(NamedTuple):
    implicit: bool = False
    order: str = "<"
    """`<` or `>`, as in `struct`."""
    deflated: bool = False
    native: bool = False
    """Whether Pixel Data is stored uncompressed, in no fragments."""

    @property
    def is_explicit_little(self) -> bool:
        return not self.implicit and self.order == "<"


EXPLICIT = Encoding()
_ENCODINGS = {
    syntaxes.IMPLICIT_LITTLE: Encoding(implicit=True, native=True),  # A.1
    syntaxes.EXPLICIT_LITTLE: Encoding(native=True),  # A.2
    syntaxes.EXPLICIT_BIG: Encoding(order=">", native=True),  # A.3
    syntaxes.DEFLATED: Encoding(deflated=True, native=True),  # A.5
    "1.2.840.10008.1.2.4.95": Encoding(deflated=True),  # A.7, JPIP Referenced Deflate
    "1.2.840.10008.1.2.4.205": Encoding(deflated=True),  # JPIP HTJ2K Referenced Deflate
    "1.2.840.10008.1.20": Encoding(implicit=True, native=True),  # Papyrus 3, retired
    GE_BIG_ENDIAN_PIXELS: Encoding(implicit=True, native=True),  # private
    "1.3.46.670589.33.1.4.1": Encoding(native=True),  # Philips CT-private-ELE
    syntaxes.ARCHIVE: EXPLICIT,
}

CODESTREAM_STARTS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")
"""JPEG or JPEG-LS, JPEG 2000, and JPEG 2000 in a JP2 box. All three codestreams end with FF D9."""
CODESTREAM_HEAD_BYTES = 1 << 17
"""Enough to reach the frame header past a full application segment."""
_START_OF_SCAN = 0xDA
_BY_FRAME_MARKER = {  # ITU-T T.81 table B.1, T.87 table C.1
    0xC0: syntaxes.JPEG_BASELINE,
    0xC1: syntaxes.JPEG_EXTENDED,
    0xC3: syntaxes.JPEG_LOSSLESS,
    0xF7: syntaxes.JPEGLS_NEAR_LOSSLESS,
}


def encoding_of(syntax: str) -> Encoding | None:
    """None for a private syntax of which we know nothing. The standard's other syntaxes follow A.4."""
    return _ENCODINGS.get(syntax, EXPLICIT if syntax.startswith(f"{_STANDARD}.") else None)


def syntax_of_codestream(head: bytes) -> str | None:
    """The syntax of a codestream that starts with these bytes. Of two, the one that allows loss."""
    if head.startswith(CODESTREAM_STARTS[1:]):
        return syntaxes.JPEG2000
    syntax = None
    at = 2 if head.startswith(CODESTREAM_STARTS[0]) else len(head)
    while at + 4 <= len(head) and head[at] == 0xFF:
        end = at + 2 + int.from_bytes(head[at + 2 : at + 4], "big")
        if head[at + 1] == _START_OF_SCAN:  # which ends with the predictor and two more bytes
            first_order = syntax == syntaxes.JPEG_LOSSLESS and head[end - 3 : end - 2] == b"\1"
            return syntaxes.JPEG_LOSSLESS_SV1 if first_order else syntax
        syntax, at = _BY_FRAME_MARKER.get(head[at + 1], syntax), end
    return syntax
