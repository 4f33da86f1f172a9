import io
import zipfile

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import uid

from tests.support.inputs.instances import dataset, picture, save
from tests.support.peers.dicomweb import get, parts_of
from tests.support.product.protocols import INSTANCES, instance_path, study_path


@pytest.fixture(scope="module")
def stored(service, tmp_path_factory):
    """A still and a loop, of one study."""
    still = dataset(picture(1, 32, 64, bits=8))
    loop = dataset(picture(3, 32, 64, bits=8), StudyInstanceUID=still.StudyInstanceUID)
    for each in (still, loop):
        service.done(service.upload(save(tmp_path_factory.mktemp("in") / "in.dcm", each)))
    return still, loop


def wado(service, instance, headers=None, **query):
    uids = {"studyUID": instance.StudyInstanceUID, "seriesUID": instance.SeriesInstanceUID}
    query = {"requestType": "WADO", **uids, "objectUID": instance.SOPInstanceUID} | query
    return service.http.get("/wado", params=query, headers=headers)


def shown(answer):
    return np.asarray(Image.open(io.BytesIO(answer.content)))


@pytest.mark.parametrize(
    ("asked", "given"),
    [
        ("", uid.ExplicitVRLittleEndian),
        (uid.JPEGLSLossless, uid.JPEGLSLossless),
        (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian),
        (uid.JPEGBaseline8Bit, uid.ExplicitVRLittleEndian),
    ],
)
def test_an_instance_comes_in_the_syntax_asked_for_or_else_uncompressed(service, stored, asked, given):
    answer = wado(service, stored[0], contentType="application/dicom", transferSyntax=asked, useOrig="true")
    received = pydicom.dcmread(io.BytesIO(answer.content))
    assert (answer.headers["content-type"], received.file_meta.TransferSyntaxUID) == (
        "application/dicom",
        given,
    )
    assert np.array_equal(received.pixel_array, stored[0].pixel_array)


def test_by_default_a_still_is_a_jpeg_and_a_loop_is_dicom(service, stored):
    kinds = [wado(service, each).headers["content-type"] for each in stored]
    assert kinds == ["image/jpeg", "application/dicom"]


def test_a_picture_has_the_frame_region_size_and_window_asked_for(service, stored):
    def png(**query):
        return shown(wado(service, stored[1], contentType="image/png", frameNumber=2, **query))

    frame = stored[1].pixel_array[1]
    assert np.array_equal(png(region="0.5,0,1,0.25"), frame[:8, 32:])
    assert (png(rows=16).shape, png(rows=16, columns=16).shape) == ((16, 32), (8, 16))
    assert np.array_equal(png(windowCenter=100, windowWidth=1) > 0, frame >= 100)


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ({"requestType": "other"}, 400),
        ({"seriesUID": ""}, 400),
        ({"anonymize": "yes", "contentType": "application/dicom"}, 400),
        ({"frameNumber": 2}, 400),
        ({"region": "0.5,0,0.5,1"}, 400),
        ({"windowCenter": 1}, 400),
        ({"rows": 8, "contentType": "application/dicom"}, 400),
        ({"studyUID": "1.2.3"}, 404),
        ({"contentType": "text/html"}, 406),
        ({"headers": {"Authorization": "Bearer wrong"}}, 401),
        ({"headers": {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}}, 403),
    ],
    ids=str,
)
def test_a_request_that_cannot_be_met_is_refused(service, stored, query, status):
    assert wado(service, stored[0], **query).status_code == status


def test_a_request_by_uri_is_audited(service, stored):
    wado(service, stored[1])
    newest = service.get("/api/v1/audit").json()["entries"][0]
    (job,) = service.jobs(search=stored[1].SOPInstanceUID)
    assert (newest["action"], newest["target"]) == ("retrieve", job["id"])


def test_a_study_comes_as_a_zip_file(service, stored):
    archive = zipfile.ZipFile(io.BytesIO(get(service, study_path(stored[0]), "application/zip, */*").content))
    assert len(archive.namelist()) == 2
    for each in stored:
        member = archive.read(f"{each.StudyInstanceUID}/{each.SeriesInstanceUID}/{each.SOPInstanceUID}.dcm")
        assert np.array_equal(pydicom.dcmread(io.BytesIO(member)).pixel_array, each.pixel_array)


@pytest.mark.filterwarnings("ignore")
def test_a_uid_that_is_a_path_does_not_become_a_members_name(service, tmp_path):
    odd = dataset(picture(), SeriesInstanceUID="..", SOPInstanceUID="../../evil")
    service.upload(save(tmp_path / "in.dcm", odd))
    (name,) = zipfile.ZipFile(io.BytesIO(get(service, study_path(odd), "application/zip").content)).namelist()
    assert (".." in name, name.count("/")) == (False, 2)


def test_each_instances_part_says_where_it_is(service, stored):
    parts = parts_of(get(service, study_path(stored[0]), INSTANCES))
    assert [part["Content-Location"] for part in parts] == [
        service.url + instance_path(each) for each in stored
    ]
