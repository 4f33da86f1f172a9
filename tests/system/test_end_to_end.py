"""The main job, with other people's tools at both ends."""

import io
import json

import numpy as np
import pydicom
import pytest
from PIL import Image

from service import demo
from tests.support.peers.installed import corpus, run


@pytest.fixture
def service(serve):
    return serve('rules = [{ profile = "auto" }]')


def angiogram_through(service, source, folder):
    """The job, and the source's and the result's frames, the latter decoded by DCMTK."""
    service.storescu(source, flags=["--propose-lossless"])
    (job,) = service.jobs(search=pydicom.dcmread(source).SOPInstanceUID, profile="angio", sender="STORESCU")
    job = service.done(job)
    result = service.download(job, "result", folder / "angiogram.dcm")
    assert result.stat().st_size == job["output_bytes"] < source.stat().st_size
    run("dcmdjpls", result, folder / "decoded.dcm")
    field = np.asarray(Image.open(io.BytesIO(service.get(f"/api/v1/jobs/{job['id']}/mask").content))) == 255
    before, after = (pydicom.dcmread(path).pixel_array for path in (source, folder / "decoded.dcm"))
    assert field.mean() > 0.3
    assert np.array_equal(before[:, field], after[:, field])
    return job, before, after


def test_a_real_angiogram_sent_by_storescu_comes_out_smaller_with_its_field_intact(service, tmp_path):
    job, before, _ = angiogram_through(service, corpus("xray/ge_phantom_cine_1.dcm"), tmp_path)
    assert job["quality"]["verified_frames"] == len(before)


def test_a_collimated_angiogram_loses_its_background_and_says_so(service, tmp_path):
    job, before, after = angiogram_through(service, demo.write_angiogram(tmp_path / "source.dcm"), tmp_path)
    result = pydicom.dcmread(tmp_path / "angiogram.dcm")
    assert not np.array_equal(before, after)
    assert job["fidelity"] == "diagnostically-lossless"
    assert result.SOPInstanceUID == job["result_sop_instance_uid"] != job["sop_instance_uid"]
    assert result.ImageType[0] == "DERIVED"


def test_a_real_echo_loop_uploaded_by_curl_comes_out_smaller_and_ffmpeg_decodes_it(service, tmp_path):
    source = corpus("ultrasound/cine_sonosite_120f_jpeg.dcm")
    upload = ["--noproxy", "*", "-H", "Content-Type: application/dicom", "--data-binary", f"@{source}"]
    answer = run(
        "curl",
        "--silent",
        "--fail",
        "--oauth2-bearer",
        service.admin_token,
        *upload,
        f"{service.url}/api/v1/jobs",
    )
    job = service.done(json.loads(answer.stdout)["jobs"][0])
    result = service.download(job, "result", tmp_path / "loop.dcm")
    assert result.stat().st_size < source.stat().st_size
    assert (job["fidelity"], job["transfer_syntax"]) == ("lossy", pydicom.uid.HEVCMP51)
    video = tmp_path / "loop.mp4"
    video.write_bytes(b"".join(pydicom.encaps.generate_fragments(pydicom.dcmread(result).PixelData)))
    frames = run("ffmpeg", "-v", "error", "-xerror", "-i", video, "-f", "framecrc", "-").stdout.splitlines()
    assert sum(not line.startswith("#") for line in frames) == 120
    assert service.get(f"/api/v1/jobs/{job['id']}/original").content == source.read_bytes()
