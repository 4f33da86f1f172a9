"""The arithmetic decoder and the logarithms of the archive format, written from its pages in docs/."""

from bisect import bisect_left
from functools import cache
from math import isqrt


class Decoder:
    def __init__(self, stream):
        self.stream, self.code, self.range, self.at = stream, int.from_bytes(stream[:4]), 2**32, 4

    def narrow(self, skipped, width):
        self.code, self.range = self.code - skipped, width
        while self.range < 2**24:
            self.code = 256 * self.code + self.stream[self.at]
            self.range, self.at = 256 * self.range, self.at + 1

    def bit(self, probability):
        split = (self.range * probability) >> 16
        bit = int(self.code < split)
        self.narrow(*((0, split) if bit else (split, self.range - split)))
        return bit

    def point(self):
        return min(self.code // (self.range >> 16), 65535)

    def interval(self, start, end):
        step = self.range >> 16
        self.narrow(step * start, (self.range if end == 65536 else step * end) - step * start)

    def number(self, bits):
        value = self.point() >> (16 - bits)
        self.interval(value * 2 ** (16 - bits), (value + 1) * 2 ** (16 - bits))
        return value

    def counted(self, counters, context):
        counter = counters.get(context, (32768, 0))
        bit = self.bit(counter[0])
        counters[context] = moved(counter, 65500 if bit else 36)
        return bit

    def is_at_end(self):
        return self.at == len(self.stream)


def moved(counter, target):
    p, uses = counter
    return p + (((target - p) * (327680 // (10 * uses + 16))) >> 15), min(uses + 1, 255)


def clamp(x, low, high):
    return max(low, min(x, high))


def powers():
    root, table = 2**33, [2**32]
    for _ in range(8):
        root = isqrt(root * 2**32)
    for _ in range(255):
        table.append((table[-1] * root) >> 32)
    return table


T = powers()


def power(x):
    return T[x % 256] * 2 ** (x >> 8)


def exp2(x):
    assert x >= 0
    return power(x) >> 32


def log2(v):
    w = v.bit_length() - 1
    return 256 * w + bisect_left(T, ((256 * v) >> w) * 2**24)


def squash(x):
    return 65536 - (max(1, 2**48 // (2**32 + power(min(x, 4095)))) if x >= 0 else squash(-x))


@cache
def stretch(p):
    return bisect_left(range(-4095, 4096), 16 * (p >> 4) + 8, key=squash) - 4095


@cache
def softplus(x):
    t = 4 * (clamp(x + 2048, 0, 6143) >> 2)
    return bisect_left(range(8192), power(t) + power(2048), key=power) - 2048
