"""libjpeg's warnings on a lossy stream, through its C interface, in the copy that imagecodecs loads.

libjpeg paints over damage and only warns, and imagecodecs' binding drops the warnings.
"""

import ctypes
import importlib.util
import re
from ctypes import CFUNCTYPE, byref, c_char, c_char_p, c_int, c_size_t, c_ulong, c_void_p
from functools import cache
from typing import Any

from workers.codecs.bindings import binding

_MODULES = ("imagecodecs._jpeg8", "imagecodecs._jpeg")
"""Its name in the last imagecodecs for Python 3.11, and in later ones."""
_FUNCTIONS: dict[str, list[Any]] = {
    "jpeg_std_error": [c_void_p],
    "jpeg_CreateDecompress": [c_void_p, c_int, c_size_t],
    "jpeg_mem_src": [c_void_p, c_char_p, c_ulong],
    "jpeg_read_header": [c_void_p, c_int],
    "jpeg_read_coefficients": [c_void_p],
    "jpeg_destroy_decompress": [c_void_p],
}
_Notify = CFUNCTYPE(None, c_void_p)
_Emit = CFUNCTYPE(None, c_void_p, c_int)
_Format = CFUNCTYPE(None, c_void_p, c_char_p)
_STRUCT_BYTES = 4096
"""Room for any version's structures, which take under 1 kB."""
_MESSAGE_BYTES = 200  # JMSG_LENGTH_MAX
_DAMAGE = ("Corrupt JPEG data", "Premature end")
"""Its other warnings are about header fields that do not touch the picture."""
_EXTRANEOUS = re.compile(r"(\d+) extraneous bytes before marker 0x(..)")


class _ErrorManager(ctypes.Structure):
    """The start of `jpeg_error_mgr`, which is the same in every version."""

    _fields_ = (
        ("error_exit", _Notify),
        ("emit_message", _Emit),
        ("output_message", _Notify),
        ("format_message", _Format),
        ("rest", c_char * _STRUCT_BYTES),
    )


@cache
def library() -> ctypes.CDLL:
    """Return libjpeg, with its functions declared. Raises `BindingError`."""
    with binding("libjpeg", next(filter(importlib.util.find_spec, _MODULES), _MODULES[-1])) as found:
        for name, arguments in _FUNCTIONS.items():
            getattr(found, name).argtypes = arguments
    return found


def shows_damage(data: bytes) -> bool:
    """`data` ends with its end marker, and has been decoded: a fatal error here would end the process."""
    return any(_is_damage(warning, data) for warning in _warnings(library(), data))


def _is_damage(warning: str, data: bytes) -> bool:
    extraneous = _EXTRANEOUS.search(warning)
    if extraneous is None:
        return warning.startswith(_DAMAGE)
    count, marker = int(extraneous[1]), int(extraneous[2], 16)
    if marker == 0xD9:  # many scanners pad with zeros ahead of the end marker
        return any(data[:-2].rstrip(b"\xff")[-count:])
    return 0xD0 <= marker <= 0xD7


def _warnings(libjpeg: ctypes.CDLL, data: bytes) -> set[str]:
    warnings: set[str] = set()
    errors, text = _ErrorManager(), ctypes.create_string_buffer(_MESSAGE_BYTES)
    state = (c_void_p * (_STRUCT_BYTES // ctypes.sizeof(c_void_p)))(ctypes.addressof(errors))

    def emit(info: int, level: int) -> None:
        if level < 0:
            errors.format_message(info, text)
            warnings.add(text.value.decode())

    # Creation complains that it was not told its own version and size, and then goes on with the right ones.
    libjpeg.jpeg_std_error(byref(errors))
    errors.error_exit = _Notify(lambda _: None)
    libjpeg.jpeg_CreateDecompress(state, 0, 0)
    libjpeg.jpeg_std_error(byref(errors))
    errors.emit_message = _Emit(emit)
    try:
        libjpeg.jpeg_mem_src(state, data, len(data))
        libjpeg.jpeg_read_header(state, 1)
        libjpeg.jpeg_read_coefficients(state)
    finally:
        libjpeg.jpeg_destroy_decompress(state)
    return warnings
