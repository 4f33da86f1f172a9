"""A decoder for JPEG groups, written from docs/archive-format-jpeg.md. It uses nothing of pacspress."""

import io
import re
import struct
import zlib
from functools import cache
from itertools import product
from types import SimpleNamespace

from PIL import Image

MARKER, RESTART = re.compile(rb"\xff[\x80-\xcf\xd8-\xfe]"), re.compile(rb"\xff[\xd0-\xd7]")


def sections(fragment, kind):
    assert fragment[:6] == b"PPAG\2" + bytes([kind])
    assert zlib.crc32(fragment[:-4]) == int.from_bytes(fragment[-4:], "little")
    body, found = io.BytesIO(fragment[14:-4]), []
    while len(length := body.read(4)) == 4:
        found.append(body.read(int.from_bytes(length, "little")))
    return found


@cache
def typical_tables():
    """Those of T.81 annex K, which libjpeg writes unless it is asked for better ones."""
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "JPEG")
    parts = file.getvalue().split(b"\xff\xc4")[1:]
    return b"".join(part[2 : int.from_bytes(part[:2])] for part in parts)


def scans(image):
    """Each scan, with all that the segments before it say."""
    state, at = SimpleNamespace(codes={}, steps={}, interval=0), 2
    take_segment(state, 0xC4, typical_tables())
    while (found := MARKER.search(image, at)) and (marker := found[0][1]) != 0xD9:
        at = found.end() + (0 if marker == 0xD8 else max(2, int.from_bytes(image[found.end() :][:2])))
        payload = image[found.end() + 2 : at]
        take_segment(state, marker, payload)
        if marker == 0xDA:
            names, listed = bytes(each[0] for each in state.frame), payload[1:-3:2]
            places = range(len(names)) if names == listed else map(names.index, listed)
            tables = [(state.codes[n >> 4], state.codes.get(16 + n % 16)) for n in payload[2:-3:2]]
            following = MARKER.search(image, at)
            yield SimpleNamespace(
                **vars(state),
                components=dict(zip(places, tables, strict=True)),
                tail=payload[-3:],
                start=at,
                end=following.start() if following else len(image),
            )


def take_segment(state, marker, payload):
    if marker in (0xC0, 0xC1, 0xC3) and not hasattr(state, "frame"):
        state.precision, state.rows, state.columns = struct.unpack_from(">BHH", payload)
        state.frame = [(c, hv >> 4, hv & 15, q) for c, hv, q in struct.iter_unpack("3B", payload[6:])]
    elif marker == 0xDD:
        state.interval = int.from_bytes(payload[:2])
    while marker == 0xC4 and payload:
        lengths, codes, code = [n for n in range(1, 17) for _ in range(payload[n])], {}, 0
        for length, symbol in zip(lengths, payload[17:], strict=False):
            codes.setdefault(symbol, f"{code:016b}"[:length])
            code += 1 << 16 - length
        state.codes, payload = state.codes | {payload[0]: codes}, payload[17 + len(lengths) :]
    while marker == 0xDB and payload:
        layout = struct.Struct(">64H" if payload[0] >> 4 else "64B")
        state.steps = state.steps | {payload[0] & 15: layout.unpack_from(payload, 1)}
        payload = payload[1 + layout.size :]


def filled(image, fill):
    """With `fill(scan, its bytes)` in the place of each scan's bytes."""
    written, at = b"", 0
    for scan in scans(image):
        written, at = written + image[at : scan.start] + fill(scan, image[scan.start : scan.end]), scan.end
    return written + image[at:]


def coded_value(codes, zeros, value):
    size = value.bit_length()
    further = f"{value if value > 0 else value + (1 << size) - 1:0{size}b}" if size % 16 else ""
    return codes[zeros << 4 | size] + further


def stuffed(bits, inverted_padding):
    bits += f"{255 - inverted_padding:08b}"[8 - -len(bits) % 8 :]
    return int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0")


def plane_size(scan, component):
    """Rows and columns of blocks."""
    _, across, down, _ = scan.frame[component]
    width, height = (8 * max(each[n] for each in scan.frame) for n in (1, 2))
    if len(scan.components) == 1:
        return -(-scan.rows * down // height), -(-scan.columns * across // width)
    return -(-scan.rows // height) * down, -(-scan.columns // width) * across


def intervals(scan):
    """For each restart interval, its blocks as (component, row, column)."""
    factors = {c: scan.frame[c][1:3] if len(scan.components) > 1 else (1, 1) for c in scan.components}
    first, (across, down) = next(iter(factors.items()))
    rows, columns = plane_size(scan, first)
    units = [
        [(c, y * v + i, x * h + j) for c, (h, v) in factors.items() for i, j in product(range(v), range(h))]
        for y, x in product(range(rows // down), range(columns // across))
    ]
    step = scan.interval or len(units)
    return [[block for unit in units[at : at + step] for block in unit] for at in range(0, len(units), step)]


def write_jpeg(outline, blocks):
    """`blocks` maps (component, row, column) to 64 coefficients."""

    def fill(scan, rest):
        coded, listed = b"", intervals(scan)
        for number, interval in enumerate(listed, 1):
            bits, last = "", {}
            for place in interval:
                (dc, ac), block, zeros = scan.components[place[0]], blocks[place], 0
                bits += coded_value(dc, 0, (block[0] - last.get(place[0], 0) + 32768) % 65536 - 32768)
                last[place[0]] = block[0]
                for value in block[1:]:
                    if value:
                        bits += "".join(ac[0xF0] for _ in range(zeros // 16)) + coded_value(
                            ac, zeros % 16, value
                        )
                    zeros = 0 if value else zeros + 1
                bits += ac[0] if zeros else ""
            end = RESTART.search(rest, 1).end() if number < len(listed) else len(rest)
            coded, rest = coded + stuffed(bits, rest[0]) + rest[1:end], rest[end:]
        return coded

    return filled(outline, fill)


def read_coefficients(image):
    blocks = {}
    for scan in scans(image):
        parts = RESTART.split(image[scan.start : scan.end])
        for interval, part in zip(intervals(scan), parts, strict=False):
            bits, last = io.StringIO("".join(f"{n:08b}" for n in part.replace(b"\xff\0", b"\xff"))), {}
            for place in interval:
                blocks[place] = block = read_block(bits, *scan.components[place[0]])
                block[0] = last[place[0]] = block[0] + last.get(place[0], 0)
    return blocks


def read_block(bits, dc, ac):
    block = []
    while len(block) < 64:
        code, symbols = "", {code: symbol for symbol, code in (ac if block else dc).items()}
        while code not in symbols:
            code += "01"[int(bits.read(1))]
        zeros, size = divmod(symbols[code], 16)
        value = int("0" + bits.read(size), 2)
        value -= (1 << size) - 1 if size and value < 1 << size - 1 else 0
        block += [0] * (64 - len(block)) if block and not symbols[code] else [0] * zeros + [value]
    return block
