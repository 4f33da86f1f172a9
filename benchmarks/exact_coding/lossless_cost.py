"""CPU time and memory of lossless coding: `python -m benchmarks lossless_cost [--quick]`."""

import argparse
import importlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.markdown import print_table
from tests.support.inputs.instances import picture, write_instance
from workers.codecs import registry, syntaxes
from workers.dicom.instance import Instance
from workers.dicom.output import writing
from workers.dicom.output.labels import Changes
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline import profiles
from workers.pipeline.run import compress_file
from workers.sandbox import isolated, remote
from workers.sandbox.process import Sandbox

REPEATS = 9


def write_run(path: Path, frames: int, side: int) -> Path:
    """Noisy 12-bit waves, written a frame at a time."""
    first = picture(1, side, side, noise=12)[0]
    changes = Changes()
    changes.set("NumberOfFrames", frames)
    with Instance(write_instance(path.with_suffix(".one"), first, BitsStored=12)) as one:
        moving = (np.roll(first, index, axis=1) for index in range(frames))
        pixel_data = writing.native(moving, Pixels(one).format, frames)
        writing.write_instance(path, one, syntaxes.EXPLICIT_LITTLE, changes, pixel_data)
    return path


def cpu_seconds(action: Callable[[], object]) -> float:
    started = time.process_time()
    action()
    return time.process_time() - started


def pipeline_and_codec_seconds(path: Path, codec: str) -> tuple[str, float, float]:
    """The codec used, and the best times of the whole pipeline and of coding and decoding in memory."""
    output = path.with_suffix(".out")
    whole = partial(compress_file, path, output, profiles.recipe("lossless", {"codec": codec}))
    with Instance(path) as instance:
        frames, fmt = list(Pixels(instance)), Pixels(instance).format
    encoder = registry.ENCODERS[whole().quality.codec](fmt)[0]

    def bare() -> None:
        for frame in frames:
            registry.DECODERS[encoder.syntax].frame(encoder.encode(frame), fmt)

    times = []
    for _ in range(REPEATS):
        output.unlink()
        times.append((cpu_seconds(whole), cpu_seconds(bare)))
    return encoder.codec, min(pair[0] for pair in times), min(pair[1] for pair in times)


def speed_rows(folder: Path) -> Iterator[list[object]]:
    here = importlib.import_module(__spec__.name)  # a child cannot import `__main__`
    with Sandbox() as sandbox:
        for frames, side in ((5, 1024), (1, 512)):
            path = write_run(folder / "run.dcm", frames, side)
            for codec in ("jpegls", "htj2k", "auto"):
                used, whole, bare = sandbox.call(here.pipeline_and_codec_seconds, path, codec)
                rate = path.stat().st_size / whole / 1e6
                yield [
                    f"{side} × {side} × {frames}",
                    codec if codec == used else f"{codec}: {used}",
                    f"{1000 * whole:.1f}",
                    f"{rate:.0f}",
                    f"{bare / whole:.0%}",
                ]


def scale_rows(folder: Path, shapes: list[tuple[int, int, str]]) -> Iterator[list[object]]:
    for frames, side, codec in shapes:
        path = write_run(folder / "run.dcm", frames, side)
        with Sandbox(preload=remote.pipeline.run) as sandbox:
            started = sandbox.call(time.process_time)
            report = isolated.compress(
                sandbox, path, folder / "out.dcm", profiles.recipe("lossless", {"codec": codec})
            )
            seconds = sandbox.call(time.process_time) - started
            status = Path(f"/proc/{sandbox.call(os.getpid)}/status").read_text()
        peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
        size = f"{report.input_bytes / 1e6:,.0f}"
        yield [f"{side} × {side} × {frames}", size, report.quality.codec, f"{seconds:.1f}", f"{peak_mb:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at 105 MB rather than 1 GB")
    quick = parser.parse_args().quick
    shapes = [(5, 1024, "jpegls"), (50, 1024, "jpegls")]
    if not quick:
        shapes += [(500, 1024, "jpegls"), (500, 1024, "htj2k"), (32, 4096, "jpegls"), (4, 4096, "jpeg2000")]
    with tempfile.TemporaryDirectory() as folder:
        header = ["Simulated run", "`codec`", "CPU ms", "MB/s on one core", "Of the bare codec's rate"]
        print_table(header, speed_rows(Path(folder)))
        header = ["Simulated run", "MB", "Codec", "CPU seconds", "Peak memory, MB"]
        print_table(header, scale_rows(Path(folder), shapes))


if __name__ == "__main__":
    main()
