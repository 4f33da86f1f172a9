from xml.etree import ElementTree

import pydicom
import pytest

from tests.support.inputs.instances import write_instance

NATIVE = {"": "http://dicom.nema.org/PS3.19/models/NativeDICOM"}
JSON, XML = "application/dicom+json", "application/dicom+xml"


def stow(service, content, headers=(), part_headers=b"Content-Type: application/dicom\r\n", **query):
    body = b"--edge\r\n" + part_headers + b"\r\n" + content + b"\r\n--edge--"
    kind = {"Content-Type": 'multipart/related; type="application/dicom"; boundary=edge'}
    return service.http.post("/dicom-web/studies", content=body, headers=kind | dict(headers), params=query)


@pytest.fixture
def instance(tmp_path):
    return lambda **attributes: write_instance(tmp_path / "in.dcm", **attributes).read_bytes()


def test_the_xml_answer_is_in_the_native_models_namespace(service, instance):
    root = ElementTree.fromstring(stow(service, instance(SOPInstanceUID="2.25.44"), {"Accept": XML}).content)
    assert root.tag == f"{{{NATIVE['']}}}NativeDicomModel"
    assert root.get("{http://www.w3.org/XML/1998/namespace}space") == "preserve"
    path = "DicomAttribute[@tag='00081199']/Item/DicomAttribute[@tag='00081155']/Value"
    assert root.findtext(path, namespaces=NATIVE) == "2.25.44"


@pytest.mark.parametrize(
    ("accept", "given"),
    [("*/*", JSON), (f"{XML}, */*", XML), (f"{XML}, {JSON}", JSON), (f"{JSON};q=0.5, {XML}", XML)],
)
def test_the_answers_media_type_follows_the_weights_in_accept(service, instance, accept, given):
    assert stow(service, instance(), {"Accept": accept}).headers["content-type"] == given


def test_a_folded_part_header_is_read(service, instance):
    folded = b"Content-Type: application/dicom;\r\n transfer-syntax=1.2.840.10008.1.2.1\r\n"
    assert stow(service, instance(), part_headers=folded).status_code == 200


def test_an_instance_that_is_cut_short_is_named_among_the_failures(service, instance):
    answer = stow(service, instance(SOPInstanceUID="2.25.45")[:-999])
    assert pydicom.Dataset.from_json(answer.text).FailedSOPSequence[0].ReferencedSOPInstanceUID == "2.25.45"


def test_an_instance_of_no_study_gets_no_retrieve_url(service, instance):
    answer = stow(service, instance(StudyInstanceUID=None))
    assert (answer.status_code, "00081190" in answer.text) == (202, False)


def test_retrieve_urls_are_those_of_the_proxy_in_front(serve, instance):
    token = "a token of some length"
    service = serve(f'http = {{ require_login = true, admin_token = "{token}" }}')
    for headers, root in [
        ({}, "http://gw"),
        ({"X-Forwarded-Proto": "https, http"}, "https://gw"),
        ({"X-Forwarded-Proto": "https", "X-Forwarded-Port": "443"}, "https://gw"),
        ({"X-Forwarded-Port": "8443", "X-Forwarded-Host": "pacs"}, "http://pacs:8443"),
        ({"X-Forwarded-Prefix": "/imaging/"}, "http://gw/imaging"),
        ({"Forwarded": 'for=unknown;Proto=https;host="pacs:8443", proto=http'}, "https://pacs:8443"),
        ({"X-Forwarded-Proto": "file", "X-Forwarded-Host": "a/b", "X-Forwarded-Prefix": "@c"}, "http://gw"),
    ]:
        headers |= {"Host": "gw", "Authorization": f"Bearer {token}"}
        report = pydicom.Dataset.from_json(stow(service, instance(StudyInstanceUID="2.25.7"), headers).text)
        assert report.RetrieveURL == f"{root}/dicom-web/studies/2.25.7"
        assert report.ReferencedSOPSequence[0].RetrieveURL.startswith(f"{report.RetrieveURL}/series/")


def test_a_rule_can_forbid_an_uploads_own_profile_and_options(serve, tmp_path):
    service = serve("""
        [[rules]]
        name = "legal"
        match = { modality = "MG" }
        profile = "lossless"
        options = { codec = "jpeg2000" }
        allow_override = false
    """)
    bound = write_instance(tmp_path / "bound.dcm", Modality="MG")
    for query in ({"profile": "archive"}, {"codec": "rle"}, {"profile": "lossless", "codec": "rle"}):
        answer = service.post_file(bound, **query)
        assert (answer.status_code, '"legal"' in answer.json()["detail"]) == (403, True)
        (failed,) = pydicom.Dataset.from_json(
            stow(service, bound.read_bytes(), **query).text
        ).FailedSOPSequence
        assert failed.FailureReason == 0x0124
    assert service.jobs() == []
    assert {(each["door"], each["address"]) for each in service.events("instance refused")} == {
        ("rest", "127.0.0.1"),
        ("stow", "127.0.0.1"),
    }

    same = [service.upload(bound, **query) for query in ({"profile": "lossless"}, {"codec": "jpeg2000"}, {})]
    assert len({job["id"] for job in same}) == 1
    assert service.done(same[0])["quality"]["codec"] == "jpeg2000"
    assert service.upload(bound, profile="lossless-fast", forward=False)["profile"] == "lossless-fast"
    free = write_instance(tmp_path / "free.dcm")
    assert service.upload(free, profile="lossless-fast")["profile"] == "lossless-fast"
