import io

import numpy as np
import pytest
from PIL import Image

from tests.support.inputs.instances import picture, write_instance
from tests.support.product.history import History

FRAMES = picture(3, 256, 256, bits=8, noise=6)


def pixels_of(answer):
    return np.asarray(Image.open(io.BytesIO(answer.content)))


@pytest.fixture(scope="module")
def job(service, tmp_path_factory):
    text = {"SpecificCharacterSet": "ISO_IR 144", "PatientName": "Иванов^Иван"}
    path = write_instance(
        tmp_path_factory.mktemp("run") / "a.dcm", FRAMES, WindowCenter=128, WindowWidth=256, **text
    )
    return service.done(service.upload(path, profile="angio-progressive", suppress="false"))


@pytest.fixture
def frames(job):
    return f"/api/v1/jobs/{job['id']}/frames"


def test_frames_are_described_and_shown_exactly(service, job, frames):
    assert service.get(frames).json() == {
        **{"count": 3, "rows": 256, "columns": 256, "color": False, "frame_ms": 40},
        **{"window_center": 128, "window_width": 256, "views": ["original", "result", "difference"]},
    }
    for view in ("original", "result"):
        assert np.array_equal(pixels_of(service.get(f"{frames}/3/{view}")), FRAMES[2])
    difference = service.get(f"{frames}/3/difference")
    assert (difference.headers["Pacspress-Largest-Difference"], pixels_of(difference).max()) == ("0", 0)
    actions = [entry["action"] for entry in service.get("/api/v1/audit", target=job["id"]).json()["entries"]]
    assert actions.count("read-frames") == 1


def test_a_preview_gets_better_with_its_bytes_until_it_is_exact(service, frames):
    answers = [service.get(f"{frames}/2/preview", bytes=count) for count in (700, 12_000, 10**6)]
    errors = [np.abs(pixels_of(answer).astype(int) - FRAMES[1]).mean() for answer in answers]
    assert errors[0] > errors[1] > errors[2] == 0

    codestream = service.get(f"{frames}/2/preview", bytes=12_000, format="j2k")
    assert len(codestream.content) < 12_100 < int(codestream.headers["Pacspress-Frame-Bytes"])
    assert np.array_equal(pixels_of(codestream), pixels_of(answers[1]))


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("4/original", 404, "the last is 3"),
        ("4/preview?bytes=9999", 404, "the last is 3"),
        ("0/result", 422, "greater than or equal to 1"),
        ("1/preview?bytes=20", 422, "too few"),
        ("1/result?window_width=0", 422, "window_width"),
        ("1/result?window_center=nan", 422, "window_center"),
        ("1/difference?gain=inf", 422, "gain"),
    ],
)
def test_a_wrong_request_is_told_why(service, frames, path, status, words):
    answer = service.http.get(f"{frames}/{path}")
    assert (answer.status_code, answer.headers["content-type"]) == (status, "application/problem+json")
    assert words in answer.json()["detail"]


def test_another_profiles_result_has_no_preview(service, tmp_path):
    other = service.done(service.upload(write_instance(tmp_path / "a.dcm"), codec="jpegls"))
    answer = service.http.get(f"/api/v1/jobs/{other['id']}/frames/1/preview?bytes=500")
    assert (answer.status_code, "angio-progressive" in answer.text) == (422, True)


def test_attributes_are_decoded_and_empty_ones_left_out(service, job):
    found = {
        each["keyword"]: each
        for each in service.get(f"/api/v1/jobs/{job['id']}/attributes").json()["attributes"]
    }
    name = {"tag": "00100010", "keyword": "PatientName", "name": "Patient's Name", "value": "Иванов^Иван"}
    assert (found["PatientName"], found["Rows"]["value"]) == (name, "256")
    assert "PatientSex" not in found


def test_files_that_are_gone_or_not_yet_made_are_told_apart(tmp_path):
    history = History(tmp_path, 2, queued=1)
    deleted, queued = (f"/api/v1/jobs/{job['id']}" for job in history.jobs)
    history.name_original(history.jobs[1], "originals/lost.dcm")
    paths = [f"{deleted}/{end}" for end in ("frames", "frames/1/result", "attributes")]
    paths += [f"{queued}/attributes", f"{queued}/frames/1/difference"]
    assert [history.http.get(path).status_code for path in paths] == [410, 410, 410, 410, 409]
