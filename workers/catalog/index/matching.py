"""Attribute matching (PS3.4 C.2.2.2), as SQL. A query's text is only ever a bound parameter."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Column, ColumnElement, Text, and_, func, or_, true

from workers.catalog.index.keys import KEYS, Key
from workers.database.tables import index_studies
from workers.dicom import names
from workers.dicom.values import date_or_time

Condition = ColumnElement[bool]
MAX_CHARACTERS, MAX_UIDS, _MAX_VALUES = 1024, 10_000, 64
_TIME_DIGITS = 12
_DAY_START, _DAY_END = "000000000000", "235999999999"
STUDY_MOMENT = ("StudyDate", "StudyTime")


class QueryError(ValueError):
    """The query cannot be answered. The message names the attribute, and never quotes its value."""


def is_universal(value: str) -> bool:
    return not value.strip("* \0")


def uid_list(keyword: str, value: str) -> list[str]:
    """DIMSE parts UIDs with backslashes, and QIDO-RS with commas."""
    uids = list(dict.fromkeys(filter(None, (each.strip("\0 ") for each in re.split(r"[\\,]", value)))))
    if len(uids) > MAX_UIDS:
        raise QueryError(f"{keyword} lists more than {MAX_UIDS:,} UIDs, the limit")
    if re.search(r"[*?]", value):
        raise QueryError(f"{keyword} is a UID, and takes no wildcards")
    return [_checked(keyword, uid) for uid in uids]


@dataclass(frozen=True)
class Matcher:
    is_sqlite: bool
    fuzzy: bool = False
    """Each word of a name need only start a word of the stored one, in any order and without accents."""

    def condition(self, key: Key, column: Column[Any], value: str) -> Condition:
        """For a value that is not universal. Raises `QueryError`."""
        if key.vr == "UI":
            return column.in_(uid_list(key.keyword, value))
        text = _checked(key.keyword, value.strip("\0 "))
        if key.vr in ("DA", "TM"):
            return _within(column if key.vr == "DA" else _padded(column), *_range(key, text))
        values = [each.strip() for each in re.split(r"[\\,]" if key.vr == "CS" else r"\\", text)]
        if len(values) > _MAX_VALUES:
            raise QueryError(f"{key.keyword} lists more than {_MAX_VALUES} values, the limit")
        return or_(*(self._one(key, column, each) for each in values))

    def _one(self, key: Key, column: Column[Any], value: str) -> Condition:
        if key.vr == "PN":
            return self._name(column, value)
        if key.vr not in ("IS", "US"):
            return self.pattern(column, value) if re.search(r"[*?]", value) else column == value
        if not re.fullmatch(r"[+-]?[0-9]{1,10}", value) or abs(int(value)) >= 2**31:
            raise QueryError(f"{key.keyword} must be a whole number")
        return column == int(value)

    def _name(self, column: Column[Any], value: str) -> Condition:
        folded = column.table.c[f"{column.name}_folded"]
        exact = or_(*(self.pattern(folded, each) for each in names.patterns(value)))
        if not self.fuzzy or not (words := names.words(value)):
            return exact
        if len(words) > _MAX_VALUES:
            raise QueryError(f"a name has more than {_MAX_VALUES} words, the limit")
        stored = column.table.c[f"{column.name}_words"]
        return exact | and_(*(self.pattern(stored, f"* {word}*") for word in words))

    def pattern(self, column: Column[Any], pattern: str) -> Condition:
        """Only `*` and `?` are special, and case counts. SQLite's LIKE would ignore it."""
        pattern = re.sub(r"\*+", "*", pattern)
        if self.is_sqlite:
            return column.bool_op("GLOB")(pattern.replace("[", "[[]"))
        escaped = re.sub(r"[%_/]", r"/\g<0>", pattern)
        return column.like(escaped.replace("*", "%").replace("?", "_"), escape="/")


def date_time_ranges(match: Mapping[str, str]) -> dict[str, Condition]:
    """A range of dates with a range of times of the same form is one period (PS3.4 C.2.2.2.5).

    Gives a condition for each such time key, to stand in place of its own.
    """
    found = {}
    for keyword, value in match.items():
        date, time = KEYS.get(keyword), KEYS.get(keyword.removesuffix("Date") + "Time")
        if not (date and time and "-" in value and "-" in match.get(time.keyword, "")):
            continue
        days, hours = _range(date, value.strip()), _range(time, match[time.keyword].strip())
        if (
            list(map(bool, days)) == list(map(bool, hours))
            and date.column is not None
            and time.column is not None
        ):
            moment = date.column + _padded(func.coalesce(time.column, ""))
            found[time.keyword] = _within(moment, days[0] + hours[0], days[1] + hours[1])
    return found


def offset_minutes(text: str) -> int | None:
    """Return a Timezone Offset From UTC in minutes, or None if it is malformed. A URL may lose the plus."""
    found = re.fullmatch(r"([+-]?)(0[0-9]|1[0-4]):?([0-5][0-9])", text.strip())
    return found and int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3]))


def study_moment(match: Mapping[str, str], later_minutes: int) -> Condition:
    """Return the condition of Study Date and Time for studies whose clocks are so many minutes ahead."""
    date, time = (match.get(each, "").strip("\0 ") for each in STUDY_MOMENT)
    days = _range(KEYS["StudyDate"], date)
    hours = _range(KEYS["StudyTime"], time)
    whole_hours = hours[0] or _DAY_START, hours[1] or _DAY_END
    clock = _padded(index_studies.c.time)

    def period(times: tuple[str, str]) -> Condition:
        first, last = (day and _later(day + at, later_minutes) for day, at in zip(days, times, strict=True))
        return _within(index_studies.c.date + clock, first, last)

    if "-" in date and "-" in time and list(map(bool, days)) == list(map(bool, hours)):
        return period(whole_hours)
    first, last = (_later(f"20000102{each}", later_minutes)[8:] for each in whole_hours)
    passes_midnight = first > last and whole_hours[0] <= whole_hours[1]
    of_day = (or_ if passes_midnight else and_)(clock >= first, clock <= last)
    return and_(period((_DAY_START, _DAY_END)), of_day)


def _later(moment: str, minutes: int) -> str:
    """Add minutes to a date with a padded time."""
    try:
        day = datetime.strptime(moment[:8], "%Y%m%d")
    except ValueError:
        raise QueryError("StudyDate is not a day of the calendar") from None
    minutes += 60 * min(int(moment[8:10]), 23) + min(int(moment[10:12]), 59)
    try:
        return re.sub(r"\D", "", (day + timedelta(minutes=minutes)).isoformat())[:12] + moment[12:]
    except OverflowError:
        return moment


def _checked(keyword: str, text: str) -> str:
    if len(text) > MAX_CHARACTERS:
        raise QueryError(f"{keyword} is longer than {MAX_CHARACTERS:,} characters, the limit")
    if re.search("[\0\ud800-\udfff]", text):
        raise QueryError(f"{keyword} holds a character that no attribute can")
    return text


def _range(key: Key, text: str) -> tuple[str, str]:
    """An open end is empty. A time stands for all of its last unit: `1030` is that whole minute."""
    start, dash, end = (part.strip() for part in text.partition("-"))
    ends = (start, end if dash else start)
    first, last = (date_or_time(each, key.vr) if each and "-" not in each else "" for each in ends)
    if first is None or last is None or "-" in end:
        form = "YYYYMMDD" if key.vr == "DA" else "HHMMSS"
        raise QueryError(f"{key.keyword} must be {form}, or a range of such")
    if key.vr == "DA":
        return first, last
    return (
        first and first.replace(".", "").ljust(_TIME_DIGITS, "0"),
        last and last.replace(".", "").ljust(_TIME_DIGITS, "9"),
    )


def _padded(time: ColumnElement[str]) -> ColumnElement[str]:
    return func.substr(
        func.replace(time, ".", "", type_=Text) + "0" * _TIME_DIGITS, 1, _TIME_DIGITS, type_=Text
    )


def _within(value: ColumnElement[str], first: str, last: str) -> Condition:
    return and_(value >= first if first else true(), value <= last if last else true())
