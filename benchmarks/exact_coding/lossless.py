"""Lossless sizes on the corpus, beside `dcmcjpls`: `python -m benchmarks lossless [--quick]`."""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import geometric_mean

from benchmarks.markdown import print_table
from tests.support.peers.installed import CORPUS
from workers.codecs import registry, syntaxes
from workers.dicom.instance import Instance
from workers.pipeline import profiles
from workers.pipeline.restore import restore_file
from workers.pipeline.run import compress_file

GROUPS = {"xray": "X-ray", "ultrasound": "Ultrasound", "other": "Other"}
RECIPES = {
    "Default": profiles.recipe("lossless", {}),
    "With JPEG XL": profiles.recipe("lossless", {"codecs": "jpegls,jpeg2000,rle,jpegxl"}),
    "`lossless-fast`": profiles.recipe("lossless-fast", {}),
}
QUICK_BYTES = 2 << 20


def reference_bytes(plain: Path) -> int | None:
    """None for a file that `dcmcjpls` does not take."""
    output = plain.with_suffix(".jls")
    done = subprocess.run(["dcmcjpls", plain, output], capture_output=True, check=False)
    return None if done.returncode else output.stat().st_size


def is_stored_without_loss(path: Path) -> bool:
    """YBR is left out: `dcmcjpls` turns it to RGB, which loses."""
    with Instance(path) as instance:
        ybr = instance.text("PhotometricInterpretation").startswith("YBR_FULL")
        pictured = "PixelData" in instance and instance.number("BitsAllocated") in (8, 16)
        return pictured and not ybr and registry.lossy_method(instance.syntax) is None


def relative_sizes(path: Path, folder: Path) -> list[tuple[float, str]] | None:
    """Each recipe's size over the reference's, and its codec. Both start from the same uncompressed file."""
    plain = folder / "plain.dcm"
    restore_file(path, plain)
    if not (reference := reference_bytes(plain)):
        return None
    reports = [compress_file(plain, folder / "out.dcm", recipe) for recipe in RECIPES.values()]
    return [((report.output_bytes or 0) / reference, report.quality.codec or "kept") for report in reports]


def print_sizes(paths: list[Path], folder: Path) -> None:
    measured = {path: relative_sizes(path, folder) for path in paths if is_stored_without_loss(path)}
    sizes = {path: row for path, row in measured.items() if row}
    summary = []
    for name, title in GROUPS.items():
        rows = [[size for size, _ in row] for path, row in sizes.items() if path.parent.name == name]
        cells = [f"{geometric_mean(column):.3f} ({max(column):.3f})" for column in zip(*rows, strict=True)]
        summary.append([title, len(rows), *cells])
    print("Size over `dcmcjpls`: geometric mean (largest)\n")
    print_table(["Files", "Count", *RECIPES], summary)
    each = ([path.stem, *(f"{size:.3f} {codec}" for size, codec in row)] for path, row in sizes.items())
    print_table(["File", *RECIPES], each)


def print_repacking(paths: list[Path], folder: Path) -> None:
    shares = {}
    for path in paths:
        with Instance(path) as instance:
            if instance.syntax != syntaxes.JPEG_BASELINE or instance.frame_count < 2:
                continue
        report = compress_file(path, folder / "out.dcm", RECIPES["With JPEG XL"])
        shares[path.stem] = (report.output_bytes or 0) / report.input_bytes
    shares["Geometric mean"] = geometric_mean(shares.values())
    print_table(["JPEG loop", "Repacked size over input"], ([name, f"{x:.3f}"] for name, x in shares.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out files above 2 MiB")
    quick = parser.parse_args().quick
    paths = [
        path for path in sorted(CORPUS.glob("*/*.dcm")) if not quick or path.stat().st_size < QUICK_BYTES
    ]
    if not paths or not shutil.which("dcmcjpls"):
        raise SystemExit("This benchmark needs DCMTK, and the corpus at PACSPRESS_CORPUS.")
    with tempfile.TemporaryDirectory() as folder:
        print_sizes(paths, Path(folder))
        print_repacking(paths, Path(folder))


if __name__ == "__main__":
    main()
