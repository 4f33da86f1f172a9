"""Packed files: the outer data set, the xz stream and the fragment that describes the file inside."""

import lzma

from tests.fuzz.engine import Target
from tests.fuzz.targets.pixels import UIDS
from tests.support.inputs.packed import signal, write_packed, write_with_raw_data
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance


def _inside(folder):
    return write_with_raw_data(folder / "inside.dcm", signal(20), has_pixels=False, **UIDS)


def seeds(folder):
    inside = _inside(folder)
    filters = [{"id": lzma.FILTER_DELTA, "dist": 24}, {"id": lzma.FILTER_LZMA2, "preset": 0}]
    streams = (None, lzma.compress(inside.read_bytes(), check=lzma.CHECK_NONE, filters=filters))
    return [write_packed(folder / "seed.dcm", inside, stream=each).read_bytes() for each in streams]


def unpack(data, folder):
    (path := folder / "packed.dcm").write_bytes(data)
    with Instance(path) as instance:
        if instance.packed:
            assert instance.read(instance.elements[0x00091001].value) == signal(20)


TOKENS = (b"PPAG\3", b"\xfd7zXZ\0", b"\xfe\xff\0\xe0", b"YZ")
TARGETS = [Target("archive-packed", seeds, unpack, (DicomError,), TOKENS, quick_inputs=300)]
