"""The main attributes of a job's instance."""

from pathlib import Path

from fastapi import APIRouter
from pydantic import Field
from pydicom.datadict import dictionary_description

from service.api.access.authentication import Reader
from service.api.context import Context, Here, JobId
from service.api.problems import ProblemError
from service.api.rest.models import Shown
from workers.catalog import originals
from workers.catalog.originals import DamagedError
from workers.dicom.dictionary import tag_of
from workers.dicom.errors import DicomError
from workers.dicom.instance import Instance
from workers.intake.arrivals import storable
from workers.jobs.records import Job

router = APIRouter(prefix="/api/v1/jobs", tags=["jobs"])

_KEYWORDS = """
    PatientName PatientID PatientBirthDate PatientSex StudyDate StudyDescription AccessionNumber
    SeriesDescription SeriesNumber InstanceNumber Modality BodyPartExamined InstitutionName StationName
    Manufacturer ManufacturerModelName SOPClassUID ImageType Rows Columns NumberOfFrames BitsStored
    PhotometricInterpretation LossyImageCompression StudyInstanceUID SeriesInstanceUID SOPInstanceUID
"""
_LONGEST_BYTES = 1 << 16
_MOST_REMEMBERED = 256


class Attribute(Shown):
    tag: str = Field(description="Eight hexadecimal digits.")
    keyword: str
    name: str
    value: str = Field(description="As text, with backslashes between values, cut at 256 characters.")


class Attributes(Shown):
    attributes: list[Attribute] = Field(description="Those that have a value.")


_remembered: dict[tuple[Path, int], Attributes] = {}
"""An open job page asks every few seconds, and a deflated or compacted file is slow to open."""


@router.get("/{id}/attributes")
def get_attributes(context: Here, caller: Reader, job_id: JobId) -> Attributes:
    """Patient, study, equipment and image, from the original or else the result. 410 once both are gone."""
    job = context.job(job_id)
    try:
        found = originals.following(context.store, job, lambda job: _attributes(context, job))
    except (FileNotFoundError, DicomError, DamagedError) as error:
        raise ProblemError(410, "the stored file is missing or damaged; run pacspress audit") from error
    context.auditor.record_once(caller, "read-attributes", job.id)
    return found


def _attributes(context: Context, job: Job) -> Attributes:
    name = job.original_file or job.result_file
    if name is None:
        raise ProblemError(410, "the job's files have been deleted by the retention rule")
    path = context.store.files.path(name)
    key = (path, path.stat().st_mtime_ns)
    found = _remembered.get(key)
    if found is None and job.is_compacted:
        with context.sandbox_for(job) as sandbox, originals.opened(context.store, job, sandbox) as original:
            found = _read(original)
    if len(_remembered) >= _MOST_REMEMBERED and key not in _remembered:
        _remembered.clear()
    _remembered[key] = found = found or _read(path)
    return found


def _read(path: Path) -> Attributes:
    with Instance(path) as instance:
        found = [_attribute(instance, keyword) for keyword in _KEYWORDS.split() if keyword in instance]
    return Attributes(attributes=[each for each in found if each.value])


def _attribute(instance: Instance, keyword: str) -> Attribute:
    tag = tag_of(keyword)
    value = instance.text(tag) if instance.elements[tag].value.length <= _LONGEST_BYTES else ""
    return Attribute(
        tag=f"{tag:08X}", keyword=keyword, name=dictionary_description(tag), value=storable(value)
    )
