"""Bytes in, out and saved: over time, by modality and by profile."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from enum import StrEnum
from typing import Any

from pydantic import Field

from service.api.rest.models import Shown
from workers.catalog.store import Store
from workers.reporting import statistics
from workers.reporting.statistics import Total

_HOUR = 3600


class Period(StrEnum):
    DAY = "day"
    WEEK = "week"
    MONTH = "month"
    YEAR = "year"


class Amounts(Shown):
    jobs: int
    fallbacks: int = Field(description="Jobs whose profile's own method did not give the result.")
    input_bytes: int
    output_bytes: int
    saved_bytes: int


class Step(Amounts):
    start: datetime


class Share(Amounts):
    name: str


class Savings(Shown):
    """Of done jobs, trials apart, by the hour in which they ended."""

    period: Period
    total: Amounts
    all_time: Amounts
    steps: list[Step] = Field(description="24 hours, 7 or 30 days, or 12 months; the last is still running.")
    by_modality: list[Share] = Field(description="The largest saving first.")
    by_profile: list[Share]


def savings(store: Store, period: Period, now: datetime) -> Savings:
    """Days and months begin in the time zone of `now`."""
    starts = _starts(period, now)
    totals = statistics.by_period(store, [int(start.timestamp()) for start in starts])
    steps = [[total for total in totals if total.key[2] == index] for index in range(len(starts))]
    return Savings(
        period=period,
        total=Amounts(**_amounts(totals)),
        all_time=Amounts(**_amounts(statistics.sums(store, []))),
        steps=[Step(start=start, **_amounts(each)) for start, each in zip(starts, steps, strict=True)],
        by_modality=_shares(totals, 0),
        by_profile=_shares(totals, 1),
    )


def _starts(period: Period, now: datetime) -> list[datetime]:
    zone: tzinfo = now.tzinfo or UTC
    if period is Period.DAY:
        hour = int(now.timestamp()) // _HOUR * _HOUR
        return [datetime.fromtimestamp(hour - back * _HOUR, zone) for back in reversed(range(24))]
    if period is Period.YEAR:
        months = (divmod(now.year * 12 + now.month - 1 - back, 12) for back in reversed(range(12)))
        return [datetime(year, month + 1, 1, tzinfo=zone) for year, month in months]
    today = datetime(now.year, now.month, now.day, tzinfo=zone)
    return [today - timedelta(days=back) for back in reversed(range(7 if period is Period.WEEK else 30))]


def _amounts(totals: Sequence[Total]) -> dict[str, Any]:
    names = ("jobs", "fallbacks", "input_bytes", "output_bytes")
    sums = {name: sum(getattr(total, name) for total in totals) for name in names}
    sums["output_bytes"] -= sum(total.recoded_bytes for total in totals)
    return sums | {"saved_bytes": sums["input_bytes"] - sums["output_bytes"]}


def _shares(totals: Sequence[Total], position: int) -> list[Share]:
    groups = defaultdict(list)
    for total in totals:
        groups[total.key[position]].append(total)
    shares = (Share(name=name, **_amounts(group)) for name, group in groups.items())
    return sorted(shares, key=lambda share: -share.saved_bytes)
