"""Real shadows, and `angio-bounded` on real files: `python -m benchmarks angio_real [--masks DIR]`."""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import fmean, geometric_mean

import imagecodecs
import numpy as np

from benchmarks.markdown import print_table
from tests.support.inputs.angiograms import deepest_change, read_frames, real_shadow, saving
from tests.support.peers.installed import CORPUS
from workers.pipeline import profiles
from workers.pipeline.models.report import Report
from workers.pipeline.run import compress_file

SHADOWS = CORPUS.parent / "shadows"
WORTH = 0.05  # the least possible saving of a file that counts towards the mean
BOUNDS = (1, 2, 3, None)


def compress(path: Path, output: Path, profile: str, mask: Path | None = None, **options: object) -> Report:
    return compress_file(path, output, profiles.recipe(profile, {"codec": "jpegls", **options}), mask)


def coded_bytes(frames: np.ndarray) -> int:
    return sum(len(imagecodecs.jpegls_encode(frame)) for frame in frames)


def print_shadows(output: Path, masks: Path) -> None:
    rows, shares = [], []
    for path in sorted(SHADOWS.glob("*.dcm")):
        frames, outline = real_shadow(path.stem)
        report = compress(path, output, "angio", masks / f"{path.stem}.png")
        result = read_frames(output)
        saved = 1 - coded_bytes(result) / coded_bytes(frames)
        possible = fmean(saving(frame, outline) for frame in frames)
        shares += [saved / possible] if possible > WORTH else []
        depth = deepest_change((result != frames).any(axis=0), outline)
        why = "" if report.quality.suppression.applied else report.quality.suppression.reason
        rows.append([path.stem, f"{possible:.1%}", f"{saved:.1%}", f"{depth:.2%}", why])
    print("Real shadows\n")
    print_table(["File", "Possible saving", "Saving", "Deepest change", "Left alone because"], rows)
    print(f"Mean share of the possible saving, where that is over {WORTH:.0%}: {fmean(shares):.1%}\n")


def print_bounded(output: Path) -> None:
    rows, ratios = [], defaultdict(list)
    for path in sorted([*CORPUS.glob("xray/*.dcm"), *SHADOWS.glob("*.dcm")]):
        reports = [compress(path, output, "angio-bounded", max_error=bound) for bound in BOUNDS]
        if reports[0].fell_back:
            rows.append([path.stem, *[""] * len(BOUNDS), f"declined: {reports[0].reason}"])
            continue
        plain = compress(path, output, "lossless").output_bytes
        sizes = [each.output_bytes / plain for each in reports]
        rows.append([path.stem, *(f"{each:.3f}" for each in sizes), reports[-1].quality.max_error])
        depth = "8 bits" if read_frames(path).itemsize == 1 else "over 8 bits"
        for group in ("all", path.parent.name, depth):
            ratios[group].append(sizes)
    for group, sizes in sorted(ratios.items()):
        means = (f"{geometric_mean(each):.3f}" for each in zip(*sizes, strict=True))
        rows.append([f"Geometric mean, {group} ({len(sizes)})", *means, ""])
    print("`angio-bounded` over lossless JPEG-LS, whole files\n")
    print_table(["File", "`max_error=1`", "2", "3", "Unset", "Bound chosen"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the shadows alone")
    parser.add_argument("--masks", type=Path, help="an existing folder to leave the masks in")
    arguments = parser.parse_args()
    if not SHADOWS.is_dir():
        parser.exit(1, "This benchmark needs the corpus, with shadows/ beside it; set PACSPRESS_CORPUS.\n")
    with tempfile.TemporaryDirectory() as folder:
        print_shadows(Path(folder, "out.dcm"), arguments.masks or Path(folder))
        if not arguments.quick:
            print_bounded(Path(folder, "out.dcm"))


if __name__ == "__main__":
    main()
