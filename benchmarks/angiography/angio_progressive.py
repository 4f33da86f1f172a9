"""SNR against rate for previews, simulated: `python -m benchmarks angio_progressive [--plots DIR]`."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.exact_coding.archive import SCENES, whole_and_suppressed
from benchmarks.markdown import print_table
from workers.codecs import jpeg2000, progressive
from workers.codecs.base import PixelFormat

FORMAT = PixelFormat(1024, 1024, 1, 16, 12)
RATES = progressive.LAYER_RATES
KINDS = ("Whole", "Suppressed")


def measure(frames: np.ndarray) -> tuple[list[float], float]:
    """The SNR in dB at each rate, against the frames that were coded, and what the layers add to the size."""
    coded = [progressive.encoders(FORMAT)[0].encode(frame) for frame in frames]
    snr = []
    for rate in RATES:
        count = round(1.02 * rate * frames[0].size / 8) + 150  # the packet index comes on top of a layer
        previews = np.stack([progressive.preview(each[:count], FORMAT) for each in coded])
        snr.append(10 * np.log10(frames.var() / np.square(previews - frames.astype(float)).mean()))
    plain = sum(len(jpeg2000.encoders(FORMAT)[0].encode(frame)) for frame in frames)
    return snr, sum(map(len, coded)) / plain - 1


def plot(results: dict[tuple[float, str], tuple[list[float], float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = dict(zip(SCENES, figure.subplots(1, len(SCENES), sharey=True), strict=True))
    for (share, kind), (snr, _) in results.items():
        panels[share].semilogx(RATES, snr, "o-" if kind == "Suppressed" else "s--", markersize=3, label=kind)
        panels[share].set(title=f"{share:.0%} background, simulated", xlabel="Bits a pixel read")
        panels[share].xaxis.set_major_formatter("{x:g}")
        panels[share].grid(visible=True, alpha=0.3)
    figure.axes[0].set_ylabel("SNR, dB")
    figure.axes[0].legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one frame of each run")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the curves here")
    arguments = parser.parse_args()
    results = {
        (share, kind): measure(frames[: 1 if arguments.quick else None])
        for share in SCENES
        for kind, frames in zip(KINDS, whole_and_suppressed(share), strict=True)
    }
    print("SNR of previews in dB, by bits a pixel, simulated\n")
    print_table(
        ["Background", "Frames", *map(str, RATES[::2]), "Cost of the layers"],
        (
            [f"{share:.0%}", kind, *(f"{decibels:.1f}" for decibels in snr[::2]), f"{cost:.2%}"]
            for (share, kind), (snr, cost) in results.items()
        ),
    )
    if arguments.plots:
        plot(results, arguments.plots / "angiography-progressive.png")


if __name__ == "__main__":
    main()
