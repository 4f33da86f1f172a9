"""Asks every protocol about one instance, so that a test can compare the answers.

An answer is a set of facts: any of the `uid`, `series`, `study`, `patient_id`, `patient_name` and `pixels`
that the protocol gives. Each way of asking returns a list of answers, one for each copy that it was given.
"""

import hashlib
import io
import re

import imagecodecs
import numpy as np
import pydicom
from pynetdicom import build_role, evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelFind as Find
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelGet as Get
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelMove as Move

from tests.support.peers.dicomweb import OCTETS, get, parts_of
from tests.support.product.archive import SYNTAXES, frames_of

KEYWORDS = {
    "uid": "SOPInstanceUID",
    "series": "SeriesInstanceUID",
    "study": "StudyInstanceUID",
    "patient_id": "PatientID",
    "patient_name": "PatientName",
}
INSTANCES = 'multipart/related; type="application/dicom"'
UNCHANGED_GREYS = {"window_center": 128, "window_width": 256}


def facts_of(data_set):
    facts = {fact: str(data_set.get(keyword)) for fact, keyword in KEYWORDS.items()}
    return facts | (_pixels(frames_of(data_set)) if "PixelData" in data_set else {})


def _pixels(frames):
    return {
        "pixels": hashlib.sha256(b"".join(map(bytes, map(np.ascontiguousarray, frames)))).hexdigest()[:16]
    }


def study_path(instance):
    return f"/dicom-web/studies/{instance.StudyInstanceUID}"


def instance_path(instance):
    return f"{study_path(instance)}/series/{instance.SeriesInstanceUID}/instances/{instance.SOPInstanceUID}"


def data_sets_in(answer):
    """Return the data sets of a DICOMweb answer, whether it is JSON or multipart."""
    if answer.status_code == 204 or not answer.is_success:
        return []
    if "json" in answer.headers["content-type"]:
        return [pydicom.Dataset.from_json(each, lambda *_: b"") for each in _without_pixels(answer.json())]
    return [pydicom.dcmread(io.BytesIO(part.data)) for part in parts_of(answer)]


def _without_pixels(instances):
    return [{tag: value for tag, value in each.items() if tag != "7FE00010"} for each in instances]


def _query(instance, level):
    query = pydicom.Dataset()
    query.QueryRetrieveLevel, query.StudyInstanceUID = level, instance.StudyInstanceUID
    if level == "IMAGE":
        query.SeriesInstanceUID, query.SOPInstanceUID = instance.SeriesInstanceUID, instance.SOPInstanceUID
    return query


def c_find(archive, **keys):
    """Return the matches of a query at the level of instances."""
    query = pydicom.Dataset()
    query.update({"QueryRetrieveLevel": "IMAGE"} | dict.fromkeys(KEYWORDS.values(), "") | keys)
    with archive.association([(Find,)]) as association:
        return [match for _, match in association.send_c_find(query, Find) if match]


def c_get(archive, instance, level="IMAGE"):
    """Retrieve the instance, or its study. Return the last response and the data sets that came."""
    received = []

    def keep(event):
        received.append(event.dataset)
        received[-1].file_meta = event.file_meta
        return 0

    contexts = [(Get,), *((instance.SOPClassUID, syntax) for syntax in SYNTAXES.values())]
    role, handlers = build_role(instance.SOPClassUID, scp_role=True), [(evt.EVT_C_STORE, keep)]
    with archive.association(contexts, ext_neg=[role], evt_handlers=handlers) as association:
        *_, (last, _) = association.send_c_get(_query(instance, level), Get)
    return last, received


def c_move(archive, instance, level="IMAGE"):
    """Do as `c_get`, by a C-MOVE to the archive's workstation."""
    archive.workstation.stored.clear()
    with archive.association([(Move,)]) as association:
        *_, (last, _) = association.send_c_move(_query(instance, level), "PACS", Move)
    return last, list(archive.workstation.stored)


def _searches(archive, instance):
    by_uid, by_patient = {"SOPInstanceUID": instance.SOPInstanceUID}, {"PatientID": instance.PatientID}

    def qido(keys):
        query = keys | {"includefield": "PatientID,PatientName"}
        return data_sets_in(archive.http.get("/dicom-web/instances", params=query))

    return {
        "QIDO": qido(by_uid),
        "QIDO by patient": qido(by_patient),
        "C-FIND": c_find(archive, **by_uid),
        "C-FIND by patient": c_find(archive, **by_patient),
    }


def _retrievals(archive, instance):
    return {
        "WADO instance": data_sets_in(get(archive, instance_path(instance), INSTANCES)),
        "WADO metadata": data_sets_in(get(archive, f"{instance_path(instance)}/metadata")),
        "WADO study": data_sets_in(get(archive, study_path(instance), INSTANCES)),
        "WADO study metadata": data_sets_in(get(archive, f"{study_path(instance)}/metadata")),
        "C-GET": c_get(archive, instance)[1],
        "C-MOVE": c_move(archive, instance)[1],
    }


def _numbers(instance):
    return range(1, instance.get("NumberOfFrames", 1) + 1)


def _pictures(answers):
    if not all(answer.is_success for answer in answers):
        return []
    return [_pixels([imagecodecs.png_decode(answer.content) for answer in answers])]


def _frames(archive, instance):
    path, numbers = f"{instance_path(instance)}/frames", _numbers(instance)
    answer = get(archive, f"{path}/{','.join(map(str, numbers))}", OCTETS)
    parts = parts_of(answer) if answer.is_success else []
    return {
        "WADO frames": [_pixels([np.frombuffer(part.data, "u1") for part in parts])] if parts else [],
        "WADO rendered": _pictures([get(archive, f"{path}/{n}/rendered", "image/png") for n in numbers]),
    }


def _patients_in(page):
    found = {"patient_id": r"\bID\w{12}\b", "patient_name": r"\bFamily\w{12}\b"}
    ids, families = (set(re.findall(pattern, page.text)) for pattern in found.values())
    return [{"patient_id": "+".join(ids), "patient_name": "+".join(families) + "^Given"}] if ids else []


def _of_job(archive, instance, job):
    api = f"/api/v1/jobs/{job['id']}"
    role = "original" if job["sop_instance_uid"] == instance.SOPInstanceUID else "result"
    file, attributes = archive.http.get(f"{api}/{role}"), archive.http.get(f"{api}/attributes")
    frames = [
        archive.http.get(f"{api}/frames/{n}/{role}", params=UNCHANGED_GREYS) for n in _numbers(instance)
    ]
    values = {each["keyword"]: each["value"] for each in attributes.json().get("attributes", [])}
    patient = {fact: values.get(KEYWORDS[fact]) for fact in ("patient_id", "patient_name")}
    return {
        "REST job": [{"study": job["study_instance_uid"], "series": job["series_instance_uid"]}],
        "REST download": [facts_of(pydicom.dcmread(io.BytesIO(file.content)))] if file.is_success else [],
        "REST attributes": [patient] if values else [],
        "dashboard list": _patients_in(archive.http.get("/jobs", params={"search": job["id"]})),
        "dashboard page": _patients_in(archive.http.get(f"/jobs/{job['id']}")),
        "dashboard viewer": _pictures(frames),
    }


def ask(archive, instance):
    """Return the answers about the instance's UID, by the way of asking. A refusal is an empty list.

    REST and the dashboard are asked about the job of the current version, and those of its duplicates.
    """
    found = _searches(archive, instance) | _retrievals(archive, instance)
    answers = {
        way: [facts_of(each) for each in data_sets if each.SOPInstanceUID == instance.SOPInstanceUID]
        for way, data_sets in found.items()
    }
    jobs = [job for job in archive.jobs_of(instance) if job["instance_state"] in ("current", "duplicate")]
    answers |= _frames(archive, instance) | ({} if jobs else {"REST job": []})
    for number, job in enumerate(jobs):
        suffix = f" of job {number + 1}" if number else ""
        answers |= {way + suffix: each for way, each in _of_job(archive, instance, job).items()}
    return answers


def require_never_wrong(archive, instance):
    """Require that whatever answers gives this version, once. Return the ways that gave nothing."""
    answers, right = ask(archive, instance), facts_of(instance)
    wrong = {
        way: given
        for way, given in answers.items()
        if len(given) > 1 or any(not facts.items() <= right.items() for facts in given)
    }
    assert not wrong, f"expected {right}, but was given {wrong}"
    return {way for way, given in answers.items() if not given}


def require_served(archive, instance):
    """Require that every way of asking gives this version, once, under its own patient."""
    silent = require_never_wrong(archive, instance)
    assert not silent, f"no answer from {sorted(silent)}"


def require_hidden(archive, instance):
    """Require that no search and no retrieval gives the instance's UID."""
    answers = _searches(archive, instance) | _retrievals(archive, instance)
    assert not [
        way
        for way, found in answers.items()
        if any(each.SOPInstanceUID == instance.SOPInstanceUID for each in found)
    ]
    assert archive.http.get(f"{instance_path(instance)}/frames/1").status_code == 404
