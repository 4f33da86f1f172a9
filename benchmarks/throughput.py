"""Speed beside Orthanc, dcmcjpls and gdcmconv. Every figure is the median of rounds that take turns."""

import argparse
import multiprocessing
import statistics
import sys
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import imagecodecs

from benchmarks import workloads
from benchmarks.markdown import print_table
from benchmarks.workloads import through_orthanc, through_pacspress, timed
from tests.peers import program
from tests.services import Running

PACSPRESS = Path(sys.executable).with_name("pacspress")
PARTS = {
    "sandbox": "Pipeline: read, encode, write, read back, decode, compare",
    "listener": "Listener: receive, hash, write, sync, record",
    "worker": "Worker: message, lease, hash, sync, record",
    "senders": "`storescu`",
    "other": "Broker, API and couriers",
}


def _code(frames, count):
    for _ in range(count):
        for frame in frames:
            imagecodecs.jpegls_decode(imagecodecs.jpegls_encode(frame))


def bare_codec(workload):
    """CharLS alone, encoding and decoding the same frames from memory, in two processes."""
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.starmap(_code, [(workload.frames, 1)] * 2)
        started = time.perf_counter()
        pool.starmap(_code, [(workload.frames, len(workload.paths) // 2)] * 2)
        return time.perf_counter() - started


def until_ready(folder):
    started = time.perf_counter()
    with TemporaryDirectory(dir=folder) as site, Running(Path(site), workers=2, program=[PACSPRESS]):
        return time.perf_counter() - started


def one_round(folder, runs, collimated, stills):
    """Megabytes a second; then milliseconds of a core for each run; then seconds to start."""
    source, output = runs.paths[0].parent, folder / "out"
    loop = 'for file in "$0"/*; do "$@" "$file" "$OUT/${file##*/}"; done'.replace("$OUT", str(output))
    ours = [PACSPRESS, "compress", source, "-o", output, "--profile", "lossless", "--set", "codec=jpegls"]
    lossless = through_pacspress(runs)
    seconds = {
        "Orthanc": through_orthanc(runs).finished,
        "acknowledged": lossless.acknowledged,
        "lossless": lossless.finished,
        "bare": bare_codec(runs),
        "fast": through_pacspress(runs, "lossless-fast", "").finished,
        "auto": through_pacspress(runs, "lossless", "").finished,
        "angio": through_pacspress(runs, "angio", "").finished,
        "compress": timed(ours, output),
        "dcmcjpls": timed(["sh", "-c", loop, source, program("dcmcjpls")], output),
        "gdcmconv": timed(["sh", "-c", loop, source, program("gdcmconv"), "--jpegls"], output),
    }
    return {name: runs.megabytes / value for name, value in seconds.items()} | {
        "collimated angio": collimated.megabytes / through_pacspress(collimated, "angio", "").finished,
        "collimated lossless": collimated.megabytes / through_pacspress(collimated).finished,
        "small Orthanc": stills.megabytes / through_orthanc(stills).finished,
        "small": stills.megabytes / through_pacspress(stills).finished,
        **{part: 1000 * lossless.cpu_seconds[part] / len(runs.paths) for part in PARTS},
        "bare ms": 2000 * seconds["bare"] / len(runs.paths),
        "all ms": 2000 * lossless.finished / len(runs.paths),
        "help": min(timed([PACSPRESS, "--help"]) for _ in range(3)),
        "ready": until_ready(folder),
    }


COMPARISONS = (
    ("Acknowledged, workers busy", "acknowledged", "Orthanc", "Orthanc", 2),
    ("Verified, `lossless`, JPEG-LS", "lossless", "Orthanc", "Orthanc", 0.75),
    ("The same", "lossless", "bare codec, encoding and decoding", "bare", 0.85),
    ("Verified, `lossless`, `codec=auto`", "auto", "Orthanc", "Orthanc", None),
    ("Verified, `lossless-fast`", "fast", "Orthanc", "Orthanc", 1.5),
    ("Verified, `angio`", "angio", "`lossless`, JPEG-LS", "lossless", 0.6),
    ("The same, simulated collimator", "collimated angio", "`lossless`, JPEG-LS", "collimated lossless", 0.6),
    ("Verified, small instances", "small", "Orthanc", "small Orthanc", 0.5),
    ("`pacspress compress`, JPEG-LS", "compress", "loop over `dcmcjpls`", "dcmcjpls", 1),
    ("The same", "compress", "loop over `gdcmconv`", "gdcmconv", None),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, figures = parser.parse_args().rounds, defaultdict(list)
    with TemporaryDirectory() as name:
        folder = Path(name)
        loads = [make(folder) for make in (workloads.runs, workloads.collimated_runs, workloads.stills)]
        for _ in range(rounds):
            for key, value in one_round(folder, *loads).items():
                figures[key].append(value)
    median = {key: statistics.median(values) for key, values in figures.items()}
    rows = []
    for measure, ours, peer, theirs, target in COMPARISONS:
        ratios = [a / b for a, b in zip(figures[ours], figures[theirs], strict=True)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
        rows.append((measure, f"{median[ours]:.0f}", peer, f"{median[theirs]:.0f}", ratio, target or ""))
    print_table(("Measure", "MB/s", "Against", "MB/s", "Ratio (range)", "Target"), rows)
    totals = {"all ms": "All, with waiting for the disk", "bare ms": "The bare codec"}
    spent = [(what, f"{median[key]:.0f}") for key, what in (PARTS | totals).items()]
    print_table(("One run in JPEG-LS", "Milliseconds of a core"), spent)
    starts = [("`pacspress --help`", "help", 0.3), ("`serve` until ready, on an empty folder", "ready", 5)]
    print_table(
        ("Start", "Seconds", "Target"), [(what, f"{median[key]:.2f}", most) for what, key, most in starts]
    )


if __name__ == "__main__":
    main()
