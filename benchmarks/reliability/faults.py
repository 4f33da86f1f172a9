"""Instances through a service whose processes are killed at random, to Orthanc. All must arrive whole."""

import argparse
import io
import os
import random
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np
import psutil
import pydicom
from redis import Redis, RedisError

from benchmarks.markdown import print_table
from tests.support.inputs import irregular
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.scanner import scanner_for, unchanged
from tests.support.peers.servers import orthanc
from tests.support.product.services import Running, pacspress, until
from workers.dicom.instance import Instance
from workers.net.transport import UnreachableError
from workers.settings.store import own_broker_socket

FAULTS = ("worker-1", "worker-2", "a codec", "listener", "delivery", "valkey", "broker wiped", "everything")
KINDS = sorted(irregular.KINDS)
IRREGULAR_EVERY = 10
SITE = """
retention.results_days = 0
workers.lease_seconds = 5
destinations.pacs = {{ url = "dicom://ORTHANC@127.0.0.1:{port}", commitment = true, commitment_seconds = 30 }}
"""


def kind_of(number):
    return KINDS[number // IRREGULAR_EVERY % len(KINDS)] if number % IRREGULAR_EVERY == 0 else None


def uid_of(number):
    return f"2.25.{1_000_000 + number}"


def frame(number):
    return picture(1, 256, 256, seed=number)[0]


def write(path, number):
    if kind := kind_of(number):
        return irregular.KINDS[kind](path, uid_of(number))
    series = {
        "StudyInstanceUID": f"2.25.{number // 100 + 1}",
        "SeriesInstanceUID": f"2.25.{number // 100 + 1}.1",
    }
    return write_instance(path, frame(number), SOPInstanceUID=uid_of(number), InstanceNumber=number, **series)


def omits_something(path):
    with Instance(path) as instance:
        return bool(instance.omitted)


def is_whole(received, number, path):
    """As pydicom reads it: the pixels, and of a regular instance every other attribute too."""
    if kind := kind_of(number):
        return kind in irregular.NO_IMAGE or np.array_equal(received.pixel_array, irregular.FRAMES)
    sent = pydicom.dcmread(path, stop_before_pixels=True)
    return np.array_equal(received.pixel_array, frame(number)) and all(
        received.get(each.tag) == each for each in sent
    )


def send_once_each(service, paths, acknowledged):
    """Like a scanner: what was not acknowledged is sent again, and what was never is."""
    with closing(scanner_for(service)) as scanner:
        while len(acknowledged) < len(paths):
            file = unchanged(paths[len(acknowledged)])
            with suppress(UnreachableError):
                if scanner.send(file).status == "0000":
                    acknowledged.append(file.sop_instance_uid)
                    continue
            time.sleep(0.5)


def strike(service, fault):
    if fault == "everything":
        service.kill()
        service.start()
    elif fault == "broker wiped":
        Redis(unix_socket_path=str(own_broker_socket(service.data))).flushall()
    elif fault == "a codec":
        for codec in service.child("worker-1").children()[:1]:
            codec.kill()
    else:
        service.child(fault).kill()


def destination(service):
    try:
        return service.get("/api/v1/destinations").json()["destinations"][0]
    except httpx.TransportError:
        return Counter()


def strike_until_delivered(service, count, seed):
    """Stops early if nothing has moved for five minutes."""
    chance, faults, ended, moved_at = random.Random(seed), Counter(), 0, time.monotonic()
    while ended < count and time.monotonic() - moved_at < 300:
        time.sleep(chance.uniform(1, 5))
        fault = chance.choice(FAULTS)
        with suppress(psutil.NoSuchProcess, RedisError):
            strike(service, fault)
            faults[fault] += 1
        counts = destination(service)
        if (now := counts["delivered"] + counts["committed"] + counts["failed"]) > ended:
            ended, moved_at = now, time.monotonic()
    return faults


def compare(pacs, paths):
    """The UIDs that Orthanc holds, and how many of them are not as they were sent."""
    numbers, arrived, changed = {uid_of(n): n for n in range(len(paths))}, set(), 0
    for name in pacs.get("/instances").json():
        received = pydicom.dcmread(io.BytesIO(pacs.get(f"/instances/{name}/file").content))
        number = numbers[received.SOPInstanceUID]
        arrived.add(received.SOPInstanceUID)
        changed += not is_whole(received, number, paths[number])
    return arrived, changed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    count, acknowledged = arguments.instances, []
    with TemporaryDirectory() as name, orthanc(Path(name, "orthanc"), SyncStorageArea=False) as pacs:
        paths = [write(Path(name, f"{n}.dcm"), n) for n in range(count)]
        in_doubt = {uid_of(n) for n in range(count) if kind_of(n) and omits_something(paths[n])}
        with Running(Path(name, "site"), SITE.format(port=pacs.dicom_port), workers=2) as service:
            gateway = {"AET": "PACSPRESS", "Host": "127.0.0.1", "Port": service.dicom_port}
            pacs.put("/modalities/gateway", json=gateway).raise_for_status()
            started = time.monotonic()
            threading.Thread(target=send_once_each, args=(service, paths, acknowledged), daemon=True).start()
            faults = strike_until_delivered(service, count, arguments.seed)
            with suppress(AssertionError):
                until(lambda: time.sleep(1) or destination(service)["committed"] == count, 300)
                until(
                    lambda: (
                        time.sleep(5) or sum(job["has_original"] for job in service.jobs()) <= len(in_doubt)
                    ),
                    300,
                )
            seconds, jobs, counts = time.monotonic() - started, service.jobs(), destination(service)
            audit = pacspress("audit", "--data", service.data).stdout.splitlines()[-1]
        arrived, changed = compare(pacs, paths)
    kept = {job["sop_instance_uid"] for job in jobs if job["has_original"]}
    unread = {job["sop_instance_uid"] for job in jobs if job["deliveries"][0]["read_back"] != "matched"}
    lost = (set(acknowledged) - arrived) | ((in_doubt | unread) - kept)
    rows = [
        ("Faults", f"{faults.total()}: " + ", ".join(f"{fault} {faults[fault]}" for fault in FAULTS)),
        ("Acknowledged", len(acknowledged)),
        ("Irregular among them", f"{len(range(0, count, IRREGULAR_EVERY))}, of {len(KINDS)} kinds"),
        ("Jobs", len(jobs)),
        ("Committed", counts["committed"]),
        ("Lost", len(lost)),
        ("Changed", changed),
        ("Read back", sum(job["deliveries"][0]["read_back"] == "matched" for job in jobs)),
        ("Deleted by retention", len(jobs) - len(kept)),
        ("Kept, since the copy sent omits something", len(kept & in_doubt)),
        ("Forwarded as they came", sum(job["flag"] == "crashed" for job in jobs)),
        ("`pacspress audit`", audit),
        ("Seconds", f"{seconds:.0f}"),
    ]
    print_table(("Measure", "Result"), rows)
    raise SystemExit(os.EX_OK if len(acknowledged) == count and not lost and not changed else 1)


if __name__ == "__main__":
    main()
