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

from benchmarks.markdown import print_table
from benchmarks.speed import forwarding, workloads
from benchmarks.speed.workloads import through_orthanc, through_pacspress, timed
from tests.support.peers.installed import program
from tests.support.product.services import Running

PACSPRESS = Path(sys.executable).with_name("pacspress")
PARTS = {
    "sandbox": "Pipeline: read, encode, write, read back, decode, compare",
    "listener": "Listener: receive, hash, write, sync, record",
    "worker": "Worker: message, lease, hash, sync, record",
    "senders": "`storescu`",
    "other": "Broker, API and forwarders",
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


def routes(folder):
    """By name, a workload and what gives the seconds that it takes."""
    runs, stills, long = (make(folder) for make in (workloads.runs, workloads.stills, workloads.long_run))
    collimated, source, output = workloads.collimated_runs(folder), runs.paths[0].parent, folder / "out"
    loop = 'for file in "$0"/*; do "$@" "$file" "$OUT/${file##*/}"; done'.replace("$OUT", str(output))
    ours = [PACSPRESS, "compress", source, "-o", output, "--profile", "lossless", "--set", "codec=jpegls"]

    def verified(*profile):
        return lambda load: through_pacspress(load, *profile).finished

    def stored(load):
        return through_orthanc(load).finished

    def converted(*command):
        return lambda _: timed(["sh", "-c", loop, source, *command], output)

    return {
        "Orthanc": (runs, stored),
        "acknowledged": (runs, lambda load: through_pacspress(load).acknowledged),
        "lossless": (runs, verified()),
        "fast": (runs, verified("lossless-fast", "")),
        "auto": (runs, verified("lossless", "")),
        "small Orthanc": (stills, stored),
        "small": (stills, verified()),
        "long Orthanc": (long, stored),
        "long": (long, verified()),
        "forwarding Orthanc": (runs, forwarding.through_orthanc),
        "gateway": (runs, forwarding.through_gateway),
        "small forwarding Orthanc": (stills, forwarding.through_orthanc),
        "small gateway": (stills, forwarding.through_gateway),
        "bare": (runs, bare_codec),
        "angio": (runs, verified("angio", "")),
        "collimated angio": (collimated, verified("angio", "")),
        "collimated lossless": (collimated, verified()),
        "compress": (runs, lambda _: timed(ours, output)),
        "dcmcjpls": (runs, converted(program("dcmcjpls"))),
        "gdcmconv": (runs, converted(program("gdcmconv"), "--jpegls")),
    }


BESIDE_ORTHANC = (
    ("Acknowledged, workers busy", "acknowledged", "Orthanc"),
    ("Verified, JPEG-LS", "lossless", "Orthanc"),
    ("Verified, `codec=auto`", "auto", "Orthanc"),
    ("Verified, `lossless-fast`", "fast", "Orthanc"),
    ("Verified, small instances", "small", "small Orthanc"),
    ("Verified, one run of 100 frames", "long", "long Orthanc"),
    ("Scanner to PACS", "gateway", "forwarding Orthanc"),
    ("Scanner to PACS, small instances", "small gateway", "small forwarding Orthanc"),
)
BESIDE_OTHERS = (
    ("Verified, JPEG-LS, against the bare codec encoding and decoding", "lossless", "bare"),
    ("`angio` against JPEG-LS", "angio", "lossless"),
    ("The same, simulated collimator", "collimated angio", "collimated lossless"),
    ("`pacspress compress` against a loop over `dcmcjpls`", "compress", "dcmcjpls"),
    ("The same against `gdcmconv`", "compress", "gdcmconv"),
)


def print_comparison(rows, rates, peer):
    table = []
    for measure, ours, theirs in rows:
        ratios = [a / b for a, b in zip(rates[ours], rates[theirs], strict=True)]
        ratio = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
        table.append((measure, *(f"{statistics.median(rates[each]):.0f}" for each in (ours, theirs)), ratio))
    print_table(("Measure", "MB/s", f"{peer}, MB/s", "Ratio (range)"), table)


def print_costs(folder, runs):
    timing = through_pacspress(runs)
    seconds = {what: timing.cpu_seconds[part] for part, what in PARTS.items()}
    seconds |= {"All, with idle time": 2 * timing.finished, "The bare codec": 2 * bare_codec(runs)}
    spent = [(what, f"{1000 * value / len(runs.paths):.0f}") for what, value in seconds.items()]
    print_table(("One run in JPEG-LS", "Milliseconds of a core"), spent)
    starts = {
        "`pacspress --help`": min(timed([PACSPRESS, "--help"]) for _ in range(3)),
        "`serve` until ready, on an empty folder": until_ready(folder),
    }
    print_table(("Start", "Seconds"), [(what, f"{value:.2f}") for what, value in starts.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default="", metavar="WORDS", help="the measures that have these words")
    arguments, rates = parser.parse_args(), defaultdict(list)
    tables = {
        peer: [row for row in rows if arguments.only in row[0]]
        for peer, rows in (("Orthanc", BESIDE_ORTHANC), ("Theirs", BESIDE_OTHERS))
    }
    needed = {name for rows in tables.values() for row in rows for name in row[1:]}
    with TemporaryDirectory() as name:
        known = routes(Path(name))
        for _ in range(arguments.rounds):
            for key, (load, seconds) in known.items():
                if key in needed:
                    rates[key].append(load.megabytes / seconds(load))
        for peer, rows in tables.items():
            if rows:
                print_comparison(rows, rates, peer)
        if not arguments.only:
            print_costs(Path(name), known["lossless"][0])


if __name__ == "__main__":
    main()
