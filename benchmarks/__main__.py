"""Runs every benchmark in turn, or those that are named: `python -m benchmarks [NAME]... [ARGUMENT]...`."""

import subprocess
import sys
from itertools import takewhile
from pathlib import Path


def main():
    known = {
        path.stem: f"benchmarks.{path.parent.name}.{path.stem}"
        for path in sorted(Path(__file__).parent.glob("*/[a-z]*.py"))
        if '__name__ == "__main__"' in path.read_text()
    }
    names = list(takewhile(known.__contains__, sys.argv[1:]))
    arguments = sys.argv[1 + len(names) :]
    if arguments and len(names) != 1:
        sys.exit(f"there is no benchmark {arguments[0]}; there are {', '.join(known)}")
    failed = []
    for name in names or known:
        print(f"## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", known[name], *arguments]).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


main()
