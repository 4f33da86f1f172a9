"""Any instance back to uncompressed DICOM, with the same UID."""

from pathlib import Path

from workers.codecs import registry, syntaxes
from workers.codecs.base import CodecError
from workers.dicom import labels, writing
from workers.dicom.errors import UnreadablePixelsError
from workers.dicom.icons import decompress_icons
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels
from workers.dicom.structure import PIXEL_DATA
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

    Raises `DicomError`, `UnreadablePixelsError`, `CodecError` or `VerificationError`.
    """
    with Instance(path) as source:
        if source.defect:
            raise UnreadablePixelsError(f"its data set is irregular: {source.defect}")
        changes = labels.Changes()
        decompress_icons(changes, source)
        element = source.elements.get(PIXEL_DATA)
        if element is None and "PixelDataProviderURL" in source:
            raise UnreadablePixelsError("its pixels are held elsewhere")
        # Big endian samples wider than a word are swapped whole, which copying the element would not do.
        wide = element is not None and element.order == ">" and (source.number("BitsAllocated") or 0) > 16
        if element is None or (element.fragments is None and source.syntax in syntaxes.NATIVE and not wide):
            writing.write_instance(output, source, syntax, changes)
            with Instance(output) as result:
                verify.require_attributes(result, source, changes, including_pixels=True)
        else:
            _decompress(source, output, syntax, changes)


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
