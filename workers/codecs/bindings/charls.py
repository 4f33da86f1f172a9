"""CharLS's encoder through its C interface, in the copy that imagecodecs loads.

imagecodecs' own binding codes at 8 or 16 bits only and adds a SPIFF header, which DICOM does not want.
"""

import ctypes
from collections.abc import Sequence
from ctypes import POINTER, byref, c_char_p, c_int32, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import Any

import numpy as np

from workers.codecs.base import CodecError, Frame
from workers.codecs.bindings import binding

_FrameInfo = c_uint32 * 4
"""Width, height, bits a sample, samples a pixel."""
_Presets = c_int32 * 5
"""MAXVAL, T1, T2, T3 and RESET. With another RESET than 64, CharLS overruns a buffer on colour."""
_ARGUMENTS: dict[str, list[Any]] = {
    "set_frame_info": [POINTER(_FrameInfo)],
    "set_interleave_mode": [c_int32],
    "set_near_lossless": [c_int32],
    "set_preset_coding_parameters": [POINTER(_Presets)],
    "set_encoding_options": [c_uint32],
    "set_destination_buffer": [c_void_p, c_size_t],
    "encode_from_buffer": [c_void_p, c_size_t, c_uint32],
    "get_bytes_written": [POINTER(c_size_t)],
    "destroy": [],
}
_PRESETS_ABOVE_12_BITS = 4
"""Writes the default thresholds out, since old decoders work them out wrongly at such depths."""


@cache
def library() -> ctypes.CDLL:
    """Return CharLS, with its functions declared. Raises `BindingError`."""
    with binding("CharLS 2", "imagecodecs._jpegls") as found:
        found.charls_get_version_string.restype = found.charls_get_error_message.restype = c_char_p
        found.charls_jpegls_encoder_create.restype = c_void_p
        for name, arguments in _ARGUMENTS.items():
            getattr(found, f"charls_jpegls_encoder_{name}").argtypes = [c_void_p, *arguments]
        if not (version := found.charls_get_version_string().decode()).startswith("2."):
            raise ImportError(f"it has CharLS {version}")
    return found


def encode(
    words: Frame,
    size: tuple[int, int, int],
    bits: int,
    interleave: int,
    near: int,
    thresholds: Sequence[int] = (),
) -> bytes:
    """`words` is contiguous, with its samples interleaved. `size` is rows, columns, samples."""
    charls, (rows, columns, samples) = library(), size
    # A sample's code is at most four times as long as the sample (T.87 A.2.1). Untouched pages cost nothing.
    room, written = np.empty(4 * words.nbytes + words.nbytes // 2 + 1024, np.uint8), c_size_t()
    encoder = charls.charls_jpegls_encoder_create()

    def call(name: str, *arguments: object) -> None:
        if status := getattr(charls, f"charls_jpegls_encoder_{name}")(encoder, *arguments):
            raise CodecError(charls.charls_get_error_message(status).decode())

    try:
        call("set_frame_info", byref(_FrameInfo(columns, rows, bits, samples)))
        call("set_interleave_mode", interleave)
        if any(thresholds):
            call("set_preset_coding_parameters", byref(_Presets(0, *thresholds, 0)))
        call("set_near_lossless", near)
        call("set_encoding_options", _PRESETS_ABOVE_12_BITS)
        call("set_destination_buffer", room.ctypes.data, room.nbytes)
        call("encode_from_buffer", words.ctypes.data, words.nbytes, 0)
        call("get_bytes_written", byref(written))
    finally:
        charls.charls_jpegls_encoder_destroy(encoder)
    return room[: written.value].tobytes()
