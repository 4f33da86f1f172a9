"""A decoder for JPEG groups, written from docs/archive-format-jpeg.md. It uses nothing of pacspress."""

import io
import struct
import zlib
from collections import defaultdict
from itertools import product

from tests.support.archive_format import jpeg
from tests.support.archive_format.arithmetic import Decoder

ZIGZAG = [
    (u, d - u) for d in range(15) for u in (range(d, -1, -1) if d % 2 else range(d + 1)) if max(u, d - u) < 8
]
M, E = 32752, (64, 91, 93, 94, 90, 78, 58, 31)


def read_group(fragment):
    """Its JPEG frames."""
    variant, deflated, stream = jpeg.sections(fragment, kind=8)
    count, _, checksum = struct.unpack_from("<HhL", fragment, 6)
    entries, decoder = io.BytesIO(zlib.decompress(deflated)), Decoder(stream)
    frames, components, blocks = [], [], {}
    for _ in range(count):
        form, length = struct.unpack("<BL", entries.read(5))
        held = entries.read(length)
        if form == 1:
            listed = sorted(
                ((c, scan) for scan in jpeg.scans(held) for c in scan.components), key=lambda x: x[0]
            )
            sizes = [jpeg.plane_size(scan, c) for c, scan in listed]
            if sizes != [each.size for each in components]:
                components = [Component(size, decoder, variant[0]) for size in sizes]
            planes = [components[c].plane(scan.steps.get(scan.frame[c][3], [1] * 64)) for c, scan in listed]
            blocks = {(c, *place): block for c, plane in enumerate(planes) for place, block in plane.items()}
        frames.append(jpeg.write_jpeg(held, blocks) if form else held)
    assert decoder.is_at_end()
    assert zlib.crc32(b"".join(frames)) == checksum
    return frames


def clamp(x, m):
    return max(-m, min(x, m))


def weighted(weights, inputs):
    return (2**19 + sum(w * x for w, x in zip(weights, inputs, strict=True))) >> 20


class Block:
    def __init__(self):
        self.previous = self.earlier = self.mean = [0] * 64
        self.unchanged = self.last = 0
        self.clear()

    def clear(self):
        self.error = defaultdict(int)
        self.right, self.bottom, self.products, self.squares = [0] * 8, [0] * 8, 0, 0


class Component:
    def __init__(self, size, decoder, fast):
        self.size, self.decoder, self.fast, self.first = size, decoder, fast, True
        self.blocks, self.counters = defaultdict(Block), {}
        self.new_weights()

    def new_weights(self):
        self.w = [[2**16 * n for n in (10, 0, 0, 2 if u else 5, 2 if v else 5, 12)] for u, v in ZIGZAG]
        self.s, self.uses = [[2**17] * 8 for _ in ZIGZAG], [0] * 64

    def bit(self, *context):
        return self.decoder.counted(self.counters, context)

    def plane(self, steps):
        self.q = [max(1, min(step, 255)) for step in steps]
        plane = {place: self.block(*place) for place in product(*map(range, self.size))}
        if self.first:
            self.new_weights()
        self.first = False
        return plane

    def block(self, y, x):
        near = [self.blocks[y + dy, x + dx] for dy, dx in ((0, -1), (-1, 0), (-1, 1), (0, 0), (0, 1), (1, 0))]
        left, above, _, own, _, _ = near
        if not self.first and self.bit("unchanged", own.last < 2, *(each.unchanged for each in near)):
            own.unchanged = 1
            own.clear()
            return own.previous
        c, self.e, self.left_gap, self.top_gap = [0] * 64, defaultdict(int), left.right[:], above.bottom[:]
        own.right, own.bottom = [0] * 8, [0] * 8
        own.products, own.squares = (
            5 * (left.products + above.products) >> 4,
            5 * (left.squares + above.squares) >> 4,
        )
        for d in range(15):
            if d and not self.goes_on(d, c, near):
                break
            last, gain = d, clamp(own.products // ((own.squares >> 8) + 49152), 512)
            for k in (k for k in range(64) if sum(ZIGZAG[k]) == d):
                c[k] = (self.quick if self.fast and k > 2 else self.careful)(k, gain, near)
        own.earlier = c if self.first else own.previous
        own.mean = [
            16 * n if self.first else m + ((3 * (16 * n - m) + 8) >> 4)
            for n, m in zip(c, own.mean, strict=True)
        ]
        own.error = defaultdict(int, {at: (3 * self.e[at] + own.error[at]) >> 2 for at in ZIGZAG})
        own.previous, own.unchanged, own.last = c, 0, last
        return c

    def goes_on(self, d, c, near):
        def count(values, diagonals):
            return sum(n != 0 for n, at in zip(values, ZIGZAG, strict=True) if sum(at) in diagonals)

        remaining = [0, 1, 2, 3, 3, 4, 4, 4, 5][min(8, count(near[3].previous, range(d, 15)))]
        further = sum((each.last >= d) + (each.last > d + 1) for each in near[:2])
        return self.bit(
            "goes_on", self.first, remaining, further, min(count(c, [d - 1]), 3), min(count(c, [d - 2]), 2)
        )

    def quick(self, k, gain, near):
        (u, v), own, e = ZIGZAG[k], near[3], self.e
        x0 = 16 * own.previous[k]
        around = sum(near[n].error[u, v] for n in (0, 1, 3)) + e[u - 1, v] + e[u, v - 1]
        return self.value(
            k, own, x0, 0, clamp(x0 * gain >> 8, M), min(1 + ((3 * around + abs(x0)) >> 4), 4095)
        )

    def careful(self, k, gain, near):
        (u, v), own, e, q = ZIGZAG[k], near[3], self.e, self.q[k]
        p = 16 * own.previous[k]
        x = [p if k else 0, 16 * own.earlier[k] - p, own.mean[k] - p]
        x += [clamp(gap * (65536 // q) >> 22, M) for gap in (self.left_gap[v], self.top_gap[u])]
        x += [0 if self.fast else x[0] * gain >> 8]
        t = p - x[0] + weighted(self.w[k][:3], x[:3])
        temporal, whole = clamp(t, M), clamp(t + weighted(self.w[k][3:], x[3:]), M)
        y = [
            sum(each.error[u, v] for each in near[:2]) >> 1,
            sum(each.error[u + 1, v] + each.error[u, v + 1] for each in near[:2]) >> 2,
            sum(each.error[u, v] for each in near[2:]) >> 2,
            (e[u - 1, v] + e[u, v - 1]) >> 1,
            (e[u - 2, v] + e[u - 1, v - 1] + e[u, v - 2]) >> 1,
            abs(temporal if k else x[3] - x[4]) >> 1,
            abs(whole - temporal),
            32,
        ]
        spread = max(1, min(weighted(self.s[k], y), 4095))
        c = self.value(k, own, x[0], temporal, whole, spread)
        i, miss = (16 * c - temporal) * q, 16 * c - whole
        self.left_gap[v] -= E[u] * i
        self.top_gap[u] -= E[v] * i
        own.right[v] += (-1) ** u * E[u] * i
        own.bottom[u] += (-1) ** v * E[v] * i
        rate = 256 + 307200 // (min(self.uses[k], 4095) + 48)
        self.uses[k] += 1
        step = 168 * rate * miss * 2**16 // (sum(n * n for n in x) + 20 * spread**2 + 6 * miss**2 + 256)
        self.w[k] = [clamp(w + (step * n >> 16), 2**22) for w, n in zip(self.w[k], x, strict=True)]
        step = 16 * rate * min(abs(miss) - spread, 4 * spread) * 2**16 // sum(n * n for n in y)
        self.s[k] = [max(0, min(s + (step * n >> 16), 2**22)) for s, n in zip(self.s[k], y, strict=True)]
        return c

    def value(self, k, own, x0, temporal, whole, spread):
        c = nearest = (whole + 8) >> 4
        leaning, spread_class = whole - 16 * nearest, (spread**3).bit_length() - 1
        if self.bit("missed", spread_class, abs(leaning) // 3):
            away, n = self.bit("away", spread_class, abs(leaning) // 3), 0
            while n < 15 and self.bit("distance", spread_class, away, n):
                n += 1
            n, bits = (0, 12) if n == 15 else (n, (7 * spread >> 9).bit_length())
            for _ in range(bits):
                n = 2 * n + self.decoder.bit(32768)
            c = clamp(nearest - (n + 1) if (leaning < 0) != away else nearest + n + 1, 2047)
        self.e[ZIGZAG[k]] = abs(16 * c - whole)
        trust = x0 * (2**20 // (spread**2 + 32))
        own.products += trust * (16 * c - (0 if self.fast else temporal))
        own.squares += trust * x0
        return c
