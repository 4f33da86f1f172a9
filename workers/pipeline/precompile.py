"""Compiling all our codecs, by taking a small image of each kind through the pipeline and back.

numba compiles a function for the types of its arguments, so real calls are the sure way to get each variant.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import imagecodecs
import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate
from pydicom.uid import UID, SecondaryCaptureImageStorage, generate_uid

from workers.codecs import compilation, syntaxes
from workers.codecs.base import Frame
from workers.codecs.jpegls_encoder import loading
from workers.pipeline import profiles, run
from workers.pipeline.original import rebuilding

_FRAMES, _SIDE = 3, 96


def compile_codecs() -> tuple[int, Path | None]:
    """Return how many functions had to be compiled, and the folder that keeps them, if there is one."""
    from workers.codecs import compiled  # it loads numba

    names: list[str] = []
    compilation.listeners.append(names.append)
    loading.load_at_once()
    with TemporaryDirectory(prefix="pacspress-") as folder:
        source, result, again = (Path(folder, name) for name in ("source.dcm", "result.dcm", "again.dcm"))
        for sample in _samples():
            sample.save_as(source, enforce_file_format=True)
            run.compress_file(source, result, profiles.recipe(profiles.LOSSLESS, {}))
            for preset in ("fast", "slow"):
                run.compress_file(source, result, profiles.recipe(profiles.ARCHIVE, {"preset": preset}))
                rebuilding.try_restore_original(result, again)
    compilation.listeners.remove(names.append)
    return len(names), compiled.cache_folder()


def _samples() -> Iterator[Dataset]:
    rows, columns = np.mgrid[:_SIDE, :_SIDE]
    noise = np.random.default_rng(0).integers(0, 4, (_FRAMES, _SIDE, _SIDE, 3))
    colour = (noise + (rows + columns)[..., None]).astype(np.uint8)
    grey = np.ascontiguousarray(colour[..., 0])
    deep = grey.astype(np.uint16) * 9 + noise[..., 1].astype(np.uint16)
    for frames in (grey, colour, deep, deep.astype(np.int16) - 1000):
        yield _native(frames)
    for frames in (grey, colour):
        sample = _coded(frames, syntaxes.JPEG_BASELINE, [imagecodecs.jpeg8_encode(each) for each in frames])
        sample.PhotometricInterpretation = "YBR_FULL_422" if frames is colour else "MONOCHROME2"
        yield sample
    for frames, syntax in product((grey, deep), (syntaxes.JPEG_LOSSLESS_SV1, syntaxes.RLE)):
        if syntax == syntaxes.RLE:
            (sample := _native(frames)).compress(UID(syntax), generate_instance_uid=False)
            yield sample
        else:
            bits = 12 if frames is deep else 8
            coded = [imagecodecs.jpeg8_encode(each, lossless=True, bitspersample=bits) for each in frames]
            yield _coded(frames, syntax, coded)


def _native(frames: Frame) -> Dataset:
    data = Dataset()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = UID(syntaxes.EXPLICIT_LITTLE)
    data.SOPClassUID, data.SOPInstanceUID = SecondaryCaptureImageStorage, generate_uid()
    data.set_pixel_data(frames, "RGB" if frames.ndim == 4 else "MONOCHROME2", min(12, 8 * frames.itemsize))
    return data


def _coded(frames: Frame, syntax: str, coded: list[bytes | bytearray]) -> Dataset:
    data = _native(frames)
    data.file_meta.TransferSyntaxUID = UID(syntax)
    data.PixelData = encapsulate(list(map(bytes, coded)))
    data["PixelData"].VR, data["PixelData"].is_undefined_length = "OB", True
    return data
