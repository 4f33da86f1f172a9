"""Levels that a pixel may equal exactly, as in text, graphics and colour maps, and how far to trust each."""

from typing import NamedTuple

import numpy as np

from workers.codecs.archive import arithmetic
from workers.codecs.archive.logistic import squash, stretch
from workers.codecs.archive.pixel_model.planes import NONE, Plane, Words, read
from workers.codecs.archive.pixel_model.repeats import agrees, likeness
from workers.codecs.compiled import inlined

_WEST, _NORTH, _FIRST_REFERENCE, _SECOND_REFERENCE, _SLOPE, _RECALLED = range(6)
_PATTERNS = 4
"""What followed a pattern of neighbours last time is a candidate. See `_hash_patterns`."""
COUNT = _RECALLED + _PATTERNS
_SLOT_BITS = 16
_CONTEXTS = 256 * 4
_MOST_HITS = 7
_FIRST_TRUST = 6000
_HEARD_ODDS, _STRONG_ODDS = -1200, -400
"""Those of being right one time in 27, and one time in 4."""


class Candidates(NamedTuple):
    levels: Words
    """One that is negative is neither used nor judged."""
    contexts: Words
    odds: Words
    heard: Words
    """The indices of those that are right often enough to be worth an input to the mixer."""
    trust: Words
    """Counters: how much of the probability belongs to a candidate in a context."""
    memory: Words
    """What last followed each pattern: the level, above 8 bits of the pattern's hash and 3 of hits."""
    hashes: Words


def candidates() -> Candidates:
    levels, contexts, odds, heard = np.zeros((4, COUNT), np.int32)
    trust = arithmetic.counters(COUNT * _CONTEXTS, probability=_FIRST_TRUST) + 1
    memory = np.zeros(_PATTERNS << _SLOT_BITS, np.int32)
    return Candidates(levels, contexts, odds, heard, trust, memory, np.zeros(_PATTERNS, np.int32))


@inlined
def _hashed(running: int, level: int) -> int:
    return (running + level + 1) * 0x2F0B4C47 & 0xFFFFFFFF


@inlined
def _hash_patterns(hashes: Words, plane: Plane, at: int) -> None:
    """Of 3, 5 and 13 neighbours; and of the pixel's earlier channels, or else of its row."""
    levels, stride = plane.levels, plane.stride
    first, _, _, fourth = plane.references
    above, higher = at - stride, at - 2 * stride
    by_west = _hashed(0, read(levels, at - 1))
    running = _hashed(_hashed(by_west, read(levels, above)), read(levels, at + first))
    hashes[0] = running >> 8
    running = _hashed(_hashed(running, read(levels, above - 1)), read(levels, above + 1))
    hashes[1] = running >> 8
    for place in (at - 2, higher, above + 2, above - 2, higher + 1, higher - 1, at - 3, higher - stride):
        running = _hashed(running, read(levels, place))
    hashes[2] = running >> 8
    if plane.channel:
        running = _hashed(_hashed(0, read(levels, at + first)), read(levels, at + fourth))
    else:
        running = _hashed(_hashed(by_west, read(levels, at - 2)), read(levels, at - 3))
    hashes[3] = running >> 8


@inlined
def _slot(state: Candidates, pattern: int) -> int:
    return pattern << _SLOT_BITS | read(state.hashes, pattern) >> 8


@inlined
def _hits(state: Candidates, pattern: int, entry: int) -> int:
    return entry & _MOST_HITS if (entry >> 3 ^ read(state.hashes, pattern)) & 255 == 0 else 0


@inlined
def propose(state: Candidates, plane: Plane, at: int, row: int, column: int, flat: int, like: int) -> None:
    """Find each candidate's level and context. `flat` and `like` are as `repeats` gives them."""
    levels, found, contexts, above = plane.levels, state.levels, state.contexts, at - plane.stride
    first, second, third, _ = plane.references
    west, north, there = read(levels, at - 1), read(levels, above), at + first
    reference, other_reference = read(levels, there), read(levels, at + second)
    guide = there if plane.channel else above
    found[_WEST], found[_NORTH] = west, north
    found[_FIRST_REFERENCE], found[_SECOND_REFERENCE] = reference, other_reference
    found[_SLOPE] = west + read(levels, guide) - read(levels, guide - 1)
    _hash_patterns(state.hashes, plane, at)
    _recall(state, west, north, reference)

    recalled = found[_RECALLED + 1]
    unchanged = agrees(plane, there, (third if plane.channel else second) - first)
    was_exact = read(plane.errors, there) == 0
    contexts[_WEST] = flat | (recalled == west) << 5 | (column & 1) << 6 | agrees(plane, there, -1) << 7
    contexts[_NORTH] = (
        flat | (recalled == north) << 5 | (row & 1) << 6 | agrees(plane, there, -plane.stride) << 7
    )
    contexts[_FIRST_REFERENCE] = like | unchanged << 5 | (reference == west) << 6 | was_exact << 7
    contexts[_SECOND_REFERENCE] = (
        likeness(plane, at, second) | unchanged << 5 | (other_reference == west) << 6
    )
    contexts[_SLOPE] = flat | (like & 3) << 5 | (found[_SLOPE] == found[_RECALLED + 3]) << 7


@inlined
def _recall(state: Candidates, west: int, north: int, reference: int) -> None:
    found, contexts = state.levels, state.contexts
    for pattern in range(_PATTERNS):
        entry = read(state.memory, _slot(state, pattern))
        hits = contexts[_RECALLED + pattern] = _hits(state, pattern, entry)
        found[_RECALLED + pattern] = entry >> 11 if hits else west
    for pattern in range(_PATTERNS):
        level, following = found[_RECALLED + pattern], found[_RECALLED + (pattern + 1) % _PATTERNS]
        contexts[_RECALLED + pattern] |= (
            (level == west) << 3
            | (level == following) << 4
            | (level == north) << 5
            | (level == reference) << 6
        )


@inlined
def weigh(state: Candidates, spread_class: int, excluded: int) -> tuple[int, int]:
    """Look up each candidate's log-odds. Gives how many are heard, and a bit for each that is strong."""
    heard = strong = 0
    for index in range(COUNT):
        context = state.contexts[index] = index * _CONTEXTS + state.contexts[index] * 4 + spread_class
        if state.levels[index] == excluded:
            state.levels[index] = NONE
        odds = state.odds[index] = stretch(arithmetic.probability_of(read(state.trust, context)))
        strong |= (odds > _STRONG_ODDS) << index
        state.heard[np.uint64(heard)] = index
        heard += odds > _HEARD_ODDS
    return heard, strong


@inlined
def learn(state: Candidates, level: int, log_probability: int) -> None:
    """A candidate that was right earns the share of the credit that the prediction leaves it."""
    for index in range(COUNT):
        if state.levels[index] >= 0:
            share = squash(state.odds[index] - log_probability) if state.levels[index] == level else 0
            context = np.uint64(state.contexts[index])
            state.trust[context] = arithmetic.moved(state.trust[context], share)
    for pattern in range(_PATTERNS):
        slot = _slot(state, pattern)
        entry = read(state.memory, slot)
        hits = _hits(state, pattern, entry)
        if hits and entry >> 11 == level:
            entry += hits < _MOST_HITS
        elif hits > 3:
            entry += 3 - hits
        else:
            entry = level << 11 | (state.hashes[pattern] & 255) << 3 | 1
        state.memory[np.uint64(slot)] = entry
