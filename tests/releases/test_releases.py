"""What each release stored, killed in the middle of its work, opens whole in this one."""

import hashlib
import json
import tarfile
from pathlib import Path

import pydicom
import pytest

from tests.support.product.services import pacspress

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/data.tar.xz"))


def still_holds(now, then):
    """Fields may be added, but none may go or change."""
    if isinstance(then, dict):
        return all(key in now and still_holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(still_holds, now, then))
    return now == then


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_site_of_an_earlier_release_opens_and_finishes_its_deliveries(release, tmp_path, serve):
    seen, data, pacs = (
        json.loads((release / "seen.json").read_text()),
        tmp_path / "site/data",
        tmp_path / "pacs",
    )
    with tarfile.open(release / "data.tar.xz") as packed:
        packed.extractall(data, filter="data")
    service = serve(
        (release / "pacspress.toml").read_text().replace("PACS_URL", pacs.as_uri()),
        env={"PACSPRESS_HTTP_REQUIRE_LOGIN": "true"},
        headers={"Authorization": f"Bearer {seen['token']}"},
    )
    for job in seen["jobs"]:
        now = service.get(f"/api/v1/jobs/{job['id']}").json()
        assert still_holds(now, job), now
        for kind in ("original", "result"):
            content = service.get(f"/api/v1/jobs/{job['id']}/{kind}").content
            assert sha256(content) == job[f"{kind}_sha256"]
        service.get(f"/jobs/{job['id']}")
        difference = service.get(f"/api/v1/jobs/{job['id']}/frames/1/difference")
        assert (difference.headers["Pacspress-Largest-Difference"] == "0") == (job["fidelity"] == "lossless")
    service.http.post("/api/v1/destinations/pacs/resume").raise_for_status()
    assert {service.settled(job)["deliveries"][0]["state"] for job in seen["jobs"]} == {"delivered"}
    arrived = {pydicom.dcmread(path).SOPInstanceUID for path in pacs.rglob("*.dcm")}
    assert arrived == {job["result_sop_instance_uid"] for job in seen["jobs"]}
    pacspress("audit", "--data", data)


def unpacked(name, folder):
    """A pinned site's configuration, and what its API showed."""
    pinned = Path(__file__).with_name(name)
    with tarfile.open(pinned / "site.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    config = (pinned / "pacspress.toml").read_text()
    config = config.replace("FOLDER_URL", folder.as_uri()).replace("PEER_PORT", "1")
    return config, json.loads((pinned / "seen.json").read_text())


def require_jobs(service, seen):
    for job in seen["jobs"]:
        now = service.get(f"/api/v1/jobs/{job['id']}").json()
        assert still_holds(now, job), now
        for kind in ("original", "result"):
            answer = service.http.get(f"/api/v1/jobs/{job['id']}/{kind}")
            assert answer.status_code == (200 if job[f"has_{kind}"] else 410)
            assert not answer.is_success or sha256(answer.content) == job[f"{kind}_sha256"]
        assert service.http.get(f"/api/v1/jobs/{job['id']}/mask").is_success == job["has_mask"]
        service.get(f"/jobs/{job['id']}")


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def listed(service):
    tags = {"study": "0020000D", "series": "0020000E", "instance": "00080018", "patient": "00100020"}
    found = service.get("/dicom-web/instances").json()
    return [{key: each[tag].get("Value", [None])[0] for key, tag in tags.items()} for each in found]


@pytest.mark.parametrize("source", ["data", "backup"])
def test_an_archive_of_0_2_0_opens_whole_and_so_does_its_backup(source, tmp_path, serve):
    config, seen = unpacked("0.2.0-archive", tmp_path / "site")
    data = tmp_path / "site/data"
    if source == "backup":
        data.rename(tmp_path / "lost")
        pacspress("audit", "--data", tmp_path / "site/backup")
        pacspress("backup", "restore", tmp_path / "site/backup", "--data", data)
    service = serve(config, headers={"Authorization": f"Bearer {seen['token']}"})
    require_jobs(service, seen)
    assert still_holds(service.get(f"/api/v1/pulls/{seen['pull']['id']}").json(), seen["pull"])
    # 0.2.0 also listed a conflict that named another series, though it never gave it in that study.
    assert listed(service) == [each for each in seen["listed"] if each["series"] != "2.25.102"]
    pacspress("audit", "--data", data)


def test_a_gateway_of_0_2_0_opens_after_retention_and_delivers_what_it_owes(tmp_path, serve):
    config, seen = unpacked("0.2.0-gateway", tmp_path / "site")
    service = serve(config, headers={"Authorization": f"Bearer {seen['token']}"})
    require_jobs(service, seen)
    assert listed(service) == seen["listed"]
    owed = [job for job in seen["jobs"] if "pending" in [each["state"] for each in job["deliveries"]]]
    service.http.post("/api/v1/destinations/offsite/resume").raise_for_status()
    assert {each["state"] for job in owed for each in service.settled(job)["deliveries"]} == {"delivered"}
    arrived = {pydicom.dcmread(path).SOPInstanceUID for path in (tmp_path / "site/offsite").rglob("*.dcm")}
    assert arrived == {job["sop_instance_uid"] for job in owed}
    assert len(owed) == 3
    emptied = service.job_when(owed[0], lambda now: not now["has_result"])
    assert [each["read_back"] for each in emptied["deliveries"]] == ["matched", "matched"]
