"""The markers around a scan (T.87 annex C), as CharLS writes them."""

import struct

from workers.codecs.base import Frame
from workers.codecs.jpegls_encoder import scan


def encode(words: Frame, precision: int) -> bytes:
    """`words` is contiguous and unsigned, and `precision` is 8 to 16."""
    top = (1 << precision) - 1
    factor = (min(top, 4095) + 128) // 256
    thresholds = (factor + 2, 4 * factor + 3, 17 * factor + 4)  # the defaults, of C.2.4.1.1.1
    start = struct.pack(">3HB2H4B", 0xFFD8, 0xFFF7, 11, precision, *words.shape, 1, 1, 0x11, 0)
    # Old decoders work the defaults out wrongly above 12 bits.
    presets = struct.pack(">2HB5H", 0xFFF8, 13, 1, top, *thresholds, scan.RESET) if precision > 12 else b""
    scan_header = struct.pack(">2H6B", 0xFFDA, 8, 1, 1, 0, 0, 0, 0)
    return b"".join((start, presets, scan_header, scan.encode(words, precision, thresholds), b"\xff\xd9"))
