"""Which kinds of image a profile may change."""

from functools import cache

import pytest

from tests.support.inputs.angiograms import write_run
from tests.support.inputs.ultrasound_loops import write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers.decoders import compressed
from workers.imaging.simulation.angiogram import Scene, simulate

STORAGE = "1.2.840.10008.5.1.4.1.1."
MAMMOGRAMS = [
    *({"SOPClassUID": STORAGE + each} for each in ("1.2", "1.2.1", "13.1.3", "13.1.4", "13.1.5")),
    {"Modality": "MG"},
    {"SOPClassUID": STORAGE + "7", "Modality": "MG"},
    {"SOPClassUID": STORAGE + "1", "Modality": "CR", "BodyPartExamined": "BREAST"},
]
CHANGING = [
    ("angio", {}),
    ("angio", {"segmentation": "paper"}),
    ("angio-progressive", {}),
    ("angio-bounded", {"max_error": 2}),
    ("archive", {"suppress": True, "codec": "jpegls"}),
]


@cache
def collimated():
    return simulate(Scene(size=256, frames=2, penumbra=1.5)).frames


@pytest.mark.parametrize(("profile", "options"), CHANGING)
def test_no_profile_changes_a_mammogram_though_it_changes_the_same_angiogram(tmp_path, profile, options):
    assert (
        compressed(write_run(tmp_path / "in.dcm", collimated()), profile, **options)[0].fidelity != "lossless"
    )
    for labels in MAMMOGRAMS:
        report, _ = compressed(write_run(tmp_path / "in.dcm", collimated(), **labels), profile, **options)
        assert (report.fidelity, "mammogram" in report.reason) == ("lossless", True), labels


def test_a_mammogram_is_not_coded_as_video_but_breast_ultrasound_is(tmp_path):
    for labels, fidelity in (({"Modality": "MG"}, "lossless"), ({"BodyPartExamined": "BREAST"}, "lossy")):
        write_loop(tmp_path / "in.dcm", echo(4, 128, 192).frames, **labels)
        assert compressed(tmp_path / "in.dcm", "ultrasound")[0].fidelity == fidelity


@pytest.mark.parametrize("profile", ["angio", "angio-bounded"])
@pytest.mark.parametrize(
    "labels",
    [
        *({"Modality": each} for each in ("IVUS", "IVOCT", "OT", "ES", "OP")),
        *({"SOPClassUID": STORAGE + each} for each in ("3.1", "2", "13.1.1")),
        {"SOPClassUID": STORAGE + "7", "Modality": ""},
    ],
    ids=str,
)
def test_only_projection_xray_is_taken_to_have_a_shadow(tmp_path, profile, labels):
    report, _ = compressed(write_run(tmp_path / "in.dcm", collimated(), **labels), profile)
    assert (report.fidelity, "not a projection X-ray" in report.reason) == ("lossless", True)
