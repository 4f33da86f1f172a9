"""The attributes of a search's matches."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    FromClause,
    RowMapping,
    Select,
    and_,
    func,
    null,
    or_,
    select,
)

from workers.catalog import reading, resolver
from workers.catalog.index import extraction, keys
from workers.catalog.index.keys import KEYS, Key, Level
from workers.catalog.reading import DamagedError, GoneError
from workers.catalog.records import StoredInstance, derived
from workers.catalog.store import Store
from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.database.tables import instances as catalog
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.pipeline.models.report import Fidelity

NUMBER = {
    Level.PATIENT: studies.c.number,
    Level.STUDY: studies.c.number,
    Level.SERIES: series.c.number,
    Level.INSTANCE: instances.c.instance,
}
JOINED: dict[Level, FromClause] = {
    Level.PATIENT: studies.join(patients),
    Level.STUDY: studies.outerjoin(patients),
    Level.SERIES: studies.join(series).outerjoin(patients),
    Level.INSTANCE: studies.join(series).join(instances).join(catalog).outerjoin(patients),
}
_IS_SOURCE = select(derived.c.number).where(derived.c.derived_from == catalog.c.number).exists()


_FIRST_INSTITUTION = (
    select(series.c.institution)
    .where(series.c.study == studies.c.number, series.c.institution.is_not(None))
    .order_by(series.c.number)
    .limit(1)
    .scalar_subquery()
)


def _counts() -> dict[str, Select[int]]:
    other, its_series, its_instances = patients.alias(), series.alias(), instances.alias()
    is_same_patient = and_(
        or_(other.c.patient_id == patients.c.patient_id, other.c.study == patients.c.study),
        other.c.issuer.is_not_distinct_from(patients.c.issuer),
    )
    of_patient = other.join(its_series, its_series.c.study == other.c.study)
    of_study = its_series.c.study == studies.c.number
    counted: dict[str, tuple[FromClause, ColumnElement[bool]]] = {
        "NumberOfPatientRelatedStudies": (other, is_same_patient),
        "NumberOfPatientRelatedSeries": (of_patient, is_same_patient),
        "NumberOfPatientRelatedInstances": (of_patient.join(its_instances), is_same_patient),
        "NumberOfStudyRelatedSeries": (its_series, of_study),
        "NumberOfStudyRelatedInstances": (its_series.join(its_instances), of_study),
        "NumberOfSeriesRelatedInstances": (its_instances, its_instances.c.series == series.c.number),
    }
    return {name: select(func.count()).select_from(rows).where(own) for name, (rows, own) in counted.items()}


_COUNTS = _counts()


@dataclass(frozen=True)
class Found:
    values: dict[str, Any]
    """By keyword: text, a number, a list of texts or of such mappings, or None if it is empty."""
    instance_id: str | None = None
    shown: StoredInstance | None = None
    """The instance that is listed, where that may not be the one with `instance_id`."""

    def open(self, store: Store) -> Instance | None:
        """Open a sound file with the instance's attributes, if there is one."""
        with suppress(DamagedError, GoneError, DicomError, OSError):
            instance = self.shown or resolver.by_id(store, self.instance_id or "")
            return reading.attributes(store, instance) if instance else None
        return None


class Reader:
    def __init__(
        self, store: Store, level: Level, returned: Collection[str], most_loss: Fidelity, asked_uids: set[str]
    ) -> None:
        self._store, self._level, self._most_loss = store, level, most_loss
        self._named: dict[str, list[StoredInstance]] | None = None
        """The instances that the query names by UID, by the UID under which each is indexed."""
        if asked_uids and level is Level.INSTANCE:
            self._named = defaultdict(list)
            for each in resolver.find(store, uids=asked_uids):
                self._named[each.source_uid or each.sop_instance_uid].append(each)
        wanted = [
            KEYS[keyword] for keyword in dict.fromkeys(returned) if keyword in KEYS and "." not in keyword
        ]
        self._keys = [key for key in wanted if key.returned_from <= level]

    def read(self, numbers: Sequence[int]) -> list[Found]:
        """In their order, without those that have been deleted meanwhile."""
        level, number = self._level, NUMBER[self._level]
        parents = [NUMBER[each].label(each.name) for each in Level if each <= level]
        own = [self._column(key).label(key.keyword) for key in self._keys if key.column is not None]
        files = (
            [catalog.c.id, catalog.c.sop_instance_uid, _IS_SOURCE.label("is_source")]
            if level is Level.INSTANCE
            else []
        )
        query = select(*parents, *own, *files).select_from(JOINED[level]).where(number.in_(numbers))
        with self._store.database.reading() as connection:
            rows = {row[level.name]: row for row in connection.execute(query).mappings()}
            worked_out = {
                key: self._work_out(connection, key, {row[key.level.name] for row in rows.values()})
                for key in self._keys
                if key.column is None
            }
        return [found for each in numbers if each in rows for found in self._found(rows[each], worked_out)]

    def _column(self, key: Key) -> ColumnElement[Any]:
        if key.column is None or (key.is_personal and not self._store.settings.store.index_patients):
            return null()
        if key.keyword == "InstitutionName" and self._level is Level.STUDY:
            return _FIRST_INSTITUTION
        return func.nullif(key.column, 0) if key.keyword == "NumberOfFrames" else key.column

    def _work_out(self, connection: Connection, key: Key, owners: set[int]) -> dict[int, Any]:
        """Once for each patient, study or series, however many of the matches belong to it."""
        owner = NUMBER[key.level]
        if key.level is Level.PATIENT and not self._store.settings.store.index_patients:
            return {}
        if key.keyword in _COUNTS:
            query = select(owner, _COUNTS[key.keyword].scalar_subquery()).select_from(JOINED[key.level])
            return {row[0]: row[1] for row in connection.execute(query.where(owner.in_(owners)))}
        lists: dict[int, list[Any]] = defaultdict(list)
        if key.keyword == keys.REQUESTS:
            members = {name: each.keyword.partition(".")[2] for name, each in keys.held_in(requests).items()}
            items = select(requests).where(requests.c.series.in_(owners)).order_by(requests.c.item)
            for item in connection.execute(items).mappings():
                lists[item["series"]].append({keyword: item[name] for name, keyword in members.items()})
            return lists
        member = keys.GATHERED[key.keyword]
        tables = series if member.level is Level.SERIES else series.join(instances).join(catalog)
        pairs = select(series.c.study, self._column(member)).select_from(tables).distinct()
        for study, value in sorted(filter(all, connection.execute(pairs.where(series.c.study.in_(owners))))):
            lists[study].append(value)
        return lists

    def _found(self, row: RowMapping, worked_out: dict[Key, dict[int, Any]]) -> list[Found]:
        values = {
            key.keyword: worked_out[key].get(row[key.level.name]) if key in worked_out else row[key.keyword]
            for key in self._keys
        }
        if self._level >= Level.SERIES and values.get(keys.PERFORMER):
            values[keys.PERFORMER] = self._own_performer(row)
        if self._level is not Level.INSTANCE:
            return [Found(values)]
        if not row["is_source"] and self._named is None:
            return [Found(values, row["id"])]
        return [self._as(each, values) for each in self._resolved(row)]

    def _own_performer(self, row: RowMapping) -> str | int | None:
        """Read a series' or instance's performing physicians from a file, since the index has its study's."""
        number = NUMBER[self._level]
        first = (
            select(catalog.c.id).select_from(JOINED[Level.INSTANCE]).where(number == row[self._level.name])
        )
        with self._store.database.reading() as connection:
            instance_id = connection.scalar(first.order_by(instances.c.instance).limit(1))
        if (file := Found({}, instance_id).open(self._store)) is None:
            return None
        with file:
            return extraction.value(file, KEYS[keys.PERFORMER])

    def _resolved(self, row: RowMapping) -> list[StoredInstance]:
        """Return what a retrieval would give for a row, since a derived instance has no row of its own."""
        store, uid = self._store, row["sop_instance_uid"]
        if self._named is None:
            return [
                resolver.shown(each, self._most_loss) for each in [resolver.by_id(store, row["id"])] if each
            ]
        shown = (resolver.shown(each, Fidelity.LOSSLESS) for each in self._named[uid])
        return list({each.number: each for each in shown}.values())

    def _as(self, instance: StoredInstance, values: dict[str, Any]) -> Found:
        found = Found(values | {"SOPInstanceUID": instance.sop_instance_uid}, instance.id, instance)
        if instance.derived_from and (result := found.open(self._store)):  # a video may be padded
            with result:
                own = [key for key in self._keys if key.level is Level.INSTANCE and key.tag in result]
                found.values.update({key.keyword: extraction.value(result, key) for key in own})
        return found
