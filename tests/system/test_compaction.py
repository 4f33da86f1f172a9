"""A site of release 0.1.0 turns compaction on, and everything that reads an original goes on working."""

import hashlib
import io
import json
import os

import pydicom
import pytest

from tests.support.peers.installed import ROOT, run
from tests.support.product import stores
from tests.support.product.compaction import instance
from tests.support.product.services import Running, pacspress, until

SEEN = json.loads((ROOT / "tests/releases/0.1.0/seen.json").read_text())
CONFIG = """
[store]
compact = true
cache_mb = 0
recode = true

[[rules]]
profile = "archive"

[destinations.pacs]
url = "{url}"
syntaxes = []

[peers.viewer]
url = "dicom://VIEWER@127.0.0.1:1"
may = ["retrieve"]
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its destination is paused, as release 0.1.0 left it."""
    folder = tmp_path_factory.mktemp("archive")
    stores.first_release(folder / "data")
    config, headers = (
        CONFIG.format(url=(folder / "pacs").as_uri()),
        {"Authorization": f"Bearer {SEEN['token']}"},
    )
    with Running(folder, config, headers=headers) as service:
        settled(service)
        yield service


@pytest.fixture(scope="module")
def sent(site):
    """A file, and its job once that is compacted."""
    source = instance(site.folder, frames=3)
    job = site.job_when(site.upload(source), lambda now: now["compaction"])
    assert job["compaction"] == "compacted"
    settled(site)
    return source, job


def settled(site):
    return until(lambda: (seen := site.get("/api/v1/overview").json())["compaction"]["waiting"] == 0 and seen)


def disk_bytes(site):
    paths = [*site.data.glob("*/*/*/*.dcm"), *site.data.glob("scratch/**/*.dcm")]
    return sum({found.st_ino: found.st_size for found in map(os.stat, paths)}.values())


def test_what_was_stored_without_loss_is_compacted_and_every_original_comes_back(site):
    for before in SEEN["jobs"]:
        job = site.get(f"/api/v1/jobs/{before['id']}").json()
        is_exact = job["fidelity"] == "lossless"
        assert job["has_original"]
        assert (job["compaction"] == "compacted") == is_exact
        assert bool(list(site.data.glob(f"originals/*/*/{job['id']}*"))) != is_exact
        for kind in ("original", "result"):
            content = site.get(f"/api/v1/jobs/{job['id']}/{kind}").content
            assert hashlib.sha256(content).hexdigest() == job[f"{kind}_sha256"]
        assert job["original_sha256"] == before["original_sha256"]


def test_downloads_pictures_and_dicomweb_give_the_original(site, sent):
    (source, job), api = sent, f"/api/v1/jobs/{sent[1]['id']}"
    assert site.get(f"{api}/original").content == source.read_bytes()
    part = site.http.get(f"{api}/original", headers={"Range": "bytes=100-299"})
    assert (part.status_code, part.content) == (206, source.read_bytes()[100:300])
    assert site.get(f"{api}/frames").json()["views"] == ["original", "result", "difference"]
    assert site.get(f"{api}/frames/3/original").content.startswith(b"\x89PNG")
    assert "Test^Pattern" in site.get(f"{api}/attributes").text
    assert "rebuilt from the result" in site.get(f"/jobs/{job['id']}").text
    uids = "studies/{study_instance_uid}/series/{series_instance_uid}/instances/{sop_instance_uid}"
    retrieved = site.http.get(f"/dicom-web/{uids.format(**job)}", headers={"Accept": "application/dicom"})
    assert pydicom.dcmread(io.BytesIO(retrieved.content)) == pydicom.dcmread(source)
    frame = site.get(f"/dicom-web/{uids.format(**job)}/frames/3")
    assert pydicom.dcmread(source).pixel_array[2].tobytes() in frame.content


def test_c_get_gives_the_data_set_that_came(site, sent, tmp_path):
    source, job = sent
    keys = ["-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={job['study_instance_uid']}"]
    titles = ["-aet", "VIEWER", "-aec", "PACSPRESS"]
    run("getscu", "-S", *titles, *keys, "-od", tmp_path, "127.0.0.1", site.dicom_port)
    assert [pydicom.dcmread(path) for path in tmp_path.iterdir()] == [pydicom.dcmread(source)]


def test_a_destination_gets_the_very_file_that_came(site, sent):
    source, job = sent
    site.http.post("/api/v1/destinations/pacs/resume").raise_for_status()
    assert site.settled(job)["deliveries"][0]["sent"][0]["form"] == "original"
    assert (
        next(site.folder.glob(f"pacs/**/{job['sop_instance_uid']}.dcm")).read_bytes() == source.read_bytes()
    )
    until(lambda: not site.jobs(delivery="pending"))


def test_a_trial_runs_on_the_rebuilt_original_and_the_figures_stay_true(site, sent):
    source, job = sent
    trial = site.http.post(f"/api/v1/jobs/{job['id']}/trials", json={"profile": "lossless"}).json()
    trial = site.job_when(trial, lambda now: now["compaction"] == "compacted")
    assert site.get(f"/api/v1/jobs/{trial['id']}/original").content == source.read_bytes()
    overview, real = settled(site), [each for each in site.jobs() if each["door"] != "trial"]
    until(lambda: overview["stored_bytes"] == disk_bytes(site), 10)
    assert overview["received_bytes"] == sum(each["input_bytes"] for each in real)
    assert overview["savings"]["all_time"]["output_bytes"] == sum(each["output_bytes"] for each in real)
    assert 'pacspress_compaction_jobs{state="compacted"} 4.0' in site.get("/metrics").text
    assert "Originals compacted" in site.get("/").text


def test_a_kill_loses_nothing_and_damage_shows_until_a_resend_mends_it(site, sent):
    source, job = sent
    late = instance(site.folder)
    interrupted = site.done(site.upload(late))
    site.kill()
    stores.damage(next(site.data.glob(f"results/*/*/{job['id']}*")))
    site.start()
    until(lambda: "pacspress_damaged_files 1.0" in site.get("/metrics").text)
    assert "damaged" in [notice["kind"] for notice in site.get("/api/v1/overview").json()["attention"]]
    assert [each["id"] for each in site.jobs(damaged=True)] == [job["id"]]
    assert until(lambda: site.events("a stored file is damaged"))[0]["job"] == job["id"]
    assert site.upload(source)["id"] == job["id"]
    for each, path in ((job, source), (interrupted, late)):
        site.job_when(each, lambda now: now["compaction"] == "compacted")
        assert site.get(f"/api/v1/jobs/{each['id']}/original").content == path.read_bytes()
    settled(site)
    pacspress("audit", "--data", site.data)
