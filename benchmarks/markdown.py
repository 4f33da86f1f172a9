"""How the benchmarks print."""

from itertools import chain


def print_table(header, rows):
    """Each row as soon as it is known."""
    for line in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, line)) + " |", flush=True)
    print(flush=True)
