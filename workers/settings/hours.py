"""Times of the week, as `pull_hours` has them: `19:00-06:00`, `Sat-Sun` or `Mon-Fri 20:00-05:00`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY = "|".join(_DAYS)
_WINDOW = re.compile(
    rf"(?:({_DAY})(?:-({_DAY}))?)? *(?:(\d\d?)(?::([0-5]\d))? *- *(\d\d?)(?::([0-5]\d))?)?", re.ASCII
)
_DAY_MINUTES = 24 * 60


@dataclass(frozen=True)
class Window:
    weekdays: frozenset[int]
    """Those on which it opens. It may close on the next."""
    start_minute: int
    minutes: int

    @classmethod
    def parse(cls, text: str) -> "Window":
        """Raises `ValueError`."""
        found = _WINDOW.fullmatch(text.strip().lower().replace("–", "-"))
        if found is None or not found[0]:
            raise ValueError("each is written 19:00-06:00, Sat-Sun or Mon-Fri 20:00-05:00")
        first, last = (_DAYS.index(found[1]), _DAYS.index(found[2] or found[1])) if found[1] else (0, 6)
        start = 60 * int(found[3] or 0) + int(found[4] or 0)
        end = 60 * int(found[5] or 24) + int(found[6] or 0)
        if start >= _DAY_MINUTES or end > _DAY_MINUTES or start == end:
            raise ValueError("a window lies between 00:00 and 24:00, and does not end when it starts")
        weekdays = frozenset((first + later) % 7 for later in range((last - first) % 7 + 1))
        return cls(weekdays, start, (end - start) % _DAY_MINUTES or _DAY_MINUTES)

    def holds(self, when: datetime) -> bool:
        days_later, minute = divmod(60 * when.hour + when.minute - self.start_minute, _DAY_MINUTES)
        return minute < self.minutes and (when.weekday() + days_later) % 7 in self.weekdays


def allow(windows: Sequence[str], when: datetime) -> bool:
    return not windows or any(Window.parse(each).holds(when) for each in windows)
