"""Bits a pixel for each codec and transform across frames: `python -m benchmarks.archive [--quick]`."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.markdown import print_table
from tests.angiograms import read_frames
from tests.peers import CORPUS
from workers.angiography.field import find_field
from workers.angiography.simulate import Scene, Shape, simulate
from workers.codecs.archive import pictures, search
from workers.pipeline import profiles
from workers.pipeline.run import compress_file

METHODS = search.methods(list(pictures.CODECS), None, frames=2)
SCENES = {0.1: Shape.CIRCLE, 0.31: Shape.CUT_CIRCLE, 0.59: Shape.SLOT}  # the shares that the paper plots
REAL_RUNS = ("barre_catheter_12f", "ge_phantom_cine_1", "ge_phantom_cine_2", "ge_phantom_cine_7")
QUICK_BYTES = 1 << 20


def whole_and_suppressed(background: float, size: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    scene = Scene(shape=SCENES[background], background=background, size=size, penumbra=2.5 * size / 1024)
    frames = simulate(scene, seed=round(100 * background)).frames
    field = find_field(frames)
    return frames, np.where(field.keep, frames, field.fill).astype(frames.dtype)


def bits_a_pixel(frames: np.ndarray) -> list[float]:
    return [8 * len(pictures.encode(frames, len(frames), method)) / frames.size for method in METHODS]


def print_simulated(size: int) -> None:
    table = np.array([bits_a_pixel(run) for share in SCENES for run in whole_and_suppressed(share, size)]).T
    plain = table[0, ::2]
    print(f"Bits a pixel, simulated {size} × {size} × 5 frames: whole, then suppressed\n")
    print_table(
        ["Codec", "Transform", *(f"{share:.0%} background" for share in SCENES), "Suppressed, saved"],
        (
            [
                method.codec,
                method.transform,
                *(f"{whole:.2f}, {suppressed:.2f}" for whole, suppressed in row.reshape(-1, 2)),
                f"{1 - geometric_mean(row[1::2] / plain):.1%}",
            ]
            for method, row in zip(METHODS, table, strict=True)
        ),
    )


def print_real(names: tuple[str, ...]) -> None:
    table = np.array([bits_a_pixel(read_frames(CORPUS / "xray" / f"{name}.dcm")) for name in names]).T
    print("Bits a pixel, real 8-bit runs\n")
    print_table(
        ["Codec", "Transform", *names],
        (
            [m.codec, m.transform, *(f"{bits:.2f}" for bits in row)]
            for m, row in zip(METHODS, table, strict=True)
        ),
    )


def print_profile(paths: list[Path], output: Path) -> None:
    rows, ratios = [], {}
    for path in paths:
        lossless = compress_file(path, output, profiles.recipe("lossless", {}))
        started = time.process_time()
        archive = compress_file(path, output, profiles.recipe("archive", {}))
        seconds, ratio = time.process_time() - started, archive.output_bytes / lossless.output_bytes
        ratios.setdefault(path.parent.name, []).append(ratio)
        if archive.quality.verified_frames > 2 and path.parent.name != "other":
            rows.append([path.stem, archive.quality.codec, f"{ratio:.3f}", f"{seconds:.0f}"])
    print("`archive` over `lossless`, real files\n")
    print_table(
        ["Folder", "Files", "Mean", "Largest"],
        (
            [name, len(each), f"{geometric_mean(each):.3f}", f"{max(each):.3f}"]
            for name, each in ratios.items()
        ),
    )
    print_table(["Loop", "Method chosen", "Size", "CPU s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller runs and fewer files")
    quick = parser.parse_args().quick
    print_simulated(256 if quick else 1024)
    if not (CORPUS / "xray").is_dir():
        parser.exit(1, "The other tables need the corpus; set PACSPRESS_CORPUS.\n")
    print_real(REAL_RUNS[:1] if quick else REAL_RUNS)
    paths = [
        path for path in sorted(CORPUS.glob("*/*.dcm")) if not quick or path.stat().st_size < QUICK_BYTES
    ]
    with tempfile.TemporaryDirectory() as folder:
        print_profile(paths, Path(folder) / "out.dcm")


if __name__ == "__main__":
    main()
