"""How closely and how soon `target_psnr` is reached: `python -m benchmarks ultrasound_target`."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

from benchmarks.markdown import print_table
from benchmarks.ultrasound.ultrasound_measures import HELD_OUT, LOOPS, path_of
from workers.pipeline.profiles import recipe
from workers.pipeline.run import compress_file

SHORTEST = "medistim_2f_jpll"


def coded(name, output, **options):
    """The video's quality, and the CPU time from file to verified file. The floors are off."""
    asked = recipe("ultrasound", {"codec": "hevc", "min_psnr": 0} | options)
    start = time.process_time()
    report = compress_file(path_of(name), output, asked)
    return report.quality.video, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=40, metavar="DB", help="default 40")
    parser.add_argument("--preset", default="default")
    parser.add_argument("--quick", action="store_true", help="the shortest loop alone")
    asked = parser.parse_args()
    if not path_of(SHORTEST).exists():
        print("Skipped: no corpus. Set PACSPRESS_CORPUS.")
        return
    rows, times = [], []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.dcm"
        coded(SHORTEST, output, preset="fast")  # so that imports are in nobody's time
        for name in [SHORTEST] if asked.quick else LOOPS:
            video, seconds = coded(name, output, preset=asked.preset, target_psnr=asked.target)
            if video:
                times.append(seconds / coded(name, output, preset=asked.preset, qp=video.qp)[1])
                label = name + ("" if name in HELD_OUT else " (tuned on)")
                above = f"{video.psnr_db - asked.target:.2f}"
                rows.append((label, video.qp, above, video.attempts, f"{times[-1]:.2f}"))
    print(f"### `target_psnr={asked.target:g}`, against one coding at the QP that it found\n")
    mean = ("Mean", "", "", "", f"{geometric_mean(times):.2f}")
    print_table(("Loop", "QP", "dB above the target", "Codings", "CPU time"), [*rows, mean])


if __name__ == "__main__":
    main()
