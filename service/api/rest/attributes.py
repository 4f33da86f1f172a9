"""The main attributes of a job's instance."""

from functools import lru_cache

from fastapi import APIRouter
from pydantic import Field
from pydicom.datadict import dictionary_description

from service.api.access.authentication import Reader
from service.api.context import Here, JobId
from service.api.problems import ProblemError
from service.api.rest.models import Shown
from workers.catalog import reading, resolver
from workers.catalog.reading import DamagedError
from workers.database.connection import storable
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.pipeline.models.report import Fidelity
from workers.storage.base import LocalFile

router = APIRouter(prefix="/api/v1/jobs", tags=["jobs"])

_KEYWORDS = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyDescription AccessionNumber
    SeriesDescription SeriesNumber InstanceNumber Modality BodyPartExamined InstitutionName StationName
    Manufacturer ManufacturerModelName SOPClassUID ImageType Rows Columns NumberOfFrames BitsStored
    PhotometricInterpretation LossyImageCompression StudyInstanceUID SeriesInstanceUID SOPInstanceUID
"""
_LONGEST_BYTES = 1 << 16


class Attribute(Shown):
    tag: str = Field(description="Eight hexadecimal digits.")
    keyword: str
    name: str
    value: str = Field(description="As text, with backslashes between values, cut at 256 characters.")


class Attributes(Shown):
    attributes: list[Attribute] = Field(description="Those that have a value.")


@router.get("/{id}/attributes")
def get_attributes(context: Here, caller: Reader, job_id: JobId) -> Attributes:
    """Patient, study, equipment and image, from the original or else the result. 410 once both are gone."""
    job = context.job(job_id)
    shown = resolver.shown(job.instance, Fidelity.LOSSLESS)
    try:
        found = reading.following(context.store, shown, lambda now: _read(reading.exact(context.store, now)))
    except (DamagedError, DicomError) as error:
        raise ProblemError(410, str(error)) from error
    context.auditor.record_once(caller, "read-attributes", job.id)
    return found


@lru_cache(maxsize=256)
def _read(file: LocalFile) -> Attributes:
    """An open job page asks every few seconds, and a deflated file is slow to open."""
    with Instance(file.path) as instance:
        found = [_attribute(instance, keyword) for keyword in _KEYWORDS.split() if keyword in instance]
    return Attributes(attributes=[each for each in found if each.value])


def _attribute(instance: Instance, keyword: str) -> Attribute:
    tag = tag_of(keyword)
    value = instance.text(tag) if instance.elements[tag].value.length <= _LONGEST_BYTES else ""
    return Attribute(
        tag=f"{tag:08X}", keyword=keyword, name=dictionary_description(tag), value=storable(value)
    )
