"""The packet loss experiment of Panayides et al. (2009): `python -m benchmarks ultrasound_loss`."""

import argparse
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from benchmarks.markdown import print_table
from benchmarks.ultrasound.ultrasound_measures import Clip, path_of, plot
from tests.support.inputs.ultrasound_phantom import carotid
from workers.codecs.video.decoder import planes_of
from workers.codecs.video.planes import full_range
from workers.codecs.video.track import Configuration
from workers.imaging.quality.similarity import psnr_db
from workers.imaging.ultrasound.survey import grey
from workers.pipeline.models.ultrasound import Region
from workers.pipeline.ultrasound.loop import Loop

LOSSES = (0, 2, 5, 8, 10)
ACCEPTED_DB = 30.5
TIERS = {"qp": 24, "delta_qp": 16}  # the paper's 24, 32 and 40


@dataclass(frozen=True)
class Stream:
    """Each slice travels in a packet of its own; the parameter sets arrive safely, in the SDP."""

    record: bytes
    frames: list[tuple[int, list[bytes]]]  # time and slices, in the order of sending
    kbps: float

    @classmethod
    def of(cls, clip, **options):
        plan = clip.plan(codec="h264", resilient=True, **options)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "video.mp4"
            plan.encode(path, plan.settings)
            with av.open(path) as container:
                record = container.streams.video[0].codec_context.extradata
                units = Configuration.read("h264", record).units
                frames = [
                    (packet.pts, list(units(bytes(packet)))) for packet in container.demux() if packet.size
                ]
            return cls(record, frames, clip.loop.geometry.kbps(path.stat().st_size))

    def received(self, loss_percent, seed):
        """Luma, frame by frame. FFmpeg conceals lost slices; a frame lost whole repeats the one before."""
        random, configuration = np.random.default_rng(seed), Configuration.read("h264", self.record)
        decoder, decoded = av.CodecContext.create("h264", "r"), []
        decoder.extradata, decoder.thread_count, decoder.options = self.record, 1, {"flags2": "+showall"}
        for time, slices in self.frames:
            if arrived := [unit for unit in slices if random.random() >= loss_percent / 100]:
                packet = av.Packet(configuration.sample(arrived))
                packet.pts = time
                with suppress(av.InvalidDataError):
                    decoded += decoder.decode(packet)
        pictures = {frame.pts: full_range(planes_of(frame).y) for frame in decoded + decoder.decode(None)}
        shown = np.zeros((decoder.height, decoder.width), np.uint8)
        return [shown := pictures.get(time, shown) for time in sorted(time for time, _ in self.frames)]


def region_db(clip, region, stream, loss_percent, runs):
    """As in the paper's software: each frame's luma PSNR, averaged over frames and runs."""
    left, top, right, bottom = map(int, region.rectangle)
    box = np.s_[top : bottom + 1, left : right + 1]
    sources = [grey(picture)[box].astype(np.float32) for picture in clip.loop.pictures]
    return np.mean(
        [
            psnr_db(float(np.mean((source - shown[box]) ** 2)))
            for seed in range(runs if loss_percent else 1)
            for source, shown in zip(sources, stream.received(loss_percent, seed), strict=True)
        ]
    )


def experiment(clip, top, wall, runs):
    regions = [Region(rectangle=top), Region(tier="middle", rectangle=wall)]
    tiered = Stream.of(clip, regions=regions, **TIERS)
    streams = {
        "Tiers, IPPP": tiered,
        "Tiers, IBP": Stream.of(clip, regions=regions, structure="ibp", **TIERS),
        "Tiers, IBBP": Stream.of(clip, regions=regions, structure="ibbp", **TIERS),
        "Tiers, all-intra": Stream.of(clip, regions=regions, structure="intra", **TIERS),
        "Constant QP, IPPP": Stream.of(clip, roi="none", qp=TIERS["qp"]),
    }
    for structure in ("ippp", "ibp", "ibbp"):
        rate = {"bitrate_kbps": round(tiered.kbps), "structure": structure}
        streams[f"Rate control, {structure.upper()}"] = Stream.of(clip, roi="none", **rate)
    curves = {
        name: [(loss, region_db(clip, regions[0], stream, loss, runs)) for loss in LOSSES]
        for name, stream in streams.items()
    }
    print(f"### {clip.name}: region PSNR in dB, bold at {ACCEPTED_DB} or more\n")
    rows = [
        (
            name,
            round(streams[name].kbps),
            *(f"**{db:.1f}**" if db >= ACCEPTED_DB else f"{db:.1f}" for _, db in points),
        )
        for name, points in curves.items()
    ]
    print_table(("Coding", "kbit/s", *(f"{loss}% lost" for loss in LOSSES)), rows)
    return curves


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two runs, not ten")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the curves here")
    asked = parser.parse_args()
    simulated = Loop(list(carotid(100).frames), (288, 352), (40.0,) * 100)
    cases = [(Clip("Simulated carotid", simulated), (96, 112, 255, 191), (0, 64, 351, 207))]
    if path_of("artery_30f_native").exists():
        cases.append((Clip.read("artery_30f_native"), (128, 128, 303, 239), (32, 80, 495, 287)))
    panels = {clip.name: experiment(clip, top, wall, 2 if asked.quick else 10) for clip, top, wall in cases}
    path = asked.plots and asked.plots / "ultrasound-loss.png"
    plot(path, panels, "Packets lost, %", "PSNR in the region, dB", ACCEPTED_DB)


if __name__ == "__main__":
    main()
