"""A level, coded by splitting the range of levels in two until one is left.

For each split, a logistic mixer weighs what two distributions and the candidates say.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.codecs.archive.arithmetic import WHOLE, Coder, code_bit
from workers.codecs.archive.logistic import MOST_ODDS, POWERS, log2, squash
from workers.codecs.archive.pixel_model import candidates
from workers.codecs.archive.pixel_model.candidates import Candidates
from workers.codecs.archive.pixel_model.distributions import TOTAL_BITS, Distribution, mass_below
from workers.codecs.archive.pixel_model.levels import STEP_BITS, Axis
from workers.codecs.archive.pixel_model.planes import NONE, read
from workers.codecs.compiled import inlined

Weights = NDArray[np.int64]

SPREAD_CLASSES = 8
_MAIN, _ROUGH, _BIAS, _FIRST_CANDIDATE = range(4)
_INPUTS = _FIRST_CANDIDATE + candidates.COUNT
_TREE_NODES = 32
"""The first five splits are at quantiles of the prediction, and later ones in the middle."""
_NODES = _TREE_NODES + 16
_EVEN_MASS = 1 << 20
"""Shared equally among the levels, so that none is impossible."""
_FIRST_WEIGHT = 1 << 14
_MOST_DISSENT = 6 * 256
"""Of the rough distribution's log-odds from the main one's."""
_BIAS_INPUT = 192


def _quantile(node: int) -> int:
    """Where a node of the tree splits, in 16ths of the spread."""
    size = 1 << node.bit_length() - 1
    offset = 2 * node + 1 - 3 * size
    return 18 * offset // (size - abs(offset))


_QUANTILES = np.array([0, *map(_quantile, range(1, _TREE_NODES))], np.int32)
_LADDER = np.concatenate([POWERS << whole for whole in range(25)])
_SOFTPLUS = (np.searchsorted(_LADDER, _LADDER[:6144:4] + _LADDER[2048]) - 2048).astype(np.int32)
"""log2(1 + 2^x), for x from -8 to 16 in 64ths."""


class Mixer(NamedTuple):
    """An input's weight, in 65536ths, is the sum of one from each table."""

    by_node: Weights
    by_candidates: Weights
    evidence: Weights
    """The input of each candidate that is heard."""


class Prediction(NamedTuple):
    main: Distribution
    rough: Distribution
    spread: int
    spread_class: int
    excluded: int
    """A level that the pixel is known not to have, or `NONE`."""
    heard: int
    """How many candidates are worth an input."""
    strong: int
    """A bit for each candidate that is often right."""


def mixer() -> Mixer:
    by_node = np.zeros((SPREAD_CLASSES * _NODES, _INPUTS), np.int64)
    by_node[:, _ROUGH] = by_node[:, _FIRST_CANDIDATE:] = _FIRST_WEIGHT
    by_candidates = np.zeros((2 << candidates.COUNT, _INPUTS), np.int64)
    return Mixer(by_node, by_candidates, np.zeros(candidates.COUNT, np.int64))


@inlined
def code_level(
    coder: Coder, state: Mixer, axis: Axis, proposed: Candidates, prediction: Prediction, level: int
) -> tuple[int, int]:
    """The level, and the logarithm of the probability that the main distribution gave it."""
    main, rough, spread, spread_class, excluded, heard, strong = prediction
    top = len(axis.positions) - 1
    floor = 1 + _EVEN_MASS // (top + 1)
    by_candidates = state.by_candidates[np.uint64(2 * strong + (excluded != NONE))]
    main_gap, rough_gap = _mass_of(main, axis, excluded), _mass_of(rough, axis, excluded)
    main_low, main_high = 0, (1 << TOTAL_BITS) - main_gap
    rough_low, rough_high = 0, (1 << TOTAL_BITS) - rough_gap
    low, high, node = 0, top, 1
    while low < high:
        is_narrow = read(axis.edges, high + 1) - read(axis.edges, low) < 3 * spread >> 2
        if is_narrow and not strong and low > 0 and high < top:
            break
        split = _split(axis, main.centre, spread, node, low, high)
        main_split = mass_below(main, axis, split) - (main_gap if split > excluded else 0)
        rough_split = mass_below(rough, axis, split) - (rough_gap if split > excluded else 0)
        least_under, least_over = (split - low) * floor, (high + 1 - split) * floor
        under, over = log2(main_split - main_low + least_under), log2(main_high - main_split + least_over)
        rough_odds = log2(rough_high - rough_split + least_over) - log2(rough_split - rough_low + least_under)
        for each in range(heard):
            index = read(proposed.heard, each)
            candidate, odds = read(proposed.levels, index), read(proposed.odds, index)
            evidence = (
                _evidence(odds - (over if candidate >= split else under)) if low <= candidate <= high else 0
            )
            state.evidence[each] = evidence if candidate >= split else -evidence
        by_node = state.by_node[np.uint64(spread_class * _NODES + node)]
        bit = _code_mixed(
            coder, state, proposed, heard, by_node, by_candidates, over - under, rough_odds, level >= split
        )
        if bit:
            low, main_low, rough_low = split, main_split, rough_split
        else:
            high, main_high, rough_high = split - 1, main_split, rough_split
        node = 2 * node + bit if 2 * node < _TREE_NODES else min(max(node + 1, _TREE_NODES), _NODES - 1)
    log_probability = log2(main_high - main_low + floor) - 256 * TOTAL_BITS - log2(high + 1 - low)
    return _code_by_width(coder, axis, low, high, level), log_probability


@inlined
def _mass_of(distribution: Distribution, axis: Axis, level: int) -> int:
    return (
        0
        if level == NONE
        else mass_below(distribution, axis, level + 1) - mass_below(distribution, axis, level)
    )


@inlined
def _split(axis: Axis, centre: int, spread: int, node: int, low: int, high: int) -> int:
    """The first level of the upper part."""
    if node >= _TREE_NODES:
        return low + high + 1 >> 1
    step = centre + (spread * read(_QUANTILES, node) >> 4) >> STEP_BITS
    return max(low + 1, min(read(axis.nearest_edge, max(0, min(step, len(axis.nearest_edge) - 1))), high))


@inlined
def _evidence(odds_over_mass: int) -> int:
    """How much a candidate adds to the logarithm of the mass on its side."""
    return read(_SOFTPLUS, max(0, min(odds_over_mass + 256 * TOTAL_BITS + 2048, 6143)) >> 2)


@inlined
def _code_mixed(
    coder: Coder,
    state: Mixer,
    proposed: Candidates,
    heard: int,
    by_node: Weights,
    by_candidates: Weights,
    main_odds: int,
    rough_odds: int,
    bit: int,
) -> int:
    main_odds = max(-MOST_ODDS, min(main_odds, MOST_ODDS))
    inputs = main_odds, max(-_MOST_DISSENT, min(rough_odds - main_odds, _MOST_DISSENT)), _BIAS_INPUT
    total = 0
    for index in range(_FIRST_CANDIDATE):
        total += inputs[index] * (by_node[index] + by_candidates[index])
    for each in range(heard):
        slot = np.uint64(_FIRST_CANDIDATE + read(proposed.heard, each))
        total += state.evidence[each] * (by_node[slot] + by_candidates[slot])
    probability = squash(main_odds + (total >> 16))
    bit = code_bit(coder, probability, bit)
    error = bit * WHOLE - probability
    for index in range(_FIRST_CANDIDATE):
        step = inputs[index] * error + (1 << 15) >> 16
        by_node[index] += step
        by_candidates[index] += step
    for each in range(heard):
        slot = np.uint64(_FIRST_CANDIDATE + read(proposed.heard, each))
        step = state.evidence[each] * error + (1 << 14) >> 15
        by_node[slot] += step
        by_candidates[slot] += step
    return bit


@inlined
def _code_by_width(coder: Coder, axis: Axis, low: int, high: int, level: int) -> int:
    """Within a range that is narrow beside the spread, the density is all but even."""
    while low < high:
        split, end = low + high + 1 >> 1, read(axis.edges, high + 1)
        share = (end - read(axis.edges, split)) * WHOLE // (end - read(axis.edges, low))
        low, high = (split, high) if code_bit(coder, max(1, share), level >= split) else (low, split - 1)
    return low
