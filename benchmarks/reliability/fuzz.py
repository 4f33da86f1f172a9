"""Fuzzes each of our parsers for longer than the tests do, and with other inputs."""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.markdown import print_table
from tests.fuzz import engine


def main():
    os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")  # in the children, an access out of bounds then fails
    targets = engine.all_targets()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(targets)}; default: all")
    parser.add_argument("--seconds", type=float, default=60, help="for each target")
    parser.add_argument("--seed", type=int, default=1, help="the tests use 0")
    parser.add_argument("--replay", type=int, metavar="NUMBER", help="try this one input")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write the inputs that fail there")
    asked, failures = parser.parse_args(), []
    if unknown := set(asked.names) - set(targets):
        parser.error(f"there is no target {', '.join(sorted(unknown))}")

    def row(name):
        numbers = None if asked.replay is None else [asked.replay]
        report = engine.run(targets[name], seed=asked.seed, numbers=numbers, seconds=asked.seconds)
        failures.extend(report.failures)
        return name, report.results, report.refusals, len(report.failures), f"{report.slowest_seconds:.2f}"

    print_table(["Parser", "Results", "Refusals", "Failures", "Slowest, s"], map(row, asked.names or targets))
    for failure in failures if asked.save else ():
        asked.save.mkdir(parents=True, exist_ok=True)
        (asked.save / f"{failure.target}-{failure.seed}-{failure.number}").write_bytes(failure.data)
    sys.exit("\n\n".join(map(str, failures)) or 0)


if __name__ == "__main__":
    main()
