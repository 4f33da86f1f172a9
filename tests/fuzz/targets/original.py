"""The steps that rebuild an original. In a record they are deflated, which would hide them from mutation."""

import struct

from tests.fuzz.engine import Target
from tests.fuzz.targets.pixels import COLOUR, UIDS
from tests.support.inputs.codestreams import jpeg_2000, jpeg_ls, lossless_jpeg, lossy_jpeg
from tests.support.inputs.instances import write_coded
from workers.codecs import syntaxes
from workers.codecs.base import CodecError
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.original import codings, rebuilding
from workers.pipeline.original.codings import Coding
from workers.pipeline.original.record import Operation, OriginalError, Record, Step

CODED = {
    Coding.HUFFMAN_TABLES: lossy_jpeg(COLOUR[0], restart_marker_rows=1),
    Coding.LOSSLESS_JPEG: lossless_jpeg(COLOUR[0], predictor=6),
    Coding.RUN_LENGTHS: b"",
    Coding.JPEGLS_SCANS: jpeg_ls(COLOUR[0]),
    Coding.JPEG2000_TILE: jpeg_2000(COLOUR[0]),
}


def seeds(_):
    parameters = {coding: next(codings.module(coding).candidates(coded)) for coding, coded in CODED.items()}
    parameters |= {Coding.SAME_JPEG: b"", Coding.SAMPLES: bytes([2, 7, 2, 8])}
    rest = [
        Step(Operation.COPY, 3, length=9),
        Step(Operation.ATTRIBUTES),
        Step(Operation.LITERAL, data=b"end"),
    ]
    pairs = [*parameters.items(), (Coding.RUN_LENGTHS, bytes([1, 2, 3, 0]))]
    listed = ([Step(Operation.FRAME, *pair), *rest] for pair in pairs)
    return [b"".join(step.packed() for step in steps) for steps in listed]


def follow(steps, folder):
    """No steps give the checksum, so being told so is the sound end."""
    path = folder / "result.dcm"
    if not path.exists():
        write_coded(path, COLOUR[:1], syntaxes.JPEG_BASELINE, [CODED[Coding.HUFFMAN_TABLES]], **UIDS)
    with Instance(path) as result:
        try:
            size = sum(
                map(len, rebuilding.rebuilt(Record(1 << 20, bytes(32), steps), result, Pixels(result)))
            )
        except OriginalError:
            return
    raise AssertionError(f"{size} bytes passed for the original")


TOKENS = (
    b"\xff\xc3",
    b"\xff\xc4",
    b"\xff\xda",
    b"\xff\xdd",
    *(struct.pack("<Bi", 3, coding) for coding in Coding),
)
TARGETS = [Target("archive-original", seeds, follow, (CodecError,), TOKENS, quick_inputs=300)]
