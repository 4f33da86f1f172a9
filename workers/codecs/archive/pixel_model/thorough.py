"""The default model, which gives the smallest result."""

from typing import NamedTuple

from workers.codecs.archive.arithmetic import Coder, is_overrun
from workers.codecs.archive.logistic import exp2
from workers.codecs.archive.pixel_model import candidates, mixing, planes, predictor, repeats, spread
from workers.codecs.archive.pixel_model.distributions import HEAVY_TAILS, LIGHT_TAILS, distribution
from workers.codecs.archive.pixel_model.levels import Axis, Levels, axis_of
from workers.codecs.archive.pixel_model.planes import NONE, Plane, Role, Words, read
from workers.codecs.archive.pixel_model.predictor import Predictor
from workers.codecs.compiled import compiled, inlined

_TELLING_FLATNESS, _TELLING_LIKENESS = 0b00111, 0b00011
"""Where none of these neighbours are equal, the picture is noise, and candidates would only cost time."""


class _Channel(NamedTuple):
    repeats: Words
    spread: spread.Spread
    candidates: candidates.Candidates
    mixer: mixing.Mixer


class Model:
    def __init__(self, coder: Coder, levels: Levels) -> None:
        self._coder, self._axis = coder, axis_of(levels)
        self._channels: dict[int, _Channel] = {}
        self._predictors: dict[Role, Predictor] = {}

    def code(self, role: Role, plane: Plane) -> None:
        if role not in self._predictors:
            self._predictors[role] = predictor.predictor(plane.columns)
        if role.channel not in self._channels:
            parts = repeats.counters(), spread.spread(plane.columns), candidates.candidates(), mixing.mixer()
            self._channels[role.channel] = _Channel(*parts)
        taps = planes.taps(plane, predictor.TAP_COUNTS[role])
        _code_plane(
            self._coder, plane, self._axis, self._channels[role.channel], self._predictors[role], taps
        )


@compiled
def _code_plane(
    coder: Coder, plane: Plane, axis: Axis, state: _Channel, fit: Predictor, taps: planes.Taps
) -> None:
    top_level = len(axis.positions) - 1
    lowest, highest = read(axis.positions, 0), read(axis.positions, top_level)
    per_band = (spread.BANDS << 24) // (highest + 1)
    for row in range(plane.rows):
        if is_overrun(coder):
            return
        first = plane.start + row * plane.stride
        planes.begin_row(plane, first)
        for column in range(plane.columns):
            at = first + column
            if not planes.is_inside(plane, at):
                planes.pad(plane, at)
                continue
            level, excluded = read(plane.levels, at), NONE
            flat, like = repeats.flatness(plane, at), repeats.likeness(plane, at, plane.references[0])
            repeated, context = repeats.expected(plane, at, flat, like)
            if repeated != NONE and repeats.is_likely(state.repeats, context):
                if repeats.code_flag(coder, state.repeats, context, level == repeated):
                    repeats.learn(state.repeats, context, True)
                    spread.learn_repeat(state.spread, column)
                    planes.store(plane, at, repeated, read(axis.positions, repeated), 0)
                    continue
                excluded = repeated

            centre = max(lowest, min(predictor.predict(fit, plane, taps, at, column), highest))
            band = centre * per_band >> 24
            log_spread, log_slope = spread.estimate(
                state.spread, plane, at, column, band, centre - fit.means[0]
            )
            spread_class = max(0, min((log_spread >> 8) - 2, mixing.SPREAD_CLASSES - 1))
            heard = strong = 0
            proposes = plane.channel > 0 or flat & _TELLING_FLATNESS or like & _TELLING_LIKENESS
            if proposes:
                candidates.propose(state.candidates, plane, at, row, column, flat, like)
                heard, strong = candidates.weigh(state.candidates, spread_class >> 1, excluded)
            main = distribution(LIGHT_TAILS, centre, log_spread)
            rough = distribution(HEAVY_TAILS, _median_edge(plane, at), log_slope)
            prediction = mixing.Prediction(
                main, rough, exp2(log_spread), spread_class, excluded, heard, strong
            )
            level, log_probability = mixing.code_level(
                coder, state.mixer, axis, state.candidates, prediction, level
            )

            position = read(axis.positions, level)
            error = abs(position - centre)
            planes.store(plane, at, level, position, error)
            spread.learn(state.spread, column, band, log_spread, error)
            predictor.learn(fit, column, position, error, prediction.spread)
            if proposes:
                candidates.learn(state.candidates, level, log_probability)
            if repeated != NONE:
                repeats.learn(state.repeats, context, level == repeated)
        planes.end_row(plane, first + plane.columns - 1)


@inlined
def _median_edge(plane: Plane, at: int) -> int:
    """The predictor of JPEG-LS, which needs no learning and so holds at a first sharp edge."""
    west, north = read(plane.positions, at - 1), read(plane.positions, at - plane.stride)
    sloped = west + north - read(plane.positions, at - plane.stride - 1)
    return max(min(west, north), min(max(west, north), sloped))
