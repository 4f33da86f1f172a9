"""How soon a viewer has a loop's first frame, and the rest, from an archive and from Orthanc."""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import psutil

from benchmarks.disk.site import ORTHANC, OWN_JPEGLS
from benchmarks.markdown import print_table
from tests.support.peers.dicomweb import ANY_SYNTAX, path_of
from tests.support.peers.installed import corpus
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running, pacspress, until
from workers.dicom.instance import Instance
from workers.dicom.presentation.cine import timing_of

LOOPS = (
    *("ultrasound/cine_sonosite_120f_jpeg", "ultrasound/cine_acuson_65f_jpeg", "xray/rubo_0002_coronary_96f"),
    *("ultrasound/cine_barre_palette_rle_10f", "xray/barre_catheter_12f"),
)
CONNECTIONS = 4


def view(client, job):
    """Seconds for the metadata and the first frame, as OHIF asks; then frames a second for the rest."""

    def frame(number):
        client.get(f"{path_of(job)}/frames/{number}", headers={"Accept": ANY_SYNTAX}).raise_for_status()

    started = time.perf_counter()
    client.get(f"{path_of(job).partition('/instances')[0]}/metadata").raise_for_status()
    frame(1)
    first = time.perf_counter()
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(frame, range(2, job["frames"] + 1)))
    return first - started, (job["frames"] - 1) / (time.perf_counter() - first)


def wait_until_idle(service):
    """A service that has just started is still loading its codecs."""

    def spent():
        return sum(sum(each.cpu_times()[:2]) for each in service.descendants())

    def is_idle():
        try:
            before = spent()
            time.sleep(1)
            return spent() - before < 0.1
        except psutil.NoSuchProcess:
            return False

    until(is_idle)


def from_archive(folder, paths, runs):
    """Each run starts the service anew, so that it has read and decoded nothing."""
    pacspress("init", "archive", "--config", folder / "init.toml")
    with Running(folder / "archive", (folder / "init.toml").read_text()) as service:
        jobs = [service.job_when(service.upload(path), lambda now: now["compaction"]) for path in paths]
        assert {job["compaction"] for job in jobs} == {"compacted"}
        times = []
        for _ in range(runs):
            service.stop()
            wait_until_idle(service.start())
            times.append([view(service.http, job) for job in jobs])
    return jobs, times


def from_orthanc(folder, paths, jobs, runs):
    def run(number):
        with orthanc(folder / "orthanc", **ORTHANC, **OWN_JPEGLS) as pacs:
            if number:
                return [or_nothing(pacs, job) for job in jobs]
            return [pacs.post("/instances", content=path.read_bytes()) for path in paths]

    def or_nothing(pacs, job):
        """It refuses to store one of the loops."""
        try:
            return view(pacs, job)
        except httpx.HTTPError:
            return float("nan"), float("nan")

    return [run(number) for number in range(runs + 1)][1:]


def row(path, job, *servers):
    with Instance(path) as instance:
        size = f"{instance.value('Columns')} × {instance.value('Rows')} × {job['frames']}"
        timing = timing_of(instance, job["frames"])
    first = [f"{statistics.median(seconds for seconds, _ in runs):.2f}" for runs in servers]
    rates = [f"{statistics.median(rate for _, rate in runs):.0f}" for runs in servers]
    plays = f"{1000 / statistics.mean(timing.steps_ms):.0f}" if timing else "nan"
    return path.stem, size, *(each.replace("nan", "–") for each in (*first, plays, *rates))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loops", nargs="*", default=LOOPS, help="names in the corpus, without .dcm")
    parser.add_argument("--runs", type=int, default=3)
    given = parser.parse_args()
    paths = [corpus(f"{name}.dcm") for name in given.loops]
    with TemporaryDirectory() as folder:
        jobs, ours = from_archive(Path(folder), paths, given.runs)
        theirs = from_orthanc(Path(folder), paths, jobs, given.runs)
    header = [
        "Loop",
        "Size",
        "First frame, s",
        "Orthanc",
        "Plays, frames/s",
        "Rest, frames/s",
        "Orthanc",
    ]
    print_table(header, map(row, paths, jobs, zip(*ours, strict=True), zip(*theirs, strict=True)))


if __name__ == "__main__":
    main()
