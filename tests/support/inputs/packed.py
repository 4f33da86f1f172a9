"""Files that are mostly not pixels, and packed files made by hand."""

import hashlib
import lzma

import numpy as np
import pydicom

from tests.support.inputs.instances import dataset, picture, save
from workers.codecs import syntaxes
from workers.dicom.output import writing
from workers.dicom.parsing.packed import Content


def signal(samples=4000, channels=12):
    """Interleaved channels of 16 bits that each drift slowly."""
    steps = np.random.default_rng(0).integers(-3, 4, (samples, channels))
    return (steps.cumsum(axis=0) + 900 * np.arange(channels)).astype("<i2").tobytes()


def write_with_raw_data(path, raw=None, *, has_pixels=True, **attributes):
    """An instance with a long private value, at (0009,1001)."""
    made = dataset(picture(2, 32, 32), **attributes)
    made.private_block(9, "RAW", create=True).add_new(1, "OB", raw or signal())
    if not has_pixels:
        del made[0x00280000:]
    return save(path, made)


def write_packed(path, inside, *, size=None, stream=None, uid=None):
    data, made = inside.read_bytes(), pydicom.dcmread(inside)
    last = Content(True, size or len(data), hashlib.sha256(data).digest()).fragment()
    uids = made.SOPClassUID, uid or made.SOPInstanceUID
    writing.write_bare(path, *uids, syntaxes.ARCHIVE, [stream or lzma.compress(data, preset=0), last])
    return path
