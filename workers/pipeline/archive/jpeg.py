"""Baseline JPEG in the archive syntax: its coefficients modelled across frames, and its very bytes kept."""

from pathlib import Path

from workers.codecs import compilation, registry, syntaxes
from workers.codecs.archive import container, search
from workers.dicom.output import labels, writing
from workers.pipeline import verify
from workers.pipeline.models.report import JPEG_MODEL, Fidelity
from workers.pipeline.verify import VerificationError
from workers.pipeline.work import DeclinedError, Result, Work


def write_private(work: Work, path: Path) -> Result:
    """Proved by getting each frame's bytes back. No frame is decoded to pixels."""
    with compilation.under_way():  # numba is slow to load
        from workers.codecs.archive.jpeg_model import group

    pixels, changes, options = work.pixels, work.changes(), work.options
    if pixels.layout.coded_size:
        raise DeclinedError("its JPEG frames are not of the size that its header names")
    changes.remove(*labels.OFFSET_TABLES)
    groups = search.groups(len(pixels), pixels.stored, options.group_frames, container.MAX_SAMPLES)
    with registry.codec_errors("modelling the JPEG coefficients"):
        fragments = (
            group.encode([*map(pixels.jpeg, indices)], pixels.stored, is_fast=options.preset == "fast")
            for indices in groups
        )
        writing.write_instance(path, work.source, syntaxes.ARCHIVE, changes, writing.fragmented(fragments))
    with verify.read_back(path, work.source, changes) as result:
        for index in range(len(pixels)):
            if result.jpeg(index) != pixels.jpeg(index):
                raise VerificationError(f"frame {index + 1} did not decode to the JPEG that it was")
    return Result(Fidelity.LOSSLESS, JPEG_MODEL)
