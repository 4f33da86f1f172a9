import pytest
from dicomweb_client import DICOMwebClient
from pydicom.dataset import Dataset

from tests.support.inputs import catalogue
from tests.support.inputs.catalogue import numbers, uid
from tests.support.product.services import Running

STUDIES = "/dicom-web/studies"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("qido")
    with Running(folder, "store.index_patients = true") as running:
        for path in catalogue.write_all(folder / "in"):
            running.upload(path)
        yield running


@pytest.fixture
def client(site):
    return DICOMwebClient(f"{site.url}/dicom-web", headers=site.authorization)


def read(matches):
    return list(map(Dataset.from_json, matches))


def test_a_client_walks_from_a_name_to_an_instance(client):
    (study,) = read(
        client.search_for_studies(search_filters={"PatientName": "müller*", "00080020": "-20240201"})
    )
    assert (study.PatientName, study.ModalitiesInStudy) == ("Müller^Jürgen", ["CT", "MR"])
    assert (study.NumberOfStudyRelatedSeries, study.NumberOfStudyRelatedInstances) == (2, 4)
    series, _ = read(client.search_for_series(study.StudyInstanceUID))
    assert [item.RequestedProcedureID for item in series.RequestAttributesSequence] == ["P1", "P2"]
    assert "PatientName" not in series
    instances = read(client.search_for_instances(study.StudyInstanceUID, series.SeriesInstanceUID))
    assert [(each.InstanceNumber, each.Rows, each.Columns) for each in instances] == [
        (n, 32, 48) for n in (1, 2, 3)
    ]
    fetched = client.retrieve_instance(*instances[1].RetrieveURL.split("/")[-5::2])
    assert fetched.SOPInstanceUID == uid(1, 1, 2)


def test_a_search_of_all_series_or_instances_has_the_levels_above(client):
    (series,) = client.search_for_series(search_filters={"PatientName": "山田*"})
    groups = {"Alphabetic": "Yamada^Tarou", "Ideographic": "山田^太郎", "Phonetic": "やまだ^たろう"}
    assert series["00100010"] == {"vr": "PN", "Value": [groups]}
    (instance,) = read(
        client.search_for_instances(fuzzymatching=True, search_filters={"PatientName": "петр"})
    )
    assert (instance.PatientID, instance.Modality, instance.SOPInstanceUID) == ("b2", "OT", uid(4, 1, 1))


def test_includefield_adds_attributes_and_reads_an_instances_others_from_its_file(site):
    def first(path, **query):
        return read(site.get(path, **query).json())[0]

    assert "StudyDescription" not in first(STUDIES, StudyInstanceUID=uid(1))
    study = first(STUDIES, StudyInstanceUID=uid(1), includefield="00081030,00080060")
    assert (study.StudyDescription, "Modality" in study) == ("Schädel", False)
    assert first(STUDIES, StudyInstanceUID=uid(1), includefield="all").PatientWeight == 71.5
    path = f"{STUDIES}/{uid(1)}/instances"
    instance = first(path, Modality="MR", includefield=["ImageComments", "PixelData", "PatientID"])
    assert (instance.ImageComments, instance.PatientID, "PixelData" in instance) == ("größer", "A-1", False)


def test_pages_tell_how_many_remain_and_end_with_no_content(site, client):
    page = site.get(STUDIES, limit=2, offset=1)
    assert [numbers(each.StudyInstanceUID) for each in read(page.json())] == [4, 1]
    assert "There are 2 additional results" in page.headers["warning"]
    assert "warning" not in site.get(STUDIES, limit=2, offset=3).headers
    assert site.http.get(STUDIES, params={"offset": 5}).status_code == 204
    assert len(client.search_for_instances(limit=3, get_remaining=True)) == 8


def test_a_wrong_parameter_is_refused_and_a_key_that_is_not_held_is_named(site):
    for query in (
        "PatientNmae=x",
        "patientid=x",
        "StudyDate=today",
        "includefield=Nothing",
        "limit=-1",
        "offset=x",
    ):
        answer = site.http.get(f"{STUDIES}?{query}")
        assert answer.status_code == 400, query
        assert query.partition("=")[query.startswith("include") * 2] in answer.json()["detail"]
    assert "PatientComments" in site.get(STUDIES, PatientComments="x", _="123").headers["warning"]
    assert site.http.get(STUDIES, headers={"Accept": "text/html"}).status_code == 406


def test_matches_come_as_xml_too(site):
    answer = site.http.get(STUDIES, headers={"Accept": 'multipart/related; type="application/dicom+xml"'})
    assert answer.text.count("<NativeDicomModel") == 5
    assert "<FamilyName>Иванов</FamilyName>" in answer.text


def test_a_search_is_audited_without_its_values(site):
    site.get(STUDIES, PatientName="O'Brien", PatientID="C3")
    entries = site.get("/api/v1/audit").json()["entries"]
    newest = next(each for each in entries if each["action"] == "search")
    assert newest["target"] == "study by PatientName, PatientID: 1 found"
    assert "Brien" not in f"{entries}{site.log}"


def test_small_irregularities_of_clients_are_taken_and_what_is_not_done_is_said(site):
    none = site.http.get(STUDIES, params={"limit": 0})
    assert (none.status_code, "There are 5 additional" in none.headers["warning"]) == (204, True)
    assert "emptyvaluematching" in site.get(STUDIES, emptyvaluematching="true").headers["warning"]
    assert "PatientComments" in site.get(STUDIES, includefield="PatientComments").headers["warning"]
    for path in ("/dicom-web//studies", f"{STUDIES}/{uid(1)}/metadata"):
        answer = site.http.get(
            f"{site.url}{path}?accept=application/dicom+json", headers={"Accept": "text/html"}
        )
        assert answer.headers["content-type"] == "application/dicom+json"
    assert site.http.put(STUDIES).headers["allow"] == "GET, POST"
    assert len(site.get(STUDIES, TimezoneOffsetFromUTC="+0100").json()) == 5
    assert site.http.get(STUDIES, params={"TimezoneOffsetFromUTC": "CET"}).status_code == 400
