import io

import numpy as np
import pydicom
import pytest
from pydicom import uid

from service import demo
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.dicomweb import client_of
from tests.support.peers.servers import orthanc

RELATED = 'multipart/related; type="application/dicom"'


@pytest.fixture
def client(service):
    return client_of(service)


def study_of(folder, count):
    study = uid.generate_uid()
    paths = [
        write_instance(folder / f"{n}.dcm", picture(seed=n), StudyInstanceUID=study) for n in range(count)
    ]
    return study, [pydicom.dcmread(path) for path in paths]


def stow(service, parts, path="", **headers):
    body = b"".join(b"\r\n--edge\r\nContent-Type: application/dicom\r\n\r\n" + part for part in parts)
    headers = {"Content-Type": f"{RELATED}; boundary=edge"} | headers
    return service.http.post(f"/dicom-web/studies{path}", content=body + b"\r\n--edge--", headers=headers)


def test_dicomweb_client_stores_and_retrieves_at_each_level(service, client, tmp_path):
    study, sent = study_of(tmp_path, 3)
    assert len(client.store_instances(sent).ReferencedSOPSequence) == 3
    assert all(service.done(job)["outcome"] == "compressed" for job in service.jobs(search=study))
    plain = client.retrieve_study(study)
    assert plain == sent
    assert {each.file_meta.TransferSyntaxUID for each in plain} == {uid.ExplicitVRLittleEndian}
    assert client.retrieve_series(study, sent[1].SeriesInstanceUID) == [sent[1]]
    for syntax in ("*", uid.JPEG2000Lossless, uid.RLELossless):
        where = (study, sent[2].SeriesInstanceUID, sent[2].SOPInstanceUID)
        coded = client.retrieve_instance(*where, media_types=(("application/dicom", syntax),))
        assert coded.file_meta.TransferSyntaxUID.is_compressed
        assert syntax in ("*", coded.file_meta.TransferSyntaxUID)
        assert np.array_equal(coded.pixel_array, sent[2].pixel_array)


def test_changed_pixels_are_served_only_to_a_client_that_asks(service):
    job = service.done(
        service.upload(demo.echo_loop(), profile="ultrasound", preset="fast", qp=30, min_psnr=0)
    )
    series = f"/dicom-web/studies/{job['study_instance_uid']}/series/{job['series_instance_uid']}"
    old, new = job["sop_instance_uid"], job["result_sop_instance_uid"]

    def instance(identity, accept):
        answer = service.http.get(f"{series}/instances/{identity}", headers={"Accept": accept})
        return pydicom.dcmread(io.BytesIO(answer.content))

    assert new.encode() not in service.get(series).content
    assert new.encode() in service.get(series, fidelity="lossy").content
    for asked, listed in (({}, old), ({"fidelity": "lossy"}, new)):
        assert service.get(f"{series}/metadata", **asked).json()[0]["00080018"]["Value"] == [listed]
    assert instance(old, "application/dicom; transfer-syntax=*") == pydicom.dcmread(demo.echo_loop())
    assert instance(new, "application/dicom; transfer-syntax=*").file_meta.TransferSyntaxUID == uid.HEVCMP51
    decoded = instance(new, "application/dicom")
    assert (decoded.pixel_array.shape, decoded.LossyImageCompression) == ((30, 240, 320, 3), "01")


def test_a_rarely_read_syntax_is_served_only_by_name(service, tmp_path):
    job = service.done(service.upload(write_instance(tmp_path / "in.dcm"), codec="jpegxl"))
    study = f"/dicom-web/studies/{job['study_instance_uid']}"
    for asked, given in (("*", uid.ExplicitVRLittleEndian), (job["transfer_syntax"],) * 2):
        answer = service.http.get(study, headers={"Accept": f"{RELATED}; transfer-syntax={asked}"})
        assert f"transfer-syntax={given}\r\n".encode() in answer.content
    for accept in (f"{RELATED}; transfer-syntax={uid.JPEGBaseline8Bit}", "image/jpeg", "application/dicom"):
        assert service.http.get(study, headers={"Accept": accept}).status_code == 406
    assert service.http.get("/dicom-web/studies/2.25.1").status_code == 404


def test_stow_tells_all_from_some_from_none(service, tmp_path):
    study, _ = study_of(tmp_path, 1)
    good = (tmp_path / "0.dcm").read_bytes()
    assert stow(service, [good], f"/{study}").status_code == 200
    some = stow(service, [good, good[:-10]])
    report = pydicom.Dataset.from_json(some.text)
    assert (some.status_code, len(report.ReferencedSOPSequence)) == (202, 1)
    assert report.FailedSOPSequence[0].FailureReason == 0xC000
    elsewhere = stow(service, [good], "/2.25.1", Accept="application/dicom+xml")
    assert (elsewhere.status_code, 'keyword="FailedSOPSequence"' in elsewhere.text) == (409, True)
    assert stow(service, [good], **{"Content-Type": "application/json"}).status_code == 415
    assert stow(service, [good], **{"Content-Type": f"{RELATED}; boundary=other"}).status_code == 400


def test_orthanc_stores_into_it_and_retrieves_from_it(service, tmp_path):
    study, sent = study_of(tmp_path, 2)
    servers = {
        "Enable": True,
        "Servers": {"gateway": [f"{service.url}/dicom-web/", "orthanc", service.admin_token]},
    }
    with orthanc(tmp_path / "orthanc", DicomWeb=servers) as peer:
        for n in range(2):
            theirs = peer.post("/instances", content=(tmp_path / f"{n}.dcm").read_bytes()).json()[
                "ParentStudy"
            ]
        peer.post("/dicom-web/servers/gateway/stow", json={"Resources": [theirs]}).raise_for_status()
        assert [service.done(job)["door"] for job in service.jobs(search=study)] == ["stow"] * 2
        peer.delete(f"/studies/{theirs}")
        peer.post(
            "/dicom-web/servers/gateway/retrieve", json={"Resources": [{"Study": study}]}
        ).raise_for_status()
        back = [
            pydicom.dcmread(io.BytesIO(peer.get(f"/instances/{i}/file").content))
            for i in peer.get("/instances").json()
        ]
    assert {each.pixel_array.tobytes() for each in back} == {each.PixelData for each in sent}
