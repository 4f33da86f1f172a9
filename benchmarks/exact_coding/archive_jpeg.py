"""Size and speed of `archive` on baseline JPEG loops: `python -m benchmarks archive_jpeg`."""

import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

from benchmarks.markdown import print_table
from tests.support.peers.installed import CORPUS
from workers.codecs import syntaxes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline import profiles
from workers.pipeline.original.rebuilding import restore_original
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file

HALVES = {
    "Tuned on": ("cine_acuson_65f_jpeg", "rubo_0002_coronary_96f", "jpeg_fragmented_no_offset_table"),
    "Held out": ("cine_sonosite_120f_jpeg", "cine_agilent_10f_jpeg", "cine_ge_vingmed_27f_jpegxl"),
}
PRESETS = ("default", "fast")


def as_baseline(name: str, folder: Path) -> Path:
    """One loop is held as JPEG XL, which gives its JPEG back."""
    path = next(CORPUS.glob(f"*/{name}.dcm"))
    if not name.endswith("jpegxl"):
        return path
    restore_file(path, folder / "baseline.dcm", syntaxes.JPEG_BASELINE)
    return folder / "baseline.dcm"


def measure(source: Path, preset: str, folder: Path) -> list[float]:
    """The size over the input's; then frames a CPU second to archive, and to restore in both ways."""
    result, back, moments = folder / "result.dcm", folder / "back.dcm", [time.process_time()]
    report = compress_file(source, result, profiles.recipe("archive", {"preset": preset}))
    for restore in (restore_original, restore_file):
        moments.append(time.process_time())
        restore(result, back)
    moments.append(time.process_time())
    speeds = (report.quality.verified_frames / (moments[n + 1] - moments[n]) for n in range(3))
    return [report.output_bytes / report.input_bytes, *speeds]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure(as_baseline("cine_agilent_10f_jpeg", folder), "default", folder)  # loads the compiled code
        for half, names in HALVES.items():
            sizes = []
            for loop in names:
                with Instance(source := as_baseline(loop, folder)) as instance:
                    fmt = Pixels(instance).format
                columns = list(zip(*(measure(source, preset, folder) for preset in PRESETS), strict=True))
                sizes.append(columns[0])
                speeds = (f"{default:.0f}, {fast:.0f}" for default, fast in columns[1:])
                rows.append([loop, f"{fmt.columns} × {fmt.rows}", *(f"{n:.3f}" for n in columns[0]), *speeds])
            means = (f"{geometric_mean(each):.3f}" for each in zip(*sizes, strict=True))
            rows.append([f"**{half}**, geometric mean", "", *means, "", "", ""])
    print("Size over the input's, and frames a CPU second with `preset` default and fast\n")
    print_table(
        ["Loop", "Frame", "Size", "Size, fast", "`archive`", "`restore --original`", "`restore`"], rows
    )


if __name__ == "__main__":
    main()
