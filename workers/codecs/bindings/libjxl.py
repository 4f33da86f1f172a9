"""libjxl's JPEG repacker through its C interface, since imagecodecs' binding takes no effort setting."""

import ctypes
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_size_t, c_void_p
from functools import cache
from typing import Any

from workers.codecs.base import CodecError
from workers.codecs.bindings import binding

_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "Create": (c_void_p, []),
    "Destroy": (None, []),
    "UseContainer": (c_int, [c_int]),
    "StoreJPEGMetadata": (c_int, [c_int]),
    "FrameSettingsCreate": (c_void_p, [c_void_p]),
    "FrameSettingsSetOption": (c_int, [c_int, c_int64]),
    "AddJPEGFrame": (c_int, [c_char_p, c_size_t]),
    "CloseInput": (None, []),
    "ProcessOutput": (c_int, [POINTER(c_void_p), POINTER(c_size_t)]),
}
"""Each function's result, and its arguments after the first pointer."""
_EFFORT_OPTION = 0


@cache
def library() -> ctypes.CDLL:
    """Return libjxl, with its functions declared. Raises `BindingError`."""
    with binding("libjxl", "imagecodecs._jpegxl") as found:
        for name, (result, arguments) in _SIGNATURES.items():
            function = getattr(found, f"JxlEncoder{name}")
            function.restype, function.argtypes = result, [c_void_p, *arguments]
    return found


def repack(jpeg: bytes, effort: int) -> bytes:
    jxl = library()
    room = ctypes.create_string_buffer(2 * len(jpeg) + 4096)
    position, left = c_void_p(ctypes.addressof(room)), c_size_t(len(room))
    encoder = jxl.JxlEncoderCreate(None)
    try:
        settings = jxl.JxlEncoderFrameSettingsCreate(encoder, None)
        _require(jxl.JxlEncoderUseContainer(encoder, True))
        _require(jxl.JxlEncoderStoreJPEGMetadata(encoder, True))
        _require(jxl.JxlEncoderFrameSettingsSetOption(settings, _EFFORT_OPTION, effort))
        _require(jxl.JxlEncoderAddJPEGFrame(settings, jpeg, len(jpeg)))
        jxl.JxlEncoderCloseInput(encoder)
        _require(jxl.JxlEncoderProcessOutput(encoder, byref(position), byref(left)))
    finally:
        jxl.JxlEncoderDestroy(encoder)
    return ctypes.string_at(room, len(room) - left.value)


def _require(status: int) -> None:
    if status:
        raise CodecError("JPEG XL cannot repack this JPEG")
