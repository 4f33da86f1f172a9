from datetime import datetime

import pytest

from workers.settings import remote

FRIDAY, SATURDAY, SUNDAY, MONDAY = 3, 4, 5, 6  # of January 2025


@pytest.mark.parametrize(
    ("window", "inside", "outside"),
    [
        ("19:00-06:00", [(FRIDAY, 19, 0), (FRIDAY, 5, 59)], [(FRIDAY, 6, 0), (FRIDAY, 18, 59)]),
        ("Mon-Fri 20-5:30", [(SATURDAY, 5, 29), (MONDAY, 20, 0)], [(SATURDAY, 20, 0), (MONDAY, 1, 0)]),
        ("sat-sun", [(SATURDAY, 0, 0), (SUNDAY, 23, 59)], [(FRIDAY, 23, 59), (MONDAY, 0, 0)]),
        ("Sun-Mon 22:00-24:00", [(MONDAY, 23, 59)], [(MONDAY, 0, 0), (SATURDAY, 23, 0)]),
    ],
)
def test_a_window_belongs_to_the_day_on_which_it_opens(window, inside, outside):
    allowed = [remote.is_within_hours([window], datetime(2025, 1, *when)) for when in inside + outside]
    assert allowed == [True] * len(inside) + [False] * len(outside)


@pytest.mark.parametrize("text", ["", "nights", "19:00", "25:00-06:00", "08:00-08:00", "19:60-20:00"])
def test_what_is_no_window_is_refused(text):
    with pytest.raises(ValueError, match=r"written|between"):
        remote.Window.parse(text)
