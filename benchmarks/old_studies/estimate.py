"""`pacspress estimate` against compressing all of a mixed folder, made of cuts from the corpus."""

import argparse
import json
import random
import resource
import shutil
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pydicom

from benchmarks.markdown import print_table
from tests.support.inputs.instances import write_instance
from tests.support.peers.installed import corpus
from tests.support.product.services import PACSPRESS, environment

KINDS = (  # folder, modality, share of the files, frames, the range of a cut's side, sources
    ("xray", "CR", 20, 1, (160, 420), "xray/cr_wg04_RG1_native xray/cr_wg04_RG3_j2kr"),
    (
        "angio",
        "XA",
        30,
        1,
        (128, 320),
        "xray/siemens_carm_01 xray/siemens_carm_21 xray/philips_1024_10bit_j2k",
    ),
    ("angio", "XA", 5, 4, (128, 256), "xray/ge_phantom_cine_1 xray/barre_catheter_12f"),
    ("stills", "US", 25, 1, (128, 320), "ultrasound/still_siemens_rgb ultrasound/still_ge_vingmed_rgb"),
    ("loops", "US", 3, 6, (128, 224), "ultrasound/cine_bone_21f_native ultrasound/cine_artery_30f_native"),
)
WHOLE = ("ultrasound/still_philips_jpll.dcm", "ultrasound/cine_agilent_10f_jpeg.dcm")
"""Already compressed. With the corpus's small files, they make up the rest."""
RUNS = {  # each row of the estimate, as `compress` does it: its options, and the folder that it is for
    "gateway": (["-p", "lossless", "--set", "codecs=jpegls,jpeg"], "."),
    "lossless": (["-p", "lossless"], "."),
    "archive": (["-p", "archive"], "."),
    "angio": (["-p", "angio"], "angio"),
    "ultrasound": (["-p", "ultrasound"], "loops"),
}


def write_folder(folder, count):
    draw = random.Random(0)
    for name, modality, share, frames, sides, sources in KINDS:
        read = [pydicom.dcmread(corpus(f"{each}.dcm")) for each in sources.split()]
        images = [
            (
                each.pixel_array
                if "NumberOfFrames" in each and each.NumberOfFrames > 1
                else each.pixel_array[None],
                each.BitsStored,
            )
            for each in read
        ]
        for number in range(count * share // 100):
            (pixels, bits), side = draw.choice(images), draw.randrange(*sides, 2)
            first, top, left = (
                draw.randint(0, max(0, n - m))
                for n, m in zip(pixels.shape, (frames, side, side), strict=False)
            )
            attributes = {"Modality": modality, "BitsStored": bits}
            if name == "loops":
                attributes["SOPClassUID"] = pydicom.uid.UltrasoundMultiFrameImageStorage
            cut = pixels[first : first + frames, top : top + side, left : left + side]
            write_instance(folder / name / f"{frames}-{number}.dcm", cut, **attributes)
    small = [path for path in sorted(corpus("other").glob("*.dcm")) if path.stat().st_size < 40_000]
    rest = count - sum(count * kind[2] // 100 for kind in KINDS)
    for number in range(rest):
        source = corpus(draw.choice(WHOLE)) if number % 4 == 0 else draw.choice(small)
        name = "loops" if "cine" in source.name else "stills"
        (folder / name).mkdir(exist_ok=True)
        shutil.copyfile(source, folder / name / f"whole-{number}.dcm")


def timed(*arguments):
    """Its lines of JSON, and its seconds by the clock and of CPU."""
    started, before = time.monotonic(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        [*PACSPRESS, *map(str, arguments), "--json"], capture_output=True, env=environment()
    )
    lines = list(map(json.loads, done.stdout.splitlines()))
    assert lines, done.stderr
    return lines, time.monotonic() - started, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        write_folder(folder := Path(name, "mixed"), arguments.files)
        jobs = ["--jobs", arguments.jobs]
        timed("estimate", folder, "--sample", 1, *jobs)  # so that neither side compiles the coders
        estimates = [timed("estimate", folder, "--seed", seed, *jobs) for seed in range(arguments.seeds)]
        sizes, runs = {}, {}
        for profile, (options, part) in RUNS.items():
            runs[profile] = timed("compress", folder / part, "-o", Path(name, "out"), *options, *jobs)
            written = {each["input"]: each["output_bytes"] or 0 for each in runs[profile][0]}
            sizes[profile] = sizes.get("lossless", {}) | written
            shutil.rmtree(Path(name, "out"))
    rows = []
    for profile, by_file in sizes.items():
        real = sum(by_file.values())
        told = [row for (each,), *_ in estimates for row in each["profiles"] if row["name"] == profile]
        worst = max((row["bytes"] / real - 1 for row in told), key=abs)
        held = sum(row["low_bytes"] <= real <= row["high_bytes"] for row in told)
        cpu = f"{told[0]['cpu_hours'] * 3600 / runs[profile][2]:.2f}" if RUNS[profile][1] == "." else ""
        rows.append((f"`{profile}`", f"{real / 1e6:.1f}", f"{worst:+.1%}", f"{held} of {len(told)}", cpu))
    first = estimates[0][0][0]
    tried = sorted(each["sampled"] for (each,), *_ in estimates)
    megabytes = first["now"]["bytes"] / 1e6
    print(f"{first['instances']:,} files, {megabytes:.0f} MB; {tried[0]} to {tried[-1]} tried\n")
    print_table(
        ("Profile", "Real total, MB", "Worst error", "Within the interval", "CPU, told over real"), rows
    )
    times = []
    for index, measure in ((1, "By the clock"), (2, "CPU")):
        slowest, whole = max(each[index] for each in estimates), sum(each[index] for each in runs.values())
        times.append((measure, f"{slowest:.0f}", f"{whole:.0f}", f"{slowest / whole:.3f}"))
    print_table(("Seconds", "The slowest `estimate`", "`compress` under each profile", "Ratio"), times)


if __name__ == "__main__":
    main()
