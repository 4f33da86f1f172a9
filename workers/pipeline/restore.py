"""Any instance back to uncompressed DICOM, or repacked JPEG back to JPEG, with the same UID."""

import shutil
from pathlib import Path

from workers.codecs import jpegxl, registry, syntaxes
from workers.codecs.base import CodecError
from workers.dicom import labels, writing
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.icons import decompress_icons
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
from workers.dicom.transcode import word_bytes
from workers.pipeline import verify
from workers.pipeline.sandbox import beat


def try_restore(path: Path, output: Path, syntax: str) -> str | None:
    """Why `restore_file` could not be done, or None if it was."""
    try:
        restore_file(path, output, syntax)
    except (UnreadablePixelsError, CodecError, verify.VerificationError) as error:
        return str(error)
    return None


def restore_file(path: Path, output: Path, syntax: str = syntaxes.EXPLICIT_LITTLE) -> None:
    """Write `output` in explicit or implicit little endian, and prove it.

    Repacked JPEG may be asked for as JPEG baseline instead, which gives the very codestreams that went in.
    Raises `DicomError`, `UnreadablePixelsError`, `CodecError` or `VerificationError`.
    """
    with Instance(path) as source:
        if source.syntax == syntax and source.defect:
            shutil.copyfile(path, output)
            return
        if source.defect:
            raise UnreadablePixelsError(f"its data set is irregular: {source.defect}")
        if "PixelDataProviderURL" in source and PIXEL_DATA not in source:
            raise UnreadablePixelsError("its pixels are held elsewhere")
        changes = labels.Changes()
        decompress_icons(changes, source)
        if syntax not in (syntaxes.EXPLICIT_LITTLE, syntaxes.IMPLICIT_LITTLE):
            _unpack(source, output, syntax, changes)
        elif _needs_decoding(source):
            _decompress(source, output, syntax, changes)
        else:
            writing.write_instance(output, source, syntax, changes)
            with Instance(output) as result:
                verify.require_attributes(result, source, changes, including_pixels=True)


def _needs_decoding(source: Instance) -> bool:
    element = source.elements.get(PIXEL_DATA)
    if element is None:
        return False
    # Big endian samples wider than their VR's words are swapped whole, which copying would not do.
    wide = element.order == ">" and (source.number("BitsAllocated") or 0) > 8 * word_bytes(element.vr)
    return wide or element.fragments is not None or source.syntax not in syntaxes.NATIVE


def _unpack(source: Instance, output: Path, syntax: str, changes: labels.Changes) -> None:
    if (source.syntax, syntax) != (syntaxes.JPEGXL_REPACKED, syntaxes.JPEG_BASELINE):
        raise UnreadablePixelsError("it cannot be restored to that transfer syntax")
    pixels = Pixels(source, on_frame=beat)

    def unpacked(index: int) -> bytes:
        with registry.codec_errors(f"unpacking frame {index + 1}"):
            data = jpegxl.unpack(pixels.coded(index))
        return data + bytes(len(data) % 2)

    indices = range(len(pixels))
    labels.describe_coding(changes, source, pixels.stored.photometric)
    writing.write_instance(
        output, source, syntax, changes, writing.encapsulated(map(unpacked, indices), len(pixels))
    )
    with verify.read_back(output, source, changes) as restored:
        if any(restored.coded(index) != unpacked(index) for index in indices):
            raise verify.VerificationError("a JPEG frame was not written as it was unpacked")


def _decompress(source: Instance, output: Path, syntax: str, changes: labels.Changes) -> None:
    pixels = Pixels(source, on_frame=beat)
    labels.describe_coding(changes, source, pixels.format.photometric)
    if registry.lossy_method(source.syntax):
        labels.keep_lossy_history(changes, pixels)
    writing.write_instance(
        output, source, syntax, changes, writing.native(pixels, pixels.format, len(pixels))
    )
    with verify.read_back(output, source, changes) as restored:
        verify.require_equal(restored, pixels)
