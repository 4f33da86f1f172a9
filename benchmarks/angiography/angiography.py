"""Finding the X-ray field, in simulated and real runs: `python -m benchmarks angiography [--quick]`."""

import argparse
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage
from skimage import filters, segmentation

from benchmarks.markdown import print_table
from tests.support.inputs.angiograms import ANATOMY, anatomy, dice, read_frames, write_run
from tests.support.peers.installed import CORPUS
from workers.codecs import jpegls
from workers.codecs.base import PixelFormat
from workers.imaging.angiography.field import find_field
from workers.imaging.angiography.paper import RayCasting, paper_field
from workers.imaging.simulation.angiogram import Run, Scene, Shape, simulate
from workers.pipeline import profiles
from workers.pipeline.run import compress_file

FIRST_SEED = 5000  # the method was developed on lower ones
FORMAT = PixelFormat(1024, 1024, 1, 16, 12)
ENCODE = jpegls.encoders(FORMAT)[0].encode
NARROW = {  # the shape, the range of the background's share, where the image is flat, and the leak
    "Four bands": (Shape.RECTANGLE, (0.1, 0.25), None, 0),
    "Two bands": (Shape.SLOT, (0.06, 0.14), None, 0),
    "A ring inside a flat border": (Shape.CIRCLE, (0.2, 0.35), 18, 0),
    "Four bands that leak": (Shape.RECTANGLE, (0.1, 0.25), None, 0.1),
}


@cache
def tissue(name: str) -> np.ndarray:
    return anatomy(CORPUS / name, size=1024, frames=5)


def simulated_runs(count: int) -> Iterator[tuple[Scene, Run]]:
    for index in range(count):
        rng = np.random.default_rng(FIRST_SEED + index)
        askew = index // len(Shape) % 2
        scene = Scene(
            shape=list(Shape)[index % len(Shape)],
            background=rng.uniform(0.1, 0.6),
            turn_degrees=askew * rng.uniform(0, 90),
            offset=tuple(askew * rng.uniform(-70, 70, 2)),
            penumbra=rng.uniform(1, 3.5),
            scatter=rng.uniform(0.02, 0.15),
            scatter_reach=rng.uniform(30, 90),
            pedestal=rng.uniform(0.005, 0.06),
            noise=rng.uniform(0.004, 0.02),
            grain=rng.choice([0, 0.7]),
            dark_edge=rng.uniform(0.03, 0.2) if rng.random() < 0.4 else None,
            frames=int(rng.integers(4, 6)),
        )
        body = tissue(str(rng.choice(list(ANATOMY))))[: scene.frames]
        yield scene, simulate(scene, seed=FIRST_SEED + index, anatomy=body)


def reduced(segment: Callable[[np.ndarray], np.ndarray], frames: np.ndarray) -> np.ndarray:
    """A general method on the smoothed mean frame at 256 × 256, scaled to 0..1, with its holes filled."""
    mean = cv2.resize(frames.mean(axis=0), (256, 256), interpolation=cv2.INTER_AREA)
    mask = ndimage.binary_fill_holes(segment((mean - mean.min()) / np.ptp(mean)))
    return cv2.resize(mask.astype("f4"), frames.shape[:0:-1]) > 0.5


def corners(image: np.ndarray) -> list[tuple[int, int]]:
    return [(row, column) for row in (0, len(image) - 1) for column in (0, len(image) - 1)]


def chan_vese(image: np.ndarray) -> np.ndarray:
    phase = segmentation.chan_vese(image, mu=0.1, init_level_set="disk", max_num_iter=150)
    return phase if phase.all() or image[phase].mean() > image[~phase].mean() else ~phase


def watershed(image: np.ndarray) -> np.ndarray:
    markers = np.zeros(image.shape, int)
    markers[tuple(zip(*corners(image), strict=True))], markers[96:160, 96:160] = 1, 2
    return segmentation.watershed(filters.sobel(image), markers) == 2


def region_growing(image: np.ndarray) -> np.ndarray:
    tolerance = filters.threshold_otsu(image) / 3
    return ~np.any([segmentation.flood(image, seed, tolerance=tolerance) for seed in corners(image)], axis=0)


METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "`safe` (default)": lambda frames: find_field(frames).keep,
    "`paper`": paper_field,
    "Chan-Vese": partial(reduced, chan_vese),
    "Watershed": partial(reduced, watershed),
    "Region growing": partial(reduced, region_growing),
}


def timed(action: Callable[[], object]) -> tuple[float, object]:
    started = time.process_time()
    result = action()
    return time.process_time() - started, result


def saving(frame: np.ndarray, keep: np.ndarray) -> float:
    fill = 0 if keep.all() else int(np.median(frame[~keep]))
    return 1 - len(ENCODE(np.where(keep, frame, fill).astype("u2"))) / len(ENCODE(frame))


def print_simulated(count: int) -> None:
    by_method, by_shape = defaultdict(list), defaultdict(list)
    for scene, run in simulated_runs(count):
        for name, method in METHODS.items():
            seconds, keep = timed(partial(method, run.frames))
            by_method[name].append((dice(keep, run.field), np.count_nonzero(run.field & ~keep), seconds))
        keep = find_field(run.frames).keep
        row = (dice(keep, run.field), saving(run.frames[2], keep), saving(run.frames[2], run.field))
        for key in (scene.shape, "All"):
            by_shape[key].append(row)
    print(f"Segmentation of {count} simulated runs\n")
    print_table(
        ["Method", "Mean Dice", "Deviation", "Least", "Runs with field pixels changed", "CPU s a run"],
        (
            [
                name,
                *(f"{f(d):.3f}" for f in (np.mean, np.std, np.min)),
                np.count_nonzero(cut),
                f"{s.mean():.2f}",
            ]
            for name, (d, cut, s) in ((name, np.transpose(rows)) for name, rows in by_method.items())
        ),
    )
    print("What the default mask saves in JPEG-LS, simulated\n")
    means = {key: np.mean(by_shape[key], axis=0) for key in (*Shape, "All")}
    print_table(
        ["Collimator", "Mean Dice", "Saving", "With the true mask", "Share of that"],
        (
            [key, f"{d:.3f}", f"{ours:.1%}", f"{true:.1%}", f"{ours / true:.1%}" if true else ""]
            for key, (d, ours, true) in means.items()
        ),
    )


def print_narrow(count: int) -> None:
    """Narrow shadows in processed images, and the same behind blades that pass a tenth of the beam."""
    rows = defaultdict(list)
    for index in range(count):
        rng = np.random.default_rng(FIRST_SEED + index)
        kind = list(NARROW)[index % len(NARROW)]
        shape, background, flat_beyond, leak = NARROW[kind]
        scene = Scene(
            shape=shape,
            background=rng.uniform(*background),
            aspect=1,
            offset=tuple(rng.uniform(-4, 4, 2)),
            penumbra=rng.uniform(1, 3),
            scatter=rng.uniform(0.02, 0.15),
            pedestal=rng.uniform(0.1, 0.2),
            noise=rng.uniform(0.006, 0.02),
            grain=rng.choice([0, 0.7]),
            dark_edge=rng.uniform(0.03, 0.2) if rng.random() < 0.4 else None,
            enhancement=rng.choice([0, 0.3]),
            dark_rim=rng.random() < 0.5,
            flat_beyond=flat_beyond,
            leak=leak,
            size=512,
            frames=int(rng.integers(1, 4)),
            bits=8,
        )
        body = tissue(str(rng.choice(list(ANATOMY))))[: scene.frames, ::2, ::2]
        run = simulate(scene, seed=FIRST_SEED + index, anatomy=body)
        field, frame = find_field(run.frames), run.frames[0]
        shadow = ~run.field & (frame > 0)
        rows[kind].append((field.share > 0, (run.field & ~field.keep).any(), (~field.keep[shadow]).mean()))
    print(f"Narrow shadows in {count} simulated runs\n")
    print_table(
        ["Shadow", "Runs", "Suppressed", "With field pixels changed", "Share of the shadow suppressed"],
        (
            [kind, len(found), *np.sum(found, axis=0)[:2].astype(int), f"{np.mean(found, axis=0)[2]:.0%}"]
            for kind, found in rows.items()
        ),
    )


def print_rays(count: int) -> None:
    runs = [run for scene, run in simulated_runs(count) if scene.offset == (0, 0) and not run.field.all()]
    rows = []
    for step in (0.1, 0.5, 2, 6):
        results = [timed(partial(paper_field, run.frames, RayCasting(step_degrees=step))) for run in runs]
        scores = [dice(keep, run.field) for (_, keep), run in zip(results, runs, strict=True)]
        seconds = np.mean([seconds for seconds, _ in results])
        rows.append([step, f"{np.mean(scores):.3f}", f"{np.std(scores):.3f}", f"{seconds:.2f}"])
    print(f"`paper` by the angle between rays, on {len(runs)} simulated runs with a centred field\n")
    print_table(["Degrees", "Mean Dice", "Deviation", "CPU s a run"], rows)


def print_real(folder: Path) -> None:
    rows = []
    for path in sorted(CORPUS.glob("xray/*.dcm")):
        report = compress_file(path, folder / "out.dcm", profiles.recipe("angio", {"codec": "jpegls"}))
        found, frames = report.quality.suppression, read_frames(path)[:12]
        mean = frames.mean(axis=0)
        lit = mean > mean.min() + 0.25 * np.ptp(mean)
        rows.append(
            [path.stem, f"{found.share:.1%}", found.reason, f"{(~paper_field(frames))[lit].mean():.1%}"]
        )
    print("Real files\n")
    print_table(["File", "Suppressed", "Reason", "Bright pixels that `paper` erases"], rows)


def least_seconds(*actions: Callable[[], object]) -> np.ndarray:
    """The actions take turns, so that all meet the same load."""
    return np.min([[timed(action)[0] for action in actions] for _ in range(7)], axis=0)


def print_speed(folder: Path) -> None:
    carm = read_frames(CORPUS / "xray/siemens_carm_24.dcm")
    runs = {
        "Simulated, 35% background": simulate(Scene()).frames,
        "Simulated, 10% background": simulate(Scene(shape=Shape.CIRCLE, background=0.1)).frames,
        "Simulated, no collimator": simulate(Scene(shape=Shape.NONE)).frames,
        "siemens_carm_24 five times": np.repeat(carm, 5, axis=0),
    }
    rows = []
    for name, frames in runs.items():
        compress = partial(compress_file, write_run(folder / "run.dcm", frames), folder / "out.dcm")
        segmenting, coding, angio, lossless = 1000 * least_seconds(
            partial(find_field, frames),
            lambda frames=frames: list(map(ENCODE, frames)),
            partial(compress, profiles.recipe("angio", {})),
            partial(compress, profiles.recipe("lossless", {"codec": "jpegls"})),
        )
        rows.append(
            [name, *(f"{ms:.0f}" for ms in (segmenting, coding, angio, lossless)), f"{lossless / angio:.2f}"]
        )
    print("CPU milliseconds for 1024 × 1024 × 5 frames\n")
    print_table(
        ["Run", "Segmenting", "JPEG-LS encoding", "`angio`", "`lossless`, JPEG-LS", "Throughput ratio"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer simulated runs")
    quick = parser.parse_args().quick
    if not (CORPUS / "xray").is_dir():
        parser.exit(1, "This benchmark needs the corpus; set PACSPRESS_CORPUS.\n")
    cv2.setNumThreads(1)
    print_simulated(6 if quick else 60)
    print_narrow(8 if quick else 120)
    print_rays(3 if quick else 18)
    with tempfile.TemporaryDirectory() as folder:
        print_real(Path(folder))
        print_speed(Path(folder))


if __name__ == "__main__":
    main()
