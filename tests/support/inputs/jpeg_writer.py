"""Sequential JPEG of any sampling and scan layout, written bit by bit from T.81, and its odd forms."""

import struct
from itertools import product

import numpy as np

from tests.support.inputs.codestreams import lossy_jpeg
from tests.support.inputs.instances import picture, write_coded
from workers.codecs import syntaxes

AC_SYMBOLS = [0x00, 0xF0, *(zeros << 4 | size for zeros in range(16) for size in range(1, 11))]


def segment(marker, payload):
    return struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + bytes(payload)


def random_jpeg(rows, columns, sampling, *, interleaved=True, restart=0, pad="1", before_marker=b"", seed=0):
    """The stream, and its blocks: each component's, row by row, in zigzag order. Codes have 4 and 8 bits."""
    rng = np.random.default_rng(seed)
    widest, tallest = np.max(sampling, axis=0)
    together = interleaved and len(sampling) > 1
    planes = []
    for across, down in sampling:
        size = np.ceil([rows * down / tallest / 8, columns * across / widest / 8])
        size = np.ceil(size / (down, across)) * (down, across) if together else size
        shape = (*size.astype(int), 64)
        planes.append(rng.integers(-40, 41, shape) * (rng.random(shape) < rng.random((*shape[:2], 1)) ** 4))
    components = b"".join(bytes([n + 1, h << 4 | v, 0]) for n, (h, v) in enumerate(sampling))
    stream = b"\xff\xd8" + segment(0xDB, [0, *range(1, 65)])
    stream += segment(0xC0, struct.pack(">BHHB", 8, rows, columns, len(sampling)) + components)
    stream += segment(0xC4, [0x00, 0, 0, 0, 12, *bytes(12), *range(12)])
    stream += segment(0xC4, [0x10, *bytes(7), len(AC_SYMBOLS), *bytes(8), *AC_SYMBOLS])
    stream += segment(0xDD, struct.pack(">H", restart)) if restart else b""
    for listed in [range(len(planes))] if together else [[n] for n in range(len(planes))]:
        stream += segment(0xDA, [len(listed), *(byte for n in listed for byte in (n + 1, 0)), 0, 63, 0])
        units = _units(planes, {n: sampling[n] if together else (1, 1) for n in listed})
        for number, start in enumerate(range(0, len(units), restart or len(units))):
            stream += bytes([0xFF, 0xD0 + (number - 1) % 8]) if number else b""
            stream += _interval(units[start : start + (restart or len(units))], pad) + before_marker
    return stream + b"\xff\xd9", np.concatenate([plane.reshape(-1, 64) for plane in planes])


def _units(planes, sampling):
    first, (across, down) = next(iter(sampling.items()))
    return [
        [
            (n, planes[n][y * v + row, x * h + column].tolist())
            for n, (h, v) in sampling.items()
            for row, column in product(range(v), range(h))
        ]
        for y, x in product(range(planes[first].shape[0] // down), range(planes[first].shape[1] // across))
    ]


def _interval(units, pad):
    bits, last = "", {}
    for component, block in (each for unit in units for each in unit):
        difference, last[component] = block[0] - last.get(component, 0), block[0]
        bits += f"{difference.bit_length():04b}{_further_bits(difference)}"
        zeros = 0
        for value in block[1:]:
            if value:
                symbols = [0xF0] * (zeros // 16) + [zeros % 16 << 4 | value.bit_length()]
                bits += "".join(f"{AC_SYMBOLS.index(symbol):08b}" for symbol in symbols) + _further_bits(
                    value
                )
            zeros = 0 if value else zeros + 1
        bits += "00000000" if zeros else ""
    bits += (pad * 7)[: -len(bits) % 8]
    return int(bits, 2).to_bytes(len(bits) // 8, "big").replace(b"\xff", b"\xff\0")


def _further_bits(value):
    size = value.bit_length()
    return f"{value if value > 0 else value + (1 << size) - 1:0{size}b}" if size else ""


def echo_loop(frames=5, rows=48, columns=64, *, colour=True):
    """A still surround, and a patch that changes from frame to frame."""
    loop = picture(1, rows, columns, samples=3 if colour else 1, bits=8, noise=6).repeat(frames, axis=0)
    patch = picture(frames, rows // 2, columns // 2, samples=3 if colour else 1, bits=8, noise=3, seed=1)
    loop[:, : rows // 2, : columns // 2] = patch
    return loop


def write_jpeg_loop(path, loop, coded=None, **attributes):
    model = "YBR_FULL_422" if loop.ndim == 4 else "MONOCHROME2"
    labels = {"PhotometricInterpretation": model, "LossyImageCompression": "01"} | attributes
    coded = coded or [lossy_jpeg(frame, subsampling=1) for frame in loop]
    return write_coded(path, loop, syntaxes.JPEG_BASELINE, coded, **labels)


def odd_frames():
    """Colour frames of 24 × 32, each with the form in which the archive's JPEG model should hold it."""
    loop = echo_loop(4, 24, 32)
    plain, stuffed = lossy_jpeg(loop[0], subsampling=1), {"restart": 2, "pad": "0", "before_marker": b"\xff"}
    return [
        (plain, "MODELLED"),
        (plain + b"trailing\0", "REPEATED"),
        (lossy_jpeg(loop[1], subsampling=1, restart_marker_rows=1), "MODELLED"),
        (lossy_jpeg(loop[1], progressive=True), "AS_IT_IS"),
        (lossy_jpeg(loop[2], subsampling=1, quality=40, optimize=True, comment="other tables"), "MODELLED"),
        (lossy_jpeg(loop[3], subsampling=1)[:-2], "MODELLED"),
        (plain[:-150], "AS_IT_IS"),
        (lossy_jpeg(loop[3], subsampling=2), "MODELLED"),
        (random_jpeg(24, 32, [(1, 2), (1, 1), (1, 1)], interleaved=False, **stuffed)[0], "MODELLED"),
        (lossy_jpeg(loop[0, :16]), "AS_IT_IS"),
        (b"no JPEG", "AS_IT_IS"),
    ]


def lossless_in_bytes(frame, samples="u1", first=128, differences="i2"):
    """First-order lossless JPEG of a grey frame, from an encoder that computes in these integer types."""
    values = frame.astype(samples).astype(int)
    steps = np.diff(values, axis=1, prepend=np.array([first, *values[:-1, 0]])[:, None]).astype(differences)
    bits = "".join(f"{step.bit_length():04b}{_further_bits(step)}" for step in steps.ravel().tolist())
    bits += "1" * (-len(bits) % 8)
    stream = b"\xff\xd8" + segment(0xC3, struct.pack(">BHH4B", 8, *frame.shape, 1, 1, 0x11, 0))
    stream += segment(0xC4, [0, 0, 0, 0, 12, *bytes(12), *range(12)]) + segment(0xDA, [1, 1, 0, 1, 0, 0])
    return stream + int(bits, 2).to_bytes(len(bits) // 8, "big").replace(b"\xff", b"\xff\0") + b"\xff\xd9"
