"""One component of one frame, block by block. The same code encodes and decodes."""

import numpy as np

from workers.codecs.archive.arithmetic import Coder, code_counted, is_decoding, is_overrun
from workers.codecs.archive.jpeg_model import prediction
from workers.codecs.archive.jpeg_model.residuals import code_coefficient
from workers.codecs.archive.jpeg_model.state import (
    ACROSS,
    BORDER,
    DIAGONAL_STARTS,
    DIAGONALS,
    DOWN,
    FRACTION_BITS,
    Blocks,
    Contexts,
    History,
    Numbers,
    Scratch,
    Weights,
)
from workers.codecs.compiled import compiled, inlined, int64

_CAREFUL_DIAGONALS = 2
"""Even the fast variant predicts the three lowest frequencies with all its inputs but the gain."""
_REMAINING_CLASSES = np.array([0, 1, 2, 3, 3, 4, 4, 4, *[5] * 57], np.uint8)


@compiled
def code_plane(
    coder: Coder,
    blocks: Blocks,
    steps: Numbers,
    history: History,
    weights: Weights,
    contexts: Contexts,
    scratch: Scratch,
    is_first: bool,
    is_fast: bool,
) -> None:
    """In decoding, `blocks` starts as zeros. `steps` has the quantisation table, and under it 2^16 over that.

    No index depends on what the stream says, but through a clamp.
    """
    scratch.borders.fill(0)
    for row in range(blocks.shape[0]):
        if is_overrun(coder):
            return
        for column in range(blocks.shape[1]):
            if not is_first and _code_unchanged(coder, blocks, history, contexts, row, column):
                _repeat(blocks, history, scratch, row, column)
                continue
            last = _code_block(
                coder, blocks, steps, history, weights, contexts, scratch, row, column, is_first, is_fast
            )
            _remember(blocks, history, scratch, row, column, last, is_first)


@inlined
def _code_unchanged(
    coder: Coder, blocks: Blocks, history: History, contexts: Contexts, row: int, column: int
) -> int:
    """Around a loop's sector nothing changes. This block's flag and later ones are the last frame's."""
    differences = 0
    for k in range(0 if is_decoding(coder) else 64):
        differences |= blocks[row, column, k] ^ history.previous[row, column, k]
    flags, context = history.unchanged, int64(history.last_diagonal[row + 1, column + 1] < 2)
    for down, across in ((1, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 1)):
        context = context << 1 | flags[row + down, column + across]
    return code_counted(coder, contexts.unchanged, context, differences == 0)


@inlined
def _repeat(blocks: Blocks, history: History, scratch: Scratch, row: int, column: int) -> None:
    for k in range(64):
        blocks[row, column, k] = history.previous[row, column, k]
    scratch.borders[column + 1].fill(0)
    if not history.unchanged[row + 1, column + 1]:
        history.errors[row + 1, column + 1].fill(0)
        history.unchanged[row + 1, column + 1] = 1


@inlined
def _code_block(
    coder: Coder,
    blocks: Blocks,
    steps: Numbers,
    history: History,
    weights: Weights,
    contexts: Contexts,
    scratch: Scratch,
    row: int,
    column: int,
    is_first: bool,
    is_fast: bool,
) -> int:
    """Diagonal by diagonal, while a value other than zero is to come. Gives the last diagonal."""
    block, previous = blocks[row, column], history.previous[row, column]
    last = remaining = latest = second_latest = 0
    for k in range(64):
        last = max(last, DOWN[k] + ACROSS[k] if block[k] else 0)
        remaining += previous[k] != 0
    prediction.start_block(scratch, column)
    for diagonal in range(DIAGONALS):
        context = _goes_on_context(history, row, column, diagonal, remaining, latest, second_latest)
        if diagonal and not code_counted(coder, contexts.goes_on, 2 * context + is_first, last >= diagonal):
            return diagonal - 1
        gain, latest, second_latest = prediction.gain(scratch), 0, latest
        for k in range(DIAGONAL_STARTS[diagonal], DIAGONAL_STARTS[diagonal + 1]):
            is_quick = is_fast and diagonal >= _CAREFUL_DIAGONALS
            if is_quick:
                temporal = 0
                whole, spread = prediction.predict_quickly(history, scratch, row, column, k, gain)
            else:
                temporal, whole = prediction.predict_value(
                    history, weights, scratch, row, column, k, 0 if is_fast else gain, steps[1, k]
                )
                spread = prediction.predict_spread(history, weights, scratch, row, column, k, temporal, whole)
            block[k] = value = code_coefficient(coder, contexts, whole, spread, int64(block[k]))
            exact = value << FRACTION_BITS
            prediction.take_error(scratch, k, exact if is_fast else exact - temporal, exact - whole, spread)
            if not is_quick:
                prediction.take_edges(scratch, k, (exact - temporal) * steps[0, k])
                prediction.learn(weights, scratch, k, exact - whole, spread)
            latest, remaining = latest + (value != 0), remaining - (previous[k] != 0)
    return DIAGONALS - 1


@inlined
def _goes_on_context(
    history: History, row: int, column: int, diagonal: int, remaining: int, latest: int, second_latest: int
) -> int:
    """It counts values other than zero: from here on in the last frame, and in the last two diagonals."""
    left, above = history.last_diagonal[row + 1, column], history.last_diagonal[row, column + 1]
    further = (left >= diagonal) + (above >= diagonal) + (left > diagonal + 1) + (above > diagonal + 1)
    return int64(
        ((_REMAINING_CLASSES[remaining] * 5 + further) * 4 + min(latest, 3)) * 3 + min(second_latest, 2)
    )


@inlined
def _remember(
    blocks: Blocks, history: History, scratch: Scratch, row: int, column: int, last: int, is_first: bool
) -> None:
    block, previous, earlier = (
        blocks[row, column],
        history.previous[row, column],
        history.earlier[row, column],
    )
    mean, errors = history.mean[row, column], history.errors[row + 1, column + 1]
    for k in range(64):
        earlier[k] = block[k] if is_first else previous[k]
        previous[k] = block[k]
        mean[k] += ((int64(block[k]) << FRACTION_BITS) - mean[k]) * (16 if is_first else 3) + 8 >> 4
    for cell in range(len(errors)):
        errors[cell] = 3 * int64(scratch.errors[cell]) + errors[cell] >> 2
    for index in range(BORDER):
        scratch.borders[column + 1, index] = scratch.border[index]
    history.unchanged[row + 1, column + 1] = 0
    history.last_diagonal[row + 1, column + 1] = last
