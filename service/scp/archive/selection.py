"""The instances that a C-MOVE or C-GET names (PS3.4 C.4.2.2.1).

They are taken from the jobs and not from the index, so that a study is whole even while that is being built.
"""

from dataclasses import dataclass

from sqlalchemy import ColumnElement, or_, select

from service.scp.archive.identifiers import Identifier
from service.scp.archive.models import RefusedError, Status
from workers.catalog.index import backlog, keys, matching, search
from workers.catalog.index.entries import HAS_FILE
from workers.catalog.index.keys import Level
from workers.catalog.store import Store
from workers.database.tables import jobs
from workers.jobs.records import Channel

MAX_INSTANCES = 0xFFFF
"""A response cannot count further."""
_COLUMNS = {
    Level.STUDY: [jobs.c.study_instance_uid],
    Level.SERIES: [jobs.c.series_instance_uid],
    Level.INSTANCE: [jobs.c.sop_instance_uid, jobs.c.result_sop_instance_uid],
}


@dataclass(frozen=True)
class Selected:
    job_id: str
    sop_instance_uid: str
    is_result: bool
    """It is the job's result, with changed pixels: asked for by its own UID, or all that is left."""


def unique_keys(identifier: Identifier, root: Level) -> dict[str, str]:
    """Those of the levels above may be left out. Raises `RefusedError`."""
    keywords = [keys.UNIQUE[level] for level in Level if root <= level <= identifier.level]
    given = {
        each: identifier.match[each] for each in keywords if identifier.match.get(each, "").strip("\\,* \0")
    }
    if keywords[-1] not in given or any("*" in value or "?" in value for value in given.values()):
        raise RefusedError(Status.BAD_IDENTIFIER, f"it needs {keywords[-1]}, and takes no wildcards")
    if "PatientID" in given and identifier.match.get("IssuerOfPatientID"):
        given["IssuerOfPatientID"] = identifier.match["IssuerOfPatientID"]
    return given


def instances(store: Store, given: dict[str, str]) -> list[Selected]:
    """One for each UID, in the order in which they came. Raises `RefusedError` or `QueryError`."""
    uids = {level: matching.uid_list(name := keys.UNIQUE[level], given.get(name, "")) for level in _COLUMNS}
    where = [or_(*(each.in_(uids[level]) for each in _COLUMNS[level])) for level in _COLUMNS if uids[level]]
    if "PatientID" in given:
        where.append(_of_patient(store, given))
    columns = (jobs.c.id, *_COLUMNS[Level.INSTANCE], jobs.c.original_file, jobs.c.result_file)
    query = select(*columns).where(jobs.c.door != Channel.TRIAL, HAS_FILE, *where).order_by(jobs.c.number)
    asked, first, found = set(uids[Level.INSTANCE]), set(), {}
    with store.database.reading() as connection:
        for job_id, uid, new_uid, has_original, has_result in connection.execute(query):
            if uid in first:
                continue
            first.add(uid)
            is_changed = bool(has_result and new_uid and new_uid != uid)
            is_left_alone = is_changed and not has_original
            if uid in asked if asked else not is_left_alone:
                found[uid] = Selected(job_id, uid, is_result=False)
            if is_changed and (new_uid in asked if asked else is_left_alone):
                found[new_uid] = Selected(job_id, new_uid, is_result=True)
            if len(found) > MAX_INSTANCES:
                raise RefusedError(Status.CANNOT_COUNT, f"over {MAX_INSTANCES:,} instances match, the limit")
    return list(found.values())


def _of_patient(store: Store, given: dict[str, str]) -> ColumnElement[bool]:
    patient = {
        keyword: value for keyword, value in given.items() if keys.KEYS[keyword].level is Level.PATIENT
    }
    studies = search.find(store, search.Query(Level.STUDY, patient, ["StudyInstanceUID"]))
    if not backlog.is_empty(store):
        raise RefusedError(Status.CANNOT_COUNT, "stored instances are still being indexed; try later")
    return jobs.c.study_instance_uid.in_([each.values["StudyInstanceUID"] for each in studies])
