import json

import pytest
from prometheus_client.parser import text_string_to_metric_families
from pydicom.uid import generate_uid

from tests.support.inputs.instances import write_instance
from tests.support.product.services import pacspress, until


def test_pages_run_from_newest_to_oldest_with_no_gap(service, tmp_path):
    study = generate_uid()
    made = [
        service.upload(write_instance(tmp_path / "in.dcm", StudyInstanceUID=study))["id"] for _ in range(5)
    ]
    first = service.get("/api/v1/jobs", search=study, limit=3).json()
    second = service.get("/api/v1/jobs", search=study, limit=3, cursor=first["next"]).json()
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == made[::-1]
    assert second["next"] is None


def test_filters_take_text_as_text(service, tmp_path):
    number = "1' OR '1'='1"
    job = service.done(service.upload(write_instance(tmp_path / "in.dcm", AccessionNumber=number)))
    assert service.jobs(search=number, state="done", modality="OT", since="2020-01-01") == [job]
    assert service.jobs(search=number, until="2020-01-01") == service.jobs(search="%") == []


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/api/v1/jobs?limit=201", 422),
        ("/api/v1/jobs?state=asleep", 422),
        ("/api/v1/jobs?cursor=x", 422),
        ("/api/v1/jobs/absent", 404),
        ("/api/v1/jobs/absent/result", 404),
        ("/api/v1/nothing", 404),
    ],
)
def test_errors_are_problem_details(service, path, status):
    answer = service.http.get(path)
    assert (answer.status_code, answer.headers["content-type"]) == (status, "application/problem+json")
    assert answer.json()["detail"]


def test_a_waiting_job_can_be_cancelled_and_retried(serve, tmp_path):
    service = serve()
    worker = service.child("worker-1")
    service.freeze(worker)
    job = service.upload(write_instance(tmp_path / "in.dcm"))
    address = f"/api/v1/jobs/{job['id']}"
    assert service.http.get(f"{address}/result").status_code == 409
    assert service.http.post(f"{address}/retry").status_code == 409
    assert service.http.post(f"{address}/cancel").json()["state"] == "cancelled"
    until(lambda: service.http.get("/readyz").json()["checks"]["worker"] is False)
    assert (service.http.get("/readyz").status_code, service.http.get("/healthz").status_code) == (503, 200)
    worker.resume()
    service.done(service.upload(write_instance(tmp_path / "later.dcm")))
    assert service.get(address).json()["state"] == "cancelled"
    assert service.http.post(f"{address}/retry").json()["state"] == "queued"
    service.done(job)
    assert service.http.post(f"{address}/cancel").status_code == 409


def test_metrics_logs_and_the_audit_tell_the_truth_and_name_no_patient(serve, tmp_path):
    service = serve()
    source = write_instance(tmp_path / "in.dcm", PatientName="Quenneville^Zed", PatientID="ID-987654")
    job = service.done(service.upload(source))
    families = text_string_to_metric_families(service.get("/metrics").text)
    metrics = {family.name: sum(sample.value for sample in family.samples) for family in families}
    assert (metrics["pacspress_input_bytes"], metrics["pacspress_queue_depth"]) == (job["input_bytes"], 0)
    assert metrics["pacspress_output_bytes"] == job["output_bytes"]
    assert until(lambda: service.events("job compressed"))[0]["job"] == job["id"]
    assert not any(word in service.log for word in ("Quenneville", "987654"))
    assert "2 files: 2 intact" in pacspress("audit", "--data", service.data).stdout

    (result,) = service.data.glob("results/*/*/*")
    result.write_bytes((sound := result.read_bytes())[:-1] + b"!")
    findings = pacspress("audit", "--data", service.data, "--json", status=1).stdout.splitlines()
    assert sorted(json.loads(line)["condition"] for line in findings) == ["changed", "intact"]
    until(lambda: service.http.get(f"/api/v1/jobs/{job['id']}/result").content == sound)


def test_a_range_of_a_damaged_file_is_not_served_and_the_damage_is_recorded(serve, tmp_path):
    site = serve()
    job = site.done(site.upload(write_instance(tmp_path / "in.dcm")))
    (path,) = site.data.glob("results/*/*/*")
    path.write_bytes(path.read_bytes()[:-1] + b"\x55")
    answer = site.http.get(f"/api/v1/jobs/{job['id']}/result", headers={"Range": "bytes=-100"})
    assert answer.status_code != 206 or answer.content[-1:] != b"\x55"
    assert site.events("a stored file is damaged")
