import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.inputs.instances import picture, write_coded, write_instance
from tests.support.peers import installed
from tests.support.product import failing_codecs
from workers.codecs import syntaxes
from workers.dicom.errors import NotDicomError
from workers.pipeline import profiles
from workers.pipeline.models.report import Outcome
from workers.sandbox import isolated
from workers.sandbox.process import Sandbox


@pytest.fixture
def sandbox():
    with Sandbox() as started:
        started.call(failing_codecs.install)
        yield started


def compress(sandbox, tmp_path, columns=64, frames=1, profile="lossless", **options):
    source = write_instance(tmp_path / f"{columns}.dcm", picture(frames, 64, columns))
    recipe = profiles.recipe(profile, {"codec": "jpegls", **options})
    return isolated.compress(sandbox, source, tmp_path / "out.dcm", recipe)


def test_a_codec_that_always_crashes_costs_one_instance_its_compression(tmp_path):
    class Faulty(Sandbox):
        def call_within(self, *arguments):
            super().call_within(60, failing_codecs.install)
            return super().call_within(*arguments)

    with Faulty() as sandbox:
        report = compress(sandbox, tmp_path, failing_codecs.CRASHES)

        assert (report.outcome, report.crashed) == (Outcome.KEPT, True)
        assert report.reason == "the codec's process died (Segmentation fault)"
        assert not (tmp_path / "out.dcm").exists()
        assert compress(sandbox, tmp_path).outcome is Outcome.COMPRESSED


def test_a_profile_that_crashes_falls_back_to_lossless_and_says_why(sandbox, tmp_path):
    report = compress(sandbox, tmp_path, profile="angio")

    assert (report.profile, report.outcome, report.fell_back) == ("angio", Outcome.COMPRESSED, True)
    assert "process died" in report.reason


def test_a_codec_that_hangs_is_ended_and_the_next_instance_is_done(sandbox, tmp_path):
    hung = sandbox.call(os.getpid)
    report = compress(sandbox, tmp_path, failing_codecs.HANGS, stall_seconds=1)

    assert (report.outcome, report.crashed) == (Outcome.KEPT, True)
    assert "no progress for 1 seconds" in report.reason
    assert not Path(f"/proc/{hung}").exists()
    assert not (tmp_path / "out.dcm").exists()
    assert compress(sandbox, tmp_path).outcome is Outcome.COMPRESSED


def test_long_work_that_keeps_finishing_frames_is_not_a_hang(sandbox, tmp_path):
    report = compress(sandbox, tmp_path, failing_codecs.IS_SLOW, frames=10, stall_seconds=2)

    assert (report.outcome, report.reason) == (Outcome.COMPRESSED, None)
    assert report.seconds > 2


def test_an_unforeseen_error_keeps_the_instance_and_quotes_no_value(tmp_path, capfd):
    with Sandbox() as sandbox:
        sandbox.call(failing_codecs.install)
        report = compress(sandbox, tmp_path, failing_codecs.RAISES)

    assert report.outcome is Outcome.KEPT
    assert "KeyError" in report.reason
    assert "Pattern" not in report.reason + capfd.readouterr().err


def test_errors_of_input_and_disk_reach_the_caller_and_spare_the_child(sandbox, tmp_path):
    child, recipe = sandbox.call(os.getpid), profiles.recipe("lossless", {})
    (tmp_path / "notes.txt").write_text("not an image")
    damaged = write_coded(tmp_path / "damaged.dcm", None, syntaxes.JPEGLS_LOSSLESS, [b"no codestream"])

    with pytest.raises(NotDicomError):
        isolated.compress(sandbox, tmp_path / "notes.txt", tmp_path / "out.dcm", recipe)
    with pytest.raises(FileNotFoundError):
        isolated.compress(sandbox, write_instance(tmp_path / "in.dcm"), tmp_path / "no" / "out.dcm", recipe)
    with pytest.raises(isolated.RestoreError, match="does not start as JPEG"):
        isolated.restore(sandbox, damaged, tmp_path / "out.dcm")
    assert not (tmp_path / "out.dcm").exists()
    assert sandbox.call(os.getpid) == child


def test_the_child_does_not_outlive_a_parent_that_is_killed():
    program = (
        "import os, time; from workers.sandbox.process import Sandbox; sandbox = Sandbox(); "
        "print(sandbox.call(os.getpid), flush=True); sandbox.call(time.sleep, 60)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, cwd=installed.ROOT
    ) as parent:
        status = Path(f"/proc/{int(parent.stdout.readline())}/cmdline")
        parent.kill()
    deadline = time.monotonic() + 20
    while is_running(status) and time.monotonic() < deadline:
        time.sleep(0.02)

    assert not is_running(status)


def is_running(command_line):
    try:
        return bool(command_line.read_bytes())
    except OSError:
        return False


def test_plain_lossless_work_loads_no_library_that_it_does_not_need(sandbox, tmp_path):
    assert compress(sandbox, tmp_path).outcome is Outcome.COMPRESSED
    assert not {"av", "cv2", "scipy", "numba"} & set(sandbox.call(failing_codecs.loaded_modules))


def test_memory_does_not_grow_with_the_number_of_frames(sandbox, tmp_path):
    def peak_mb(count):
        frames = picture(1, 1024, 1024, noise=0).repeat(count, axis=0) >> 6
        source = write_instance(tmp_path / "in.dcm", frames, BitsStored=12)
        report = isolated.compress(
            sandbox, source, tmp_path / "out.dcm", profiles.recipe("lossless-fast", {})
        )
        isolated.restore(sandbox, tmp_path / "out.dcm", source)
        assert report.quality.verified_frames == count
        source.unlink()
        status = Path(f"/proc/{sandbox.call(os.getpid)}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024

    with_full_cache = peak_mb(33)
    assert peak_mb(66) < with_full_cache + 20
