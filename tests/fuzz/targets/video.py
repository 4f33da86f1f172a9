"""Decoder configuration records, NAL units, and an MP4 file on its way to RTP packets."""

import io
import socket
from contextlib import ExitStack, closing, contextmanager
from unittest import mock

import av
import numpy as np

from tests.fuzz.engine import Target
from tests.support.inputs.instances import picture
from workers.codecs.video import rtp
from workers.codecs.video.encoder import encode
from workers.codecs.video.errors import VideoError
from workers.codecs.video.planes import to_planes
from workers.codecs.video.settings import Geometry, Settings
from workers.codecs.video.track import LONGEST_PAUSE_SECONDS, Configuration

_CODECS = ("h264", "hevc")
_BOXES = tuple(b"mdhd elst stsd avcC hvcC stts ctts stss stsc stsz stco mdat".split())
_START_CODES = (b"\0\0\1", b"\0\0\0\1", b"\0\0\0\0")


def videos(folder):
    frames = picture(4, bits=8)
    for settings in (Settings("h264", 40), Settings("hevc", 40), Settings("h264", 40, resilient=True)):
        offsets = np.zeros((64 // settings.unit,) * 2, np.uint8)
        encode(folder / "seed.mp4", map(to_planes, frames), Geometry(64, 64, (40.0,) * 4), settings, offsets)
        yield (folder / "seed.mp4").read_bytes()


def records(folder):
    """The codec, the record's length, the record, and a sample."""
    for video in videos(folder):
        with av.open(io.BytesIO(video)) as container:
            context = container.streams.video[0].codec_context
            head = bytes([_CODECS.index(context.name)]) + len(context.extradata).to_bytes(2)
            yield head + context.extradata + bytes(next(container.demux()))


def split(data, _):
    end = 3 + int.from_bytes(data[1:3])
    configuration = Configuration.read(_CODECS[sum(data[:1]) % 2], data[3:end])
    assert list(configuration.units(configuration.sample(configuration.parameter_sets))) == list(
        configuration.parameter_sets
    )
    assert configuration.sample(configuration.units(data[end:])) == data[end:]


@contextmanager
def receiver(_):
    """A loopback port of our own for RTP, whose neighbour, for RTCP, is ours too."""
    while True:
        with ExitStack() as sockets:
            media, control = (sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
            media.bind(("127.0.0.1", 0))
            port = media.getsockname()[1]
            try:
                control.bind(("127.0.0.1", port + 1))
            except (OSError, OverflowError):
                continue
            yield port
            return


class _Clock:
    """Sleeping takes no time, but a long sleep counts as a hang."""

    now = 1.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        assert seconds <= LONGEST_PAUSE_SECONDS + 1, f"it waits for {seconds:.0f} seconds"
        self.now += seconds


def send(data, port):
    target = rtp.Target.parse(f"rtp://127.0.0.1:{port}")
    with closing(rtp.Broadcast(io.BytesIO(data))) as video, mock.patch.object(rtp, "time", _Clock()):
        assert len(video.description(target).encode("ascii").splitlines()) == 8
        try:
            sent = video.send(target, repeat=2)
        except VideoError as error:
            raise AssertionError("the fault was found only after sending had begun") from error
    assert sent in range(2, len(data), 2)


def urls(_):
    return [b"rtp://127.0.0.1:5004", b"rtp://[::1]:5004", b"rtsp://user:secret@localhost:8554/echo?a=1"]


def parse(data, _):
    """Nothing is sent. The host goes into the SDP file, where it must stay one word."""
    target = rtp.Target.parse(data.decode(errors="surrogateescape"))
    assert target.host.isprintable()
    assert " " not in target.host
    assert 0 < target.port < 65536


TARGETS = [
    Target("nal", records, split, (VideoError,), _START_CODES, quick_inputs=3000),
    Target("rtp-mp4", videos, send, (VideoError,), _BOXES + _START_CODES, fixture=receiver, quick_inputs=500),
    Target("rtp-url", urls, parse, (ValueError,), (b"@", b":", b"[", b"]", b"%", b"/"), quick_inputs=1000),
]
