"""Size and speed of `archive`: `python -m benchmarks archive_pixels [--quick] [--against DIR]`."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import imagecodecs

from benchmarks.markdown import print_table
from tests.support.inputs.instances import picture, write_instance
from tests.support.peers.installed import CORPUS
from workers.dicom.instance import Instance
from workers.dicom.pixel_data import lossy
from workers.dicom.pixel_data.pixels import Pixels
from workers.pipeline import profiles
from workers.pipeline.run import compress_file

TUNED_ON = {
    *("cine_acuson_8f_rgb_native", "cine_barre_execho_j2k", "cine_bone_21f_native", "cine_medistim_2f_jpll"),
    *("still_acuson_ybrfull_rle", "still_esaote_ybr422_native", "still_ge_vingmed_palette"),
    *("still_ge_wg04_US1", "still_siemens_rgb", "us_rgb_planar1", "barre_catheter_12f", "coronary_ge_5f"),
    *("coronary_philips_open", "cr_wg04_RG1_native", "ge_phantom_cine_1", "ge_phantom_cine_7", "hand_1512"),
    *("hip_ge_16bit", "philips_1024_10bit_j2k", "siemens_carm_13", "siemens_carm_24", "vessel_phantom"),
}
"""Every other file of each kind, by name. The models' constants were chosen on parts of these."""
KINDS = LOOPS, STILLS, ANGIOGRAMS, RADIOGRAPHS = (
    "Ultrasound loops",
    "Ultrasound stills",
    "Angiograms",
    "Other X-ray",
)
QUICK_BYTES = 1 << 20
TIMER = """
import sys, time
from pathlib import Path
from workers.pipeline import profiles, run
for line in sys.stdin:
    started = time.process_time()
    report = run.compress_file(Path(line.strip()), Path(sys.argv[1]), profiles.recipe("archive", {}))
    print(report.output_bytes, time.process_time() - started, flush=True)
"""


@dataclass
class Row:
    name: str
    kind: str
    sizes: list[float]
    """Over JPEG-LS: the default, `preset=slow`, `preset=fast`, JPEG XL, and any other release."""
    fast_speed: float
    """Of decoding, over JPEG-LS's."""


@contextmanager
def release(source: Path, folder: Path):
    """Gives a function that archives a file with the code in `source`, for its size and the CPU seconds."""
    environment = os.environ | {
        "PYTHONPATH": str(source),
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
    }
    command, pipes = [sys.executable, "-P", "-c", TIMER, folder / "out.dcm"], subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipes, stdout=pipes, text=True) as child:

        def archive(path: Path) -> tuple[int, float]:
            print(path, file=child.stdin, flush=True)
            size, seconds = child.stdout.readline().split()
            return int(size), float(seconds)

        yield archive


def kind_of(path: Path) -> str | None:
    with Instance(path) as instance:
        if "PixelData" not in instance or lossy.is_coded_with_loss(instance):
            return None
        if path.parent.name in ("xray", "shadows"):
            return ANGIOGRAMS if instance.text("Modality") in ("XA", "RF") else RADIOGRAPHS
        if path.parent.name == "ultrasound" or instance.text("Modality") == "US":
            return LOOPS if instance.frame_count > 1 else STILLS
    return None


def size_and_decoding_seconds(path: Path, output: Path, profile: str, **options: str) -> tuple[int, float]:
    report = compress_file(path, output, profiles.recipe(profile, options))
    with Instance(output if output.exists() else path) as instance:
        started = time.process_time()
        for _ in Pixels(instance, cached=False):
            pass
        return report.output_bytes or 0, time.process_time() - started


def measured(path: Path, kind: str, sizes: list[int], output: Path) -> Row:
    jpegls, jpegls_seconds = size_and_decoding_seconds(path, output, "lossless", codec="jpegls")
    fast, fast_seconds = size_and_decoding_seconds(path, output, "archive", preset="fast")
    slow = compress_file(path, output, profiles.recipe("archive", {"preset": "slow"})).output_bytes
    jpegxl = compress_file(path, output, profiles.recipe("lossless", {"codec": "jpegxl"})).output_bytes
    return Row(
        path.stem,
        kind,
        [size / jpegls for size in (sizes[0], slow, fast, jpegxl, *sizes[1:])],
        jpegls_seconds / fast_seconds,
    )


def print_rows(rows: list[Row]) -> None:
    def means(some: list[Row]) -> list[str]:
        sizes = (f"{geometric_mean(column):.3f}" for column in zip(*(row.sizes for row in some), strict=True))
        return [*sizes, f"{geometric_mean(row.fast_speed for row in some):.2f}"]

    titles = [
        *["Default", "`preset=slow`", "`preset=fast`", "JPEG XL", "The other release"][: len(rows[0].sizes)],
        "`fast` decoding speed",
    ]
    halves = {"Tuning": (True,), "Held out": (False,), "Both": (True, False)}
    parts = (
        (kind, half, [row for row in rows if row.kind == kind and (row.name in TUNED_ON) in wanted])
        for kind in KINDS
        for half, wanted in halves.items()
    )
    print("Over JPEG-LS, as geometric means\n")
    print_table(
        ["Files", "Half", "Count", *titles],
        ([*names, len(some), *means(some)] for *names, some in parts if some),
    )
    print_table(["File", "Kind", *titles], ([row.name, row.kind, *means([row])] for row in rows))


def pictures_as_instances(folder: Path) -> list[Path]:
    pictures = {
        path.stem: imagecodecs.png_decode(path.read_bytes())
        for path in sorted(CORPUS.glob("ultrasound/*.png"))
    }
    return [
        write_instance(folder / f"{name}.dcm", each[None], Modality="US") for name, each in pictures.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out files above 1 MiB")
    parser.add_argument("--against", type=Path, metavar="DIR", help="the source of another release")
    asked, corpus = parser.parse_args(), sorted(CORPUS.glob("*/*.dcm"))
    if not corpus:
        parser.exit(1, "This benchmark needs the corpus; set PACSPRESS_CORPUS.\n")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = [Path(__file__).parents[2], *filter(None, [asked.against])]
        releases = [stack.enter_context(release(source.resolve(), folder)) for source in sources]
        warming = write_instance(folder / "warming.dcm", picture(2, 64, 64))  # compiling is not timed
        measured(warming, LOOPS, [archive(warming)[0] for archive in releases], folder / "out.dcm")
        releases[0](CORPUS / "ultrasound" / "cine_agilent_10f_jpeg.dcm")
        rows, seconds = [], []
        for path in [*corpus, *sorted(CORPUS.parent.glob("shadows/*.dcm")), *pictures_as_instances(folder)]:
            if asked.quick and path.stat().st_size > QUICK_BYTES:
                continue
            sizes, times = zip(*(archive(path) for archive in releases), strict=True)
            seconds += [times] if path in corpus else []
            if kind := kind_of(path):
                rows.append(measured(path, kind, list(sizes), folder / "out.dcm"))
    print_rows(rows)
    totals = zip(["This release", "The other"], map(sum, zip(*seconds, strict=True)), strict=False)
    print_table(
        [f"`archive` of {len(seconds)} corpus files, proof included", "CPU s"],
        ([name, f"{total:.0f}"] for name, total in totals),
    )


if __name__ == "__main__":
    main()
