"""Every protocol gives the same version of an instance under the same patient, compacted or not."""

import io
from collections import namedtuple

import pydicom
import pytest

from tests.support.product.archive import Archive, angiogram, image, in_syntax, with_other_pixels
from tests.support.product.protocols import c_find, facts_of, require_never_wrong, require_served

Case = namedtuple("Case", "instance job")
STRANGER = {"PatientID": "ID000000000000", "PatientName": "Family000000000000^Given"}


def nothing_more(archive, instance, job):
    assert job["fidelity"] == "lossless"


def resend_in_other_syntaxes(archive, instance, job):
    for syntax in ("implicit", "jpeg-ls"):
        assert archive.store(in_syntax(instance, syntax))["id"] == job["id"]


def send_other_pixels(archive, instance, job):
    assert archive.store(with_other_pixels(instance))["flag"] == "uid-conflict"


def send_other_pixels_of_another_patient(archive, instance, job):
    assert archive.store(with_other_pixels(instance, **STRANGER))["flag"] == "uid-conflict"


def upload_with_another_profile(archive, instance, job):
    assert archive.done(archive.post(instance, profile="lossless-fast"))["profile"] == "lossless-fast"


def try_a_profile_and_other_pixels(archive, instance, job):
    trial = archive.http.post(f"/api/v1/jobs/{job['id']}/trials", json={"profile": "angio-bounded"})
    assert archive.done(trial.raise_for_status().json())["door"] == "trial"
    archive.done(archive.post(with_other_pixels(instance, **STRANGER), profile="lossless", forward=False))


HISTORIES = [
    nothing_more,
    resend_in_other_syntaxes,
    send_other_pixels,
    send_other_pixels_of_another_patient,
    upload_with_another_profile,
    try_a_profile_and_other_pixels,
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    with Archive(tmp_path_factory.mktemp("agreement"), compact=False) as running:
        yield running


@pytest.fixture(scope="module")
def cases(archive):
    """An instance for each history, which has happened to it while compaction was off."""
    made = {}
    for seed, history in enumerate(HISTORIES):
        instance = image(seed)
        made[history] = Case(instance, archive.store(instance))
        history(archive, *made[history])
    return made


@pytest.fixture(scope="module")
def lossy(archive):
    instance = angiogram()
    return Case(instance, archive.store(instance))


@pytest.fixture(scope="module", params=["before compaction", "after compaction"])
def stage(request, archive, cases, lossy):
    if request.param == "after compaction":
        archive.set_compaction(True)
        for case in cases.values():
            archive.compacted(case.job)
    return request.param


@pytest.mark.parametrize("history", HISTORIES)
def test_every_protocol_gives_the_version_that_came_first(archive, cases, stage, history):
    require_served(archive, cases[history].instance)


def test_the_patient_of_a_trial_or_a_conflict_is_not_found(archive, stage):
    assert not c_find(archive, PatientID=STRANGER["PatientID"])
    assert archive.http.get("/dicom-web/studies", params=STRANGER).status_code == 204


def test_the_uid_of_an_instance_with_a_lossy_result_gives_the_unchanged_pixels(archive, lossy, stage):
    assert lossy.job["fidelity"] == "lossy", lossy.job["reason"]
    require_served(archive, lossy.instance)


def test_the_uid_of_a_lossy_result_gives_that_result_under_the_same_patient(archive, lossy, stage):
    result = pydicom.dcmread(io.BytesIO(archive.get(f"/api/v1/jobs/{lossy.job['id']}/result").content))
    differing = {fact for fact, _ in facts_of(result).items() - facts_of(lossy.instance).items()}
    assert {"uid", "pixels"} <= differing <= {"uid", "pixels", "series"}
    lists = {"QIDO by patient", "C-FIND by patient", "WADO study", "WADO study metadata"}
    assert require_never_wrong(archive, result) == lists, "only those who name the result's UID get it"


def test_all_histories_in_a_row_change_no_answer(archive, stage):
    instance = image()
    job = archive.store(instance)
    if stage == "after compaction":
        archive.compacted(job)
    for history in HISTORIES:
        history(archive, instance, job)
    require_served(archive, instance)
