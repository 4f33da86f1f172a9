"""Frames a second, and what the defaults give: `python -m benchmarks ultrasound_speed`."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.markdown import print_table
from benchmarks.ultrasound.ultrasound_measures import LOOPS, Clip, path_of, x265_defaults
from workers.imaging.ultrasound.despeckle import FILTERS
from workers.imaging.ultrasound.survey import grey
from workers.pipeline.profiles import recipe
from workers.pipeline.run import compress_file

TIMED = "sonosite_120f_jpeg"  # 640 × 480


def rates(work, frames, runs):
    """By the clock and by CPU time, each at its best."""
    seconds = []
    for _ in range(runs):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        seconds.append((time.perf_counter() - wall, time.process_time() - cpu))
    return [round(frames / min(column)) for column in zip(*seconds, strict=True)]


def speeds(output, runs):
    clip = Clip.read(TIMED)
    lumas = [grey(picture) for picture in clip.loop.pictures]
    works = {
        "x265's defaults, from decoded frames": partial(x265_defaults, clip, 22, output.with_suffix(".mp4"))
    }
    for profile, preset in (
        ("ultrasound", "fast"),
        ("ultrasound", "default"),
        ("ultrasound-stream", "default"),
    ):
        asked = recipe(profile, {"preset": preset})
        works[f"`{profile}`, {preset}: whole pipeline"] = partial(
            compress_file, path_of(TIMED), output, asked
        )
    for name, despeckle in FILTERS.items():
        works[f"`{name}`, whole frame"] = lambda despeckle=despeckle: [despeckle(luma, 0.2) for luma in lumas]
    return [(name, *rates(work, len(lumas), runs)) for name, work in works.items()]


def outcome(name, output):
    report = compress_file(path_of(name), output, recipe("ultrasound", {}))
    video = report.quality.video
    figures = (
        (video.qp, video.psnr_db, video.worst_frame_psnr_db, video.flow_psnr_db) if video else [None] * 4
    )
    return name, report.fidelity, f"{report.ratio:.1f}", *(figure or "" for figure in figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run, and no pass over the corpus")
    quick = parser.parse_args().quick
    if not path_of(TIMED).exists():
        print("Skipped: no corpus. Set PACSPRESS_CORPUS.")
        return
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "result.dcm"
        print("### Frames a second at 640 × 480\n")
        print_table(("Work", "By the clock", "By CPU time"), speeds(output, 1 if quick else 3))
        if not quick:
            print("### The default profile, floors on\n")
            heads = (
                "Loop",
                "Fidelity",
                "Input over output",
                "Final qp",
                "Top tier, dB",
                "Worst frame",
                "Flow",
            )
            print_table(heads, (outcome(name, output) for name in LOOPS))


if __name__ == "__main__":
    main()
