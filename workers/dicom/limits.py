"""Bounds on input. They sit above real use, and are checked before anything is allocated."""

GIB = 1 << 30

# Past these, a file is refused.
MAX_FILE_BYTES = 16 * GIB
MAX_INFLATION = 200
"""How many times its own size a deflated file or a zip may unpack to, once past 256 MiB."""
MAX_NESTING = 64
MAX_ELEMENTS = 5_000_000
"""At all depths, sequence items included."""
FREE_ELEMENTS, BYTES_PER_ELEMENT = 500_000, 32
"""A new file may have this many elements, and one more for each of so many bytes."""
MAX_ATTRIBUTES = 100_000
"""At the top level, where each one is held in memory."""
MAX_FRAGMENTS = 1_000_000

# Past these, an instance is not decoded, and so is kept unchanged.
MAX_FRAMES = 200_000
MAX_FRAME_BYTES = GIB // 2
MAX_DECODED_BYTES = 64 * GIB
MAX_ICON_BYTES = GIB // 2
"""Of all the compressed images inside an instance's sequences together, decoded."""


def most_elements(size: int, *, is_new: bool) -> int:
    """Return how many elements a data set of this size may have. What is stored has only the fixed limit."""
    return min(MAX_ELEMENTS, FREE_ELEMENTS + size // BYTES_PER_ELEMENT) if is_new else MAX_ELEMENTS


def most_inflated_bytes(size: int) -> int:
    """Return what a deflated or packed file of this size may hold."""
    return min(MAX_FILE_BYTES, max(GIB // 4, MAX_INFLATION * size))
