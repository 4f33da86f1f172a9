"""How well regions are found: `python -m benchmarks ultrasound_regions`."""

import argparse

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.ultrasound.ultrasound_measures import Clip, path_of
from tests.support.inputs.ultrasound_phantom import carotid
from workers.imaging.ultrasound import plaque, texture
from workers.imaging.ultrasound.blocks import split
from workers.imaging.ultrasound.shapes import filled
from workers.imaging.ultrasound.survey import grey, survey
from workers.imaging.ultrasound.tiers import Tier

# Model-labelled outlines of the scan area: x and y by turns, in percent of the picture.
SCAN_AREAS = {
    "acuson_65f_jpeg": "47 10 53 10 95 64 79 78 65 84 50 86 36 84 21 78 5 64",
    "acuson_8f_rgb_native": "29 0 72 0 100 36 100 100 0 100 0 40",
    "artery_30f_native": "5 0 96 0 96 91 5 91",
    "sonosite_120f_jpeg": "50 10 56 10 94 65 78 77 66 82 53 84 41 82 28 77 13 64",
    "agilent_10f_jpeg": "10 0 68 0 100 42 100 85 82 100 0 100 0 10",
    "barre_execho_j2k": "36 0 58 0 100 62 100 85 85 100 12 100 0 85 0 52",
    "barre_palette_rle_10f": "50 1 88 64 71 78 50 84 29 78 12 64",
    "bone_21f_native": "21.5 0 78.5 0 78.5 100 21.5 100",
    "deid_multiframe_native": "50 12 92 70 76 86 63 91 50 93 37 91 24 86 9 70",
    "ge_vingmed_27f_jpegxl": "50 9 86 76 69 88 50 92 31 88 14 76",
    "medistim_2f_jpll": "23 4 77 4 77 73 23 73",
}


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def agreement(name):
    """Shares of the 8 × 8 blocks that lie wholly on one side of the outline."""
    clip = Clip.read(name)
    corners = np.array(SCAN_AREAS[name].split(), float).reshape(-1, 2) * clip.loop.shape[::-1] / 100
    blocks = split(filled(corners, clip.loop.shape))
    inside, outside = blocks.all(-1), ~blocks.any(-1)
    textured = np.mean([texture.classify(grey(picture)) for picture in clip.loop.pictures[::5]], 0)
    top = split(clip.plan().tiers.mask(Tier.TOP)).all(-1)
    return [
        share
        for found in (textured, top)
        for share in (np.append(found[inside], 1 - found[outside]).mean(), found[inside].mean())
    ]


def tracking(frames):
    """Dice of the outline over a simulated loop: its mean and its least."""
    box = filled([(110, 125), (242, 125), (242, 180), (110, 180)], (288, 352))
    cases = {
        "Outline 15% too large": ({}, 1.15),
        "Outline 13% too small": ({}, 0.87),
        "Outline 15% too large, dim plaque": ({"brightness": 40}, 1.15),
        "Flow in a box, plaque as dark as blood": ({"brightness": 8, "flow": True}, None),
    }
    for name, (looks, scale) in cases.items():
        loop = carotid(frames, seed=7, **looks)
        if scale:
            starts = [loop.outline + (scale - 1) * (loop.outline - loop.outline.mean(0))]
        else:
            starts = plaque.outlines_from_flow(box, loop.frames[0], survey(loop.frames).flow)
        outlines = zip(plaque.track(loop.frames, starts), loop.plaque, strict=True)
        tracked = [dice(filled(found, box.shape), true) for (found,), true in outlines]
        fixed = [dice(filled(starts[0], box.shape), true) for true in loop.plaque]
        yield name, *(f"{score:.2f}" for score in (np.mean(fixed), np.mean(tracked), min(tracked)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="track through 25 frames, not 100")
    print("### Tracking a simulated plaque: Dice against its true outline\n")
    print_table(
        ("Start", "Untracked", "Tracked", "Worst frame"), tracking(25 if parser.parse_args().quick else 100)
    )
    if path_of("artery_30f_native").exists():
        print("### Blocks against model-labelled scan areas\n")
        shares = {name: agreement(name) for name in SCAN_AREAS}
        shares["Mean"] = np.mean(list(shares.values()), 0)
        rows = [(name, *(f"{share:.1%}" for share in row)) for name, row in shares.items()]
        print_table(
            ("Loop", "Classifier: right", "scan area found", "`auto`: right", "scan area found"), rows
        )


if __name__ == "__main__":
    main()
