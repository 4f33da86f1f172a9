"""Searching the index. A key of a level below the query's must fit some series or instance of the match."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, FromClause, Select, and_, case, func, or_, select

from workers.catalog import resolver
from workers.catalog.index import keys, matching, results
from workers.catalog.index.keys import KEYS, Key, Level
from workers.catalog.index.matching import Condition, Matcher, QueryError
from workers.catalog.index.results import Found
from workers.catalog.store import Store
from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.database.tables import instances as catalog
from workers.pipeline.models.report import Fidelity

_BATCH = 500
_NEWEST_FIRST = (
    func.coalesce(studies.c.date, "").desc(),
    func.coalesce(studies.c.time, "").desc(),
    studies.c.number.desc(),
)
_ORDER: dict[Level, tuple[ColumnElement[Any], ...]] = {
    Level.STUDY: _NEWEST_FIRST,
    Level.SERIES: (*_NEWEST_FIRST, series.c.series_number.nulls_last(), series.c.number),
}
_ORDER[Level.INSTANCE] = (
    *_ORDER[Level.SERIES],
    instances.c.instance_number.nulls_last(),
    instances.c.instance,
)


@dataclass(frozen=True)
class Query:
    level: Level
    match: Mapping[str, str] = field(default_factory=dict)
    """By keyword. One that cannot be matched is ignored: see `ignored`."""
    returned: Collection[str] = ()
    """Keywords. One that the index lacks, or of a lower level, is left out."""
    fuzzy: bool = False
    combined_date_time: bool = False
    timezone: str = ""
    """The offset from UTC in which Study Date and Study Time are meant. Empty: each study's own."""
    most_loss: Fidelity = Fidelity.LOSSLESS
    """An instance is listed as its result, under that one's new UID, if this allows the result."""

    @property
    def ignored(self) -> list[str]:
        return [keyword for keyword in self.restricting if not (keyword in KEYS and KEYS[keyword].is_matched)]

    @property
    def restricting(self) -> dict[str, str]:
        return {keyword: value for keyword, value in self.match.items() if not matching.is_universal(value)}

    def summary(self, matches: str) -> str:
        """For the audit log, which may hold UIDs, but no other value."""
        uids = [self.restricting.get(keys.UNIQUE[level], "") for level in (Level.STUDY, Level.SERIES)]
        within = "".join(f" {uid}" for uid in uids if uid.replace(".", "").isdecimal() and len(uid) <= 64)
        named = ", ".join(keyword for keyword in self.restricting if keyword in KEYS) or "no key"
        return f"{self.level.name.lower()} by {named}{within}: {matches}"


def find(store: Store, query: Query, limit: int | None = None, offset: int = 0) -> Iterator[Found]:
    """Newest study first, then by series and instance number. Raises `QueryError` at once."""
    with store.database.reading() as connection:
        numbers = connection.scalars(matches(store, query).limit(limit).offset(offset)).all()
    asked = query.restricting.get("SOPInstanceUID", "")
    reader = results.Reader(
        store, query.level, query.returned, query.most_loss, set(matching.uid_list("SOPInstanceUID", asked))
    )
    return (each for at in range(0, len(numbers), _BATCH) for each in reader.read(numbers[at : at + _BATCH]))


def count(store: Store, query: Query) -> int:
    with store.database.reading() as connection:
        found = matches(store, query).order_by(None).subquery()
        return connection.scalar(select(func.count()).select_from(found)) or 0


def studies_of_patient(store: Store, text: str) -> Select[str]:
    """The UIDs of the studies whose patient has this ID, or a name like it. Raises `QueryError`."""
    _require_patients(store, "PatientName")
    matcher = Matcher(store.database.is_sqlite, fuzzy=True)
    fits = or_(
        matcher.condition(KEYS["PatientName"], patients.c.name, text),
        matcher.condition(KEYS["PatientID"], patients.c.patient_id, text),
    )
    return select(studies.c.uid).join_from(studies, patients).where(fits)


def of_patient(store: Store, match: Mapping[str, str]) -> Condition:
    """Return the condition that an instance of the catalog is this patient's. Raises `QueryError`."""
    found = matches(store, Query(Level.INSTANCE, match)).with_only_columns(catalog.c.sop_instance_uid)
    return catalog.c.sop_instance_uid.in_(found.order_by(None).correlate(None))


def matches(store: Store, query: Query) -> Select[int]:
    """Return a query for the numbers of the rows that match.

    A patient's is that of the newest study that matches."""
    level, conditions = query.level, _conditions(store, query)
    if level < Level.INSTANCE and (lower := conditions.pop(Level.INSTANCE)):
        conditions[Level.SERIES].append(series.c.number.in_(_series_with(*lower)))
    if level < Level.SERIES and (lower := conditions.pop(Level.SERIES)):
        conditions[Level.STUDY].append(studies.c.number.in_(_studies_with(*lower)))
    where = [condition for each in conditions.values() for condition in each]
    if level is Level.PATIENT:
        _require_patients(store, "PATIENT level")
        newest = func.max(studies.c.number)
        patient = (
            patients.c.patient_id,
            patients.c.issuer,
            case((patients.c.patient_id.is_(None), patients.c.name)),
        )
        return (
            select(newest)
            .join_from(studies, patients)
            .where(*where)
            .group_by(*patient)
            .order_by(newest.desc())
        )
    tables: FromClause = results.JOINED[level]
    return select(results.NUMBER[level]).select_from(tables).where(*where).order_by(*_ORDER[level])


def _conditions(store: Store, query: Query) -> dict[Level, list[Condition]]:
    found: dict[Level, list[Condition]] = {level: [] for level in Level}
    of_one_item: list[Condition] = []
    of_moment: list[Condition] = []
    matcher = Matcher(store.database.is_sqlite, query.fuzzy)
    periods = matching.date_time_ranges(query.restricting) if query.combined_date_time else {}
    for keyword, value in query.restricting.items():
        if keyword not in KEYS or not (key := KEYS[keyword]).is_matched:
            continue
        if key.is_personal:
            _require_patients(store, keyword)
        condition = periods[keyword] if keyword in periods else _condition(matcher, key, value)
        if keyword in matching.STUDY_MOMENT:
            of_moment.append(condition)
        else:
            (of_one_item if keyword.startswith(keys.REQUESTS) else found[key.level]).append(condition)
    found[Level.STUDY] += _in_timezone(store, query, of_moment) if query.timezone else of_moment
    if of_one_item:
        found[Level.SERIES].append(series.c.number.in_(select(requests.c.series).where(*of_one_item)))
    return found


def _in_timezone(store: Store, query: Query, unadjusted: list[Condition]) -> list[Condition]:
    """Return the conditions of date and time for a query that names its time zone.

    A study that names no zone or no time is compared as it stands.
    """
    if (asked := matching.offset_minutes(query.timezone)) is None:
        raise QueryError("TimezoneOffsetFromUTC must be +HHMM or -HHMM")
    if not unadjusted:
        return []
    with store.database.reading() as connection:
        held = connection.scalars(select(studies.c.timezone).distinct()).all()
    zones = {zone: own for zone in held if (own := matching.offset_minutes(zone or "")) not in (None, asked)}
    adjusted = [
        (
            (studies.c.timezone == zone) & studies.c.time.is_not(None),
            matching.study_moment(query.restricting, (own or 0) - asked),
        )
        for zone, own in zones.items()
    ]
    return [case(*adjusted, else_=and_(*unadjusted))] if adjusted else unadjusted


def _condition(matcher: Matcher, key: Key, value: str) -> Condition:
    if key.column is None:
        member = keys.GATHERED[key.keyword]
        fits = _condition(matcher, member, value)
        of_series = fits if member.level is Level.SERIES else series.c.number.in_(_series_with(fits))
        return studies.c.number.in_(_studies_with(of_series))
    if key.keyword == "SOPInstanceUID":
        return key.column.in_(resolver.received_uids(matching.uid_list(key.keyword, value)))
    return matcher.condition(key, key.column, value)


def _series_with(*conditions: Condition) -> Select[int]:
    return select(instances.c.series).join_from(instances, catalog).where(*conditions).correlate(None)


def _studies_with(*conditions: Condition) -> Select[int]:
    return select(series.c.study).where(*conditions).correlate(None)


def _require_patients(store: Store, what: str) -> None:
    if not store.settings.store.index_patients:
        raise QueryError(f"{what} needs store.index_patients")
