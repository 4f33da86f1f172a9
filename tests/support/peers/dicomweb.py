"""Reading WADO-RS as a viewer does: each frame by its part's syntax and the instance's metadata alone."""

import email
import warnings

import numpy as np
import pydicom
from dicomweb_client import DICOMwebClient
from pydicom.dataset import FileMetaDataset
from pydicom.encaps import encapsulate
from pydicom.pixels import pixel_array

OCTETS = 'multipart/related; type="application/octet-stream"'
ANY_SYNTAX = "multipart/related; type=application/octet-stream; transfer-syntax=*"
"""As OHIF writes it."""


def client_of(service):
    client = DICOMwebClient(f"{service.url}/dicom-web", headers=service.authorization)
    client._session.trust_env = False
    client.set_http_retry_params(retry=False)
    return client


def uids_of(job, uid="sop_instance_uid"):
    return job["study_instance_uid"], job["series_instance_uid"], job[uid]


def path_of(job, uid="sop_instance_uid"):
    return "/dicom-web/studies/{}/series/{}/instances/{}".format(*uids_of(job, uid))


def get(service, path, accept="*/*", **headers):
    return service.http.get(path, headers={"Accept": accept} | headers)


def parts_of(answer):
    """Split by the standard library. Each part has its bytes as `data`."""
    assert answer.is_success, answer.text
    head = f"Content-Type: {answer.headers['content-type']}\r\n\r\n".encode()
    message = email.message_from_bytes(head + answer.content)
    assert message.get_content_type() == "multipart/related"
    assert not message.defects
    for part in message.get_payload():
        part.data = part.get_payload(decode=True)
    return message.get_payload()


def shown(metadata, syntax, data, **options):
    """One frame, decoded by pydicom. Colour comes as RGB."""
    made = pydicom.Dataset.from_json({tag: each for tag, each in metadata.items() if tag.startswith("00280")})
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID, made.NumberOfFrames = syntax, 1
    is_native = syntax == pydicom.uid.ExplicitVRLittleEndian
    made.add_new("PixelData", "OB", data if is_native else encapsulate([data]))
    with warnings.catch_warnings(action="ignore"):
        return pixel_array(made, **options)


def frames_shown(service, path, numbers, accept):
    """And the syntaxes that they came in."""
    (metadata,) = service.get(f"{path}/metadata").json()
    parts = parts_of(get(service, f"{path}/frames/{','.join(map(str, numbers))}", accept))
    syntaxes = [part.get_param("transfer-syntax") for part in parts]
    return np.stack(
        [shown(metadata, *each) for each in zip(syntaxes, (p.data for p in parts), strict=True)]
    ), set(syntaxes)


def largest_difference(first, second):
    assert first.shape == second.shape
    return int(np.abs(first.astype(int) - second).max())
