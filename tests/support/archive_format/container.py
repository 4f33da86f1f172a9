"""A decoder for the archive syntax, written from docs/archive-format.md. It uses nothing of pacspress."""

import io
import struct
import zlib

import av
import imagecodecs
import numpy as np
import pydicom
from pydicom.encaps import generate_fragments

from tests.support.archive_format import pixels

STILLS = {1: imagecodecs.jpegls_decode, 2: imagecodecs.jpeg2k_decode, 3: imagecodecs.jpegxl_decode}


def read_file(path):
    """The stored words, unsigned: (frames, rows, columns, samples)."""
    dataset = pydicom.dcmread(path)
    table, *groups = generate_fragments(dataset.PixelData)
    assert not table
    groups = [group for group in groups if group[5] != 9]  # the record of the original
    shape = (dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    return np.concatenate([read_group(group, shape, dataset.BitsAllocated) for group in groups])


def read_group(data, shape, bits_allocated):
    magic, version, codec, count, centre, checksum = struct.unpack_from("<4sBBHhL", data)
    assert (magic, version) == (b"PPAG", 1 if codec <= 5 else 2)
    assert zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    body = io.BytesIO(data[14:])

    def section():
        return body.read(int.from_bytes(body.read(4), "little"))

    modulus, word = (65536, "<u2") if bits_allocated == 16 else (256, "u1")
    if codec in (6, 7):
        sections = [section() for _ in range(4)]
        decoded = pixels.read_group(codec, count, checksum, sections, shape, bits_allocated)
        return np.frombuffer(decoded, word).reshape(count, *shape)

    recipe = io.BytesIO(zlib.decompress(section()))
    entries = [struct.unpack("<hBB", recipe.read(4)) for _ in range(count)]
    steps = []
    while head := recipe.read(5):
        target, shift, terms = struct.unpack("<HBH", head)
        steps.append((target, shift, list(struct.iter_unpack("<Hh", recipe.read(4 * terms)))))
    if codec in STILLS:
        pictures = [STILLS[codec](section()).reshape(shape) for _ in range(count)]
    else:
        pictures = list(video(section(), "hevc" if codec == 4 else "h264", shape, entries[0][1]))

    planes = []
    for picture, (base, _, spare) in zip(pictures, entries, strict=True):
        plane = picture.astype(np.int32) * 2**spare
        for bit in range(spare):
            bits = np.unpackbits(np.frombuffer(zlib.decompress(section()), np.uint8))
            plane += bits[: plane.size].reshape(shape).astype(np.int32) << bit
        planes.append(wrap(plane + base))
    assert body.read()[:-4] in (b"", b"\0")
    for target, shift, terms in reversed(steps):
        total = 2**shift // 2 + sum(weight * planes[source] for source, weight in terms)
        planes[target] = wrap(planes[target] - total // 2**shift)
    frames = ((np.stack(planes) + centre) % modulus).astype(word)
    assert zlib.crc32(frames.tobytes()) == checksum
    return frames


def wrap(values):
    return (values + 32768) % 65536 - 32768


def video(stream, name, shape, depth):
    rows, columns, samples = shape
    with av.open(io.BytesIO(stream), format=name) as container:
        for frame in container.decode(video=0):
            assert (frame.height, frame.width) == tuple(max(64, -(-n // 8) * 8) for n in (rows, columns))
            y, *uv = (
                np.frombuffer(plane, "u1" if depth == 8 else "<u2").reshape(plane.height, -1)[:rows, :columns]
                for plane in frame.planes[:samples]
            )
            outer = [(each.astype(int) + y + 2 ** (depth - 1)) % 2**depth for each in uv]
            yield np.dstack([*outer[:1], y, *outer[1:]])
