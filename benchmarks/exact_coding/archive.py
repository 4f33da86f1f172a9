"""Bits a pixel for each codec and transform across frames: `python -m benchmarks archive [--quick]`."""

import argparse
from statistics import geometric_mean

import numpy as np

from benchmarks.markdown import print_table
from tests.support.inputs.angiograms import read_frames
from tests.support.inputs.pixel_groups import format_of
from tests.support.peers.installed import CORPUS
from workers.codecs.archive import pictures, pixels, search
from workers.codecs.archive.container import Kind
from workers.imaging.angiography.field import find_field
from workers.imaging.simulation.angiogram import Scene, Shape, simulate

METHODS = search.methods(list(pictures.CODECS), None, frames=2)
MODELS = {"Pixel model, `preset=fast`": Kind.FAST_PIXELS, "Pixel model": Kind.PIXELS}
NAMES = [*((method.codec, method.transform) for method in METHODS), *((name, "") for name in MODELS)]
SCENES = {0.1: Shape.CIRCLE, 0.31: Shape.CUT_CIRCLE, 0.59: Shape.SLOT}  # the shares that the paper plots
REAL_RUNS = ("barre_catheter_12f", "ge_phantom_cine_1", "ge_phantom_cine_2", "ge_phantom_cine_7")


def whole_and_suppressed(background: float, size: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    return _runs_and_mask(background, size)[:2]


def _runs_and_mask(background: float, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    scene = Scene(shape=SCENES[background], background=background, size=size, penumbra=2.5 * size / 1024)
    frames = simulate(scene, seed=round(100 * background)).frames
    field = find_field(frames)
    return frames, np.where(field.keep, frames, field.fill).astype(frames.dtype), field.keep


def bits_a_pixel(frames: np.ndarray) -> list[float]:
    by_pictures = [8 * len(pictures.encode(frames, len(frames), method)) / frames.size for method in METHODS]
    return by_pictures + [modelled_bits(frames, kind) for kind in MODELS.values()]


def modelled_bits(frames: np.ndarray, kind: Kind, mask: np.ndarray | None = None) -> float:
    return 8 * len(pixels.encode(frames, format_of(frames), kind, mask)) / frames.size


def print_simulated(size: int) -> None:
    columns = []
    for share in SCENES:
        *runs, mask = _runs_and_mask(share, size)
        whole, suppressed = map(bits_a_pixel, runs)
        columns += [[*whole, whole[-1]], [*suppressed, modelled_bits(runs[1], Kind.PIXELS, mask)]]
    table = np.array(columns).T
    plain = table[0, ::2]
    print(f"Bits a pixel, simulated {size} × {size} × 5 frames: whole, then suppressed\n")
    print_table(
        ["Codec", "Transform", *(f"{share:.0%} background" for share in SCENES), "Suppressed, saved"],
        (
            [
                *name,
                *(f"{whole:.2f}, {suppressed:.2f}" for whole, suppressed in row.reshape(-1, 2)),
                f"{1 - geometric_mean(row[1::2] / plain):.1%}",
            ]
            for name, row in zip([*NAMES, ("Pixel model, shape-adaptive", "")], table, strict=True)
        ),
    )


def print_real(names: tuple[str, ...]) -> None:
    table = np.array([bits_a_pixel(read_frames(CORPUS / "xray" / f"{name}.dcm")) for name in names]).T
    print("Bits a pixel, real 8-bit runs\n")
    print_table(
        ["Codec", "Transform", *names],
        ([*name, *(f"{bits:.2f}" for bits in row)] for name, row in zip(NAMES, table, strict=True)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller runs and fewer files")
    quick = parser.parse_args().quick
    print_simulated(256 if quick else 1024)
    if not (CORPUS / "xray").is_dir():
        parser.exit(1, "The other table needs the corpus; set PACSPRESS_CORPUS.\n")
    print_real(REAL_RUNS[:1] if quick else REAL_RUNS)


if __name__ == "__main__":
    main()
