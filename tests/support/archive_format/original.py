"""Rebuilds an original, written from docs/archive-format-original.md. It uses nothing of pacspress."""

import hashlib
import io
import re
import struct
import zlib
from itertools import groupby

import imagecodecs
import numpy as np
import pydicom
from pydicom.encaps import generate_fragments

from tests.support.archive_format import jpeg


def read_original(path, frames):
    """`frames` are JPEG codestreams, or stored words: (frames, rows, columns, samples)."""
    data, dataset = path.read_bytes(), pydicom.dcmread(path)
    fragment = dataset.file_meta.get("PrivateInformation") or list(generate_fragments(dataset.PixelData))[-1]
    described, deflated = jpeg.sections(fragment, kind=9)
    pixels = pydicom.dcmread(path).get_item("PixelData")
    start = 144 + dataset.file_meta.FileMetaInformationGroupLength
    attributes = data[start : pixels.value_tell - 12] + data[pixels.value_tell + len(pixels.value) + 8 :]
    steps, frames = io.BytesIO(zlib.decompress(deflated)), iter(frames)
    written, reference, cursor = b"", attributes, 0
    while head := steps.read(9):
        operation, number, length = struct.unpack("<BiL", head)
        if operation == 0:
            written += steps.read(length)
        elif operation == 1:
            cursor += number + length
            written += reference[cursor - length : cursor]
        else:
            parameters, cursor = steps.read(length), 0
            reference = attributes if operation == 2 else CODINGS[number](next(frames), parameters)
    assert described == struct.pack("<Q", len(written)) + hashlib.sha256(written).digest()
    return written


def low_bits(frame, bits):
    return (frame.astype(int) % 2**bits).astype("u1" if bits <= 8 else "u2")


def samples(frame, parameters):
    arrangement, bits, word, lead = parameters
    if arrangement == 1:
        frame = np.moveaxis(frame, 2, 0)
    elif arrangement == 2:
        frame = np.array([(a[0], b[0], a[1], a[2]) for a, b in frame.reshape(-1, 2, 3)])
    if bits == 1:
        data = np.packbits([0] * lead + frame.ravel().tolist(), bitorder="little").tobytes()
    else:
        data = bytes(lead // 8) + (frame.astype(int) % 2**bits).astype(f"<u{frame.itemsize}").tobytes()
    return b"".join(data[at : at + word][::-1] for at in range(0, len(data) - word + 1, word))


def lossless_jpeg(frame, parameters):
    def fill(scan, _):
        lines = (low_bits(frame, scan.precision) >> scan.tail[2] % 16).reshape(scan.rows, scan.columns, -1)
        step, coded = scan.interval // scan.columns or scan.rows, b""
        for number, top in enumerate(range(0, scan.rows, step)):
            part, bits = lines[top : top + step].astype(int), ""
            for y, x in np.ndindex(part.shape[:2]):
                for component, (codes, _) in scan.components.items():
                    difference = int(part[y, x, component] - predicted(part[..., component], y, x, scan))
                    bits += jpeg.coded_value(codes, 0, (difference + 32768) % 65536 - 32768)
            coded += (bytes([0xFF, 0xD0 + (number - 1) % 8]) if number else b"") + jpeg.stuffed(bits, 0)
        return coded

    return jpeg.filled(parameters, fill)


def predicted(plane, y, x, scan):
    if not (x and y):
        return (
            plane[0, x - 1] if x else plane[y - 1, 0] if y else 2 ** (scan.precision - scan.tail[2] % 16 - 1)
        )
    a, b, c = plane[y, x - 1], plane[y - 1, x], plane[y - 1, x - 1]
    return [a, b, c, a + b - c, a + (b - c) // 2, b + (a - c) // 2, (a + b) // 2][scan.tail[0] - 1]


def rle(frame, parameters):
    planes = frame.astype(f">u{frame.itemsize}").view("u1").reshape(*frame.shape[:2], -1)
    offsets, body = [], b""
    for plane in np.moveaxis(planes, 2, 0):
        offsets.append(64 + len(body))
        code = rle_blocks if parameters == b"\x10" else rle_row
        body += b"".join(
            code(row.tobytes(), *parameters[1:]) for row in (plane if parameters[0] else [plane])
        )
        body += bytes(len(body) % 2)
    return struct.pack(f"<{len(offsets) + 1}L", len(offsets), *offsets).ljust(64, b"\0") + body


def rle_blocks(row):
    runs = []
    while row:
        equal = len(list(next(groupby(row[:128]))[1])) // 16 * 16
        equal = 0 if runs and runs[-1][0] > 129 else equal
        if equal:
            runs.append([257 - equal, row[0]])
        else:
            held = runs.pop()[1:] if runs and runs[-1][0] < 127 else []
            runs.append([len(held) + len(row[:16]) - 1, *held, *row[:16]])
        row = row[equal or 16 :]
    return b"".join(map(bytes, runs))


def rle_row(row, after_run, after_literal, thrifty):
    literals = b"".join(
        bytes([len(row[at : at + 128]) - 1]) + row[at : at + 128] for at in range(0, len(row), 128)
    )
    runs, in_literal, pairs = [], False, 0
    while row:
        equal = len(list(next(groupby(row[:128]))[1]))
        following = re.search(rb"(?s)(.)\1", row[2:])
        is_soon = in_literal and following and 0 < following.start() < 128 - 2 - len(runs[-1][1:])
        if equal == 2 and thrifty and not pairs and is_soon:
            equal, pairs = 1, pairs + 1
        if equal >= (after_literal if in_literal else after_run):
            runs.append([257 - equal, row[0]])
            row, in_literal = row[equal:], False
            continue
        if not in_literal or runs[-1][0] == 127:
            runs, pairs = [*runs, [-1]], 0
        runs[-1] = [runs[-1][0] + 1, *runs[-1][1:], row[0]]
        row, in_literal = row[1:], True
    coded = b"".join(map(bytes, runs))
    return literals if thrifty and len(coded) > len(literals) else coded


def jpeg_ls(frame, parameters):
    """By pyjpegls, which takes no thresholds."""
    from jpeg_ls import encode_buffer

    precision, mode, *_ = parameters
    scans = [frame] if mode else np.split(frame, frame.shape[2], axis=2)
    streams = (
        bytes(encode_buffer(low_bits(s, precision).tobytes(), *s.shape, precision, 0, mode)) for s in scans
    )
    starts = ((stream, stream.index(b"\xff\xda") + 2) for stream in streams)
    return b"".join(stream[at + stream[at + 1] : stream.rindex(b"\xff\xd9")] for stream, at in starts)


def jpeg_2000(frame, parameters):
    precision, signed, colour_transform, levels = parameters
    words = frame.view(f"i{frame.itemsize}") if signed else low_bits(frame, precision)
    options = {"bitspersample": precision, "resolutions": levels + 1, "mct": bool(colour_transform)}
    stream = imagecodecs.jpeg2k_encode(words, codecformat="j2k", reversible=True, planar=False, **options)
    return bytes(stream[stream.index(b"\xff\x90\0\x0a") + 14 : -2])


CODINGS = {
    0: lambda coded, _: coded,
    1: samples,
    2: lambda coded, outline: jpeg.write_jpeg(outline, jpeg.read_coefficients(coded)),
    3: lossless_jpeg,
    4: rle,
    5: jpeg_ls,
    6: jpeg_2000,
}
