"""Dividing a query's range of dates or times (PS3.4 C.2.2.2.5) into narrower ones."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

_DAY_SECONDS = 86_400
_UNIT_SECONDS = {2: 3600, 4: 60}
"""By the number of a time's digits."""
_FIRST_LIKELY_DAY = date(1990, 1, 1).toordinal()


@dataclass(frozen=True)
class Scale:
    """Values as whole numbers: days, or seconds."""

    parse: Callable[[str], int | None]
    format: Callable[[int], str]
    bounds: tuple[int, int]
    likely: Callable[[], tuple[int, int]]
    overlap: int
    """1 where values may have fractions, which would otherwise fall between two ranges."""
    narrowest_halved: int
    """A range that the peer does not answer is halved only down to this."""

    def is_honoured(self, text: str, values: Sequence[int]) -> bool:
        """Whether an answer keeps to its range. Not every peer matches on time."""
        low, high = self._ends(text)
        return all(low <= value <= high + self.overlap for value in values)

    def holds(self, text: str, value: int) -> bool:
        low, high = self._ends(text)
        return low <= value <= high

    def matches(self, text: str, value: int) -> bool:
        """Return whether a value is in a user's range. A time stands for all of its last unit."""
        low, high = self._ends(text)
        unit = _UNIT_SECONDS.get(len(text.rpartition("-")[2]), 1)
        return low <= value < high + self.overlap + unit

    def divide(self, text: str, values: Sequence[int], *, halve: bool) -> list[str]:
        """At the median of an answer's values, and at the middle too if `halve`. Empty if it cannot be."""
        low, high = self._ends(text)
        starts = set()
        if values:
            ordered = sorted(min(value, high) for value in values)
            median = ordered[len(ordered) // 2]
            starts |= {median - self.overlap, median + 1} if median == ordered[0] else {median}
        first, last = max(low, self.likely()[0]), min(high, self.likely()[1])
        if halve and last - first >= self.narrowest_halved:
            starts.add((first + last + 1) // 2)
        cuts = sorted(start for start in starts if low < start <= high)
        if not cuts or high - low <= self.overlap:
            return []
        given_low, _, given_high = text.partition("-")
        lows = [given_low, *map(self.format, cuts)]
        highs = [*(self.format(cut - 1 + self.overlap) for cut in cuts), given_high]
        return [a if a == b else f"{a}-{b}" for a, b in zip(lows, highs, strict=True)]

    def _ends(self, text: str) -> tuple[int, int]:
        first, dash, last = text.partition("-")
        low, high = self.parse(first), self.parse(last if dash else first)
        return self.bounds[0] if low is None else low, self.bounds[1] if high is None else high - self.overlap


def _day(text: str) -> int | None:
    digits = text.replace(".", "")  # ACR-NEMA's form
    try:
        return date.fromisoformat(digits).toordinal() if len(digits) == 8 and digits.isdigit() else None
    except ValueError:
        return None


def _second(text: str) -> int | None:
    found = re.match(r"([01]\d|2[0-3]):?([0-5]\d)?:?([0-5]\d)?", text, re.ASCII)
    return found and 3600 * int(found[1]) + 60 * int(found[2] or 0) + int(found[3] or 0)


SCALES = {
    "StudyDate": Scale(
        _day,
        lambda day: date.fromordinal(day).isoformat().replace("-", ""),
        (date.min.toordinal(), date.max.toordinal()),
        lambda: (_FIRST_LIKELY_DAY, date.today().toordinal()),
        overlap=0,
        narrowest_halved=1,
    ),
    "StudyTime": Scale(
        _second,
        lambda second: f"{second // 3600:02}{second // 60 % 60:02}{second % 60:02}",
        (0, _DAY_SECONDS - 1),
        lambda: (0, _DAY_SECONDS - 1),
        overlap=1,
        narrowest_halved=3600,
    ),
}
