"""What the speed benchmarks send, and sending it to pacspress and to Orthanc."""

import os
import shutil
import subprocess
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
import pydicom

from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import corpus, program
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running
from workers.imaging.simulation.angiogram import simulated_angiogram

JPEGLS = "1.2.840.10008.1.2.4.80"
SENDERS = 2
ORTHANC = {"IngestTranscoding": JPEGLS, "MaximumPduLength": 131072, "SyncStorageArea": True, "Plugins": []}


@dataclass(frozen=True)
class Workload:
    paths: list[Path]
    warm_up: list[Path]
    """Other instances, sent first and not timed, so that both sides have loaded their codecs."""
    frames: np.ndarray

    @property
    def megabytes(self):
        return sum(path.stat().st_size for path in self.paths) / 1e6

    def first(self, count):
        return Workload(self.paths[:count], self.warm_up, self.frames)


@dataclass(frozen=True)
class Timing:
    acknowledged: float
    finished: float
    peak_megabytes: float = 0
    cpu_seconds: dict[str, float] | None = None


def real_run():
    """Five 1024 × 1024 frames from the corpus's C-arm images, and their bits stored."""
    images = [pydicom.dcmread(corpus(f"xray/siemens_carm_{n}.dcm")) for n in ("01", "13", "21", "24", "01")]
    return np.stack([image.pixel_array for image in images]), images[0].BitsStored


def write_workload(folder, frames, bits, count, warm_up=None):
    attributes = {
        "Modality": "XA",
        "SOPClassUID": pydicom.uid.XRayAngiographicImageStorage,
        "BitsStored": bits,
    }
    attributes |= {f"{level}InstanceUID": pydicom.uid.generate_uid() for level in ("Study", "Series")}
    paths = [write_instance(folder / f"{n:05}.dcm", frames, **attributes) for n in range(count)]
    first = frames if warm_up is None else warm_up
    spare = [write_instance(folder.with_suffix(".spare") / f"{n}.dcm", first, **attributes) for n in range(4)]
    os.sync()
    return Workload(paths, spare, frames)


def runs(folder, count=40):
    return write_workload(folder / "runs", *real_run(), count)


def collimated_runs(folder, count=40):
    return write_workload(folder / "collimated", simulated_angiogram(), 12, count)


def long_run(folder, frames=100):
    five, bits = real_run()
    return write_workload(folder / "long", np.tile(five, (frames // 5, 1, 1)), bits, 1, warm_up=five)


def stills(folder, count=2000):
    frames, bits = real_run()
    return write_workload(folder / "stills", frames[:1, 256:768, 256:768], bits, count)


def send(port, paths):
    command = [program("storescu"), "--required", "127.0.0.1", str(port)]
    shares = filter(None, (paths[n::SENDERS] for n in range(SENDERS)))
    senders = [
        subprocess.Popen([*command, *share], env=os.environ | {"TCP_NODELAY": "1"}) for share in shares
    ]
    if any([sender.wait() for sender in senders]):  # noqa: C419 - wait for all of them
        raise RuntimeError("storescu failed")


def through_orthanc(workload):
    with TemporaryDirectory() as folder, orthanc(Path(folder), **ORTHANC) as peer:
        send(peer.dicom_port, workload.warm_up)
        started = time.time()
        send(peer.dicom_port, workload.paths)
        seconds = time.time() - started
        stored = peer.get("/instances").json()
        syntax = peer.get(f"/instances/{stored[0]}/metadata/TransferSyntax").text
        if (len(stored), syntax) != (len(workload.paths + workload.warm_up), JPEGLS):
            raise RuntimeError("Orthanc did not transcode everything")
    return Timing(seconds, seconds)


def through_pacspress(workload, profile="lossless", options='codec = "jpegls"', workers=2, *, watch=False):
    """From the first byte sent to the last acknowledgement, and to the last job verified and recorded."""
    config = f'rules = [{{ profile = "{profile}", options = {{ {options} }} }}]'
    with TemporaryDirectory() as folder, Running(Path(folder), config, workers=workers) as service:
        send(service.dicom_port, workload.warm_up)
        _await_idle(service)
        with _peak_memory(service, watch) as peak:
            before, started = _cpu_seconds(service), time.time()
            send(service.dicom_port, workload.paths)
            acknowledged = time.time()
            _await_idle(service)
            cpu = _cpu_seconds(service) - before
        finished = _last_finish(service, workload)
    return Timing(acknowledged - started, finished - started, max(peak) / 1e6, cpu)


def backlog_seconds(workload, workers):
    """To work off what was received while the workers stood still, so that they alone use the cores."""
    config = 'rules = [{ profile = "lossless", options = { codec = "jpegls" } }]'
    with TemporaryDirectory() as folder, Running(Path(folder), config, workers=workers) as service:
        send(service.dicom_port, workload.warm_up)
        _await_idle(service)
        held = [service.child(f"worker-{number + 1}") for number in range(workers)]
        for process in held:
            process.suspend()
        send(service.dicom_port, workload.paths)
        started = time.time()
        for process in held:
            process.resume()
        _await_idle(service)
        return _last_finish(service, workload) - started


def _last_finish(service, workload):
    jobs = service.jobs()
    if [job["outcome"] for job in jobs] != ["compressed"] * len(workload.paths + workload.warm_up):
        raise RuntimeError("pacspress did not compress everything")
    return max(datetime.fromisoformat(job["finished_at"]).timestamp() for job in jobs)


def _cpu_seconds(service):
    """So far, by the part that spent them."""
    ended = psutil.Process().cpu_times()
    spent = Counter(senders=ended.children_user + ended.children_system)
    for process in service.descendants():
        title = " ".join(process.cmdline())
        part = next((part for part in ("sandbox", "listener", "worker") if part in title), "other")
        spent[part] += sum(process.cpu_times()[:2])
    return spent


def _await_idle(service):
    while any(
        service.get("/api/v1/jobs", state=state, limit=1).json()["jobs"] for state in ("queued", "running")
    ):
        time.sleep(0.5)


@contextmanager
def _peak_memory(service, wanted):
    """Samples of the proportional set size of all the service's processes together."""
    samples, over, processes = (
        [0],
        threading.Event(),
        [psutil.Process(service.process.pid), *service.descendants()],
    )

    def sample():
        while wanted and not over.wait(0.25):
            with suppress(psutil.Error):
                samples.append(sum(process.memory_full_info().pss for process in processes))

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        over.set()


def timed(command, output=None):
    if output:
        shutil.rmtree(output, ignore_errors=True)
        output.mkdir()
    started = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started
