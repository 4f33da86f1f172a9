"""`pacspress stream` against FFmpeg's program as the receiver, on loopback."""

import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from service.cli.stream import stream
from tests.support.inputs.ultrasound_loops import compress, played, psnr, write_loop
from tests.support.inputs.ultrasound_phantom import echo
from tests.support.peers import installed

FRAMES = np.ascontiguousarray(echo(12).grey[:, 64:160, 192:320])


def command(*arguments):
    app = typer.Typer()
    app.command()(stream)
    return CliRunner().invoke(app, list(map(str, arguments)))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_bound(protocol, port):
    tables = "".join(path.read_text() for path in Path("/proc/net").glob(f"{protocol}*"))
    return f":{port:04X} " in tables


@contextmanager
def receiver(folder, protocol, port, *source):
    """Yields a list, which holds the received RGB frames once the block has ended."""
    output = "-fps_mode passthrough -sws_flags accurate_rnd+full_chroma_int -f rawvideo -pix_fmt rgb24"
    arguments = [
        installed.program("ffmpeg"),
        "-nostdin",
        "-v",
        "error",
        *source,
        *output.split(),
        folder / "raw",
    ]
    frames = []
    with subprocess.Popen(arguments) as process:
        try:
            wait_for(lambda: is_bound(protocol, port))
            yield frames
            process.wait(30)
        finally:
            process.kill()
    frames.extend(np.fromfile(folder / "raw", np.uint8).reshape(-1, *FRAMES.shape[1:], 3))


def received_by_rtp(source, folder, *arguments):
    """The first run, to which nobody listens, leaves the SDP file for the receiver of the second."""
    port, sdp = installed.free_port(), folder / "loop.sdp"
    arguments = (source, f"rtp://127.0.0.1:{port}", "--sdp", sdp, *arguments)
    assert command(*arguments).exit_code == 0
    playing = ("-protocol_whitelist", "file,rtp,udp", "-localaddr", "127.0.0.1", "-i", sdp)
    with receiver(folder, "udp", port + 1, *playing) as frames:
        assert command(*arguments).exit_code == 0
    return np.stack(frames)


def test_ffmpeg_plays_every_frame_by_the_sdp_file(tmp_path):
    frames = received_by_rtp(write_loop(tmp_path / "in.dcm", FRAMES), tmp_path, "--repeat", 2)
    assert psnr(np.concatenate([FRAMES, FRAMES]), frames) >= 38


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_video_is_sent_without_being_coded_again(codec, tmp_path):
    _, result = compress(write_loop(tmp_path / "in.dcm", FRAMES), tmp_path, codec=codec)
    assert np.array_equal(
        received_by_rtp(result, tmp_path, "--repeat", 2), np.tile(played(result), (2, 1, 1, 1))
    )


def test_an_rtsp_server_gets_every_frame(tmp_path):
    port = installed.free_port()
    url = f"rtsp://127.0.0.1:{port}/echo"
    with receiver(tmp_path, "tcp", port, "-rtsp_flags", "listen", "-i", url) as frames:
        ended = command(write_loop(tmp_path / "in.dcm", FRAMES), url, "--set", "qp=12")
    assert "Sent 12 frames" in ended.output
    assert psnr(FRAMES, np.stack(frames)) >= 44


def test_packets_are_small_and_keep_the_loops_own_times(tmp_path):
    timing = {"FrameTime": None, "FrameTimeVector": [0, 200, 50, 400], "FrameIncrementPointer": 0x00181065}
    source = write_loop(tmp_path / "in.dcm", FRAMES[:4], **timing)
    with socket.socket(type=socket.SOCK_DGRAM) as listener, ThreadPoolExecutor(1) as thread:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(60)
        url, start, ends = f"rtp://127.0.0.1:{listener.getsockname()[1]}", time.monotonic(), []
        sending = thread.submit(command, source, url, "--sdp", tmp_path / "loop.sdp")
        while len(ends) < 4:
            packet = listener.recv(65536)
            assert len(packet) <= 1280
            if packet[1] & 0x80:  # the marker bit ends a frame
                ends.append(int.from_bytes(packet[4:8]))
        assert time.monotonic() - start >= 0.65
        assert sending.result().exit_code == 0
    assert list(np.diff(ends) % 2**32) == [18_000, 4500, 36_000]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["http://127.0.0.1:5004"], "rtp://HOST:PORT"),
        (["rtp://127.0.0.1"], "needs a port"),
        (["rtp://127.0.0.1:x"], "malformed"),
        (["{url}", "--set", "qp"], "KEY=VALUE"),
        (["{url}", "--set", "qp=99"], "qp"),
        (["{url}", "--sdp", "in.dcm"], "not an SDP file"),
    ],
)
def test_wrong_usage_ends_with_status_2(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"rtp://127.0.0.1:{installed.free_port()}"
    ended = command(write_loop(tmp_path / "in.dcm", FRAMES), *(word.format(url=url) for word in arguments))
    assert (ended.exit_code, cause in ended.output) == (2, True)


def test_a_failure_ends_with_status_1_and_its_cause(tmp_path):
    url = f"rtsp://user:secret@127.0.0.1:{installed.free_port()}/echo"
    (tmp_path / "text").write_text("no image")
    for source, cause in [
        (tmp_path / "absent", "No such file"),
        (tmp_path / "text", "DICOM"),
        (write_loop(tmp_path / "still.dcm", FRAMES[:1]), "a still"),
        (write_loop(tmp_path / "in.dcm", FRAMES), "refused"),
    ]:
        ended = command(source, url)
        assert (ended.exit_code, cause in ended.output, "secret" in ended.output) == (1, True, False)
