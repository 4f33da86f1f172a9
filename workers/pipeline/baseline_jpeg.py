"""Baseline JPEG made smaller with its coefficients untouched: by better Huffman tables, or as JPEG XL."""

from collections.abc import Callable

from workers.codecs import compilation, jpegxl, registry, syntaxes
from workers.codecs.base import PALETTE
from workers.dicom.output import labels, writing
from workers.pipeline import verify
from workers.pipeline.models.report import Fidelity
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work


def optimise(work: Work) -> Result:
    """With optimal Huffman tables, proved by its coefficients and by its decoded pixels."""
    with compilation.under_way():  # numba is slow to load
        from workers.codecs.coefficients import optimising

    pixels, changes = work.pixels, labels.Changes()
    changes.remove(*labels.OFFSET_TABLES)
    with registry.codec_errors("optimising the Huffman tables"):
        frames = (optimising.optimise(pixels.coded(index)) for index in range(len(pixels)))
        pixel_data = writing.encapsulated(frames, len(pixels))
        writing.write_instance(work.output, work.source, syntaxes.JPEG_BASELINE, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as result:
        verify.require_equal(result, pixels)
        for index in range(len(pixels)):
            if not optimising.have_same_coefficients(result.coded(index), pixels.coded(index)):
                raise VerificationError(f"frame {index + 1} does not have the coefficients of its source")
    return Result(Fidelity.LOSSLESS, registry.JPEG, forced=work.options.codec == registry.JPEG)


def repack(work: Work) -> Result:
    """As JPEG XL, proved by getting its very bytes back."""
    pixels, changes = work.pixels, work.changes()
    if pixels.stored.photometric in ("MONOCHROME1", PALETTE):  # PS3.5 table 8.2.15-1
        raise DeclinedError("repacked JPEG may not have its colour model")
    labels.describe_coding(changes, work.source, pixels.stored.photometric, planar=False)
    with registry.codec_errors("repacking as JPEG XL"):
        effort = jpegxl.repacking_effort(pixels.coded(len(pixels) // 2), pixels.stored)
        frames = (jpegxl.repack(pixels.coded(index), pixels.stored, effort) for index in range(len(pixels)))
        pixel_data = writing.encapsulated(frames, len(pixels))
        writing.write_instance(work.output, work.source, syntaxes.JPEGXL_REPACKED, changes, pixel_data)
    with verify.read_back(work.output, work.source, changes) as result, registry.codec_errors("unpacking"):
        for index in range(len(pixels)):
            if jpegxl.unpack(result.coded(index)) != pixels.coded(index):
                raise VerificationError(f"frame {index + 1} did not unpack to the JPEG that it was")
    return Result(Fidelity.LOSSLESS, "jpegxl", forced=work.options.codec == "jpegxl")


METHODS: dict[str, Callable[[Work], Result]] = {"jpegxl": repack, registry.JPEG: optimise}
"""By codec, the smaller first."""
