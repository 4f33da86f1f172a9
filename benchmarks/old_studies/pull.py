"""Pulling from Orthanc: survival of `kill -9`, the rate against a push, and memory against the studies."""

import argparse
import random
import threading
import time
from collections import Counter
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import psutil

from benchmarks.markdown import print_table
from tests.support.inputs.instances import picture
from tests.support.peers.installed import free_port
from tests.support.peers.servers import orthanc
from tests.support.peers.sources import fill, study, uids
from tests.support.product.services import Running, until

CONFIG = """
workers.lease_seconds = 5
rules = [{{ profile = "lossless", options = {{ codec = "jpegls" }} }}]
peers.old = {{ url = "{url}", pull_method = "{method}" }}
"""
VICTIMS = ("delivery", "delivery", "listener", "worker-1", "valkey", "everything")
PATIENCE_SECONDS = 3600


class Source:
    """Orthanc, with studies spread over the days, and every service's listener on one port."""

    def __init__(self, pacs, folder, port):
        self.pacs, self.folder, self.port, self.uids, self.studies, self.runs = pacs, folder, port, [], 0, 0

    def grow(self, studies, instances, side):
        pixels = picture(1, side, side)
        for number in range(self.studies, studies):
            day = (date(2015, 1, 1) + timedelta(number // 4)).strftime("%Y%m%d")
            made = study(instances, min(2, instances), pixels, StudyDate=day)
            fill(self.pacs, made)
            self.uids += uids(made)
        self.studies = studies

    def service(self, method="auto"):
        url = f"dicom://ORTHANC@127.0.0.1:{self.pacs.dicom_port}"
        if method == "wado":
            url, method = f"{str(self.pacs.base_url).rstrip('/')}/dicom-web", "auto"
        self.runs += 1
        running = Running(self.folder / f"site-{self.runs}", CONFIG.format(url=url, method=method), workers=2)
        running.command[-1] = running.dicom_port = self.port
        return running


@contextmanager
def source(folder, **settings):
    port = free_port()
    knows = {"us": ["PACSPRESS", "127.0.0.1", port]}
    with orthanc(folder / "orthanc", DicomModalities=knows, SyncStorageArea=False, **settings) as pacs:
        yield Source(pacs, folder, port)


def start(service):
    pull = service.http.post("/api/v1/pulls", json={"peer": "old"}).json()
    return lambda: time.sleep(0.2) or service.get(f"/api/v1/pulls/{pull['id']}").json()


def finish(look):
    return until(lambda: (now := look())["state"] not in ("queued", "running") and now, PATIENCE_SECONDS)


def drain(service):
    def is_busy():
        return any(
            service.get("/api/v1/jobs", state=state, limit=1).json()["jobs"]
            for state in ("queued", "running")
        )

    until(lambda: time.sleep(0.1) or not is_busy(), PATIENCE_SECONDS)


def kills(folder, arguments):
    draw, struck = random.Random(arguments.seed), Counter()
    with source(folder, LimitFindResults=100) as old:
        old.grow(arguments.studies, arguments.instances, 32)
        with old.service() as service:
            look = start(service)
            for received in sorted(draw.sample(range(len(old.uids) * 9 // 10), 10)):
                until(lambda received=received: look()["received"] >= received, PATIENCE_SECONDS)
                time.sleep(draw.uniform(0, 0.2))
                assert look()["state"] == "running", "the pull ended before the kill"
                struck[victim := draw.choice(VICTIMS)] += 1
                if victim == "everything":
                    service.kill()
                    service.start()
                else:
                    service.child(victim).kill()
            pull = finish(look)
            drain(service)
            jobs = Counter(job["sop_instance_uid"] for job in service.jobs(state="done"))
            second_jobs = len(service.jobs()) - len(jobs)
            again = len(service.events("instance received")) - len(jobs)
    print(f"Killed: {dict(struck)}\n")
    missing = len(set(old.uids) - set(jobs))
    row = (pull["studies"], len(old.uids), struck.total(), pull["state"], missing, second_jobs, max(0, again))
    print_table(("Studies", "Instances", "Kills", "State", "Missing", "Second jobs", "Fetched twice"), [row])
    if missing or second_jobs or pull["state"] != "done":
        raise SystemExit(1)


def push(old, _service):
    """From Orthanc too, on as many associations as a pull has."""
    studies = old.pacs.get("/studies").json()
    senders = [
        threading.Thread(
            target=old.pacs.post, args=["/modalities/us/store"], kwargs={"json": half, "timeout": None}
        )
        for half in (studies[::2], studies[1::2])
    ]
    for each in senders:
        each.start()
    for each in senders:
        each.join()


def cpu_seconds():
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:2])
    return total


def rate(folder, arguments):
    routes = {"Pushed by Orthanc": None, "C-MOVE": "move", "C-GET": "get", "WADO-RS": "wado"}
    seconds, cpu = ({route: [] for route in routes} for _ in range(2))
    with source(folder) as old:
        old.grow(arguments.studies, arguments.instances, arguments.side)
        for route, method in list(routes.items()) * arguments.rounds:
            with old.service(method or "auto") as service:
                time.sleep(1)  # the codecs are still loading
                started, used = time.monotonic(), cpu_seconds()
                finish(start(service)) if method else push(old, service)
                drain(service)
                seconds[route].append(time.monotonic() - started)
                cpu[route].append(cpu_seconds() - used)
                assert len(service.jobs(state="done")) == len(old.uids)
    pushed, count = next(iter(routes)), len(old.uids)
    rows = [
        (
            route,
            f"{count / median(seconds[route]):.0f}",
            f"{median(seconds[pushed]) / median(seconds[route]):.2f}",
            f"{1000 * median(cpu[route]) / count:.1f}",
        )
        for route in routes
    ]
    print_table(("Route", "Instances a second", "Over the push", "CPU, ms an instance"), rows)


def memory(folder, arguments):
    rows = []
    with source(folder, LimitFindResults=100) as old:
        for studies in (arguments.studies, 10 * arguments.studies):
            old.grow(studies, 1, 8)
            with old.service() as service:
                look, worker, peak = start(service), service.child("delivery"), 0
                while look()["state"] in ("queued", "running"):
                    peak = max(peak, worker.memory_info().rss)
                rows.append((look()["studies_done"], f"{peak / 1e6:.0f}"))
    print_table(("Studies", "Peak memory of the pulling process, MB"), rows)


def main():
    parts = {each.__name__: each for each in (kills, rate, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--studies", type=int, default=250)
    parser.add_argument("--instances", type=int, default=20, help="in each study")
    parser.add_argument("--side", type=int, default=256, help="of an image, for the rate")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else parts:
        with TemporaryDirectory() as folder:
            parts[name](Path(folder), arguments)


if __name__ == "__main__":
    main()
