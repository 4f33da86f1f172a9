"""Adding to the index and removing from it, in the transaction that changes the catalog.

An instance is only ever indexed under its own patient. If a study's instances name several, the study has a
row, a `part`, for each.
"""

from collections.abc import Collection, Iterable
from enum import Enum, auto
from functools import cache, cached_property

from sqlalchemy import ColumnElement, Connection, Insert, Row, Table, bindparam, delete, func, select, update

from workers.catalog.index import extraction
from workers.catalog.index.extraction import Values
from workers.catalog.records import IS_HELD, IS_RECEIVED, State, StoredInstance
from workers.catalog.store import Store
from workers.database import tables
from workers.database.connection import Database, lock
from workers.database.tables import index_backlog as backlog
from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.dicom import names
from workers.dicom.instance import Instance

IS_INDEXED = IS_RECEIVED & (tables.instances.c.state == State.CURRENT) & IS_HELD
_STUDY_LOCKS, _PART_LOCKS = 0x696E6478, 0x70617274
_PARTS = (
    select(
        studies.c.part,
        series.c.number.label("series"),
        *(patients.c[name] for name in ("study", *extraction.IDENTITY)),
    )
    .select_from(studies.outerjoin(patients))
    .outerjoin(series, (series.c.study == studies.c.number) & (series.c.uid == bindparam("series")))
    .where(studies.c.uid == bindparam("study"))
    .order_by(studies.c.part)
)


class Parents(Enum):
    """What an instance does to the rows of its series and study, where they exist."""

    KEEP = auto()
    FILL = auto()
    """It adds the attributes that they lack."""
    CORRECT = auto()
    """Its attributes replace theirs."""


class Attributes:
    """An instance's rows in the index. Those of its series and study are read only if they are needed."""

    def __init__(self, instance: Instance | None, *, with_patient: bool) -> None:
        """With no instance, as for a damaged file, only what the catalog records is indexed."""
        self._source, self.is_unread = instance, instance is None
        self.instance = extraction.row(instance, instances)
        self.identity = extraction.identity(instance) if with_patient and instance else None

    @cached_property
    def parents(self) -> tuple[Values, Values, Values, list[Values]]:
        """The rows of its patient, study, series and requests."""
        patient, study, its_series = (
            extraction.row(self._source, each) for each in (patients, studies, series)
        )
        return patient, study, its_series, extraction.requests(self._source)


def add(
    store: Store,
    connection: Connection,
    instance: StoredInstance,
    attributes: Attributes,
    *,
    parents: Parents = Parents.KEEP,
) -> None:
    """Index a current instance."""
    if not (study := instance.study_instance_uid):
        return
    lock_studies(connection, [study], shared=True)
    if attributes.is_unread and connection.scalar(
        select(instances.c.series).filter_by(instance=instance.number)
    ):
        return  # what was read from it earlier is better than nothing
    part = _own_part(_parts(connection, instance), attributes)
    is_known = part and part.series and (part.study or not attributes.identity)
    number = (
        part.series
        if part and is_known and parents is Parents.KEEP
        else _add_parents(store.database, connection, instance, attributes, parents is Parents.CORRECT)
    )
    identity = {"instance": instance.number, "series": number}
    connection.execute(_upsert(store.database, instances, True, "instance"), identity | attributes.instance)


def remove(connection: Connection, gone: Collection[StoredInstance]) -> None:
    """Take instances out of the index, with the series and studies that they leave empty."""
    study_uids, numbers = {each.study_instance_uid for each in gone}, [each.number for each in gone]
    lock_studies(connection, study_uids)
    connection.execute(delete(backlog).where(backlog.c.instance.in_(numbers)))
    connection.execute(delete(instances).where(instances.c.instance.in_(numbers)))
    remove_empty(connection, study_uids)


def remove_empty(connection: Connection, study_uids: Collection[str]) -> None:
    """The caller holds `lock_studies`."""
    touched = select(studies.c.number).where(studies.c.uid.in_(study_uids))
    no_instance = ~select(instances.c.instance).where(instances.c.series == series.c.number).exists()
    if empty := connection.scalars(
        select(series.c.number).where(series.c.study.in_(touched), no_instance)
    ).all():
        connection.execute(delete(requests).where(requests.c.series.in_(empty)))
        connection.execute(delete(series).where(series.c.number.in_(empty)))
    no_series = ~select(series.c.number).where(series.c.study == studies.c.number).exists()
    if empty := connection.scalars(touched.where(no_series)).all():
        connection.execute(delete(patients).where(patients.c.study.in_(empty)))
        connection.execute(delete(studies).where(studies.c.number.in_(empty)))


def enqueue(store: Store, connection: Connection, *which: ColumnElement[bool]) -> None:
    """Have the files of these instances read for the index."""
    chosen = select(tables.instances.c.number).where(IS_INDEXED, *which)
    connection.execute(
        store.database.upsert(backlog).from_select(["instance"], chosen).on_conflict_do_nothing()
    )


def add_performers(connection: Connection, study: int, more: str | None) -> None:
    """Add a series' performing physicians to those of its study."""
    if not more:
        return
    own = patients.c.study == study
    held = connection.scalar(select(patients.c.performer).where(own).with_for_update()) or ""
    by_form = {names.folded(each): each for each in f"{held}\\{more}".split("\\") if names.words(each)}
    values = {
        "performer": "\\".join(by_form.values()) or None,
        "performer_folded": "".join(by_form),
        "performer_words": " ".join(["", *names.words(" ".join(by_form.values()))]),
    }
    connection.execute(update(patients).where(own).values(values))


def lock_studies(connection: Connection, uids: Iterable[str], *, shared: bool = False) -> None:
    """Keep a series from being removed as empty while it gains an instance."""
    lock(connection, _STUDY_LOCKS, uids, shared=shared)


def _parts(connection: Connection, instance: StoredInstance) -> list[Row[tuple[int, ...]]]:
    uids = {"study": instance.study_instance_uid, "series": instance.series_instance_uid}
    return list(connection.execute(_PARTS, uids))


def _own_part(parts: list[Row[tuple[int, ...]]], attributes: Attributes) -> Row[tuple[int, ...]] | None:
    """Return the part that has the instance's patient, or else one whose patient is not known yet."""
    if attributes.identity is None:
        return parts[0] if parts else None
    own = (
        part
        for part in parts
        if part.study and extraction.is_same_patient(part._asdict(), attributes.identity)
    )
    return next(own, None) or next((part for part in parts if not part.study), None)


def _add_parents(
    database: Database,
    connection: Connection,
    instance: StoredInstance,
    attributes: Attributes,
    corrects: bool,
) -> int:
    """Return the series' number."""
    lock(connection, _PART_LOCKS, [instance.study_instance_uid])
    part = _own_part(parts := _parts(connection, instance), attributes)
    patient, study, its_series, its_requests = attributes.parents
    recorded = {"accession_number": instance.accession_number, "description": instance.study_description}
    values = study | {name: study[name] or text or None for name, text in recorded.items()}
    values |= {
        "uid": instance.study_instance_uid,
        "part": part.part if part else max((each.part + 1 for each in parts), default=0),
    }
    number = connection.execute(_upsert(database, studies, corrects, "uid", "part"), values).scalar_one()
    if attributes.identity:
        connection.execute(_upsert(database, patients, corrects, "study"), patient | {"study": number})
        add_performers(connection, number, patient["performer"])
    values = {"study": number, "uid": instance.series_instance_uid, "modality": instance.modality or None}
    found: int = connection.execute(
        _upsert(database, series, corrects, "study", "uid"), its_series | values
    ).scalar_one()
    if corrects:
        connection.execute(delete(requests).where(requests.c.series == found))
    if items := [each | {"series": found, "item": item} for item, each in enumerate(its_requests)]:
        connection.execute(database.upsert(requests).on_conflict_do_nothing(), items)
    return found


@cache
def _upsert(database: Database, table: Table, replaces: bool, *unique: str) -> Insert:
    """Unless it `replaces`, the first value of each attribute stands."""
    add = database.upsert(table)
    changed = [c for c in table.columns if not c.primary_key and c.name not in unique]
    values = {
        c.name: add.excluded[c.name] if replaces else func.coalesce(c, add.excluded[c.name]) for c in changed
    }
    return add.on_conflict_do_update(index_elements=unique, set_=values).returning(*table.primary_key)
