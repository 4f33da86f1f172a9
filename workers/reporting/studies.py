"""Jobs, grouped by study."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, and_, case, func, literal_column, select, true

from workers.catalog.store import Store
from workers.database.tables import instances, jobs
from workers.jobs.queries import JobFilter
from workers.jobs.records import WITH_INSTANCES, JobState

_STUDY = instances.c.study_instance_uid
_Row = Row[*tuple[Any, ...]]
_ROWS_A_STEP = 500
_STUDIES_A_STEP = 32


@dataclass(frozen=True)
class Study:
    """Of those of its jobs that match the filter. The texts are the newest one's."""

    number: int
    study_instance_uid: str
    newest_job_id: str
    accession_number: str
    study_description: str
    sender: str
    received_at: float
    modalities: list[str]
    jobs: int
    states: dict[JobState, int]
    input_bytes: int
    output_bytes: int
    saved_bytes: int


def page(
    store: Store, wanted: JobFilter, limit: int, before: int | None = None
) -> tuple[list[Study], int | None]:
    """By their newest job, newest first, and the `before` that gives the next page, if there is one."""
    conditions = wanted.conditions(store)
    with store.database.reading() as connection:
        found = list(islice(_studies(connection, conditions, before), limit + 1))
    return found[:limit], found[limit - 1].number if len(found) > limit else None


def _studies(
    connection: Connection, conditions: Sequence[ColumnElement[bool]], before: int | None
) -> Iterator[Study]:
    """Walks back from the newest job, since grouping the whole table would cost a reading of all of it."""
    texts = (
        jobs.c.id,
        instances.c.accession_number,
        instances.c.study_description,
        instances.c.sender,
        jobs.c.created_at,
    )
    newest_first = (
        select(jobs.c.number, _STUDY, *texts)
        .select_from(WITH_INSTANCES)
        .where(*conditions)
        .order_by(jobs.c.number.desc())
    )
    seen: set[str] = set()
    while True:
        older = [] if before is None else [jobs.c.number < before]
        rows = connection.execute(newest_first.where(*older, _STUDY.not_in(seen)).limit(_ROWS_A_STEP)).all()
        heads: dict[str, _Row] = {}
        for row in rows:
            if row.study_instance_uid not in heads and len(heads) == _STUDIES_A_STEP:
                break
            heads.setdefault(row.study_instance_uid, row)
            before = row.number
        if not heads:
            return
        parts = _parts(connection, conditions, list(heads))
        seen.update(heads)
        for uid, head in heads.items():
            # With a newer job, it was on an earlier page.
            if max((part.newest for part in parts[uid]), default=0) == head.number:
                yield _study(head, parts[uid])
        if len(rows) < _ROWS_A_STEP and before == rows[-1].number:
            return


def _parts(
    connection: Connection, conditions: Sequence[ColumnElement[bool]], uids: list[str]
) -> dict[str, list[_Row]]:
    # The filter is no part of WHERE, where it would tempt the planner away from the index of studies.
    matches = case((and_(true(), *conditions), 1), else_=0).label("matches")
    keys = (_STUDY, jobs.c.state, instances.c.modality)
    amounts = (
        func.max(jobs.c.number).label("newest"),
        func.count().label("jobs"),
        func.sum(instances.c.input_bytes).label("input_bytes"),
        func.coalesce(func.sum(jobs.c.output_bytes), 0).label("output_bytes"),
    )
    query = select(*keys, matches, *amounts).select_from(WITH_INSTANCES).where(_STUDY.in_(uids))
    found = defaultdict(list)
    for row in connection.execute(query.group_by(*keys, literal_column("matches"))):
        if row.matches:
            found[row.study_instance_uid].append(row)
    return found


def _study(head: _Row, parts: Sequence[_Row]) -> Study:
    states: Counter[JobState] = Counter()
    for part in parts:
        states[JobState(part.state)] += part.jobs
    done = [part for part in parts if part.state == JobState.DONE]
    return Study(
        number=head.number,
        study_instance_uid=head.study_instance_uid,
        newest_job_id=head.id,
        accession_number=head.accession_number,
        study_description=head.study_description,
        sender=head.sender,
        received_at=head.created_at,
        modalities=sorted({part.modality for part in parts} - {""}),
        jobs=states.total(),
        states={state: states[state] for state in JobState},
        input_bytes=sum(int(part.input_bytes) for part in parts),
        output_bytes=sum(int(part.output_bytes) for part in done),
        saved_bytes=sum(int(part.input_bytes - part.output_bytes) for part in done),
    )
