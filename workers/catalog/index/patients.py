"""Whose studies these are, for lists of jobs."""

from collections.abc import Collection
from dataclasses import dataclass

from sqlalchemy import select

from workers.catalog.store import Store
from workers.database.tables import index_patients as patients
from workers.database.tables import index_studies as studies


@dataclass(frozen=True)
class Patient:
    name: str = ""
    patient_id: str = ""


def of_studies(store: Store, uids: Collection[str]) -> dict[str, Patient]:
    """For each study that can still be retrieved. Its patient is empty unless `store.index_patients`."""
    query = select(studies.c.uid, patients.c.name, patients.c.patient_id).outerjoin_from(studies, patients)
    with store.database.reading() as connection:
        rows = connection.execute(query.where(studies.c.uid.in_(uids))).all()
    is_on = store.settings.store.index_patients
    return {uid: Patient(name or "", number or "") if is_on else Patient() for uid, name, number in rows}
