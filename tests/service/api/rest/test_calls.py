import json
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest

import pacspress
from service.api.rest import calls, examples, models
from service.auth import tokens
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.services import Running, until
from workers.catalog.store import Store
from workers.settings.store import StoreSettings
from workers.tasks import broker
from workers.tasks.calls import WAITING

VIEWER = "https://viewer.example.org"
CONFIG = f"""
http.cors_origins = ["{VIEWER}"]
limits = {{ max_calls = 2, max_instance_mb = 20 }}
workers.lease_seconds = 3
profiles.plain = {{ base = "lossless", options = {{ codec = "rle" }} }}
"""
SLOW = {"profile": "archive", "transform": "motion", "codec": "hevc"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Running(tmp_path_factory.mktemp("calls"), CONFIG) as running:
        yield running


@pytest.fixture
def data(tmp_path):
    return write_instance(tmp_path / "in.dcm", picture(2)).read_bytes()


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """With `SLOW`, it takes a worker many seconds."""
    frames = np.random.default_rng(0).integers(0, 64, (70, 512, 512), np.uint8)
    return write_instance(tmp_path_factory.mktemp("long") / "run.dcm", frames)


def post(site, route, data, headers=None, **query):
    return site.http.post(f"/api/v1/{route}", content=data, params=query, headers=headers)


def files_of_calls(site, name="*"):
    return list(site.data.glob(f"scratch/call-*/{name}"))


def is_clear(site):
    return not list(site.data.glob("scratch/call-*"))


def database(site):
    (path,) = [each for each in site.data.iterdir() if each.suffix in (".db", ".sqlite", ".sqlite3")]
    with closing(sqlite3.connect(path)) as connection:
        return [line for line in connection.iterdump() if "scrub" not in line]


@contextmanager
def calling(site, data, sent=None, **query):
    """A call whose client hangs up when the block ends."""
    path = "/api/v1/compress?" + "&".join(f"{key}={value}" for key, value in query.items())
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(data)}\r\n"
    with socket.create_connection(("127.0.0.1", site.http_port)) as client:
        client.sendall(f"{head}Authorization: Bearer {site.admin_token}\r\n\r\n".encode() + data[:sent])
        yield client


def test_a_file_goes_there_and_back_and_nothing_is_kept(site, data):
    before, wanted = database(site), pacspress.compress(data)
    answer = post(site, "compress", data, {"Origin": VIEWER})
    assert (answer.status_code, answer.headers["content-type"]) == (200, "application/dicom")
    assert answer.content == wanted.data
    assert (json.loads(answer.headers["Pacspress-Report"]) | {"seconds": 0}).items() <= (
        wanted.report | {"seconds": 0}
    ).items()
    assert "Pacspress-Report" in answer.headers["access-control-expose-headers"]
    restored = post(site, "restore", answer.content)
    assert picture(2).tobytes() in restored.content
    assert json.loads(restored.headers["Pacspress-Report"]) == examples.RESTORED
    archived = post(site, "compress", data, profile="archive").content
    assert post(site, "restore", archived, original=True).content == data
    assert is_clear(site)
    assert database(site) == before
    client = broker.client(StoreSettings(data=site.data))
    until(lambda: not client.keys(WAITING) + client.keys("*answered*"))


def test_a_form_can_name_the_sites_own_profile(site, data):
    answer = site.http.post("/api/v1/compress", files={"file": data}, data={"profile": "plain"})
    report = json.loads(answer.headers["Pacspress-Report"])
    assert (report["profile"], report["quality"]["codec"]) == ("plain", "rle")


def test_a_large_file_that_cannot_be_made_smaller_comes_back_as_it_was(site, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (1100, 1100), np.uint8)
    data = write_instance(tmp_path / "noise.dcm", noise).read_bytes()
    answer = post(site, "compress", iter([data]), codecs="rle")
    assert (answer.content, json.loads(answer.headers["Pacspress-Report"])["outcome"]) == (data, "kept")


def test_a_bad_request_is_told_its_cause_and_leaves_nothing(site, data):
    reader = tokens.create(Store.open(StoreSettings(data=site.data)), "reader", tokens.Role.READ, "test")
    refusals = [
        (post(site, "compress", b"text " * 99), 400, "not DICOM"),
        (post(site, "restore", data[:-9]), 400, "cut short"),
        (site.http.post("/api/v1/compress", files={"a": data, "b": data}), 400, "several files"),
        (site.http.post("/api/v1/compress", files={"qp": (None, "9")}), 400, "no file"),
        (site.http.post("/api/v1/compress", content=data, auth=None), 401, "token"),
        (post(site, "restore", data, {"Authorization": f"Bearer {reader}"}), 403, "upload role"),
        (post(site, "compress", iter([bytes(21 << 20)])), 413, "20 MB"),
        (post(site, "compress", data, profile="tiny"), 422, "tiny"),
        (post(site, "compress", data, colour=1), 422, "colour"),
        (post(site, "restore", data, orignal=True), 422, "only option"),
        (post(site, "restore", pacspress.compress(data).data, original=True), 422, "archive profile"),
    ]
    for answer, status, cause in refusals:
        assert (answer.status_code, cause in answer.json()["detail"]) == (status, True), answer.text
    assert is_clear(site)


def test_calls_past_the_limit_are_told_to_come_again(site, data):
    with calling(site, data, sent=200), calling(site, data, sent=200):
        until(lambda: len(files_of_calls(site, "input")) == 2)
        refused = post(site, "compress", data)
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "2")
    until(lambda: is_clear(site))
    assert post(site, "compress", data).status_code == 200


def test_a_client_that_hangs_up_ends_the_work(site, data, long_run):
    with calling(site, long_run.read_bytes(), **SLOW):
        until(lambda: files_of_calls(site, "taken"))
        children = set(site.child("worker-1").children())
    until(lambda: is_clear(site) and children - set(site.child("worker-1").children()))
    assert post(site, "compress", data).status_code == 200


def test_a_call_is_answered_while_the_only_worker_has_a_job_and_an_upload_waits_for_its_own(
    site, data, long_run, tmp_path
):
    slow = site.upload(long_run, wait=0.2, **SLOW)
    assert slow["state"] in ("queued", "running")
    site.job_when(slow, lambda now: now["state"] == "running")
    assert post(site, "compress", data).status_code == 200
    assert site.http.post(f"/api/v1/jobs/{slow['id']}/cancel").json()["state"] == "cancelled"
    job = site.upload(tmp_path / "in.dcm", wait=100)
    assert (job["state"], job["outcome"]) == ("done", "compressed")
    assert site.post_file(long_run, wait=-1).status_code == 422


def test_a_call_outlasts_a_wiped_broker_which_holds_only_its_id(site, data):
    worker, client = site.child("worker-1"), broker.client(StoreSettings(data=site.data))
    with ThreadPoolExecutor(1) as thread:
        site.freeze(worker)
        try:
            answer = thread.submit(post, site, "compress", data)
            (waiting,) = until(lambda: client.zrange(WAITING, 0, -1))
            assert files_of_calls(site, "input") == [site.data / f"scratch/call-{waiting.decode()}/input"]
            client.flushall()
        finally:
            worker.resume()
        assert answer.result().status_code == 200


def test_nothing_is_left_by_a_killed_worker_api_or_service(site, data, long_run):
    with calling(site, long_run.read_bytes(), **SLOW) as client:
        until(lambda: files_of_calls(site, "taken"))
        site.child("worker-1").kill()
        assert client.recv(12) == b"HTTP/1.1 503"
    for kill in (lambda: site.child("api").kill(), lambda: (site.kill(), site.start())):
        with calling(site, long_run.read_bytes(), **SLOW), calling(site, data, sent=200):
            until(lambda: files_of_calls(site, "taken") and len(files_of_calls(site, "input")) == 2)
            kill()
            until(lambda: is_clear(site) and site.is_ready())
    assert post(site, "compress", data).status_code == 200


def test_a_long_report_is_cut_to_a_valid_header_that_proxies_take():
    report = examples.REPORT | {"reason": "é\r\n\x7f😀" * 900, "repairs": ["😀" * 900] * 99}
    header = calls.report_header(report)
    assert header.isascii()
    assert header.isprintable()
    assert len(header) <= 3000
    cut = {"reason": None, "repairs": []}
    assert json.loads(header) | cut == examples.REPORT | {"shortened": True}


def test_the_documents_example_of_an_upload_is_one_that_the_api_could_give():
    example = examples.OF_SCHEMAS["Job"]
    assert models.Job.model_validate(example).model_dump(mode="json") == example
