"""Where a chart's marks go, in percent of its area from the top left, so that it fits any width."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from service.api.monitoring.savings import Period, Savings, Step
from service.dashboard import formats

_LABELS = {Period.DAY: "%H:%M", Period.WEEK: "%a %d", Period.MONTH: "%d %b", Period.YEAR: "%b"}
_TITLES = {Period.DAY: "%a %H:%M", Period.WEEK: "%a %d %b", Period.MONTH: "%a %d %b", Period.YEAR: "%B %Y"}
_LABEL_EVERY = {Period.DAY: 4, Period.WEEK: 1, Period.MONTH: 5, Period.YEAR: 2}
_MAX_POINTS = 1000
WORST_FRAME_DB = 3
"""How far one frame may lie below the loop's floor. The pipeline's own figure would bring in OpenCV."""

Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Bar:
    step: Step
    title: str
    x: float
    width: float
    input_height: float
    output_height: float


@dataclass(frozen=True)
class Bars:
    bars: list[Bar]
    x_ticks: Ticks
    y_ticks: Ticks


@dataclass(frozen=True)
class Line:
    points: str
    floor_y: float | None
    x_ticks: Ticks
    y_ticks: Ticks


def bytes_over_time(savings: Savings) -> Bars:
    steps, period = savings.steps, savings.period
    largest = max(max(step.input_bytes, step.output_bytes) for step in steps)
    marks = _round_marks(0, max(largest, 1000))
    slot, scale = 100 / len(steps), 100 / marks[-1]
    bars = [
        Bar(
            step,
            step.start.strftime(_TITLES[period]),
            round((index + 0.16) * slot, 2),
            round(0.68 * slot, 2),
            round(step.input_bytes * scale, 2),
            round(step.output_bytes * scale, 2),
        )
        for index, step in enumerate(steps)
    ]
    labelled = bars[:: -_LABEL_EVERY[period]]
    x_ticks = [
        (round(bar.x + bar.width / 2, 2), bar.step.start.strftime(_LABELS[period])) for bar in labelled
    ]
    return Bars(bars, x_ticks, [(round(100 - mark * scale, 2), formats.size(mark)) for mark in marks])


def psnr_by_frame(values: Sequence[float], loop_floor_db: float) -> Line:
    floor_db = max(0, loop_floor_db - WORST_FRAME_DB)
    bounds = [*values, *([floor_db] if floor_db else [])]
    marks = _round_marks(min(bounds) - 0.5, max(bounds) + 0.5)
    last = max(1, len(values) - 1)

    def y(value: float) -> float:
        return round(100 * (marks[-1] - value) / (marks[-1] - marks[0]), 2)

    # A long loop is thinned to the worst frame of each stretch, which is the one that matters.
    stride = math.ceil(len(values) / _MAX_POINTS)
    points = (
        f"{100 * at / last:.2f},{y(min(values[at : at + stride]))}" for at in range(0, len(values), stride)
    )
    frames = sorted({round(last * quarter / 4) for quarter in range(5)})
    return Line(
        " ".join(points),
        y(floor_db) if floor_db else None,
        [(round(100 * frame / last, 2), str(frame + 1)) for frame in frames],
        [(y(mark), f"{mark:g}\u00a0dB") for mark in marks],
    )


def _round_marks(low: float, high: float) -> list[float]:
    """About five multiples of 1, 2 or 5 times a power of ten, which reach past both ends."""
    rough = (high - low) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    return [round(n * step, 6) for n in range(math.floor(low / step), math.ceil(high / step) + 1)]
