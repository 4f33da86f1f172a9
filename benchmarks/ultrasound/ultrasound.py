"""Rate and distortion of the ultrasound profiles: `python -m benchmarks ultrasound [PART]...`."""

import argparse
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.ultrasound.ultrasound_measures import (
    HELD_OUT,
    LOOPS,
    QPS,
    Clip,
    bd_rate,
    curve,
    mean_change,
    path_of,
    plot,
)
from workers.imaging.ultrasound.despeckle import FILTERS

ANCHOR, DEFAULT, NO_MAP = {}, {"roi": "auto"}, {"roi": "none"}
INTRA = {"structure": "intra"}
TIMES = ("cpu_seconds", "clock_seconds")
PLOTTED = ("acuson_65f_jpeg", "deid_multiframe_native", "bone_21f_native")


def gain(clip, anchor, options, where="moving_db"):
    curves = ([(p.size, getattr(p, where)) for p in curve(clip, **asked)] for asked in (anchor, options))
    return bd_rate(*curves)


def percent(change):
    return f"{change:+.1f}%"


def time_ratio(clip, anchor, options, kind):
    theirs, ours = (sum(getattr(p, kind) for p in curve(clip, **asked)) for asked in (anchor, options))
    return ours / theirs


def means(clips, anchor, options, where="moving_db"):
    """BD-rates over all loops and over each half, by PSNR and by SSIM; the CPU and clock time."""
    held_out = [clip for clip in clips if clip.name in HELD_OUT]
    tuned_on = [clip for clip in clips if clip not in held_out]
    gains = (
        percent(mean_change(gain(clip, anchor, options, measure) for clip in some))
        for measure in ((where, "ssim_db") if where == "moving_db" else (where,))
        for some in (clips, tuned_on, held_out)
    )
    times = (
        f"{geometric_mean(time_ratio(clip, anchor, options, kind) for clip in clips):.2f}" for kind in TIMES
    )
    return *gains, *times


def compare(clips, anchor, rivals, where="moving_db"):
    rows = [(name, *means(clips, anchor, options, where)) for name, options in rivals.items()]
    halves = ("Tuned on", "Held out")
    by_ssim = ("By SSIM", *halves) if where == "moving_db" else ()
    print_table(("Coding", "BD-rate by PSNR", *halves, *by_ssim, "CPU time", "Clock time"), rows)


def draw(path, clips, codings, where="moving_db"):
    def points(clip, options):
        return [(clip.loop.geometry.kbps(p.size), getattr(p, where)) for p in curve(clip, **options)]

    shown = [clip for clip in clips if clip.name in PLOTTED]
    panels = {clip.name: {name: points(clip, options) for name, options in codings.items()} for clip in shown}
    plot(path, panels, "kbit/s", f"PSNR in the {'box' if where == 'box_db' else 'moving area'}, dB")


def presets(clips, picture):
    """The presets against x265's defaults."""
    rivals = {"Default": DEFAULT, "Fast": {"preset": "fast"}}

    def cells(clip, options):
        gains = (percent(gain(clip, ANCHOR, options, measure)) for measure in ("moving_db", "ssim_db"))
        return *gains, f"{time_ratio(clip, ANCHOR, options, 'cpu_seconds'):.2f}"

    rows = [
        (
            clip.name + ("" if clip.name in HELD_OUT else " (tuned on)"),
            *(cell for options in rivals.values() for cell in cells(clip, options)),
            f"{curve(clip, **DEFAULT)[0].outside_db:.1f}",
        )
        for clip in clips
    ]
    heads = (head for name in rivals for head in (f"{name}, by PSNR", "By SSIM", "CPU time"))
    print_table(("Loop", *heads, "Outside at qp 22, dB"), rows)
    compare(clips, ANCHOR, rivals)
    draw(picture, clips, {"x265's defaults": ANCHOR} | rivals)


def parts(clips, picture):
    """What each part adds, against our encoder settings with no map."""
    rivals = {
        "x265's defaults": ANCHOR,
        "`texture` map": {"roi": "texture", "delta_qp": 10},
        "`auto` map": DEFAULT,
        "`auto` map, coefficients adjusted": {"adjust_coefficients": True},
    }
    others = {
        "`auto` map, `preset=slow`": {"preset": "slow"},
        **{f"`auto` map, `structure={name}`": {"structure": name} for name in ("ippp", "ibp", "ibbp")},
        "`ultrasound-h264`": {"codec": "h264"},
        "`ultrasound-stream`": {"codec": "h264", "resilient": True},
    }
    compare(clips, NO_MAP, rivals | others)
    draw(picture, clips, {"No map": NO_MAP} | rivals)


def intra(clips, picture):
    """All-intra, against no map."""
    rivals = {
        "`texture` map, `delta_qp=10`": INTRA | {"roi": "texture", "delta_qp": 10},
        "`auto` map, `delta_qp=10`": INTRA | {"delta_qp": 10},
        "`auto` map": INTRA,
        "`auto` map, coefficients adjusted": INTRA | {"adjust_coefficients": True},
    }
    print_table(("Loop", "`auto` map"), [(c.name, f"{gain(c, INTRA | NO_MAP, INTRA):+.1f}%") for c in clips])
    compare(clips, INTRA | NO_MAP, rivals)
    draw(picture, clips, {"No map": INTRA | NO_MAP} | rivals)


def marked(clips, picture):
    """A marked box of 15% of the picture, against no map, with PSNR in the box."""
    box, h264 = {"marked": True}, {"codec": "h264"}
    compare(clips, NO_MAP, {"HEVC": box}, "box_db")
    compare(clips, NO_MAP | h264, {"H.264": box | h264}, "box_db")
    codings = {"HEVC, no map": NO_MAP, "HEVC, marked": box, "H.264, no map": NO_MAP | h264}
    draw(picture, clips, codings | {"H.264, marked": box | h264}, "box_db")


def despeckle(clips, picture):
    """Bits at equal QP against no filter, and PSNR at qp 22."""
    rows = []
    for name in FILTERS:
        pairs = [(curve(clip, **DEFAULT), curve(clip, despeckle=name)) for clip in clips]
        bits = [
            mean_change(100 * (ours[at].size / plain[at].size - 1) for plain, ours in pairs)
            for at in range(len(QPS))
        ]
        decibels = np.mean([(ours[0].filtered_db, ours[0].moving_db) for _, ours in pairs], 0)
        rows.append((f"`{name}`", *(f"{b:+.1f}%" for b in (*bits, mean_change(bits))), *decibels.round(1)))
    print_table(
        ("Filter", *(f"qp {qp}" for qp in QPS), "Mean", "dB against filtered", "against unfiltered"), rows
    )
    draw(picture, clips, {"No filter": DEFAULT} | {name: {"despeckle": name} for name in FILTERS})


PARTS = {part.__name__: part for part in (presets, parts, intra, marked, despeckle)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default presets")
    parser.add_argument("--frames", type=int, help="of each loop, from its start; default all")
    parser.add_argument("--quick", action="store_true", help="three loops of four frames")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the curves here")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if not path_of(LOOPS[0]).exists():
        print("Skipped: no corpus. Set PACSPRESS_CORPUS.")
        return
    frames = 4 if asked.quick else asked.frames
    clips = [Clip.read(name, frames) for name in (PLOTTED if asked.quick else LOOPS)]
    for name in asked.parts or ["presets"]:
        print(f"### {PARTS[name].__doc__} {len(clips)} loops, frames: {frames or 'all'}.\n")
        PARTS[name](clips, asked.plots and asked.plots / f"ultrasound-{name}.png")


if __name__ == "__main__":
    main()
