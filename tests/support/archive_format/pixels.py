"""A decoder for pixel groups, written from docs/archive-format-pixels.md. It uses nothing of pacspress."""

import struct
import zlib
from collections import defaultdict
from functools import partial
from itertools import accumulate, product

from tests.support.archive_format.arithmetic import Decoder, clamp, log2
from tests.support.archive_format.default_model import NE, NEE, NN, NW, NWW, WW, DefaultModel, E, N, O, S, W

TAP_COUNTS = {  # by channel, and whether the frame is a later one: in the default model, and in the fast one
    (0, False): [(31, 0, 0, 0, 0), (18, 0, 0, 0, 0)],
    (0, True): [(16, 9, 1, 5, 0), (12, 9, 5, 0, 0)],
    (1, False): [(18, 13, 0, 0, 0), (10, 9, 0, 0, 0)],
    (1, True): [(12, 9, 5, 5, 0), (6, 9, 5, 5, 0)],
    (2, False): [(13, 9, 0, 0, 9), (6, 9, 0, 0, 9)],
    (2, True): [(11, 9, 1, 1, 9), (6, 9, 1, 1, 9)],
}
PLACES = sorted(product(range(-4, 5), repeat=2), key=lambda place: (place[0] ** 2 + place[1] ** 2, place))
EARLIER = [place for place in PLACES if place < (0, 0)]


class Plane(dict):
    """(y, x) gives (level, error, position)."""

    def __init__(self, rows, columns):
        self.rows, self.columns = rows, columns

    def __missing__(self, place):
        y, x = place
        if y < 0 or not self:
            return 0, 0, 0
        if y >= self.rows:
            return self[self.rows - 1, x]
        assert not 0 <= x < self.columns, "that pixel has not been decoded"
        return self[y - 1, 0] if x < 0 else self[y, self.columns - 1]


class Cursor:
    """A pixel, and what lies around it in the plane and its references."""

    def __init__(self, planes, role, taps, inside):
        self.planes, self.role, self.taps, self.inside = planes, role, taps, inside
        self.channel, self.y, self.x = role[0], 0, 0
        self.level, self.error, self.position = (partial(self._at, part) for part in range(3))

    def _at(self, part, place, plane="P"):
        return self.planes[plane][self.y + place[0], self.x + place[1]][part]

    def left_of(self, place):
        return self.level((place[0], place[1] - 1))

    def put(self, level, error, position=0):
        self.planes["P"][self.y, self.x] = level, error, position

    def pad(self):
        place = next((at for at in (NE, N) if (self.y + at[0], self.x + at[1]) in self.inside), W)
        self.put(self.level(place), self.error(place), self.position(place))


def read_group(kind, count, checksum, sections, shape, bits_allocated):
    """The frames back to back, as bytes or little-endian words."""
    (layout, packed_levels, earlier, stream), (rows, columns, samples) = sections, shape
    (first, fill), levels = struct.unpack_from("<BH", layout), zlib.decompress(packed_levels)
    size, inside = len(levels) // 3, mask(layout[3:], rows, columns)
    values = list(accumulate(levels[n] + 256 * levels[size + n] for n in range(size)))
    decoder = Decoder(stream)
    model = (DefaultModel if kind == 6 else FastModel)(decoder, levels[2 * size :])
    done, mean, width = (
        defaultdict(partial(Plane, rows, columns)),
        Plane(rows, columns),
        1 + bits_allocated // 16,
    )
    places, order, decoded = list(product(range(rows), range(columns))), (first, 1 - first, 2), b""
    for t, expected in zip(range(count), [*struct.unpack(f"<{count - 1}L", earlier), checksum], strict=True):
        if t:
            steps = {at: (done[t - 1, 0][at][2] - mean[at][2]) // min(t, 8) for at in places}
            mean.update({at: (0, 0, mean[at][2] + steps[at]) for at in places})
        for c in range(samples):
            references = [done[t, c - 1], done[t - 1, c], done[t - 1, c - 1], done[t, 0]]
            references = references if c else [done[t - 1, 0], done[t - 2, 0], mean, None]
            counts = zip("PABCD", TAP_COUNTS[c, t > 0][kind - 6], strict=True)
            taps = [(at, name) for name, n in counts for at in (EARLIER if name == "P" else PLACES)[:n]]
            planes = dict(zip("PABCD", [done[t, c], *references], strict=True))
            model.decode_plane(Cursor(planes, (c, t > 0), taps, inside), rows, columns)
        for at, sample in product(places, range(samples)):
            value = values[done[t, order.index(sample)][at][0]] if at in inside else fill
            decoded += (value % 256**width).to_bytes(width, "little")
        assert zlib.crc32(decoded) == expected
    assert decoder.is_at_end()
    return decoded


def mask(section, rows, columns):
    if not section:
        return set(product(range(rows), range(columns)))
    bits = "".join(f"{byte:08b}" for byte in zlib.decompress(section))
    places = product(range(rows), range(columns))
    return {(y, x) for y, x in places if bits[x : (y + 1) * columns : columns].count("1") % 2}


class Table:
    def __init__(self):
        self.starts, self.uses = [256 * (65504 * 9 * n // (8 * n + 32) + n) for n in range(33)], 0

    def symbol(self, decoder):
        point = decoder.point()
        symbol = max(n for n in range(32) if self.starts[n] >> 8 <= point)
        decoder.interval(self.starts[symbol] >> 8, self.starts[symbol + 1] >> 8)
        for n in range(32):
            target = 256 * (n if n <= symbol else 65504 + n)
            self.starts[n] += (target - self.starts[n]) >> ((self.uses + 4).bit_length() - 1)
        self.uses = min(self.uses + 1, 1020)
        return symbol


class FastModel:
    LEAST, EXTRA = [*range(24), 24, 26, 28, 32, 40, 56, 88], [0] * 24 + [1, 1, 2, 3, 4, 5, 6]

    def __init__(self, decoder, widths):
        self.decoder, self.top = decoder, len(widths) - 1
        self.tables, self.modes = defaultdict(Table), defaultdict(int)

    def decode_plane(self, at, rows, columns):
        weights, c = [self.decoder.number(11) - 1024 for _ in at.taps], at.channel
        for at.y in range(rows):
            mode = 0
            for k, start in enumerate(range(0, columns, 16)):
                segment = range(start, min(start + 16, columns))
                if any((at.y, x) in at.inside for x in segment):
                    table = self.tables["mode", c, mode, self.modes[c, k], self.modes[c, k + 1]]
                    mode = min(table.symbol(self.decoder), 4)
                else:
                    mode = 1
                self.modes[c, k] = mode
                for at.x in segment:
                    if mode:
                        at.put(at.level(*[(W,), (N,), (O, "A"), (O, "B")][mode - 1]), 0)
                    elif (at.y, at.x) in at.inside:
                        self.decode_pixel(at, weights)
                    else:
                        at.pad()

    def decode_pixel(self, at, weights):
        total, e = 128 + sum(w * at.level(*tap) for w, tap in zip(weights, at.taps, strict=True)), at.error
        situation, expected = self.situation(at, total)
        activity = 3 * (e(W) + e(N)) + sum(map(e, (WW, NN, NWW, NW, NE, NEE)))
        activity += 2 * e(O, "A") + e(E, "A") + e(S, "A")
        activity_class = (log2(activity + 8) - 768) >> 7
        shift = clamp((activity_class >> 1) - 3, 0, 10) if situation < 2 else 0
        sign = -1 if situation < 2 and total % 256 < 128 else 1
        symbol = self.tables["level", at.channel, situation, activity_class].symbol(self.decoder)
        if symbol == 31:
            level = min(self.decoder.number(8 if self.top < 256 else 16), self.top)
        else:
            bits = self.EXTRA[symbol] + shift
            n = self.LEAST[symbol] * 2**shift + (self.decoder.number(bits) if bits else 0)
            level = clamp(expected + sign * ((n + 1) >> 1) * (1 if n % 2 else -1), 0, self.top)
        at.put(level, abs(level - expected))

    def situation(self, at, total):
        near = (W, NW, N, NE)
        if all(at.level(place) == at.level(place, "A") for place in near):
            return 3, at.level(O, "A")
        if at.channel and all(at.level(place) == at.level(place, "B") for place in near):
            return 4, at.level(O, "B")
        if all(at.level(place) == at.left_of(place) for place in near):
            return 2, at.level(W)
        return 0 if 64 <= total % 256 <= 191 else 1, clamp(total >> 8, 0, self.top)
