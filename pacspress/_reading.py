"""Reading an instance in any transfer syntax: as a Dataset, as frames, or as the file that it came from."""

from collections.abc import Generator
from pathlib import Path
from typing import Any, cast

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom.dataset import Dataset
from pydicom.pixels.processing import convert_color_space
from pydicom.pixels.utils import iter_pixels

from pacspress import _sources, errors
from pacspress._sources import Opened, Source
from workers.codecs.base import Frame, PixelFormat
from workers.dicom import values
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline import restore
from workers.pipeline.original import rebuilding


def dcmread(source: Source) -> Dataset:
    """Return the instance as a pydicom Dataset whose `pixel_array` works, with no pydicom plugin.

    The Dataset is what `pacspress restore` writes: uncompressed, in explicit VR little endian. All its
    frames are in memory. For a long run, use `iter_frames`.

    Examples
    --------
    >>> import pacspress, pydicom.examples
    >>> pacspress.dcmread(pacspress.compress(pydicom.examples.ct).data).pixel_array.shape
    (128, 128)
    """
    with _sources.opened(source) as file:
        path = _decompressed(file)
        try:
            with values.lenient():
                dataset = pydicom.dcmread(path, force=True)
        except values.BAD_VALUE as error:
            raise errors.DicomError(f"pydicom cannot read the data set: {error}") from error
    dataset.filename = None  # the temporary file is gone
    return dataset


def iter_frames(source: Source) -> Generator[NDArray[Any], None, None]:
    """Return the frames one at a time, in memory that does not grow with their number.

    Each is (rows, columns) or (rows, columns, 3), with the values that `dcmread(source).pixel_array` has:
    colour is RGB, and no palette, rescaling or window is applied. A source that cannot be read raises at
    once, and a damaged frame when it is reached.

    Examples
    --------
    >>> import pacspress, pydicom.examples
    >>> frames = pacspress.iter_frames(pydicom.examples.get_path("ybr_color"))
    >>> next(frames).shape, 1 + sum(1 for _ in frames)
    ((240, 320, 3), 30)
    """
    frames = _frames(source)
    next(frames)
    return cast(Generator[NDArray[Any], None, None], frames)


def original(source: Source) -> bytes:
    """Return the very bytes that an `archive` result came from, checked against their SHA-256.

    A file that pacspress did not write, such as one that `compress` kept, is returned as it is. The result
    of another profile raises `RestoreError`.

    Examples
    --------
    >>> import pacspress, pydicom.examples
    >>> path = pydicom.examples.get_path("ct")
    >>> pacspress.original(pacspress.compress(path, "archive").data) == path.read_bytes()
    True
    """
    with _sources.opened(source) as file:
        output = file.scratch / "original"
        if isinstance(answer := rebuilding.try_restore_original(file.path, output), str):
            raise errors.RestoreError(answer)
        return output.read_bytes()


def _decompressed(file: Opened) -> Path:
    output = file.scratch / "uncompressed"
    if isinstance(answer := restore.try_decompress(file.path, output), str):
        raise errors.RestoreError(f"the instance cannot be decompressed: {answer}")
    return output


def _frames(source: Source) -> Generator[NDArray[Any] | None, None, None]:
    """Yield None once the source is open, and then its frames."""
    with _sources.opened(source) as file, Instance(file.path, scratch=file.scratch) as instance:
        if "FloatPixelData" in instance or "DoubleFloatPixelData" in instance:
            yield None
            try:  # no codec takes these, so the pipeline has no reader for them
                yield from iter_pixels(_decompressed(file))
            except (ValueError, AttributeError) as error:
                raise errors.RestoreError(f"the frames cannot be read: {error}") from error
            return
        pixels = Pixels(instance, cached=False)
        yield None
        for frame in pixels:
            yield _as_pixel_array(frame, pixels.format)


def _as_pixel_array(words: Frame, fmt: PixelFormat) -> NDArray[Any]:
    """Return a new array without the bits above Bits Stored, which may hold an overlay."""
    unused = fmt.bits_allocated - fmt.bits_stored
    frame = np.asarray((words << unused) >> unused)
    if fmt.photometric == "YBR_FULL" and frame.dtype == np.uint8:
        return convert_color_space(frame, "YBR_FULL", "RGB")
    return frame
