"""The attributes that decide whether a loop becomes video, how it looks, and when its frames are shown."""

import numpy as np

from tests.fuzz.engine import Target
from tests.support.inputs.instances import picture
from tests.support.inputs.ultrasound_loops import item, palette, voi_lut, write_loop
from workers.codecs.base import CodecError
from workers.dicom.errors import DicomError, UnreadablePixelsError
from workers.dicom.instance import Instance
from workers.dicom.output.labels import Changes
from workers.dicom.output.writing import write_instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline.ultrasound.attributes.table import describe_video
from workers.pipeline.ultrasound.loop import read_loop
from workers.pipeline.work import DeclinedError

_TOKENS = (b"\x18\0", b"\x28\0", b"US", b"DS", b"FD", b"SQ", b"UN", b"OW", b"\\", b"e99", b"nan", b"-")


def seeds(folder):
    corners = {f"RegionLocation{corner}": 2 for corner in ("MinX0", "MinY0", "MaxX1", "MaxY1")}
    scale = {
        "PhysicalUnitsXDirection": 3,
        "PhysicalUnitsYDirection": 3,
        "PhysicalDeltaX": 1,
        "PhysicalDeltaY": 1,
    }
    plane = item(PlanePositionSequence=[item(ImagePositionPatient=[0, 0, 1])])
    segments = np.array([0, 1, 0, 1, 127, 30000, 2, 1, 3, 0, 0, 1, 65535], "<u2").tobytes()
    kinds = [
        {"SequenceOfUltrasoundRegions": [item(RegionSpatialFormat=1, **corners, **scale)]},
        {"FrameTimeVector": [0, 20.5, 30.5], "FrameIncrementPointer": 0x00181065, "CineRate": 30},
        {"FrameTime": None, "CineRate": 30, "PixelAspectRatio": [1, 1], "PixelSpacing": [0.25, 0.25]},
        {"WindowCenter": [128, 127], "WindowWidth": [256, 254], "RescaleSlope": 1, "RescaleIntercept": 0},
        {"VOILUTSequence": [voi_lut(range(256))], "PerFrameFunctionalGroupsSequence": [plane] * 3},
        palette([bytes(range(16))] * 3, (15, 0, 8)),
        palette([segments] * 3, kind="Segmented"),
    ]
    frames = picture(3, 4, 4, bits=8)
    return [write_loop(folder / "seed.dcm", frames, **kind).read_bytes() for kind in kinds]


def label(data, folder):
    (folder / "in.dcm").write_bytes(data)
    with Instance(folder / "in.dcm") as source:
        pixels, changes = Pixels(source), Changes()
        loop = read_loop(pixels)
        assert len(list(loop.pictures)) == len(loop.durations_ms)
        assert 0 < loop.geometry.frame_rate <= 10_001
        describe_video(changes, pixels, *loop.shape)
        write_instance(folder / "out.dcm", source, source.syntax, changes)


_REFUSALS = (DicomError, UnreadablePixelsError, CodecError, DeclinedError)
TARGETS = [Target("video-attributes", seeds, label, _REFUSALS, _TOKENS, quick_inputs=300)]
