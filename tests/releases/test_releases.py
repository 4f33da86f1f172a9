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
            assert hashlib.sha256(content).hexdigest() == job[f"{kind}_sha256"]
        service.get(f"/jobs/{job['id']}")
        difference = service.get(f"/api/v1/jobs/{job['id']}/frames/1/difference")
        assert (difference.headers["Pacspress-Largest-Difference"] == "0") == (job["fidelity"] == "lossless")
    service.http.post("/api/v1/destinations/pacs/resume").raise_for_status()
    assert {service.settled(job)["deliveries"][0]["state"] for job in seen["jobs"]} == {"delivered"}
    arrived = {pydicom.dcmread(path).SOPInstanceUID for path in pacs.rglob("*.dcm")}
    assert arrived == {job["result_sop_instance_uid"] for job in seen["jobs"]}
    pacspress("audit", "--data", data)
