"""The default model of pixel groups, written from docs/archive-format-pixels.md, with that page's names."""

from bisect import bisect_right
from collections import defaultdict
from functools import partial, reduce
from itertools import accumulate, product
from operator import mul
from types import SimpleNamespace

from tests.support.archive_format.arithmetic import clamp, exp2, log2, moved, softplus, squash, stretch

NNN, NNW, NN, NNE = (-3, 0), (-2, -1), (-2, 0), (-2, 1)
NWW, NW, N, NE, NEE, NEEE = ((-1, right) for right in range(-2, 4))
WWW, WW, W, O, E = ((0, right) for right in range(-3, 2))  # noqa: E741
SW, S, SE = ((1, right) for right in range(-1, 2))


def bits(*flags):
    return sum(flag << n for n, flag in enumerate(flags))


def dot(one, other):
    return sum(map(mul, one, other))


def like(at, plane):
    w, n, ne, nw, ww, nn = (at.level(place) == at.level(place, plane) for place in (W, N, NE, NW, WW, NN))
    return bits(w, n, ne, nw, ww and nn)


class DefaultModel:
    def __init__(self, decoder, widths):
        self.decoder, self.edge = decoder, list(accumulate(widths, initial=0))
        self.positions = [(self.edge[n] + self.edge[n + 1]) >> 1 for n in range(len(widths))]
        self.predictors, self.spreads = defaultdict(Predictor), defaultdict(Spread)
        self.candidates, self.mixers = defaultdict(Candidates), defaultdict(partial(Mixer, self))
        self.repeats = defaultdict(lambda: SimpleNamespace(q=2**20, uses=0))

    def decode_plane(self, at, rows, columns):
        for at.y, at.x in product(range(rows), range(columns)):
            if (at.y, at.x) in at.inside:
                self.decode_pixel(at)
            else:
                at.pad()

    def decode_pixel(self, at):
        pairs = ((W, WW), (N, NW), (W, NW), (N, NE), (N, NN))
        flat = bits(*(at.level(one) == at.level(other) for one, other in pairs))
        predictor, spread, excluded = self.predictors[at.role], self.spreads[at.channel], None
        repeated, counter = self.repeat(at, flat)
        if counter and counter.q >= 7 * 2**18:
            if self.decoder.bit(counter.q >> 5):
                at.put(repeated, 0, self.positions[repeated])
                learn_repeat(counter, True)
                spread.by_column[at.x] = (7 * spread.by_column[at.x]) >> 3
                return
            excluded = repeated
        centre = clamp(predictor.predict(at), self.positions[0], self.positions[-1])
        spread.estimate(at, centre, predictor.mean, self.positions[-1])
        memory, proposed = self.candidates[at.channel], []
        if at.channel or flat % 8 or like(at, "A") % 4:
            proposed = memory.propose(at, flat, spread.spread_class, excluded)
        level, log_probability = self.mixers[at.channel].decode(at, centre, spread, proposed, excluded)
        position = self.positions[level]
        at.put(level, abs(position - centre), position)
        predictor.learn(at, spread.spread)
        spread.learn(at)
        if proposed:
            memory.learn(proposed, level, log_probability)
        if counter:
            learn_repeat(counter, level == repeated)

    def repeat(self, at, flat):
        own, a, e = at.level, partial(at.level, plane="A"), at.error
        if at.channel and a(O) == at.level(O, "C") and like(at, "B") == 31:
            source, s = 0, partial(at.level, plane="B")
        elif like(at, "A") == 31:
            source, s = 1, a
        elif flat == 31:
            source, s = 2, at.left_of
        else:
            return None, None
        context = (
            *(source, flat == 31, s(O) == own(W), a(O) == at.level(O, "B"), s(NEE) == own(NEE)),
            all(s(place) == own(place) for place in (WWW, NEEE, NNE, NNW)),
            *(a(O) == a(W) == a(N), e(O, "A") == 0, s(O) == 0, e(W) + e(NE) == 0, e(E, "A") + e(S, "A") == 0),
        )
        return s(O), self.repeats[at.channel, context]


def learn_repeat(counter, hit):
    counter.q += ((hit * (2**21 - 1) - counter.q) * (65536 // (counter.uses + 2)) + 65535 * hit) >> 16
    counter.uses = min(counter.uses + 1, 1023)


class Predictor:
    def __init__(self):
        self.strips = defaultdict(lambda: SimpleNamespace(w=[0] * 31, m=defaultdict(int), batch=[]))

    def predict(self, at):
        def mean(plane):
            w, n, nw, ne = (at.position(place, plane) for place in (W, N, NW, NE))
            return (3 * (w + n) + nw + ne) >> 3

        means = {plane: mean(plane) for plane in {plane for _, plane in at.taps}}
        self.mean, self.terms = (
            means["P"],
            [at.position(place, plane) - means[plane] for place, plane in at.taps],
        )
        return self.mean + ((dot(self.strips[at.x >> 5].w, self.terms) + 32768) >> 16)

    def learn(self, at, spread):
        terms, (left, strip, right) = (
            [*self.terms, at.position(O) - self.mean],
            (self.strips[(at.x >> 5) + n] for n in (-1, 0, 1)),
        )
        gain = exp2(6912 - (log2(spread**2 + (at.error(O) ** 2 >> 4) + (dot(terms, terms) >> 9) + 32) >> 1))
        strip.batch.append([(term * gain + 2**19) >> 20 for term in terms])
        if len(strip.batch) < 64:
            return
        b, strip.batch, q = list(zip(*strip.batch, strict=True)), [], [[0] * 32 for _ in range(32)]
        for i, j in product(range(32), repeat=2):
            strip.m[i, j] += (dot(b[i], b[j]) >> 5) - (strip.m[i, j] >> 3)
            q[i][j] = strip.m[i, j] + ((left.m[i, j] + right.m[i, j]) >> 2) + 2048 * (i == j)
        for _, i in product(range(3), range(31)):
            strip.w[i] = clamp(
                strip.w[i] + (65536 * q[i][31] - dot(q[i], strip.w)) // q[i][i], -(2**19), 2**19
            )


class Spread:
    def __init__(self):
        self.by_column, self.by_band = defaultdict(int), defaultdict(int)
        self.v = [65536 * n for n in (4, 3, 0, 1, 1, 1, 0, 0)]

    def estimate(self, at, centre, mean, highest):
        e, a, p = at.error, partial(at.error, plane="A"), at.position
        self.band = (centre * (2**30 // (highest + 1))) >> 24
        wide = sum(self.by_column[x] for x in range(at.x - 3, at.x + 5)) >> 3
        least = 40 + (wide >> 3)
        base, gradient = log2(wide + least), abs(p(W) - p(NW)) + abs(p(N) - p(NW)) + abs(p(N) - p(NE))

        def g(amount):
            return log2(amount + least) - base

        self.f = [
            g(3 * (2 * e(W) + 2 * e(N) + e(NW) + e(NE))),
            g(3 * sum(map(e, (WW, NWW, NEE, NNW, NN, NNE)))),
            (base - 2048) >> 2,
            g(4 * a(O) + 2 * sum(map(a, (W, E, N, S))) + sum(map(a, (NW, NE, SW, SE)))),
            g(self.by_band[self.band]),
            g(5 * gradient),
            g(16 * abs(centre - mean) + (wide >> 1)),
            256,
        ]
        self.log_spread = clamp(base - 1024 + (dot(self.v, self.f) >> 20), 0, 5120)
        self.spread, self.typical = exp2(self.log_spread), exp2(self.log_spread + 1024)
        self.log_rough = log2(5 * gradient + self.typical) - 1408
        self.spread_class = clamp((self.log_spread >> 8) - 2, 0, 7)

    def learn(self, at):
        bounded = min(16 * at.error(O), 6 * self.typical + 256)
        self.by_column[at.x] += (bounded - self.by_column[at.x]) >> 3
        self.by_band[self.band] += (bounded - self.by_band[self.band] + 32) >> 6
        surprise = min((at.error(O) * exp2(7168 - self.log_spread)) >> 20, 1024) - 256
        if self.log_spread > 0 or surprise > 0:
            steps = ((3 * surprise * f + 128) >> 8 for f in self.f)
            self.v = [clamp(v + step, -(2**24), 2**24) for v, step in zip(self.v, steps, strict=True)]


class Candidates:
    def __init__(self):
        self.memory = defaultdict(lambda: SimpleNamespace(level=0, check=0, count=0))
        self.counters = defaultdict(lambda: (6000, 1))

    def recall(self, at):
        own = at.level
        levels = [own(W), own(N), own(O, "A"), *map(own, (NW, NE, WW, NN, NEE, NWW, NNE, NNW, WWW, NNN))]
        last = [own(O, "A"), own(O, "D")] if at.channel else [own(W), own(WW), own(WWW)]
        for k, pattern in enumerate([levels[:3], levels[:5], levels, last]):
            h = reduce(lambda h, level: (h + level + 1) * 0x2F0B4C47 % 2**32, pattern, 0)
            entry, check = self.memory[k, h >> 16], (h >> 8) % 256
            yield entry, check, entry.count if entry.check == check else 0

    def propose(self, at, flat, spread_class, excluded):
        self.recalled = list(self.recall(at))
        west, north, a, b = at.level(W), at.level(N), partial(at.level, plane="A"), at.level(O, "B")
        r = [entry.level if hits else west for entry, _, hits in self.recalled]
        still = a(O) == (at.level(O, "C") if at.channel else b)
        slope = west + (a(O) - a(W) if at.channel else north - at.level(NW))
        rows = [
            (west, flat, r[1] == west, at.x % 2, a(O) == a(W)),
            (north, flat, r[1] == north, at.y % 2, a(O) == a(N)),
            (a(O), like(at, "A"), still, a(O) == west, at.error(O, "A") == 0),
            (b, like(at, "B"), still, b == west),
            (slope, flat, like(at, "A") % 4, slope == r[3]),
        ]
        for k, (_, _, hits) in enumerate(self.recalled):
            rows.append((r[k], hits, r[k] == west, r[k] == r[(k + 1) % 4], r[k] == north, r[k] == a(O)))
        keys = [(n, spread_class >> 1, *row[1:]) for n, row in enumerate(rows)]
        return [
            SimpleNamespace(
                level=level, key=key, odds=stretch(self.counters[key][0]), void=level < 0 or level == excluded
            )
            for (level, *_), key in zip(rows, keys, strict=True)
        ]

    def learn(self, proposed, level, log_probability):
        for each in proposed:
            if not each.void:
                target = squash(each.odds - log_probability) if each.level == level else 0
                self.counters[each.key] = moved(self.counters[each.key], target)
        for entry, check, hits in self.recalled:
            if hits and entry.level == level:
                entry.count = min(hits + 1, 7)
            elif hits > 3:
                entry.count = 3
            else:
                entry.level, entry.check, entry.count = level, check, 1


def student(a, k):
    sums = list(
        accumulate(((a**k * 2**40) // (a + (2 * n - 1023) ** 2) ** k for n in range(1024)), initial=0)
    )
    return [each * 2**30 // sums[-1] for each in sums]


MAIN, ROUGH = student(12000, 5), student(2500, 2)


class Distribution:
    def __init__(self, table, middle, log_scale, edge, excluded):
        self.table, self.middle, self.edge, self.excluded = table, middle, edge, excluded
        self.steepness, self.even = exp2(7168 - log_scale), 1 + 2**20 // (len(edge) - 1)

    def below(self, n):
        if n in (0, len(self.edge) - 1):
            return 2**30 if n else 0
        z = clamp((((self.edge[n] - self.middle) * self.steepness) >> 16) + 2**17, 0, 2**18 - 1)
        lower, upper = self.table[z >> 8 : (z >> 8) + 2]
        return lower + (((upper - lower) * (z % 256)) >> 8)

    def mass(self, i, j):
        has_gap = self.excluded is not None and i <= self.excluded <= j
        gap = self.below(self.excluded + 1) - self.below(self.excluded) if has_gap else 0
        return self.below(j + 1) - self.below(i) - gap

    def weight(self, i, j):
        return log2(self.mass(i, j) + (j + 1 - i) * self.even)


class Mixer:
    def __init__(self, model):
        self.decoder, self.edge, self.positions = model.decoder, model.edge, model.positions
        self.by_node = defaultdict(lambda: [0, 2**14, 0] + [2**14] * 9)
        self.by_strong = defaultdict(lambda: [0] * 12)

    def decode(self, at, centre, spread, proposed, excluded):
        edge, top, p = self.edge, len(self.positions) - 1, at.position
        main = Distribution(MAIN, centre, spread.log_spread, edge, excluded)
        rough = Distribution(
            ROUGH, sorted([p(W), p(N), p(W) + p(N) - p(NW)])[1], spread.log_rough, edge, excluded
        )
        strong = tuple(n for n, each in enumerate(proposed) if each.odds > -400)
        low, high, node = 0, top, 1
        while low < high:
            if (
                not strong
                and low > 0
                and high < top
                and edge[high + 1] - edge[low] < (3 * spread.spread) >> 2
            ):
                break
            split = self.split(node, low, high, centre, spread.spread)
            sets = self.by_node[spread.spread_class, node], self.by_strong[strong, excluded is None]
            b = self.mixed(inputs(main, rough, proposed, low, split, high), *sets)
            low, high = (split, high) if b else (low, split - 1)
            node = 2 * node + b if node < 16 else clamp(node + 1, 32, 47)
        log_probability = log2(main.mass(low, high) + main.even) - 7680 - log2(high + 1 - low)
        while low < high:
            split = (low + high + 1) >> 1
            share = (65536 * (edge[high + 1] - edge[split])) // (edge[high + 1] - edge[low])
            low, high = (split, high) if self.decoder.bit(max(1, share)) else (low, split - 1)
        return low, log_probability

    def split(self, node, low, high, centre, spread):
        if node >= 32:
            return (low + high + 1) >> 1
        size = 2 ** (node.bit_length() - 1)
        offset = 2 * node + 1 - 3 * size
        target = centre + ((spread * ((18 * offset) // (size - abs(offset)))) >> 4)
        return clamp(
            bisect_right(self.positions, 4 * clamp(target >> 2, 0, self.edge[-1] >> 2)), low + 1, high
        )

    def mixed(self, given, one, other):
        p = squash(given[0] + ((dot(given, one) + dot(given, other)) >> 16))
        b = self.decoder.bit(p)
        for i, each in enumerate(given):
            s = 16 if i < 3 else 15
            step = (each * (65536 * b - p) + 2 ** (s - 1)) >> s
            one[i], other[i] = one[i] + step, other[i] + step
        return b


def inputs(main, rough, proposed, low, split, high):
    under, over = main.weight(low, split - 1), main.weight(split, high)
    first = clamp(over - under, -4095, 4095)
    found = [first, clamp(rough.weight(split, high) - rough.weight(low, split - 1) - first, -1536, 1536), 192]
    for each in proposed:
        if each.odds <= -1200 or each.void or not low <= each.level <= high:
            found.append(0)
        elif each.level >= split:
            found.append(softplus(each.odds - over + 7680))
        else:
            found.append(-softplus(each.odds - under + 7680))
    return found
