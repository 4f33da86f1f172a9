"""Whose instances and studies these are, for lists of jobs."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import Select, select, text

from workers.catalog.index.keys import Level
from workers.catalog.index.results import JOINED
from workers.catalog.records import State
from workers.catalog.store import Store
from workers.database.tables import index_patients as patients
from workers.database.tables import index_studies as studies
from workers.database.tables import instances


@dataclass(frozen=True)
class Patient:
    name: str = ""
    patient_id: str = ""


def of_instances(store: Store, ids: Collection[str]) -> dict[str, Patient]:
    """Return, by id, the patient of each of these instances whose content can be retrieved."""
    asked = instances.alias()
    is_same = (asked.c.state + "").in_([State.CURRENT, State.DUPLICATE])
    served = JOINED[Level.INSTANCE].join(asked, asked.c.sop_instance_uid == instances.c.sop_instance_uid)
    query = select(asked.c.id, patients.c.name, patients.c.patient_id).select_from(served)
    return _found(store, query.where(asked.c.id.in_(ids), is_same))


def of_studies(store: Store, uids: Collection[str]) -> dict[str, Patient]:
    """Return the first patient of each of these studies that can be retrieved, by its UID."""
    query = select(studies.c.uid, patients.c.name, patients.c.patient_id).select_from(JOINED[Level.STUDY])
    return _found(store, query.where(studies.c.uid.in_(uids)).order_by(studies.c.part.desc()))


def _found(store: Store, query: Select[str, str, str]) -> dict[str, Patient]:
    """A patient is empty unless `store.index_patients`."""
    with store.database.reading() as connection:
        rows = connection.execute(query).all()
    is_on = store.settings.store.index_patients
    return {key: Patient(name or "", number or "") if is_on else Patient() for key, name, number in rows}


def studies_with_two(store: Store) -> list[str]:
    """Return the UIDs of the studies whose instances name more than one patient."""
    other = studies.alias()
    has_other = (
        select(other.c.number)
        .where(other.c.uid == studies.c.uid, other.c.number != studies.c.number)
        .exists()
    )
    with store.database.reading() as connection:
        return list(connection.scalars(select(studies.c.uid).where(text("part > 0"), has_other).distinct()))
