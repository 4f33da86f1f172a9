"""Real processes are killed and real peers misbehave. Every acknowledged instance must arrive whole."""

import os
import shlex
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pydicom
import pytest
import redis
from pynetdicom import evt

from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import free_port, program, run
from tests.support.peers.servers import Pacs, redis_server
from tests.support.product.services import PACSPRESS, is_alive, until


@pytest.fixture
def pacs():
    with Pacs() as pacs:
        yield pacs


def site(pacs, more=""):
    destination = f'url = "{pacs.url}", retry_max_seconds = 1, timeout_seconds = 3'
    return f"workers.lease_seconds = 4\ndestinations.pacs = {{ {destination} }}\n{more}"


class Scanner:
    """Remembers what was acknowledged."""

    def __init__(self, folder):
        self.folder, self.sent = folder, {}

    def make(self, size=64):
        frames = picture(1, size, size, seed=len(self.sent))
        path = write_instance(self.folder / f"{len(self.sent)}.dcm", frames)
        return path, pydicom.dcmread(path).SOPInstanceUID, frames[0]

    def send(self, service, count=1, size=64):
        for _ in range(count):
            path, identity, frame = self.make(size)
            service.storescu(path)
            self.sent[identity] = frame
        return service.jobs(search=identity)[0]

    def require_all_at(self, pacs):
        until(lambda: pacs.uids >= set(self.sent))
        for received in pacs.stored:
            assert np.array_equal(received.pixel_array, self.sent[received.SOPInstanceUID])


@pytest.fixture
def scanner(tmp_path):
    return Scanner(tmp_path)


def running_job(service, scanner, size=64):
    """A job that is in its worker's hands, and stays there, because the codec's process is frozen."""
    worker = service.child("worker-1")
    (codec,) = until(worker.children)
    codec.suspend()
    job = service.job_when(scanner.send(service, size=size), lambda job: job["state"] == "running")
    return job, worker, codec


def end(process):
    process.kill()
    until(lambda: not is_alive(process))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_everything_cleanly_and_the_job_in_hand_is_not_held_against_it(
    serve, scanner, pacs, number
):
    service = serve(site(pacs))
    job, _, _ = running_job(service, scanner)
    everything = service.descendants()
    assert service.stop(number) == 0
    until(lambda: not any(map(is_alive, everything)), 10)
    assert "Traceback" not in service.log
    assert service.start().done(job)["attempts"] == 1
    scanner.require_all_at(pacs)


def test_each_process_is_replaced_when_it_is_killed(serve, scanner, pacs):
    service = serve(site(pacs))
    job, worker, codec = running_job(service, scanner)
    scanner.send(service, 2)
    end(worker)
    assert service.done(job)["attempts"] == 2
    until(lambda: not is_alive(codec), 10)
    for name in ("listener", "api", "delivery", "valkey"):
        end(service.child(name))
        scanner.send(service, 2)
    scanner.require_all_at(pacs)


def test_it_starts_again_on_the_same_data_after_everything_is_killed(serve, scanner, pacs):
    service = serve(site(pacs))
    running_job(service, scanner)
    scanner.send(service, 4)
    service.kill()
    service.start()
    scanner.require_all_at(pacs)

    orphans = service.descendants()
    service.process.kill()
    service.process.wait()
    scanner.send(service.start(), 2)
    scanner.require_all_at(pacs)
    assert not any(map(is_alive, orphans))


def test_a_listener_killed_in_mid_stream_loses_nothing_that_it_acknowledged(serve, scanner, pacs, tmp_path):
    service = serve(site(pacs))
    frames = picture(1, 256, 256)
    paths = [write_instance(tmp_path / f"stream/{n:03}.dcm", frames) for n in range(150)]
    listener = service.child("listener")
    killer = threading.Thread(target=lambda: until(lambda: len(service.jobs()) >= 3) and listener.kill())
    killer.start()
    acknowledged = service.storescu(*paths, check=False).stderr.count("Store Response (Success)")
    killer.join()
    assert acknowledged >= 2
    scanner.sent = {pydicom.dcmread(path).SOPInstanceUID: frames[0] for path in paths[: len(service.jobs())]}
    assert len(scanner.sent) >= acknowledged
    scanner.require_all_at(pacs)


def test_an_instance_that_keeps_killing_its_worker_is_forwarded_as_it_came_and_flagged(serve, scanner, pacs):
    service = serve(site(pacs, "workers.max_attempts = 1"))
    job, worker, _ = running_job(service, scanner)
    end(worker)
    job = service.settled(job)
    assert (job["outcome"], job["flag"], job["result_sha256"]) == ("kept", "crashed", job["original_sha256"])
    assert pacs.stored[0].file_meta.TransferSyntaxUID == job["original_transfer_syntax"]
    scanner.require_all_at(pacs)


def test_a_frozen_workers_job_goes_to_another_and_its_late_result_changes_nothing(serve, scanner, pacs):
    service = serve(site(pacs), workers=2)
    workers = [service.child(f"worker-{n}") for n in (1, 2)]
    codecs = [until(worker.children)[0] for worker in workers]
    for codec in codecs:
        codec.suspend()
    job = service.job_when(scanner.send(service), lambda job: job["state"] == "running")
    broker = redis.Redis(
        unix_socket_path=service.child("valkey").cmdline()[0].partition("unixsocket:")[2].strip()
    )
    holds = lambda n: job["id"].encode() in (broker.get(f"pacspress.process.worker-{n + 1}") or b"")  # noqa: E731
    (holder,) = until(lambda: [n for n in (0, 1) if holds(n)])
    service.freeze(workers[holder])
    for codec in codecs:
        codec.resume()
    job = service.settled(job)
    workers[holder].resume()
    until(lambda: broker.exists(f"pacspress.process.worker-{holder + 1}") and not holds(holder))
    assert (job["attempts"], service.get(f"/api/v1/jobs/{job['id']}").json()) == (2, job)
    until(lambda: len(list(service.data.glob("results/*/*/*"))) == 1)
    scanner.require_all_at(pacs)


def test_an_original_that_is_damaged_while_it_waits_is_never_forwarded_and_a_resend_mends_it(
    serve, scanner, pacs
):
    service = serve(site(pacs))
    _, _, codec = running_job(service, scanner)
    job = scanner.send(service)
    (stored,) = service.data.glob(f"originals/*/*/{job['id']}.dcm")
    stored.write_bytes(stored.read_bytes()[:-1] + b"\xff")
    codec.resume()
    assert "original is changed" in service.finished(job)["reason"]
    service.storescu(scanner.folder / "1.dcm")
    scanner.require_all_at(pacs)


def test_cancelling_a_running_job_frees_its_worker(serve, scanner):
    service = serve()
    job, _, _ = running_job(service, scanner)
    assert service.http.post(f"/api/v1/jobs/{job['id']}/cancel").json()["state"] == "cancelled"
    assert service.done(scanner.send(service))["outcome"] == "compressed"
    assert service.finished(job)["state"] == "cancelled"


def test_a_broker_that_is_wiped_or_down_loses_no_job_and_refuses_no_sender(serve, scanner, pacs):
    port = free_port()
    with redis_server(port):
        service = serve(site(pacs, f'broker_url = "redis://127.0.0.1:{port}/0"'))
        _, _, codec = running_job(service, scanner)
        scanner.send(service, 3)
        broker = redis.Redis(port=port, host="127.0.0.1")
        until(lambda: broker.llen("pacspress.stills") >= 3)
        assert not any(
            b"Pattern" in each or b"TEST-0001" in each for each in broker.lrange("pacspress.stills", 0, -1)
        )
        broker.flushall()
        codec.resume()
        scanner.require_all_at(pacs)
    scanner.send(service, 3)
    assert service.http.get("/readyz").json()["checks"]["broker"] is False
    with redis_server(port):
        scanner.require_all_at(pacs)
        until(service.is_ready)


def test_a_dead_pacs_holds_up_neither_compression_nor_another_and_catches_up(serve, scanner, pacs):
    late = Pacs()
    service = serve(site(late, f'destinations.other.url = "{pacs.url}"'))
    job = scanner.send(service, 5)
    scanner.require_all_at(pacs)
    waiting = service.job_when(job, lambda now: now["deliveries"][0]["attempts"] >= 2)["deliveries"][0]
    assert (waiting["state"], "down" in waiting["detail"]) == ("pending", True)
    assert service.get("/api/v1/destinations").json()["destinations"][0]["state"] == "unreachable"
    with late:
        scanner.require_all_at(late)
    until(lambda: service.get("/api/v1/destinations").json()["destinations"][0]["state"] == "ok")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_pacs_that_is_busy_slow_or_aborts_gets_it_in_the_end_and_a_refusal_is_shown(serve, scanner):
    cuts, script = [], []

    def cut_in_mid_transfer(event):
        if cuts and len(event.data) > 60_000:
            event.assoc.dul.socket.socket.shutdown(cuts.pop())

    with Pacs(
        answer=lambda event: script.pop(0)(event), handlers=[(evt.EVT_DATA_RECV, cut_in_mid_transfer)]
    ) as pacs:
        service = serve(site(pacs))
        cuts.append(2)
        script += [
            lambda _: 0xA700,
            lambda _: time.sleep(5) or 0xA700,
            lambda event: event.assoc.abort() or 0xA700,
        ]
        script += [lambda _: 0xB000, lambda _: 0xA900, lambda _: 0]
        (delivery,) = service.settled(scanner.send(service, size=1024))["deliveries"]
        assert (delivery["state"], delivery["status"], delivery["attempts"] >= 5) == (
            "delivered",
            "B000",
            True,
        )

        job = service.settled(scanner.send(service))
        assert [(each["state"], each["status"]) for each in job["deliveries"]] == [("failed", "A900")]
        assert service.jobs(delivery="failed") == [job]
        service.http.post(f"/api/v1/jobs/{job['id']}/retry").raise_for_status()
        scanner.require_all_at(pacs)


@pytest.mark.parametrize("min_free_mb", [0, 4])
def test_a_full_disk_refuses_new_instances_and_loses_none(serve, scanner, pacs, tmp_path, min_free_mb):
    data = tmp_path / "site/data"
    data.mkdir(parents=True)
    mount = f"mount -t tmpfs -o size=40m tmpfs {shlex.quote(str(data))}"
    private = [program("unshare"), "--user", "--map-root-user", "--mount", "sh", "-c"]
    if run("unshare", *private[1:], mount, check=False).returncode:
        pytest.skip("a small private disk cannot be mounted here")
    command = [*private, f'{mount} && exec "$@"', "sh", *PACSPRESS]
    settings = f"limits.min_free_mb = {min_free_mb}\nhttp.require_login = false"  # the token is out of sight
    service = serve(site(pacs, settings), program=command)
    inside = Path(f"/proc/{service.process.pid}/root{data}")
    _, _, codec = running_job(service, scanner, size=2048)
    scanner.send(service, size=1024)
    with (inside / "ballast").open("wb") as ballast:
        os.posix_fallocate(ballast.fileno(), 0, psutil.disk_usage(str(inside)).free - 1_000_000)
    path, _, _ = scanner.make(1024)
    assert service.post_file(path).status_code == 507
    assert "Refused: OutOfResources" in service.storescu(path, check=False).stderr
    with (inside / "ballast").open("ab", buffering=0) as ballast:
        before = ballast.tell()
        ballast.write(bytes(1_000_000))
        assert service.http.get("/readyz?intake=1").status_code == 503
        assert "disk" in service.get("/readyz").json()["intake_cause"]
        ballast.truncate(before)
    codec.resume()
    until(lambda: [job["reason"] for job in service.jobs()] == ["waiting for room on the disk"] * 2)
    (inside / "ballast").unlink()
    assert service.get("/readyz", intake=1).json()["intake"]
    scanner.send(service)
    scanner.require_all_at(pacs)
    assert [job["outcome"] for job in service.jobs()] == ["compressed"] * 3


def test_a_job_whose_files_cannot_be_used_for_a_while_is_retried(serve, scanner, pacs):
    service = serve(site(pacs))
    job, _, codec = running_job(service, scanner)
    # The worker makes its output folder a moment after it has claimed the job.
    (folder,) = until(lambda: list((service.data / "scratch").iterdir()))
    shutil.rmtree(folder)
    codec.resume()
    assert service.done(job)["outcome"] == "compressed"
    assert service.events("job waits for the disk")
    scanner.require_all_at(pacs)
