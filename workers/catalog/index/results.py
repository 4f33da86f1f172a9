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

from workers.catalog import originals
from workers.catalog.index import extraction, keys
from workers.catalog.index.keys import KEYS, Key, Level
from workers.catalog.store import Store
from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.database.tables import jobs
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.jobs import queries
from workers.jobs.records import Job
from workers.pipeline.models.report import Fidelity

NUMBER = {
    Level.PATIENT: studies.c.number,
    Level.STUDY: studies.c.number,
    Level.SERIES: series.c.number,
    Level.INSTANCE: instances.c.job,
}
JOINED: dict[Level, FromClause] = {
    Level.PATIENT: studies.join(patients),
    Level.STUDY: studies.outerjoin(patients),
    Level.SERIES: studies.join(series).outerjoin(patients),
    Level.INSTANCE: studies.join(series).join(instances).join(jobs).outerjoin(patients),
}
_FILE_COLUMNS = (jobs.c.original_file, jobs.c.result_file, jobs.c.result_sop_instance_uid, jobs.c.fidelity)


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
    job_id: str | None = None
    """Of an instance."""
    is_result: bool = False
    """The instance is that job's result, which has changed pixels and a UID of its own."""

    def open(self, store: Store) -> Instance:
        """A stored file with the instance's attributes. Raises `DicomError` or `OSError`."""

        def opened(job: Job) -> Instance:
            exact = None if self.is_result else originals.exact_file(store, job)
            path = exact.path if exact else store.files.path(job.result_file or "")
            return Instance(path, scratch=store.files.scratch)

        if (job := queries.job(store, self.job_id or "")) is None:
            raise FileNotFoundError("the job has been removed")
        return originals.following(store, job, opened)


class Reader:
    def __init__(
        self, store: Store, level: Level, returned: Collection[str], most_loss: Fidelity, asked_uids: set[str]
    ) -> None:
        self._store, self._level, self._most_loss, self._asked_uids = store, level, most_loss, asked_uids
        wanted = [
            KEYS[keyword] for keyword in dict.fromkeys(returned) if keyword in KEYS and "." not in keyword
        ]
        self._keys = [key for key in wanted if key.level <= level]

    def read(self, numbers: Sequence[int]) -> list[Found]:
        """In their order, without those that have been deleted meanwhile."""
        level, number = self._level, NUMBER[self._level]
        parents = [NUMBER[each].label(each.name) for each in Level if each <= level]
        own = [self._column(key).label(key.keyword) for key in self._keys if key.column is not None]
        files = [instances.c.uid, jobs.c.id, *_FILE_COLUMNS] if level is Level.INSTANCE else []
        query = select(*parents, *own, *files).select_from(JOINED[level]).where(number.in_(numbers))
        with self._store.database.reading() as connection:
            rows = {row[level.name]: row for row in connection.execute(query).mappings()}
            worked_out = {
                key: self._work_out(connection, key, {row[key.level.name] for row in rows.values()})
                for key in self._keys
                if key.column is None
            }
        return [self._found(rows[each], worked_out) for each in numbers if each in rows]

    def _column(self, key: Key) -> ColumnElement[Any]:
        if key.column is None or (key.is_personal and not self._store.settings.store.index_patients):
            return null()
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
        tables = series if member.level is Level.SERIES else series.join(instances).join(jobs)
        pairs = select(series.c.study, self._column(member)).select_from(tables).distinct()
        for study, value in sorted(filter(all, connection.execute(pairs.where(series.c.study.in_(owners))))):
            lists[study].append(value)
        return lists

    def _found(self, row: RowMapping, worked_out: dict[Key, dict[int, Any]]) -> Found:
        values = {
            key.keyword: worked_out[key].get(row[key.level.name]) if key in worked_out else row[key.keyword]
            for key in self._keys
        }
        if self._level is not Level.INSTANCE:
            return Found(values)
        if not self._lists_result(row):
            return Found(values, row["id"])
        found = Found(values | {"SOPInstanceUID": row["result_sop_instance_uid"]}, row["id"], is_result=True)
        with suppress(DicomError, OSError), found.open(self._store) as result:  # a video may be padded
            own = [key for key in self._keys if key.level is Level.INSTANCE and key.tag in result]
            found.values.update({key.keyword: extraction.value(result, key) for key in own})
        return found

    def _lists_result(self, row: RowMapping) -> bool:
        """Whether the match is a result with changed pixels, which is an instance of its own."""
        new_uid = row["result_sop_instance_uid"]
        if not (row["result_file"] and new_uid and new_uid != row["uid"]):
            return False
        if not row["original_file"]:
            return True
        if self._asked_uids:
            return row["uid"] not in self._asked_uids
        return self._most_loss.allows(Fidelity(row["fidelity"]))
