"""The attributes that can be searched for (PS3.4 C.6.1 and C.6.2; PS3.18 10.6.1), and where each is held."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

from sqlalchemy import Column, Table

from workers.database.tables import index_instances as instances
from workers.database.tables import index_patients as patients
from workers.database.tables import index_requests as requests
from workers.database.tables import index_series as series
from workers.database.tables import index_studies as studies
from workers.database.tables import instances as catalog
from workers.dicom.dictionary import standard_vr, tag_of


class Level(IntEnum):
    PATIENT = 0
    STUDY = 1
    SERIES = 2
    INSTANCE = 3


@dataclass(frozen=True, eq=False)
class Key:
    keyword: str
    """Within a sequence, `Sequence.Keyword`."""
    level: Level
    column: Column[Any] | None
    """None for one that is worked out from the levels below."""

    @cached_property
    def tag(self) -> int:
        return tag_of(self.keyword.rpartition(".")[2])

    @cached_property
    def vr(self) -> str:
        return standard_vr(self.tag) or "UN"

    @property
    def is_personal(self) -> bool:
        """It is held only with `store.index_patients`."""
        return self.column is not None and self.column.table is patients

    @property
    def returned_from(self) -> Level:
        """The highest level at which it is returned. Viewers list a study's institution."""
        return Level.STUDY if self.keyword == "InstitutionName" else self.level

    @property
    def is_matched(self) -> bool:
        return self.column is not None or self.keyword in GATHERED


REQUESTS = "RequestAttributesSequence"
PERFORMER = "PerformingPhysicianName"
"""It is a series' attribute, but viewers search studies by it. A study has the names of all its series."""
_COLUMNS: dict[Level, dict[str, Column[Any] | None]] = {
    Level.PATIENT: {
        "PatientName": patients.c.name,
        "PatientID": patients.c.patient_id,
        "IssuerOfPatientID": patients.c.issuer,
        "PatientBirthDate": patients.c.birth_date,
        "PatientBirthTime": patients.c.birth_time,
        "PatientSex": patients.c.sex,
        "NumberOfPatientRelatedStudies": None,
        "NumberOfPatientRelatedSeries": None,
        "NumberOfPatientRelatedInstances": None,
    },
    Level.STUDY: {
        "StudyInstanceUID": studies.c.uid,
        "StudyDate": studies.c.date,
        "StudyTime": studies.c.time,
        "TimezoneOffsetFromUTC": studies.c.timezone,
        "AccessionNumber": studies.c.accession_number,
        "StudyID": studies.c.study_id,
        "StudyDescription": studies.c.description,
        "ReferringPhysicianName": patients.c.referrer,
        PERFORMER: patients.c.performer,
        "PatientAge": patients.c.age,
        "PatientSize": patients.c.size,
        "PatientWeight": patients.c.weight,
        "ModalitiesInStudy": None,
        "SOPClassesInStudy": None,
        "NumberOfStudyRelatedSeries": None,
        "NumberOfStudyRelatedInstances": None,
    },
    Level.SERIES: {
        "SeriesInstanceUID": series.c.uid,
        "Modality": series.c.modality,
        "SeriesNumber": series.c.series_number,
        "SeriesDescription": series.c.description,
        "SeriesDate": series.c.date,
        "SeriesTime": series.c.time,
        "PerformedProcedureStepStartDate": series.c.step_date,
        "PerformedProcedureStepStartTime": series.c.step_time,
        "BodyPartExamined": series.c.body_part,
        "Laterality": series.c.laterality,
        "ProtocolName": series.c.protocol,
        "Manufacturer": series.c.manufacturer,
        "ManufacturerModelName": series.c.model,
        "StationName": series.c.station,
        "InstitutionName": series.c.institution,
        REQUESTS: None,
        f"{REQUESTS}.ScheduledProcedureStepID": requests.c.step_id,
        f"{REQUESTS}.RequestedProcedureID": requests.c.procedure_id,
        "NumberOfSeriesRelatedInstances": None,
    },
    Level.INSTANCE: {
        "SOPInstanceUID": catalog.c.sop_instance_uid,
        "SOPClassUID": catalog.c.sop_class_uid,
        "InstanceNumber": instances.c.instance_number,
        "ContentDate": instances.c.content_date,
        "ContentTime": instances.c.content_time,
        "Rows": instances.c.pixel_rows,
        "Columns": instances.c.pixel_columns,
        "BitsAllocated": instances.c.bits_allocated,
        "NumberOfFrames": catalog.c.frames,
    },
}
KEYS = {
    keyword: Key(keyword, level, column)
    for level, columns in _COLUMNS.items()
    for keyword, column in columns.items()
}
UNIQUE = dict(
    zip(Level, ("PatientID", "StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID"), strict=True)
)
GATHERED = {"ModalitiesInStudy": KEYS["Modality"], "SOPClassesInStudy": KEYS["SOPClassUID"]}
"""Each is the set of another key's values within a study."""


def held_in(table: Table) -> dict[str, Key]:
    """By the column's name."""
    return {
        key.column.name: key for key in KEYS.values() if key.column is not None and key.column.table is table
    }
