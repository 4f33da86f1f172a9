"""The two instances that the demonstration sends, and their way through a running service."""

import time
from pathlib import Path
from typing import Any

import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, XRayAngiographicImageStorage, generate_uid

from service.api.rest import models
from workers.catalog.store import Store
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.forwarding.preparation import outbound_file
from workers.imaging.simulation.angiogram import simulated_angiogram
from workers.jobs import queries
from workers.jobs.records import JobState
from workers.net.dimse.storage import StorageScu
from workers.net.statuses import Action
from workers.net.transport import UnreachableError
from workers.settings.remote import Destination

_WAIT_SECONDS = 120
_PRESENT_BUT_EMPTY = """
    PatientBirthDate PatientSex PatientOrientation ReferringPhysicianName StudyDate StudyTime StudyID
    Laterality KVP Exposure PositionerPrimaryAngle PositionerSecondaryAngle PositionerMotion
"""


class DemoError(Exception):
    """The demonstration could not be carried through."""


def echo_loop() -> Path:
    """A real ultrasound loop, which pydicom's wheel ships."""
    return Path(pydicom.__file__).parent / "data" / "test_files" / "examples_ybr_color.dcm"


def write_angiogram(path: Path) -> Path:
    """A simulated run behind a collimator. It is the same each time, so sending it twice is one job."""
    frames, data = simulated_angiogram(), Dataset()
    data.file_meta = FileMetaDataset()
    data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    data.SOPClassUID, data.Modality = XRayAngiographicImageStorage, "XA"
    for level in ("Study", "Series", "SOP"):
        setattr(data, f"{level}InstanceUID", generate_uid(entropy_srcs=["pacspress demo", level]))
    data.ImageType = ["ORIGINAL", "PRIMARY", "SINGLE PLANE"]
    data.PatientName, data.PatientID, data.AccessionNumber = "Simulated", "SIMULATED", "DEMO"
    data.StudyDescription, data.Manufacturer = "Simulated angiogram", "pacspress"
    for keyword in _PRESENT_BUT_EMPTY.split():
        setattr(data, keyword, None)
    data.SeriesNumber = data.InstanceNumber = 1
    data.RadiationSetting, data.PixelIntensityRelationship = "GR", "LIN"
    data.FrameIncrementPointer, data.FrameTime = 0x00181063, 133
    data.set_pixel_data(frames, "MONOCHROME2", 12, generate_instance_uid=False)
    data.save_as(path, enforce_file_format=True)
    return path


def send(destination: Destination, path: Path) -> str:
    """By C-STORE. Gives the instance's UID."""
    with Instance(path) as instance:
        file = outbound_file(instance)
    peer = StorageScu(destination)
    try:
        response = peer.send(file)
    except UnreachableError as error:
        raise DemoError(f"the listener was not reached: {error}") from error
    finally:
        peer.close()
    if response.action is not Action.STORED:
        raise DemoError(f"the listener did not take {path.name}: {response.detail}")
    return file.sop_instance_uid


def finished_job(store: Store, uid: str) -> dict[str, Any]:
    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline:
        job = queries.page(store, queries.JobFilter(search=uid), 1)[0][0]
        if job.state is JobState.DONE:
            return models.shown(store, [job])[0].model_dump(mode="json")
        if job.state not in (JobState.QUEUED, JobState.RUNNING):
            raise DemoError(f"job {job.id} is {job.state}: {job.reason}")
        time.sleep(0.1)
    raise DemoError(f"no worker finished the job in {_WAIT_SECONDS} seconds")


def require_promised_results(loop: dict[str, Any], angiogram: dict[str, Any]) -> None:
    """Falling back to lossless is safe, but on these samples it means that the installation is broken."""
    if loop["transfer_syntax"] not in syntaxes.HEVC:
        raise DemoError(f"the ultrasound loop was not coded as HEVC: {loop['reason']}")
    suppression = (angiogram["quality"] or {}).get("suppression") or {}
    if not suppression.get("applied"):
        cause = angiogram["reason"] or suppression.get("reason")
        raise DemoError(f"the angiogram's background was not suppressed: {cause}")
