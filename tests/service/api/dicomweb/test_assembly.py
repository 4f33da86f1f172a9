import io
import json

import imagecodecs
import numpy as np
import pydicom
import pytest

from service.api.dicomweb import native_model
from service.api.dicomweb.native_model import JSON, XML
from tests.support.inputs.instances import dataset, picture
from tests.support.product.archive import file_of

OCTETS = "application/octet-stream"


def stow(service, kind, metadata, *bulk):
    """Each of `bulk` is a media type, a location and bytes."""
    body = b"".join(
        f"--edge\r\nContent-Type: {part}\r\nContent-Location: {at}\r\n\r\n".encode() + content + b"\r\n"
        for part, at, content in [(kind, "metadata", metadata), *bulk]
    )
    headers = {"Content-Type": f'multipart/related; type="{kind}"; boundary=edge'}
    return service.http.post("/dicom-web/studies", content=body + b"--edge--", headers=headers)


def described(instance):
    return instance.to_json_dict() | {"7FE00010": {"vr": "OW", "BulkDataURI": "pixels"}}


def original(service, instance):
    (job,) = service.jobs(search=instance.SOPInstanceUID)
    return pydicom.dcmread(io.BytesIO(service.get(f"/api/v1/jobs/{job['id']}/original").content))


@pytest.mark.parametrize("kind", [JSON, XML])
def test_metadata_with_bulk_data_is_stored_as_the_instance_that_it_describes(service, kind):
    item = pydicom.Dataset()
    item.CodeMeaning = "Schädel"
    sent = dataset(picture(2), SpecificCharacterSet="ISO_IR 192", PatientName="Yamada^T=山田^太郎=やまだ")
    sent.update(
        {"ProcedureCodeSequence": [item], "PixelSpacing": [0.5, 0.25], "FrameIncrementPointer": 0x181063}
    )
    sent["PixelData"].VR = "OW"
    sent.private_block(0x11, "ACME", create=True).add_new(1, "OB", b"\1\2")
    metadata = (
        json.dumps([described(sent)]).encode() if kind == JSON else native_model.document(described(sent))
    )
    assert stow(service, kind, metadata, (OCTETS, "pixels", sent.PixelData)).status_code == 200
    assert original(service, sent).to_json_dict() == sent.to_json_dict()


def test_compressed_frames_are_encapsulated_as_they_came(service):
    sent = dataset(picture(2))
    frames = [
        (
            "image/jls; transfer-syntax=1.2.840.10008.1.2.4.80",
            "pixels",
            bytes(imagecodecs.jpegls_encode(each)),
        )
        for each in sent.pixel_array
    ]
    assert stow(service, JSON, json.dumps([described(sent)]).encode(), *frames).status_code == 200
    assert np.array_equal(original(service, sent).pixel_array, sent.pixel_array)


def test_a_photograph_gets_its_labels_from_its_jpeg(service):
    sent = dataset(picture(1, 24, 40, samples=3, bits=8))
    metadata = {tag: each for tag, each in described(sent).items() if not tag.startswith("0028")}
    jpeg = ("image/jpeg", "pixels", bytes(imagecodecs.jpeg8_encode(sent.pixel_array, 95)))
    assert stow(service, JSON, json.dumps([metadata]).encode(), jpeg).status_code == 200
    stored = original(service, sent)
    assert (stored.file_meta.TransferSyntaxUID, stored.LossyImageCompression) == (
        pydicom.uid.JPEGBaseline8Bit,
        "01",
    )
    assert np.abs(stored.pixel_array.astype(int) - sent.pixel_array).mean() < 8


@pytest.mark.parametrize(
    "flaw",
    [
        {"7FE00010": {"vr": "OW", "BulkDataURI": "absent"}},
        {"00280010": {"vr": "US", "Value": ["Doe"]}},
        {"x": 1},
    ],
    ids=str,
)
def test_a_malformed_instance_fails_alone(service, flaw):
    good, bad = dataset(picture()), dataset(picture())
    metadata = json.dumps([described(good), described(bad) | flaw]).encode()
    answer = stow(service, JSON, metadata, (OCTETS, "pixels", good.PixelData))
    (failure,) = pydicom.Dataset.from_json(answer.text).FailedSOPSequence
    assert (answer.status_code, failure.ReferencedSOPInstanceUID) == (202, bad.SOPInstanceUID)
    assert "Doe" not in answer.text


@pytest.mark.parametrize(
    ("kind", "metadata"),
    [(JSON, b"[{"), (JSON, b"[1]"), (JSON, b"[]"), (XML, b"<!DOCTYPE a><NativeDicomModel/>")],
)
def test_metadata_that_cannot_be_read_is_a_bad_request(service, kind, metadata):
    assert stow(service, kind, metadata).status_code == 400


def test_one_instance_may_be_the_whole_body_as_azures_clients_send_it(service):
    headers = {"Content-Type": "application/dicom"}
    answer = service.http.post("/dicom-web/studies", content=file_of(dataset(picture())), headers=headers)
    assert answer.status_code == 200
