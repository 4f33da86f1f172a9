import csv
import io
import json

import pydicom
import pytest

from tests.support.inputs.instances import save
from tests.support.peers.sources import fill, study, uids
from tests.support.product.services import pacspress


def counts(pull):
    return [pull[key] for key in ("state", "studies", "instances", "received", "failed")]


def destinations(site, job):
    return [each["destination"] for each in site.settled(job)["deliveries"]]


def test_studies_go_on_by_the_rules_and_back_to_their_source_only_if_one_says_so(site, tmp_path):
    wanted, other = study(3, 2, StudyDate="20150301", AccessionNumber="=1+1"), study(1, StudyDate="20160101")
    back = study(1, StudyDate="20150302", StudyDescription="send back")
    fill(site.plain, wanted, back, other)
    changes = site.plain.get("/changes?last").json()["Last"]
    pull = site.pulled("plain", StudyDate="20150101-20151231")
    assert counts(pull) == ["done", 2, 4, 4, 0]
    assert site.uids_of(wanted, back, other) == uids(wanted, back)
    assert {(job["door"], job["sender"]) for job in site.jobs_of(wanted)} == {("pull", "plain")}
    assert [destinations(site, job) for job in site.jobs_of(wanted, back)] == [["new"]] * 3 + [["source"]]
    assert site.plain.get("/changes?last").json()["Last"] == changes

    pull = site.pull_when(pull, lambda now: not now["studies_compressing"])
    saved = sum(job["input_bytes"] - job["output_bytes"] for job in site.jobs_of(wanted, back))
    assert pull["saved_bytes"] == saved > 0
    rows = csv.DictReader(io.StringIO(site.get(f"/api/v1/pulls/{pull['id']}/studies.csv").text[1:]))
    row = next(row for row in rows if row["study_instance_uid"] == wanted[0].StudyInstanceUID)
    shown = [row[key] for key in ("accession_number", "instances", "received", "jobs_done", "deliveries")]
    assert shown == ["'=1+1", "3", "3", "3", "new:delivered=3"]

    late = study(1)[0]
    late.StudyInstanceUID = wanted[0].StudyInstanceUID
    site.storescu(save(tmp_path / "late.dcm", late), flags=["-aet", "SCANNER"])
    (job,) = site.jobs(search=late.SOPInstanceUID)
    assert (job["door"], destinations(site, job)) == ("dicom", ["new", "source"])


def test_the_command_run_again_fetches_only_what_is_missing(site):
    instances = study(4, 2, PatientName="Müller^Änne", SpecificCharacterSet="ISO_IR 100")
    first, added = instances[:3], instances[3:]
    fill(site.plain, first)
    assert counts(site.pulled("plain", PatientName="Müller^*")) == ["done", 1, 3, 3, 0]
    fill(site.plain, added)
    arrivals = len(site.events("instance received"))
    place = ["--config", site.config, "--data", site.data]
    pull = json.loads(pacspress("pull", "plain", "--match", "PatientName=Müller^*", "--json", *place).stdout)
    assert (counts(pull), pull["already_held"]) == (["done", 1, 4, 4, 0], 3)
    assert len(site.events("instance received")) == arrivals + 1
    assert site.uids_of(instances) == uids(instances)
    assert "ller" not in site.log


@pytest.mark.parametrize(("peer", "year"), [("limited", 2011), ("limited-web", 2012)])
def test_answers_that_are_cut_short_are_split_until_every_study_is_found(site, peer, year):
    """Over QIDO-RS, Orthanc does not say that it has cut them."""
    by_day = [study(1, StudyDate=f"{year}0{n + 1}01") for n in range(4)]
    by_time = [study(1, StudyDate=f"{year}0601", StudyTime=f"0{n}0000.5") for n in range(5)]
    by_id = [study(1, StudyDate=f"{year}0701", PatientID=f"{n}X") for n in range(5)]
    studies = [*by_day, *by_time, *by_id, study(6, StudyDate=f"{year}0801")]
    fill(site.limited, *studies)
    pull = site.pulled(peer, StudyDate=f"{year}0101-{year}1231")
    assert counts(pull) == ["done", 15, 20, 20, 0], pull
    assert site.uids_of(*studies) == uids(*studies)


def test_dcmqrscp_is_pulled_though_it_gives_no_counts_and_ignores_the_modality(site):
    pull = site.pulled("dcmtk", StudyDate="-20100102", Modality="xa")
    assert counts(pull) == ["done", 1, 3, 3, 0]
    assert site.uids_of(*site.at_dcmtk[:2]) == uids(site.at_dcmtk[1])


def test_a_peer_that_cannot_move_to_us_is_asked_by_c_get(site, tmp_path):
    instances = site.at_dcmtk[2]
    assert counts(site.pulled("dcmtk-auto", PatientID="DCMTK-2")) == ["done", 1, 3, 3, 0]
    came = [
        pydicom.dcmread(site.download(job, "original", tmp_path / "in.dcm"))
        for job in site.jobs_of(instances)
    ]
    assert {each.SOPInstanceUID: each.PixelData for each in came} == {
        each.SOPInstanceUID: each.PixelData for each in instances
    }


def test_what_did_not_come_is_listed_with_its_reason_and_can_be_retried(site):
    instances = study(3, StudyDate="20170101")
    instances[1].add_new(0x00420011, "OB", bytes(20_000))
    fill(site.plain, instances)
    site.configure(limits="max_instance_mb = 0.01")
    pull = site.pulled("plain", StudyDate="20170101")
    assert counts(pull) == ["failed", 1, 3, 2, 1]
    (failed,) = site.get(f"/api/v1/pulls/{pull['id']}/failures").json()["studies"]
    (missing,) = failed["missing"]
    assert missing["sop_instance_uid"] == instances[1].SOPInstanceUID
    assert "larger than 0.01 MB" in missing["reason"]
    assert instances[1].SOPInstanceUID in site.get(f"/api/v1/pulls/{pull['id']}/studies.csv").text
    assert instances[1].SOPInstanceUID in site.get(f"/pulls/{pull['id']}").text
    assert f'pacspress_pull_failed{{peer="plain",pull="{pull["id"]}"}} 1.0' in site.get("/metrics").text
    site.configure()
    assert counts(site.ended(site.act(pull, "retry"))) == ["done", 1, 3, 3, 0]
    assert site.get(f"/api/v1/pulls/{pull['id']}/failures").json()["studies"] == []
    assert site.http.post(f"/api/v1/pulls/{pull['id']}/pause").status_code == 409


@pytest.mark.parametrize(
    ("peer", "match", "advice"),
    [
        ("down", {}, "check that it is running"),
        ("misnamed", {}, "check that its AE title is WRONG, and add ours, PACSPRESS"),
        ("stranger", {}, "check that it knows the AE title STRANGER"),
        (
            "dcmtk-move",
            {"PatientID": "DCMTK-3"},
            "does not know the AE title UNKNOWN as a C-MOVE",
        ),
        ("dcmtk", {"InstitutionName": "North"}, "does not match on InstitutionName"),
    ],
)
def test_a_peer_that_cannot_be_used_is_explained(site, peer, match, advice):
    pull = site.pulled(peer, **match)
    assert (pull["state"], pull["received"]) == ("failed", 0)
    assert advice in pull["error"]
    assert any(advice in notice["message"] for notice in site.get("/api/v1/overview").json()["attention"])
    assert site.act(pull, "cancel")["state"] == "cancelled"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"peer": "nobody"}, "no such peer"),
        ({"peer": "plain", "match": {"StudyDat": "2019"}}, "cannot be matched on 'StudyDat'"),
        ({"peer": "plain", "match": {"StudyDate": "2019-01-01"}}, "StudyDate is written"),
        ({"peer": "plain", "match": {"PatientID": ""}}, "would match every study"),
        ({"peer": "plain", "matches": {"PatientID": "1"}}, "matches"),
    ],
)
def test_a_request_that_might_pull_the_wrong_studies_is_refused(site, body, cause):
    before = site.get("/api/v1/pulls", limit=1).json()["pulls"]
    answer = site.http.post("/api/v1/pulls", json=body)
    assert (answer.status_code, cause in answer.json()["detail"]) == (422, True)
    assert site.get("/api/v1/pulls", limit=1).json()["pulls"] == before


def test_the_command_says_so_when_no_service_runs(site, tmp_path):
    done = pacspress("pull", "plain", "--config", site.config, "--data", tmp_path / "other", status=1)
    assert "no service is running" in done.stderr
    assert not (tmp_path / "other").exists()


@pytest.mark.parametrize(("peer", "day", "lost_at"), [("plain", "20120704", 0), ("plain-web", "20120705", 1)])
def test_an_instance_whose_file_the_peer_has_lost_fails_alone(site, peer, day, lost_at):
    instances = study(3, StudyDate=day)
    fill(site.plain, instances)
    lost = instances[lost_at].SOPInstanceUID
    for path in (site.folder / "plain").glob("**/??/??/*-*"):
        if lost.encode() in path.read_bytes():
            path.unlink()
    pull = site.pulled(peer, StudyDate=day)
    assert counts(pull) == ["failed", 1, 3, 2, 1]
    is_named = lost in site.get(f"/api/v1/pulls/{pull['id']}/failures").text
    assert is_named == (peer == "plain")  # over QIDO-RS, Orthanc cannot list it


@pytest.mark.parametrize("peer", ["plain", "plain-web"])
def test_orthancs_values_of_optional_keys_are_compared(site, peer):
    shared = {"StudyDescription": peer, "PatientSex": "F", "StudyTime": "101500"}
    wanted, other = (study(1, InstitutionName=name, **shared) for name in ("North", "South"))
    fill(site.plain, wanted, other)
    match = shared | {"InstitutionName": "Nor*", "StudyTime": "1000-1100", "Modality": "OT,CT"}
    assert counts(site.pulled(peer, **match)) == ["done", 1, 1, 1, 0]
