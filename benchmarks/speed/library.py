"""The Python library beside pydicom, and one HTTP call beside the library.

`--small` takes a short run and few repeats.
"""

import io
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pydicom
from pydicom.uid import JPEGLSLossless

import pacspress
from benchmarks.markdown import print_table
from tests.support.inputs.instances import picture, write_instance
from tests.support.product.services import Running, environment
from workers.imaging.simulation.angiogram import simulated_angiogram

IMPORT = "import time; start = time.perf_counter(); import pacspress; {}; print(time.perf_counter() - start)"
HEADER = ["Instance", "MB", "pydicom, ms", "Library, ms", "HTTP call, ms"]


def with_pydicom(data):
    dataset = pydicom.dcmread(io.BytesIO(data))
    source = dataset.pixel_array
    dataset.compress(JPEGLSLossless, source, generate_instance_uid=False)
    dataset.save_as(result := io.BytesIO())
    assert np.array_equal(pydicom.dcmread(io.BytesIO(result.getvalue())).pixel_array, source)


def with_library(data):
    assert pacspress.compress(data, codec="jpegls").report["transfer_syntax"] == JPEGLSLossless


def median_ms(ways, data, repeats):
    """The ways take turns, so that a slow spell of the machine falls on all. The first two turns warm up."""
    seconds = {way: [] for way in ways}
    for _ in range(2 + repeats):
        for way in ways:
            start = time.perf_counter()
            way(data)
            seconds[way].append(time.perf_counter() - start)
    return [1000 * statistics.median(each[2:]) for each in seconds.values()]


def start_ms(statement):
    command = [sys.executable, "-c", IMPORT.format(statement)]
    return round(1000 * min(float(subprocess.check_output(command, env=environment())) for _ in range(3)))


def main(small):
    starts = {"`import pacspress`": "pass", "The same, with all that `compress` loads": "pacspress.compress"}
    print_table(["In a new process", "ms"], ([name, start_ms(code)] for name, code in starts.items()))
    run = np.concatenate([simulated_angiogram(seed=seed) for seed in range(1 if small else 12)])
    cases = [
        ("A still of 512 × 512", picture(1, 512, 512), 15 if small else 100),
        (f"A run of {len(run)} frames of 1024 × 1024", run, 3 if small else 5),
    ]
    with TemporaryDirectory() as folder, Running(Path(folder) / "site") as service:

        def with_http(data):
            # Given bytes, httpx copies all that remains after each partial write. A file it sends in pieces.
            service.http.post("/api/v1/compress?codec=jpegls", content=io.BytesIO(data)).raise_for_status()

        def row(name, frames, repeats):
            data = write_instance(Path(folder) / "in.dcm", frames, BitsStored=12).read_bytes()
            times = median_ms([with_pydicom, with_library, with_http], data, repeats)
            return [name, *(f"{each:.1f}" for each in (len(data) / 1e6, *times))]

        print_table(HEADER, (row(*case) for case in cases))


if __name__ == "__main__":
    main("--small" in sys.argv)
