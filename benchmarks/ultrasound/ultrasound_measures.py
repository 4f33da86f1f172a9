"""The corpus loops, and the rate and distortion of one coding of one of them."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, partial
from pathlib import Path

import av
import cv2
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from tests.support.peers.installed import CORPUS
from workers.codecs.video.decoder import decode_planes
from workers.codecs.video.planes import pad_to_even, to_planes
from workers.dicom.instance import Instance
from workers.dicom.pixel_data.pixels import Pixels
from workers.imaging.quality.similarity import psnr_db, squared_error, ssim_map
from workers.imaging.ultrasound.blocks import split, spread
from workers.imaging.ultrasound.shapes import filled
from workers.pipeline.models.ultrasound import Region, UltrasoundOptions
from workers.pipeline.ultrasound.loop import Loop, loop_of
from workers.pipeline.ultrasound.plan import CodingPlan, settings_for

QPS = (22, 27, 32, 37)
TUNED_ON = (
    *("acuson_65f_jpeg", "acuson_8f_rgb_native", "artery_30f_native"),
    *("ge_vingmed_27f_jpegxl", "sonosite_120f_jpeg"),
)
HELD_OUT = (
    *("agilent_10f_jpeg", "barre_execho_j2k", "barre_palette_rle_10f", "bone_21f_native"),
    *("deid_multiframe_native", "medistim_2f_jpll"),
)
LOOPS = TUNED_ON + HELD_OUT  # every loop of the corpus but the one of a probe in air


def path_of(name):
    return CORPUS / "ultrasound" / f"cine_{name}.dcm"


@dataclass(frozen=True, eq=False)
class Clip:
    """A loop held in memory, so that reading it is in nobody's time."""

    name: str
    loop: Loop

    @classmethod
    def read(cls, name, frames=None):
        with Instance(path_of(name)) as instance:
            return cls(name, loop_of(Pixels(instance)).first(frames))

    @cached_property
    def planes(self):
        return [to_planes(picture) for picture in self.loop.pictures]

    @cached_property
    def moving(self):
        """The 16 × 16 blocks whose luma deviates over time by more than 1 on average. No mask of ours."""
        deviation = np.stack([planes.y for planes in self.planes]).std(0, dtype=np.float32)
        return spread(split(deviation, 16).mean(-1) > 1, deviation.shape, 16)

    @cached_property
    def box(self):
        """15% of the picture, in its proportions, about the centre of the moving area."""
        size = np.array(self.loop.shape[::-1])
        sides = np.rint(size * 0.15**0.5)
        corner = np.rint(np.argwhere(self.moving).mean(0)[::-1] - sides / 2).clip(0, size - sides)
        return Region(rectangle=(*corner, *(corner + sides - 1)))

    def plan(self, *, codec="hevc", resilient=False, marked=False, **options):
        asked = UltrasoundOptions(**options | ({"regions": [self.box]} if marked else {}))
        return CodingPlan(self.loop, asked, settings_for(asked, codec, resilient=resilient))


@dataclass(frozen=True)
class Point:
    """One coding of a clip. The decibels are against the unfiltered source, but for the last."""

    size: int
    cpu_seconds: float
    clock_seconds: float
    moving_db: float
    ssim_db: float
    outside_db: float
    box_db: float
    filtered_db: float | None


@cache
def curve(clip, **options):
    """A point for each QP. With no options it is x265's defaults. Our time includes finding the map."""
    points = []
    for qp in QPS:
        plan = clip.plan(qp=qp, **options)
        code = partial(plan.encode, settings=plan.settings) if options else partial(x265_defaults, clip, qp)
        size, seconds, decoded = run(code)
        masks = (clip.moving, ~clip.moving, filled(clip.box.corners, clip.loop.shape))
        moving_db, *elsewhere = (weighted_psnr_db(clip.planes, decoded, mask) for mask in masks)
        filtered = plan.despeckler and [to_planes(plan.despeckler(picture)) for picture in clip.loop.pictures]
        filtered_db = filtered and weighted_psnr_db(filtered, decoded, clip.moving)
        similarity_db = ssim_db(clip.planes, decoded, clip.moving)
        points.append(Point(size, *seconds, moving_db, similarity_db, *elsewhere, filtered_db))
    return points


def ssim_db(source, decoded, mask):
    """−10·log10(1 − SSIM), of luma's mean SSIM inside `mask`. In a long loop, from every third frame."""
    pairs = list(zip(source, decoded, strict=True))[:: 3 if len(source) > 16 else 1]
    means = [cv2.mean(ssim_map(ours.y, theirs.y), mask.view(np.uint8))[0] for ours, theirs in pairs]
    return -10 * np.log10(1 - np.mean(means))


def weighted_psnr_db(source, decoded, mask):
    """From (6·MSE_Y + MSE_Cb + MSE_Cr) / 8 inside `mask`, over all frames; None if the mask is empty."""
    mask = pad_to_even(mask)
    if not mask.any():
        return None
    half = np.ascontiguousarray(mask[::2, ::2])
    parts = [(mask, 6 / mask.sum()), (half, 1 / half.sum()), (half, 1 / half.sum())]
    error = sum(
        weight * squared_error(ours, theirs, part)
        for planes, shown in zip(source, decoded, strict=True)
        for ours, theirs, (part, weight) in zip(planes, shown, parts, strict=True)
    )
    return psnr_db(error / 8 / len(source))


def run(code):
    """Calls `code(path)`. Gives the bytes of video without its container, CPU and clock time, and frames."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "video.mp4"
        cpu, clock = time.process_time(), time.perf_counter()
        code(path)
        seconds = time.process_time() - cpu, time.perf_counter() - clock
        with av.open(path) as container:
            size = len(container.streams.video[0].codec_context.extradata)
            size += sum(packet.size for packet in container.demux())
        with path.open("rb") as file:
            return size, seconds, list(decode_planes(file))


def x265_defaults(clip, crf, path):
    """Only the 2 kB note of its settings is left out, as it would flatter us on short loops."""
    geometry = clip.loop.geometry
    options = {"crf": str(crf), "x265-params": "log-level=none:info=0"}
    rate = Fraction(geometry.frame_rate).limit_denominator(1001)

    def code():
        with av.open(str(path), "w") as container:
            stream = container.add_stream(
                "libx265", rate, options, width=geometry.columns, height=geometry.rows
            )
            for index, picture in enumerate(clip.loop.pictures):
                packed = np.concatenate([plane.ravel() for plane in to_planes(picture)])
                frame = av.VideoFrame.from_ndarray(packed.reshape(-1, geometry.columns), format="yuv420p")
                frame.pts = index
                for packet in stream.encode(frame):
                    container.mux(packet)
            for order, packet in enumerate(stream.encode(None)):
                if len(clip.loop.pictures) <= 2:  # x265 leaves these unset
                    packet.dts = order
                container.mux(packet)

    with ThreadPoolExecutor(1) as thread:  # to keep x265's x87 state out of this one
        thread.submit(code).result()


def bd_rate(anchor, curve):
    """Bjøntegaard's mean change in rate at equal PSNR, in percent, with PCHIP. Points are (bytes, dB)."""
    fits = [
        PchipInterpolator(*zip(*sorted((db, np.log(size)) for size, db in c), strict=True))
        for c in (anchor, curve)
    ]
    low, high = max(fit.x[0] for fit in fits), min(fit.x[-1] for fit in fits)
    return 100 * np.expm1((fits[1].integrate(low, high) - fits[0].integrate(low, high)) / (high - low))


def mean_change(percents):
    """Changes in size are averaged geometrically."""
    return 100 * np.expm1(np.mean(np.log1p(np.array(list(percents)) / 100)))


def plot(path, panels, across, up, line=None):
    """`panels` maps titles to names to points. With no path, nothing is drawn."""
    if not path:
        return
    figure = Figure(figsize=(3.7 * len(panels), 4), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for (name, points), marker in zip(curves.items(), "os^vDPX*", strict=False):
            axes.plot(*zip(*points, strict=True), marker=marker, markersize=4, label=name.replace("`", ""))
        if line:
            axes.axhline(line, color="grey", linestyle="--", label=f"{line} dB")
        axes.set(title=title, xlabel=across)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel(up)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=90)
