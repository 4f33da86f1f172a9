"""How long loops take to reach a viewer, and a study a workstation, from an archive and from Orthanc."""

import argparse
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from pydicom.uid import XRayAngiographicImageStorage, generate_uid

from benchmarks.disk.site import ORTHANC, OWN_JPEGLS
from benchmarks.markdown import print_table
from tests.support.inputs.instances import write_instance
from tests.support.peers.dicomweb import ANY_SYNTAX, path_of
from tests.support.peers.installed import corpus, free_port, program, run
from tests.support.peers.servers import orthanc, started
from tests.support.product.services import Running, pacspress, until
from workers.imaging.simulation.angiogram import simulated_angiogram

OTHER = "xray/siemens_coronary_1f"
ANGIOGRAMS = ("xray/barre_catheter_12f", *(f"xray/ge_phantom_cine_{n}" for n in (1, 2, 7)))
JPEG_LOOPS = ("ultrasound/cine_sonosite_120f_jpeg", "xray/rubo_0002_coronary_96f")
CACHED, MOVED = "Whole loops, from the cache", "C-MOVE of a cath study, cold"
COLD = {"Angiograms, cold": ANGIOGRAMS, "JPEG loops, cold": JPEG_LOOPS}
CONNECTIONS = 4
RUN_MB = 20
WORKSTATION = '\n[peers.workstation]\nurl = "dicom://VIEW@127.0.0.1:{}"\nmay = ["find", "retrieve"]\n'


def view(client, jobs):
    """Return the seconds for each series' metadata and then every frame, as OHIF asks."""

    def frame(url):
        client.get(url, headers={"Accept": ANY_SYNTAX}).raise_for_status()

    series = defaultdict(list)
    for job in jobs:
        urls = (f"{path_of(job)}/frames/{n}" for n in range(1, job["frames"] + 1))
        series[path_of(job).partition("/instances")[0]] += urls
    began = time.perf_counter()
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        for path, urls in series.items():
            client.get(f"{path}/metadata").raise_for_status()
            list(pool.map(frame, urls))
    return time.perf_counter() - began


def move(port, title, study):
    """Return the seconds for a C-MOVE of the study. `movescu` fails unless every instance arrives."""
    keys = ("-k", "QueryRetrieveLevel=STUDY", "-k", f"StudyInstanceUID={study}")
    began = time.perf_counter()
    run("movescu", "-S", "-aet", "VIEW", "-aec", title, "-aem", "VIEW", *keys, "127.0.0.1", port, timeout=900)
    return time.perf_counter() - began


def cath_study(folder, size_mb):
    """Return the UID and the files of a study whose runs have ten frames each."""
    frames, study = np.concatenate([simulated_angiogram(seed=seed) for seed in (0, 1)]), generate_uid()
    kind = {"SOPClassUID": XRayAngiographicImageStorage, "Modality": "XA", "StudyInstanceUID": study}
    return study, [
        write_instance(folder / f"run-{n}.dcm", np.roll(frames, 8 * n, axis=2), **kind)
        for n in range(max(1, round(size_mb / RUN_MB)))
    ]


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

    until(is_idle, 300)


def viewed(client, jobs, cases):
    view(client, [jobs[OTHER]])
    return {case: view(client, [jobs[name] for name in names]) for case, names in cases.items()}


def from_archive(folder, loops, study, cath, workstation, runs):
    pacspress("init", "archive", "--config", folder / "init.toml")
    config, times = (folder / "init.toml").read_text() + WORKSTATION.format(workstation), []
    with Running(folder / "archive", config, workers=2) as service:
        jobs = {name: service.upload(path) for name, path in [*loops.items(), *enumerate(cath)]}
        until(lambda: time.sleep(1) or all(job["compaction"] for job in service.jobs()), 1800)
        jobs = {name: service.done(job) for name, job in jobs.items()}
        assert all(jobs[name]["compaction"] == "compacted" for name in jobs if name != OTHER)
        for cases in [{CACHED: ANGIOGRAMS + JPEG_LOOPS}] * runs + [COLD] * runs:
            service.stop()
            service.env |= {"PACSPRESS_STORE_CACHE_MB": "0"} if cases is COLD else {}
            wait_until_idle(service.start())
            times.append(viewed(service.http, jobs, cases))
        times.append({MOVED: move(service.dicom_port, "PACSPRESS", study)})
    return jobs, times


def from_orthanc(folder, loops, study, cath, workstation, runs, jobs):
    settings = ORTHANC | OWN_JPEGLS | {"DicomModalities": {"view": ["VIEW", "127.0.0.1", workstation]}}
    with orthanc(folder / "orthanc", **settings) as pacs:
        for path in [*loops.values(), *cath]:
            pacs.post("/instances", content=path.read_bytes()).raise_for_status()
    times = []
    for number in range(runs):
        with orthanc(folder / "orthanc", **settings) as pacs:
            cold = viewed(pacs, jobs, COLD)
            times.append(cold | {CACHED: sum(cold.values())})
            if not number:
                times.append({MOVED: move(pacs.dicom_port, "ORTHANC", study)})
    return times


def row(case, *servers):
    ours, theirs = (statistics.median(each[case] for each in times if case in each) for times in servers)
    return case, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="of the viewer; the study is moved once")
    parser.add_argument("--study-mb", type=int, default=500)
    given, port = parser.parse_args(), free_port()
    loops = {name: corpus(f"{name}.dcm") for name in (OTHER, *ANGIOGRAMS, *JPEG_LOOPS)}
    receiver = ["env", "TCP_NODELAY=1", program("storescp"), "--ignore", "--accept-all", "--fork", port]
    with TemporaryDirectory() as name, started(receiver, port):
        site = (Path(name), loops, *cath_study(Path(name), given.study_mb), port, given.runs)
        jobs, ours = from_archive(*site)
        theirs = from_orthanc(*site, jobs)
    header = ["Case", "pacspress, s", "Orthanc, s", "Our time over Orthanc's (lower is better)"]
    print_table(header, [row(case, ours, theirs) for case in (CACHED, *COLD, MOVED)])


if __name__ == "__main__":
    main()
