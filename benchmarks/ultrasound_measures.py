"""The corpus loops, and the rate and distortion of one coding of one of them."""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import islice
from pathlib import Path

import av
import numpy as np
from scipy.interpolate import PchipInterpolator

from workers.codecs.video.decoder import decode_planes
from workers.codecs.video.planes import pad_to_even, to_planes
from workers.dicom.instance import Instance
from workers.dicom.pixels import Pixels
from workers.pipeline.ultrasound.loop import Loop, loop_of
from workers.quality.similarity import psnr_db, squared_error
from workers.ultrasound.blocks import split, spread

CORPUS = Path(os.environ.get("PACSPRESS_CORPUS", Path(__file__).parents[2] / "shared" / "corpus"))
QPS = (22, 27, 32, 37)
TUNED_ON = ("acuson_65f_jpeg", "acuson_8f_rgb_native", "artery_30f_native", "sonosite_120f_jpeg")
HELD_OUT = (
    *("agilent_10f_jpeg", "barre_execho_j2k", "barre_palette_rle_10f", "bone_21f_native"),
    *("deid_multiframe_native", "ge_vingmed_27f_jpegxl", "medistim_2f_jpll"),
)
LOOPS = TUNED_ON + HELD_OUT  # every loop of the corpus but the one of a probe in air


def path_of(name):
    return CORPUS / "ultrasound" / f"cine_{name}.dcm"


@dataclass(frozen=True)
class Clip:
    """A loop held in memory, so that reading it is in nobody's time."""

    name: str
    loop: Loop

    @classmethod
    def read(cls, name):
        with Instance(path_of(name)) as instance:
            loop = loop_of(Pixels(instance), [])
            return cls(name, replace(loop, pictures=list(loop.pictures)))

    def first(self, frames):
        pictures, durations = list(islice(self.loop.pictures, frames)), self.loop.durations_ms[:frames]
        return Clip(self.name, replace(self.loop, pictures=pictures, durations_ms=durations))

    @cached_property
    def planes(self):
        return [to_planes(picture) for picture in self.loop.pictures]

    @cached_property
    def moving(self):
        """The 16 × 16 blocks whose luma deviates over time by more than 1 on average. No mask of ours."""
        deviation = np.stack([planes.y for planes in self.planes]).std(0, dtype=np.float32)
        return spread(split(deviation, 16).mean(-1) > 1, deviation.shape, 16)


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
    """Calls `code(path)`. Gives the bytes of video without its container, the CPU time, and the frames."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "video.mp4"
        start = time.process_time()
        code(path)
        seconds = time.process_time() - start
        with av.open(path) as container:
            size = len(container.streams.video[0].codec_context.extradata)
            size += sum(packet.size for packet in container.demux())
        with path.open("rb") as file:
            return size, seconds, list(decode_planes(file))


def x265_defaults(path, clip, crf):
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
