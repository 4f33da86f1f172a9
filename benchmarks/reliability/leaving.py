"""Whether `recover` and `export` give exactly the current instances, how fast, and in how much memory."""

import argparse
import hashlib
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
from pydicom.uid import generate_uid

from benchmarks.markdown import print_table
from tests.support.inputs.instances import dataset, picture
from tests.support.inputs.rejection_notes import note
from tests.support.product.custody import Site, changed
from tests.support.product.services import PACSPRESS, environment

STUDY_SIZE = 50


def fill(site, count, side):
    """Return the checksum that each current UID must have. Of every 50 instances, one has each fate."""
    expected, frames = {}, picture(1, side, side)

    def take(instance, profile=None):
        job = site.take(instance, profile, **{"codec": "jpegls"} if profile else {})
        expected[instance.SOPInstanceUID] = hashlib.sha256(site.came.pop(job.id)).hexdigest()
        return job

    for number in range(count):
        if (place := number % STUDY_SIZE) == 0:
            uids = {name: generate_uid(None) for name in ("StudyInstanceUID", "SeriesInstanceUID")}
        job = take(instance := dataset(frames, InstanceNumber=place, **uids), "lossless")
        if place == 1:
            take(changed(instance, PatientID="CORRECTED"), "lossless")
        elif place == 2:
            take(note(instance))
        elif place == 3:
            site.delete(job)
        if place in (2, 3):
            del expected[instance.SOPInstanceUID]
    return expected


def measured(*arguments):
    """Run a command. Return its seconds, and the most MB that it and its children held at once."""
    started, peak = time.monotonic(), 0
    process = psutil.Popen([*PACSPRESS, *map(str, arguments)], env=environment(), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{arguments[0]} failed")
    return time.monotonic() - started, peak / 1e6


def row(count, side):
    with TemporaryDirectory() as name:
        site, out = Site(Path(name)), Path(name, "out")
        expected, lost = fill(site, count, side), site.without_database()
        stored = len(list(lost.glob("originals/*/*/*")))
        recover_seconds, peak_mb = measured("recover", "--data", lost)
        export_seconds, _ = measured("export", out, "--data", lost)
        given = {path.stem: hashlib.sha256(path.read_bytes()).hexdigest() for path in out.glob("*/*/*.dcm")}
    wrong = len(expected.items() ^ given.items())
    return (
        stored,
        len(expected),
        wrong,
        round(stored / recover_seconds),
        round(peak_mb),
        round(len(given) / export_seconds),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, nargs="+", default=[2000, 10_000])
    parser.add_argument("--side", type=int, default=64, help="pixels along an image's side")
    given = parser.parse_args()
    rows = [row(count, given.side) for count in given.instances]
    header = [
        "Stored",
        "Current",
        "Wrong, missing or surplus",
        "`recover`, instances/s",
        "`recover`, peak MB",
    ]
    print_table([*header, "`export`, instances/s"], rows)
    if any(each[2] for each in rows):
        raise SystemExit("the export is not what was expected")


if __name__ == "__main__":
    main()
